"""Split delimited text, such as CSV, into rows of entries.

An *entry* is the text in one row and column. A *title* is whatever stands above the header. A `TextLayout` says which
separator a file has and where its rows begin, and `Table.chunks` then reads them.

Both `models/rate_table.py` and `recordings/files/header.py` read their text through `Table`. It knows no names of
columns: each of them hands `Table.find_header` a function that recognises its own.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from operator import itemgetter
from typing import NamedTuple, TextIO

from gpuswitch.support.checks import STATE_WORDS
from gpuswitch.support.errors import InputError
from gpuswitch.support.numbers import has_number, looks_numeric

SPACES = " "  # as a separator, this stands for any run of white space
ONE_COLUMN = "\x1f"  # a separator that no file has, so that each line is one entry
SEPARATORS = ("\t", ";", ",", "|", SPACES, ONE_COLUMN)  # in order of preference
COMMENT = "# "  # how a line of comment begins
HEAD_LINES = 200  # the header is looked for in this many lines
CHUNK_ROWS = 512  # few enough to be gone before the garbage collector looks at them
UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]")  # the bracket in a name such as "dwell (ms)"
WIDTH_HINTS = {",": "; with decimal commas, separate columns by semicolons", SPACES: "; separate them by tabs"}

Roles = dict[str, int]  # for each role, such as "birth", the index of the column that has it
Recogniser = Callable[[list[str]], Roles]  # gives the roles that a line's entries name, and none if it is no header


class TextLayout(NamedTuple):
    """Where the rows of a text file are, and how they are split."""

    separator: str
    start: int  # the number of lines above the data
    width: int  # the number of columns
    roles: Roles  # of the columns that were recognised by name


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows of a file, all of one width."""

    name: str  # of the file, for messages
    rows: list[list[str]]
    lines: Sequence[int]  # the line of the file on which each row begins, from 1

    def column(self, index: int) -> list[str]:
        """Return the entries of one column, without surrounding spaces."""
        return list(map(str.strip, map(itemgetter(index), self.rows)))

    def fault(self, row: int, cause: str) -> InputError:
        """Make an error that names the line of one of these rows."""
        return line_error(self.name, self.lines[row], cause)


def line_error(name: object, line: int, cause: str) -> InputError:
    """Make an error that names a file and a line in it, counted from 1."""
    return InputError(f"{name}, line {line}: {cause}")


def unique_roles(names: list[str], role_of: Callable[[str], str | None]) -> Roles:
    """Find the column of each role from the names in a header, and raise if two columns have the same role."""
    roles: Roles = {}
    for column, name in enumerate(names):
        role = role_of(name)
        if not role:
            continue
        if role in roles:
            raise InputError(f"columns {names[roles[role]].strip()!r} and {name.strip()!r} both mean {role}")
        roles[role] = column
    return roles


class Table:
    """An open file of delimited text.

    Its first lines are kept in `head`, where they can be tried with each of the `separators`. The rest is read only
    once, by `chunks`.
    """

    def __init__(self, name: object, file: TextIO, separators: Sequence[str] = SEPARATORS) -> None:
        self.name = str(name)
        self.separators = separators
        self.head = list(islice(file, HEAD_LINES))
        self._rest = file
        if not any(line.strip() for line in self.head):
            raise InputError(f"{name} is empty")

    def split(self, index: int, separator: str) -> list[str]:
        """Split one line of `head` into entries. A line that cannot be split has none."""
        line = self.head[index]
        if separator == SPACES:
            with_units_attached = re.sub(r"(?<=\w) (?=[(\[])", "", line)  # "dwell (ms)" is one name
            return [entry.strip('"') for entry in with_units_attached.lstrip(COMMENT).split()]
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            return []

    def find_header(self, recognise: Recogniser) -> TextLayout | None:
        """Find the line and the separator with which `recognise` knows most columns, or None if it knows none.

        Among equals the earliest wins, but any other separator goes before spaces.
        """
        candidates = []
        for index, line in enumerate(self.head):
            for separator in self.separators:
                # The last separator is tried even where it does not occur, for a header of a single name.
                if separator in line or separator == self.separators[-1]:
                    candidates.append(self._as_header(index, separator, recognise))
        headers = [layout for layout in candidates if layout is not None]
        if not headers:
            return None
        best = max(headers, key=lambda layout: (len(layout.roles), layout.separator != SPACES))
        self._require_no_data_above(best)
        return best

    def _as_header(self, index: int, separator: str, recognise: Recogniser) -> TextLayout | None:
        """Return the layout in which a line of `head` is the header, or None if it cannot be that."""
        names = self.split(index, separator)
        if has_number(names):
            return None
        try:
            roles = recognise(names)
        except InputError as error:
            if separator == SPACES:  # a sentence, more likely than a header
                return None
            raise line_error(self.name, index + 1, str(error)) from None
        if not roles:
            return None
        # Between spaces, the words of any title would pass for names, so more evidence is needed.
        if separator == SPACES and (len(roles) == 1 or not self._has_numbers_below(index, len(names))):
            return None
        return TextLayout(separator, index + 1, len(names), roles)

    def _has_numbers_below(self, index: int, width: int) -> bool:
        """Tell whether one of the two rows below a line has `width` entries between spaces, and a number among them."""
        following = range(index + 1, min(index + 4, len(self.head)))
        rows = [self.split(below, SPACES) for below in following]
        filled = [row for row in rows if row]
        return any(len(row) == width and has_number(row) for row in filled[:2])

    def _require_no_data_above(self, layout: TextLayout) -> None:
        """Raise if a row of data stands above the header, where it would be lost as a title."""
        for index in range(layout.start - 1):
            row = self.split(index, layout.separator)
            if len(row) != layout.width:
                continue
            entries = [row[column].strip() for column in layout.roles.values()]
            if all(looks_numeric(entry) or entry.lower() in STATE_WORDS for entry in entries):
                raise line_error(self.name, index + 1, f"this row is above the header, in line {layout.start}")

    def chunks(self, layout: TextLayout) -> Iterator[Chunk]:
        """Read the data in chunks. Every row has the layout's width, and a comment becomes a row of empty entries."""
        lines: Iterator[str] = chain(self.head[layout.start :], self._rest)
        if layout.separator == SPACES:
            lines = (" ".join(line.split()) for line in lines)
        reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
        while True:
            first_line = layout.start + reader.line_num + 1
            rows: list[list[str]] = []
            try:
                rows.extend(islice(reader, CHUNK_ROWS))  # this keeps the rows that came before a faulty one
            except csv.Error as error:
                cause = f"a quotation mark is out of place ({error})"
                raise line_error(self.name, first_line + len(rows), cause) from None
            if not rows:
                return

            line_numbers: Sequence[int] = range(first_line, layout.start + reader.line_num + 1)
            if len(line_numbers) != len(rows):
                line_numbers = self._lines_of_multiline_rows(rows, first_line, layout.separator)

            # Most chunks need no repair, and these two tests tell so without a loop in Python.
            is_ragged = set(map(len, rows)) != {layout.width}
            if is_ragged or COMMENT in "".join(map(itemgetter(0), rows)):
                rows = [self._fit_to_width(row, line, layout) for row, line in zip(rows, line_numbers, strict=True)]
            yield Chunk(self.name, rows, line_numbers)

    def _lines_of_multiline_rows(self, rows: list[list[str]], first_line: int, separator: str) -> list[int]:
        """Return the line on which each row begins, where quoted entries span several lines.

        An entry with numbers in its later lines has swallowed whole rows. That comes from a stray quotation mark, and
        is refused.
        """
        later_lines = [[line for entry in row for line in entry.split("\n")[1:]] for row in rows]
        heights = [1 + len(lines) for lines in later_lines]
        line_numbers = list(accumulate(heights[:-1], initial=first_line))
        for number, lines in zip(line_numbers, later_lines, strict=True):
            if any(has_number(line.split(separator)) for line in lines):
                raise line_error(self.name, number, "a quotation mark opens here and takes in the rows below")
        return line_numbers

    def _fit_to_width(self, row: list[str], line: int, layout: TextLayout) -> list[str]:
        """Add or drop empty entries at the end of a row, to give it the layout's width. Blank out a comment."""
        if not row or row[0].startswith(COMMENT):
            return [""] * layout.width
        is_too_long = "".join(row[layout.width :]).strip() != ""
        # Between spaces an empty entry leaves no trace, so a short row could be read into the wrong columns.
        is_too_short = layout.separator == SPACES and len(row) < layout.width
        if is_too_long or is_too_short:
            hint = WIDTH_HINTS.get(layout.separator, "")
            raise line_error(self.name, line, f"expected {layout.width} columns and found {len(row)}{hint}")
        return row[: layout.width] + [""] * (layout.width - len(row))
