"""The pilot: short trial runs that find a network's time scale, its cost and how long it remembers its start.

The direct kernel starts every trajectory from the same counts, and discards a burn-in of some cycles (a *cycle* is one
dwell in each state). `kernels.py` calls the pilot to choose that burn-in, or to check the user's `warmup`. The trials
always run on the host with one seed, so what they find depends on the model alone.

A *regime* is a region of counts in which a network stays for long, such as one branch of a bistable system.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.bins import FIRST_OCTAVE, OCTAVES
from gpuswitch.chains.program import Program
from gpuswitch.chains.rate_equations import distant_regime
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.direct.step import WAIT_UNIT, wait_unit_word
from gpuswitch.sampler.direct.tables import MAX_CYCLES, DirectTables, EnsembleTables, Overdue
from gpuswitch.sampler.hidden_regimes import search_regimes
from gpuswitch.sampler.host import running_batch
from gpuswitch.sampler.rare_switches import ways_out
from gpuswitch.sampler.slow_reactions import TURNOVERS, SlowReaction, slow_reactions
from gpuswitch.sampler.trial import SEED, Stalled, TooLong, Trial, blocks_between_looks, run_trial
from gpuswitch.support.errors import InputError
from gpuswitch.support.progress import report_stage, solving
from gpuswitch.support.wording import scientific

SCOUTS = 16  # trajectories in a first look or a brief check
TRAJECTORIES = 256  # in a trial that chooses the burn-in
SCOUT_EVENTS = 2 * 10**7  # that a dwell may take, while nothing is known of the network
MOST_SCOUT_EVENTS = 3 * 10**8  # and once FEWEST_EXITS dwells in its state have been seen to end
FEWEST_EXITS = SCOUTS
BUDGET = 6e10  # for choosing a burn-in, in events of the birth-death kernel: about a minute
MAX_CORRELATION = 0.25  # four standard errors of a correlation between TRAJECTORIES pairs
MAX_DRIFT = 4.5  # in standard errors of a mean
RELAXATIONS = 10  # relaxation times that a burn-in adds to the cycles that were seen to be needed
SLOW_RETURN_FACTOR = 2  # burn-ins within which a walker from an overdispersed start should return
RETURN_TIMES = 4  # of the slowest of several walkers that take longer: about ten lifetimes of their regime
MAX_BURN_IN_EVENTS = 1e8  # of one trajectory
HEADROOM = 22  # octaves from the mean cycle to the last edge of the bins
CHECKED_CYCLES = 200  # of each trajectory, at most, in the trial that checks a burn-in which the user has chosen
# The direct kernel's range, for a mean cycle or for an ensemble's last time.
SHORTEST_TIME = 1e-25
LONGEST_TIME = 1e25


class BurnIn(NamedTuple):
    """A burn-in, and what the pilot has found out about it. A doubt is a sentence for the user."""

    cycles: int
    trial: Trial | None = None  # the longest that was run
    slow_changes: tuple[str, ...] = ()  # a doubt about a reaction that the burn-in does not outlast
    distant_regimes: tuple[str, ...] = ()  # a doubt about a regime that no trajectory has come to


def timed_for(tables: DirectTables, cycle_time: float) -> DirectTables:
    """Return the tables with a unit of time, and so with bins, that suit a mean cycle of this length."""
    if not SHORTEST_TIME < cycle_time < LONGEST_TIME:
        raise InputError(f"this network's time scale, about {cycle_time:.0e}, is beyond the direct kernel's range")
    cycle_octave = math.ceil(math.log2(cycle_time) - 1e-9)  # the offset keeps a round time's last bit from deciding
    time_unit = 2.0 ** (cycle_octave + HEADROOM - OCTAVES - FIRST_OCTAVE)
    constants = tables.constants.copy()
    constants[WAIT_UNIT] = wait_unit_word(time_unit)
    return replace(tables, time_unit=time_unit, constants=constants)


def scout(tables: DirectTables, may_raise_limit: bool = False) -> Trial:
    """Take a first look at a network's cycles, and repeat it with other bins until they hold its dwells.

    With `may_raise_limit`, it is also repeated with a higher `max_events`, if a dwell has passed that although others
    in the same state have ended.
    """
    guess = 1e4 / max(tables.total_rate(tables.program.start), 1e-15)
    while True:
        try:
            trial = run_trial(timed_for(tables, guess), SCOUTS, cycles=1)
        except Stalled as error:
            stall = error.stall
            if may_raise_limit and stall.exits >= FEWEST_EXITS and tables.max_events < MOST_SCOUT_EVENTS:
                tables = tables.with_max_events(MOST_SCOUT_EVENTS)
                continue
            advice = ways_out(tables, 2 * stall.events_per_dwell, is_lower_limit=not stall.exits)
            raise Overdue(f"{error}. {stall}. {advice}") from None
        if 2.0**-30 < trial.cycle_time / guess < 2.0 ** (HEADROOM - 6):
            return trial
        guess = trial.cycle_time


def find_burn_in(tables: DirectTables, events_per_cycle: float, is_regime_known: bool = False) -> BurnIn:
    """Choose a burn-in, by doubling the cycles of a trial until the counts at its end owe nothing to those halfway.

    All trials have the same seed, so one trial's end is halfway along the next one's trajectories. Raises InputError if
    the BUDGET runs out first, or if no burn-in outlasts a slow reaction or another regime. With `is_regime_known`, the
    enumeration has shown that the starting regime is the one to describe, and no other is searched for.
    """
    cycles = 1
    work = 0.0
    previous: Trial | None = None
    while True:
        work += TRAJECTORIES * (cycles + 1) * events_per_cycle * tables.event_cost
        if work > BUDGET or cycles > MAX_CYCLES / 20:
            raise _unsettled(tables, cycles, events_per_cycle)
        trial = run_trial(tables, TRAJECTORIES, cycles)
        events_per_cycle = trial.events_per_cycle
        memory = 1.0 if previous is None else _memory(previous.final_counts, trial.final_counts)
        if memory < MAX_CORRELATION:
            # The correlation has decayed over cycles / 2. One below 0.15 is mostly noise, and is taken as that.
            e_foldings = -math.log(max(memory, 0.15))
            burn_in = math.ceil(cycles + RELAXATIONS * cycles / 2 / e_foldings)
            # What has hardly changed shows no memory, and may have the longest. Longer trials are worth their cost if
            # they can see such a reaction fire.
            spare_events = BUDGET / 20 / tables.event_cost
            slow = slow_reactions(tables, trial, cycles, burn_in, spare_events)
            longest_visible_period = spare_events / (TURNOVERS * TRAJECTORIES * events_per_cycle)
            if all(each.period > longest_visible_period for each in slow):
                if is_regime_known:
                    return BurnIn(burn_in, trial)
                if slow:
                    cause = _describe_slow_reaction(tables.program, trial, slow[0])
                    raise _create_regime_error(f"{cause}, too seldom for the pilot to see", burn_in)
                return _extend_to_other_regimes(tables.program, trial, burn_in)
        cycles *= 2
        previous = trial


def _extend_to_other_regimes(program: Program, trial: Trial, burn_in: int) -> BurnIn:
    """Return a burn-in that also outlasts the regimes that the trial has not visited. Raise InputError if none does."""
    search = search_regimes(program, trial.visited, SLOW_RETURN_FACTOR * burn_in * trial.events_per_cycle)
    if search.trap is not None:
        cause = f"it has another regime, around {program.describe(search.trap)}, which no pilot trajectory left"
        raise _create_regime_error(cause, burn_in)
    # Two regimes equilibrate no more slowly than either is left.
    return_cycles = max(search.return_cycles, search.return_time / trial.cycle_time)
    if return_cycles <= SLOW_RETURN_FACTOR * burn_in:
        return _check_rate_equations(burn_in, program, trial)
    if RETURN_TIMES * return_cycles * trial.events_per_cycle > MAX_BURN_IN_EVENTS:
        cause = (
            f"it has a regime that lasts as long as {scientific(return_cycles, 1)} cycles, which no burn-in outlasts"
        )
        raise _create_regime_error(cause, burn_in)
    return BurnIn(math.ceil(RETURN_TIMES * return_cycles), trial)


def _create_regime_error(cause: str, burn_in: int) -> InputError:
    """Return the error for a network whose long-run average the direct kernel cannot reach."""
    return InputError(
        f"the direct kernel cannot give this network's long-run dwells: {cause}. `gpuswitch exact MODEL` and "
        f'kernel="table" (--kernel table) average over all regimes, if the state space fits in memory. To sample only '
        f"the regime of the starting counts, set warmup={burn_in} (--warmup {burn_in})"
    )


def _describe_slow_reaction(program: Program, trial: Trial, slow: SlowReaction) -> str:
    if slow.period < math.inf:
        how_often = f"about once in {scientific(slow.period, 1)}"
    else:
        how_often = f"less than once in {scientific(trial.cycles_run, 1)}"
    return f"through {program.reaction_names[slow.reaction]}, {slow.species} changes {how_often} cycles"


def _unsettled(tables: DirectTables, cycles: int, events_per_cycle: float) -> InputError:
    """Return the error for a pilot that cannot afford its next trial, of so many cycles."""
    each = f"{scientific(events_per_cycle)} events each"
    if cycles <= 2:
        return InputError(
            f"this network's cycles are too costly for a pilot to choose a burn-in, at {each}, so set warmup and "
            f"cycles_per_trajectory yourself. {ways_out(tables, events_per_cycle)}"
        )
    return InputError(
        f"this network still remembers its start after {cycles // 2:,} cycles, at {each}; it may have no stationary "
        "distribution. If it has, set warmup and cycles_per_trajectory yourself"
    )


def check_burn_in(tables: DirectTables, events_per_cycle: float, warmup: int) -> BurnIn:
    """Look briefly for what the user's burn-in of `warmup` cycles cannot forget. A costly network is not looked at."""
    spare_events = BUDGET / 300 / tables.event_cost
    affordable_cycles = int(spare_events / SCOUTS / events_per_cycle) - 1
    cycles = min(affordable_cycles, CHECKED_CYCLES)
    if cycles < 1:
        return BurnIn(warmup)
    try:
        trial = run_trial(tables, SCOUTS, cycles, most_events=10 * spare_events)
    except TooLong:
        return BurnIn(warmup)
    # With this horizon, a reaction counts as rare if it fires less than once in the burn-in.
    horizon = math.ceil(TURNOVERS * max(warmup, 1))
    slow = slow_reactions(tables, trial, horizon, warmup, spare_events)
    if warmup > cycles:
        # So short a trial cannot say that a reaction which it has not seen is too rare, nor that a regime is remote.
        slow = [each for each in slow if each.period < math.inf]
    if slow:
        warning = (
            f"{_describe_slow_reaction(tables.program, trial, slow[0])}, too seldom for a warmup of {warmup:,}. The "
            "run describes the network as it was started, and not its long-run average; for that, set a warmup that is "
            "several times as long, or solve a smaller network exactly"
        )
        return BurnIn(warmup, trial, slow_changes=(warning,))
    return BurnIn(warmup, trial) if warmup > cycles else _check_rate_equations(warmup, tables.program, trial)


def _check_rate_equations(burn_in: int, program: Program, trial: Trial) -> BurnIn:
    """Return the burn-in, with a warning if the rate equations have a regime that the trial has missed."""
    cycles_seen = scientific(trial.cycles_run, 1)
    if description := distant_regime(program, trial.visited):
        doubt = (
            f"the rate equations have another regime, {description}, which the network did not reach in a trial of "
            f"{cycles_seen} cycles. The run describes the regime that the starting counts lead to, and not the "
            "long-run average; to ask about the other, start there"
        )
        return BurnIn(burn_in, trial, distant_regimes=(doubt,))
    return BurnIn(burn_in, trial)


def _memory(earlier_counts: np.ndarray, later_counts: np.ndarray) -> float:
    """Return the greatest correlation of a species with itself between two moments, or 1 if one still drifts.

    Both arrays are over (trajectory, species). Square roots are compared, so that a few large counts do not decide.
    """
    earlier = np.sqrt(earlier_counts)
    later = np.sqrt(later_counts)
    change = later - earlier
    allowed_drift = MAX_DRIFT * change.std(axis=0) / math.sqrt(len(change)) + 1e-9
    if (np.abs(change.mean(axis=0)) > allowed_drift).any():
        return 1.0
    earlier = earlier - earlier.mean(axis=0)
    later = later - later.mean(axis=0)
    correlations = (earlier * later).mean(axis=0) / (earlier.std(axis=0) * later.std(axis=0) + 1e-9)
    return float(np.abs(correlations).max())


@solving()
def events_per_trajectory(tables: EnsembleTables) -> float:
    """Measure the mean number of events in a trajectory of an ensemble.

    Trajectories that are too long for a trial are judged by their beginning.
    """
    work = running_batch(Batch(tables, SEED, 0, SCOUTS))
    while not work.advance(blocks_between_looks(tables)):
        unfinished = work.paused()
        events = 2 * float(unfinished["blocks"].max(initial=0))  # a block of random numbers serves two events
        report_stage(f"pilot: {scientific(events, 2)} events in a trajectory so far")
        if events > SCOUT_EVENTS * 1.5:
            reached = tables.times[-int(unfinished["stages_left"].max())]  # the time that the slowest is heading for
            return events * tables.times[-1] / reached
    return work.tally().events / SCOUTS
