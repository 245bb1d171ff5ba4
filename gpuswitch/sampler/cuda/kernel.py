"""What the host knows of a CUDA kernel: its source, its own arguments, and the variants in which it can run.

`table_kernels.py` and `program_kernels.py` have a class for each of the files kernels/*_step.cuh. A *multiprocessor* is
one of a GPU's cores: it runs several *blocks* of threads at once, each with its own fast *shared memory*, which holds
the block's histogram and copies of the table.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from gpuswitch.sampler.cuda.source import kernel_source
from gpuswitch.sampler.paused import Paused
from gpuswitch.sampler.tables import Tables

type DeviceArray = Any  # a cupy.ndarray; CuPy is optional, and has no types
type KernelArgument = DeviceArray | np.ndarray | np.generic

ROW_BYTES = 16  # in a row of a table, which is also the unit in which shared memory is laid out
RESERVED_BYTES = 1024  # of shared memory, which the driver takes for each block


class DeviceMemory(Protocol):
    """The way to a device's memory."""

    def upload(self, array: np.ndarray) -> DeviceArray:
        """Copy an array to the device."""

    def overwrite(self, target: DeviceArray, array: np.ndarray) -> None:
        """Copy an array into one of the same shape on the device."""

    def zeros(self, shape: int | tuple[int, ...], dtype: type) -> DeviceArray:
        """Make an array of zeros on the device."""

    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for the launches so far, and then copy an array to the host."""


class Limits(NamedTuple):
    """A GPU's architecture, such as 89, and the threads and shared memory that one of its multiprocessors has."""

    architecture: int
    threads: int
    shared_bytes: int

    @property
    def resident_threads(self) -> int:
        """The number of threads that a table kernel should run on one multiprocessor.

        1536 threads leave each 40 registers. From sm_90 on, the compiler keeps the keys in registers, and needs more.
        """
        return min(self.threads, 1024 if self.architecture >= 90 else 1536)


class Variant(NamedTuple):
    """One way to run a kernel. All give the same counts, and `tuning.py` finds the fastest."""

    threads: int  # in a block
    blocks: int  # that should fit a multiprocessor
    copies: int  # in shared memory, of the table or of a renewing network's counts; with 0, global memory serves
    add_one: bool  # whether an event that ends no dwell adds 1 to a spare counter, in place of 0 to a real one
    pack_size: int = 0  # of a network that renews its rates (see sampler/direct/renewal.py), or else 0

    def __str__(self) -> str:
        if self.pack_size:
            place = "shared" if self.copies else "global"
            return (
                f"{self.blocks} x {self.threads} threads, rates renewed by {self.pack_size}, counts in {place} memory"
            )
        table = {0: "no table in shared memory", 1: "1 table"}.get(self.copies, f"{self.copies} tables")
        return f"{self.blocks} x {self.threads} threads, {table}, atomics add {'1' if self.add_one else '0 or 1'}"

    @property
    def defines(self) -> dict[str, int]:
        """The macros by which the kernel's source knows its variant."""
        return {"THREADS": self.threads, "BLOCKS": self.blocks, "COPIES": self.copies, "ADD_ONE": self.add_one}


class CudaKernel(ABC):
    """The host's side of one kernel, for given tables."""

    file: ClassVar[str]  # in kernels/
    counters: ClassVar[int]  # in a block's histogram
    counts_dwells: ClassVar[bool] = True

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    @property
    def key(self) -> str:
        """A name that two kernels share just when they have the same source in each variant."""
        return self.file

    @property
    @abstractmethod
    def family(self) -> str:
        """A name for the models that are fastest with the same variant, as far as can be told without timing each."""

    def source(self, variant: Variant) -> str:
        """Return the kernel's whole CUDA source."""
        return kernel_source(self.file, variant.defines)

    def count_shared_counters(self, variant: Variant) -> int:
        """Return the number of 32-bit counters at the start of a block's shared memory."""
        return self.counters

    def shared_bytes(self, variant: Variant) -> int:
        """Return the shared memory that a block needs for its counters and a spare one, in whole rows."""
        return ROW_BYTES * (self.count_shared_counters(variant) // 4 + 1)

    def fits(self, variant: Variant, limits: Limits) -> bool:
        """Say whether a multiprocessor has shared memory for all the variant's blocks."""
        return variant.blocks * (self.shared_bytes(variant) + RESERVED_BYTES) <= limits.shared_bytes

    @abstractmethod
    def variants(self, limits: Limits) -> list[Variant]:
        """Return the variants that are worth timing on a GPU. The first is for runs that are too short to time any."""

    @abstractmethod
    def arguments(self, memory: DeviceMemory, variant: Variant, threads: int) -> list[KernelArgument]:
        """Upload the arrays for a launch of `threads` in all, and return the arguments that follow the shared ones.

        CuPy checks neither their number nor their types, so every scalar must have its exact C type.
        """

    def check(self, memory: DeviceMemory) -> None:  # noqa: B027
        """Raise if a trajectory has gone wrong in the last launch. By default none can."""

    def pause(self, memory: DeviceMemory, threads: np.ndarray, paused: Paused) -> None:  # noqa: B027
        """Complete the records of these threads' trajectories, which have what is in their lanes already."""

    def resume(self, memory: DeviceMemory, lanes: np.ndarray, threads: np.ndarray, paused: Paused) -> None:  # noqa: B027
        """Do the reverse of `pause`, once `arguments` has been called. `lanes` are still on the host."""
