"""Why a mean from splitting cannot be trusted, or is less than was asked for, in sentences for the user."""

import math
from typing import NamedTuple

import numpy as np

from gpuswitch.splitting.basins import OFTEN
from gpuswitch.splitting.checkpoint import Splitting
from gpuswitch.splitting.estimates import Verdict
from gpuswitch.splitting.plan import NEGLIGIBLE
from gpuswitch.support.wording import scientific

MAX_DEVIATION = 5  # from the exact mean, in standard errors


class Doubt(NamedTuple):
    """A warning, and the states whose means are withheld because of it."""

    text: str
    states: tuple[int, ...] = ()


def doubts_of(run: Splitting) -> list[Doubt]:
    """Return all doubts about a run."""
    cause = _cause_of_failure(run)
    if cause:
        return [Doubt(f"no mean dwell can be trusted: {cause}", (0, 1))]
    assert run.verdict is not None
    doubts = _doubts_of_errors(run, run.verdict)
    doubts += _compare_with_solver(run, run.verdict)
    return doubts + _doubts_of_pilot(run, run.verdict) + _doubts_of_coordinate(run)


def _compare_with_solver(run: Splitting, verdict: Verdict) -> list[Doubt]:
    """Withhold both means if one that has passed its other tests contradicts the exact one."""
    for state, exact_mean in enumerate(run.plan.exact_means):
        ratio = verdict.estimate.means[state] * run.time_unit / exact_mean
        if verdict.is_sound[state] and abs(math.log(ratio)) > MAX_DEVIATION * verdict.estimate.errors[state]:
            text = (
                f"no mean dwell can be trusted: splitting gives {scientific(ratio, 2)} times the exact mean dwell in "
                f"{run.model.states[state]}; use `gpuswitch exact MODEL`, which solves this model in seconds"
            )
            return [Doubt(text, (0, 1))]
    return []


def _doubts_of_coordinate(run: Splitting) -> list[Doubt]:
    """Say where a user's coordinate has not been used, since two results are then less independent than they seem."""
    if run.given is None:
        return []
    return [
        Doubt(f"{run.given.text} misses a way out of {run.model.states[source.state]}, so {used.text} was used")
        for source in run.plan.sources
        if (used := source.coordinate) and used not in (run.given, run.given.reversed())
    ]


def _way_on(run: Splitting) -> str:
    if not run.finished:
        return "continue the run with `gpuswitch resume`"
    return f"raise the budget of {scientific(run.budget, 2)} events, or give a better coordinate"


def _cause_of_failure(run: Splitting) -> str:
    """Say why a run has no estimate at all, or return "" if it has one."""
    if run.plan.failure:
        return run.plan.failure
    stuck = run.stuck_walker
    if stuck is not None:
        return (
            f"some walkers are caught near {run.tables[0].program.describe(stuck)}, in a long-lived regime that the "
            "pilot did not find; a state may have only one, so let each condition hold in the middle of its own"
        )
    if run.has_too_many_walkers:
        return "the walkers have outgrown their memory limit, so the levels are poor; give a better coordinate"
    if run.has_overrun:
        return f"the walkers have multiplied far beyond the forecast, so the levels are poor; {_way_on(run)}"
    if run.verdict is None or not run.verdict.has_enough_rounds:
        return f"there have been too few rounds to test the errors; {_way_on(run)}"
    if not np.isfinite(run.verdict.estimate.errors).all():
        return f"at most one replica has seen a switch; {_way_on(run)}"
    return ""


def _doubts_of_errors(run: Splitting, verdict: Verdict) -> list[Doubt]:
    """Return what the tests of the replicas have found."""
    doubts = []
    for state, name in enumerate(run.model.states):
        opening = f"the mean dwell in {name} cannot be trusted"
        error = verdict.estimate.errors[state]
        if verdict.is_skewed[state]:
            carriers = max(1 / verdict.estimate.variance_of_variance[state], 1)
            cause = f"only about {carriers:.0f} of the replicas carry its error, so rarer paths may carry far more"
            doubts.append(Doubt(f"{opening}: {cause}; {_way_on(run)}", (state,)))
        elif verdict.has_drifted[state]:
            cause = "the flux has not settled, since the first and the second half of the run disagree"
            doubts.append(Doubt(f"{opening}: {cause}; {_way_on(run)}", (state,)))
        elif error > run.precision and run.finished:
            shortfall = f"has an error of {error:.2%}, where {run.precision:.2%} was asked for"
            doubts.append(Doubt(f"the mean dwell in {name} {shortfall}; {_way_on(run)}"))
    return doubts


def _doubts_of_pilot(run: Splitting, verdict: Verdict) -> list[Doubt]:
    """Return what the pilot has found that no replica has seen.

    If no state is lasting, the means describe the regime of the starting counts, as those of `sample` do. Otherwise
    they reach over times in which the network may well leave that regime.
    """
    plan = run.plan
    means = verdict.estimate.means * run.time_unit
    findings = []  # with whether each spoils the means
    unsampled = [slow for slow in plan.slow_reactions if run.firings_of(slow) < OFTEN]
    unsampled.sort(key=lambda slow: slow.rate * means[slow.state])
    for slow in {slow.name: slow for slow in unsampled}.values():  # each once, in the state where it matters more
        text = (
            f"{slow.name} fires only once in {scientific(1 / slow.rate, 1)} units of time in "
            f"{run.model.states[slow.state]}, which is too seldom to be sampled, and it changes what follows"
        )
        findings.append(
            (text, slow.sampled_rate == 0 or slow.rate * means[slow.state] > min(NEGLIGIBLE, run.precision / 3))
        )
    if plan.other_regime:
        text = f"the rate equations have another regime, {plan.other_regime}, which no walker was seen to visit"
        findings.append((text, any(plan.is_lasting)))

    return [
        Doubt(f"no mean dwell can be trusted: {text}", (0, 1))
        if spoils
        else Doubt(f"these means leave something out, although in the long run it may decide them: {text}")
        for text, spoils in findings
    ]
