"""`Measurements`: what one sheet turned out to hold.

`by_row`, `by_column` and `histograms` each build one. `units` converts it, and `reading` makes the result from it.
"""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False)
class Measurements:
    """A table of dwells or of bins, with what the sheet tells about its times."""

    # A recording has `state`, `duration`, `cell`, `segment` and `complete`. A histogram has `state`, `t_low`, `t_high`
    # and `count`.
    table: pd.DataFrame
    units: set[str | None]  # of all the columns that the times came from; None for one that does not say
    row_units: pd.Series | None = None  # the unit of each row of the table, if they came from several columns
    frame: float | None = None  # the time from one sample to the next, in the unit of the times
    resolution: float | None = None  # the detector's dead time, in the same unit
    ordered: bool = False  # whether the rows are dwells in the order in which they happened

    @property
    def known_units(self) -> set[str]:
        """The units that the sheet states."""
        return {unit for unit in self.units if unit is not None}

    @property
    def unit(self) -> str | None:
        """The unit of the times, or None if it is not known. Until `units.convert`, it may be one of several."""
        return next(iter(self.known_units), None)
