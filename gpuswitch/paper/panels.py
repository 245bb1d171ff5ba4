"""Drawing the panels of each of the paper's figures. `figures` looks up a figure's size and drawing in `LAYOUTS`.

A *curve* is the dwell-time density of one model, and a *map* is the fitted exponent over two parameters. Every figure's
function gets the results of its curves, and its maps as sweeps, in the order of `catalogue`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpuswitch.analysis.histogram import histogram_of
from gpuswitch.paper.catalogue import FIG5_Y_MAX
from gpuswitch.paper.diagram import draw_diagram
from gpuswitch.paper.workshop import CurveResult
from gpuswitch.plots import curves
from gpuswitch.plots.densities import binned_outline
from gpuswitch.plots.density_axes import draw_outline, label_density
from gpuswitch.plots.exact_properties import draw_entry
from gpuswitch.plots.maps import draw_sweep
from gpuswitch.plots.style import BLUE, COLUMN, ORANGE, PAGE, SERIES_COLOURS, SYMBOLS
from gpuswitch.solver.law import exact

MARKERS = "os^D"  # for the curves of one panel, in their order

Results = Sequence[CurveResult]


def _figure_1(figure: Figure, results: Results, _maps: Sequence[xr.Dataset]) -> None:
    """Draw (a) CCW dwells under a slow and a fast regulator, and (b) both states with unequal sensitivities."""
    left, right = figure.subplots(1, 2)
    _draw_family(left, results[:2], marked=False)
    _label_panel(left, "a")
    _set_up_density_axes(right)
    _label_panel(right, "b")
    inset = right.inset_axes((0.135, 0.12, 0.3, 0.33))
    _draw_both_states(right, results[2], inset, inset_end=40, inset_densities=(1e-9, 3))


def _figure_of_maps(figure: Figure, results: Results, maps: Sequence[xr.Dataset]) -> None:
    """Draw Fig. 2 or Fig. 4: two maps, and under each the CCW densities at its marked points."""
    axes = figure.subplots(2, 2)
    letters_by_column = (("a", "c"), ("b", "d"))
    for column, sweep in enumerate(maps):
        above, below = axes[:, column]
        letter_above, letter_below = letters_by_column[column]
        family = [result for result in results if result.curve.panel.endswith(letter_below)]
        draw_sweep(above, sweep, "ccw")
        _label_panel(above, letter_above)
        _mark_points(above, family, sweep.attrs["parameters"])
        _draw_family(below, family, marked=True)
        _label_panel(below, letter_below)


def _figure_3(figure: Figure, results: Results, _maps: Sequence[xr.Dataset]) -> None:
    """Draw the densities of both states under the saturating rate law."""
    ax = figure.subplots()
    _set_up_density_axes(ax, times=(1e-3, 200), highest_density=1e3)
    inset = ax.inset_axes((0.13, 0.1, 0.26, 0.3))
    _draw_both_states(ax, results[0], inset, inset_end=0.25, inset_densities=(1e-7, 300))


def _figure_5(figure: Figure, results: Results, _maps: Sequence[xr.Dataset]) -> None:
    """Draw (a) the model's transitions, and (b) the master equation's CCW density under the sampled one."""
    result = results[0]
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    draw_diagram(left)
    _label_panel(left, "a")

    _set_up_density_axes(right)
    _label_panel(right, "b")
    solution = exact(result.curve.model, FIG5_Y_MAX)
    times = np.geomspace(0.1, 1000, 300)
    right.plot(times, solution.ccw.pdf(times), color=ORANGE, linewidth=4, label="master equation")
    if result.run is not None:
        _draw_curve(right, result, color=BLUE, linewidth=1.1, label="Gillespie sampling")
    right.legend(loc="upper right")

    # The inset is the distribution of Y at the start of a CCW dwell.
    inset = right.inset_axes((0.17, 0.17, 0.38, 0.38))
    draw_entry(inset, solution, ["ccw"], color="black")
    inset.tick_params(labelsize=6, pad=1.5, length=2)
    for axis in (inset.xaxis, inset.yaxis):
        axis.label.set_size(7)
        axis.labelpad = 1


def _set_up_density_axes(ax: Axes, times: tuple[float, float] = (0.1, 1000), highest_density: float = 10) -> None:
    """Give axes the scales, labels and limits of a plot of density against dwell time."""
    label_density(ax)
    ax.set(xlim=times, ylim=(1e-10, highest_density))


def _label_panel(ax: Axes, letter: str) -> None:
    ax.set_title(f"({letter})", loc="left")


def _draw_curve(ax: Axes, result: CurveResult, state: str = "ccw", **style: Any) -> None:
    """Draw the density of one state's dwells, sampled if there is a run and else exact."""
    shortest_time = ax.get_xlim()[0] or 1e-4  # the linear axis of an inset begins at 0
    outline = binned_outline(histogram_of(result.source, state), shortest_time)
    draw_outline(ax, outline, **style)


def _draw_family(ax: Axes, results: Results, marked: bool) -> None:
    """Draw the CCW densities for several parameter values, each with its fitted line if that is accepted.

    If they are `marked`, each curve carries the marker that its point has on the map.
    """
    _set_up_density_axes(ax)
    for result, colour, marker in zip(results, SERIES_COLOURS, MARKERS, strict=False):
        values = ", ".join(f"{value:g}" for value in result.curve.changes.values())
        verdict = rf"$\gamma$ = {result.fit.gamma:.2f}" if result.fit.accepted else "rejected"
        style: dict[str, Any] = {"color": colour, "label": f"{values}: {verdict}", "linewidth": 1.4}
        if marked:
            # `markevery` places one marker, far enough along for the curves to have parted.
            style |= {"marker": marker, "markevery": (0.62, 9.0), "markersize": 4.5, "markeredgecolor": "k"}
        _draw_curve(ax, result, **style)
        if result.fit.accepted:
            curves.draw_fit(ax, result.fit, color=colour, label="", linewidth=0.9)
    title = ", ".join(SYMBOLS[name] for name in results[0].curve.changes)
    ax.legend(title=title, loc="lower left", alignment="left", borderaxespad=0.2, labelspacing=0.3, handletextpad=0.5)


def _mark_points(ax: Axes, results: Results, parameters: Sequence[str]) -> None:
    """Mark each curve's point on a map, with a black edge inside a white one so that it shows on any colour."""
    for result, colour, marker in zip(results, SERIES_COLOURS, MARKERS, strict=False):
        x, y = (result.curve.changes[name] for name in parameters)
        for edge, width in (("white", 2.4), ("black", 0.8)):
            ax.plot(x, y, marker, color=colour, markersize=5.5, markeredgecolor=edge, markeredgewidth=width)


def _draw_both_states(
    ax: Axes, result: CurveResult, inset: Axes, inset_end: float, inset_densities: tuple[float, float]
) -> None:
    """Draw the CW and CCW densities with the CCW fit, and again in an inset against linear time up to `inset_end`."""
    inset.set(xlim=(0, inset_end), yscale="log", ylim=inset_densities)
    inset.tick_params(labelsize=6, pad=1.5, length=2)
    inset.minorticks_off()
    for state, colour in (("ccw", BLUE), ("cw", ORANGE)):
        _draw_curve(ax, result, state, color=colour, label=state.upper())
        _draw_curve(inset, result, state, color=colour, linewidth=1.1)
    curves.draw_fit(ax, result.fit)
    ax.legend(loc="upper right", borderaxespad=0.2)


class PanelLayout(NamedTuple):
    """The size of a figure in inches, and the function that draws its panels."""

    width: float
    height: float
    draw: Callable[[Figure, Results, Sequence[xr.Dataset]], None]


LAYOUTS = {
    "1": PanelLayout(PAGE, 3.0, _figure_1),
    "2": PanelLayout(PAGE, 6.0, _figure_of_maps),
    "3": PanelLayout(COLUMN, 3.0, _figure_3),
    "4": PanelLayout(PAGE, 6.0, _figure_of_maps),
    "5": PanelLayout(PAGE, 3.1, _figure_5),
}
