"""Running batches on GPUs. sampler/local.py calls `checked_workers`, which gives a worker for each CUDA stream.

A batch is run as a series of short launches. Their length is counted in *steps*: the Philox blocks, of two events each,
that every thread takes. A *variant* is one way to run a kernel, and a *trial* is a batch that is timed to find the
fastest. No variant is used before it has passed the self-check.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Event
from types import ModuleType

from gpuswitch.sampler.batch import Abandoned, Batch, Tally
from gpuswitch.sampler.birth_death_tables import BirthDeathTables
from gpuswitch.sampler.cuda import faults
from gpuswitch.sampler.cuda.device import Device, Stream, load_cupy
from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.cuda.launch import CudaBatch
from gpuswitch.sampler.cuda.self_check import known_batch, self_check
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.cuda.tuning import Tuner
from gpuswitch.sampler.tables import Tables
from gpuswitch.support.errors import DeviceError, InputError

# While one stream's host thread reads back or prepares, the others keep the device busy. Several also let
# the small points of a sweep run side by side.
STREAMS_PER_DEVICE = 4
LAUNCH_SECONDS = 0.1  # far below the 2 s after which a GPU that drives a display ends a kernel
# The steps of a batch's first launch, which take a few milliseconds on any card. No launch has fewer, so that time
# lost to other processes cannot shrink launches to nothing.
FIRST_STEPS = 1024
TRIAL_FILLINGS = 8  # a batch can be a trial if its trajectories fill the card's threads this many times
TRIAL_DELAY_SECONDS = 10.0  # of work before any trial, since each variant takes about a second to compile and check
TRIAL_SECONDS = 0.005  # a launch can be timed if it lasts this long


def adapted_steps(steps: int, seconds: float, least: int = FIRST_STEPS) -> int:
    """Return the steps for a launch of LAUNCH_SECONDS, given that the last took `seconds` for `steps`.

    They shrink at once, but grow at most fourfold.
    """
    in_proportion = int(steps * LAUNCH_SECONDS / max(seconds, 1e-9))
    return max(least, min(4 * steps, in_proportion))


class Card:
    """What the streams of one GPU share: which kernels have passed their self-check, and which variants are fastest."""

    def __init__(self, gpu: Device) -> None:
        self.gpu = gpu
        self._tuners: dict[tuple[str, tuple[Variant, ...]], Tuner] = {}
        self._checked: set[tuple[str, Variant]] = set()
        self._lock = threading.Lock()

    def tuner(self, tables: Tables) -> Tuner:
        """Return the timings of the variants that this card offers for these tables."""
        gpu = self.gpu
        step = step_for(tables)
        variants = step.variants(gpu.limits)
        key = step.family, tuple(variants)
        with self._lock:
            if key not in self._tuners:
                self._tuners[key] = Tuner(f"{gpu.name} {gpu.limits} {gpu.multiprocessors}", step.family, variants)
            return self._tuners[key]

    def check_once(self, tables: Tables, variant: Variant, check: Callable[[], None]) -> None:
        """Run a self-check of this variant of the tables' kernel, unless one has passed on this card already."""
        key = step_for(tables).key, variant
        with self._lock:
            if key not in self._checked:
                check()
                self._checked.add(key)

    def has_checked_kernel(self, tables: Tables) -> bool:
        """Tell whether the fastest known variant for these tables has been compiled and checked."""
        return (step_for(tables).key, self.tuner(tables).best) in self._checked

    def require_checked(self, stream: Stream, tables: Tables, variant: Variant) -> None:
        """Run the self-check of a kernel that takes batches of trajectories."""
        self.check_once(tables, variant, lambda: self_check(stream, tables, variant))


class CudaWorker:
    """A `Worker` that runs batches on one stream of one GPU. sampler/batch.py explains the attributes."""

    backend = "cuda"
    sharing = STREAMS_PER_DEVICE
    is_remote = False
    batch_seconds = 1.0
    grace_seconds = math.inf
    nominal_rate = 1e11 / STREAMS_PER_DEVICE  # a projection, for use until a batch has been timed
    nominal_lone_rate = 5e6  # likewise: 60 instructions that each wait some 6 cycles for the last, at 1.8 GHz

    def __init__(self, card: Card) -> None:
        self.card = card
        self.gpu = card.gpu
        self.device = card.gpu.name
        self.stream = Stream(card.gpu)
        self.lanes = self.gpu.multiprocessors * self.gpu.limits.resident_threads
        self._busy = threading.Lock()  # a Dask worker may have more threads than there are streams

    def compile_kernel(self, tables: Tables) -> None:
        """Compile and check the variant that is the fastest so far for these tables."""
        with self._busy, self.stream.current():
            self.card.require_checked(self.stream, tables, self.card.tuner(tables).best)

    def run(self, batch: Batch, stop: Event) -> Tally:
        """Run a batch: as a trial if it is large enough and a variant still needs one, and else with the fastest."""
        tuner = self.card.tuner(batch.tables)
        if tuner.busy_seconds >= TRIAL_DELAY_SECONDS and tuner.untimed and batch.count >= TRIAL_FILLINGS * self.lanes:
            with tuner.alone:
                variant = tuner.untimed  # again, since another stream may have made the last trial meanwhile
                if variant is not None:
                    tally, rate = self.timed(batch, variant, stop)
                    tuner.record(variant, rate)
                    return tally
        start_time = time.perf_counter()
        tally, _ = self.timed(batch, tuner.best, stop)
        tuner.busy_seconds += (time.perf_counter() - start_time) / self.sharing
        return tally

    def timed(self, batch: Batch, variant: Variant, stop: Event) -> tuple[Tally, float]:
        """Run a batch with one variant. Return its tally, and the events per second of its best timed launch, or 0."""
        with self._busy, self.stream.current():
            self.card.require_checked(self.stream, batch.tables, variant)
            work = CudaBatch(self.stream, batch, variant)
            rate = _launch_until_done(work, self.lanes, stop)
            tally = work.tally()
            if work.finished < batch.count:
                tally = tally.with_paused(work.paused())
        if step_for(batch.tables).counts_dwells and not tally.holds(batch):
            raise faults.wrong_counts(str(self.gpu), "lost or gained dwells in a batch")
        return tally, rate


def _launch_until_done(work: CudaBatch, lanes: int, stop: Event) -> float:
    """Launch until the batch is finished or should pause, or raise `Abandoned` between launches once `stop` is set.

    Return the most events per second of a launch that was long enough to time, and in which no thread ran out of
    trajectories. Return 0 if there was no such launch.
    """
    # Each batch starts with a short launch: the last batch may have been much smaller, and so faster per step.
    least = math.ceil(FIRST_STEPS / work.batch.tables.event_cost)
    steps = least
    rate = 0.0
    batch_began = time.perf_counter()
    while not stop.is_set():
        began = time.perf_counter()
        if work.advance(steps):
            return rate
        seconds = time.perf_counter() - began
        all_were_busy = work.finished + 2 * work.threads <= work.batch.count
        if all_were_busy and seconds >= TRIAL_SECONDS:
            rate = max(rate, 2 * steps * work.threads / seconds)
        if work.batch.should_pause(time.perf_counter() - batch_began, work.waiting, lanes):
            return rate
        steps = min(adapted_steps(steps, seconds, least), work.shape.max_steps)
    raise Abandoned


def on_another_thread[Result](function: Callable[[], Result]) -> Result:
    """Call a function on a new thread. Which GPU is current belongs to a thread, and the user's must keep its own."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@cache
def workers_of(cupy: ModuleType, index: int) -> list[CudaWorker]:
    """Return the workers of one GPU, after a first self-check has shown that it works.

    They are kept for good, since freeing a stream from another thread would open that thread's GPU.
    """
    card = Card(Device(cupy, index))
    workers = [CudaWorker(card) for _ in range(STREAMS_PER_DEVICE)]
    on_another_thread(lambda: workers[0].compile_kernel(known_batch(BirthDeathTables).tables))
    return workers


def has_open_device() -> bool:
    """Tell whether this process has a context on some GPU already."""
    return workers_of.cache_info().currsize > 0


def checked_workers(indices: Sequence[int] | None) -> list[CudaWorker]:
    """Return the workers of the GPUs with these indices, which must all work.

    With no indices, take every GPU that works, and warn of the others. One that miscounts is always an error.
    """
    cupy, count = load_cupy()
    for index in indices or ():
        if index >= count:
            raise InputError(f"there is no GPU {index}: {count} visible, numbered from 0")
    workers: list[CudaWorker] = []
    failures: list[DeviceError] = []
    for index in indices or range(count):
        try:
            workers += workers_of(cupy, index)
        except DeviceError as error:
            if indices or isinstance(error, faults.WrongCounts):
                raise
            failures.append(error)
    if not workers:
        raise failures[0]
    for failure in failures:
        warnings.warn(f"going on with the other GPUs, because {failure}", stacklevel=2)
    return workers
