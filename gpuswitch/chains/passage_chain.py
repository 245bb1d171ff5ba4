"""A network's first passage from its starting counts to a condition, as a finite Markov chain.

The counts are enumerated by a finite state projection (Munsky and Khammash 2006). The *goal* is the set of counts at
which the condition holds, and the *frontier* is the set of known but unexplored counts, which absorb trajectories. The
*truncation loss* is the probability of reaching the frontier, weighted by an upper bound on that of reaching the goal
from there. The bound is 1 unless `escape.py` proves a smaller one. Exploration continues until the loss is negligible.

A passage need not be certain. The chain is then conditioned on arrival: by Doob's h-transform, a jump's rate is
multiplied by the hitting probability h after it, and divided by that before it.

In the chain, state 1 is one configuration that stands for the goal and leads back to the start. So the dwells of
state 0 are the passage times, and the solver treats them like any others.

References
----------
B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master equation",
Journal of Chemical Physics 124, 044104 (2006).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpuswitch.chains.elimination import Elimination, TooMuchFillIn
from gpuswitch.chains.elimination.acyclic import AcyclicSolver
from gpuswitch.chains.enumeration import SPARE_MARGIN, NotEnumerable
from gpuswitch.chains.escape import bound_hitting_probability, find_unreachable
from gpuswitch.chains.expression_tree import applied, number
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.chains.first_passage import downstream_of, upstream_of
from gpuswitch.chains.forecast import estimate_infeasible_memory
from gpuswitch.chains.linear_noise import estimate_peak
from gpuswitch.chains.program import Program
from gpuswitch.chains.state_space import StateSpace
from gpuswitch.support.errors import InputError
from gpuswitch.support.memory import VARIABLE, in_units, limited_to, memory_limit
from gpuswitch.support.progress import solving

CUT_ERROR = 1e-15  # the truncation loss that is negligible, relative to the probability of arriving
FIRST_ROUND = 1500  # count vectors that the first round explores
KILLING_PROBABILITY = 1e-200  # of a trajectory at each event, which keeps the times from overflowing
MIN_PROBABILITY = 1e-280  # a smaller one has too few digits
# A long-lived regime can dominate the mean although it is entered less often than CUT_ERROR. So exploration covers at
# least MIN_VECTOR_COUNT vectors, and does not end on a *stalled* round: one that retains over STALL_RATIO of the loss.
MIN_VECTOR_COUNT = 12_000
STALL_RATIO = 0.1
# The fractions of the memory limit at which a stalled exploration ends, unless a peak that fits explains the stall.
STALLED_MEMORY_FRACTION = 1 / 60
EXTENDED_MEMORY_FRACTION = 1 / 16  # if the chain is acyclic and so cheap to solve, or the goal is not found yet

BOUNDING_ADVICE = (
    "To count only the passages that arrive before a count X reaches N, multiply every rate by (1 if X < N else 0)"
)
SAMPLING_ADVICE = "`gpuswitch ensemble MODEL --times T` samples the counts, and `gpuswitch trace MODEL` one trajectory"


class PassageChain(NamedTuple):
    """The chain of the trajectories that arrive, and what becomes of the others."""

    chain: FiniteChain
    probability: float  # of arriving
    cut_error: float  # an upper bound on the relative error of `probability` from truncation
    warnings: tuple[str, ...]


def build_passage_chain(program: Program) -> PassageChain:
    """Enumerate the passage to the program's first condition. Its second must be the negation of that.

    Raises NotEnumerable if the truncation loss cannot be made negligible, and InputError if the goal is unreachable.
    """
    program = _remove_irrelevant_species(program)
    space = StateSpace(_make_goal_absorbing(program))
    with solving():
        space.explore(np.zeros(1, int), FIRST_ROUND)  # the starting counts are vector 0
        projection = _solve_projection(program, space, None)
        while not projection.is_converged:
            _explore_frontier(space, projection)
            projection = _solve_projection(program, space, projection)
        return projection.build_result()


def _explore_frontier(space: StateSpace, projection: "_Projection") -> None:
    """Explore the vectors of the next round. Raises NotEnumerable if the enumeration is not expected to fit."""
    program, explored_count = projection.program, projection.explored_count
    frontier, margins = projection.compute_frontier_margins()
    peak_size = 0.0
    is_unexplained_stall = False
    if projection.is_stalled:
        peak = estimate_peak(program, space, -np.log(CUT_ERROR))
        if peak and not program.values(program.conditions[:1], peak.center[None]).any():
            peak_size = peak.vector_count
        is_unexplained_stall = explored_count > max(2 * peak_size, MIN_VECTOR_COUNT)
    max_bytes = memory_limit()
    if is_unexplained_stall:
        is_extended = projection.is_acyclic or not projection.probability
        max_bytes *= EXTENDED_MEMORY_FRACTION if is_extended else STALLED_MEMORY_FRACTION
    if space.bytes_needed > max_bytes:
        raise _make_size_error(projection)
    if estimate_infeasible_memory(space, projection.depth, frontier, margins, peak_size):
        raise _make_size_error(projection)
    min_added = max(explored_count // 2, min(2 * explored_count, MIN_VECTOR_COUNT - explored_count))
    with limited_to(max_bytes):
        if projection.is_stalled and projection.is_acyclic:
            # The margins are guessed from reverse reactions, so without any the search is breadth first.
            space.explore(frontier[margins >= min(margins.max(), 0)], 2 * explored_count)
        else:
            space.explore(frontier, 2 * explored_count, margins, at_least=min_added)


def _solve_projection(program: Program, space: StateSpace, previous: "_Projection | None") -> "_Projection":
    """Solve the passage through the explored counts. Raises InputError for an invalid rate or too little memory."""
    try:
        with limited_to(memory_limit() - space.bytes_needed):
            projection = _Projection(program, space, previous.loss if previous else np.inf)
    except TooMuchFillIn:
        raise _make_size_error(previous) from None
    projection.check_rates()
    projection.check_precision()
    return projection


def _remove_irrelevant_species(program: Program) -> Program:
    """Return the program without the species and reactions that cannot influence the condition."""
    species = program.influences()
    reactions = np.flatnonzero(program.changes[:, species].any(axis=1))
    if not reactions.size:
        raise InputError("the condition never holds: no reaction changes the counts that it reads")
    # A reactant that no rate reads is retained, so that a reaction which fires without it is still an error.
    return program.restricted(species | program.needs[reactions].any(axis=0), reactions)


def _make_goal_absorbing(program: Program) -> Program:
    """Return the program in which no reaction fires once the condition holds, and the goal is state 1."""
    goal, elsewhere = program.conditions
    rates = tuple(applied("if", goal, number(0), rate) for rate in program.rates)
    return replace(program, rates=rates, conditions=(elsewhere, goal))


def _make_size_error(projection: "_Projection | None") -> NotEnumerable:
    """Return the error for a passage that cannot be enumerated, given the last `projection` that was solved."""
    limit = f"{in_units(memory_limit())}, the limit that {VARIABLE} sets"
    if projection is not None and not projection.probability:
        cause = (
            f"the condition holds at none of the {projection.explored_count:,} likeliest configurations, and there are "
            f"too many more for {limit}"
        )
    elif projection is not None and projection.is_stalled:
        cause = (
            f"a fraction {projection.loss:.3g} of the trajectories leaves the {projection.explored_count:,} enumerated "
            f"configurations, as at {projection.describe_frontier()}, and may still meet the condition later. There "
            f"are too many more for {limit}. {BOUNDING_ADVICE}"
        )
    else:
        cause = f"the configurations of this passage do not fit in {limit}"
    return NotEnumerable(f"{cause}. {SAMPLING_ADVICE}")


class _Projection:
    """The passage through the counts that have been explored so far. Arrays are over all known count vectors."""

    def __init__(self, program: Program, space: StateSpace, previous_loss: float) -> None:
        self.program = program
        self.counts = space.counts
        self.explored_count = len(space.explored)
        size = len(self.counts)
        graph = space.graph()
        self.rates = graph.rates[:size, :size]  # among the vectors outside the goal
        self.into_goal = graph.rates[:size, size:].sum(axis=1)
        self.total_rates = self.rates.sum(axis=1) + self.into_goal
        reached = graph.reached[:size]
        self.faulty = reached & space.mask(space.faulty)[:size]
        self.frontier = reached & ~space.mask(space.explored)[:size]
        self.frontier[self.frontier] = ~find_unreachable(program, program.conditions[0], self.counts[self.frontier])

        # From a dead end, the goal is proved to be unreachable.
        self.dead_ends = reached & ~upstream_of(self.rates, (self.into_goal > 0) | self.frontier | self.faulty)
        self.interior = reached & ~self.frontier & ~self.faulty & ~self.dead_ends
        self.times = np.zeros(size)  # the mean occupation time of each vector
        self.hitting_probabilities = np.zeros(size)  # of the goal, from each vector
        self.arrivals = np.zeros(size)  # the probability of absorption at each vector outside the interior
        self.remaining_moments = np.zeros((2, size))  # see `_solve_interior`
        self.killing_probabilities = np.zeros(size)  # of a trajectory from each vector, before it is absorbed
        self.is_acyclic = False
        if self.interior[0]:
            self._solve_interior()
        else:
            self.arrivals[0] = 1.0
        self.probability = min(float(self.hitting_probabilities[0]), 1.0)

        self.losses = np.where(self.frontier, self.arrivals, 0.0)
        if self.losses.sum() > max(STALL_RATIO * previous_loss, MIN_PROBABILITY):
            losses = self.losses[self.frontier]
            self.losses[self.frontier] *= bound_hitting_probability(
                program, program.conditions[0], self.counts[self.frontier], int(losses.argmax())
            )
        self.loss = float(self.losses.sum())
        self.is_stalled = self.loss > STALL_RATIO * previous_loss

    def _solve_interior(self) -> None:
        """Solve for the occupation times, the hitting probabilities and the moments of the remaining time."""
        interior = self.interior
        from_interior = self.rates[interior]
        killing_rates = KILLING_PROBABILITY * self.total_rates[interior]
        leak = from_interior[:, ~interior].sum(axis=1) + self.into_goal[interior] + killing_rates
        interior_rates = from_interior[:, interior]
        elimination = AcyclicSolver.create_if_acyclic(interior_rates, leak) or Elimination(interior_rates, leak)
        self.is_acyclic = isinstance(elimination, AcyclicSolver)
        start = np.zeros(np.count_nonzero(interior))
        start[0] = 1.0
        self.times[interior] = elimination.solve(start, left=True)
        self.hitting_probabilities[interior] = moment = elimination.solve(self.into_goal[interior])
        self.arrivals = np.where(interior, 0.0, self.times @ self.rates)
        self.killing_probabilities[interior] = elimination.solve(killing_rates)
        # Row k is proportional to E[T**(k + 1); arrival] for the remaining time T. The scaling prevents overflow.
        for row in self.remaining_moments:
            row[interior] = moment = elimination.solve(moment / max(moment.max(), MIN_PROBABILITY))

    def check_rates(self) -> None:
        """Raise InputError if a trajectory may reach counts at which a rate or a count is invalid."""
        at_faults = np.where(self.faulty, self.arrivals, 0.0)
        # While the loss is large, the probability of arriving is not known yet, and that of a fault is a lower bound.
        if at_faults.sum() > CUT_ERROR * (self.probability + self.loss):
            fault = self.program.fault_at(self.counts[at_faults.argmax()].astype(np.int64))
            raise InputError(fault or f"a count grows too large at {self._describe_maximum(at_faults)}")

    def check_precision(self) -> None:
        """Raise InputError if trajectories that may still arrive are killed. However few, they can set the mean."""
        is_killed = (self.killing_probabilities > CUT_ERROR) & (self.times * self.total_rates > MIN_PROBABILITY)
        if is_killed.any():
            if not self.into_goal.any():
                raise self._make_unreachable_error()
            raise InputError(
                "the mean time of this passage is beyond double precision: trajectories stay for over 1e185 events at "
                f"counts such as {self._describe_maximum(self.times * is_killed)}. {BOUNDING_ADVICE}"
            )

    @property
    def is_converged(self) -> bool:
        """Whether the truncation loss is negligible, with no sign of a regime beyond the frontier."""
        if self.loss < MIN_PROBABILITY:
            return True
        is_negligible = self.loss <= CUT_ERROR * self.probability
        return is_negligible and self.explored_count >= MIN_VECTOR_COUNT and not self.is_stalled

    @property
    def depth(self) -> float:
        """The logarithm of the mean number of events divided by the truncation loss, as forecast.py needs it."""
        return float(np.log(self.times @ self.total_rates) - np.log(self.loss))

    def compute_frontier_margins(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the vectors with a loss, and the logarithm of each loss over its allowance."""
        indices = np.flatnonzero(self.losses)
        log_allowance = np.log(CUT_ERROR / SPARE_MARGIN / indices.size) + np.log(max(self.probability, MIN_PROBABILITY))
        return indices, np.log(self.losses[indices]) - log_allowance

    def describe_frontier(self) -> str:
        """Return the vector with the largest loss, as text for a message."""
        return self._describe_maximum(self.losses)

    def build_result(self) -> PassageChain:
        """Return the chain of the trajectories that arrive. Raises InputError if none does."""
        if self.probability <= max(MIN_PROBABILITY, self.loss / CUT_ERROR):
            raise self._make_unreachable_error()
        return PassageChain(self._build_chain(), self.probability, self.loss / self.probability, self._list_warnings())

    def _make_unreachable_error(self) -> InputError:
        if self.into_goal[self.interior].any() or self.frontier.any():
            return InputError("the condition never holds, or its probability or mean time is beyond double precision")
        return InputError("the condition never holds: it is true at no counts that the network can reach")

    def _list_warnings(self) -> tuple[str, ...]:
        """Describe the trajectories that do not arrive, if their probability is more than rounding explains."""
        at_dead_ends = np.where(self.dead_ends, self.arrivals, 0.0)
        escapes = np.where(self.frontier, self.arrivals, 0.0)
        outcomes = []
        if at_dead_ends.sum() > CUT_ERROR:
            example = self._describe_maximum(at_dead_ends)
            outcomes.append(f"{at_dead_ends.sum():.6g} get to counts from which it cannot hold, such as {example}")
        if escapes.sum() > CUT_ERROR:
            example = self._describe_maximum(escapes)
            outcomes.append(f"{escapes.sum():.6g} leave the enumerated counts, as at {example}, and diverge")
        if not outcomes:
            return ()
        return (
            f"the passage is not certain: it happens with probability {self.probability:.10g}, and the times are those "
            f"of the trajectories that make it. Of all trajectories, {'; '.join(outcomes)}",
        )

    def _describe_maximum(self, weights: np.ndarray) -> str:
        """Return the vector with the largest of `weights`, as text for a message."""
        return self.program.describe(self.counts[weights.argmax()])

    def _build_chain(self) -> FiniteChain:
        """Return the chain conditioned on arrival, without the vectors that affect neither it nor its moments."""
        times = self.times * (self.hitting_probabilities / self.probability)
        # A vector is as important as the visits to it, weighted by 1 or by a moment of the time that then remains.
        visits = self.times * self.total_rates
        importance = np.maximum(times * self.total_rates, times / times.sum())
        with np.errstate(all="ignore"):
            for moment in self.remaining_moments:
                importance = np.fmax(importance, visits * moment / moment[0])
        retained = (importance > CUT_ERROR**2 / times.size) & (self.hitting_probabilities > 0)
        among_retained = sparse.diags_array(1.0 * retained) @ self.rates
        retained &= downstream_of(among_retained, np.arange(times.size) == 0)
        retained &= upstream_of(among_retained, retained & (self.into_goal > 0))
        hitting_probabilities = self.hitting_probabilities[retained]

        jumps = self.rates[retained][:, retained].tocoo()
        jumps.data = jumps.data * (hitting_probabilities[jumps.col] / hitting_probabilities[jumps.row])
        arriving = sparse.csr_array((self.into_goal[retained] / hitting_probabilities)[:, None])
        # The goal is left at a rate that gives it half of all time. No passage time depends on that.
        mean_time = times[retained].sum()
        restart = sparse.csr_array(([1 / mean_time], ([0], [0])), (1, hitting_probabilities.size))
        rates = sparse.block_array([[jumps, arriving], [restart, None]])

        counts = self.counts[np.append(np.flatnonzero(retained), 0)].astype(np.int64)
        labels = dict(zip(self.program.species, counts.T, strict=True))
        joint = np.append(times[retained] / mean_time, 1.0) / 2
        return FiniteChain(rates, hitting_probabilities.size, labels, joint=joint)
