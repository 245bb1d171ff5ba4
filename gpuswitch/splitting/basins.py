"""The pilot's first task: to tell whether a state is lasting or brief, and how soon its counts forget their past.

Plain walkers run for spans that double. They have *forgotten* once their counts at the end of a span neither correlate
with those at its start, nor differ from them on average. That span is the *memory*. A state is *lasting* if by then
nearly all walkers have stayed in it, and the walkers are then a sample of its *basin*.
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.chains.reachability import can_never_hold
from gpuswitch.splitting.scouts import Crowd, Scouts
from gpuswitch.support.errors import InputError

REPLICAS = 256  # walkers here, each of which later starts one replica
FIRST_SPAN = 32  # events
STAYING_SHARE = 0.95  # of the walkers in a lasting state, through one memory
MOST_CORRELATION = 0.25  # which is four standard errors. A false alarm here or below only doubles the span.
MOST_DEVIATES = 4.0
EXTRA_SPANS = 3  # that the walkers in a basin take once they have forgotten
FEWEST_SPANS = 10  # that any run takes with each replica
OFTEN = 30  # firings in all walkers together, which show what a reaction does
MOST_WAITING_EVENTS = 2e8  # in all walkers together, for a slow reaction to fire once in each


class Stay(NamedTuple):
    """What the pilot has learnt of the walkers that it started in one state, or of all walkers together."""

    crowd: Crowd  # in the basin of a lasting state. For a brief one, the last walkers that were still in it.
    is_lasting: bool
    memory: int  # in events. For a brief state, roughly those in which it is left.
    duration: float  # the mean time of the last span
    leavers: Crowd  # the most walkers that one span has left in the other state

    @property
    def state(self) -> int:
        """The state of the first walker, which is that of all unless they were followed through both."""
        return int(self.crowd.states[0])


def stay_in(scouts: Scouts, entrants: Crowd, first_span: int = FIRST_SPAN) -> Stay:
    """Follow walkers that are all in one state. After each span, copies of those that have stayed replace the rest."""
    state = int(entrants.states[0])
    program = scouts.program
    if can_never_hold(program, program.conditions[1 - state], entrants.counts[0]):
        raise InputError(
            f"state {program.states[1 - state]} cannot be reached from {program.describe(entrants.counts[0])}: no "
            "sequence of reactions meets its condition. For a one-way switch, use `gpuswitch first-passage`"
        )
    scouts.task = f"waiting for the walkers in {program.states[state]} to forget their start"
    crowd = entrants.resized(REPLICAS)
    leavers = crowd.chosen(np.arange(0))
    span = first_span
    while True:
        after = _after_span(scouts, crowd, span)
        leavers = max(leavers, after.chosen(after.states != state), key=lambda each: each.size)
        stayed = after.switches == 0
        duration = float(after.times.mean())
        if not stayed.any():
            return Stay(crowd, False, span, duration, leavers)
        stayers = after.chosen(stayed)
        # The test needs many walkers. Where few stay, it is made in a later span or not at all.
        if stayed.mean() >= 0.5 and _has_forgotten(scouts, crowd.chosen(stayed), stayers, span):
            if stayed.mean() >= STAYING_SHARE:
                return Stay(_without_stragglers(scouts, stayers, span), True, span, duration, leavers)
            return Stay(stayers, False, round(span / (1 - stayed.mean())), duration, leavers)
        crowd = stayers.resized(REPLICAS)
        span *= 2


def _without_stragglers(scouts: Scouts, crowd: Crowd, span: int) -> Crowd:
    """Move a basin's walkers on. No test sees one that lingers near the barrier, but it would spoil the levels."""
    for _ in range(EXTRA_SPANS):
        after = scouts.moved(crowd.resized(REPLICAS), span)
        if not after.switches.all():
            crowd = after.chosen(after.switches == 0)
    return crowd.resized(REPLICAS)


def stationary(scouts: Scouts, crowd: Crowd, first_span: int = FIRST_SPAN) -> Stay:
    """Follow walkers through both states until they have forgotten their start, for a switch that is not rare."""
    scouts.task = "waiting for its walkers to forget their start"
    crowd = crowd.resized(REPLICAS)
    span = first_span
    while True:
        after = _after_span(scouts, crowd, span)
        if _has_forgotten(scouts, crowd, after, span):
            return Stay(after, False, span, float(after.times.mean()), after)
        crowd = after
        span *= 2


def _after_span(scouts: Scouts, crowd: Crowd, span: int) -> Crowd:
    """Move the walkers, unless a run with so long a memory would be far beyond the budget."""
    scouts.require_room_for(FEWEST_SPANS * REPLICAS * span)
    return scouts.moved(crowd, span)


def _has_forgotten(scouts: Scouts, before: Crowd, after: Crowd, span: int) -> bool:
    """Tell whether walkers have forgotten in a span where they began it."""
    first = _features(scouts, before)
    last = _features(scouts, after)
    covariances = ((first - first.mean(axis=0)) * (last - last.mean(axis=0))).mean(axis=0)
    if (covariances > MOST_CORRELATION * first.std(axis=0) * last.std(axis=0)).any() or _means_differ(first, last):
        return False

    # A count that has changed in only a few walkers shows neither. It is slow if its variance takes long to build up.
    program = scouts.program
    duration = after.times.mean()
    rates = mean_rates(scouts, after)
    diffusion = rates @ program.changes**2 / 2
    if (after.counts.var(axis=0) > diffusion * duration)[program.influences()].any():
        return False

    for reaction in seldom_reactions(scouts, after, duration):
        events_to_see_it = REPLICAS * span / (rates[reaction] * duration)
        is_within_reach = events_to_see_it < MOST_WAITING_EVENTS
        if is_within_reach and has_lasting_effect(scouts, after, scouts.moved(fired(scouts, after, reaction), span)):
            return False
    return True


def _features(scouts: Scouts, crowd: Crowd) -> np.ndarray:
    """Return the state and the counts that can influence it, over (walker, feature)."""
    return np.column_stack([crowd.states, crowd.counts[:, scouts.program.influences()]]).astype(float)


def _means_differ(first: np.ndarray, second: np.ndarray) -> bool:
    variance = first.var(axis=0) / len(first) + second.var(axis=0) / len(second)
    return bool((np.abs(first.mean(axis=0) - second.mean(axis=0)) > MOST_DEVIATES * np.sqrt(variance)).any())


def mean_rates(scouts: Scouts, crowd: Crowd, copies: np.ndarray | float = 1.0) -> np.ndarray:
    """Return each reaction's mean rate over time, with each walker counted as so many `copies`."""
    rates = scouts.program.values(scouts.program.rates, crowd.counts)
    waits = 1 / np.maximum(rates.sum(axis=1), 1e-300)  # they weigh the walkers, which stop after a number of events
    return (waits * copies) @ rates / waits.sum()


def seldom_reactions(scouts: Scouts, crowd: Crowd, duration: float) -> list[int]:
    """Return the reactions that can fire in these walkers and can influence the state, but seldom do in a span."""
    program = scouts.program
    firings = mean_rates(scouts, crowd) * duration * crowd.size
    can_matter = program.changes[:, program.influences()].any(axis=1)
    return np.flatnonzero(can_matter & (firings > 0) & (firings < OFTEN)).tolist()


def fired(scouts: Scouts, crowd: Crowd, reaction: int) -> Crowd:
    """Return walkers that have just fired a reaction, drawn from these in proportion to its rate."""
    program = scouts.program
    shares = np.cumsum(program.values(program.rates[reaction : reaction + 1], crowd.counts)[:, 0])
    drawn = crowd.chosen(np.searchsorted(shares, (np.arange(REPLICAS) + 0.5) / REPLICAS * shares[-1]))
    counts = drawn.counts + program.changes[reaction]
    holds = program.values(program.conditions, counts) > 0
    return drawn._replace(counts=counts, states=np.select([holds[:, 0], holds[:, 1]], [0, 1], drawn.states))


def has_lasting_effect(scouts: Scouts, crowd: Crowd, later: Crowd) -> bool:
    """Tell whether walkers that have been disturbed still differ, a memory `later`, from the undisturbed `crowd`.

    Those that have left the crowd's state are not compared, since to switch is no hidden change.
    """
    later = later.chosen(np.isin(later.states, crowd.states))
    return later.size >= OFTEN and _means_differ(_features(scouts, crowd), _features(scouts, later))
