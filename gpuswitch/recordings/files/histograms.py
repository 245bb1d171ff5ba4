"""Recognise a sheet whose rows are bins and not dwells, and build a histogram from it.

`reading` tries `histogram_in` first, since the times of bins would otherwise pass for dwells. The *axis* is the column
that has the time of each bin. The counts are in one column for each state, as in `time,cw,ccw`, or in a single column,
as in `duration,count` and `state,duration,count`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuswitch.recordings.files.bin_edges import BinEdges, Position, edges_around, find_grid
from gpuswitch.recordings.files.labels import read_states
from gpuswitch.recordings.files.measurements import Measurements
from gpuswitch.recordings.files.roles import Columns, find_columns_of_states, find_state_column
from gpuswitch.recordings.files.sheet import Sheet
from gpuswitch.recordings.files.vocabulary import ROLE_WORDS, unit_in
from gpuswitch.support.errors import InputError

COUNT_WORDS = ROLE_WORDS["count"] | ROLE_WORDS["number"]
AXIS_ROLES = ("low", "high", "start", "end", "bin", "duration", "length", "time")  # in order of preference
MIN_GRID_ROWS = 5  # fewer times may be regular by chance


class TimeAxis(NamedTuple):
    """The column that would have the times of the bins."""

    column: int
    times: np.ndarray  # over all rows of the sheet


class CountsOfState(NamedTuple):
    """Where in a sheet the counts of one state are."""

    state: str
    rows: np.ndarray  # indices
    column: int


def histogram_in(columns: Columns) -> Measurements | None:
    """Read a sheet as rows of `state`, `t_low`, `t_high` and `count`. Return None if it holds single dwells."""
    axes = columns.all_of(*AXIS_ROLES)
    if not axes or _user_says_dwells(columns):
        return None
    state_column = find_state_column(columns, time_columns=set())
    times = columns.sheet.numbers_if_any(axes[0])
    if times is None:
        return None
    found = _find_counts(columns, TimeAxis(axes[0], times), state_column)
    if found is None:
        return None
    columns.use(state_column)
    return _read_histogram(columns, axes[0], found)


def _user_says_dwells(columns: Columns) -> bool:
    """Tell whether the columns that the user has named rule out a histogram."""
    named = columns.named
    if not named or "count" in named:
        return False
    return "time" not in named or "state" in named


# Telling counts from dwells


def _find_counts(columns: Columns, axis: TimeAxis, state_column: int | None) -> list[CountsOfState] | None:
    """Find the counts of each state, or return None if the sheet holds dwells. Raise if it could be either."""
    count_columns = columns.all_of("count", "number")

    # Is there a column for each state?
    if state_column is None:
        of_states = [each for each in find_columns_of_states(columns, COUNT_WORDS) if each.column != axis.column]
        if of_states and not count_columns:
            if not _state_columns_hold_counts(columns, axis, [each.column for each in of_states]):
                return None
            every_row = np.arange(len(columns.sheet))
            return [CountsOfState(each.state, every_row, each.column) for each in of_states]

    # Or one column of counts for all?
    rows_by_state = _rows_by_state(columns, state_column)
    groups = list(rows_by_state.values())
    if count_columns and _column_holds_counts(columns, count_columns[0], axis, groups):
        return [CountsOfState(state, rows, count_columns[0]) for state, rows in rows_by_state.items()]

    # With neither, the times are dwells, unless they look like the axis of a curve.
    if _rises_in_each(axis.times, groups) and _looks_like_density(columns, axis, state_column):
        raise _no_counts_error(columns.sheet, axis)
    return None


def _state_columns_hold_counts(columns: Columns, axis: TimeAxis, state_columns: list[int]) -> bool:
    """Tell whether columns that are named after states hold counts, or else dwells.

    Beside dwells, a time is that at which the cycle of both states began, so it rises by their sum.
    """
    read = [columns.sheet.numbers_if_any(column) for column in state_columns]
    values = [numbers for numbers in read if numbers is not None]
    steps = np.diff(axis.times)
    if not values or not steps.size or not (steps > 0).all():
        return False
    cycle_lengths = sum(values, np.zeros(axis.times.size))
    if np.allclose(steps, cycle_lengths[:-1], rtol=0.02):
        return False

    is_grid = find_grid(axis.times) is not None
    if all(map(_are_whole, values)):
        return is_grid or columns.roles[axis.column] != "start"
    if is_grid and axis.times.size >= MIN_GRID_ROWS:
        raise _no_counts_error(columns.sheet, axis)
    return False


def _rows_by_state(columns: Columns, state_column: int | None) -> dict[str, np.ndarray]:
    """Return the indices of each state's rows. With no column of states, all are in the user's state, or in ""."""
    if state_column is None:
        return {columns.hints.state or "": np.arange(len(columns.sheet))}
    states = read_states(columns.sheet, state_column, columns.hints)
    return {name: np.flatnonzero(states.x == index) for index, name in enumerate(states.names)}


def _column_holds_counts(columns: Columns, column: int, axis: TimeAxis, groups: list[np.ndarray]) -> bool:
    """Tell whether a column with a name like "count" or "n" counts dwells. It may also just number the rows.

    `groups` has the rows of each state. A histogram is sorted by time, or else by falling count. If it is neither,
    and the column is not clearly something else, the user has to say.
    """
    sheet = columns.sheet
    has_vague_name = columns.roles[column] == "number"
    counts = sheet.numbers_if_any(column)
    if counts is None:
        if not has_vague_name:
            sheet.numbers(column)  # raises for a faulty count, which must not turn the bins into dwells
        return False
    if "count" in columns.named:
        return True

    numbers_rows = all(_rises_by_one(counts[rows]) for rows in groups) or _rises_by_one(counts)
    if _rises_in_each(axis.times, groups):
        return not (numbers_rows and has_vague_name)
    if numbers_rows or has_vague_name or not _are_whole(counts):
        return False

    counts_fall = (np.diff(counts) <= 0).all()
    times_differ = all(np.unique(axis.times[rows]).size == rows.size for rows in groups)
    if counts_fall and times_differ:
        return True
    raise InputError(
        f"{sheet.source}: if this is a histogram, say --column count={sheet.names[column]}; if each row is one dwell, "
        f"say --column duration={axis.column + 1}"
    )


def _looks_like_density(columns: Columns, axis: TimeAxis, state_column: int | None) -> bool:
    """Tell whether a sheet has a column named like a density, or any other column beside a regular grid of times."""
    if columns.all_of("density"):
        return True
    sheet = columns.sheet
    if state_column is not None or columns.roles[axis.column] == "start":
        return False
    return sheet.width > 1 and len(sheet) >= MIN_GRID_ROWS and find_grid(axis.times) is not None


def _rises_in_each(times: np.ndarray, groups: list[np.ndarray]) -> bool:
    """Tell whether times rise within each group of rows. With only a row for each group, nothing shows that."""
    return times.size > len(groups) and all((np.diff(times[rows]) > 0).all() for rows in groups)


def _rises_by_one(values: np.ndarray) -> bool:
    return bool((np.diff(values) == 1).all())


def _are_whole(values: np.ndarray) -> bool:
    """Tell whether no value has a fraction. Missing values pass."""
    return not (values % 1 > 0).any()


def _no_counts_error(sheet: Sheet, axis: TimeAxis) -> InputError:
    return InputError(
        f"{sheet.source}: {sheet.title(axis.column)} looks like the bins of a histogram or a density, and no "
        "column has whole counts; name those with --column count=NAME, or the dwells with --column duration=NAME"
    )


# Reading the bins


def _read_histogram(columns: Columns, axis_column: int, found: list[CountsOfState]) -> Measurements:
    """Read each state's counts and edges into one table. Rows with no time are dropped, and equal bins are summed."""
    sheet = columns.sheet
    low = columns.one_of("low", "start")
    high = columns.one_of("high", "end")
    columns.use(axis_column, low, high, *(each.column for each in found))

    parts = []
    frames = set()
    for state, rows, column in found:
        counts = _read_counts(sheet, rows, column)
        times = _read_times(sheet, rows, axis_column, counts)
        if low is not None and high is not None:
            edges = _read_edges(sheet, rows, low, high)
        elif low is not None:
            edges = _infer_edges(columns, times, "start")
        elif high is not None:
            edges = _infer_edges(columns, times, "end")
        else:
            edges = _infer_edges(columns, times, "middle")
        frames.add(edges.frame)
        part = pd.DataFrame({"state": state, "t_low": edges.low, "t_high": edges.high, "count": np.nan_to_num(counts)})
        parts.append(part.dropna().astype({"count": np.int64}))

    table = pd.concat(parts).groupby(["state", "t_low", "t_high"], as_index=False, sort=False).sum()
    sheet.notes.append("a histogram has no order, so errors are those of independent dwells")
    common_frame = frames.pop() if len(frames) == 1 else None
    return Measurements(table, {unit_in(sheet.names[axis_column])}, frame=common_frame)


def _read_counts(sheet: Sheet, rows: np.ndarray, column: int) -> np.ndarray:
    """Read the counts in some rows, which must be whole and not negative. Missing ones are NaN."""
    counts = sheet.numbers(column)[rows]
    faulty = rows[(counts < 0) | (counts % 1 > 0)]
    if faulty.size:
        row = faulty[0]
        raise sheet.fault(row, f"a histogram needs whole counts, and {sheet.entries[row, column]} is none")
    return counts


def _read_times(sheet: Sheet, rows: np.ndarray, column: int, counts: np.ndarray) -> np.ndarray:
    """Read the times in some rows. A time may be missing only where nothing was counted."""
    times = sheet.numbers(column)[rows]
    faulty = rows[(counts > 0) & np.isnan(times)]
    if faulty.size:
        raise sheet.fault(faulty[0], "this count has no time")
    return times


def _read_edges(sheet: Sheet, rows: np.ndarray, low: int, high: int) -> BinEdges:
    """Read both edges of some bins from their columns. An upper edge that is "inf" or missing is infinite."""
    text = sheet.text(high)
    finite_text = np.where(np.isin(text.tolist(), ("inf", "Inf")), "", text)  # `Sheet.numbers` refuses infinity
    upper = replace(sheet, entries=finite_text[:, None]).numbers(0)
    lower = sheet.numbers(low)
    return BinEdges(lower[rows], np.nan_to_num(upper[rows], nan=np.inf))


def _infer_edges(columns: Columns, times: np.ndarray, position: Position) -> BinEdges:
    """Infer the edges of bins from one time in each, and note where in its bin that time is taken to lie."""
    sheet = columns.sheet
    distinct = np.unique(times[~np.isnan(times)])
    if distinct.size < 2 or distinct[0] < 0:
        raise InputError(f"{sheet.source}: a histogram needs two or more bins, at times that are not negative")
    if distinct[0] == 0:  # no bin reaches below zero
        position = "start"
    if not columns.named:
        sheet.notes.append(
            f"each time is taken for the {position} of its bin; --column low=NAME or high=NAME says otherwise"
        )
    return edges_around(times, distinct, position)
