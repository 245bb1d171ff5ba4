"""Finding GPUs, compiling kernels for each, and working on one without touching another.

This is the only file that calls CuPy's API for devices, streams and modules. `worker.py` and `gpuswitch doctor` use it.
NVRTC is NVIDIA's run-time compiler. A *context* is a process's hold on a GPU: it takes memory there, so one is made
only on the GPUs that are used.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from gpuswitch.sampler.batch import Abandoned
from gpuswitch.sampler.cuda import faults
from gpuswitch.sampler.cuda.kernel import CudaKernel, DeviceArray, Limits, Variant
from gpuswitch.sampler.cuda.shape import Room
from gpuswitch.sampler.cuda.source import KERNEL, OPTIONS
from gpuswitch.support.errors import DeviceError, GpuswitchError

# Status codes of the CUDA runtime.
INSUFFICIENT_DRIVER = 35
NO_DEVICE = 100

PLAIN_SHARED_BYTES = 48 * 1024  # a kernel that needs more shared memory than this must ask for it


def load_cupy() -> tuple[ModuleType, int]:
    """Import CuPy, and return it with the number of GPUs that it sees.

    If there is no GPU, or the installation cannot work, raise a `DeviceError` that names the remedy.
    """
    try:
        cupy = import_module("cupy")
    except Exception as error:
        raise faults.mixed_install() or faults.no_cupy(error) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        raise _why_no_count(cupy, error) from error
    if count == 0:
        raise faults.no_device()
    try:
        nvrtc = cupy.cuda.nvrtc.getVersion()[0]
    except Exception as error:
        raise faults.mixed_install() or faults.no_nvrtc(error, cuda_version(cupy)) from error
    if mixed := faults.mixed_install(cuda_version(cupy), nvrtc):
        raise mixed
    return cupy, count


def _why_no_count(cupy: ModuleType, error: Exception) -> DeviceError:
    """Explain the error that CuPy raised when it was asked for the number of GPUs."""
    status = getattr(error, "status", None)
    driver = faults.driver_cuda_version()
    if status == NO_DEVICE:
        return faults.no_device()
    if driver is None:
        return faults.no_driver()
    if status == INSUFFICIENT_DRIVER:
        return faults.mixed_install() or faults.old_driver(driver, cuda_version(cupy))
    return faults.device_failure(error, "the NVIDIA driver")


def cuda_version(cupy: ModuleType) -> int:
    """Return the major version of CUDA for which CuPy was built, such as 12."""
    return cupy.cuda.driver.get_build_version() // 1000


class Device:
    """One GPU, with its limits and its compiled kernels. Constructing this makes no context on the GPU."""

    def __init__(self, cupy: ModuleType, index: int) -> None:
        self.cupy = cupy
        self.index = index  # among those that CUDA_VISIBLE_DEVICES shows
        try:
            facts = cupy.cuda.runtime.getDeviceProperties(index)
        except Exception as error:
            raise faults.device_failure(error, f"GPU {index}") from error
        self.name: str = facts["name"].decode()
        self.multiprocessors: int = facts["multiProcessorCount"]
        architecture = 10 * facts["major"] + facts["minor"]
        if architecture < faults.MIN_ARCHITECTURE.get(cuda_version(cupy), 75):
            raise faults.unsupported_card(str(self), architecture, cuda_version(cupy))
        self.limits = Limits(architecture, facts["maxThreadsPerMultiProcessor"], facts["sharedMemPerMultiprocessor"])
        self._kernels: dict[tuple[str, Variant], Any] = {}  # CuPy's, by `CudaKernel.key` and variant
        self._compiling = threading.Lock()

    def __str__(self) -> str:
        return f"GPU {self.index} ({self.name})"

    def compiled(self, step: CudaKernel, variant: Variant) -> Any:
        """Return CuPy's kernel for this variant, compiled once, and allowed to use the shared memory that it needs."""
        shared_bytes = step.shared_bytes(variant)
        with self._compiling:
            if (step.key, variant) not in self._kernels:  # rendering a network's source can take a second
                self._kernels[step.key, variant] = self._compile(step.source(variant))
            kernel = self._kernels[step.key, variant]
            if shared_bytes > PLAIN_SHARED_BYTES and shared_bytes > kernel.max_dynamic_shared_size_bytes:
                kernel.max_dynamic_shared_size_bytes = shared_bytes
            return kernel

    def _compile(self, source: str) -> Any:
        try:
            return self.cupy.RawModule(code=source, options=OPTIONS).get_function(KERNEL)
        except OSError:  # CuPy's cache on disk is full or cannot be written
            os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
            return self.cupy.RawModule(code=source, options=OPTIONS).get_function(KERNEL)


class Stream:
    """One CUDA stream: a queue of work on a GPU.

    Call its methods inside `with stream.current()`. That changes which GPU the calling thread uses, so do it on a
    thread that is not the user's own.
    """

    def __init__(self, gpu: Device) -> None:
        self.gpu = gpu
        self._cupy = gpu.cupy
        # CuPy's stream and event are made at first use, since they need a context.
        self._stream: Any = None
        self._done: Any = None

    @contextmanager
    def current(self) -> Iterator[None]:
        """Direct this thread's CuPy calls to this GPU and stream, and turn their errors into a `DeviceError`."""
        cuda = self._cupy.cuda
        try:
            # Not `with Device`: leaving that selects GPU 0, which makes a context there, or fails if it is taken.
            cuda.runtime.setDevice(self.gpu.index)
            self._stream = self._stream or cuda.Stream(non_blocking=True)
            self._done = self._done or cuda.Event(block=True, disable_timing=True)
            with self._stream:
                yield
        except (Abandoned, GpuswitchError):
            raise
        except Exception as error:
            if "CUDA headers" in str(error):
                raise faults.no_nvrtc(error, cuda_version(self._cupy)) from error
            raise faults.device_failure(error, str(self.gpu)) from error

    def kernel(self, step: CudaKernel, variant: Variant) -> tuple[Any, Room]:
        """Return CuPy's compiled kernel, and how much of it the GPU holds at once."""
        shared_bytes = step.shared_bytes(variant)
        kernel = self.gpu.compiled(step, variant)
        occupancy = self._cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        blocks = occupancy(kernel.kernel.ptr, variant.threads, shared_bytes)
        return kernel, Room(self.gpu.multiprocessors, max(blocks, 1), variant.threads)

    def upload(self, array: np.ndarray) -> DeviceArray:
        """Copy an array to the GPU, in C order."""
        return self._cupy.asarray(array, order="C")

    def overwrite(self, target: DeviceArray, array: np.ndarray) -> None:
        """Copy an array into one of the same shape on the GPU."""
        target.set(array)

    def zeros(self, shape: int | tuple[int, ...], dtype: type) -> DeviceArray:
        """Make an array of zeros on the GPU."""
        return self._cupy.zeros(shape, dtype)

    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for the stream's work, and then copy an array to the host.

        The copy alone would spin on a core while it waits for the kernel. Waiting on an event lets the thread sleep.
        """
        self._done.record(self._stream)
        self._done.synchronize()
        return array.get()
