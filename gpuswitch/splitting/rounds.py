"""One round of one source, as a job for the sampler's dispatcher.

A round's replicas are cut into *parts*. A worker takes a part through some generations, and hands it back after a
moment. What happens to a replica in a round depends on no other. So neither the parts, nor the workers, nor pauses
change any number.
"""

import math
from functools import reduce

import numpy as np

from gpuswitch.sampler.batch import Batch, Tally
from gpuswitch.sampler.job import Job, Progress
from gpuswitch.sampler.legs import LegTables
from gpuswitch.splitting.basins import REPLICAS
from gpuswitch.splitting.branching import GENERATIONS, OLD, Rule
from gpuswitch.splitting.parts import Part, Schedule
from gpuswitch.splitting.plan import Plan
from gpuswitch.splitting.sources import Source
from gpuswitch.splitting.walking import PartBatch, PartTally

SETTLING_MEMORIES = 2  # within which a dwell counts as a quick return
# A walker that has stayed away for so many memories has arrived. A later return would be missed, and with it a dwell.
ARRIVING_MEMORIES = 3
PATIENCE = 200  # memories for which a round's last walkers are followed
NUMBERS = 2**44  # of trajectories, for one replica in one round. The pilot has those below 2^60.
LARGEST_PART = 64  # walkers for each of a worker's lanes, which keeps a part in the processor's cache
SMALLEST_PART = 1024  # walkers, below which Python's share of a generation would be large
PAUSE_SHARE = 0.05  # of the time that the dispatcher allows a batch, since a part is cheap to hand back


def crowd_limit(trunks: int) -> int:
    """Return the walkers in one replica above which they are thinned. Good levels give far fewer."""
    return 2**14 + 2**10 * trunks


class RoundJob(Job):
    """A round in progress, whose trajectories are the replicas. All of them count as paused from the start."""

    tables: LegTables

    def __init__(
        self, tables: LegTables, seed: int, plan: Plan, source: Source, index: int, homes: np.ndarray, parts: list[Part]
    ) -> None:
        super().__init__(tables, seed, Progress(0, Tally.empty(tables)), REPLICAS, events_per_cycle=1)
        self.source = source
        self._homes = homes.reshape(-1, tables.species).astype(np.int32, order="C")
        self.parts = parts  # in the order of their replicas. The list is replaced and never changed, for readers' sake.
        schedule = Schedule.of(index)
        own_legs, other_legs = (plan.memories[state] / source.leg for state in (source.state, 1 - source.state))
        self._last_generation = schedule.legs + math.ceil(PATIENCE * max(own_legs, other_legs, 1))
        self._rule = Rule(
            state=source.state,
            legs=schedule.legs,
            settling_legs=math.ceil(SETTLING_MEMORIES * own_legs),
            arriving_legs=math.ceil(ARRIVING_MEMORIES * other_legs) if all(plan.is_lasting) else OLD + 1,
            crowd=crowd_limit(schedule.trunks),
            first_number=((1 + source.state) << 60) + index * REPLICAS * NUMBERS,
            numbers=NUMBERS,
        )
        self._usual_size = source.estimate_replica_size(schedule.trunks)

    def _is_open(self, part: Part) -> bool:
        return len(part.marks) > 0 and part.generation < self._last_generation

    @property
    def finished(self) -> bool:
        """Whether every part has run out of walkers, or of patience with them."""
        return not any(map(self._is_open, self.parts))

    @property
    def fresh_ranges(self) -> list[range]:
        """No ranges, since `resuming_batch` hands out all work."""
        return []

    def _loads(self, part: Part) -> np.ndarray:
        """Return the walkers that each replica has, or will soon have."""
        return np.maximum(part.sizes, np.where(part.sums[:, GENERATIONS] < self._rule.legs, self._usual_size, 0))

    def _next_part(self, lanes: int, workers: int) -> Part | None:
        """Return the first large part that no worker has, cut down to a fair share.

        Small parts wait until no other is left, and then go on as one, since each generation has a fixed cost.
        """
        busy = {batch.first for batch in self._handed_out}
        loads = [self._loads(part).sum() if self._is_open(part) else 0 for part in self.parts]
        large = [n for n, part in enumerate(self.parts) if loads[n] >= SMALLEST_PART and part.first not in busy]
        if not large:
            if busy or self.finished:
                return None
            whole = reduce(Part.followed_by, self.parts)
            self.parts = [whole]
            if not self._is_open(whole):
                return None
        index = large[0] if large else 0
        most = min(max(1.3 * sum(loads) / workers, 3 * SMALLEST_PART), LARGEST_PART * lanes)
        part = self.parts[index]
        while self._loads(part).sum() > most and np.count_nonzero(part.sizes) > 1:
            part, rest = part.halves(self._loads(part))
            self.parts = [*self.parts[:index], part, rest, *self.parts[index + 1 :]]
        return part

    def resuming_batch(self, lanes: int, workers: int, seconds: float) -> Batch | None:
        """Return a batch for one of so many workers, or None if no part is ready for one."""
        part = self._next_part(lanes, workers)
        if part is None:
            return None
        return PartBatch(
            self.tables,
            self.seed,
            part.first,
            len(part.sizes),
            seconds=PAUSE_SHARE * seconds,
            part=part,
            source=self.source,
            homes=self._homes,
            rule=self._rule._replace(first_number=self._rule.first_number + part.first * NUMBERS),
            generations=self._last_generation - part.generation,
            fewest_walkers=1 if len(self.parts) == 1 else min(SMALLEST_PART // 2, len(part.marks) // 2 + 1),
        )

    def add(self, batch: Batch, tally: Tally, contributor: tuple[str, str]) -> None:
        """Put the part that has come back in the place of the one that was handed out."""
        assert isinstance(tally, PartTally)
        self.take_back(batch)
        self.parts = [tally.part if part.first == batch.first else part for part in self.parts]
        self.progress = self.progress._replace(hardware=self.progress.hardware | {contributor})
