"""What each figure of Krivonosov, Zaburdaev, Denisov and Ivanchenko (arXiv:1711.08260) shows.

A *curve* is the dwell-time density of one model. A *map* is the exponent of the power law that is fitted to the CCW
density, over two parameters. A *panel* is named by its figure and its letter, such as "2c". The rest of this package
computes and draws what `CURVES` and `MAPS` list.
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.analysis.power_law import Window
from gpuswitch.models.model import Model
from gpuswitch.models.presets import preset

MAP_SIDE = 40  # values along each axis of a map
FIG5_Y_MAX = 100  # the count of the regulator Y at which Fig. 5 truncates the master equation

FIG1A = preset("fig1a")
FIG1B = preset("fig1b")
FIG3 = preset("fig3")


class Curve(NamedTuple):
    """One model whose dwell-time density a figure shows."""

    panel: str
    base: Model
    changes: dict[str, float]  # to the parameters of `base`
    window: Window | None = None  # of the fit, as the paper states or draws it; None if it is to be searched for
    printed: float | None = None  # the exponent that the paper prints, if any
    full_samples: int = 10**10  # as many as the paper took

    @property
    def model(self) -> Model:
        """The base model with this curve's changes."""
        return self.base.replace(**self.changes)

    @property
    def name(self) -> str:
        """The curve's name in tables and for its store, such as "fig1a_tau=50"."""
        settings = [f"{name}={value:g}" for name, value in self.changes.items()]
        return "_".join([f"fig{self.panel}", *settings])


class Map(NamedTuple):
    """One panel that shows the fitted exponent over two parameters."""

    panel: str
    base: Model
    highest: dict[str, int]  # the last value of each parameter; both begin at 1
    marked: str  # the panel whose curves are marked as points on this map

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The values of each parameter, as a grid for `sweep`."""
        return {name: whole_log_values(top, MAP_SIDE) for name, top in self.highest.items()}


def whole_log_values(top: int, size: int) -> np.ndarray:
    """Return at least `size` different whole numbers from 1 to `top`, about evenly spaced in their logarithm.

    Rounding makes small values coincide, so ever more are taken until enough different ones are left.
    """
    candidates = (np.unique(np.geomspace(1, top, taken).round()) for taken in range(size, 10 * size))
    return next(values for values in candidates if values.size >= size)


FIG1B_CURVE = Curve("1b", FIG1B, {}, window=(1, 100), printed=2.18)

# Both tables are keyed by the number of the figure. Curves are in the order of their legends.
CURVES = {
    "1": [
        Curve("1a", FIG1A, {"tau": 50}, window=(1, 100), printed=2.09),
        Curve("1a", FIG1A, {"tau": 1}),
        FIG1B_CURVE,
    ],
    "2": [
        Curve("2c", FIG1A, {"alpha": 12, "y0": 12}),
        Curve("2c", FIG1A, {"alpha": 12, "y0": 331}),
        Curve("2c", FIG1A, {"alpha": 83, "y0": 12}, window=(1, 100), printed=1.44),
        Curve("2d", FIG1A, {"tau": 21, "y0": 21}),
        Curve("2d", FIG1A, {"tau": 21, "y0": 331}),
        Curve("2d", FIG1A, {"tau": 331, "y0": 21}, window=(1, 100), printed=2.01),
    ],
    "3": [Curve("3", FIG3, {}, window=(0.1, 20), printed=3.18, full_samples=10**11)],
    "4": [
        Curve("4c", FIG3, {"kd": 10, "y0": 10}, window=(3, 100), printed=2.21),
        Curve("4c", FIG3, {"kd": 10, "y0": 30}, window=(0.6, 20), printed=4.93),
        Curve("4c", FIG3, {"kd": 24, "y0": 30}),
        Curve("4c", FIG3, {"kd": 50, "y0": 30}),
        Curve("4d", FIG3, {"kd": 5, "alpha_minus": 10}),
        Curve("4d", FIG3, {"kd": 5, "alpha_minus": 40}, window=(0.2, 100), printed=2.48),
        Curve("4d", FIG3, {"kd": 50, "alpha_minus": 10}),
    ],
    "5": [FIG1B_CURVE],
}
MAPS = {
    "2": [
        Map("2a", FIG1A, {"alpha": 100, "y0": 1000}, marked="2c"),
        Map("2b", FIG1A, {"tau": 1000, "y0": 1000}, marked="2d"),
    ],
    "4": [
        Map("4a", FIG3, {"kd": 100, "y0": 100}, marked="4c"),
        Map("4b", FIG3, {"kd": 100, "alpha_minus": 400}, marked="4d"),
    ],
}
