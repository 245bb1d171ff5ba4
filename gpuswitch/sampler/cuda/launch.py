"""A batch's life on a GPU, as a series of launches. kernels/launch.cuh is the device's side.

Each thread runs one trajectory at a time, and keeps its state between launches in a *lane*. A launch takes a limited
number of *steps*, each one Philox block of two events, so `CudaWorker` launches until the batch ends or pauses.
The batch's trajectories wait in GROUPS *queues*, one for each group, and a thread block serves a single queue.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from gpuswitch.chains.bins import GROUPS
from gpuswitch.sampler.batch import Batch, Tally, left_in_queues, still_queued
from gpuswitch.sampler.cuda.kernel import CudaKernel, DeviceMemory, KernelArgument, Variant
from gpuswitch.sampler.cuda.shape import Room, Shape, choose_shape, shape_for_each
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.keys import round_keys
from gpuswitch.sampler.paused import Paused, joined, not_begun

# These mirror the structs of kernels/layout.cuh. A Lane's fields have the names of those of a paused trajectory.
LANE = np.dtype(
    [
        ("trajectory", "<u8"),
        ("blocks", "<u8"),
        ("row", "<u4"),
        ("stages_left", "<u4"),
        ("time", "<f4"),
        ("carry", "<f4"),
    ]
)
LANE_WORDS = LANE.itemsize // 4
FINISHED, EVENTS, TICKETS = range(3)  # where the fields of Totals begin, among its 64-bit words
TOTALS = TICKETS + GROUPS  # the number of those words
KEYS = np.dtype([("round", np.uint32, (10, 2))])  # CuPy passes a one-element array of a structured type by value


def pack_keys(seed: int) -> np.ndarray:
    """Return a kernel's argument `keys`."""
    return np.array([(round_keys(seed),)], KEYS)


class KernelStream(DeviceMemory, Protocol):
    """What a batch needs of the place where it runs: `device.Stream`, or the tests' build of a kernel for the host."""

    @property
    def gpu(self) -> object:
        """The device, which is printed in messages."""

    def kernel(self, step: CudaKernel, variant: Variant) -> tuple[Callable[..., None], Room]:
        """Return the compiled kernel, and how much of it the device holds at once."""


class CudaBatch:
    """A batch in progress on a stream. Call `advance` as often as wanted or until it returns True, and then `tally`.

    A `shape` that is given for paused trajectories must have a thread for each, in a block of its group.
    """

    def __init__(self, stream: KernelStream, batch: Batch, variant: Variant, shape: Shape | None = None) -> None:
        self.stream = stream
        self.batch = batch
        self.step = step_for(batch.tables)
        self.kernel, self.room = stream.kernel(self.step, variant)
        self.shape = shape or _shape_for(batch, self.room)
        self.shared_bytes = self.step.shared_bytes(variant)
        self.threads = self.shape.blocks * self.shape.threads
        self.keys = pack_keys(batch.seed)
        self._queued = batch.count if batch.resumed is None else 0  # trajectories that the threads fetch by number
        self._step_arguments = self.step.arguments(stream, variant, self.threads)
        self.lanes = stream.zeros((self.threads, LANE_WORDS), np.uint32)
        self.totals = stream.zeros(TOTALS, np.uint64)
        self.counts = stream.zeros(batch.tables.tally_shape, np.int64)
        self._totals = np.zeros(TOTALS, np.uint64)  # as they were after the last launch
        if batch.resumed is not None:
            self._resume(batch.resumed)

    def _resume(self, paused: Paused) -> None:
        """Put each paused trajectory into a lane of a block that serves its group."""
        groups = _groups_of(paused)
        order = np.argsort(groups, kind="stable")
        ranks = np.empty_like(groups)  # of each trajectory within its group
        ranks[order] = np.arange(len(paused)) - np.searchsorted(groups[order], groups[order])
        turns, places = np.divmod(ranks, self.shape.threads)
        threads = (turns * GROUPS + groups) * self.shape.threads + places
        lanes = np.zeros(self.threads, LANE)
        for name in LANE.names or ():
            lanes[name][threads] = paused[name]
        self.step.resume(self.stream, lanes, threads, paused)
        self.lanes = self.stream.upload(lanes.view(np.uint32).reshape(self.threads, LANE_WORDS))

    @property
    def finished(self) -> int:
        """The number of trajectories that have finished."""
        return int(self._totals[FINISHED])

    @property
    def waiting(self) -> int:
        """The number of trajectories that no thread has had yet."""
        return int(left_in_queues(self._queued, self._totals[TICKETS:]).sum())

    def arguments(self, steps: int) -> tuple[KernelArgument, ...]:
        """Return a launch's arguments, in the order of `sample` in the kernel's source."""
        return (
            self.keys,
            self.lanes,
            self.totals,
            self.counts,
            np.uint64(self.batch.first),
            np.uint64(self._queued),
            np.uint32(min(steps, self.shape.max_steps)),
            *self._step_arguments,
        )

    def advance(self, steps: int) -> bool:
        """Make one launch of at most `steps` Philox blocks in each thread. Return whether the batch is finished."""
        self.kernel((self.shape.blocks,), (self.shape.threads,), self.arguments(steps), shared_mem=self.shared_bytes)
        self._totals = self.stream.download(self.totals)
        self.step.check(self.stream)
        return self.finished >= self.batch.count

    def paused(self) -> Paused:
        """Return the trajectories that have not finished. The batch itself can still go on."""
        tables = self.batch.tables
        lanes = self.stream.download(self.lanes).view(LANE)[:, 0]
        threads = np.flatnonzero(lanes["stages_left"])
        paused = not_begun(tables, lanes["trajectory"][threads])
        for name in LANE.names or ():
            paused[name] = lanes[name][threads]
        self.step.pause(self.stream, threads, paused)
        queued = still_queued(self.batch.first, self._queued, self._totals[TICKETS:])
        return joined(paused, not_begun(tables, queued))

    def tally(self) -> Tally:
        """Return the counts so far, or an ensemble's sums, with the events of the finished trajectories."""
        return Tally(self.stream.download(self.counts), int(self._totals[EVENTS]))


def _groups_of(paused: Paused) -> np.ndarray:
    return (paused["trajectory"] % np.uint64(GROUPS)).astype(np.int64)


def _shape_for(batch: Batch, room: Room) -> Shape:
    if batch.resumed is None:
        return choose_shape(batch.count, room)
    return shape_for_each(int(np.bincount(_groups_of(batch.resumed)).max()), room)
