"""Drawing what is derived from dwell times: a fitted power law, the local exponent, and the residuals of `verify`.

`plot` and the paper's figures call these.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from gpuswitch.analysis.power_law import PowerLawFit
from gpuswitch.analysis.verification import GROUP, START_UP, STATE_SPACE, Verification
from gpuswitch.plots.style import BAND_ERRORS, Style, shown_states, state_colour, state_label, styled, use_log_x

FIT_SHIFT = 4  # a fitted line is drawn this many times higher, so that it does not hide its data


class _ResidualMarker(NamedTuple):
    """How the residuals of one kind of test are drawn."""

    label: str
    shape: str  # matplotlib's code for it
    area: int  # in square points
    hollow: bool = True


RESIDUAL_MARKERS = {  # by the `scale` of a residual, which names its kind of test
    "bin": _ResidualMarker("bins", ".", 5, hollow=False),
    "octave": _ResidualMarker("octaves", "s", 12),
    "end": _ResidualMarker("extremes", "^", 14),
    START_UP: _ResidualMarker("early against late", "D", 11),
    GROUP: _ResidualMarker("groups", "x", 11, hollow=False),
    STATE_SPACE: _ResidualMarker("state space", "*", 30),
}


def draw_fit(ax: Axes, fit: PowerLawFit, **style: Any) -> None:
    """Draw a fitted power law as a dashed line over its window of times. Draw nothing if nothing was fitted."""
    if not math.isfinite(fit.gamma):
        return
    verdict = "" if fit.accepted else ", rejected"
    label = rf"$\gamma$ = {fit.gamma:.2f}{verdict} ($\times${FIT_SHIFT})"
    look = styled(style, color="black", linestyle="--", linewidth=1.0, label=label)
    t = np.array(fit.window)
    ax.plot(t, FIT_SHIFT * fit.amplitude * t**-fit.gamma, **look)


def draw_slope(ax: Axes, slope: xr.Dataset, **style: Any) -> None:
    """Draw a result of `local_slope`: the exponent of the density against the dwell time, in its error band."""
    # Far to the left a density is level and its few counts are noisy, so begin a little before it clearly slopes.
    sloping = np.flatnonzero(np.abs(slope["gamma"]) > 0.05 + 4 * slope["stderr"].fillna(0))
    first = max(int(sloping[0]) - 12, 0) if sloping.size else 0
    shown = slope.isel(t=slice(first, None))
    t = shown["t"].values
    gamma = shown["gamma"].values
    error = BAND_ERRORS * shown["stderr"].values

    state = slope.attrs["state"]
    (line,) = ax.plot(t, gamma, **styled(style, color=state_colour(state), label=state_label(state)))
    ax.fill_between(t, gamma - error, gamma + error, color=line.get_color(), alpha=0.3, linewidth=0)
    use_log_x(ax)
    ax.set(xlabel="dwell time $t$", ylabel=r"local exponent $-d\,\ln p\,/\,d\,\ln t$")
    ax.legend(loc="upper left")


def draw_residuals(ax: Axes, verification: Verification, state: str | None = None) -> None:
    """Draw each test of a verification at its dwell time, in standard deviations, with the limits at which it fails."""
    residuals = verification.residuals
    t = _times_of_tests(residuals)
    z = _finite_deviates(verification)
    states = list(dict.fromkeys(residuals["state"].values))
    for shown in shown_states(state, states):
        colour = state_colour(shown, states)
        for scale, marker in RESIDUAL_MARKERS.items():
            chosen = (residuals["state"].values == shown) & (residuals["scale"].values == scale)
            if not chosen.any():
                continue
            look: Style = {"facecolor": "none", "edgecolor": colour} if marker.hollow else {"color": colour}
            label = marker.label if scale == STATE_SPACE else f"{state_label(shown)} {marker.label}"
            ax.scatter(t[chosen], z[chosen], marker.area, marker=marker.shape, linewidth=0.7, label=label, **look)

    ax.axhline(-verification.limit, color="black", linestyle="--", linewidth=0.7)
    ax.axhline(verification.limit, color="black", linestyle="--", linewidth=0.7, label="limit")
    ax.axhline(0, color="black", linewidth=0.5)
    all_against_exact = set(verification.findings) == {"law"}
    quantity = "sampled $-$ exact" if all_against_exact else "deviation"
    use_log_x(ax)
    ax.set(xlabel="dwell time $t$", ylabel=rf"{quantity}, in $\sigma$")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0.3)


def _times_of_tests(residuals: xr.Dataset) -> np.ndarray:
    """Return the dwell time at which to draw each test, which is the geometric centre of its range of times.

    A test of all dwells below or beyond a time stands at that time. One with no time stands at the far left.
    """
    low = residuals["t_low"].values
    has_no_time = residuals["scale"].values == STATE_SPACE
    high = np.where(has_no_time, 0.0, residuals["t_high"].values)
    t = np.sqrt(np.where(low > 0, low, high)) * np.sqrt(np.where(high < np.inf, high, low))
    has_place = (t > 0) & (t < np.inf)
    far_left = t[has_place].min() if has_place.any() else 1.0
    return np.where(has_place, t, far_left)


def _finite_deviates(verification: Verification) -> np.ndarray:
    """Return each test's z, with those that are infinite or NaN moved to the edge of the plot."""
    z = verification.residuals["z"].values
    edge = 1.2 * np.abs(z[np.isfinite(z)]).max(initial=verification.limit)
    return np.nan_to_num(z, nan=edge, posinf=edge, neginf=-edge)
