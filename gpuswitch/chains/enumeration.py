"""Enumerating a network's configurations, so that it becomes a finite Markov chain.

This is a finite state projection (Munsky and Khammash 2006). Counts are explored in rounds. Each round solves the chain
that is known so far, and explores further where jumps out of it are frequent, the likeliest counts first. Their method
lets such jumps end in an absorbing state. Here they are *blocked* instead, so that the chain has a stationary
distribution. `CompiledModel` calls `enumerate_configurations`.

- A *configuration* is a vector of counts, with the state (0 or 1) that it was reached in.
- A *class* is a communicating class: a largest set of configurations that all reach each other.
- A *cycle* is a dwell in each of the two states, and so takes two switches.
- A *regime* is a set of configurations in which the network goes through many cycles before it leaves. The chain that
  comes out is that of the regime to which the starting counts lead.
- A *doubt* is a sentence that warns the user of a regime that the chain leaves out or averages over.

References
----------
B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master equation",
Journal of Chemical Physics 124, 044104 (2006).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpuswitch.chains import regime_messages as messages
from gpuswitch.chains.elimination import TooMuchFillIn
from gpuswitch.chains.finite import FiniteChain, classes_of
from gpuswitch.chains.first_passage import (
    passage_through,
    switching_rates,
    upstream_of,
    without_jumps,
)
from gpuswitch.chains.forecast import estimate_infeasible_stationary_memory
from gpuswitch.chains.program import Program
from gpuswitch.chains.regimes import (
    ENDLESS_LIFETIME,
    LASTING_LIFETIME,
    NEGLIGIBLE,
    NOTABLE_LIFETIME,
    Exchange,
    find_regime,
)
from gpuswitch.chains.state_space import StateSpace
from gpuswitch.chains.stationary import Truncation
from gpuswitch.support.errors import InputError
from gpuswitch.support.memory import VARIABLE, in_units, limited_to, memory_limit, setting_for
from gpuswitch.support.progress import report_stage, solving
from gpuswitch.support.wording import scientific

CUT_ERROR = 1e-18  # the enumeration goes on until fewer jumps than this are blocked in a cycle
LEAST_ERROR = 1e-300  # stands for an error that has underflowed, since an error of 0 says that nothing is left out
FIRST_ROUND = 1500  # vectors of counts that the first round explores
# Each later round adds between these multiples of what is explored, so that all rounds cost a few times the last.
LEAST_GROWTH = 0.25
MOST_GROWTH = 2
LEAST_GAIN = 3.0  # in depth, as forecast.py defines it, of a round that has gone well
MOST_AFTER_A_FAULT = 80_000  # vectors; once switching is known to end, exploring on can only improve the message
SPARE_MARGIN = 100  # a round aims this many times below what is negligible, so as to be the last
LEAST_ESCAPE = 1e-190  # a way out with this probability is taken once in 1e290 events, given GIVE_UP_PROBABILITY
TYPICAL_VISITS = 1e-9  # a trajectory has arrived in a regime at a configuration that gets this many visits a cycle
LARGEST_MEMORY = 1e12  # bytes; no message suggests more

BEYOND_PRECISION = "this network's rate of switching is beyond double precision"


class NotEnumerable(InputError):
    """The error for a network that is sound as far as is known, but whose configurations cannot be enumerated.

    Such a network has no exact distribution, and must be sampled by the direct kernel.
    """


class _Unexplored(Exception):
    """The signal that no answer can be given before more is explored.

    `arrivals` says how often each unexplored configuration is reached, in the course of so many `events`. They must
    come to less than `negligible`. `otherwise` is what is known to be wrong, for when there is no room to go on.
    """

    def __init__(
        self, arrivals: np.ndarray, events: float, negligible: float, otherwise: InputError | None = None
    ) -> None:
        in_either_state = np.minimum(arrivals, 1e300).reshape(2, -1).sum(axis=0)  # a margin must be finite
        self.vectors = np.flatnonzero(in_either_state > 0)
        # Each vector may have an equal share of what is negligible.
        share = negligible / SPARE_MARGIN / max(self.vectors.size, 1)
        self.margins = np.log(in_either_state[self.vectors]) - np.log(share)
        with np.errstate(all="ignore"):
            self.depth = float(np.log(events) - np.log(in_either_state.sum()))  # as forecast.py defines it
        self.otherwise = otherwise


def enumerate_configurations(program: Program) -> Truncation:
    """Return the solved chain of the configurations that matter to a network's dwell times.

    Raises NotEnumerable if they do not fit the limit on memory, and InputError for a fault that the enumeration proves.
    The limit decides only whether there is a result, and never what it is.
    """
    space = StateSpace(program)
    depth = 0.0
    otherwise = None
    with solving():
        space.explore(np.zeros(1, int), FIRST_ROUND)  # the starting counts are vector 0
        while not space.is_full:
            try:
                with limited_to(memory_limit() - space.bytes_needed):
                    return _ExploredNetwork(space).truncation()
            except TooMuchFillIn as error:
                raise otherwise or _too_large(space, error.needed + space.bytes_needed) from None
            except _Unexplored as unexplored:
                onward = unexplored.with_traceback(None)  # which would keep the whole analysis alive
            otherwise = onward.otherwise
            _explore_further(space, onward, depth)
            depth = max(depth, onward.depth)  # it falls for a while when a new peak of probability is found
    raise otherwise or _too_large(space, space.bytes_needed)


def _explore_further(space: StateSpace, onward: _Unexplored, earlier_depth: float) -> None:
    """Explore for the next round, or raise the error for a network with which it is no use to go on."""
    explored = len(space.explored)
    if not onward.vectors.size:
        raise onward.otherwise or NotEnumerable(BEYOND_PRECISION)
    if onward.otherwise and not isinstance(onward.otherwise, NotEnumerable) and explored > MOST_AFTER_A_FAULT:
        raise onward.otherwise
    needed = estimate_infeasible_stationary_memory(space, onward.depth, earlier_depth, onward.vectors, onward.margins)
    if needed:
        raise onward.otherwise or _too_large(space, needed)

    # If the last round gained little, the margins are poor guesses and are not trusted to end this one.
    least_growth = LEAST_GROWTH if onward.depth > earlier_depth + LEAST_GAIN else MOST_GROWTH / 2
    space.explore(onward.vectors, int(MOST_GROWTH * explored), onward.margins, int(least_growth * explored) + 1)


def _too_large(space: StateSpace, needed: float) -> NotEnumerable:
    """Return the error for a network that needs roughly so many bytes, or more."""
    need = f"over {in_units(min(needed, LARGEST_MEMORY))}"
    if needed < LARGEST_MEMORY:
        need += f" (to try, set {setting_for(needed)})"
    return NotEnumerable(
        f"this network has more configurations that matter than fit in {in_units(memory_limit())}, the limit that "
        f"{VARIABLE} sets. To judge by the first {len(space.explored):,} sets of counts, it may need {need}. "
        "Starting counts near the usual ones take least; or `gpuswitch run MODEL` samples it instead, and "
        "`gpuswitch rates MODEL` gives its mean dwells if its switches are too rare for that"
    )


@contextmanager
def _failure_means_not_enumerable() -> Iterator[None]:
    """Turn a failure to solve a chain into NotEnumerable, since the direct kernel may still sample the network."""
    try:
        yield
    except TooMuchFillIn:
        raise  # enumerate_configurations has a message for this
    except InputError as error:
        raise NotEnumerable(str(error)) from None


class _Projection(NamedTuple):
    """Some of a network's configurations as a chain, with the jumps out of them blocked."""

    members: np.ndarray  # marks them among all configurations
    chain: FiniteChain
    escapes: np.ndarray  # for each configuration outside, the blocked jumps into it per cycle
    departures: list[Exchange]  # the ways out after which the network does not come back

    @property
    def departures_per_cycle(self) -> float:
        """The rate at which the network leaves for good, per cycle."""
        return sum(1 / each.lifetime for each in self.departures)

    @property
    def soonest_departure(self) -> Exchange:
        """The departure that is taken most often. There must be at least one."""
        return min(self.departures, key=lambda each: each.lifetime)

    @property
    def horizon(self) -> float:
        """A time that no run would outlast, in the model's unit."""
        mean_cycle = float(np.exp(-self.chain.log_flux))
        return min(ENDLESS_LIFETIME * mean_cycle, 1e200)

    @property
    def centre(self) -> int:
        """The number, among all configurations, of the chain's most probable one."""
        return int(np.flatnonzero(self.members)[self.chain.joint.argmax()])

    @property
    def times_per_cycle(self) -> np.ndarray:
        """The mean time that a cycle spends in each configuration of the chain."""
        return self.chain.joint * np.exp(-self.chain.log_flux)


class _ExploredNetwork:
    """The analysis of the part of a network that has been explored so far.

    Arrays are over all known configurations: first every vector of counts in state 0, and then every one in state 1.
    A set of configurations is a boolean array that marks its members.
    """

    def __init__(self, space: StateSpace) -> None:
        report_stage(f"analysing {len(space.explored):,} sets of counts")
        self.space = space
        self.program = space.program
        self.vector_count = len(space.counts)
        self.graph = space.graph()
        self.rates = self.graph.rates
        self.total_rates = self.rates.sum(axis=1)
        self.switching_rates = switching_rates(self.rates, self.vector_count)
        self.start = np.zeros(2 * self.vector_count)  # the distribution at time 0
        self.start[self.graph.start] = 1.0

        self.reached = self.graph.reached
        self.unexplored = self.reached & ~space.mask(space.explored)
        self.faulty = self.reached & space.mask(space.faulty)

        self.classes, is_closed = classes_of(self.rates)
        has_state_0 = np.bincount(self.classes[: self.vector_count], minlength=is_closed.size) > 0
        has_state_1 = np.bincount(self.classes[self.vector_count :], minlength=is_closed.size) > 0
        # The network can go on switching only in a class that has both states.
        self.keeps_switching = self.reached & (has_state_0 & has_state_1)[self.classes]
        self.dead_ends = self.reached & ~self.unexplored & ~self.keeps_switching & is_closed[self.classes]

    def truncation(self) -> Truncation:
        """Return the chain of the regime that the start leads to. Raises _Unexplored until enough is known."""
        whole_class, entries = self._class_that_the_start_leads_to()
        numbers = np.flatnonzero(whole_class)
        projection = self._projected(whole_class, self._chain_of(whole_class), whole_class)

        # One class may still hold several regimes, with barriers between them that no run would cross.
        with _failure_means_not_enumerable():
            regime = find_regime(projection.chain, entries[whole_class] / entries[whole_class].sum())
        if regime.departures:
            in_regime = np.isin(np.arange(whole_class.size), numbers[regime.members])
            projection = self._projected(in_regime, regime.chain, whole_class)
            projection.departures.extend(each.renumbered(numbers) for each in regime.departures)

        self._require_lasting(projection)
        approach_events, doubts = self._approach(projection, whole_class)
        if projection.departures:
            home, away, lifetime = projection.soonest_departure
            switches_there = bool(self.keeps_switching[away])
            doubts.append(messages.departure(self._describe(home), self._describe(away), lifetime, switches_there))
        if regime.mixtures:
            home, away, lifetime = regime.mixtures[0].renumbered(numbers)
            doubts.append(messages.mixture(self._describe(home), self._describe(away), lifetime))
        chain, cut_error = self._trimmed(projection)
        return Truncation(chain, cut_error, projection.departures_per_cycle, approach_events, tuple(doubts))

    def _class_that_the_start_leads_to(self) -> tuple[np.ndarray, np.ndarray]:
        """Find the lasting class in which the network is likeliest to go on switching.

        Returns its members, and for each configuration the probability that the way from the start ends there.
        """
        # A configuration is understood if it is known to lead to a class that keeps switching, or to a dead end.
        understood = self.reached & upstream_of(self.rates, self.keeps_switching | self.dead_ends)
        if not understood[self.graph.start]:
            raise self._before_any_cycle()
        on_the_way = understood & ~self._lasting_classes(understood)
        times, arrivals = passage_through(self.rates, on_the_way, self.start)

        dead_arrivals = np.where(self.dead_ends, arrivals, 0.0)
        may_stop = dead_arrivals.sum() > NEGLIGIBLE
        stop_error = self._end_of_switching(int(dead_arrivals.argmax()), self._cycles_in(times))
        if arrivals[~understood].sum() > NEGLIGIBLE:
            onward = passage_through(self.rates, self.reached & ~understood & ~self.unexplored, arrivals * ~understood)
            events = (times + onward.times) @ self.total_rates
            raise _Unexplored(onward.arrivals * self.unexplored, events, NEGLIGIBLE, stop_error if may_stop else None)

        class_probabilities = np.bincount(self.classes, np.where(self.keeps_switching, arrivals, 0.0))
        if class_probabilities.max() > NEGLIGIBLE:
            return self.classes == class_probabilities.argmax(), arrivals
        if may_stop:
            raise stop_error
        raise NotEnumerable(BEYOND_PRECISION)

    def _before_any_cycle(self) -> Exception:
        """Return where to explore while no way is known to go through both states, or an error if all are too rare."""
        times, arrivals = passage_through(self.rates, self.reached & ~self.unexplored, self.start)
        centre = int(times.argmax())
        other_state = self.program.states[1 - centre // self.vector_count]
        finding = f"state {other_state} is never reached from {self._describe(centre)}"
        escape = arrivals.sum()
        if escape < LEAST_ESCAPE:
            return NotEnumerable(f"{finding}, or so seldom that the rate of switching is beyond double precision")
        events = times @ self.total_rates / escape
        too_rare = None
        if events > 1 / CUT_ERROR:  # no run would help, and the condition may well be a mistake
            too_rare = NotEnumerable(
                f"{finding}, or only after more than {scientific(events, 1)} events. Check its condition; to look "
                f"further than fits in {in_units(memory_limit())} of memory, raise {VARIABLE}"
            )
        return _Unexplored(arrivals / escape, events, CUT_ERROR, too_rare)

    def _lasting_classes(self, understood: np.ndarray) -> np.ndarray:
        """Mark the classes that are never left, as far as is known, or are left only after many cycles."""
        rates = without_jumps(self.rates, understood, ~understood)
        jumps = rates.tocoo()
        changes_class = self.classes[jumps.row] != self.classes[jumps.col]
        can_be_left = np.isin(self.classes, self.classes[jumps.row[changes_class]])
        times = passage_through(rates, understood & can_be_left, self.start).times
        cycles_in_class = np.bincount(self.classes, times * self.switching_rates / 2)
        is_long = cycles_in_class > LASTING_LIFETIME * self._entries_into_classes(rates, times, self.start)
        return understood & (~can_be_left | is_long[self.classes])

    def _entries_into_classes(self, rates: sparse.csr_array, times: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Return the probability that each class is entered, in a passage from `source` that spends these `times`."""
        jumps = rates.tocoo()
        changes_class = self.classes[jumps.row] != self.classes[jumps.col]
        uses_of_jump = times[jumps.row] * jumps.data
        entries = np.bincount(self.classes, source)
        np.add.at(entries, self.classes[jumps.col[changes_class]], uses_of_jump[changes_class])
        return entries

    def _chain_of(self, members: np.ndarray) -> FiniteChain:
        """Solve the chain of the marked configurations, with the jumps out of them blocked."""
        counts = self._counts_of(np.flatnonzero(members))
        labels = dict(zip(self.program.species, counts.T, strict=True))
        in_state_0 = int(members[: self.vector_count].sum())
        with _failure_means_not_enumerable():
            return FiniteChain(self.rates[members][:, members], in_state_0, labels)

    def _projected(self, members: np.ndarray, chain: FiniteChain, whole_class: np.ndarray) -> _Projection:
        """Return the projection on `members`, whose solved `chain` is given, after following the jumps out of them.

        Those that leave `whole_class` may lead to a fault, which is raised; to unexplored counts, which raise
        _Unexplored; or to another regime, which becomes a departure.
        """
        escapes = (chain.joint * np.exp(-chain.log_flux)) @ self.rates[members]
        escapes[members] = 0
        projection = _Projection(members, chain, escapes, departures=[])

        beyond = self.reached & ~whole_class & ~self.unexplored & ~self.faulty
        leaving = np.where(whole_class, 0.0, escapes)
        times, arrivals = passage_through(self.rates, beyond, leaving, projection.horizon)
        into_unexplored = arrivals[self.unexplored].sum()
        if arrivals[self.faulty].sum() > max(CUT_ERROR, into_unexplored):
            likeliest_fault = int(np.where(self.faulty, arrivals, 0.0).argmax())
            raise self._fault_at(likeliest_fault)
        if into_unexplored >= CUT_ERROR / 2:
            raise _Unexplored(arrivals * self.unexplored, chain.events_per_cycle, CUT_ERROR / 2)

        at_horizon = times / projection.horizon
        # Of what only passes through a class, a little is still there at the horizon too. That is no departure.
        entries = self._entries_into_classes(self.rates, times, leaving)
        is_kept_there = np.bincount(self.classes, at_horizon) > entries / 100
        at_horizon[~is_kept_there[self.classes]] = 0.0
        if at_horizon.any():
            exits = beyond & upstream_of(self.rates, at_horizon > 0)
            lifetime = self._lifetime(projection, exits)
            projection.departures.append(Exchange(projection.centre, int(at_horizon.argmax()), lifetime))
        return projection

    def _lifetime(self, projection: _Projection, exits: np.ndarray) -> float:
        """Return the mean number of cycles in a projection before one of the marked `exits` is reached.

        The blocked jumps would overstate how often that is, since a trajectory that is turned back soon tries again.
        """
        members = projection.members
        rates = without_jumps(self.rates, members, ~members & ~exits)
        source = np.zeros(members.size)
        source[members] = projection.chain.joint
        return self._cycles_in(passage_through(rates, members, source).times)

    def _require_lasting(self, projection: _Projection) -> None:
        """Refuse a regime that is left too often for its dwells to have a distribution of their own."""
        if projection.departures_per_cycle > NEGLIGIBLE:
            home, away, lifetime = projection.soonest_departure
            if not self.keeps_switching[away]:
                raise self._end_of_switching(away, lifetime)
            raise messages.transient_regime(self._describe(home), self._describe(away), lifetime)

    def _approach(self, projection: _Projection, whole_class: np.ndarray) -> tuple[float, list[str]]:
        """Return the mean number of events from the start to the regime, and a doubt if many cycles pass on the way.

        Raises InputError if the network may end up somewhere else instead.
        """
        total_rates = self.total_rates
        visits = np.zeros(total_rates.size)
        visits[projection.members] = projection.times_per_cycle * total_rates[projection.members]
        # From a configuration that is visited this often, the regime is all but never left before it is explored.
        enough_visits = max(TYPICAL_VISITS, projection.departures_per_cycle / NEGLIGIBLE)
        arrived = visits >= min(enough_visits, visits.max())
        out_of_reach = whole_class & ~projection.members
        on_the_way = self.reached & ~self.unexplored & ~arrived & ~out_of_reach
        rates = without_jumps(self.rates, whole_class, self.unexplored)
        times, arrivals = passage_through(rates, on_the_way, self.start, projection.horizon)

        settled_elsewhere = np.where(whole_class, 0.0, times / projection.horizon)
        lost = np.where(out_of_reach, arrivals, settled_elsewhere)
        if lost.sum() > NEGLIGIBLE:
            away = int(lost.argmax())
            if self.faulty[away]:
                raise self._fault_at(away)
            if out_of_reach[away]:  # that is only the edge of the other regime, and the message wants its centre
                away = projection.departures[-1].away
            raise messages.chance_outcome(self._describe(projection.centre), self._describe(away), float(lost.sum()))

        # What settles elsewhere stays until the horizon, and would swamp the means.
        times[~upstream_of(self.rates, projection.members)] = 0.0
        cycles = float(times[~whole_class] @ self.switching_rates[~whole_class] / 2)
        doubts = []
        if cycles > NOTABLE_LIFETIME:
            doubts.append(messages.long_approach(self._describe(projection.centre), cycles))
        return float(times @ total_rates), doubts

    def _trimmed(self, projection: _Projection) -> tuple[FiniteChain, float]:
        """Return the chain without its negligible configurations, and the jumps per cycle that it then blocks."""
        chain = projection.chain
        # The escapes may all have underflowed to zero, so only the jumps themselves show that none is blocked.
        if self.rates[projection.members].nnz == chain.rates.nnz:
            return chain, 0.0
        blocked = float(projection.escapes.sum())
        kept = chain.core(CUT_ERROR / 2 / chain.size)
        left_out = float(np.delete(chain.importance, kept).sum())
        if left_out > CUT_ERROR / 2:  # rare configurations join parts that matter
            return chain, max(blocked, LEAST_ERROR)
        # So little is left out that solving again could only make the distribution less accurate.
        return chain.restricted(kept, solve_again=False), max(blocked + left_out, LEAST_ERROR)

    def _cycles_in(self, times: np.ndarray) -> float:
        """Return the mean number of cycles that pass while these times are spent in the configurations."""
        return float(times @ self.switching_rates / 2)

    def _counts_of(self, configurations: np.ndarray | int) -> np.ndarray:
        """Return the counts of the configurations with these numbers. The last axis is over species."""
        return self.space.counts[configurations % self.vector_count].astype(np.int64)

    def _describe(self, configuration: int) -> str:
        """Return a configuration's counts as text for a message."""
        return self.program.describe(self._counts_of(configuration))

    def _end_of_switching(self, configuration: int, cycles: float) -> InputError:
        """Return the error for a network that stops switching at this configuration, after a mean of so many cycles."""
        fault = self._fault_at(configuration)
        if self.faulty[configuration]:
            return fault
        if not self.keeps_switching.any():
            return InputError(f"{fault}. {messages.ASK_FOR_A_PASSAGE}")
        return messages.end_of_switching(str(fault), cycles)

    def _fault_at(self, configuration: int) -> InputError:
        """Return the error for a configuration that is faulty, or after which the network does not switch again."""
        if fault := self.program.fault_at(self._counts_of(configuration)):
            return InputError(fault)
        states = self.program.states
        for state, can_begin in zip(states, self.graph.state_can_begin, strict=True):
            if not can_begin:
                return InputError(f"state {state} is never reached: its condition holds for no counts that can occur")
        x = configuration // self.vector_count
        is_stuck = not self.rates[[configuration]].nnz
        cause = "no reaction can fire" if is_stuck else f"{states[1 - x]} cannot be reached again"
        where = self._describe(configuration)
        return InputError(f"state {states[x]} is never left once the network gets to {where}: {cause}")
