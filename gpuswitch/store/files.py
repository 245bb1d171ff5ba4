"""The `Files` protocol: all that a store needs from a folder, a cloud bucket or memory.

A *key* is the path of a file inside a store, with forward slashes. The *root* is the key `zarr.json`, which names the
store's current state. A *lease* stands in for a lock where there is none: it is a token in the root, which a living
writer keeps changing. `LocalFolder`, `Bucket` and `MemoryFiles` implement the protocol, and `RetryingFiles` wraps them.
"""

import os
from collections.abc import Callable
from typing import Protocol

from gpuswitch.support.errors import StoreError

ROOT = "zarr.json"

# Where a store is, as a user gives it: a path or a URL.
Location = str | os.PathLike[str]
# A function that writes some bytes under a key.
PutKey = Callable[[str, bytes], None]


class TransientFault(StoreError):
    """A failed request that may well succeed later, as when a service is busy or a reader holds a file open."""


def second_writer(name: str) -> StoreError:
    """Return the error for a store that somebody else is writing."""
    return StoreError(f"another process is writing to {name}")


class Files(Protocol):
    """A place that keeps bytes under keys."""

    name: str  # for messages; it holds no credentials
    was_uncommitted: bool  # set by `check_writable` once it has found no commit here, to recognize a later race

    @property
    def needs_lease(self) -> bool:
        """Whether a writer must hold a lease, because there is no lock here that ends with its process."""

    def get(self, key: str) -> bytes | None:
        """Return the bytes under a key, or None if there are none."""

    def put(self, key: str, data: bytes) -> None:
        """Write a key atomically. It is sure to survive a power cut only once the next `put_root` has returned."""

    def put_root(self, data: bytes) -> None:
        """Replace the root, atomically and durably.

        Raises StoreError if another writer has replaced the root since this object last read or wrote it.
        """

    def delete(self, key: str) -> None:
        """Remove a key, if it exists."""

    def keys(self) -> list[str]:
        """Return every key, in no particular order."""

    def is_empty(self) -> bool:
        """Return whether there is nothing here that a new store could destroy."""

    def lock(self) -> None:
        """Shut out other writers, where locks exist. Raises StoreError if another writer holds the lock."""

    def unlock(self) -> None:
        """Release the lock, if it is held."""
