"""Drawing time courses for `plot`: a trace, which is every event of one trajectory, and an ensemble's mean amounts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpuswitch.models.keywords import stored_model
from gpuswitch.models.scheme import Scheme
from gpuswitch.plots.style import BLUE, SERIES_COLOURS, SKY, Style, plain_label, state_label, styled
from gpuswitch.support.checks import one_of, state_name
from gpuswitch.support.errors import InputError

TIME_SLICES = 3000  # a long trace is thinned to this many, which is more than a page has pixels across
SHADED_DWELLS = 5  # the longest so many are shaded
MOST_TICKS = 16  # a scheme with no more configurations has the name of each on its axis
MOST_SPECIES = len(SERIES_COLOURS)  # unless more are asked for
MOST_DOTTED_TIMES = 20  # an ensemble with no more times has a dot at each
DASHES = ("-", "--", ":", "-.")
SHADING: Style = {"color": SKY, "alpha": 0.35, "linewidth": 0}


def draw_steps(ax: Axes, time: np.ndarray, values: np.ndarray, end: float, **style: Any) -> None:
    """Draw a signal that holds each value from its time until the next, and the last value until `end`."""
    time, values = _thinned(time, values)
    ax.step(np.append(time, end), np.append(values, values[-1]), where="post", **style)


def _thinned(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and values at which a signal changes.

    If the changes are too many to draw, return its lowest, highest and last value in each slice of time instead.
    """
    changes = np.append(True, np.diff(values) != 0)
    time = time[changes]
    values = values[changes]
    if time.size <= 2 * TIME_SLICES:
        return time, values

    slice_starts = np.linspace(time[0], time[-1], TIME_SLICES, endpoint=False)
    firsts = np.unique(time.searchsorted(slice_starts))
    lasts = np.append(firsts[1:], time.size) - 1
    lowest = np.fmin.reduceat(values, firsts)
    highest = np.fmax.reduceat(values, firsts)
    # The last value holds from the slice's last event, since the next may be long in coming.
    thinned_time = np.column_stack([time[firsts], time[firsts], time[lasts]]).ravel()
    thinned_values = np.column_stack([lowest, highest, values[lasts]]).ravel()
    return thinned_time, thinned_values


def draw_trace(
    ax: Axes, trace: xr.Dataset, state: str | None, species: Sequence[str] | str | None, **style: Any
) -> None:
    """Draw what drives the switch: a Model's Y, a scheme's configuration, or a network's amounts.

    If the model has states, a strip above shows which it is in, and the longest dwells in `state` are shaded.
    """
    time = trace["time"].values
    end = trace.attrs["duration"]
    model_kind = trace.attrs["model"].get("kind")
    if not time.size:
        raise InputError("this trace has no events")
    if species is not None and model_kind != "network":
        raise InputError("only a network's trace has species to choose from")

    ax.set(xlim=(time[0], end), xlabel="time")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if "x" in trace:
        _draw_state_strip(ax, trace, state)
    if model_kind == "network":
        _draw_amounts(ax, trace, species, style)
        return
    if model_kind == "scheme":
        heights, names = _heights_of_configurations(trace)
        _name_heights(ax, names)
        ax.set_ylabel("configuration")
    else:
        heights = trace["y"].values
        ax.set_ylabel("regulator $Y$")
    draw_steps(ax, time, heights, end, **styled(style, color="black", linewidth=0.7))


def _draw_amounts(ax: Axes, trace: xr.Dataset, species: Sequence[str] | str | None, style: Style) -> None:
    """Draw the amounts of some species along a network's trace."""
    ranges = {str(name): _range_of(amounts.values) for name, amounts in trace.data_vars.items() if name != "x"}
    names = _chosen_species(species, ranges)
    for rank, name in enumerate(names):
        look = _species_style(rank, name)
        if len(names) == 1:
            look["color"] = "black"
        look = styled(style, **look, linewidth=0.6)
        draw_steps(ax, trace["time"].values, trace[name].values, trace.attrs["duration"], **look)
    ax.set_ylabel("amount" if len(names) > 1 else plain_label(names[0]))
    if len(ranges) > 1:
        _add_species_legend(ax, len(names), len(ranges))


def _heights_of_configurations(trace: xr.Dataset) -> tuple[np.ndarray, Sequence[str]]:
    """Return the height at which to draw each event of a scheme's trace, and the configuration at each height.

    The configurations are in the scheme's own order. If the scheme is too large for a trace to hold a copy of it, they
    are in the order of their first visits.
    """
    heights, visited = pd.factorize(trace["configuration"].values)
    if "rates" not in trace.attrs["model"]:
        return heights, visited
    scheme = stored_model(trace.attrs["model"], trace)
    assert isinstance(scheme, Scheme)
    places_in_scheme = np.array([scheme.configurations.index(name) for name in visited])
    return places_in_scheme[heights], scheme.configurations


def _name_heights(ax: Axes, names: Sequence[str]) -> None:
    """Write the configurations' names on the y axis: all if they are few, and otherwise eight, evenly spread."""
    tick_count = MOST_TICKS if len(names) <= MOST_TICKS else 8
    ticks = np.unique(np.linspace(0, len(names) - 1, tick_count).round()).astype(int)
    ax.set_yticks(ticks, [plain_label(names[tick], 16) for tick in ticks])


def _draw_state_strip(ax: Axes, trace: xr.Dataset, state: str | None) -> None:
    """Draw the switch's state in a strip above the axes, and shade the longest dwells in `state` in both."""
    time = trace["time"].values
    x = trace["x"].values  # the number of the state after each event; -1 until a network first enters one
    states = trace.attrs.get("states", ["cw", "ccw"])
    state = state_name(state, states)

    strip = ax.inset_axes((0, 1.03, 1, 0.22), sharex=ax)
    in_a_state = x >= 0
    if in_a_state.any():
        draw_steps(strip, time[in_a_state], x[in_a_state], trace.attrs["duration"], color=BLUE, linewidth=0.5)

    begins, ends = _dwells_in(trace, states.index(state))
    longest = np.argsort(begins - ends)[:SHADED_DWELLS]
    label = state_label(state)
    if longest.size < begins.size:
        label = f"the {longest.size} longest {label} dwells"
    for rank, dwell in enumerate(longest):
        strip.axvspan(begins[dwell], ends[dwell], label=label if rank == 0 else "", **SHADING)
        ax.axvspan(begins[dwell], ends[dwell], **SHADING)
    if longest.size:
        strip.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False)
    strip.set(yticks=[0, 1], yticklabels=[state_label(each) for each in states], ylim=(-0.2, 1.2))
    strip.tick_params(labelbottom=False, bottom=False)


def _dwells_in(trace: xr.Dataset, state_number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which a trace's dwells in one state begin, and the times at which they end."""
    x = trace["x"].values
    first_events = np.flatnonzero(np.append(True, np.diff(x) != 0))
    begins = trace["time"].values[first_events]
    ends = np.append(begins[1:], trace.attrs["duration"])
    in_state = x[first_events] == state_number
    return begins[in_state], ends[in_state]


def draw_ensemble(ax: Axes, ensemble: xr.Dataset, species: Sequence[str] | str | None, **style: Any) -> None:
    """Draw the mean amounts of some species over time, each in a band of one standard deviation."""
    amounts = ensemble[["count_mean", "count_std"]]
    # A user who has picked one species or one time with .sel() has dropped that dimension.
    amounts = amounts.expand_dims([name for name in ("species", "time") if name not in amounts.dims])
    amounts = amounts.transpose("species", "time")
    time = amounts["time"].values
    present = amounts["species"].values.tolist()
    means = dict(zip(present, amounts["count_mean"].values, strict=True))
    deviations = dict(zip(present, amounts["count_std"].values, strict=True))

    names = _chosen_species(species, {name: _range_of_band(means[name], deviations[name]) for name in present})
    is_dotted = time.size <= MOST_DOTTED_TIMES
    dots = {"marker": "o", "markersize": 2.5} if is_dotted else {}
    for rank, name in enumerate(names):
        look = styled(style, **_species_style(rank, name), linewidth=1.4, **dots)
        _draw_mean_in_band(ax, time, means[name], deviations[name], look)
    ax.margins(x=0.02 if is_dotted else 0.0)
    ax.set(xlabel="time", ylabel="amount: mean $\\pm$ standard deviation")
    _add_species_legend(ax, len(names), len(present))


def _draw_mean_in_band(ax: Axes, time: np.ndarray, mean: np.ndarray, deviation: np.ndarray, look: Style) -> None:
    """Draw one species' mean in its band, or with an error bar if there is only one time."""
    (line,) = ax.plot(time, mean, **look)
    if time.size > 1:
        ax.fill_between(time, mean - deviation, mean + deviation, color=line.get_color(), alpha=0.2, linewidth=0)
    else:
        ax.errorbar(time, mean, deviation, color=line.get_color(), capsize=2)


def _chosen_species(asked: Sequence[str] | str | None, ranges: dict[str, float]) -> list[str]:
    """Return the species to draw, given how far the amount of each one ranges.

    These are the ones asked for, or else all. If all are too many to tell apart, they are those that range the
    farthest, without any that the first of them would dwarf.
    """
    if asked is not None:
        names = [asked] if isinstance(asked, str) else list(asked)
        if not names:
            raise InputError("name at least one species")
        return [one_of("species", name, ranges) for name in names]
    if len(ranges) <= MOST_SPECIES:
        return list(ranges)
    widest = sorted(ranges, key=lambda name: -ranges[name])[:MOST_SPECIES]
    least_range = ranges[widest[0]] / 8
    return [name for name in ranges if name in widest and ranges[name] >= least_range]


def _range_of(values: np.ndarray) -> float:
    """Return the highest finite value less the lowest, or 0 if none is finite."""
    finite = values[np.isfinite(values)]
    return float(finite.max()) - float(finite.min()) if finite.size else 0.0


def _range_of_band(mean: np.ndarray, deviation: np.ndarray) -> float:
    """Return the height from the bottom of a band to its top. An unknown deviation counts as 0."""
    deviation = np.nan_to_num(deviation)
    return _range_of(np.append(mean - deviation, mean + deviation))


def _species_style(rank: int, name: str) -> Style:
    """Return the look of the species that is drawn at this rank. The dashes change when the colours run out."""
    lap, colour = divmod(rank, len(SERIES_COLOURS))
    return {"color": SERIES_COLOURS[colour], "linestyle": DASHES[lap % len(DASHES)], "label": plain_label(name)}


def _add_species_legend(ax: Axes, shown: int, present: int) -> None:
    """Add a legend beside the axes, whose title says so if only some of the species are shown."""
    title = f"{shown} of {present} species" if shown < present else None
    legend = ax.legend(title=title, loc="center left", bbox_to_anchor=(1, 0.5), alignment="left")
    for line in legend.get_lines():
        line.set_linewidth(1.5)
