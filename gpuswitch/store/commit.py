"""The layout of a store, and reading one consistent state of it. `load`, `merge` and the `Writer` read through here.

A store has three parts, which docs/stores.md describes in full:

- The *root* is the key `zarr.json`. Its attributes name a manifest by its *digest*, which is its SHA-256.
- The *ledger* is the folder `ledger/`. It holds the *manifest*, which has the digest of every other key, and the
  *blobs* from which work can be continued. Each is filed under its own digest.
- The *view* is the Zarr arrays that xarray shows. It is written only when the work is finished.

A *commit* is a manifest and all that it names. Replacing the root, which is one atomic write, switches from one commit
to the next. Every key is checked against its digest as it is read, so no damage goes unseen.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from gpuswitch.store.files import ROOT, Files, Location
from gpuswitch.store.locations import open_files
from gpuswitch.support.errors import InputError, StoreError
from gpuswitch.support.types import Json

FORMAT = "gpuswitch"
FORMAT_VERSION = 4  # the newest that this release reads
LEDGER = "ledger/"


def digest(data: bytes) -> str:
    """Return the SHA-256 of some bytes, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Manifest:
    """The table of contents of one commit. Its fields are stored as JSON, under these names."""

    kind: str  # "run", "ensemble", "sweep" or "rates"
    entries: dict[str, str] = field(default_factory=dict)  # from a name such as "point/7" to the digest of its blob
    view: dict[str, str] = field(default_factory=dict)  # from a Zarr key to its digest; empty until finished
    attributes: Json = field(default_factory=dict)  # of the result; the root repeats them


class Lost(StoreError):
    """The error for a missing or spoilt part of the newest commit. The ledger may still hold a checkpoint.

    `what` is the part of the message that names the damage.
    """

    def __init__(self, message: str, what: str = "") -> None:
        super().__init__(message)
        self.what = what


def _lost(files: Files, what: str) -> Lost:
    """Return the error for damage that `resume` may be able to repair."""
    return Lost(f"{files.name} is damaged: {what}; `gpuswitch resume` recovers what is whole", what)


def _altered(files: Files, what: str) -> StoreError:
    """Return the error for a root that is readable but wrong. No recovery is tried for that."""
    return StoreError(f"{files.name} is damaged: {what}")


def read_checked(files: Files, key: str, expected: str) -> bytes:
    """Return the bytes under a key. Raises `Lost` unless they have the `expected` digest."""
    data = files.get(key)
    if data is None:
        raise _lost(files, f"{key} is missing")
    if digest(data) != expected:
        raise _lost(files, f"{key} fails its checksum")
    return data


def has_ledger(files: Files) -> bool:
    """Return whether there is a ledger, which marks a store as gpuswitch's even if its root is gone."""
    return files.get(LEDGER + ROOT) is not None


def read_root(files: Files) -> Json | None:
    """Return the root's attributes, or None if there is nothing at all in this place.

    The attribute "commit" is the digest of the manifest, or None before the first commit. Raises `Lost` if a store of
    ours has no readable root, and InputError if the place holds something else, or a format that is too new.
    """
    data = files.get(ROOT)
    if data is None and files.is_empty():
        return None
    attributes = _our_attributes_in(data or b"")
    if attributes is None:
        if has_ledger(files):
            problem = "missing" if data is None else "unreadable"
            raise _lost(files, f"{ROOT} is {problem}")
        raise InputError(f"{files.name} exists and is not a gpuswitch store")
    require_known_format(files, attributes["format_version"])
    return attributes


def _our_attributes_in(root: bytes) -> Json | None:
    """Parse the attributes of a root. Returns None if it is unreadable, or was not written by gpuswitch."""
    try:
        attributes = json.loads(root)["attributes"]
        is_ours = attributes["format"] == FORMAT and attributes["format_version"] >= 1 and "commit" in attributes
    except (ValueError, KeyError, TypeError):
        return None
    return attributes if is_ours else None


def require_known_format(files: Files, version: int) -> None:
    """Refuse a store whose format is newer than this release."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{files.name} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this gpuswitch reads; upgrade gpuswitch"
        )


def require_commit(files: Files, root: Json | None) -> Json:
    """Return the root's attributes, as `read_root` gave them, or raise InputError if they name no commit."""
    if root is None:
        raise InputError(f"there is no store at {files.name}")
    if root["commit"] is None:
        raise InputError(f"{files.name} was stopped before its first checkpoint; start it again")
    return root


@dataclass(frozen=True)
class Commit:
    """One consistent state of a store."""

    files: Files
    name: str  # the digest of the manifest; empty for a state that was recovered from a damaged store
    manifest: Manifest

    @classmethod
    def named_by(cls, files: Files, root: Json) -> Self:
        """Read the commit that a root's attributes name, and check that they agree with its manifest."""
        name = str(root["commit"])
        if not name.isalnum():  # a name such as "../x" would lead out of the store
            raise _altered(files, f"{ROOT} names no commit")
        manifest = Manifest(**json.loads(read_checked(files, LEDGER + name, name)))
        for key, value in manifest.attributes.items():
            if root.get(key) != value:
                raise _altered(files, f"its attribute {key!r} has been changed")
        return cls(files, name, manifest)

    def blob(self, entry: str) -> bytes:
        """Read and check the blob of an entry, such as "run" or "point/7"."""
        name = self.manifest.entries[entry]
        return read_checked(self.files, LEDGER + name, name)

    def copied_to(self, other: Files) -> "Commit":
        """Copy the blobs to `other`, where no writer can delete them, and return the commit that reads them there.

        Blobs that `other` has already are not read again.
        """
        for entry, name in self.manifest.entries.items():
            if other.get(LEDGER + name) is None:
                other.put(LEDGER + name, self.blob(entry))
        return Commit(other, self.name, self.manifest)

    def check_view(self) -> None:
        """Read every key of the Zarr arrays, and raise `Lost` if one is damaged."""
        for key, expected in self.manifest.view.items():
            read_checked(self.files, key, expected)

    def has_whole_view(self) -> bool:
        """Return whether the Zarr arrays have been written, and are undamaged."""
        try:
            self.check_view()
        except StoreError:
            return False
        return bool(self.manifest.view)


def read_store[Result](location: Location, read: Callable[[Commit], Result]) -> Result:
    """Apply `read` to the newest commit of a store, and return its result.

    Readers take no lock, so a writer may commit meanwhile and delete what is being read. `read` is then applied again,
    to the new commit.
    """
    files = open_files(location)
    root = read_root(files)
    while True:
        root = require_commit(files, root)
        try:
            return read(Commit.named_by(files, root))
        except StoreError:
            tried = root["commit"]
            root = read_root(files)
            if root is None or root["commit"] == tried:  # no writer is to blame
                raise
