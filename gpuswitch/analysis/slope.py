"""`local_slope`: the local exponent of a dwell-time density against time, in which a power law shows as a plateau."""

import numpy as np
import xarray as xr

from gpuswitch.analysis.histogram import Histogram, histogram_of
from gpuswitch.analysis.lines import (
    fit_lines,
    jackknife_error,
    least_slope_error,
    leave_one_out,
    log_points,
    unmeasured_error,
)
from gpuswitch.analysis.power_law import MIN_COUNT
from gpuswitch.chains.bins import BINS_PER_OCTAVE
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json

POINTS_PER_OCTAVE = 4
INNER = slice(1, -1)  # all bins but the one from 0 and the one to infinity; the indices below count from its start


def local_slope(source: object, state: str | None = None, *, frame: float | None = None) -> xr.Dataset:
    """Measure the local exponent, gamma(t) = -d log density / d log t, of one state's dwell times.

    A line is fitted over the octave (a factor of two in time) around each of four times per octave. A true power law
    shows as a plateau. Only octaves with at least 10 dwells in each of their bins are used, and an exact distribution
    is taken as 1e10 dwells for that.

    Parameters
    ----------
    source : xarray.Dataset, ExactLaw, pandas.DataFrame, dict or array_like
        A run, an exact solution, measured dwells or their histogram, as for `fit_power_law`.
    state : str, optional
        The state whose dwells are used. The default is CCW, or else the second state.
    frame : float, optional
        The length of a frame of measured dwells, in their unit of time, or 0 for none. By default it is taken from
        the recording, or else detected.

    Returns
    -------
    xarray.Dataset
        The exponent `gamma` and its standard error `stderr`, over the time `t`. The attributes name the `state`, and
        the `frame` if there is one.

    Raises
    ------
    InputError
        If the source holds no dwells of that state, or too few for any octave.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> slope = gs.local_slope(gs.exact(gs.preset("fig3")))
    >>> round(float(slope["gamma"].sel(t=1, method="nearest")), 1)
    3.3
    """
    histogram = histogram_of(source, state, frame=frame).coarsened(BINS_PER_OCTAVE // POINTS_PER_OCTAVE)
    first, end = _filled_octaves(histogram)
    if first.size == 0:
        raise InputError(f"there are too few {histogram.state} dwells for a local slope")
    variables = {
        "gamma": ("t", _exponents(histogram, histogram.counts, first, end)),
        "stderr": ("t", _errors(histogram, first, end)),
    }
    attributes: Json = {"kind": "slope", "state": histogram.state}
    if histogram.frame:
        attributes["frame"] = histogram.frame
    return xr.Dataset(variables, {"t": _middles(histogram, first, end)}, attributes)


def _filled_octaves(histogram: Histogram) -> tuple[np.ndarray, np.ndarray]:
    """Return the first bin, and the one past the last, of each octave that has MIN_COUNT dwells in all its bins."""
    edges = histogram.edges[INNER]
    first = np.arange(edges.size)
    # Where bins are wide, as for the first few frames, a line still needs two.
    end = np.maximum(edges.searchsorted(edges * (2 - 1e-9)), first + 2)
    is_inside = end < edges.size
    first = first[is_inside]
    end = end[is_inside]
    sparse_bins_before = np.append(0, np.cumsum(histogram.counts[INNER] < MIN_COUNT))
    is_filled = sparse_bins_before[first] == sparse_bins_before[end]
    return first[is_filled], end[is_filled]


def _exponents(histogram: Histogram, counts: np.ndarray, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the exponent over each octave, for `counts` over (..., bin)."""
    # Unfilled bins are in no octave; their logarithms would only cost the running sums digits.
    points = log_points(histogram, INNER, np.maximum(counts, 1))
    return fit_lines(points, first, end).gamma


def _errors(histogram: Histogram, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return each exponent's jackknife error, or its error from the exact covariance if that is larger."""
    resampled = leave_one_out(histogram)
    if resampled is None:
        by_scatter = np.full(first.size, unmeasured_error(histogram))
    else:
        by_scatter = jackknife_error(_exponents(histogram, resampled, first, end))
    exact = least_slope_error(histogram, INNER, log_points(histogram, INNER), first, end)
    return np.maximum(by_scatter, exact)


def _middles(histogram: Histogram, first: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the geometric middle of each octave: of its edges, or with frames of its outermost bins' centres."""
    if histogram.frame:
        log_centres = np.log(histogram.centres[INNER])
        return np.exp((log_centres[first] + log_centres[end - 1]) / 2)
    edges = histogram.edges[INNER]
    return np.sqrt(edges[first]) * np.sqrt(edges[end])
