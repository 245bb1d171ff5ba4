"""The CPU backend's generator and logarithm with no Gillespie step: no sampler with this stream can be faster."""

import math

import numpy as np

import gpuswitch as gs
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.birth_death_tables import birth_death_tables
from gpuswitch.sampler.cpu.birth_death_step import BirthDeathStep
from gpuswitch.sampler.cpu.lanes import LANES, WAIT
from gpuswitch.sampler.cpu.worker import CpuBatch


class _NoStep(BirthDeathStep):
    key = "no step"

    def walk(self, *_: object) -> None:
        pass


def draw_waits(events: int, seed: int) -> tuple[int, float]:
    """How many were drawn, and the mean of some of them, which should be 1."""
    tables = birth_death_tables(gs.preset("fig1b").compile().truncation().stationary)
    work, steps, means = CpuBatch(Batch(tables, seed, 0, LANES), _NoStep(tables)), events // (20 * LANES) + 1, []
    for _ in range(10):
        work.advance(steps)
        means.append(work.lanes[WAIT : WAIT + 2, :LANES].view(np.float32).mean())
    return 20 * LANES * steps, float(np.mean(means)) * math.log(2)
