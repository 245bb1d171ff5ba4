"""Build a recording from a sheet that has a column of states. `reading` calls `dwells_by_row`.

There are two kinds of such sheets:

- Each row is a dwell, with its duration or with its start and end.
- Each row has one time stamp, and is a switch, a frame of a film, or an event such as a reaction.

Either is first read as `Intervals`, which are then joined into dwells. Throughout, `x` is the index of a state, or
`GAP` for time in neither, or `NO_LABEL`. `record` numbers the unbroken stretches of observation. A dwell is *censored*,
and not `complete`, if its start or its end was not seen.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuswitch.recordings.files.clock import JITTER, MOSTLY, usual_step
from gpuswitch.recordings.files.labels import GAP, NO_LABEL, RowStates, read_states
from gpuswitch.recordings.files.measurements import Measurements
from gpuswitch.recordings.files.records import RowRecords, find_records, number_combinations
from gpuswitch.recordings.files.roles import (
    Columns,
    TimeColumns,
    find_state_column,
    find_time_columns,
    find_unnamed_time_column,
    holds_time_stamps,
)
from gpuswitch.recordings.files.sheet import Sheet
from gpuswitch.recordings.files.vocabulary import unit_in
from gpuswitch.recordings.observed import MAX_REPEATS
from gpuswitch.support.checks import STATES
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import several

TRUTH_VALUES = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "y", "t"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "n", "f"), False),
}


class Intervals(NamedTuple):
    """Intervals of time that are each in one state, or in a gap. All arrays are over intervals."""

    row: np.ndarray  # the first row of the sheet that belongs to it
    duration: np.ndarray
    record: np.ndarray
    complete: np.ndarray
    frame: float | None = None  # if the rows were frames


class RowSpacing(NamedTuple):
    """How the start of each row lies to the end of the row before, in the unit of the file's times."""

    pauses: np.ndarray  # over pairs of successive rows: the later start less the earlier end
    step: float  # the usual pause: one frame if an end is a dwell's last frame, and otherwise 0
    tolerance: float  # for the rounding of printed times


def dwells_by_row(columns: Columns) -> Measurements | None:
    """Read a sheet with a column of states as a recording. Return None if it has no such column."""
    sheet = columns.sheet
    times = find_time_columns(columns)
    is_model_trace = "state" not in columns.named and _is_model_trace(sheet)
    state_column = 1 if is_model_trace else find_state_column(columns, set(times.present))
    if state_column is None:
        return None
    is_trace = is_model_trace or (times.undecided is not None and _is_trace_with_states(sheet))

    states = read_states(sheet, state_column, columns.hints)
    is_numbered = set(states.names) <= {"0", "1"}
    if is_trace and is_numbered and sheet.names[state_column] == "x" and not columns.hints.labels:
        states = states._replace(names=[STATES[int(name)] for name in states.names])
    records = find_records(columns)

    if not times.present:
        times = TimeColumns(undecided=find_unnamed_time_column(columns, state_column))
    if times.undecided is not None:
        are_starts = is_trace or holds_time_stamps(columns, times.undecided, states.x, records.record)
        times = TimeColumns(start=times.undecided) if are_starts else TimeColumns(duration=times.undecided)
    columns.use(state_column, *times.present)

    intervals = _read_intervals(columns, times, states.x, records.record)
    table = _join_into_dwells(sheet, intervals, states, records)
    is_ordered = _states_alternate(table)
    state_names = np.array(states.names or [""], object)
    table = table.assign(state=state_names[table["state"]], cell=records.cell_names[table["cell"]])
    unit = unit_in(sheet.names[times.present[0]])
    return Measurements(table, {unit}, frame=intervals.frame, ordered=is_ordered)


def _is_model_trace(sheet: Sheet) -> bool:
    """Tell whether a sheet is a `Model`'s trace as we export it: x is 0 in CW, and each event moves x or y by one."""
    if [name.lower() for name in sheet.names] != ["time", "x", "y"]:
        return False
    x = sheet.numbers(1)
    y = sheet.numbers(2)
    return bool(np.isin(x, (0, 1)).all() and (np.abs(np.diff(x)) + np.abs(np.diff(y)) == 1).all())


def _is_trace_with_states(sheet: Sheet) -> bool:
    """Tell whether a sheet has the columns of our other exported traces, which name the state of each event last."""
    return "x" in sheet.names and sheet.names[-1] == "state"


def _read_intervals(columns: Columns, times: TimeColumns, x: np.ndarray, record: np.ndarray) -> Intervals:
    """Read the intervals from whichever columns of times there are. `x` and `record` are over rows."""
    sheet = columns.sheet
    complete = _read_completeness(columns)
    if times.start is not None and times.end is not None:
        durations, record = _read_starts_and_ends(sheet, times.start, times.end, times.duration, x, record)
    elif times.duration is not None:
        durations = _read_durations(sheet, times.duration, x)
    else:
        return _intervals_between_stamps(sheet, times, x, record)
    return Intervals(np.arange(len(sheet)), durations, record, complete)


def _read_completeness(columns: Columns) -> np.ndarray:
    """Tell for each row whether its dwell is complete. It is, unless a column `complete` or `censored` denies it."""
    sheet = columns.sheet
    column = columns.one_of("complete", "censored")
    if column is None:
        return np.ones(len(sheet), bool)
    columns.use(column)
    codes, labels = sheet.coded(column)
    is_complete = []
    for code, label in enumerate(labels):
        if not label:
            is_complete.append(True)
        elif label.lower() not in TRUTH_VALUES:
            raise sheet.fault(np.argmax(codes == code), f"{sheet.title(column)} must be true or false, not {label!r}")
        elif columns.roles[column] == "censored":
            is_complete.append(not TRUTH_VALUES[label.lower()])
        else:
            is_complete.append(TRUTH_VALUES[label.lower()])
    return np.array(is_complete)[codes]


# Rows that are dwells


def _read_durations(sheet: Sheet, column: int, x: np.ndarray) -> np.ndarray:
    """Read the duration of each row, which must have one if it has a state."""
    durations = sheet.durations(column)
    _require_state_and_time(sheet, x, durations, "duration")
    return durations


def _require_state_and_time(sheet: Sheet, x: np.ndarray, durations: np.ndarray, what: str) -> None:
    """Raise for a row that has only one of a state and a time, unless it is a gap. `what` names the time."""
    lacks_state = x == NO_LABEL
    faulty = np.flatnonzero((np.isnan(durations) != lacks_state) & (x != GAP))
    if faulty.size:
        row = faulty[0]
        raise sheet.fault(row, "the state is missing" if lacks_state[row] else f"the {what} is missing")


def _read_starts_and_ends(
    sheet: Sheet, start: int, end: int, duration: int | None, x: np.ndarray, record: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's duration and record, from the columns `start` and `end`, and `duration` if there is one.

    A new record begins wherever a dwell does not start at the end of the one before.
    """
    durations = None
    if duration is not None:
        durations = _read_durations(sheet, duration, x)
        if sheet.numbers_if_any(start) is None or sheet.numbers_if_any(end) is None:  # they may be times of day
            return durations, record
    elif unit_in(sheet.names[start]) != unit_in(sheet.names[end]):
        raise InputError(f"{sheet.source}: {sheet.title(start)} and {sheet.title(end)} have different units")

    starts = sheet.numbers(start)
    ends = sheet.numbers(end)
    spacing = _spacing_of_rows(starts, ends, record)
    if durations is None:
        durations = _durations_from_ends(sheet, starts, ends, spacing.step, x)
    return durations, _records_broken_at_pauses(spacing, x, record)


def _spacing_of_rows(starts: np.ndarray, ends: np.ndarray, record: np.ndarray) -> RowSpacing:
    """Measure the pauses between rows, and find the step if nearly all within a record have the same length."""
    pauses = starts[1:] - ends[:-1]
    inner_pauses = pauses[np.diff(record) == 0]
    usual = float(np.nanmedian(inner_pauses)) if np.isfinite(inner_pauses).any() else 0.0
    tolerance = 1e-6 * np.nanmax(np.abs(ends)) + 1e-3 * np.nanmedian(ends - starts)
    is_usual = np.abs(inner_pauses - usual) <= tolerance
    is_regular = is_usual.sum() >= max(MOSTLY * inner_pauses.size, 2)
    step = usual if usual > tolerance and is_regular else 0.0
    return RowSpacing(pauses, step, tolerance)


def _durations_from_ends(sheet: Sheet, starts: np.ndarray, ends: np.ndarray, step: float, x: np.ndarray) -> np.ndarray:
    """Return the time from each start to its end, with the `step` by which an end falls short of the next start."""
    durations = ends - starts + step
    _require_state_and_time(sheet, x, durations, "start or the end")
    backwards = np.flatnonzero(durations <= 0)
    if backwards.size:
        raise sheet.fault(backwards[0], "this dwell does not end after its start")
    if step:
        sheet.notes.append(f"each start is {step:g} after the last end, so an end is a dwell's last frame")
    return durations


def _records_broken_at_pauses(spacing: RowSpacing, x: np.ndarray, record: np.ndarray) -> np.ndarray:
    """Return new numbers of records, which also change at every pause that is not the usual step."""
    same_record = np.diff(record) == 0
    time_goes_back = (spacing.pauses[same_record] < -spacing.tolerance).any()
    if _states_repeat(x, same_record) and time_goes_back:
        return record  # the rows are sorted by state, so the pauses are only the other state's dwells
    breaks = same_record & (np.abs(spacing.pauses - spacing.step) > spacing.tolerance)
    return number_combinations(record, _number_pieces(breaks))


def _states_repeat(x: np.ndarray, same_record: np.ndarray) -> bool:
    """Tell whether rows follow one of their own state too often to be dwells in order.

    `same_record` is over pairs of successive rows.
    """
    repeats = (np.diff(x) == 0)[same_record]
    return bool(repeats.sum() > MAX_REPEATS * same_record.sum())


def _number_pieces(breaks: np.ndarray) -> np.ndarray:
    """Give each row the number of its piece, from 0. `breaks` is a mask over pairs of successive rows."""
    return np.cumsum(np.append(False, breaks))


def _first_rows(breaks: np.ndarray) -> np.ndarray:
    """Return the first row of each piece. `breaks` is a mask over pairs of successive rows."""
    return np.flatnonzero(np.append(True, breaks))


# Rows that have one time stamp


def _intervals_between_stamps(sheet: Sheet, times: TimeColumns, x: np.ndarray, record: np.ndarray) -> Intervals:
    """Join rows with one time stamp each into intervals, which last from one change of state to the next.

    If the states alternate, the rows are switches. If they do not, the rows are frames where the stamps are regular,
    and otherwise events. Frames and events show no switch at the ends of a record, so the dwells there are censored.
    """
    order = np.argsort(record, kind="stable")
    stamps = sheet.time_stamps(times.present[0])[order]
    x = x[order]
    same_record = np.diff(record[order]) == 0  # this and `steps` are over pairs of successive rows
    steps = np.diff(stamps)
    backwards = np.flatnonzero(same_record & (steps < 0))
    if backwards.size:
        cause = "time goes back here; if another cell begins, give the cells a column, named cell"
        raise sheet.fault(order[backwards[0] + 1], cause)

    are_switches = not _states_repeat(x, same_record)
    frame = None if are_switches else usual_step(steps[same_record])
    if frame:
        same_record &= steps < (1.5 + JITTER) * frame  # missing frames break the record
        row_lengths = np.full(x.size, frame)
    elif times.start is None:  # each stamp is an end, so the first row of a record has no known length
        row_lengths = np.append(0, steps * same_record)
    else:  # the last row of a record has none, unless it is the last of all and the file says when that ended
        last_length = max((sheet.end_time or 0) - stamps[-1], 0)
        row_lengths = np.append(steps * same_record, last_length)
    _note_kind_of_rows(sheet, are_switches, frame)

    firsts = _first_rows(~same_record | (np.diff(x) != 0))
    durations = np.add.reduceat(row_lengths, firsts)
    record = _number_pieces(~same_record)[firsts]
    is_inside_record = (np.diff(record, prepend=-1) == 0) & (np.diff(record, append=-1) == 0)
    complete = is_inside_record | are_switches
    kept = durations > 0
    return Intervals(order[firsts[kept]], durations[kept], record[kept], complete[kept], frame)


def _note_kind_of_rows(sheet: Sheet, are_switches: bool, frame: float | None) -> None:
    if are_switches:
        kind = "switches"
    elif frame:
        kind = f"frames of {frame:g}"
    else:
        kind = "events"
    sheet.notes.append(f"the rows are {kind}, and a dwell lasts from one change of state to the next")


# From intervals to dwells


def _join_into_dwells(sheet: Sheet, intervals: Intervals, states: RowStates, records: RowRecords) -> pd.DataFrame:
    """Make the table of a recording, cell by cell, with `state` and `cell` still as indices.

    A gap ends a segment, and censors the dwells on both sides. Successive intervals with different labels for one
    state, such as two open levels, are one dwell.
    """
    order = np.lexsort((intervals.record, records.cell[intervals.row]))
    rows = intervals.row[order]
    x = states.x[rows]
    durations = intervals.duration[order]
    same_record = np.diff(intervals.record[order]) == 0

    # A row with neither a label nor a time is merely blank, and is dropped without breaking the record.
    is_gap = (x == GAP) | ((x == NO_LABEL) & ~np.isnan(durations))
    if is_gap.any():
        sheet.notes.append(f"the record is cut at {several(int(is_gap.sum()), 'row')} in neither state")
    precedes_gap = np.append(is_gap[1:] & same_record, False)
    follows_gap = np.append(False, is_gap[:-1] & same_record)
    complete = intervals.complete[order] & ~precedes_gap & ~follows_gap
    segment = _number_pieces(~same_record | is_gap[:-1])

    continues_dwell = same_record & (np.diff(x) == 0) & (np.diff(states.label[rows]) != 0)
    firsts = _first_rows(~continues_dwell) if x.size else np.zeros(0, int)
    table = pd.DataFrame(
        {
            "state": x[firsts],
            "duration": np.add.reduceat(durations, firsts),
            "cell": records.cell[rows[firsts]],
            "segment": segment[firsts],
            "complete": np.logical_and.reduceat(complete, firsts),
        }
    )
    return table[x[firsts] >= 0]


def _states_alternate(table: pd.DataFrame) -> bool:
    """Tell whether few enough dwells follow one of their own state for the rows to be in the order of time."""
    same_segment = np.diff(table["segment"]) == 0
    repeats = (np.diff(table["state"]) == 0)[same_segment]
    return bool(repeats.sum() <= MAX_REPEATS * len(table))
