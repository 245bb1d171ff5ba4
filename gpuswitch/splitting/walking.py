"""Taking a part of a round through *generations*, in each of which all its walkers take a leg and then branch.

This runs on a worker's own thread. The legs are taken by that worker's kernel, and the branching is in branching.py.
A GPU does both itself: see cuda_parts.py.
"""

import time
from dataclasses import dataclass, field
from threading import Event
from typing import cast

import numpy as np

from gpuswitch.sampler.batch import Batch, Tally, Worker
from gpuswitch.sampler.keys import round_keys
from gpuswitch.sampler.legs import FIRST_COUNT, Legs, LegTables, LocalWorker
from gpuswitch.sampler.tables import Tables
from gpuswitch.splitting import branching
from gpuswitch.splitting.basins import REPLICAS
from gpuswitch.splitting.branching import LEGS, MARKS, Rule
from gpuswitch.splitting.parts import Part, first_part
from gpuswitch.splitting.sources import Source


@dataclass(frozen=True, eq=False, kw_only=True)
class PartBatch(Batch):
    """A part, with all that a worker needs to go on with it. `first` and `count` are its replicas."""

    tables: LegTables = field(kw_only=False)
    part: Part
    source: Source
    homes: np.ndarray  # of all replicas together, over (home, species)
    rule: Rule
    generations: int  # that it may take at most
    fewest_walkers: int  # with which it goes on


@dataclass(frozen=True, eq=False)
class PartTally(Tally):
    """The part that a batch has led to."""

    part: Part = field(kw_only=True)


class PartWorker:
    """A `Worker` that runs parts, with another worker's kernel for the legs. It has that worker's attributes."""

    def __init__(self, worker: Worker, seed: int) -> None:
        self.backend = worker.backend
        self.device = worker.device
        self.lanes = worker.lanes
        self.sharing = worker.sharing
        self.is_remote = worker.is_remote
        self.batch_seconds = worker.batch_seconds
        self.grace_seconds = worker.grace_seconds
        self.nominal_rate = worker.nominal_rate
        self.nominal_lone_rate = worker.nominal_lone_rate
        self._worker = worker
        self._seed = seed
        self._legs: dict[Tables, Legs] = {}

    def compile_kernel(self, tables: Tables) -> None:
        """Compile the kernel for these tables, unless this worker has it already."""
        assert isinstance(tables, LegTables)
        if tables not in self._legs:
            self._legs[tables] = cast(LocalWorker, self._worker).legs(tables, self._seed)
            WalkingPart(_batch_of_nothing(tables), self._legs[tables]).take_generation()  # numba compiles at first use

    def run(self, batch: Batch, stop: Event) -> Tally:
        """Return the batch's part after some generations."""
        assert isinstance(batch, PartBatch)
        part = self._advance(batch, stop)
        legs = part.sums[:, LEGS].sum() - batch.part.sums[:, LEGS].sum()
        return PartTally(np.zeros(0, np.int64), int(legs) * batch.source.leg, part=part)

    def _advance(self, batch: PartBatch, stop: Event) -> Part:
        """Take a part through generations until it has few walkers, or it is time to hand it back."""
        deadline = time.perf_counter() + batch.seconds
        walking = WalkingPart(batch, self._legs[batch.tables])
        for _ in range(batch.generations):
            walking.take_generation()
            if walking.count < batch.fewest_walkers or stop.is_set() or time.perf_counter() > deadline:
                break
        return walking.paused()


def _batch_of_nothing(tables: LegTables) -> PartBatch:
    """Return a batch with no replicas, whose arrays have the types of any other."""
    homes = np.zeros((REPLICAS, tables.species), np.int32)
    source = Source(0, homes, np.zeros(REPLICAS, np.int64), None, np.empty(0), 2)
    part = first_part(source, 0, homes[:, None], homes[:, None]).between(0, 0)
    rule = Rule(*[0] * len(Rule._fields))
    return PartBatch(tables, 0, 0, 0, part=part, source=source, homes=homes, rule=rule, generations=1, fewest_walkers=1)


class WalkingPart:
    """A part in the arrays that the kernel and the branching work on. The batch's own part is not changed."""

    def __init__(self, batch: PartBatch, legs: Legs) -> None:
        assert isinstance(batch.tables, LegTables)
        part = batch.part
        self._tables = batch.tables
        self._legs = legs
        self._blocks = batch.source.leg // 2
        self._rule = np.array(batch.rule, np.int64)
        keys = round_keys(batch.seed).astype(np.int64)
        self._constants = (branching.searchable(batch.source.thresholds), keys, batch.homes)
        self._part = Part(part.first, *(np.array(array, order="C") for array in part[1:]))
        self.count = len(part.marks)

        self._walkers, self._marks = self._room_for(self.count)
        self._spare_walkers, self._spare_marks = self._room_for(self.count)
        self._walkers[FIRST_COUNT : self._tables.first_derived, : self.count] = part.counts
        self._marks[: self.count] = part.marks
        self._fates = np.zeros(len(self._marks), np.int8)
        self._multiply(self.count)  # with these fates, that only prepares the legs

    def _room_for(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        walkers = self._tables.new_walkers(2 * count + 2)
        return walkers, np.zeros(walkers.shape[1], MARKS)

    def take_generation(self) -> None:
        """Let every walker take a leg, and then branch."""
        self._legs.advance(self._walkers, self.count, self._blocks)
        part = self._part
        tallies = (part.sizes, part.sums, part.resting, part.next_homes, part.reached, self._fates)
        walkers = (self._walkers, self._walkers.view(np.float32), self._marks)
        self._multiply(branching.judge(self._rule, *self._constants, *walkers, *tallies))

    def _multiply(self, count: int) -> None:
        """Make the next generation, of so many walkers, in the spare arrays, and then swap the arrays."""
        if count + 2 > len(self._spare_marks):  # `multiply` writes two walkers past the last
            self._spare_walkers, self._spare_marks = self._room_for(count)
        present = (self._walkers, self._marks)
        spare = (self._spare_walkers, self._spare_marks)
        part = self._part
        branching.multiply(self._rule, self._tables.species, self._fates, part.sums, part.sizes, *present, *spare)
        self._walkers, self._marks = spare
        self._spare_walkers, self._spare_marks = present
        self.count = count
        if count > len(self._fates):
            self._fates = np.zeros(len(self._marks), np.int8)

    def paused(self) -> Part:
        """Return the part as it is now."""
        counts = self._walkers[FIRST_COUNT : self._tables.first_derived, : self.count].copy()
        return self._part._replace(counts=counts, marks=self._marks[: self.count].copy())
