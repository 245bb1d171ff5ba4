"""Splitting on a GPU, where walkers are simulated, branched and compacted by kernels/splitting_step.cuh.

One launch takes each replica of a part through many generations, and is a pure function of the part. So a launch in
which a replica outgrows its buffers is repeated with larger ones.
"""

from dataclasses import replace
from threading import Event

import numpy as np

from gpuswitch.sampler.cuda import faults
from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.cuda.launch import KernelStream, pack_keys
from gpuswitch.sampler.cuda.program_kernels import SplittingKernel
from gpuswitch.sampler.cuda.shape import WARP
from gpuswitch.sampler.cuda.worker import CudaWorker
from gpuswitch.sampler.host import host_legs
from gpuswitch.sampler.tables import Tables
from gpuswitch.splitting.branching import MARKS, Rule, searchable
from gpuswitch.splitting.parts import Part
from gpuswitch.splitting.walking import PartBatch, PartWorker, WalkingPart

RULE = np.dtype([("fields", np.int64, len(Rule._fields))])  # CuPy passes one element of a structured type by value
OVERFLOWED = 2**32 - 1  # in place of a replica's size
# The work of each thread in a launch, in events of the birth-death kernel. It takes tens of milliseconds.
LAUNCH_WORK = 2**18
CHUNK_WORK = 16  # of branching and compacting, in the same unit
CAPACITY_FACTOR = 8  # a replica's buffers hold this many times its expected size
SELF_CHECK_GENERATIONS = 8


def run_part(stream: KernelStream, batch: PartBatch, variant: Variant) -> Part:
    """Return the batch's part after one launch. Raise NetworkFault if a walker reaches invalid counts."""
    part = batch.part
    expected_sizes = np.maximum(part.sizes, batch.source.estimate_replica_size(part.resting.shape[1]))
    block_size = min(WARP * -(-2 * int(expected_sizes.mean()) // WARP), variant.threads)
    capacities = CAPACITY_FACTOR * expected_sizes
    while True:
        result = _launch(stream, batch, variant, block_size, capacities)
        if isinstance(result, Part):
            return result
        capacities = capacities * np.where(result, CAPACITY_FACTOR, 1)


def _to_ranges(sizes: np.ndarray) -> np.ndarray:
    """Return the start and the size of consecutive ranges, over (range, 2)."""
    return np.column_stack([np.cumsum(sizes) - sizes, sizes]).astype(np.uint32)


def _launch(
    stream: KernelStream, batch: PartBatch, variant: Variant, block_size: int, capacities: np.ndarray
) -> Part | np.ndarray:
    """Return the part after one launch, or else a mask of the replicas that have outgrown their `capacities`."""
    part = batch.part
    step = SplittingKernel(batch.tables)
    kernel, _ = stream.kernel(step, variant)
    walker_words = batch.tables.species + MARKS.itemsize // 4
    walkers = np.hstack([part.counts.T, np.ascontiguousarray(part.marks)[:, None].view(np.int32)])
    thresholds = searchable(batch.source.thresholds)
    max_chunks = LAUNCH_WORK // (batch.source.leg * batch.tables.event_cost + CHUNK_WORK) + 1

    ranges = stream.upload(_to_ranges(part.sizes))
    output = stream.zeros((int(capacities.sum()), walker_words), np.int32)
    tallies = [stream.upload(array) for array in (part.sums, part.resting, part.next_homes, part.reached)]
    arguments = (
        pack_keys(batch.seed),
        np.array([(tuple(batch.rule),)], RULE),
        *map(np.uint32, (batch.source.leg // 2, part.generation + batch.generations, max_chunks)),
        stream.upload(thresholds),
        np.uint32(len(thresholds)),
        stream.upload(batch.homes),
        np.uint32(len(batch.homes)),
        np.uint32(part.resting.shape[1]),
        stream.upload(walkers),
        ranges,
        stream.zeros((2 * len(output), walker_words), np.int32),
        stream.upload(_to_ranges(capacities)),
        output,
        stream.zeros(1, np.uint32),
        *tallies,
        *step.arguments(stream, variant, batch.count * block_size),
    )
    kernel((batch.count,), (block_size,), arguments, shared_mem=step.shared_bytes(variant))
    step.check(stream)

    starts, sizes = stream.download(ranges).astype(np.int64).T
    if (sizes == OVERFLOWED).any():
        return sizes == OVERFLOWED
    # Thread blocks append their replicas in the order in which they finish.
    order = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    counts, marks = np.hsplit(stream.download(output[: max(len(order), 1)])[order], [batch.tables.species])
    marks = np.ascontiguousarray(marks).view(MARKS)[:, 0]
    return Part(part.first, counts.T.copy(), marks, sizes.copy(), *map(stream.download, tallies))


def are_equal(part: Part, other: Part) -> bool:
    """Compare two parts bit for bit."""
    return all(np.array_equal(getattr(part, name), getattr(other, name)) for name in Part._fields)


def check_against_cpu(stream: KernelStream, batch: PartBatch, variant: Variant) -> None:
    """Raise `WrongCounts` unless the first generations of the batch's first replicas equal the CPU's."""
    part = batch.part.between(0, 4)
    # One generation at a time, so that no replica stops early at the launch's limit of work.
    batch = replace(batch, part=part, count=len(part.sizes), generations=1)
    on_cpu = WalkingPart(batch, host_legs(batch.tables, batch.seed))
    for _ in range(SELF_CHECK_GENERATIONS):
        on_cpu.take_generation()
        part = run_part(stream, replace(batch, part=part), variant)
        if not are_equal(part, on_cpu.paused()):
            raise faults.wrong_counts(str(stream.gpu), "failed its self-check (its walkers differ from the CPU's)")


class CudaPartWorker(PartWorker):
    """A `PartWorker` on one stream of a GPU."""

    _worker: CudaWorker

    def compile_kernel(self, tables: Tables) -> None:
        """Compile the kernel for these tables. Its self-check needs walkers, and so precedes its first batch."""
        with self._worker.stream.current():
            self._worker.stream.kernel(SplittingKernel(tables), self._worker.card.tuner(tables).best)

    def _advance(self, batch: PartBatch, stop: Event) -> Part:
        stream, card = self._worker.stream, self._worker.card
        variant = card.tuner(batch.tables).best
        with stream.current():
            card.check_once(batch.tables, variant, lambda: check_against_cpu(stream, batch, variant))
            return run_part(stream, batch, variant)
