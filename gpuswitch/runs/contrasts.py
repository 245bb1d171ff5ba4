"""Comparing the dwells in two parts of a run, such as the early and the late ones of each trajectory.

The two parts are alike in a correct run, so their difference is symmetric, however skewed the counts are. Each test
compares how many dwells outlast some time. A run's trajectories fall into independent *groups*, whose scatter gives the
errors.

Every run of the direct kernel makes the *start-up test*, of early dwells against late, to see whether its burn-in was
long enough. `verify` makes other such tests too.
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.chains.bins import BINS_PER_OCTAVE
from gpuswitch.support.significance import normal_deviate, student_deviate

FEWEST_DWELLS = 100  # on either side of a time, for it to be worth a test


class Contrasts(NamedTuple):
    """The outcomes of several tests, with one entry for each test in every array."""

    t_low: np.ndarray  # the test counts the dwells that are at least this long
    found: np.ndarray  # how many one part has
    expected: np.ndarray  # how many the other part suggests
    z: np.ndarray  # the difference, as a standard normal deviate


class Survivors(NamedTuple):
    """The numbers of dwells that outlast some times, an octave apart. Groups with no dwells are left out."""

    times: np.ndarray
    beyond: np.ndarray  # over (group, time)
    sizes: np.ndarray  # each group's dwells in all, as a column


def survivors(part: np.ndarray, whole: np.ndarray, edges: np.ndarray) -> Survivors:
    """Count the survivors in a `part` of a run, at times that suit the `whole`.

    Both are one state's counts over (group, bin), and `edges` are those of the bins.
    """
    bins = _bins_to_test(whole)
    beyond = _from_each_bin_on(part)
    has_dwells = beyond[:, 0] > 0
    beyond = beyond[has_dwells].astype(float)
    return Survivors(edges[bins], beyond[:, bins], beyond[:, :1])


def _from_each_bin_on(counts: np.ndarray) -> np.ndarray:
    """Return, for counts whose last axis is the bin, the sum of each bin and all later ones."""
    return counts[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _bins_to_test(counts: np.ndarray) -> np.ndarray:
    """Return bins an octave apart that have enough dwells on either side, or else the one bin just past the median."""
    longer = _from_each_bin_on(counts.sum(axis=0))
    total = longer[0]
    candidates = np.arange(1, longer.size, BINS_PER_OCTAVE)
    on_smaller_side = np.minimum(longer[candidates], total - longer[candidates])
    bins = candidates[on_smaller_side >= min(FEWEST_DWELLS, total / 4)]
    if bins.size == 0:
        return np.array([np.argmax(longer <= total / 2)])
    return bins


def paired_tests(times: np.ndarray, one: np.ndarray, other: np.ndarray) -> Contrasts:
    """Make Student's paired test at each time, of two sets of counts over (pair, time). One pair gives z = 0."""
    differences = one - other
    pairs = len(differences)
    total_difference = differences.sum(axis=0)
    z = np.zeros(times.size)
    if pairs > 1:
        error = np.maximum(differences.std(axis=0, ddof=1) * np.sqrt(pairs), 1.0)
        # Few pairs may differ at all, and no outcome is rarer than that all of those have the same sign.
        if_all_signs_agree = normal_deviate(-np.log(2) * np.count_nonzero(differences, axis=0))
        z = np.minimum(student_deviate(total_difference / error, pairs), if_all_signs_agree)
    return Contrasts(times, one.sum(axis=0), other.sum(axis=0), np.copysign(z, total_difference))


def start_up_tests(early: np.ndarray, late: np.ndarray, whole: np.ndarray, edges: np.ndarray) -> Contrasts:
    """Test the first tenth of each trajectory's cycles against the last, from one state's counts over (group, bin)."""
    first = survivors(early, whole, edges)
    last = survivors(late, whole, edges)
    return paired_tests(first.times, first.beyond, last.beyond)
