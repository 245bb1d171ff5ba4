"""The files of a store in a local or networked folder. `open_files` makes a `LocalFolder` for a path.

zarr's own LocalStore never calls fsync, so a power cut could spoil what it has written. Here each file is written
under a temporary name, synced, and renamed into place. The *root* is the file `zarr.json`, which names the store's
current state. Before it is replaced, the folders are synced too, so that all it names is on the disk.
"""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpuswitch.store.files import ROOT, Location, TransientFault, second_writer
from gpuswitch.support.errors import InputError, StoreError
from gpuswitch.support.outputs import lock_until_closed

# Both files are inside a Zarr group of their own, where readers of the dataset do not look.
LOCK = "ledger/lock"
PARTIAL = "ledger/partial"  # the temporary name of the file that is being written

DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT)
TRANSIENT_ERRORS = (errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, errno.ETIMEDOUT)
NO_LOCKS_ERRORS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


class LocalFolder:
    """An implementation of `Files` with one file for each key."""

    needs_lease = False  # until `lock` finds that the file system has no locks
    was_uncommitted = False

    def __init__(self, location: Location) -> None:
        self.name = str(location)
        self.path = Path(location).expanduser().absolute()
        self._lock: BinaryIO | None = None
        self._partial = self.path / PARTIAL
        self._root: bytes | None = None  # as last read or written
        self._unsynced: set[Path] = set()  # folders whose new names may not be on the disk yet

    def get(self, key: str) -> bytes | None:
        """Return the bytes under a key, or None. The root is also remembered, for `put_root` to compare with."""
        data = self._read(key)
        if key == ROOT:
            self._root = data
        return data

    def _read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            error_type = TransientFault if error.errno in TRANSIENT_ERRORS else StoreError
            raise error_type(f"cannot read {self.name}: {error.strerror}") from error

    def put(self, key: str, data: bytes) -> None:
        """Write a key atomically. Its bytes are synced now, and its folders by the next `put_root`."""
        target = self.path / key
        with self._translating_write_errors():
            target.parent.mkdir(parents=True, exist_ok=True)
            with self._partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            self._partial.replace(target)
        self._unsynced.update(self.path / parent for parent in Path(key).parents)

    def put_root(self, data: bytes) -> None:
        """Replace the root durably, unless another writer has done so since it was last read or written."""
        self._sync_folders()  # what the root names must be on disk before the root is
        if self._read(ROOT) != self._root:  # this can happen where locks are missing, or hold on one host only
            raise second_writer(self.name)
        self.put(ROOT, data)
        self._root = data
        self._sync_folders()

    def _sync_folders(self) -> None:
        """Make the renames so far durable. Only POSIX systems can sync a folder."""
        if os.name != "posix":
            return
        with self._translating_write_errors():
            for folder in list(self._unsynced):
                _sync_folder(folder)
                self._unsynced.remove(folder)

    @contextmanager
    def _translating_write_errors(self) -> Iterator[None]:
        """Turn an OSError into a StoreError or TransientFault, and remove the half-written file."""
        try:
            yield
        except OSError as error:
            with suppress(OSError):
                self._partial.unlink()
            cause = "the disk is full" if error.errno in DISK_FULL_ERRORS else error.strerror
            # Windows denies replacing or deleting a file that a reader has open.
            is_held_open = isinstance(error, PermissionError) and os.access(self.path, os.W_OK)
            error_type = TransientFault if is_held_open or error.errno in TRANSIENT_ERRORS else StoreError
            raise error_type(f"cannot write to {self.name}: {cause}; its last checkpoint is whole") from error

    def delete(self, key: str) -> None:
        """Remove a key if it exists, and the folders inside the store that this leaves empty."""
        with self._translating_write_errors():
            (self.path / key).unlink(missing_ok=True)
        with suppress(OSError):  # the first folder that is not empty ends the loop
            for parent in Path(key).parents[:-1]:
                (self.path / parent).rmdir()
                self._unsynced.discard(self.path / parent)

    def _walk(self) -> Iterator[str]:
        """Yield the key of every file but the lock and the temporary one."""
        for folder, _, names in os.walk(self.path):
            for name in names:
                key = Path(folder, name).relative_to(self.path).as_posix()
                if key not in (LOCK, PARTIAL):
                    yield key

    def keys(self) -> list[str]:
        """Return every key, including those of any files that a user has put into the folder."""
        return list(self._walk())

    def is_empty(self) -> bool:
        """Return whether the folder is absent, or holds nothing but a lock and temporary files."""
        if os.path.isfile(self.path):
            return False
        return all(key.startswith(PARTIAL) for key in self._walk())

    def lock(self) -> None:
        """Create the folder and lock it. On a file system with no locks, set `needs_lease` instead."""
        try:
            (self.path / LOCK).parent.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / LOCK).open("ab")
        except OSError as error:
            error_type = StoreError if error.errno in DISK_FULL_ERRORS else InputError
            raise error_type(f"cannot write to {self.name}: {error.strerror}") from error

        try:
            lock_until_closed(self._lock)
        except OSError as error:
            self.unlock()
            if isinstance(error, BlockingIOError | PermissionError):
                raise second_writer(self.name) from None
            if error.errno not in NO_LOCKS_ERRORS:
                raise StoreError(f"cannot lock {self.name}: {error.strerror}") from error
            self.needs_lease = True
            # Two writers may now overlap for a moment, and must not share a temporary file.
            self._partial = self.path / f"{PARTIAL}-{secrets.token_hex(4)}"

        # The store's own name may be new, and is durable only once the folder above it is synced.
        if os.access(self.path.parent, os.R_OK):
            self._unsynced.add(self.path.parent)

    def unlock(self) -> None:
        """Release the lock, if it is held. The lock file stays."""
        if self._lock is not None:
            self._lock.close()


def _sync_folder(folder: Path) -> None:
    """Write the names in a folder to the disk, if its file system can."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
            raise
    finally:
        os.close(descriptor)
