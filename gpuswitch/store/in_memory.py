"""The files of a store that is never written to disk.

`sweep` uses one when it is given no `out`, and `load` copies the blobs of a running sweep into one.
"""

from gpuswitch.store.files import ROOT


class MemoryFiles:
    """An implementation of `Files` on a dictionary."""

    name = "memory"
    needs_lease = False
    was_uncommitted = False

    def __init__(self) -> None:
        self._data: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        """Return the bytes under a key, or None if there are none."""
        return self._data.get(key)

    def put(self, key: str, data: bytes) -> None:
        """Keep the bytes under a key."""
        self._data[key] = data

    def put_root(self, data: bytes) -> None:
        """Replace the root. There can be no second writer to check for."""
        self._data[ROOT] = data

    def delete(self, key: str) -> None:
        """Remove a key, if it exists."""
        self._data.pop(key, None)

    def keys(self) -> list[str]:
        """Return every key."""
        return list(self._data)

    def is_empty(self) -> bool:
        """Return whether there are no keys."""
        return not self._data

    def lock(self) -> None:
        """Do nothing, since no other process can see this store."""

    def unlock(self) -> None:
        """Do nothing, since there is no lock."""
