"""Finding metastable regimes that trajectories from the starting counts have not visited.

Walkers start from overdispersed configurations, as the chains of an MCMC convergence test do, and are followed until
they have returned to the visited counts. One that takes long to return, or never does, has found another regime. Unlike
a search of the rate equations, this takes any number of species, and finds limit cycles and regimes that exist only by
noise. The pilots of the direct kernel and of splitting both use it. The result depends on the model alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.exploration import can_return, compute_valid_rates, explore_configurations
from gpuswitch.chains.program import Program
from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.host import host_legs
from gpuswitch.sampler.legs import FIRST_COUNT, MOST_BLOCKS, NUMBER, STATE, SWITCHES, TIMES, LegTables
from gpuswitch.sampler.paused import to_words
from gpuswitch.support.progress import report_stage
from gpuswitch.support.wording import scientific

SEED = 0x726567696D65  # "regime" in ASCII
WALKER_COUNT = 256  # or one for each start, if there are more
MAX_WALKER_COUNT = 1024
MAX_COPIES = 8  # of one start
SLOW_WALKER_COUNT = 32  # that are followed beyond the expected relaxation
CHECKS_PER_SPAN = 8
MIN_SPAN = 64  # events
MAX_WORK = 3e7  # of one slow walker, in events of the birth-death kernel
TAIL_PROBABILITY = 0.005  # of the visited counts, beyond which a count is not typical


class RegimeSearch(NamedTuple):
    """The result of following the walkers."""

    return_time: float  # the most that a walker took to return, in the model's unit
    return_cycles: float  # likewise
    return_events: int  # after which the last walker that outlasted `relaxation_events` had returned, or 0
    trap: np.ndarray | None  # the counts of a walker that could return and never did
    events: int  # of all walkers


def _take_one_event(program: Program, counts: np.ndarray) -> np.ndarray:
    cumulative_rates = compute_valid_rates(program, counts).cumsum(axis=1)
    targets = np.random.default_rng(SEED).random((len(counts), 1)) * cumulative_rates[:, -1:]
    return counts + program.changes[(cumulative_rates > targets).argmax(axis=1)] * (targets > 0)


class _VisitedRegion:
    """Two boxes around the visited counts, divided along their principal axis so that each can hold one basin."""

    def __init__(self, program: Program, visited: np.ndarray) -> None:
        self._species = program.influences()
        # Trajectories are seen after even numbers of events, which may all have one parity of the counts.
        counts = np.vstack([visited, _take_one_event(program, visited)])[:, self._species].astype(float)
        deviations = counts - counts.mean(axis=0)
        is_upper = deviations @ np.linalg.eigh(deviations.T @ deviations).eigenvectors[:, -1] > 0
        halves = [half for half in (counts[is_upper], counts[~is_upper]) if len(half) > TAIL_PROBABILITY * len(counts)]
        self._lows = np.array([np.quantile(half, TAIL_PROBABILITY, axis=0) - half.std(axis=0) for half in halves])
        self._highs = np.array([np.quantile(half, 1 - TAIL_PROBABILITY, axis=0) + half.std(axis=0) for half in halves])

    def compute_distances(self, counts: np.ndarray) -> np.ndarray:
        """Return each configuration's distance from the nearer box, in molecules."""
        counts = counts[:, None, self._species]
        return np.maximum(np.maximum(self._lows - counts, counts - self._highs), 0).sum(axis=2).min(axis=1)


class _Simulator:
    """Advances walkers on the host."""

    def __init__(self, program: Program) -> None:
        self.tables = LegTables.for_program(replace(program, derived=()))
        self.events = 0
        self._kernel = host_legs(self.tables, SEED)
        self._next_trajectory = 0

    def create_walkers(self, counts: np.ndarray, state: int) -> np.ndarray:
        """Return a record for each configuration. Its `times` are over state, in the model's unit."""
        fields = [("counts", int, counts.shape[1:]), ("first_state", int), ("switches", int), ("times", float, 2)]
        walkers = np.zeros(len(counts), [*fields, ("is_faulty", bool)])
        walkers["counts"] = counts
        walkers["first_state"] = state
        return walkers

    def advance(self, walkers: np.ndarray, events: int) -> None:
        """Update the walkers in place. One that meets a fault is marked."""
        size = len(walkers)
        fields = self.tables.new_walkers(size)
        for first_block in range(0, events // 2, MOST_BLOCKS):
            blocks = min(events // 2 - first_block, MOST_BLOCKS)
            fields[FIRST_COUNT:, :size] = walkers["counts"].T
            fields[NUMBER : NUMBER + 2, :size] = to_words(np.arange(size, dtype=np.uint64) + self._next_trajectory)
            fields[STATE, :size] = (walkers["first_state"] + walkers["switches"]) % 2
            self._next_trajectory += size
            self.events += 2 * blocks * size
            try:
                self._kernel.advance(fields, size, blocks)
            except NetworkFault:  # it does not name its walker, so bisect
                walkers["is_faulty"] = size == 1
                for half in np.array_split(walkers, 2) if size > 1 else ():
                    self.advance(half, events - 2 * first_block)
                return
            walkers["counts"] = fields[FIRST_COUNT:, :size].T
            walkers["switches"] += fields[SWITCHES, :size]
            walkers["times"] += (
                fields[TIMES : TIMES + 2, :size].view(np.float32).T.astype(float) * self.tables.time_unit
            )


def _select_evenly(size: int, max_size: int) -> np.ndarray:
    """Return at most `max_size` evenly spaced indices below `size`."""
    return np.arange(min(size, max_size)) * size // max(min(size, max_size), 1)


def _choose_starts(program: Program, visited: np.ndarray, region: _VisitedRegion, state: int | None) -> np.ndarray:
    starts = explore_configurations(program, visited)
    starts = starts[region.compute_distances(starts) > 0]
    if state is not None:
        starts = starts[program.values(program.conditions, starts)[:, 1 - state] == 0]
    copy_count = min(math.ceil(WALKER_COUNT / max(len(starts), 1)), MAX_COPIES)
    return np.repeat(starts[_select_evenly(len(starts), MAX_WALKER_COUNT)], copy_count, axis=0)


def search_regimes(
    program: Program, visited: np.ndarray, relaxation_events: float, state: int | None = None
) -> RegimeSearch:
    """Follow walkers from overdispersed starts back to `visited`, which is over (configuration, species).

    A walker is *slow* if it has not returned after `relaxation_events`. With a `state`, only that state is searched,
    and a walker that switches has returned. Walkers that meet a fault, cannot return, or drift steadily are dropped:
    none of those is in a regime that alternates with the visited one.
    """
    region = _VisitedRegion(program, visited)
    simulator = _Simulator(program)
    walkers = simulator.create_walkers(_choose_starts(program, visited, region, state), state or 0)
    returned = [walkers[:0]]
    max_events = max(MAX_WORK / simulator.tables.event_cost, 4 * relaxation_events)
    elapsed = return_events = 0
    are_slow = False
    while len(walkers) and elapsed < max_events:
        report_stage(f"pilot: looking for other regimes, {len(walkers)} walkers after {scientific(elapsed, 1)} events")
        interval = max(elapsed, MIN_SPAN) // CHECKS_PER_SPAN
        distances = region.compute_distances(walkers["counts"])[:, None]  # over (walker, check)
        for _ in range(CHECKS_PER_SPAN):
            simulator.advance(walkers, interval)
            elapsed += interval
            distances = np.column_stack([distances, region.compute_distances(walkers["counts"])])
            has_returned = (distances[:, -1] == 0) | ((walkers["switches"] > 0) & (state is not None))
            returned.append(walkers[has_returned & ~walkers["is_faulty"]])
            return_events = elapsed if are_slow and len(returned[-1]) else return_events
            is_running = ~has_returned & ~walkers["is_faulty"]
            walkers, distances = walkers[is_running], distances[is_running]
        if elapsed >= relaxation_events:
            walkers = walkers[abs(np.sign(np.diff(distances)).sum(axis=1)) < CHECKS_PER_SPAN]
            walkers = walkers if are_slow else _select_slow_walkers(program, walkers, visited)
            are_slow = True

    finished = np.concatenate(returned)
    times = finished["times"].sum(axis=1) if state is None else finished["times"][:, state]
    return RegimeSearch(
        return_time=float(times.max(initial=0)),
        return_cycles=float(finished["switches"].max(initial=0)) / 2,
        return_events=return_events,
        trap=next((counts for counts in walkers["counts"] if can_return(program, counts, visited)), None),
        events=simulator.events,
    )


def _select_slow_walkers(program: Program, walkers: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """Return some of the walkers that can return. That is tested once for each set of absent species."""
    counts = walkers["counts"]
    _, first, group = np.unique(counts == 0, axis=0, return_index=True, return_inverse=True)
    is_retained = np.zeros(len(first), bool)
    for index in _select_evenly(len(first), SLOW_WALKER_COUNT):
        is_retained[index] = can_return(program, counts[first[index]], visited)
    walkers = walkers[is_retained[group]]
    return walkers[_select_evenly(len(walkers), SLOW_WALKER_COUNT)]
