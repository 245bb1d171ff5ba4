"""A cache on disk for things that only save time, such as compiled kernels and the timings of a GPU.

Each file begins with the SHA-256 of the rest, so that a damaged one is ignored. Whatever is wrong with a file or its
folder, nothing is raised.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from gpuswitch.support.errors import GpuswitchError
from gpuswitch.support.outputs import written_whole

CHECKSUM_BYTES = 32


def _path_of(name: str) -> Path:
    """Return where a cached file goes: beside numba's, if those have been given a place, or in the user's cache."""
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "gpuswitch", name)


def recall(name: str) -> bytes | None:
    """Return what `remember` has kept under this name, or None if it is missing or damaged."""
    with suppress(OSError):
        contents = _path_of(name).read_bytes()
        checksum = contents[:CHECKSUM_BYTES]
        data = contents[CHECKSUM_BYTES:]
        if hashlib.sha256(data).digest() == checksum:
            return data
    return None


def remember(name: str, data: bytes) -> None:
    """Keep some bytes under a name for later processes, if the cache can be written."""
    with suppress(GpuswitchError), written_whole(_path_of(name)) as partial:
        partial.write_bytes(hashlib.sha256(data).digest() + data)
