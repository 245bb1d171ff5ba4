"""Running batches on one CPU core. sampler/local.py makes one `CpuWorker` for each thread.

Unlike most of this folder, which emits LLVM code, this file is ordinary Python: it has that code compiled, sets up its
arrays and calls it. A *lane* is one column of the array "lanes", and holds the state of one trajectory. A Philox
*block* is the random words for two events, and `steps` always counts the blocks that each lane draws.
"""

import math
import time
from collections.abc import Callable
from threading import Event

import numpy as np
from llvmlite import ir

from gpuswitch.chains.bins import BINS, GROUPS
from gpuswitch.sampler.alias_tables import AliasTables
from gpuswitch.sampler.batch import Abandoned, Batch, Tally, left_in_queues, still_queued
from gpuswitch.sampler.birth_death_tables import BirthDeathTables
from gpuswitch.sampler.cpu.alias_step import AliasStep
from gpuswitch.sampler.cpu.birth_death_step import BirthDeathStep
from gpuswitch.sampler.cpu.compiler import LEVEL, function_for
from gpuswitch.sampler.cpu.counting import KEYS, MAX_STEPS, empty_into
from gpuswitch.sampler.cpu.direct_step import DirectStep
from gpuswitch.sampler.cpu.ensemble_step import EnsembleStep
from gpuswitch.sampler.cpu.function import Function
from gpuswitch.sampler.cpu.lanes import BLOCK, CARRY, LANES, PLACE, ROW, STRIDE, TIME, TRAJECTORY
from gpuswitch.sampler.cpu.launch import ACTIVE, EVENTS, QUEUE, TALLIED_TOGETHER, TICKET, emit_advance
from gpuswitch.sampler.cpu.leg_step import NO_WALKER, LegStep, emit_legs
from gpuswitch.sampler.cpu.step import FINISHED, Arguments, CpuStep
from gpuswitch.sampler.direct.tables import DirectTables, EnsembleTables
from gpuswitch.sampler.keys import round_keys
from gpuswitch.sampler.legs import STATE, Legs, LegTables
from gpuswitch.sampler.paused import Paused, from_words, joined, not_begun, to_words
from gpuswitch.sampler.tables import Tables
from gpuswitch.support.cores import isolated_copy, processor_model

STEPS: dict[type[Tables], Callable[..., CpuStep]] = {
    BirthDeathTables: BirthDeathStep,
    AliasTables: AliasStep,
    DirectTables: DirectStep,
    EnsembleTables: EnsembleStep,
}


def step_for(tables: Tables) -> CpuStep:
    """Return the step of the kernel that these tables are for."""
    return STEPS[type(tables)](tables)


class CompiledCall:
    """A compiled function over some lanes, together with its arguments.

    `emit` builds the function, which is cached under `name` and the step's key. Its arguments are those of every
    function, the caller's `own`, and the step's. `arrays` has the copies of the arrays on which it works.
    """

    def __init__[Step: CpuStep](
        self, name: str, emit: Callable[[Function, Step], ir.Module], step: Step, seed: int, own: Arguments
    ) -> None:
        shared: Arguments = {
            "steps": 0,
            "keys": round_keys(seed).astype(np.uint64),
            "lanes": np.zeros((step.fields, STRIDE), np.uint32),
        }
        given = shared | own | step.arguments()
        self.arrays = {key: isolated_copy(value) for key, value in given.items() if isinstance(value, np.ndarray)}
        addresses = {key: array.ctypes.data for key, array in self.arrays.items()}
        self._names = list(given)
        self._values = isolated_copy(np.array([addresses.get(key, value) for key, value in given.items()], np.uint64))
        self._function = function_for(f"{name} {step.key}", lambda: emit(Function(self._names), step))

    def run(self, **changes: int) -> int:
        """Change some integer arguments, call the function, and return its result."""
        for name, value in changes.items():
            self._values[self._names.index(name)] = value
        return self._function(self._values.ctypes.data)

    def steps_without_carry(self, steps: int, active: int) -> int:
        """Limit `steps` so that the low word of BLOCK wraps in no busy lane, except with the very last step."""
        furthest = int(self.arrays["lanes"][BLOCK, :active].max(initial=0))
        return min(steps, 2**32 - furthest)

    def carry(self, active: int) -> None:
        """Raise the high word of BLOCK where the low word has wrapped. After a step or more, that is where it is 0."""
        lanes = self.arrays["lanes"][:, :active]
        lanes[BLOCK + 1] += lanes[BLOCK] == 0


class CpuBatch:
    """A batch in progress on one core. Call `advance` as often as wanted or until it returns True, and then `tally`.

    Between calls, `lanes` shows the trajectories over (field, lane), and `arguments` has all the arrays by name.
    """

    def __init__(self, batch: Batch, step: CpuStep | None = None) -> None:
        self.batch = batch
        self.step = step or step_for(batch.tables)
        self.counts = Tally.empty(batch.tables).counts
        self._steps_in_counters = 0  # since they were last emptied
        cursor = np.zeros(4, np.int64)
        cursor[ACTIVE] = min(LANES, batch.count)
        self._queued = batch.count if batch.resumed is None else 0  # trajectories that the lanes fetch by number
        counters = self.counts.size // BINS * KEYS if self.step.counts_dwells else 0
        own: Arguments = {
            "first": batch.first,
            "count": self._queued,
            "cursor": cursor,
            "ended": np.zeros(2 * LANES + TALLIED_TOGETHER, np.uint32),
            "counters": np.zeros(counters, np.uint32),
        }
        self._call = CompiledCall("advance", emit_advance, self.step, batch.seed, own)
        self.arguments = self._call.arrays
        self.lanes = self.arguments["lanes"]
        self.lanes[PLACE] = FINISHED  # so that the first call gives each busy lane a trajectory
        self.lanes[ROW] = self.step.idle_row
        if batch.resumed is not None:
            self._resume(batch.resumed)

    def _resume(self, paused: Paused) -> None:
        """Put paused trajectories into the first lanes."""
        lanes = self.lanes[:, : self.active]
        lanes[TRAJECTORY : TRAJECTORY + 2] = to_words(paused["trajectory"])
        lanes[BLOCK : BLOCK + 2] = to_words(paused["blocks"])
        lanes[TIME] = paused["time"].view(np.uint32)
        lanes[CARRY] = paused["carry"].view(np.uint32)
        self.step.resume(lanes, paused)

    @property
    def _handed_out(self) -> np.ndarray:
        """How many trajectories of each queue have been given to a lane, or more than the queue has."""
        cursor = self.arguments["cursor"]
        queues = np.arange(GROUPS)
        return np.select([queues < cursor[QUEUE], queues == cursor[QUEUE]], [self._queued, cursor[TICKET]])

    @property
    def waiting(self) -> int:
        """The number of trajectories that no lane has had yet."""
        return int(left_in_queues(self._queued, self._handed_out).sum())

    def paused(self) -> Paused:
        """Return the trajectories that have not finished. The batch itself can still go on."""
        tables = self.batch.tables
        busy = self.lanes[:, : self.active]
        lanes = busy[:, busy[PLACE].view(np.int32) >= 0]
        paused = not_begun(tables, from_words(*lanes[TRAJECTORY : TRAJECTORY + 2]))
        paused["blocks"] = from_words(*lanes[BLOCK : BLOCK + 2])
        paused["time"] = lanes[TIME].view(np.float32)
        paused["carry"] = lanes[CARRY].view(np.float32)
        self.step.pause(lanes, paused)
        return joined(paused, not_begun(tables, still_queued(self.batch.first, self._queued, self._handed_out)))

    @property
    def active(self) -> int:
        """The number of busy lanes, which are the first ones."""
        return int(self.arguments["cursor"][ACTIVE])

    def advance(self, steps: int) -> bool:
        """Take at most `steps` Philox blocks in each lane, but at least one. Return whether the batch is finished."""
        steps = self._call.steps_without_carry(min(max(steps, 1), MAX_STEPS), self.active)
        if self._steps_in_counters + steps > MAX_STEPS:
            self._empty_counters()
        self._steps_in_counters += steps
        active = self._call.run(steps=steps)
        self._call.carry(active)
        self.step.check(self.arguments, active)
        return active == 0

    def _empty_counters(self) -> None:
        """Move the 32-bit counters into the 64-bit counts."""
        if self.step.counts_dwells:
            empty_into(self.counts, self.arguments["counters"])
        self._steps_in_counters = 0

    def tally(self) -> Tally:
        """Return the counts so far, or an ensemble's sums, with the events of the finished trajectories."""
        self._empty_counters()
        counts = self.counts if self.step.counts_dwells else self.arguments["sums"]
        # A trajectory that has finished with the last block is still in its lane. Its last event may have been unused.
        busy = self.lanes[:, : self.active]
        finished = busy[:, busy[PLACE].view(np.int32) < 0]
        blocks = from_words(*finished[BLOCK : BLOCK + 2])
        unused = np.count_nonzero(finished[PLACE + 1].view(np.int32) < 0)
        return Tally(counts, int(self.arguments["cursor"][EVENTS]) + 2 * int(blocks.sum()) - int(unused))


class CpuLegs:
    """The vector code's `Legs`."""

    def __init__(self, tables: LegTables, seed: int) -> None:
        self._step = LegStep(tables)
        own: Arguments = dict.fromkeys(["walkers", "room", "count", "ended", "counters"], 0)
        self._call = CompiledCall("legs", emit_legs, self._step, seed, own)

    def advance(self, walkers: np.ndarray, count: int, blocks: int) -> None:
        """Take a leg of `2 * blocks` events with the first `count` walkers. Raise NetworkFault if one goes wrong."""
        room = walkers.shape[1]
        assert walkers.flags.c_contiguous and count <= room and room % LANES == 0
        walkers[STATE, count : count + -count % LANES] = NO_WALKER
        self._call.run(walkers=walkers.ctypes.data, room=room, count=count, steps=blocks)
        self._step.raise_any_fault(self._call.arrays["fault"])


class CpuWorker:
    """A `Worker` that runs each batch on the thread that calls it. sampler/batch.py explains the attributes."""

    backend = "cpu"
    lanes = LANES
    sharing = 1
    is_remote = False
    batch_seconds = 0.5
    grace_seconds = math.inf
    nominal_rate = 7e8 if LEVEL == "AVX-512" else 3.5e8
    nominal_lone_rate = 2e7

    def __init__(self) -> None:
        self.device = processor_name()
        self._compiled: set[str] = set()

    def compile_kernel(self, tables: Tables) -> None:
        """Compile the kernel for these tables, by setting up an empty batch."""
        key = step_for(tables).key
        if key not in self._compiled:
            CpuBatch(Batch(tables, seed=0, first=0, count=0))
            self._compiled.add(key)

    def legs(self, tables: LegTables, seed: int) -> Legs:
        """Return the compiled kernel for the legs of walkers."""
        return CpuLegs(tables, seed)

    def run(self, batch: Batch, stop: Event) -> Tally:
        """Run a batch until it ends or should pause, or raise `Abandoned` soon after `stop` is set."""
        began = time.perf_counter()
        work = CpuBatch(batch)
        steps = work.step.turns // 32  # few at first, for a batch that is only being timed
        while not work.advance(steps):
            steps = min(2 * steps + 1, work.step.turns)
            if stop.is_set():
                raise Abandoned
            if batch.should_pause(time.perf_counter() - began, work.waiting, self.lanes):
                return work.tally().with_paused(work.paused())
        return work.tally()


def processor_name() -> str:
    """Return the processor's model, or else its architecture, with the vector instructions that are used."""
    return f"{processor_model()} ({LEVEL})" if LEVEL else processor_model()
