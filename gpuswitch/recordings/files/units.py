"""Settle the unit of a sheet's times, and convert them if the user asks. `reading` calls `convert` for each sheet."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from gpuswitch.recordings.files.measurements import Measurements
from gpuswitch.recordings.files.vocabulary import FRAMES, SECONDS
from gpuswitch.support.errors import InputError

TIME_COLUMNS = ["duration", "t_low", "t_high"]


class UnitOptions(NamedTuple):
    """What the user has said about units. Each is None if it was not given."""

    declared: str | None  # the unit that the file is in
    wanted: str | None  # the unit to convert to
    frame: float | None  # the length of a frame in the wanted unit, which converts a file that counts frames


def convert(measured: Measurements, source: str, options: UnitOptions) -> Measurements:
    """Return the measurements in the wanted unit, or else in the file's own. `source` names the file in messages."""
    own_unit = _unit_of_file(measured, source, options)
    factor = _factor(own_unit, source, options)
    if len(measured.known_units) > 1 and (measured.frame or measured.resolution):
        raise InputError(f"{source}: the columns have different units, so that of its frame or resolution is unknown")
    row_factors = _factors_by_row(measured, source, options) if len(measured.known_units) > 1 else factor

    table = measured.table
    times = {name: table[name] * row_factors for name in table.columns.intersection(TIME_COLUMNS)}
    return replace(
        measured,
        table=table.assign(**times),
        units={options.wanted or own_unit},
        row_units=None,
        frame=_scaled(measured.frame, factor),
        resolution=_scaled(measured.resolution, factor),
    )


def _unit_of_file(measured: Measurements, source: str, options: UnitOptions) -> str | None:
    """Return the unit that the user declares or the file states. Raise if they differ, or if a choice is missing."""
    stated = measured.known_units
    listed = " and ".join(sorted(stated))
    if options.declared and stated - {options.declared}:
        raise InputError(f"{source} says that it is in {listed}, and not in {options.declared}")
    if len(stated) > 1:
        every_row_has_unit = measured.row_units is not None and measured.row_units.notna().all()
        if not (options.wanted and every_row_has_unit):
            raise InputError(f"{source}: the columns have different units, {listed}; choose with --unit")
    unit = options.declared or measured.unit
    if unit == FRAMES and options.frame and not options.wanted:
        raise InputError(f"{source} counts frames; with their length, give its unit too, as in --unit s")
    return unit


def _factor(unit: str | None, source: str, options: UnitOptions) -> float:
    """Return the factor that takes times from `unit` to the wanted unit, which is 1 if none is wanted."""
    wanted = options.wanted
    if wanted is None or unit == wanted:
        return 1.0
    if unit is None:
        raise InputError(f"{source} does not say what its unit is; declare it with file_unit (--file-unit)")
    if unit == FRAMES and options.frame:
        return options.frame
    if unit not in SECONDS or wanted not in SECONDS:
        advice = "; give --frame" if unit == FRAMES else ""
        raise InputError(f"{source}: cannot convert {unit} to {wanted}{advice}")
    return SECONDS[unit] / SECONDS[wanted]


def _factors_by_row(measured: Measurements, source: str, options: UnitOptions) -> pd.Series:
    """Return the factor of each row, for dwells that came from columns in different units."""
    assert measured.row_units is not None
    factors = {unit: _factor(unit, source, options) for unit in measured.known_units}
    return measured.row_units.map(factors)


def _scaled(time: float | None, factor: float) -> float | None:
    return time * factor if time else time
