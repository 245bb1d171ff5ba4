"""Open a user's file as bytes or as text, however it was compressed and encoded.

This is the only place where bytes are decoded. The readers of model files, rate tables and recordings all begin here.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from gpuswitch.support.errors import InputError

Source = str | os.PathLike[str]

# A signature is the bytes with which every file of some format begins.
ZIP_SIGNATURE = b"PK\x03\x04"  # also that of .xlsx, .ods and .npz
XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
NOT_TEXT = {
    ZIP_SIGNATURE: "a spreadsheet or a zip archive; save it as CSV",
    XLS_SIGNATURE: "a spreadsheet; save it as CSV",
}
DECOMPRESSORS = {b"\x1f\x8b": gzip, b"BZh91AY&SY": bz2, b"\xfd7zXZ\0": lzma}
BYTE_ORDER_MARKS = {  # UTF-32 comes first, because its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGE_FALLBACK = "gpuswitch-code-page"  # the name under which `codecs` knows `_as_windows_1252`


@contextmanager
def open_text(path: Source, max_bytes: int) -> Iterator[TextIO]:
    """Open a file as text, decompressing it if need be. Refuse one of more than `max_bytes`."""
    with open_bytes(path, max_bytes) as file:
        yield as_text(path, file)


@contextmanager
def open_bytes(path: Source, max_bytes: int) -> Iterator[io.BufferedReader]:
    """Open a file as bytes, decompressing gzip, bzip2 and xz.

    The limit of `max_bytes` holds both before and after decompression. A failure to read becomes an `InputError`,
    even if it happens inside the caller's `with` block.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {path!r:.60}")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > max_bytes:
                raise InputError(f"{path} has {size / 1e6:,.1f} MB, {_over_limit(max_bytes)}")
            yield _decompressed(path, file, max_bytes)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from error


def _decompressed(path: Source, file: io.BufferedReader, max_bytes: int) -> io.BufferedReader:
    """Return the contents of a compressed file, held in memory. Return any other file as it is."""
    start = file.peek(16)
    for signature, module in DECOMPRESSORS.items():
        if start.startswith(signature):
            contents = module.open(file).read(max_bytes + 1)
            if len(contents) > max_bytes:
                raise InputError(f"{path} unpacks to {_over_limit(max_bytes)}")
            return io.BufferedReader(io.BytesIO(contents))
    return file


def _over_limit(max_bytes: int) -> str:
    return f"more than the limit of {max_bytes / 1e6:,g} MB"


def as_text(name: Source, file: io.BufferedReader) -> TextIO:
    """Decode an open file in the encoding that its first bytes show. Every kind of line end becomes a newline."""
    encoding = _detect_encoding(name, file.peek(4096)[:4096])
    errors = CODE_PAGE_FALLBACK if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(file, encoding, errors)


def _detect_encoding(name: Source, start: bytes) -> str:
    """Tell the encoding of a file from its first bytes, or raise if it is not text."""
    for signature, what in NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(f"{name} is {what}")
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding

    # UTF-16 with no byte-order mark shows itself by a zero in every other byte, the high half of each ASCII character.
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 and min(even_zeros, odd_zeros) < len(start) / 40:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    if even_zeros or odd_zeros:
        raise InputError(f"{name} is not a text file")
    return "utf-8-sig"


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not valid UTF-8 as Windows-1252, and say where to go on.

    The file may be in another code page. But names and numbers are ASCII in all of them, so no result changes.
    """
    assert isinstance(error, UnicodeDecodeError)
    invalid = error.object[error.start : error.end]
    return invalid.decode("cp1252", "replace"), error.end


codecs.register_error(CODE_PAGE_FALLBACK, _as_windows_1252)
