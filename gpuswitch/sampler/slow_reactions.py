"""Finding the reactions that fired too seldom in a trial, although what they change lasts.

A burn-in cannot forget the start before such a reaction has fired a few times, and no drift or correlation shows it
until then. The pilot asks for them before it trusts a trial.

A reaction's *period* is the mean number of cycles between its firings. A step is *rare* if its period is long: that of
a whole reaction, or that of a frequent reaction at a *bottleneck*, some counts that few trajectories get past. A rare
step is *slow* if it changes a total that the frequent reactions conserve, or if a *probe* shows that trajectories which
start just before it and just after it stay different.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpuswitch.chains.exploration import compute_valid_rates
from gpuswitch.chains.program import MAX_COUNT, Program
from gpuswitch.chains.state_space import key_weights
from gpuswitch.sampler.direct.tables import DirectTables, NetworkFault
from gpuswitch.sampler.trial import TooLong, Trial, run_trial

TURNOVERS = 1.5  # firings in a trajectory, below which a reaction counts as rare. A pair then makes three changes.
# The random walk that looks for counts at which a rare reaction can fire.
WALKERS = 64
WALK_STEPS = 300
PERSISTENCE = 0.95  # the chance that a walker repeats its reaction, which takes it far along one species
# Counts are a bottleneck if they have a COMMON_SHARE of the events, and a reaction has under NARROW of its mean rate.
COMMON_SHARE = 0.02
NARROW = 0.1
FEW_STEPS = 0.01  # so is the edge of the visited counts, if fewer steps beyond it than this were to be expected
PROBE_TRAJECTORIES = 64
MAX_DIFFERENCE = 6.0  # between a probe's two trials, in standard errors: chance gives as much once in 1e7 comparisons
_TINY = 1e-300  # stands for zero in a divisor


class SlowReaction(NamedTuple):
    """A reaction that a burn-in does not outlast."""

    reaction: int
    period: float  # in cycles; infinite where it is not known
    species: str  # one that it changes


class _RareStep(NamedTuple):
    """A firing of a reaction that is seldom seen."""

    reaction: int
    counts: np.ndarray  # at which it can be taken
    period: float
    allowance: int = 0  # cycles that it may take to be forgotten, beyond the length of the trial


def slow_reactions(tables: DirectTables, trial: Trial, cycles: int, warmup: int, budget: float) -> list[SlowReaction]:
    """Return the reactions that fire less than TURNOVERS times in `cycles`, and are not forgotten in `warmup` cycles.

    `budget` is the number of events that probes may take. The slowest of those whose period is known comes first: the
    others often wait for it.
    """
    program = tables.program
    changes = program.changes * program.influences()  # of the species that can influence the states
    periods = _periods(program, trial)
    is_rare = changes.any(axis=1) & (periods * TURNOVERS > cycles)
    places = _places_to_fire(program, trial.visited, np.flatnonzero(is_rare))
    steps = [_RareStep(reaction, counts, float(periods[reaction]), warmup) for reaction, counts in places.items()]
    steps += [each for each in _bottlenecks(program, trial, changes, ~is_rare) if each.period * TURNOVERS > cycles]
    if not steps:
        return []

    # The columns are the sums of counts that the frequent reactions conserve. Only a rare reaction can change one.
    conserved = linalg.null_space(changes * ~is_rare[:, None])
    budget = max(budget, 3 * trial.events)  # however costly the trial was, the slowest step can be probed
    found: list[SlowReaction] = []
    for step in sorted(steps, key=lambda each: (math.isinf(each.period), -each.period)):
        change = changes[step.reaction]
        lasting_change = np.abs(conserved @ (change @ conserved)) * (change != 0)
        probe_events = 2 * PROBE_TRAJECTORIES * (step.allowance + cycles + 1) * trial.events_per_cycle
        if lasting_change.max() > 1e-6:
            found.append(SlowReaction(step.reaction, step.period, program.species[lasting_change.argmax()]))
        elif not found and budget >= probe_events:
            budget -= probe_events
            if _is_remembered(tables, step, cycles, probe_events):
                found.append(SlowReaction(step.reaction, step.period, program.species[np.abs(change).argmax()]))
    return found


def _periods(program: Program, trial: Trial) -> np.ndarray:
    """Return the mean number of cycles between the firings of each reaction.

    A reaction that has not fired is judged by its share of the total rate at the counts that were visited. Its period
    is infinite if it has no rate at any of them.
    """
    per_cycle = trial.firings / trial.cycles_run
    if not per_cycle.all():
        rates = compute_valid_rates(program, trial.visited)
        shares = (rates / np.maximum(rates.sum(axis=1, keepdims=True), _TINY)).mean(axis=0)
        expected = np.minimum(shares * trial.events_per_cycle, 1 / trial.cycles_run)
        per_cycle = np.where(per_cycle > 0, per_cycle, expected)
    return np.divide(1, per_cycle, out=np.full(per_cycle.size, math.inf), where=per_cycle > _TINY)


def _bottlenecks(program: Program, trial: Trial, changes: np.ndarray, is_frequent: np.ndarray) -> Iterator[_RareStep]:
    """Yield the steps that frequent reactions take at counts where their rate is so small that few got past."""
    rates = compute_valid_rates(program, trial.visited)
    total_rates = np.maximum(rates.sum(axis=1), _TINY)
    for reaction in np.flatnonzero(is_frequent & changes.any(axis=1)).tolist():
        rate = rates[:, reaction]
        for is_here in _narrow_places(trial.visited, rates, changes, reaction):
            per_cycle = float((rate / total_rates * is_here).mean()) * trial.events_per_cycle
            if per_cycle > _TINY:
                likeliest_counts = trial.visited[(rate * is_here).argmax()]
                yield _RareStep(reaction, likeliest_counts, 1 / per_cycle)


def _narrow_places(visited: np.ndarray, rates: np.ndarray, changes: np.ndarray, reaction: int) -> list[np.ndarray]:
    """Return a mask over the `visited` counts for each bottleneck of one reaction. `rates` are those at `visited`."""
    rate = rates[:, reaction]
    is_changed = changes[reaction] != 0
    # A level is one set of values of the species that this reaction changes. Its key is a random linear hash, so that
    # a firing adds the same to every key.
    weights = key_weights(int(is_changed.sum()))
    keys, level_of = np.unique(visited[:, is_changed] @ weights, return_inverse=True)
    visits = np.bincount(level_of)
    mean_rates = np.bincount(level_of, rate) / visits
    is_narrow = (visits >= COMMON_SHARE * rate.size) & (mean_rates < NARROW * rate.mean())
    places = [level_of == level for level in np.flatnonzero(is_narrow)]

    keys_after_firing = keys + changes[reaction, is_changed] @ weights
    leads_beyond = ~np.isin(keys_after_firing, keys) & ~is_narrow
    is_at_edge = leads_beyond[level_of]
    # At the edge of an ordinary tail, a step further is about as likely as a step back.
    rate_of_leaving = np.maximum(rates @ changes[:, is_changed].any(axis=1), _TINY)
    expected_steps_beyond = (rate / rate_of_leaving)[is_at_edge].sum()
    if expected_steps_beyond < FEW_STEPS:
        places.append(is_at_edge)
    return places


def _places_to_fire(program: Program, visited: np.ndarray, reactions: np.ndarray) -> dict[int, np.ndarray]:
    """Return some counts at which each of these reactions can fire. One for which none are found is left out.

    A reaction may need counts that the trial did not come by. Walkers look for those: they take any reaction that can
    fire, however small its rate.
    """
    places: dict[int, np.ndarray] = {}
    if reactions.size == 0:
        return places
    generator = np.random.default_rng(0)
    counts = visited
    chosen = generator.integers(len(program.rates), size=len(counts))
    for _ in range(WALK_STEPS):
        can_fire = compute_valid_rates(program, counts) > 0
        for reaction in reactions[can_fire[:, reactions].any(axis=0)].tolist():
            places.setdefault(reaction, counts[can_fire[:, reaction].argmax()])
        if len(places) == reactions.size:
            break

        # The first pass picks the walkers from all visited counts. Later ones only shuffle them.
        walkers = np.resize(generator.permutation(len(counts)), WALKERS)
        counts = counts[walkers]
        can_fire = can_fire[walkers]
        chosen = chosen[walkers]

        repeats = can_fire[np.arange(WALKERS), chosen] & (generator.random(WALKERS) < PERSISTENCE)
        any_possible = (can_fire * generator.random(can_fire.shape)).argmax(axis=1)
        chosen = np.where(repeats, chosen, any_possible)
        moved = np.minimum(counts + program.changes[chosen], MAX_COUNT)
        counts = np.where(can_fire.any(axis=1, keepdims=True), moved, counts)
    return places


def _is_remembered(tables: DirectTables, step: _RareStep, cycles: int, expected_events: float) -> bool:
    """Tell whether trajectories that start just before a step and just after it still differ when a trial ends."""

    def trial_from(start: np.ndarray) -> Trial | None:
        started_there = replace(tables, program=replace(tables.program, start=start))
        try:
            return run_trial(started_there, PROBE_TRAJECTORIES, cycles, step.allowance, 10 * expected_events + 1e6)
        except (TooLong, NetworkFault):
            return None

    before = trial_from(step.counts)
    after = trial_from(step.counts + tables.program.changes[step.reaction])
    if before is None:
        return False  # there is nothing to compare with
    if after is None:
        return True  # the step leads to a fault, or to far longer cycles
    influences = tables.program.influences()
    one = _outcomes(before, influences)
    other = _outcomes(after, influences)
    difference = np.abs(one.mean(axis=0) - other.mean(axis=0))
    error = np.sqrt((one.var(axis=0, ddof=1) + other.var(axis=0, ddof=1)) / PROBE_TRAJECTORIES)
    return bool((difference > MAX_DIFFERENCE * error + 1e-9).any())


def _outcomes(trial: Trial, species: np.ndarray) -> np.ndarray:
    """Return, for each trajectory of a probe, the roots of the marked species' final counts and its typical dwells.

    A probe has as many trajectories as there are groups, so each group is one trajectory.
    """
    return np.column_stack([np.sqrt(trial.final_counts[:, species]), trial.typical_dwells])
