"""Points that other processes fit and verify must equal those that the sweep's own process does."""

import os
import signal
from contextlib import closing

import pytest

import gpuswitch as gs
from gpuswitch.runs.sampling import checkpoint_in
from gpuswitch.store.commit import read_store
from gpuswitch.sweeps import points, sampled_points, summary_pool
from gpuswitch.sweeps.grid import Grid
from gpuswitch.sweeps.plan import Plan
from gpuswitch.sweeps.summary_pool import SummaryPool, count_processes
from tests.helpers import FIG1B, wait_for

GRID = {"tau": [5, 50], "y0": [5, 10, 20]}
PLAN = Plan(Grid.over(FIG1B, GRID), "sample", 10**4, seed=1)


@pytest.fixture
def checkpoint():
    gs.sample(FIG1B, 1e4, seed=1, out="run.zarr", progress=False)
    return read_store("run.zarr", checkpoint_in)


def test_child_process_returns_same_blob_and_killed_child_loses_no_point(checkpoint, monkeypatch):
    expected = points.sampled_point(PLAN, checkpoint)
    with closing(SummaryPool(PLAN, process_count=1)) as pool:
        with monkeypatch.context() as patch:
            patch.setattr(points, "sampled_point", None)  # the parent cannot do this point
            pool.add(0, checkpoint)
            assert wait_for(lambda: list(pool.collect())) == [(0, expected)]
        os.kill(pool._executor.submit(os.getpid).result(), signal.SIGKILL)
        for index in (1, 2):
            pool.add(index, checkpoint)
            assert wait_for(lambda: list(pool.collect())) == [(index, expected)]


def test_sweep_with_pool_equals_sweep_without(monkeypatch):
    expected = gs.sweep(FIG1B, GRID, samples=1e4, seed=1, progress=False)
    monkeypatch.setattr(sampled_points, "count_processes", lambda *_: 1)
    assert gs.sweep(FIG1B, GRID, samples=1e4, seed=1, progress=False).identical(expected)


@pytest.mark.parametrize(
    ("core_count", "point_count", "expected"), [(64, 1600, 8), (6, 1600, 4), (2, 1600, 0), (64, 20, 0)]
)
def test_pool_size_follows_cores_and_points(monkeypatch, core_count, point_count, expected):
    monkeypatch.setattr(summary_pool, "usable_cores", lambda: core_count)
    assert count_processes(PLAN, point_count) == expected
