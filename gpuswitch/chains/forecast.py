"""Telling early that a network's configurations will not fit in memory, so that no minutes are spent on finding out.

`enumeration.py` asks after each round. The *depth* of an enumeration is the logarithm of the mean number of events for
each jump out of the explored counts. Around a peak of probability, the radius that is needed grows as the square root
of the depth. The memory for an elimination grows as the square of a cross-section.

That extrapolation underestimates a peak that is much wider than the explored counts, so `linear_noise.py` gives a
second estimate. Both are crude, and ignore bounds on the counts. So before a network is refused, a copy of its state
space is explored further, which is quick since nothing is solved.
"""

import math

import numpy as np

from gpuswitch.chains.elimination.fronts import fronts_of
from gpuswitch.chains.elimination.multifrontal import bytes_needed
from gpuswitch.chains.linear_noise import estimate_peak
from gpuswitch.chains.program import MAX_COUNT
from gpuswitch.chains.state_space import StateSpace
from gpuswitch.support.memory import memory_limit

# The memory of a brief enumeration, in bytes, which keeps it to a few seconds. It decides which kernel samples a
# network, and so the counts of a seed. It is therefore fixed, and only the extrapolation from the depth applies to it.
BRIEF_MEMORY = 300e6
FULL_DEPTH = 42.0  # no enumeration ends at less, unless it runs out of counts
FEWEST_VECTORS = 4000  # from which anything is extrapolated
SAFETY = 2.0  # the factor by which the extrapolated memory must pass the limit
TRIAL_BYTES = 300e6  # to which the copy may grow, in a second or two
TRIAL_GROWTH = 3  # or by this factor, if that is more
SEPARATOR_FACTOR = 1.5  # the largest front of a grid has about so many cross-sections
# A frontier with BRANCHING times as many likely vectors as are explored is taken to have MANY_DIMENSIONS.
LIKELY_MARGIN = 10.0  # below the greatest
BRANCHING = 2
MANY_DIMENSIONS = 8
PEAK_SAFETY = 1.2  # replaces SAFETY for an estimate from `min_vector_count`, which is more accurate
# Without a stable peak, a large round that gains less than MIN_DEPTH_GAIN has not reached the tails yet. Its depth is
# mostly the logarithm of the time to cross the explored counts, and is replaced by STALLED_DEPTH.
MIN_STALLED_VECTORS = 100_000
MIN_DEPTH_GAIN = 1.2
STALLED_DEPTH = 3.0
# A count is tested for divergence once so many vectors are explored, and it has risen so far above its start.
MIN_DIVERGENT_VECTORS = 30_000
MIN_DIVERGENT_RISE = 1000


def estimate_infeasible_memory(
    space: StateSpace, depth: float, frontier: np.ndarray, margins: np.ndarray, min_vector_count: float = 0.0
) -> float | None:
    """Return a rough estimate of the bytes that the enumeration would take if it cannot fit, and else None.

    `frontier` and `margins` say where it would go on, as `StateSpace.explore` takes them. `min_vector_count` is an
    independent estimate of the final number of vectors.
    """
    explored = space.explored
    if explored.size < FEWEST_VECTORS or depth > FULL_DEPTH / 2:
        return None
    graph = space.graph()
    inside = graph.reached & space.mask(explored)
    rates = graph.rates[inside][:, inside]
    fronts = fronts_of(rates)
    present = space.bytes_needed + bytes_needed(fronts, rates.nnz, np.dtype(float))

    # A cross-section of n points in d dimensions has n ** (1 - 1/d) of them.
    cross_section = max(fronts.sizes.max() / SEPARATOR_FACTOR, 1.0)
    dimensions = 1 / (1 - math.log(cross_section) / math.log(rates.shape[0]))
    # With very many species, the explored counts are still like a tree. Their frontier then shows what is to come.
    if np.count_nonzero(margins > margins.max() - LIKELY_MARGIN) > BRANCHING * explored.size:
        dimensions = max(dimensions, MANY_DIMENSIONS)
    exponent = max(2 - 2 / dimensions, 1.0)  # of the memory, as a power of the number of vectors
    growth = (FULL_DEPTH / max(depth, 1.0)) ** (dimensions / 2)
    needed = present * growth**exponent
    growth = min_vector_count / explored.size
    peak_bytes = space.bytes_needed * growth + (present - space.bytes_needed) * growth**exponent
    if max(needed / SAFETY, peak_bytes / PEAK_SAFETY) < memory_limit():
        return None

    fitting = explored.size * (memory_limit() / present) ** (1 / exponent)
    affordable = explored.size * max(TRIAL_BYTES / space.bytes_needed, TRIAL_GROWTH)
    is_enough = space.copy().explore(frontier, int(min(fitting, affordable)) - explored.size, margins)
    return None if is_enough else max(needed, peak_bytes)


def estimate_infeasible_stationary_memory(
    space: StateSpace, depth: float, previous_depth: float, frontier: np.ndarray, margins: np.ndarray
) -> float | None:
    """Return `estimate_infeasible_memory` for a stationary distribution, given the depth of the last two rounds."""
    is_stalled = depth < previous_depth + MIN_DEPTH_GAIN
    depth = max(depth, previous_depth)
    explored_count = len(space.explored)
    vector_count = 0.0
    if explored_count >= FEWEST_VECTORS and memory_limit() > BRIEF_MEMORY:
        if peak := estimate_peak(space.program, space, FULL_DEPTH):
            vector_count = peak.vector_count
        elif depth <= FULL_DEPTH / 2 and explored_count >= MIN_DIVERGENT_VECTORS and _has_divergent_count(space):
            return np.inf
        elif depth <= FULL_DEPTH / 2 and explored_count >= MIN_STALLED_VECTORS and is_stalled:
            depth = min(depth, STALLED_DEPTH)
    return estimate_infeasible_memory(space, depth, frontier, margins, vector_count)


def _has_divergent_count(space: StateSpace) -> bool:
    """Return whether one count rises without a downward drift at any value, and without driving the other counts."""
    program = space.program
    spans = np.ptp(space.counts, axis=0)
    index = spans.argmax()
    counts = space.counts[space.counts[:, index].argmax()]
    is_other = np.arange(spans.size) != index
    if counts[index] - program.start[index] < max(MIN_DIVERGENT_RISE, 10 * spans[is_other].max(initial=0)):
        return False
    points = np.tile(counts.astype(float), (100, 1))
    points[:, index] = np.rint(np.geomspace(counts[index], MAX_COUNT, len(points)))
    rates = program.values(program.rates, points)
    other_rates = rates[:, program.changes[:, is_other].any(axis=1)]
    is_driving = (other_rates > 2 * other_rates[0]).any()
    return bool((rates >= 0).all() and (rates @ program.changes[:, index] >= 0).all() and not is_driving)
