"""`Sheet`: a table as it stands in a file, before any column has a role.

`decoding` and `header` make sheets from every format, so the later stages need not know the format. An *entry* is
what stands in one row and column.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gpuswitch.recordings.files.vocabulary import MISSING
from gpuswitch.support.delimited import line_error
from gpuswitch.support.errors import InputError
from gpuswitch.support.numbers import NumberReader

TEXT = np.dtypes.StringDType()
ENTRIES_AT_ONCE = 2**16  # converted to numbers together, which bounds the memory taken by Python's strings


class CodedColumn(NamedTuple):
    """A column as its different entries, and which of them each row has."""

    codes: np.ndarray  # over rows: an index into `labels`
    labels: list[str]  # in order of appearance


@dataclass(frozen=True, eq=False)
class Sheet:
    """The names and entries of one table, with the lines of the file that they came from.

    Later stages append to `notes`, which a sheet shares with those that `kept` makes from it. The `reader` is shared
    too, and learns the file's decimal mark from every column that is read as numbers.
    """

    source: str  # the name of the file, for messages
    names: list[str]  # of the columns; all empty if there is no header
    entries: np.ndarray  # over (row, column): all text, or all numbers
    lines: np.ndarray  # over rows: the line in the file, from 1
    reader: NumberReader = field(default_factory=lambda: NumberReader(".", points_may_group=False))
    end_time: float | None = None  # at which the observation ended, if the format tells
    notes: list[str] = field(default_factory=list)  # for the user, on how the file was understood
    repeated_headers: tuple[int, ...] = ()  # the lines at which the header comes again

    @classmethod
    def of_columns(
        cls, source: str, columns: Mapping[str, np.ndarray | list[str]], end_time: float | None = None
    ) -> Self:
        """Make a sheet of text from columns by name, padding the shorter ones with empty entries."""
        height = max(map(len, columns.values()))
        entries = np.full((height, len(columns)), "", TEXT)
        for index, values in enumerate(columns.values()):
            entries[: len(values), index] = values
        return cls(source, list(columns), entries, np.arange(1, height + 1), end_time=end_time)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names)

    @property
    def has_header(self) -> bool:
        """Whether any column has a name."""
        return any(self.names)

    def has_name(self, name: str) -> bool:
        """Tell whether a column has this name, given in lower case, whatever its case in the file."""
        return name in map(str.lower, self.names)

    def title(self, column: int) -> str:
        """Return what a message calls a column: its name in quotes, or else "column 3"."""
        name = self.names[column]
        return repr(name[:40]) if name else f"column {column + 1}"

    def name_or_number(self, column: int) -> str | int:
        """Return what the user would type to pick a column: its name, or else its number from 1."""
        return self.names[column] or column + 1

    def kept(self, rows: np.ndarray) -> Self:
        """Return a sheet of some rows, chosen by a mask or by indices."""
        return replace(self, entries=self.entries[rows], lines=self.lines[rows])

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        """Make an error that names the line of a row."""
        return line_error(self.source, int(self.lines[row]), cause)

    def text(self, column: int) -> np.ndarray:
        """Return the entries of a column as text."""
        return self.entries[:, column].astype(TEXT, copy=False)

    def is_filled(self, column: int) -> bool:
        """Tell whether a column has any entry that is not empty."""
        return bool((self.text(column) != "").any())

    def coded(self, column: int) -> CodedColumn:
        """Find the different entries of a column. All placeholders for a missing value become the empty label."""
        entries = self.text(column).tolist()
        code_of_label: dict[str, int] = {}
        code_of_entry = {}
        for entry in dict.fromkeys(entries):
            label = "" if entry in MISSING else entry
            code_of_entry[entry] = code_of_label.setdefault(label, len(code_of_label))
        codes = np.fromiter(map(code_of_entry.__getitem__, entries), np.int64, len(entries))
        return CodedColumn(codes, list(code_of_label))

    def numbers(self, column: int | slice, reader: NumberReader | None = None) -> np.ndarray:
        """Read a column, or a slice of columns, as floats. What is missing becomes NaN, and other text is an error."""
        entries = self.entries[:, column]
        if entries.dtype != TEXT:
            return entries.astype(float)
        reader = reader or self.reader
        flat = entries.ravel()
        per_row = entries.size // max(len(entries), 1)

        def fault(offset: int, index: int, cause: str) -> InputError:
            return self.fault((offset + index) // per_row, cause)

        parts = [np.zeros(0)]
        for offset in range(0, flat.size, ENTRIES_AT_ONCE):
            part = flat[offset : offset + ENTRIES_AT_ONCE].tolist()
            part = ["" if entry in MISSING else entry for entry in part]
            parts.append(reader.read(part, partial(fault, offset)))
        return np.concatenate(parts).reshape(entries.shape)

    def numbers_if_any(self, column: int) -> np.ndarray | None:
        """Read a column as floats, or return None if it has other text or nothing at all.

        This is for a look at a column that may have no part in the result, so it has no say in the decimal mark.
        """
        try:
            values = self.numbers(column, self.reader.fresh())
        except InputError:
            return None
        return None if np.isnan(values).all() else values

    def time_stamps(self, column: int) -> np.ndarray:
        """Read a column of moments in time, of which none may be missing."""
        times = self.numbers(column)
        missing = np.flatnonzero(np.isnan(times))
        if missing.size:
            raise self.fault(missing[0], "the time is missing")
        return times

    def durations(self, column: int) -> np.ndarray:
        """Read a column of durations, which must be positive and finite. What is missing becomes NaN."""
        times = self.numbers(column)
        faulty = np.flatnonzero((times <= 0) | np.isinf(times))
        if not faulty.size:
            return times
        row = faulty[0]
        if times[row] == 0:
            cause = "zero"
        elif times[row] < 0:
            cause = "negative"
        else:
            cause = "infinite"
        raise self.fault(row, f"the duration {self.entries[row, column]} is {cause}")
