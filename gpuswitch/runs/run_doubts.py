"""All that casts doubt on a run or an ensemble: what was known before it began, and what its counts show.

A *doubt* is a sentence that warns of a limit to a result's accuracy. `dataset.py` keeps the doubts in the attribute
"warnings", and the public functions raise each as an AccuracyWarning.
"""

from collections.abc import Iterator

import numpy as np

from gpuswitch.chains.compiled import CompiledModel
from gpuswitch.chains.enumeration import NotEnumerable
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.contrasts import start_up_tests
from gpuswitch.sampler.direct.tables import EARLY, LATE
from gpuswitch.support.errors import InputError
from gpuswitch.support.significance import FALSE_ALARM, chance_of_worst


def doubts_of_run(checkpoint: Checkpoint, false_alarm: float = FALSE_ALARM) -> list[str]:
    """Return all doubts. A correct run is warned of too short a burn-in with probability `false_alarm`."""
    doubts = known_doubts(checkpoint) + list_reasons_to_withhold(checkpoint, false_alarm)
    if checkpoint.kind == "run" and np.count_nonzero(checkpoint.progress.tally.group_counts.any(axis=(1, 2))) == 1:
        doubts.append(
            "the standard errors are NaN, since they need two or more trajectories; ask for at least "
            f"{2 * checkpoint.tables.cycles:,} samples, or set a lower cycles_per_trajectory"
        )
    return doubts


def list_reasons_to_withhold(checkpoint: Checkpoint, false_alarm: float = FALSE_ALARM) -> list[str]:
    """Return the doubts that the counts raise. With any of them, a run gives no means or occupancies."""
    if checkpoint.kind != "run" or not checkpoint.samples:
        return []
    reasons = []
    group_counts = checkpoint.progress.tally.group_counts
    if overflow_count := int(group_counts[..., -1].sum()):
        reasons.append(f"{overflow_count:,} dwells outlasted the last bin's edge, so no mean dwell is given")
    if checkpoint.tables.has_burn_in:
        reasons += _doubts_of_burn_in(checkpoint, false_alarm)
    return reasons


def known_doubts(checkpoint: Checkpoint) -> list[str]:
    """Return the doubts that do not depend on the counts, and so are known before sampling."""
    if checkpoint.doubts is None:
        return list(_doubts_of_earlier_release(checkpoint))
    return list(checkpoint.doubts)


def _doubts_of_burn_in(checkpoint: Checkpoint, false_alarm: float) -> Iterator[str]:
    """Yield a doubt if the trajectories' early dwells differ from their late ones, in either state."""
    tables = checkpoint.tables
    tally = checkpoint.progress.tally
    early = tally.counts[EARLY]
    late = tally.counts[LATE]
    whole = tally.group_counts
    tests = [start_up_tests(early[:, state], late[:, state], whole[:, state], tables.edges) for state in (0, 1)]
    z = np.concatenate([each.z for each in tests])
    worst = float(np.abs(z).max())
    if chance_of_worst(worst, z.size) <= false_alarm:
        yield (
            f"early and late dwells differ by {worst:.1f} sigma, so the warmup of {tables.burn_in_cycles:,} is too "
            "short: the counts are biased, and no mean dwell is given; set a longer one"
        )


def _doubts_of_earlier_release(checkpoint: Checkpoint) -> Iterator[str]:
    """Yield the doubts about a store that kept none. The releases that wrote such stores had two known faults."""
    if checkpoint.tables.is_too_coarse:
        yield (
            "this ensemble was sampled with one unit of time, which is too coarse for its earliest times; they may "
            "be wrong, so sample it anew"
        )
    is_enumerated_network = checkpoint.compiled.program is not None and checkpoint.tables.kernel == "table"
    if is_enumerated_network and _has_other_regime(checkpoint.compiled):
        yield (
            "this network has more than one regime, and the run may describe one that its starting counts do "
            "not lead to; verify it, or sample it anew"
        )


def _has_other_regime(network: CompiledModel) -> bool:
    """Tell whether enumeration finds that a network can leave its starting regime, or refuses it as unsound."""
    try:
        return network.truncation().departures > 0
    except NotEnumerable:
        return False
    except InputError:
        return True
