"""Read back the attributes of a recording that `gpuswitch.export` has written.

A CSV file has no place for attributes, so each becomes a column that says the same in every row. `reading` takes these
*facts* out of a sheet before it looks for dwells.
"""

from typing import TypedDict

import numpy as np

from gpuswitch.recordings.files.roles import Columns
from gpuswitch.recordings.files.sheet import Sheet
from gpuswitch.recordings.files.vocabulary import checked_unit
from gpuswitch.support.errors import InputError

FACT_COLUMNS = ("unit", "frame", "resolution", "ordered")


class ExportedFacts(TypedDict, total=False):
    """The fields of `Measurements` that a sheet states in columns of their own."""

    units: set[str | None]
    frame: float
    resolution: float
    ordered: bool


def is_exported(sheet: Sheet) -> bool:
    """Tell whether a sheet looks like one of our own recordings, which have a column `complete`."""
    return sheet.has_name("complete")


def take_facts(columns: Columns) -> ExportedFacts:
    """Read the columns of facts, and mark them so that they are not taken for anything else."""
    sheet = columns.sheet
    facts = ExportedFacts()
    for column, name in enumerate(map(str.lower, sheet.names)):
        if name not in FACT_COLUMNS:
            continue
        if name == "frame" and not is_exported(sheet):  # in other files, it is more likely to count frames
            continue
        facts.update(_fact_in(sheet, column, name))
        field = "units" if name == "unit" else name
        if field in facts:
            columns.use(column)
            columns.roles[column] = "fact"
    if len(facts.get("units", ())) > 1:
        raise InputError(f"{sheet.source}: its rows have different units; bring them to one")
    return facts


def _fact_in(sheet: Sheet, column: int, name: str) -> ExportedFacts:
    """Return the fact that a column with one of the names in `FACT_COLUMNS` states, or nothing if it states none."""
    labels = sheet.coded(column).labels
    if name == "unit":
        try:
            return {"units": {checked_unit(name, label) for label in labels}}
        except InputError:  # it may as well number the units of an experiment
            return {}

    values = [label for label in labels if label]
    if len(values) > 1 and name == "resolution":
        raise InputError(f"{sheet.source}: its rows have different resolutions; give all the largest")
    if len(values) != 1:
        return {}
    if name == "ordered":
        return {"ordered": values[0].lower() == "true"}
    time = float(np.nanmax(sheet.numbers(column)))
    return {"frame": time} if name == "frame" else {"resolution": time}
