"""Drawing a sweep's power-law exponent, gamma: as points over one parameter, or as a coloured map over two.

`plot` and the paper's figures call this. Each point of a sweep has a *verdict*: its power law is accepted or rejected,
or the point has no result, for a reason that the verdict names. Points with no result never look like rejected ones.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from gpuswitch.analysis.histogram import PAPER_SAMPLES
from gpuswitch.plots.style import BAND_ERRORS, BLUE, VERMILION, Style, styled, symbol
from gpuswitch.runs.dataset import states_of
from gpuswitch.support.checks import state_name
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import scientific
from gpuswitch.sweeps.points import FAILED, OVER_BUDGET, UNFINISHED

GAMMA_RANGE = (0, 6)  # of a map's colours
MOST_TICKS = 6  # a side of a map with no more values has a tick at each
TOO_FEW = "too few dwells"  # the verdict shown where no window of times was filled, which more samples might change


class _NoResultLook(NamedTuple):
    """How the points that lack a result for one reason are drawn."""

    colour: str
    hatch: str  # on a map
    marker: str  # over one parameter


NO_RESULT_LOOKS = {  # by verdict
    OVER_BUDGET: _NoResultLook("0.72", "////", "s"),
    FAILED: _NoResultLook(VERMILION, "xxxx", "X"),
    UNFINISHED: _NoResultLook("0.88", "....", "D"),
    TOO_FEW: _NoResultLook("0.95", "\\" * 4, "v"),
}
WARNING_STAR: Style = {
    "marker": "*",
    "markersize": 7,
    "markeredgewidth": 0.5,
    "markeredgecolor": "black",
    "color": VERMILION,
    "linestyle": "",
    "label": "has a warning",
}


def varied_parameters(sweep: xr.Dataset) -> list[str]:
    """Return the swept parameters that have several values. If none has, return the first that is still a dimension."""
    names = [name for name in sweep.attrs["parameters"] if name in sweep.dims]
    return [name for name in names if sweep.sizes[name] > 1] or names[:1]


def draw_sweep(ax: Axes, sweep: xr.Dataset, state: str | None, **style: Any) -> None:
    """Draw one state's exponent over the sweep's one or two varied parameters, with the first along the x axis."""
    names = varied_parameters(sweep)
    if not 1 <= len(names) <= 2:
        raise InputError(f"a plot shows one or two parameters, not {len(names)}; choose values with .sel()")
    points = _points_to_draw(sweep, state, names)
    x = points[names[0]].values
    ax.set(xscale=_axis_scale(x), xlabel=symbol(names[0]))
    if len(names) == 1:
        _draw_over_one_parameter(ax, x, points, style)
        return
    y = points[names[1]].values
    ax.set(yscale=_axis_scale(y), ylabel=symbol(names[1]))
    _draw_map(ax, x, y, points, style)
    _tick_each_value_if_few(ax.xaxis, x)
    _tick_each_value_if_few(ax.yaxis, y)


def _points_to_draw(sweep: xr.Dataset, state: str | None, names: list[str]) -> xr.Dataset:
    """Return one state's gamma, gamma_error, verdict and flagged, sorted, over (x) or over (y, x)."""
    points = sweep[["gamma", "gamma_error", "verdict"]]
    points = points.assign(flagged=sweep.get("flagged", xr.zeros_like(sweep["gamma"], bool)))
    state = state_name(state, states_of(sweep))
    if "state" in points.dims:
        points = points.sel(state=state)
    points = points.squeeze([name for name in points.dims if name not in names])
    points = points.sortby(names).transpose(*reversed(names))

    has_fewer_samples_than_paper = sweep.attrs["method"] == "sample" and sweep.attrs["samples"] < PAPER_SAMPLES
    if has_fewer_samples_than_paper:
        unfitted = (points["verdict"] == "rejected") & points["gamma"].isnull()
        points = points.assign(verdict=points["verdict"].astype(object).where(~unfitted, TOO_FEW))
    return points


def _axis_scale(values: np.ndarray) -> str:
    """Return "log" for sorted values that span a decade in growing steps, and otherwise "linear"."""
    spans_a_decade = values[0] > 0 and values[-1] >= 10 * values[0]
    if not spans_a_decade:
        return "linear"
    first_step = values[1] - values[0]
    last_step = values[-1] - values[-2]
    return "log" if last_step > 2 * first_step else "linear"


def _tick_each_value_if_few(axis: Axis, values: np.ndarray) -> None:
    if values.size <= MOST_TICKS:
        axis.set_ticks(values, [scientific(value) for value in values])
        axis.set_ticks([], minor=True)


def _tile_edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of a map's tiles along one side, halfway between the values on that side's own scale."""
    if _axis_scale(values) == "log":
        return np.exp(_halfway_points(np.log(values)))
    return _halfway_points(values)


def _halfway_points(values: np.ndarray) -> np.ndarray:
    """Return the points halfway between neighbours, and one more half a step beyond either end."""
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _draw_map(ax: Axes, x: np.ndarray, y: np.ndarray, points: xr.Dataset, style: Style) -> None:
    """Draw a tile for each point: coloured by its exponent if accepted, white if rejected, and otherwise hatched."""
    x_edges = _tile_edges(x)
    y_edges = _tile_edges(y)
    verdict = points["verdict"].values
    gamma = np.ma.masked_where(verdict != "accepted", points["gamma"].values)
    style = styled(style, vmin=GAMMA_RANGE[0], vmax=GAMMA_RANGE[1], cmap="viridis", rasterized=True)
    ax.set_facecolor("white")
    mesh = ax.pcolormesh(x_edges, y_edges, gamma, **style)
    exceeds_colours = (gamma.filled(0) > style["vmax"]).any()
    ax.figure.colorbar(
        mesh, ax=ax, label=r"exponent $\gamma$", extend="max" if exceeds_colours else "neither", pad=0.02
    )

    keys: list[Artist] = [Patch(facecolor="white", edgecolor="black", linewidth=0.5, label="rejected")]
    for reason, look in NO_RESULT_LOOKS.items():
        if (verdict == reason).any():
            tiles = np.ma.masked_where(verdict != reason, np.zeros(verdict.shape))
            one_colour = ListedColormap([look.colour])
            ax.pcolor(x_edges, y_edges, tiles, cmap=one_colour, hatch=look.hatch, edgecolor="0.3", linewidth=0)
            keys.append(Patch(facecolor=look.colour, hatch=look.hatch, edgecolor="0.3", linewidth=0.5, label=reason))
    flagged = points["flagged"].values
    if flagged.any():
        x_of_tile, y_of_tile = np.meshgrid(x, y)
        keys += ax.plot(x_of_tile[flagged], y_of_tile[flagged], **WARNING_STAR)

    columns = len(keys) if len(keys) <= 3 else 2
    place: Style = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.1, "borderpad": 0.2}
    ax.legend(handles=keys, ncols=columns, handlelength=1.2, columnspacing=0.8, **place)


def _draw_over_one_parameter(ax: Axes, x: np.ndarray, points: xr.Dataset, style: Style) -> None:
    """Draw exponents as dots with error bars, hollow if rejected. Points with no exponent are marked along the foot."""
    verdict = points["verdict"].values
    gamma = points["gamma"].values
    error = BAND_ERRORS * points["gamma_error"].values
    faces = {"accepted": style.get("color", BLUE), "rejected": "white"}
    for label, face in faces.items():
        chosen = (verdict == label) & np.isfinite(gamma)
        if chosen.any():
            dots = styled(style, color=BLUE, marker="o", markersize=4, markerfacecolor=face, linestyle="", label=label)
            ax.errorbar(x[chosen], gamma[chosen], error[chosen], **dots)

    for reason, look in NO_RESULT_LOOKS.items():
        _mark_along_foot(ax, x[verdict == reason], look.marker, look.colour, reason)
    has_no_window = (verdict == "rejected") & np.isnan(gamma)
    _mark_along_foot(ax, x[has_no_window], "v", "white", "rejected, with no window")

    flagged = points["flagged"].values
    if flagged.any():
        ax.plot(x[flagged], np.nan_to_num(gamma[flagged]), zorder=3, **WARNING_STAR)
    ax.set_ylabel(r"exponent $\gamma$")
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.legend()


def _mark_along_foot(ax: Axes, x: np.ndarray, marker: str, colour: str, label: str) -> None:
    """Put a marker just above the x axis at each of the values `x`. If there are none, the legend gets no entry."""
    if x.size:
        heights = np.full(x.size, 0.03)  # as a share of the axes' height
        look: Style = {"color": colour, "markeredgecolor": "0.3", "markersize": 5, "label": label}
        ax.plot(x, heights, marker, transform=ax.get_xaxis_transform(), **look)
