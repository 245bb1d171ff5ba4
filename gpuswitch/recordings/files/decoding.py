"""Stage 1 of reading: tell a file's format, and decode its bytes into sheets.

`reading` and `traces` call `read_sheets`. The format is told by the content, so a wrong suffix does no harm. To add a
format, recognise it there and return a `Sheet`.

Most formats name their own columns. Delimited text and spreadsheets may hold anything, so their lines are handed to
stage 2, `header`, while the file is open.
"""

import csv
import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from gpuswitch.recordings.files import abf, array_formats, channel_formats
from gpuswitch.recordings.files.header import sheet_from_text
from gpuswitch.recordings.files.hints import Hints
from gpuswitch.recordings.files.sheet import Sheet
from gpuswitch.support.delimited import Table
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.numbers import looks_numeric
from gpuswitch.support.text_files import XLS_SIGNATURE, ZIP_SIGNATURE, Source, as_text, open_bytes

MAX_BYTES = 10**9
JSON_START = re.compile(rb'\s*\{\s*"')

Worksheet = Sequence[Sequence[object]]  # rows of numbers, text and dates


def read_sheets(path: Source, hints: Hints, wanted: str | None, decimal: str | None) -> dict[str, Sheet]:
    """Read a file of any format as sheets by name. Only a workbook has several, and any other's is named "".

    `wanted` picks one sheet of a workbook, or one variable of a .mat or .npz file. `decimal` is the decimal mark, if
    the user has given it.
    """
    source = str(path)
    with open_bytes(path, MAX_BYTES) as file:
        start = file.peek(128)[:128]
        if abf.is_abf(start):
            raise InputError(f"{path} is an ABF file, which holds traces; `gpuswitch idealise` turns them into dwells")

        if start.startswith(array_formats.SIGNATURES) or _is_npz(file):
            with _reporting_damage(source, "file of arrays"):
                variables = array_formats.load_variables(file)
            return {"": array_formats.sheet_from_variables(source, _chosen(variables, wanted), list(variables))}

        if start.startswith((ZIP_SIGNATURE, XLS_SIGNATURE)):
            with _reporting_damage(source, "spreadsheet"):
                workbook = _load_workbook(file)
            return _sheets_from_workbook(source, _chosen(workbook, wanted), hints, decimal)

        if wanted is not None:
            raise InputError(f"{path} has only one table, so there is no sheet to choose")

        if start.startswith(channel_formats.SCAN_SIGNATURES):
            with _reporting_damage(source, "SCAN file"):
                record = channel_formats.load_scan(file)
            return {"": channel_formats.sheet_from_scan(source, record)}

        text = as_text(path, file)
        if JSON_START.match(start):
            with _reporting_damage(source, "JSON file of ours"):
                return {"": _sheet_from_json(source, text)}

        table = Table(path, text)
        if channel_formats.is_qub(table.head):
            return {"": channel_formats.sheet_from_qub(source, [*table.head, *text], decimal)}
        return {"": sheet_from_text(table, hints, decimal)}


def read_abf(path: Source, channel: str | int | None) -> abf.AbfChannel | None:
    """Read one channel of an ABF file, or return None for any other file. Its sweeps are too long to make a sheet."""
    with open_bytes(path, MAX_BYTES) as file:
        if not abf.is_abf(file.peek(128)[:128]):
            return None
        with _reporting_damage(str(path), "ABF file"):
            return abf.load_abf(file, channel)


@contextmanager
def _reporting_damage(source: str, kind: str) -> Iterator[None]:
    """Turn any failure to load a file of some `kind` into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"{source} is no sound {kind} ({error!s:.80}); save it as CSV") from error


def _is_npz(file: io.BufferedReader) -> bool:
    """Tell a .npz file from a spreadsheet. Both are zip archives."""
    if not file.peek(4).startswith(ZIP_SIGNATURE):
        return False
    try:
        return all(name.endswith(".npy") for name in zipfile.ZipFile(file).namelist())
    except zipfile.BadZipFile:
        return False
    finally:
        file.seek(0)


def _chosen[Content](contents: dict[str, Content], wanted: str | None) -> dict[str, Content]:
    """Keep only the worksheet or variable that is `wanted`, or all of them if none is."""
    if wanted is None:
        return contents
    name = str(wanted)
    if name not in contents:
        raise unknown_name("sheet", wanted, contents)
    return {name: contents[name]}


def _load_workbook(file: io.BufferedReader) -> dict[str, Worksheet]:
    """Load every worksheet by name. Empty rows at the top are kept, so that messages give the right row."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)
    sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in book.sheet_names}
    return {name: sheet.to_python(skip_empty_area=False) for name, sheet in sheets.items()}


def _sheets_from_workbook(
    source: str, workbook: dict[str, Worksheet], hints: Hints, decimal: str | None
) -> dict[str, Sheet]:
    """Read each worksheet that has numbers as if it were tab-separated text, and note those that are left out."""
    titles = [title for title, rows in workbook.items() if _has_numbers(rows)]
    if not titles:
        raise InputError(f"{source} has no numbers in cells of their own")
    has_several = len(titles) > 1

    sheets = {}
    for title in titles:
        name = f"{source}, sheet {title}" if has_several else source
        text = _as_tab_separated(workbook[title])
        try:
            sheets[title] = sheet_from_text(Table(name, text, separators=["\t"]), hints, decimal)
        except InputError as error:
            advice = "; --sheet picks one sheet" if has_several else ""
            raise InputError(f"{error}{advice}") from None

    left_out = [repr(title) for title, rows in workbook.items() if rows and title not in titles]
    if left_out:
        sheets[titles[0]].notes.append(f"sheets with no numbers are left out: {', '.join(left_out):.200}")
    return sheets


def _has_numbers(rows: Worksheet) -> bool:
    """Tell whether any entry is a number by itself. A sheet of remarks has its digits among words."""
    return any(looks_numeric(str(entry)) for row in rows for entry in row)


def _as_tab_separated(rows: Worksheet) -> TextIO:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_entry_text, row) for row in rows)
    text.seek(0)
    return text


def _entry_text(entry: object) -> str:
    """Write a worksheet's entry on one line. A number keeps all its digits, and a whole one has no point."""
    if isinstance(entry, float):
        return repr(entry).removesuffix(".0")
    return " ".join(str(entry).split())


def _sheet_from_json(source: str, text: TextIO) -> Sheet:
    """Read JSON as `gpuswitch.export` writes it, or else an object that is just lists by name."""
    document = json.load(text)
    is_export = "columns" in document
    lists = document["columns"] if is_export else document
    columns = {name: ["" if value is None else str(value) for value in values] for name, values in lists.items()}
    end_time = document.get("duration") if is_export else None
    return Sheet.of_columns(source, columns, end_time)
