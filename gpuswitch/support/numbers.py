"""Read numbers that are written with a decimal point or a decimal comma.

The readers of recordings, rate tables and model files use this. A *mark* is a point or a comma, and an *entry* is the
text in one row and column of a table. Where a mark might separate thousands, as in "1,500", nothing is guessed.
"""

import re
from collections.abc import Callable, Iterable

import numpy as np

from gpuswitch.support.errors import InputError

MINUS = "\N{MINUS SIGN}"
NUMERIC = re.compile(rf"[-+{MINUS}]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
# For each mark, the numbers in which it could separate thousands: "1,500" and "12,345.6", but not "0,500" or "1,50".
GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?") for mark in ".,"}

# Makes the error for a faulty entry, from its index and the cause. The caller knows which line of the file that is.
Fault = Callable[[int, str], InputError]


def looks_numeric(entry: str) -> bool:
    """Tell whether text has the shape of a number, with any marks. "nan" and "inf" do not."""
    return NUMERIC.fullmatch(entry.strip()) is not None


def has_number(entries: Iterable[str]) -> bool:
    """Tell whether any entry of a row has the shape of a number."""
    return any(map(looks_numeric, entries))


def in_python_spelling(text: str) -> str:
    """Replace decimal commas and typographic minus signs by those that `float` reads."""
    return text.replace(",", ".").replace(MINUS, "-")


class NumberReader:
    """A reader for all the numbers of one file, which must agree on their decimal mark.

    Unless `decimal` gives the mark, it is the first that turns up in a number. It is *proved* by a number in which it
    cannot separate thousands, such as "0,5". The proof may come anywhere in the file, so call `finish` at the end.

    `points_may_group` says that "1.500" could be fifteen hundred, as in files whose separator is the semicolon.
    """

    def __init__(self, decimal: str | None, points_may_group: bool) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
        self._given_mark = decimal
        self._points_may_group = points_may_group
        self._mark = decimal
        self._is_proved = decimal is not None
        self._first_doubt: InputError | None = None
        self._has_whole_numbers = False

    def fresh(self) -> "NumberReader":
        """Return a reader with the same options, which has seen no numbers yet."""
        return NumberReader(self._given_mark, self._points_may_group)

    def read(self, entries: list[str], fault: Fault) -> np.ndarray:
        """Convert entries to floats. Empty ones become NaN, and all others must be finite numbers."""
        text = "\n".join(entries)
        for mark in ".,":
            if mark in text:
                entries = self._take_in_mark(mark, entries, fault)
        if not self._is_proved:
            self._look_for_proof(entries, fault)

        values = _convert_all(entries)
        if values is None:
            row = next(row for row, entry in enumerate(entries) if entry and not _is_finite_number(entry))
            raise fault(row, f"{entries[row]!r:.40} is not a number")
        return values

    def finish(self) -> None:
        """Raise if the file has left it open whether its mark is decimal or separates thousands."""
        # Points that separate thousands would leave the numbers below 1000 with no mark at all.
        points_are_suspect = self._points_may_group and self._has_whole_numbers
        may_group = self._mark == "," or points_are_suspect
        if self._first_doubt and may_group and not self._is_proved:
            raise self._first_doubt

    def _take_in_mark(self, mark: str, entries: list[str], fault: Fault) -> list[str]:
        """Adopt a mark as the decimal one if there is none yet. If the other is decimal, strip this one from numbers.

        It is stripped only if the user has named the decimal mark, and it stands where thousands are separated.
        """
        if self._mark is None and any(mark in entry and looks_numeric(entry) for entry in entries):
            self._mark = mark
        if self._mark in (mark, None):
            return entries

        is_given = self._given_mark is not None
        for row, entry in enumerate(entries):
            if mark in entry and looks_numeric(entry) and not (is_given and GROUPED[mark].fullmatch(entry)):
                hint = "" if is_given else "; if one separates thousands, name the other with --decimal"
                raise fault(row, f"{entry!r} has {mark!r}, but the file's decimal mark is {self._mark!r}{hint}")
        return [entry.replace(mark, "") if looks_numeric(entry) else entry for entry in entries]

    def _look_for_proof(self, entries: list[str], fault: Fault) -> None:
        """Look for a number that proves the mark to be decimal, and remember the first one that leaves it in doubt."""
        for row, entry in enumerate(entries):
            if self._mark is None or self._mark not in entry:
                if entry:
                    self._has_whole_numbers = True
            elif not GROUPED[self._mark].fullmatch(entry):
                self._is_proved = True
                return
            elif self._first_doubt is None:
                cause = f"{entry!r} may have a decimal mark or a thousands separator; say which with --decimal"
                self._first_doubt = fault(row, cause)


def _convert_all(entries: list[str]) -> np.ndarray | None:
    """Convert entries to floats, with NaN for the empty ones. Return None if any other is not a finite number."""
    text = in_python_spelling("\n".join(entries))  # all at once, which is faster than entry by entry
    if "_" in text:  # `float` would read 1_000
        return None
    spelled = text.split("\n")
    if "" in spelled:
        spelled = [entry or "nan" for entry in spelled]
    try:
        values = np.fromiter(map(float, spelled), float)
    except ValueError:
        return None
    if values.size != len(entries):  # an entry had a line break in it
        return None
    if (~np.isfinite(values)).sum() != entries.count(""):  # an entry said "inf" or "nan"
        return None
    return values


def _is_finite_number(entry: str) -> bool:
    try:
        return "_" not in entry and bool(np.isfinite(float(in_python_spelling(entry))))
    except ValueError:
        return False
