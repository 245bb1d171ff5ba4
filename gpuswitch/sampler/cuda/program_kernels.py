"""The host's side of the CUDA kernels that run a network's generated code. `kernel.py` explains the terms.

A small network computes all its rates at every event, in registers. A large one *renews* those that have changed, in
*packs* (see sampler/direct/renewal.py). Both give the same counts, so they are variants of one kernel.
"""

from dataclasses import replace

import numpy as np

from gpuswitch.chains.bins import BINS
from gpuswitch.sampler.cuda.kernel import CudaKernel, DeviceArray, DeviceMemory, KernelArgument, Limits, Variant
from gpuswitch.sampler.cuda.render import MAX_CONSTANTS_BY_VALUE, pack_changes, render_all_rates, render_common
from gpuswitch.sampler.cuda.renewal import plan_array, render_renewal
from gpuswitch.sampler.cuda.shape import WARP
from gpuswitch.sampler.cuda.source import kernel_source
from gpuswitch.sampler.direct.renewal import Renewal, renewal_in_packs, renewals_of
from gpuswitch.sampler.direct.tables import MAX_CYCLES, DirectTables, EnsembleTables, ProgramTables
from gpuswitch.sampler.legs import LegTables
from gpuswitch.sampler.paused import Paused, from_words, to_words

# These mirror kernels/program_step.cuh.
WATCH_WORDS = 3  # that a thread keeps before its counts: the stages left, and the block at which they were first seen
FAULT_HEAD = 3  # words before the counts in the report of a fault: its kind, the reaction and the stages left
OVERDUE = 2  # the kind of fault of a trajectory that has passed `max_events`
SCAN_STRIDE = 9  # as in kernels/splitting_step.cuh

ALL_RATES = Variant(threads=256, blocks=1, copies=0, add_one=False)  # the compiler may take all of a thread's registers
LONGEST_WHOLE_STEP = 2500  # instructions; NVRTC's time grows with the square of their number, and is about 10 s here
FEWEST_THREADS_IN_SHARED = 128  # on a multiprocessor; with fewer, its four schedulers would not each have a warp
GLOBAL_MEMORY_PENALTY = 3  # a guess of how much slower an instruction is when the counts are not in shared memory


def _instructions_of(renewal: Renewal) -> float:
    """Estimate the machine instructions of an event, in the unit of `GeneratedStep.size`."""
    work = renewal.work
    # A warp goes through every form that one of its threads needs.
    disagreement = min(len(renewal.forms), WARP) ** 0.5
    packs = 20 * work.packs + 2 * work.operands + work.instructions
    return 200 + disagreement * packs + 20 * work.blocks + 4 * renewal.blocks + len(renewal.conditions.instructions)


class ProgramKernel(CudaKernel):
    """What the kernels that run a network's generated code have in common."""

    tables: ProgramTables
    # Both are set by `arguments`, so one object serves one batch.
    _kept: DeviceArray  # over (word, thread): WATCH_WORDS, the species' counts, and any sums of blocks of rates
    _fault: DeviceArray  # FAULT_HEAD words, the counts, and the number of reports

    @property
    def key(self) -> str:
        """The kind of tables, and the digest of the generated code."""
        return f"{type(self.tables).__name__} {self.tables.step.digest}"

    @property
    def family(self) -> str:
        """The same as `key`: networks with other generated code have nothing to learn from each other."""
        return self.key

    def source(self, variant: Variant) -> str:
        """Return the kernel's whole CUDA source, with the network's generated code."""
        tables = self.tables
        lines = list(render_common(tables, renews=variant.pack_size > 0))
        if variant.pack_size:
            lines += render_renewal(tables, renewal_in_packs(tables, variant.pack_size))
        else:
            lines += render_all_rates(tables)
        return kernel_source(self.file, variant.defines, "\n".join(lines))

    def _words_in_memory(self, variant: Variant) -> int:
        """Return the number of a thread's counts, and of any sums of its blocks of rates."""
        blocks = renewal_in_packs(self.tables, variant.pack_size).blocks if variant.pack_size else 0
        return self.tables.species + blocks

    def shared_bytes(self, variant: Variant) -> int:
        """Return the shared memory that a block needs for its counters, and perhaps its threads' counts and sums."""
        return super().shared_bytes(variant) + variant.copies * variant.threads * 4 * self._words_in_memory(variant)

    def variants(self, limits: Limits) -> list[Variant]:
        """Offer each way to find the rates that has a chance, with the one of the fewest instructions first."""
        costs: dict[Variant, float] = {}
        for renewal in renewals_of(self.tables):
            in_global = ALL_RATES._replace(pack_size=renewal.pack_size)
            costs[in_global] = GLOBAL_MEMORY_PENALTY * _instructions_of(renewal)
            sizes = range(ALL_RATES.threads, FEWEST_THREADS_IN_SHARED - 1, -WARP)
            in_shared = (in_global._replace(threads=threads, copies=1) for threads in sizes)
            if largest := next((each for each in in_shared if self.fits(each, limits)), None):
                costs[largest] = _instructions_of(renewal)
        candidates = [min(costs, key=costs.__getitem__)] if costs else []
        if self.tables.step.size <= LONGEST_WHOLE_STEP or not candidates:
            costs[ALL_RATES] = self.tables.step.size
            candidates.append(ALL_RATES)
        candidates.sort(key=costs.__getitem__)
        return [each for each in candidates if costs[each] < GLOBAL_MEMORY_PENALTY * costs[candidates[0]]]

    def arguments(self, memory: DeviceMemory, variant: Variant, threads: int) -> list[KernelArgument]:
        """Upload the starting counts and any plan of renewal, and make room for the threads and for a fault."""
        tables = self.tables
        plan = pack_changes(tables.program).view(np.uint32)
        rates = 1
        if variant.pack_size:
            renewal = renewal_in_packs(tables, variant.pack_size)
            plan = plan_array(tables, renewal)
            rates = threads * renewal.blocks * renewal.block_size
        self._kept = memory.zeros((WATCH_WORDS + self._words_in_memory(variant), threads), np.uint32)
        self._fault = memory.zeros(FAULT_HEAD + tables.species + 1, np.int32)
        return [
            self._constants(memory),
            memory.upload(tables.program.start.astype(np.uint32)),
            self._kept,
            memory.upload(plan),
            memory.zeros(rates, np.float32),
            self._fault,
            np.uint64(tables.max_events),
            np.uint32(tables.stages),
        ]

    def pause(self, memory: DeviceMemory, threads: np.ndarray, paused: Paused) -> None:
        """Add the counts, and when the present stage was first seen."""
        kept = memory.download(self._kept[: WATCH_WORDS + self.tables.species])[:, threads]
        has_stayed = kept[0] == paused["stages_left"]
        paused["watched"] = np.where(has_stayed, from_words(kept[1], kept[2]), paused["blocks"])
        paused["counts"] = kept[WATCH_WORDS:].T
        paused["row"] = 0

    def resume(self, memory: DeviceMemory, lanes: np.ndarray, threads: np.ndarray, paused: Paused) -> None:
        """Put the counts where the threads keep them between launches."""
        kept = np.zeros(self._kept.shape, np.uint32)
        kept[0, threads] = paused["stages_left"]
        kept[1:WATCH_WORDS, threads] = to_words(paused["watched"])
        kept[WATCH_WORDS : WATCH_WORDS + self.tables.species, threads] = paused["counts"].T
        memory.overwrite(self._kept, kept)

    def _constants(self, memory: DeviceMemory) -> KernelArgument:
        """Pass the network's constants by value if they fit, and otherwise in global memory."""
        words = self.tables.constants
        if words.size > MAX_CONSTANTS_BY_VALUE:
            return memory.upload(words)
        return words.view([("word", "u4", words.shape)])  # CuPy passes one element of a structured type by value

    def check(self, memory: DeviceMemory) -> None:
        """Raise the first fault that a thread has reported, if there is one."""
        fault = memory.download(self._fault).astype(np.int64)
        kind, reaction, stages_left = fault[:FAULT_HEAD].tolist()
        counts = fault[FAULT_HEAD:-1]
        if kind == OVERDUE:
            raise self.tables.overdue(counts, stages_left)
        if kind:
            raise self.tables.fault(counts, reaction, stages_left)

    def tables_for_self_check(self) -> ProgramTables:
        """Return the tables on which this kernel's first events are compared with the CPU's."""
        return self.tables


class DirectKernel(ProgramKernel):
    """The kernel for a network's dwells, by Gillespie's direct method."""

    tables: DirectTables
    file = "direct_step.cuh"
    counters = 3 * 2 * BINS  # over (part of the trajectory, state, bin)

    def arguments(self, memory: DeviceMemory, variant: Variant, threads: int) -> list[KernelArgument]:
        """Add the number of dwells that are counted, and the number in each of the early and the late part."""
        counted = np.uint32(2 * self.tables.cycles)
        ends = np.uint32(2 * self.tables.end_cycles)
        return [*super().arguments(memory, variant, threads), counted, ends]

    def tables_for_self_check(self) -> DirectTables:
        """Return tables with no burn-in, whose trajectories do not end while they are compared."""
        return replace(self.tables, warmup=0, cycles=MAX_CYCLES)


class EnsembleKernel(ProgramKernel):
    """The kernel for a network's amounts on a grid of times."""

    tables: EnsembleTables
    file = "ensemble_step.cuh"
    counters = 0
    counts_dwells = False

    def arguments(self, memory: DeviceMemory, variant: Variant, threads: int) -> list[KernelArgument]:
        """Add the intervals' lengths and wait units, both indexed by the number of stages that are left."""
        intervals = memory.upload(np.append(np.float32(0), self.tables.intervals))
        wait_units = memory.upload(np.append(np.uint32(0), self.tables.wait_units))
        return [*super().arguments(memory, variant, threads), intervals, wait_units]

    def resume(self, memory: DeviceMemory, lanes: np.ndarray, threads: np.ndarray, paused: Paused) -> None:
        """Add the present interval's length, which a lane has in place of a row."""
        super().resume(memory, lanes, threads, paused)
        lanes["row"][threads] = self.tables.intervals.view(np.uint32)[paused["stages_left"] - 1]


class SplittingKernel(ProgramKernel):
    """The kernel for the generations of splitting. splitting/cuda_parts.py launches it."""

    tables: LegTables
    file = "splitting_step.cuh"
    counts_dwells = False

    def count_shared_counters(self, variant: Variant) -> int:
        """Return SCAN_WORDS, the size of the prefix sums that this kernel keeps in place of a histogram."""
        return 2 * SCAN_STRIDE * (variant.threads + 1)
