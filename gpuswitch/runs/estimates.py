"""Estimates from a run's histograms: densities, mean dwells and occupancies, with their standard errors.

Successive dwells are correlated, so Poisson errors would be too small. A run's trajectories fall into independent
*groups*, and the errors come from the scatter between those. Runs, sweeps and the fits of tails use these functions.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from gpuswitch.chains.bins import bin_edges
from gpuswitch.solver.count_covariance import Covariance
from gpuswitch.support.checks import STATES
from gpuswitch.support.jit import compiled

MEAN_NAMES = ("mean_dwell", "mean_dwell_stderr", "occupancy", "occupancy_stderr")
NEIGHBOURS = 3  # the bins on either side whose counts shape the density inside a bin


def ratio_and_error(numerators: np.ndarray, denominators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sum(numerators) / sum(denominators) over the groups, and its standard error.

    `numerators` are over (group, ...), and there is one denominator for each group. Groups whose denominator is zero do
    not count. The error is NaN with fewer than two groups, and the ratio with none.
    """
    denominators = np.asarray(denominators, float)
    groups = np.count_nonzero(denominators)
    total = denominators.sum()
    shape = numerators.shape[1:]
    unknown = np.full(shape, np.nan)
    if groups == 0:
        return unknown, unknown
    ratio = numerators.sum(axis=0) / total
    if groups == 1:
        return ratio, unknown
    scatter = scatter_about(numerators.reshape(len(numerators), -1), denominators, np.ravel(ratio)).reshape(shape)
    return ratio, np.sqrt(scatter * groups / (groups - 1)) / total


@compiled
def scatter_about(values: np.ndarray, sizes: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the sum over the groups of (value - ratio * size)^2, for `values` over (group, bin)."""
    scatter = np.zeros(ratios.size)
    for group in range(sizes.size):
        size = sizes[group]
        for i in range(ratios.size):
            scatter[i] += (values[group, i] - ratios[i] * size) ** 2
    return scatter


@cache
def time_per_count() -> np.ndarray:
    """Return weights over the bins whose product with the counts is the dwells' total time, in last finite edges.

    Bin midpoints alone are off by 1e-4 of the mean, which 1e10 samples resolve. So inside each bin the density is
    taken to be the polynomial that has the counts of that bin and its neighbours, which leaves under 1e-8.
    """
    finite_edges = bin_edges(1.0)[:-1]
    edges = finite_edges / finite_edges[-1]
    widths = np.diff(edges)
    middles = (edges[:-1] + edges[1:]) / 2
    weights = np.append(middles, 1.0)  # a dwell beyond the last edge counts as ending there

    # Around each bin the density is a sum of terms u^(power - 1), where u is 0 in its middle and 1/2 at its end.
    powers = np.arange(1, 2 * NEIGHBOURS + 2)
    bins = np.arange(NEIGHBOURS + 1, middles.size - NEIGHBOURS)[:, None]
    edges_around = bins + np.arange(-NEIGHBOURS, NEIGHBOURS + 2)
    u = (edges[edges_around] - middles[bins]) / widths[bins]
    # What each term puts into each neighbour, over (bin, term, neighbour), and its first moment in the bin itself.
    counts_of_terms = np.diff(u[:, None, :] ** powers[:, None], axis=2) / powers[:, None]
    moments_of_terms = (0.5 ** (powers + 1) - (-0.5) ** (powers + 1)) / (powers + 1)
    corrections = widths[bins] * np.linalg.solve(counts_of_terms, moments_of_terms)
    np.add.at(weights, edges_around[:, :-1], corrections)
    return weights


def summarise(group_counts: np.ndarray, edges: np.ndarray, exact: Covariance | None = None) -> dict[str, np.ndarray]:
    """Return a run's estimates, by their names in its Dataset, from its counts over (group, state, bin).

    Counts and densities are over (state, bin), and mean dwells and occupancies over state. No error is taken to be less
    than the `exact` covariance gives: groups that have all missed a rare cluster of dwells show no scatter.
    """
    counts = group_counts.sum(axis=0)
    samples = counts[0].sum()
    weights = time_per_count()
    last_edge = edges[-2]
    group_sizes = group_counts[:, 0, occupied_bins(counts[0])].sum(axis=1)
    # Every bin begins with the estimates for an empty one, and only the occupied ones are worked out.
    share, share_error = (np.full(counts.shape, each) for each in ratio_and_error(0 * group_sizes, group_sizes))
    times = np.zeros(group_counts.shape[:2])  # over (group, state), in last edges, so that no square overflows
    for x in (0, 1):
        bins = occupied_bins(counts[x])
        occupied = group_counts[:, x, bins].astype(float)
        times[:, x] = occupied @ weights[bins]
        share[x, bins], share_error[x, bins] = ratio_and_error(occupied, group_sizes)

    mean, mean_error = ratio_and_error(times, group_sizes)
    occupancy, occupancy_error = ratio_and_error(times, times.sum(axis=1))
    if exact is not None:
        count_variances = [state.variances for state in exact.states]
        share_error = np.maximum(share_error, np.sqrt(count_variances) / samples)
        time_variances = [state.variance_of(weights) for state in exact.states]
        mean_error = np.maximum(mean_error, np.sqrt(time_variances) / samples)
        # To first order, this is how each count changes an occupancy, times the total time.
        sensitivities = np.outer([occupancy[1], -occupancy[0]], weights)
        occupancy_error = np.maximum(occupancy_error, exact.variance_of(sensitivities) ** 0.5 / times.sum())

    # A dwell in the first bin is known only to be shorter than the first edge.
    unresolved_mean = share[:, 0] * edges[1] / 2
    unresolved_occupancy = np.hypot(*(unresolved_mean * occupancy[::-1])) / mean.sum() / last_edge
    widths = np.diff(edges)
    return {
        "counts": counts,
        "density": share / widths,
        "stderr": share_error / widths,
        "mean_dwell": mean * last_edge,
        "mean_dwell_stderr": np.hypot(mean_error * last_edge, unresolved_mean),
        "occupancy": occupancy,
        "occupancy_stderr": np.hypot(occupancy_error, unresolved_occupancy),
    }


def withhold_means(estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the result of `summarise` with NaN for the mean dwells, the occupancies and their errors."""
    return estimates | {name: np.full(2, np.nan) for name in MEAN_NAMES}


def occupied_bins(counts: np.ndarray) -> slice:
    """Return the bins from the first that holds a dwell to the last. Most of a run's bins lie outside them."""
    filled = np.flatnonzero(counts)
    return slice(filled[0], filled[-1] + 1) if filled.size else slice(0)


def cw_bias_of(states: Sequence[str], values: Mapping[str, Sequence[float] | np.ndarray]) -> dict[str, Any]:
    """Return "cw_bias" and "cw_bias_stderr": the CW entries of "occupancy" and "occupancy_stderr", where given.

    The result is empty unless the `states` are CW and CCW.
    """
    if set(states) != set(STATES):
        return {}
    cw = states.index("cw")
    sources = {"cw_bias": "occupancy", "cw_bias_stderr": "occupancy_stderr"}
    return {name: values[source][cw] for name, source in sources.items() if source in values}
