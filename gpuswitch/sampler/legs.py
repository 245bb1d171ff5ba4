"""*Legs*: a few events of each of many *walkers*, which are trajectories that the host may copy or drop in between.

Splitting is built on them. A leg has the same number of events for every walker, so all lanes and threads stay busy. It
uses the random numbers, the generated step and the clock of the direct kernel: a walker that is at the network's
starting counts takes just the events of that kernel's trajectory with the same number.

The walkers are one int32 array over (field, walker). On a GPU, legs are part of kernels/splitting_step.cuh.
"""

import math
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from gpuswitch.chains.program import Program
from gpuswitch.sampler.batch import Worker
from gpuswitch.sampler.direct.tables import ProgramTables

# What a leg reads.
NUMBER = 0  # of the trajectory whose random numbers it takes, as a low word and a high one
STATE = 2  # 0 or 1, at its start
# What it writes.
SWITCHES = 3
TIMES = 4  # spent in state 0 and in state 1, each as a float32 in the kernels' unit
# The counts, which it changes. After them it writes the band and the integer of each derived amount (see direct/step).
FIRST_COUNT = 6

PADDING = 256  # an array has room for a multiple of so many walkers, so that whole vectors can be loaded
MOST_BLOCKS = 2048  # in a leg, which keeps a launch short. A block of random numbers serves two events.
WAIT_OCTAVE = 50  # a wait is kept between 1 and 2^100 units of time, so a typical one is put in the middle
BAND_UNITS = np.ldexp(1.0, 8 * np.arange(32) - 150)  # a derived amount is its integer times its band's entry here


@dataclass(frozen=True, eq=False)
class LegTables(ProgramTables):
    """The tables for legs. The program's derived amounts are the progress coordinates, and must all vary."""

    kind = "rates"
    stream_version = 4

    @classmethod
    def for_program(cls, program: Program) -> Self:
        """Generate the step, with a unit of time that suits the total rate at the starting counts."""
        total_rate = program.values(program.rates, program.start[None]).sum()
        _, octave = math.frexp(total_rate)
        return cls.of(program, 2.0 ** (-octave - WAIT_OCTAVE), cycles=1, max_events=2 * MOST_BLOCKS)

    @property
    def tally_shape(self) -> tuple[int, ...]:
        """The shape of the counts. There are none, since a leg's results stay with its walker."""
        return (0,)

    @property
    def first_derived(self) -> int:
        """The field that has the band of the first derived amount."""
        return FIRST_COUNT + self.species

    def new_walkers(self, count: int) -> np.ndarray:
        """Return an array of zeros with room for at least so many walkers."""
        fields = self.first_derived + 2 * self.step.derived
        # An odd multiple keeps the fields of one walker out of each other's sets in the processor's cache.
        return np.zeros((fields, (math.ceil(count / PADDING) | 1) * PADDING), np.int32)

    def _other_fault(self, counts: np.ndarray, stages_left: int) -> str:
        where = self.program.describe(counts)
        if self.total_rate(counts) < 1e-29:
            awaited = self.program.states[stages_left % 2]
            return f"no reaction can fire at {where}, so state {awaited} is never reached from there"
        return f"the coordinate or a rate is undefined, or beyond single precision, at {where}"


class Legs(Protocol):
    """A backend's kernel for the legs of one network and seed. It belongs to one thread at a time."""

    def advance(self, walkers: np.ndarray, count: int, blocks: int) -> None:
        """Take a leg of `2 * blocks` events with the first `count` walkers. Raise NetworkFault if one goes wrong."""


class LocalWorker(Worker, Protocol):
    """A worker on a local CPU core, which can also take legs."""

    def legs(self, tables: LegTables, seed: int) -> Legs:
        """Return the kernel for these tables, compiled and checked."""
