"""Running benchmark cases in a child process, which is killed and replaced when a case exceeds its timeout."""

import multiprocessing
import os
import platform
import signal
import subprocess
import time
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, Self

type Measurements = dict[str, Any]

CPU_SCALE = 0.01  # of the inputs that are sized for a GPU, on a host that has none


class Case(NamedTuple):
    group: str
    name: str
    measure: Callable[[], Measurements]  # must be picklable


def time_call[Result](function: Callable[[], Result]) -> tuple[Result, float]:
    """Return the function's result and its wall time in seconds."""
    start_time = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start_time


def get_host_metadata() -> Measurements:
    import gpuswitch as gs
    from bench.reporting import hardware
    from gpuswitch.sampler.cuda.device import load_cupy
    from gpuswitch.sampler.cuda.faults import NoGpu

    metadata = {"gpuswitch": gs.__version__, "python": platform.python_version(), "cpu": hardware(), "gpu": None}
    with suppress(NoGpu):
        cupy, _ = load_cupy()
        query = ["nvidia-smi", "--id=0", "--query-gpu=name,driver_version", "--format=csv,noheader"]
        metadata["gpu"], metadata["driver"] = subprocess.check_output(query, text=True).strip().split(", ")
        metadata["cupy"] = cupy.__version__
        metadata["nvrtc"] = ".".join(map(str, cupy.cuda.nvrtc.getVersion()))
    return metadata


def _initialize_child() -> None:
    os.setsid()  # a process group, so that a timeout also kills the commands that a case has started
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would otherwise reserve most of the device's memory
    warnings.simplefilter("ignore")


class CaseRunner:
    """One child process serves consecutive cases, so that imports and the CUDA context are not timed in each."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._start_child()

    def _start_child(self) -> None:
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _initialize_child)
        self._child_pid = self._executor.submit(os.getpid).result()

    def _kill_child(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._child_pid, signal.SIGKILL)
        self._executor.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._kill_child()

    def call(self, function: Callable[[], Measurements]) -> Measurements:
        return self._executor.submit(function).result(self._timeout)

    def run(self, case: Case) -> Measurements:
        """Return the case's measurements, or its error under the key "error"."""
        start_time = time.perf_counter()
        try:
            result = self.call(case.measure)
        except (TimeoutError, BrokenExecutor) as error:
            is_timeout = isinstance(error, TimeoutError)
            result = {"error": f"exceeded timeout={self._timeout:g} s" if is_timeout else "the process crashed"}
            self._kill_child()
            self._start_child()
        except Exception as error:
            result = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
        return result | {"case_seconds": time.perf_counter() - start_time}
