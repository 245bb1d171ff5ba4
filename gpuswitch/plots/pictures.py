"""The pictures that the command line saves, with one function for each kind of result.

Each makes a figure of a suitable size, draws on it, and saves it to the file `target` with a footnote that says what
it shows. Where a function takes a `subject`, that is the footnote's opening, such as the name of the user's file.
"""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from gpuswitch.analysis.measured import complete_rows, is_measured, is_recording
from gpuswitch.analysis.power_law import PowerLawFit
from gpuswitch.analysis.verification import Verification
from gpuswitch.models.scheme import Scheme
from gpuswitch.models.switch import Switch
from gpuswitch.plots.densities import ordered_states
from gpuswitch.plots.drawing import PLOT_KINDS, plot
from gpuswitch.plots.exact_properties import configurations_to_solve
from gpuswitch.plots.style import BAND_NOTE, COLUMN, PAGE, sheet, state_colour, symbol
from gpuswitch.recordings.comparison import Comparison
from gpuswitch.runs.dataset import model_of, states_of
from gpuswitch.solver.law import ExactLaw
from gpuswitch.support.checks import STATES, state_name
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json
from gpuswitch.support.wording import count, several

DENSITY_WIDTH = 1.3 * COLUMN  # inches
PANEL_HEIGHT = 3.2  # inches
MAX_PANELS = 24  # of a sweep
MOST_FOR_SPECTRUM = 5000  # configurations; with more, the spectrum takes far longer than the distribution itself


def describe_run(run: xr.Dataset) -> str:
    """Return a run's model, samples and seed as the opening of a footnote."""
    return f"{model_of(run)}. {count(run.attrs['samples'])} samples, seed {run.attrs['seed']}."


def save_run(run: xr.Dataset, target: Path, state: str | None = None, exact: bool = True) -> None:
    """Save a run's dwell-time densities and, with `exact`, the exact curves over them."""
    with sheet(target, DENSITY_WIDTH, PANEL_HEIGHT, f"{describe_run(run)} {BAND_NOTE}") as figure:
        # The margins are fixed, since the layout engine would double the time that drawing adds to a short run.
        figure.set_layout_engine(None)
        inches = figure.get_figheight()
        footnote_inches = inches - PANEL_HEIGHT
        bottom = (footnote_inches + 0.45) / inches
        height = 1 - bottom - 0.2 / inches
        ax = figure.add_axes((0.145, bottom, 0.825, height))
        plot(run, ax, state, exact=exact)
        _join_minor_ticks(ax)


def _join_minor_ticks(ax: Axes) -> None:
    """Replace the minor ticks by one line of markers for each side of the axes, which looks the same.

    matplotlib makes five artists for each tick, and on log-log axes these take half of the time to draw.
    """
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        places = [place for place in axis.get_minorticklocs() if low <= place <= high]
        tick = axis.get_minor_ticks(1)[0]
        if len(places) < 20 or tick.gridline.get_visible():  # markers alone would lose the labels or the grid
            continue
        # Across the axis, a tick's coordinate is 0 at the bottom or left, and 1 at the top or right.
        for side, original in enumerate((tick.tick1line, tick.tick2line)):
            across = [side] * len(places)
            marks = Line2D(places, across) if axis is ax.xaxis else Line2D(across, places)
            marks.update_from(original)
            ax.add_artist(marks).set(clip_on=False, zorder=axis.get_zorder())
        axis.set_minor_locator(NullLocator())


def save_exact_distribution(solution: ExactLaw, target: Path) -> None:
    """Save four panels of a result of `exact`: densities, where dwells begin, correlations and the spectrum."""
    with sheet(target, PAGE, 5, f"Exact: {solution.model}.") as figure:
        for kind, ax in zip(PLOT_KINDS, figure.subplots(2, 2).flat, strict=True):
            if kind == "spectrum" and configurations_to_solve(solution) > MOST_FOR_SPECTRUM:
                note = 'The spectrum of so large a model is slow:\nuse gpuswitch.plot(..., kind="spectrum").'
                ax.text(0.5, 0.5, note, ha="center", va="center", color="0.3")
                ax.set_axis_off()
            else:
                plot(solution, ax, kind=kind)


def save_trace(trace: xr.Dataset, subject: Switch | str, target: Path, species: Sequence[str] | None = None) -> None:
    """Save the time course of one trajectory."""
    with sheet(target, PAGE, 2.8, f"{subject}. Seed {trace.attrs['seed']}.") as figure:
        plot(trace, figure.subplots(), species=species)


def save_ensemble(ensemble: xr.Dataset, target: Path, species: Sequence[str] | None = None) -> None:
    """Save an ensemble's mean amounts over time."""
    trajectories = count(ensemble.attrs["samples"])
    footnote = f"{model_of(ensemble)}. {trajectories} trajectories, seed {ensemble.attrs['seed']}."
    with sheet(target, 1.6 * COLUMN, PANEL_HEIGHT, footnote) as figure:
        plot(ensemble, figure.subplots(), species=species)


def save_scheme(scheme: Scheme, target: Path) -> None:
    """Save a scheme's diagram, or raise InputError if the scheme is too large for one."""
    from gpuswitch.plots.schemes import figure_size

    width, height = figure_size(scheme)
    with sheet(target, width, height, f"{scheme}. Arrows carry rates.") as figure:
        plot(scheme, figure.subplots())


def save_recording(
    dwells: pd.DataFrame, subject: str, target: Path, state: str | None = None, frame: float | None = None
) -> None:
    """Save the densities of measured dwells, which may be a recording, a histogram or a dict of arrays."""
    censored = int((~complete_rows(dwells)).sum()) if is_recording(dwells) else 0
    footnote = f"{subject.rstrip('.')}. {BAND_NOTE}{_note_on_censored(censored)}"
    with sheet(target, DENSITY_WIDTH, PANEL_HEIGHT, footnote) as figure:
        plot(dwells, figure.subplots(), state, frame=frame)


def _note_on_censored(number: int) -> str:
    """Return a footnote's sentences on the dwells that the end of a record has cut short, or "" if there are none."""
    if not number:
        return ""
    return f" Not drawn: {several(number, 'censored dwell')}. Long dwells are the likeliest to be censored."


def save_idealisation(recording: pd.DataFrame, values: object, subject: str, target: Path) -> None:
    """Save each cell's trace in `values`, under the states that `idealise` found in it."""
    from gpuswitch.plots.idealised import cells_of, figure_size

    width, height = figure_size(len(cells_of(recording, values)))
    with sheet(target, width, height, subject) as figure:
        plot(recording, figure.subplots(), trace=values)


def save_verification(verification: Verification, subject: str, target: Path) -> None:
    """Save the residuals of a verification, with its verdict in the footnote."""
    with sheet(target, PAGE, 2.8, f"{subject} It {verification.verdict}.") as figure:
        plot(verification, figure.subplots())


def save_comparison(comparison: Comparison, subject: str, target: Path) -> None:
    """Save measured densities under those that the model predicts, with the goodness of fit in the footnote."""
    model = str(comparison.model)
    if comparison.per_cell:
        model += f", but with each cell's own {' and '.join(comparison.per_cell)}"
    footnote = f"{subject} against {model}. Goodness of fit: {_goodness_of_fit(comparison)}. {BAND_NOTE}"
    footnote += _note_on_censored(comparison.cut_dwells)
    with sheet(target, DENSITY_WIDTH, PANEL_HEIGHT, footnote) as figure:
        plot(comparison, figure.subplots())


def _goodness_of_fit(comparison: Comparison) -> str:
    """Return the p-value as text. It is only a bound if it is the least that so many simulations can give."""
    if not comparison.simulations:
        return "not tested"
    least_possible = 1 / (comparison.simulations + 1)
    relation = "<=" if comparison.p_value <= least_possible else "="
    return f"p {relation} {comparison.p_value:.2g}"


def save_fit(source: object, fit: PowerLawFit, slope: xr.Dataset, subject: str, target: Path) -> None:
    """Save two panels: the density of the dwells in `source` with its fitted power law, and the local exponent."""
    with sheet(target, PAGE, 2.9, f"{subject} {fit}. {BAND_NOTE}") as figure:
        density_ax, slope_ax = figure.subplots(1, 2)
        frame = slope.attrs.get("frame", 0) if is_measured(source) else None
        plot(source, density_ax, fit.state, frame=frame)
        plot(fit, density_ax)

        if math.isfinite(fit.gamma):
            slope_ax.plot(fit.window, [fit.gamma, fit.gamma], "k--", linewidth=1, label="fit")
        plot(slope, slope_ax, color=state_colour(fit.state, ordered_states(source)))
        slope_ax.set_xlabel(density_ax.get_xlabel())


def save_sweep(sweep: xr.Dataset, target: Path, state: str | None = None) -> None:
    """Save a sweep's exponents, in one panel for each combination of the varied parameters after the first two."""
    from gpuswitch.plots.maps import varied_parameters

    panel_parameters = varied_parameters(sweep)[2:]
    panels = list(itertools.product(*(sweep[name].values for name in panel_parameters)))
    if len(panels) > MAX_PANELS:
        raise InputError(
            f"this sweep needs {len(panels)} panels; choose a value of {panel_parameters[-1]} with plot --at"
        )
    state = state_name(state, states_of(sweep))
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    with sheet(target, COLUMN * max(columns, 1.3), PANEL_HEIGHT * rows, _sweep_footnote(sweep, state)) as figure:
        for number, values in enumerate(panels, 1):
            ax = figure.add_subplot(rows, columns, number)
            held = dict(zip(panel_parameters, values, strict=True))
            plot(sweep.sel(held), ax, state)
            ax.set_title(", ".join(f"{symbol(name)} = {value:.4g}" for name, value in held.items()), pad=16)


def _sweep_footnote(sweep: xr.Dataset, state: str) -> str:
    """Return a footnote that names the state, the method, and the parameters that are the same at every point."""
    swept = sweep.attrs["parameters"]
    single_valued = {name: float(sweep[name][0]) for name in swept if sweep.sizes[name] == 1}
    fixed = _unswept_parameters(sweep.attrs["model"], swept) | single_valued
    settings = ", ".join(
        f"{name}={value:.10g}" if isinstance(value, float) else f"{name}={value}" for name, value in fixed.items()
    )
    method = f"{count(sweep.attrs['samples'])} samples a point" if sweep.attrs["method"] == "sample" else "Exact"
    details = f"{method}; {settings}" if fixed else method
    shown_state = state.upper() if state in STATES else state
    return f"{shown_state} dwells, judged by the paper's R2 rule. {details}."


def _unswept_parameters(model: Json, swept: Sequence[str]) -> Json:
    """Return those of a stored model's parameters that a sweep leaves as they are."""
    if "parameters" in model:
        return {name: value for name, value in model["parameters"].items() if name not in swept}
    # The paper's rate laws have their parameters as keywords, with shorthands: alpha sets alpha_plus and alpha_minus.
    changed = {name + ending for name in swept for ending in ("", "_plus", "_minus")}
    return {name: value for name, value in model.items() if name not in changed}
