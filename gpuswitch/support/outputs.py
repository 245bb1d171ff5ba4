"""Single output files, such as tables and pictures, for `export`, the plots and the command line.

A path is checked before the work begins, a file is written whole or not at all, and none is replaced unasked.
"""

import os
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gpuswitch.support.errors import GpuswitchError, InputError

FilePath = str | os.PathLike[str]


class PathReservations:
    """The output paths that one command has chosen, which no other process chooses until `close` is called.

    A reservation is a lock on a hidden file beside the output, so it ends with its process.
    """

    def __init__(self) -> None:
        self._lock_files: dict[Path, BinaryIO] = {}

    def reserve_free_path(self, stem: FilePath, *suffixes: str) -> Path:
        """Reserve the first of `stem`, `stem-2` and so on that is free with every suffix. Return it with the first."""
        number = 1
        while True:
            paths = [Path(f"{stem}{f'-{number}' if number > 1 else ''}{suffix}") for suffix in suffixes]
            # The second check is for a process that wrote its output and released the path after the first.
            if _are_absent(paths) and all(map(self._reserve_path, paths)) and _are_absent(paths):
                return paths[0]
            number += 1

    def _reserve_path(self, path: Path) -> bool:
        """Lock `path`, and return False if another process has. Where locking is impossible, return True."""
        lock_path = path.absolute().with_name(f".{path.name}.lock")
        if lock_path in self._lock_files:
            return True
        try:
            lock_file = lock_path.open("ab")
        except OSError:  # `checked_output` reports a directory that is not writable
            return True
        try:
            lock_until_closed(lock_file)
        except OSError as error:
            if isinstance(error, BlockingIOError | PermissionError):
                lock_file.close()
                return False
        self._lock_files[lock_path] = lock_file
        return True

    def close(self) -> None:
        """Release all reservations, and delete their lock files."""
        while self._lock_files:
            lock_path, lock_file = self._lock_files.popitem()
            lock_file.close()
            with suppress(OSError):
                lock_path.unlink()


def _are_absent(paths: list[Path]) -> bool:
    return not any(map(os.path.lexists, paths))


def lock_until_closed(file: BinaryIO) -> None:
    """Take the operating system's exclusive lock on an open file, or raise OSError at once.

    Locking libraries are avoided because they fall back on a marker file, which outlives a killed process.
    """
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def checked_output(path: FilePath, suffixes: Sequence[str], overwrite: bool) -> Path:
    """Return the path of a file to be written, or raise InputError if it cannot be. Nothing is created.

    The name must end in one of `suffixes`, which are in lower case. Its folder need not exist yet.
    """
    if "://" in str(path):
        raise InputError("only stores can be written to a URL")
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if os.path.isdir(target):
        raise InputError(f"{path} is a folder")
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"{path} exists; replace it with --overwrite, or choose another name")
    nearest_parent = next(parent for parent in target.absolute().parents if os.path.exists(parent))
    if not nearest_parent.is_dir() or not os.access(nearest_parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: {nearest_parent} is no writable folder")
    return target


@contextmanager
def written_whole(target: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the target's place if the block ends without an error."""
    partial = target.with_name(f".{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise GpuswitchError(f"cannot write {target}: {error.strerror}") from error
