"""Keeping the standard streams from ending a run, by a character that they cannot encode or by a full disk.

program.py calls `harden_streams` at the start.
"""

import sys
from contextlib import suppress
from typing import TextIO


class _UnfailingStream:
    """A text stream that drops what it cannot write. Progress and warnings matter less than the work itself."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        """Write the text if that is possible, and report all of it as written."""
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        """Flush the stream if that is possible."""
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def harden_streams() -> None:
    """Make both streams escape the characters that they cannot encode, and standard error ignore failed writes."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure") and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    sys.stderr = _UnfailingStream(sys.stderr)
