"""The checks of a sweep's sampled points, which are those that a run gets, and the warning that sums them up.

A *doubt* is a sentence that says why a result may be inaccurate, and a point that has one is *flagged*. `points` calls
`checks_of` when a point is finished, and `dataset` calls `summary_of_warnings`.
"""

import warnings
from typing import NamedTuple

import numpy as np

from gpuswitch.analysis.run_counts import RunCounts
from gpuswitch.analysis.verification import outcome_of_tests
from gpuswitch.chains.compiled import brief_enumeration
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.run_doubts import doubts_of_run
from gpuswitch.support.errors import AccuracyWarning, InputError
from gpuswitch.sweeps.grid import Grid

# The values of a sweep's variable `check`.
PASSED = "passed"
FAILED = "failed"
NOT_MADE = "not made"


class Checks(NamedTuple):
    """What the checks of one point found. The fields are stored, and become the sweep's variables of these names."""

    check: str  # the outcome of verifying the point
    warning: str  # all doubts about the point; empty if there is none


def checks_of(checkpoint: Checkpoint, counts: RunCounts, false_alarm: float) -> Checks:
    """Verify a finished point's `counts`, so that a correct one fails with probability `false_alarm`."""
    doubts = doubts_of_run(checkpoint, false_alarm)
    try:
        with warnings.catch_warnings(), brief_enumeration(checkpoint.tables.kernel == "direct"):
            warnings.simplefilter("ignore", AccuracyWarning)  # the solver's accuracy is no doubt about the samples
            outcome = outcome_of_tests(counts)
    except InputError:  # the solver fails on this model
        return Checks(NOT_MADE, "; ".join(doubts))
    if outcome.passes(false_alarm):
        return Checks(PASSED, "; ".join(doubts))
    return Checks(FAILED, "; ".join([*doubts, f"it has no mean dwell, since it fails verification: {outcome.worst}"]))


def summary_of_warnings(grid: Grid, warnings_of_points: np.ndarray) -> list[str]:
    """Return the sweep's own warnings: none, or one that counts the flagged points and quotes the first.

    `warnings_of_points` is over the flat index of the grid, and is "" where a point has no warning.
    """
    flagged = np.flatnonzero(warnings_of_points != "")
    if not flagged.size:
        return []
    first = int(flagged[0])
    place = ", ".join(f"{name} = {value:g}" for name, value in grid.values_at(first).items())
    verb = "is" if flagged.size == 1 else "are"
    return [
        f"{flagged.size:,} of the {grid.size:,} points {verb} flagged, and the variable `warning` says why. "
        f"At {place}: {warnings_of_points[first]}"
    ]
