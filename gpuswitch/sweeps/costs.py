"""What the points of a sampled sweep will cost, found before anything is sampled or written. `sweep` calls this.

Cost is counted in *events*, the steps of Gillespie's algorithm, and a point may take no more than the plan's *budget*.
Where a model's configurations can be enumerated, the table kernel samples it and its cost is known exactly. Otherwise
the direct kernel does, and a *pilot*, which is a short trial run, measures the cost.
"""

import math
from typing import NamedTuple

from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.sampler import cost
from gpuswitch.sampler.compiling import compile_aloud
from gpuswitch.sampler.kernels import Prepared, chain_for_table_kernel, prepare
from gpuswitch.sampler.local import Pool
from gpuswitch.sampler.tables import cycles_per_trajectory
from gpuswitch.store import blobs
from gpuswitch.store.commit import Commit
from gpuswitch.support.errors import GpuswitchError
from gpuswitch.support.progress import Reporter
from gpuswitch.support.wording import count, scientific, several
from gpuswitch.sweeps import points
from gpuswitch.sweeps.plan import Plan

HOST_SECONDS = 0.01  # at least, for a point's tables, fits and checks, which overlap with the sampling of others


class SkippedPoint(NamedTuple):
    """Why a point is not sampled."""

    status: str  # points.OVER_BUDGET or points.FAILED
    note: str
    events_per_cycle: float = math.nan


class _PointCost(NamedTuple):
    """What sampling one point takes, in events."""

    per_sample: float
    cycles_per_trajectory: int
    # The longest stretch that cannot be shared out: a rare dwell of the table kernel, or a trajectory of the direct.
    longest: float


class Workload:
    """The points of a sweep that still need samples, sorted into those within the budget and those that are skipped.

    `earlier` is the state of the store that is being continued, if there is one. Making a Workload runs the pilots.
    Its dictionaries are keyed by the index of a point.
    """

    def __init__(self, plan: Plan, earlier: Commit | None, reporter: Reporter) -> None:
        self.plan = plan
        self.events: dict[int, float] = {}  # left to do, for the points within the budget
        self.skipped: dict[int, SkippedPoint] = {}
        self.piloted: dict[int, Prepared] = {}  # kept so that no pilot is run twice
        self._trajectories = 0.0  # left to do, in all
        for index in range(plan.grid.size):
            if self.piloted:  # only pilots are slow enough to report
                reporter.count("pilots")
            self._add(index, points.stored_blob(earlier, index))

    def _add(self, index: int, blob: bytes | None) -> None:
        """Enter a point into `events` or `skipped`, unless its stored blob has enough samples already."""
        samples_done = blobs.read_header(blob).get("samples", 0) if blob else 0
        if samples_done >= self.plan.samples:
            return
        try:
            point_cost = self._cost_of(index, blob)
        except GpuswitchError as error:
            self.skipped[index] = SkippedPoint(points.FAILED, str(error))
            return

        events = self.plan.samples * point_cost.per_sample
        budget = min(self.plan.max_events, cost.MAX_EVENTS)
        if events > budget:
            need = f"{scientific(events)} events"
        elif point_cost.longest > budget:  # a cheap point can hide a rare dwell that would hold the whole sweep up
            need = f"dwells of {scientific(point_cost.longest)} events"
        else:
            self.events[index] = (self.plan.samples - samples_done) * point_cost.per_sample
            self._trajectories += (self.plan.samples - samples_done) / point_cost.cycles_per_trajectory
            return
        note = f"it needs {need}, and the budget is {scientific(budget)}"
        self.skipped[index] = SkippedPoint(points.OVER_BUDGET, note, point_cost.per_sample)

    def _cost_of(self, index: int, blob: bytes | None) -> _PointCost:
        """Find a point's cost from its enumerated chain, or else from its stored run, or else from a pilot."""
        model = self.plan.grid.model_at(index)
        enumerated = chain_for_table_kernel(model.compile(), self.plan.choice)
        if enumerated is not None:
            chain = enumerated.stationary
            cycles = self.plan.choice.cycles_per_trajectory or cycles_per_trajectory(chain.events_per_cycle)
            return _PointCost(chain.events_per_cycle, cycles, chain.events_in_longest_dwell)

        checkpoint = points.checkpoint_in(blob)
        if checkpoint is None:
            self.piloted[index] = prepare(model.compile(), self.plan.choice)
            checkpoint = Checkpoint.new(model, self.piloted[index], 0, 1)  # only to learn the cost
        cycles = checkpoint.tables.cycles
        return _PointCost(checkpoint.events_per_sample, cycles, checkpoint.events_per_sample * cycles)

    @property
    def total_events(self) -> float:
        """The events that are left to do, over all points within the budget."""
        return sum(self.events.values())

    @property
    def demand(self) -> cost.Demand:
        """All that is left to do, as if it were one run. The first pilot's cost of an event stands for all points."""
        first_pilot = next(iter(self.piloted.values()), None)
        tables = None if first_pilot is None else first_pilot.tables
        mean_events = self.total_events / self._trajectories if self.events else 1.0
        return cost.Demand(self._trajectories, mean_events, 1.0, 1.0 if tables is None else tables.event_cost, tables)

    def _seconds(self, pool: Pool) -> float | None:
        """Return the time at the workers' nominal pace, or that of the points' fits and checks if it is longer."""
        sampling = cost.estimate_seconds(self.demand, pool.workers())
        return None if sampling is None else max(sampling, HOST_SECONDS * len(self.events))

    def require_feasible(self, pool: Pool) -> None:
        """Raise InputError if these workers would take longer than `cost.MAX_SECONDS`."""
        if self.total_events:
            cost.require_feasible(self.plan.samples * len(self.events), self.total_events, self._seconds(pool))

    def announce(self, pool: Pool, reporter: Reporter) -> None:
        """Tell the user which workers are used, what the sweep will cost, and how many points are over the budget."""
        total_cost = cost.describe_cost(self.total_events, self._seconds(pool))
        outlook = f"{several(len(self.events), 'point')} to go at {count(self.plan.samples)} samples: {total_cost}"
        over_budget = [point for point in self.skipped.values() if point.status == points.OVER_BUDGET]
        if over_budget:
            outlook += f"; {len(over_budget):,} over the budget of {scientific(self.plan.max_events)} events"
        reporter.note(f"using {pool.summary}: {pool.reason}", outlook)
        if first_pilot := next(iter(self.piloted.values()), None):  # as a rule, all points share its kernel
            compile_aloud(pool.workers(), first_pilot.tables, reporter)
