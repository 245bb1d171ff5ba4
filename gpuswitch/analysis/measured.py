"""Measured dwell times, taken out of whatever holds them: a recording, a table, a dict or an array.

The fits, the likelihoods and the plots read a user's data through `measured_dwells`. A *recording* is a DataFrame with
one row for each dwell. It has the column `duration`, and may have `state` and `complete`. A dwell that is not complete
is *censored*: its record began or ended during it.
"""

from collections.abc import Hashable, Mapping
from typing import TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from gpuswitch.support.checks import STATE_WORDS
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import shown

SHORTEST_DURATION = 1e-100
LONGEST_DURATION = 1e100
BINNED_COLUMNS = {"t_low", "t_high", "count"}
SHAPES = 'measured dwells must be like {"cw": array, "ccw": array}, or a recording as read_recording gives it'


def is_measured(source: object) -> bool:
    """Return whether `source` is a container for measured data. An xarray Dataset is not: it is one of our results."""
    if isinstance(source, xr.Dataset):
        return False
    return isinstance(source, pd.DataFrame | pd.Series | np.ndarray | list | tuple | xr.DataArray | Mapping)


def is_binned(source: object) -> TypeGuard[pd.DataFrame]:
    """Return whether `source` is a histogram: a DataFrame with the columns `t_low`, `t_high` and `count`."""
    return isinstance(source, pd.DataFrame) and set(source.columns) >= BINNED_COLUMNS


def is_recording(source: object) -> TypeGuard[pd.DataFrame]:
    """Return whether `source` is a recording: a DataFrame with the column `duration`."""
    return isinstance(source, pd.DataFrame) and "duration" in source.columns


def usual_names(names: list[str]) -> list[str]:
    """Translate names such as "Run" and "tumble" to "ccw" and "cw". If any name is of another kind, none is changed."""
    usual = [STATE_WORDS.get(name.strip().lower(), "") for name in names]
    return usual if all(usual) else names


def checked_durations(name: object, values: object) -> np.ndarray:
    """Return `values` as a flat array of positive, finite times. `name` says in errors whose dwells they are."""
    try:
        times = np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"the {name} dwells must be numbers") from None
    is_duration = (times >= SHORTEST_DURATION) & (times <= LONGEST_DURATION)
    if not is_duration.all():
        first_wrong = is_duration.argmin()
        raise InputError(f"{name} dwell {first_wrong + 1} is {times[first_wrong]:g}, which is no duration")
    return times


def complete_rows(recording: pd.DataFrame) -> np.ndarray:
    """Return a mask of the recording's dwells that are not censored. With no column `complete`, that is all of them."""
    if "complete" not in recording.columns:
        return np.ones(len(recording), bool)
    if not recording["complete"].isin([True, False]).all():
        raise InputError("a recording's column `complete` must hold True and False")
    return recording["complete"].to_numpy(bool)


def measured_dwells(source: object, state: str | None = None) -> dict[str, np.ndarray]:
    """Return checked durations by state, without censored dwells and without the states that have none.

    Dwells that do not say which state they are in are taken for `state`. If that is None, they are refused.
    """
    if is_binned(source):
        raise InputError("this is a histogram, and single dwells are needed here")
    if is_recording(source):
        source = _complete_durations(source)
    elif isinstance(source, pd.DataFrame):
        source = _columns_of(source)
    return _checked_states(_by_state(source, state))


def _complete_durations(recording: pd.DataFrame) -> dict[Hashable, np.ndarray] | pd.Series:
    """Return a recording's uncensored durations: by state if it has that column, and else as one Series."""
    complete = recording[complete_rows(recording)]
    if "state" not in recording.columns:
        return complete["duration"]
    by_state = complete["duration"].groupby(complete["state"], dropna=False, observed=True)
    return {name: durations.to_numpy() for name, durations in by_state}


def _columns_of(table: pd.DataFrame) -> dict[Hashable, pd.Series] | pd.Series:
    """Return a table's columns by name, without the NaN that pads a shorter one.

    A single column is returned by itself, unless its name is a word for CW or CCW.
    """
    if table.shape[1] == 1 and not _is_state_word(table.columns[0]):
        return table.iloc[:, 0].dropna()
    return {name: column.dropna() for name, column in table.items()}


def _by_state(source: object, default_state: str | None) -> Mapping[Hashable, object]:
    """Return the dwells under the names of their states. Those that name none go under `default_state`."""
    if is_measured(source):
        if isinstance(source, Mapping):
            return source
        if isinstance(source, pd.Series) and _is_state_word(source.name):
            return {source.name: source.dropna()}
        if default_state is not None:
            return {default_state: _one_sequence(source)}
    raise InputError(f"{SHAPES}, not {shown(source, 40)}")


def _one_sequence(dwells: object) -> object:
    """Check that an array of dwells is a single row or column. A Series loses any NaN that pads it."""
    squeezed = np.asarray(dwells, object).squeeze()
    if squeezed.ndim > 1:
        raise InputError(f"an array of dwells must have one dimension, not the shape {squeezed.shape}")
    return dwells.dropna() if isinstance(dwells, pd.Series) else dwells


def _checked_states(by_state: Mapping[Hashable, object]) -> dict[str, np.ndarray]:
    """Give the states their usual names, check their durations, and require that one or two of them have any."""
    names = usual_names([str(name) for name in by_state])
    checked = {}
    for name, values in zip(names, by_state.values(), strict=True):
        if name in checked:
            raise InputError(f"{name} dwells are given twice")
        times = checked_durations(name, values)
        if times.size:
            checked[name] = times
    if not checked:
        raise InputError("there are no dwells")
    if len(checked) > 2:
        raise InputError(f"a switch has two states, not {', '.join(list(checked)[:6])}")
    return checked


def _is_state_word(name: object) -> bool:
    """Return whether `name` is one of the words for CW or CCW."""
    return str(name).strip().lower() in STATE_WORDS
