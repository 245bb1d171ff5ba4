"""The workers of the local computer: its GPUs where they can be used and would be faster, or else its cores.

`Hardware.open` calls `open_local`, and so does each Dask worker of a cluster. The GPU's worker is imported only if
there may be a GPU to use.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from gpuswitch.sampler import host
from gpuswitch.sampler.batch import Worker
from gpuswitch.sampler.cost import Demand, Pace
from gpuswitch.sampler.cpu.worker import CpuWorker
from gpuswitch.sampler.cuda import faults
from gpuswitch.sampler.plain.worker import PlainWorker
from gpuswitch.support.cores import usable_cores
from gpuswitch.support.doubts import warn_of_unused
from gpuswitch.support.errors import DeviceError
from gpuswitch.support.wording import several

if TYPE_CHECKING:
    from gpuswitch.sampler.cuda.worker import CudaWorker

GPU_START_SECONDS = 1.0  # for importing CuPy and making a context, or for compiling a kernel and its self-check
GPU_CALL_SECONDS = 0.01  # for the transfers and launches of even the smallest job


class Pool(Protocol):
    """A source of workers, on the local computer or on a cluster."""

    summary: str  # for the user: which hardware this is
    reason: str  # and why it was chosen

    def workers(self) -> Sequence[Worker]:
        """Return the workers that can take batches now."""

    def close(self) -> None:
        """Release whatever the pool holds."""


@dataclass
class LocalPool:
    """A pool whose workers are on the local computer, and never change."""

    members: Sequence[Worker]
    summary: str
    reason: str

    def workers(self) -> Sequence[Worker]:
        """Return all members."""
        return self.members

    def close(self) -> None:
        """Do nothing, since a local worker holds nothing that outlives a batch."""


def open_local(
    backend: str, threads: int | None = None, devices: Sequence[int] | None = None, demand: Demand | None = None
) -> LocalPool:
    """Return the workers of a backend. "auto" takes the GPUs if they can be used, and else the better host sampler.

    With a `demand`, "auto" keeps to the host where that would be done sooner. A GPU that gives wrong counts is an error
    even with "auto".
    """
    if backend == "numba":
        return _thread_pool(PlainWorker, threads, "as asked")
    if backend == "cpu":
        return _vector_pool(threads)
    if backend == "cuda" or devices is not None:
        from gpuswitch.sampler.cuda.worker import checked_workers

        return _cuda_pool(checked_workers(devices), "as asked")
    return _soonest_pool(threads, demand)


def _soonest_pool(threads: int | None, demand: Demand | None) -> LocalPool:
    """Return the workers for "auto"."""
    if faults.driver_cuda_version() is None:  # decided without CuPy, which is slow to import
        return _best_host_pool(threads, "no NVIDIA driver found")

    from gpuswitch.sampler.cuda.worker import checked_workers, has_open_device

    if demand is not None and not has_open_device() and _host_seconds(demand, threads) < GPU_START_SECONDS:
        return _best_host_pool(threads, "this is over before a GPU could start")
    try:
        workers = checked_workers(None)
    except faults.WrongCounts:
        raise
    except DeviceError as error:
        if not isinstance(error, faults.NoGpu):
            warnings.warn(f"using the CPU, because {error}", stacklevel=2)
        return _best_host_pool(threads, str(error))
    if demand is not None and (reason := _find_reason_for_host(workers, demand, threads)):
        return _best_host_pool(threads, reason)
    if threads is not None:
        warn_of_unused("threads", "a GPU was found and is used; for CPU threads, ask for the cpu backend")
    return _cuda_pool(workers, "found, and passed the self-check")


def _find_reason_for_host(gpu_workers: Sequence[CudaWorker], demand: Demand, threads: int | None) -> str | None:
    """Say why the host's cores would finish before the GPUs, or return None if they would not."""
    host_seconds = _host_seconds(demand, threads)
    is_compiled = demand.tables is None or gpu_workers[0].card.has_checked_kernel(demand.tables)
    start_seconds = GPU_CALL_SECONDS if is_compiled else GPU_START_SECONDS
    if host_seconds < start_seconds:
        return "this is over before a GPU could start"
    if host_seconds < start_seconds + _seconds_on(gpu_workers, demand):
        return "a GPU would be slower with so few and such long trajectories"
    return None


def _seconds_on(workers: Sequence[Worker], demand: Demand) -> float:
    return Pace.nominal(workers, demand.event_cost).seconds(demand)


def _host_seconds(demand: Demand, threads: int | None) -> float:
    """Return the time that the host's cores would nominally take. Nothing is compiled to find that out."""
    worker = PlainWorker() if host.is_vector_code_slow() else CpuWorker()
    return _seconds_on([worker] * (threads or usable_cores()), demand)


def _vector_pool(threads: int | None) -> LocalPool:
    """Return the workers of the vector code, for a user who has asked for it."""
    if host.is_vector_code_slow():
        warnings.warn(f"{host.NO_VECTORS}; the numba backend gives the same counts sooner", stacklevel=3)
    if failure := host.vector_code_failure():
        raise DeviceError(f"{failure}; the numba backend gives the same counts")
    return _thread_pool(CpuWorker, threads, "as asked")


def _best_host_pool(threads: int | None, why_no_gpu: str) -> LocalPool:
    """Return the workers of the vector code where that is good, and else those of the plain sampler."""
    why_plain = host.reason_for_plain()
    if why_plain is None:
        return _thread_pool(CpuWorker, threads, why_no_gpu)
    if why_plain != host.NO_VECTORS:
        warnings.warn(f"using the slower numba backend, because {why_plain}", stacklevel=3)
    return _thread_pool(PlainWorker, threads, f"{why_no_gpu}, and {why_plain}")


def _thread_pool(new_worker: Callable[[], Worker], threads: int | None, reason: str) -> LocalPool:
    """Return a pool of so many workers, or by default of one for each usable core."""
    workers = [new_worker() for _ in range(threads or usable_cores())]
    return LocalPool(workers, f"{workers[0].backend}, {several(len(workers), 'thread')} of {workers[0].device}", reason)


def _cuda_pool(workers: Sequence[CudaWorker], reason: str) -> LocalPool:
    """Return a pool of the workers of GPUs that have passed their self-check."""
    gpu_names = dict.fromkeys(str(worker.gpu) for worker in workers)  # a GPU may have several workers
    return LocalPool(workers, "cuda, " + ", ".join(gpu_names), reason)
