"""The public readers of measured dwells: `read_recording`, `read_dwells` and `read_histogram`.

All three call `read_table`, as the command line does. That takes a file through the stages which the docstring of this
package lists. A *cell* is the bacterium, motor or patch that was watched.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpuswitch.analysis.frames import chosen_frame
from gpuswitch.analysis.measured import is_binned, usual_names
from gpuswitch.recordings.files.by_column import dwells_by_column
from gpuswitch.recordings.files.by_row import dwells_by_row
from gpuswitch.recordings.files.decoding import read_sheets
from gpuswitch.recordings.files.exported import FACT_COLUMNS, is_exported, take_facts
from gpuswitch.recordings.files.hints import Hints
from gpuswitch.recordings.files.histograms import histogram_in
from gpuswitch.recordings.files.measurements import Measurements
from gpuswitch.recordings.files.roles import Columns
from gpuswitch.recordings.files.units import UnitOptions, convert
from gpuswitch.recordings.files.vocabulary import checked_unit, label_key
from gpuswitch.support.checks import STATES, real_number
from gpuswitch.support.errors import InputError
from gpuswitch.support.text_files import Source
from gpuswitch.support.types import Json
from gpuswitch.support.wording import shown

MAX_UNUSED_SHOWN = 8  # columns that a note names

# For each label of a file, which may be text or a number, the name of its state. None makes it a gap.
Labels = Mapping[Any, str | None]


class Dwells(dict[str, np.ndarray]):
    """A dict of durations by state, which also has the `attrs` of the recording that they came from."""

    attrs: Json


def read_recording(
    path: Source,
    labels: Labels | None = None,
    file_unit: str | None = None,
    unit: str | None = None,
    *,
    state: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    sheet: str | None = None,
    frame: float | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    r"""Read measured dwells from a file, with one row for each dwell.

    The format is told from the content: delimited text, a spreadsheet, .npy, .npz, .mat (not `-v7.3`), QuB's .dwt,
    SCAN's .scn, or JSON as `export` writes it. The file may be compressed by gzip, bzip2 or xz, and may hold up to
    1 GB. Times are not converted, and states are not renamed, unless you ask.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    labels : dict, optional
        The state that each of the file's labels stands for, as in `{"0": "cw", "1": "ccw"}`. Several labels may share
        a state. A label that maps to None is a gap: it ends a segment, and censors the dwells on both sides. By
        default the labels are the states, and words such as "pause", "stall" and "lost" are gaps.
    file_unit : {"ns", "us", "ms", "s", "min", "h", "frames"}, optional
        The unit of the file's times. By default it is read from the header, as in "dwell (ms)", or stays unknown.
    unit : {"ns", "us", "ms", "s", "min", "h", "frames"}, optional
        The unit to convert the times to, which needs the file's unit to be known. By default they are not converted.
    state : str, optional
        The state of the dwells, for a file that has only one and does not name it.
    columns : dict, optional
        The column that has each role, by name or by number from 1, as in `{"state": 1, "duration": "dwell"}`. The
        roles are "state", "duration", "start", "end", "time", "cell", "segment" and "complete", and the name of a
        state for a column of its dwells. None says that no column has the role. By default, roles are told from the
        columns' names and contents.
    sheet : str, optional
        The one sheet of a workbook, or variable of a .mat or .npz file, to read. By default every sheet that has
        numbers is read, and each is a cell.
    frame : float, optional
        The time from one sample of the camera to the next, in the unit of the result, or 0 if time is continuous. It
        also converts a file that counts frames to `unit`. By default it is taken from the file's time stamps, or
        detected if all dwells are whole multiples of one time.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected. It is needed only where a mark separates thousands, or might, as
        in "1,500".

    Returns
    -------
    pandas.DataFrame
        A recording, with these columns:

        - `state`: the name of the state.
        - `duration`: the length of the dwell.
        - `cell`: the cell, motor or patch that was watched.
        - `segment`: the unbroken stretch of observation, numbered from 0 within each cell.
        - `complete`: False for a censored dwell, whose start or end was not seen.

        Its `attrs` have `ordered`, which says whether the rows are in the order in which the dwells happened, and
        `notes` on how the file was understood. They also have `unit`, `frame` and `resolution` (the detector's dead
        time) where these are known.

    Raises
    ------
    InputError
        If the file cannot be read, has a faulty value, holds a histogram, or could mean two things. The message names
        the line, or the option that settles the matter.

    See Also
    --------
    read_dwells : Read only the complete dwells of each state.
    read_histogram : Read dwells that have been counted in bins.

    Examples
    --------
    >>> from pathlib import Path
    >>> import gpuswitch as gs
    >>> _ = Path("motor.csv").write_text("level,dwell (ms)\n0,250\n1,1500\n0,125\n")
    >>> recording = gs.read_recording("motor.csv", labels={0: "cw", 1: "ccw"}, unit="s")
    >>> recording
      state  duration  cell  segment  complete
    0    cw     0.250     0        0      True
    1   ccw     1.500     0        0      True
    2    cw     0.125     0        0      True
    >>> recording.attrs["unit"], recording.attrs["ordered"]
    ('s', True)
    """
    table = read_table(path, labels, file_unit, unit, state, columns, sheet, frame, decimal)
    if is_binned(table):
        raise InputError(f"{path} holds a histogram, and not single dwells; `gpuswitch fit` and read_histogram take it")
    return table


def read_histogram(path: Source, **options: Any) -> pd.DataFrame:
    r"""Read dwells that have been counted in bins, for `fit_power_law` and `compare_tails`.

    The file has a time for each bin, or both its edges. The counts are in one column, or in one for each state. A
    single time is taken for the middle of its bin, unless its column is named like an edge or the first time is zero.

    Parameters
    ----------
    path : str or path-like
        The file to read, in any format that `read_recording` takes.
    **options
        `labels`, `file_unit`, `unit`, `state`, `columns`, `sheet`, `frame` and `decimal`, as for `read_recording`.
        In `columns`, the role "count" names the counts, and "low" and "high" the edges of the bins.

    Returns
    -------
    pandas.DataFrame
        One row for each bin of each state, with the columns `state`, `t_low`, `t_high` and `count`. The edges are in
        the file's unit of time, or in `unit`. Its `attrs` are those of a recording, and have a `frame` if the bins are
        centred on whole multiples of their width.

    Raises
    ------
    InputError
        If the file holds single dwells, or counts that are not whole numbers, or for any fault that `read_recording`
        refuses.

    Examples
    --------
    >>> from pathlib import Path
    >>> import gpuswitch as gs
    >>> _ = Path("bins.csv").write_text("duration,count\n0.5,100\n1.5,25\n2.5,11\n")
    >>> gs.read_histogram("bins.csv", state="ccw")
      state  t_low  t_high  count
    0   ccw    0.0     1.0    100
    1   ccw    1.0     2.0     25
    2   ccw    2.0     3.0     11
    """
    table = read_table(path, **options)
    if not is_binned(table):
        raise InputError(f"{path} holds single dwells; if it is a histogram, say columns={{'count': NAME}}")
    return table


def read_dwells(path: Source, state: str | None = None, *, decimal: str | None = None, **options: Any) -> Dwells:
    r"""Read the complete dwells of each state from a file, pooled over all cells.

    Censored dwells are left out, and so is the order in which the states alternated. `read_recording` keeps both.

    Parameters
    ----------
    path : str or path-like
        The file to read, in any format that `read_recording` takes.
    state : str, optional
        The state of the dwells, for a file that has only one and does not name it.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected. It is needed only where a mark separates thousands, or might.
    **options
        `labels`, `file_unit`, `unit`, `columns`, `sheet` and `frame`, as for `read_recording`.

    Returns
    -------
    dict of str to numpy.ndarray
        The durations of each state, in the file's unit of time or in `unit`. If the states are those of a flagellar
        motor, the keys are "cw" (also called tumble) and "ccw" (run), and one may have no dwells. Otherwise they are
        the file's own states. The dict also has the `attrs` of the recording, with `ordered` False.

    Raises
    ------
    InputError
        For any fault that `read_recording` refuses.

    Examples
    --------
    >>> from pathlib import Path
    >>> import gpuswitch as gs
    >>> _ = Path("swimmer.csv").write_text("run;tumble\n1,5;0,25\n2,5;\n")
    >>> gs.read_dwells("swimmer.csv")
    {'cw': array([0.25]), 'ccw': array([1.5, 2.5])}
    """
    recording = read_recording(path, state=state, decimal=decimal, **options)
    names = recording["state"].unique().tolist()
    by_state = {}
    for name, usual_name in zip(names, usual_names(names), strict=True):
        chosen = recording["complete"] & (recording["state"] == name)
        by_state[usual_name] = recording["duration"][chosen].to_numpy(copy=True)
    if by_state.keys() <= set(STATES):
        by_state = {name: by_state.get(name, np.zeros(0)) for name in STATES}
    dwells = Dwells(by_state)
    dwells.attrs = recording.attrs | {"ordered": False}
    return dwells


def read_table(
    path: Source,
    labels: Labels | None = None,
    file_unit: str | None = None,
    unit: str | None = None,
    state: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    sheet: str | None = None,
    frame: float | None = None,
    decimal: str | None = None,
    known_states: tuple[str, ...] = (),
) -> pd.DataFrame:
    """Read a recording or a histogram, whichever the file holds.

    The options are those of `read_recording`. `known_states` are a model's states, which columns may be named after.
    """
    hints = _checked_hints(labels, columns, state, known_states)
    unit_options = UnitOptions(
        declared=checked_unit("file_unit", file_unit),
        wanted=checked_unit("unit", unit),
        frame=None if frame is None else real_number("frame", frame),
    )

    by_sheet = {}
    notes = []
    for name, each in read_sheets(path, hints, sheet, decimal).items():
        with_roles = Columns(each, hints)
        by_sheet[name] = convert(_measurements_in(with_roles), each.source, unit_options)
        notes += _notes_on(with_roles)
    measured = _join_sheets(str(path), by_sheet)

    table = measured.table
    table["state"] = _with_one_spelling(table["state"])
    _check_states(str(path), table["state"].unique().tolist(), hints.state)
    if not is_binned(table):
        _renumber_segments(table)
    table.attrs = _attributes(measured, unit_options.frame, notes)
    return table


def _checked_hints(
    labels: Labels | None,
    columns: Mapping[str, str | int | None] | None,
    state: str | None,
    known_states: tuple[str, ...],
) -> Hints:
    """Check the options that say what a file's labels and columns mean, and collect them."""
    states_by_key = {
        label_key(label): None if name is None else str(name) for label, name in _checked_dict("labels", labels).items()
    }
    return Hints(
        columns=_checked_dict("columns", columns),
        labels=states_by_key,
        state=None if state is None else str(state),
        known_states=known_states,
    )


def _checked_dict[Key, Entry](what: str, given: Mapping[Key, Entry] | None) -> dict[Key, Entry]:
    """Return the option `what` as a dict, which is empty if it was not given."""
    if not given:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict, not {shown(given)}")
    return dict(given)


def _measurements_in(columns: Columns) -> Measurements:
    """Read one sheet in the first layout that fits it, with the times in the file's own unit."""
    sheet = columns.sheet
    if not len(sheet):
        raise InputError(f"{sheet.source} has a header and no dwells")
    facts = take_facts(columns)
    measured = histogram_in(columns) or dwells_by_row(columns) or dwells_by_column(columns)
    sheet.reader.finish()
    if not len(measured.table):
        raise InputError(f"{sheet.source} has no dwells")
    if is_exported(sheet):  # its segments say all that its starts would
        columns.use(*columns.all_of("start"))
    return replace(measured, **facts)


def _notes_on(columns: Columns) -> list[str]:
    """Return the notes of a sheet that has been read, and one more if it has named columns that were not used."""
    sheet = columns.sheet
    unused = [sheet.title(column) for column in columns.unused if sheet.names[column]]
    if not unused:
        return sheet.notes
    if len(unused) > MAX_UNUSED_SHOWN:
        unused = [*unused[:MAX_UNUSED_SHOWN], "..."]
    return [*sheet.notes, f"not used: {', '.join(unused)}"]


def _join_sheets(source: str, by_sheet: dict[str, Measurements]) -> Measurements:
    """Join the sheets of a workbook as cells. They must all be recordings, in one unit and from one detector."""
    sheets = list(by_sheet.values())
    if len(sheets) == 1:
        return replace(sheets[0], table=sheets[0].table.reset_index(drop=True))
    settings = {(each.unit, each.frame, each.resolution) for each in sheets}
    if len(settings) > 1 or any(is_binned(each.table) for each in sheets):
        names = ", ".join(by_sheet)
        raise InputError(f"{source} has sheets of different kinds or units: {names}; pick one with --sheet")

    tables = []
    for name, measured in by_sheet.items():
        cells = measured.table["cell"]
        cell_names = name if cells.nunique() == 1 else name + " " + cells.astype(str)
        tables.append(measured.table.assign(cell=cell_names))
    return replace(sheets[0], table=pd.concat(tables, ignore_index=True), ordered=all(each.ordered for each in sheets))


def _with_one_spelling(states: pd.Series) -> pd.Series:
    """Give each state the first of its spellings, since sheets and columns may differ in them."""
    first_spellings: dict[str, str] = {}
    renamed = {name: first_spellings.setdefault(label_key(name), name) for name in states.unique()}
    return states.map(renamed)


def _check_states(source: str, names: list[str], wanted: str | None) -> None:
    """Raise unless the file's states have names, are at most two, and include the one that the user has asked for."""
    keys = {label_key(name) for name in names}
    listed = " and ".join(names)
    if "" in keys:
        raise InputError(f"{source} does not say which state its dwells are in; name it with --state")
    if len(keys) > 2:
        raise InputError(f"{source} has the states {listed}, and a switch has two; join some with --label NAME=STATE")
    wanted_key = label_key(wanted or "")
    # A motor has both its states, even if one was never seen.
    is_motor = {wanted_key, *keys} <= set(STATES)
    if wanted_key and wanted_key not in keys and not is_motor:
        raise InputError(
            f"{source} has the states {listed}, and no {wanted}; choose one of them, or rename them with labels "
            "(--label NAME=STATE)"
        )


def _renumber_segments(recording: pd.DataFrame) -> None:
    """Give the segments of each cell consecutive numbers from 0, in place."""
    if recording["cell"].nunique() > 1 or recording["segment"].nunique() > 1:
        recording["segment"] = recording.groupby("cell")["segment"].rank(method="dense").astype(int) - 1


def _attributes(measured: Measurements, given_frame: float | None, notes: list[str]) -> Json:
    """Return the `attrs` of the result, without those that are unknown. This is where the frame is settled."""
    table = measured.table
    if given_frame == 0:
        frame: float | None = 0.0  # this is kept, so that later analyses do not detect one either
    elif is_binned(table):
        frame = measured.frame
    else:
        frame = chosen_frame(given_frame, measured.frame, table["duration"][table["complete"]].to_numpy())
    facts = {"unit": measured.unit, "frame": frame, "resolution": measured.resolution, "ordered": measured.ordered}
    known: Json = {name: facts[name] for name in FACT_COLUMNS if facts[name] is not None}
    return known | {"notes": list(dict.fromkeys(notes))}
