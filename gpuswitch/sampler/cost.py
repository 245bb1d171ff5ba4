"""What a run will cost, which `sample` and `sweep` work out before they start, so as to refuse a hopeless one.

A worker runs many trajectories abreast, in its *lanes*. But the events of one trajectory come one after another, so a
few long ones take longer than their events suggest. An estimate therefore has two parts: all the events at the speed of
full lanes, and the longest trajectory of each batch at the speed of one that runs alone.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import NamedTuple

from scipy.special import gammainccinv

from gpuswitch.sampler.batch import Batch, Worker
from gpuswitch.sampler.job import Job
from gpuswitch.sampler.tables import Tables
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import duration, scientific

MAX_EVENTS = 2.0**62  # events are counted in 64 bits
MAX_SECONDS = 30 * 86400
EVENTS_PER_SECOND_IN_ONE_TRAJECTORY = 2e7  # roughly, on the hardware that is best at that
WORTH_TIMING_SECONDS = 1.0  # a job that is nominally shorter is not timed beforehand
TIMING_SECONDS = 0.05  # ten times what setting a batch up may take
TIMINGS = 2  # of which the faster counts, since the first may have to wake a core and map its memory


class Demand(NamedTuple):
    """The trajectories that remain to be run."""

    trajectories: float
    mean_events: float  # in one
    cycles: float  # whose lengths scatter independently in one; infinite if all trajectories are about as long
    event_cost: float  # in events of the birth-death kernel
    tables: Tables | None = None  # that identify the kernel, if it may still have to be compiled

    @classmethod
    def of(cls, job: Job) -> "Demand":
        """Return what remains of a job. A paused trajectory counts with the share of it that is left."""
        tables = job.tables
        trajectories = job.target - job.progress.trajectories_worth(tables, job.events_per_trajectory)
        cycles = tables.cycles_run if tables.kind == "run" else math.inf
        return cls(trajectories, job.events_per_trajectory, cycles, tables.event_cost, tables)

    @property
    def events(self) -> float:
        """The events of all trajectories."""
        return self.trajectories * self.mean_events

    def longest_of(self, trajectories: float) -> float:
        """Return the expected events in the longest of so many trajectories, if a cycle's are exponential."""
        if math.isinf(self.cycles):
            return self.mean_events
        # The mean of the greatest of n gamma variables is close to the value that one exceeds with this chance.
        chance = 0.56 / (max(trajectories, 1) + 0.3)
        return self.mean_events * max(float(gammainccinv(self.cycles, chance)) / self.cycles, 1.0)


class Pace(NamedTuple):
    """How fast some workers are together, with one kernel."""

    rate: float  # events per second, with all lanes busy
    lone_rate: float  # events per second in a trajectory that runs alone
    lanes: float  # of all workers
    batch_seconds: float

    @classmethod
    def nominal(cls, workers: Sequence[Worker], event_cost: float) -> "Pace":
        """Return the pace that these workers claim, without timing them. There must be one at least."""
        return cls(
            rate=sum(worker.nominal_rate for worker in workers) / event_cost,
            lone_rate=min(worker.nominal_lone_rate for worker in workers) / math.sqrt(event_cost),
            lanes=sum(worker.lanes / worker.sharing for worker in workers),
            batch_seconds=workers[0].batch_seconds,
        )

    def seconds(self, demand: Demand) -> float:
        """Return the time that these trajectories take."""
        abreast = min(demand.trajectories, self.lanes)
        # The lanes run empty at the end of each round of batches, while its longest trajectories go on.
        in_a_round = max(self.lanes, self.rate * self.batch_seconds / demand.mean_events)
        rounds = max(demand.trajectories / in_a_round, 1)
        longest = demand.longest_of(abreast)
        in_full_lanes = demand.mean_events * abreast / self.lanes  # the part of `longest` that `rate` has paid for
        return demand.events / self.rate + rounds * (longest - in_full_lanes) / self.lone_rate


def estimate_seconds(demand: Demand, workers: Sequence[Worker]) -> float | None:
    """Return the time at the workers' nominal pace, or None while a cluster has no workers."""
    return Pace.nominal(workers, demand.event_cost).seconds(demand) if workers else None


def timed_estimate(job: Job, workers: Sequence[Worker]) -> float | None:
    """Return the time that a job will take, by timing its first events on local workers unless it is brief anyway.

    The workers must have compiled its kernel.
    """
    demand = Demand.of(job)
    nominal_seconds = estimate_seconds(demand, workers)
    if nominal_seconds is None or nominal_seconds < WORTH_TIMING_SECONDS or any(each.is_remote for each in workers):
        return nominal_seconds
    pace = Pace.nominal(workers, demand.event_cost)

    def timed_rate(worker: Worker, trajectories: float) -> float:
        # They are the job's own, so that any fault which they meet is one that the run would meet too.
        count = min(math.ceil(trajectories), job.size)
        batch = Batch(job.tables, job.seed, job.progress.done, count, seconds=TIMING_SECONDS)
        return max(_events_per_second(worker, batch) for _ in range(TIMINGS))

    def full_rate(worker: Worker) -> float:
        in_the_time = worker.nominal_rate * TIMING_SECONDS / demand.event_cost / demand.mean_events
        return timed_rate(worker, max(worker.lanes / worker.sharing, in_the_time))

    # All run at once, since they may share a core or a card. None runs on this thread, whose current GPU is the user's.
    with ThreadPoolExecutor(len(workers)) as threads:
        if job.size >= pace.lanes / len(workers) / 4:  # with fewer, the longest trajectory decides
            pace = pace._replace(rate=sum(threads.map(full_rate, workers)))
        if demand.mean_events > pace.lone_rate * TIMING_SECONDS / 10:  # a shorter one is over too soon to be timed
            pace = pace._replace(lone_rate=threads.submit(timed_rate, workers[0], 1).result())
    return pace.seconds(demand)


def _events_per_second(worker: Worker, batch: Batch) -> float:
    """Run a batch only to time it."""
    began = time.perf_counter()
    tally = worker.run(batch, Event())
    return tally.events_taken(batch) / (tally.seconds or time.perf_counter() - began)


def require_countable(samples: float, events_per_cycle: float) -> None:
    """Raise InputError if no hardware could finish so many samples, or even one cycle."""
    if not samples * events_per_cycle < MAX_EVENTS:  # written so that NaN is refused too
        raise _hopeless(samples, events_per_cycle, "which no machine can finish")
    if events_per_cycle > MAX_SECONDS * EVENTS_PER_SECOND_IN_ONE_TRAJECTORY:
        raise _hopeless(samples, events_per_cycle, "and even one cycle would take months")


def describe_cost(events: float, seconds: float | None) -> str:
    """Return the number of events in words, with the expected time if that is over a second."""
    if seconds is not None and seconds > 1:
        return f"{scientific(events)} events, roughly {duration(seconds)}"
    return f"{scientific(events)} events"


def require_feasible(samples: float, events: float, seconds: float | None) -> None:
    """Raise InputError if the expected time is more than MAX_SECONDS."""
    if seconds is not None and seconds > MAX_SECONDS:
        raise _hopeless(samples, events / samples, f"about {duration(seconds)} on this hardware")


def _hopeless(samples: float, events_per_cycle: float, outlook: str) -> InputError:
    """Return the error that refuses a run. `outlook` says how long it would take."""
    return InputError(
        f"{samples:.3g} samples at {events_per_cycle:.3g} events each are {samples * events_per_cycle:.2g} "
        f"events, {outlook}; ask for fewer, or use the exact solver (`gpuswitch exact MODEL`) where there is an exact "
        "distribution, or splitting (`gpuswitch rates MODEL`) for the mean dwells"
    )
