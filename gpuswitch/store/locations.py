"""From the path or URL that a user gives to the `Files` of a store. Every reader and writer of stores starts here."""

import os

from gpuswitch.store.bucket import Bucket
from gpuswitch.store.files import Files, Location
from gpuswitch.store.folder import LocalFolder
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import shown


def open_files(location: Location) -> Files:
    """Return a `Bucket` for a URL, and a `LocalFolder` for a path. The store need not exist, and is not created."""
    if not isinstance(location, str | os.PathLike) or not str(location):
        raise InputError(f"a store must be a path or a URL, not {shown(location)}")
    if isinstance(location, str) and "://" in location:
        return Bucket(location)
    return LocalFolder(location)
