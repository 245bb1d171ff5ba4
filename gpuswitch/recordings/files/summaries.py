"""Drop the rows of means, standard deviations and the like that people put below their dwells.

`roles.Columns` calls `without_summaries` before any column is read as dwells. An *entry* is the text in one row and
column of a sheet.
"""

import re
from dataclasses import replace

import numpy as np

from gpuswitch.recordings.files.sheet import TEXT, Sheet
from gpuswitch.recordings.files.vocabulary import role_of, state_in
from gpuswitch.support.numbers import has_number
from gpuswitch.support.wording import several

# Labels that mark a summary by themselves, and those that do so only next to another summary.
CLEAR_LABELS = re.compile(
    r"(grand |overall )?(mean|average|avg|median|sd|std|st ?dev|std ?dev|sem|standard \w+|variance|sum|total)\b.{0,20}"
)
WEAK_LABELS = re.compile(r"n|count|min|max|minimum|maximum|se|var|cv|\d\d%")
MAX_SUMMARY_ROWS = 12  # in one block
MAX_COLUMNS = 1000  # a wider sheet is not searched


def without_summaries(sheet: Sheet) -> Sheet:
    """Return the sheet without its rows of summaries, and with a note if there were any."""
    if sheet.entries.dtype != TEXT or sheet.width > MAX_COLUMNS:
        return sheet
    is_summary = _find_summaries(sheet)
    if not is_summary.any():
        return sheet
    _require_numbers_beside_labels(sheet, is_summary)
    first_line = sheet.lines[is_summary][0]
    note = f"{several(int(is_summary.sum()), 'row')} of summaries, from line {first_line}, left out"
    return replace(sheet.kept(~is_summary), notes=[*sheet.notes, note])


def _find_summaries(sheet: Sheet) -> np.ndarray:
    """Return a mask over rows that is True for summaries."""
    is_summary = np.zeros(len(sheet), bool)
    has_weak_label = np.zeros(len(sheet), bool)
    for column in range(sheet.width):
        entries = sheet.entries[:, column]
        word_rows = np.flatnonzero(entries >= "A")  # numbers and empty entries sort before the letters
        clear_rows, weak_rows = _labelled_rows(entries, word_rows)
        is_summary[clear_rows] = True
        has_weak_label[weak_rows] = True
        if word_rows.size and _begins_footer(sheet, column, word_rows[0]):
            is_summary[word_rows] = True
    return _with_neighbours(is_summary, has_weak_label)


def _labelled_rows(entries: np.ndarray, word_rows: np.ndarray) -> tuple[list[int], list[int]]:
    """Return the rows in which a column has a clear label of a summary, and those in which it has a weak one."""
    clear_rows: list[int] = []
    weak_rows: list[int] = []
    words = entries[word_rows]
    for word in dict.fromkeys(words.tolist()):
        plain = re.sub(r"[.:]", "", word.lower()).replace("_", " ")
        if CLEAR_LABELS.fullmatch(plain):
            found = clear_rows
        elif WEAK_LABELS.fullmatch(plain):
            found = weak_rows
        else:
            continue
        rows = word_rows[words == word]
        if not _describes_data(rows, len(entries)):
            found.extend(rows.tolist())
    return clear_rows, weak_rows


def _describes_data(rows: np.ndarray, height: int) -> bool:
    """Tell whether a label stands in too many `rows` for a summary, as "median" does in a column of filters."""
    has_three_in_a_row = bool((rows[2:] - rows[:-2] == 2).any())
    return has_three_in_a_row or 2 * rows.size > height


def _begins_footer(sheet: Sheet, column: int, row: int) -> bool:
    """Tell whether the first word of a column, which stands in `row`, begins summaries in any language.

    It does so at the foot of a column that numbers the rows, or of a left margin that is otherwise empty.
    """
    name = sheet.names[column]
    above = sheet.entries[max(row - 100, 0) : row, column].tolist()
    is_at_foot = len(above) > 2 and len(sheet) - row <= MAX_SUMMARY_ROWS
    if not is_at_foot or role_of(name) is not None:
        return False
    is_margin = column == 0 and not name and not any(above)
    return is_margin or (_counts_up(above) and state_in(name) is None)


def _counts_up(entries: list[str]) -> bool:
    """Tell whether entries are consecutive whole numbers."""
    if not all(map(str.isdecimal, entries)):
        return False
    steps = np.diff([int(entry) for entry in entries])
    return bool((steps == 1).all())


def _with_neighbours(is_summary: np.ndarray, has_weak_label: np.ndarray) -> np.ndarray:
    """Extend each block of summaries, up and down, over the rows that have a weak label."""
    if not is_summary.any():
        return is_summary
    for _ in range(MAX_SUMMARY_ROWS):
        is_above_summary = np.append(is_summary[1:], False)
        is_below_summary = np.append(False, is_summary[:-1])
        is_summary = is_summary | (has_weak_label & (is_above_summary | is_below_summary))
    return is_summary


def _require_numbers_beside_labels(sheet: Sheet, is_summary: np.ndarray) -> None:
    """Raise for a label that has no number in its own row. Its numbers are in another, and would pass for dwells."""
    for row in np.flatnonzero(is_summary):
        if not has_number(sheet.entries[row].tolist()):
            raise sheet.fault(row, "a summary seems to begin here; remove it, since its numbers are no dwells")
