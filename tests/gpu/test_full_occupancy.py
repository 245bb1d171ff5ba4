"""Work that fills a real GPU must give the CPU's counts. The stand-in driver is too slow for these sizes."""

from dataclasses import replace
from threading import Event

import pytest
import xarray as xr

import gpuswitch as gs
from bench.mass_action import VILAR
from gpuswitch.sampler.batch import Batch, Tally
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.cuda.worker import CudaWorker
from tests.gpu.kernel_cases import BATCH_TABLES
from tests.helpers import FIG1B, FIG3, on_cpu, published, same_counts

pytestmark = pytest.mark.usefixtures("real_gpu")
BACKENDS = "cuda", "cpu"
OPTIONS = {"seed": 1, "progress": False}


@pytest.mark.parametrize("name", BATCH_TABLES)
def test_every_variant_matches_cpu_counts(gpu, name):
    batch = Batch(BATCH_TABLES[name](), seed=3, first=2**32 - 1000, count=10 * gpu.lanes + 7)
    expected = on_cpu(batch)
    variants = step_for(batch.tables).variants(gpu.gpu.limits)
    assert [str(variant) for variant in variants if gpu.timed(batch, variant, Event())[0] != expected] == []


@pytest.mark.parametrize(
    ("model", "samples", "options"),
    [
        (FIG3, 2e9, {}),
        (gs.preset("ch82"), 3e8, {}),
        (published("gene"), 2e6, {"kernel": "direct"}),
        (gs.preset("ring"), 3e4, {}),
    ],
    ids=["birth-death", "alias", "direct", "incremental update"],
)
def test_run_with_suspended_batches_matches_cpu_counts(monkeypatch, model, samples, options):
    monkeypatch.setattr(CudaWorker, "batch_seconds", 1e-3)
    on_gpu, expected = (gs.sample(model, samples, backend=backend, **OPTIONS, **options) for backend in BACKENDS)
    assert on_gpu.attrs["backend"] == "cuda" and same_counts(on_gpu, expected)


def test_cpu_resumes_trajectories_suspended_on_every_gpu_thread(gpu):
    tables = replace(BATCH_TABLES["birth-death"](), cycles=4000)
    batch = Batch(tables, seed=1, first=0, count=2 * gpu.lanes)
    tally = gpu.run(replace(batch, seconds=0), Event())
    assert len(tally.paused) > gpu.lanes
    resumed = (Batch.resuming(tables, 1, tally.paused[i : i + 256]) for i in range(0, len(tally.paused), 256))
    assert sum(map(on_cpu, resumed), Tally.empty(tables)) + tally == on_cpu(batch)


def test_ensemble_matches_cpu_moments():
    results = [gs.ensemble(VILAR.network(), [0, 1, 2], 1e6, backend=backend, **OPTIONS) for backend in BACKENDS]
    xr.testing.assert_equal(*results)


def test_sweep_matches_cpu_counts():
    grid = {"tau": [1, 10, 100, 1000], "y0": [1, 5, 20, 100, 1000]}
    results = [gs.sweep(FIG1B, grid, samples=1e6, backend=backend, **OPTIONS) for backend in BACKENDS]
    xr.testing.assert_equal(*results)


@pytest.mark.parametrize("name", ["toggle", "markevich"])
def test_splitting_matches_cpu_estimates(name):
    on_gpu, expected = (gs.switching_rates(published(name), 0.2, backend=backend, **OPTIONS) for backend in BACKENDS)
    assert on_gpu.attrs["backend"] == "cuda" and on_gpu.attrs["events"] == expected.attrs["events"]
    xr.testing.assert_equal(on_gpu, expected)


@pytest.mark.parametrize(("name", "samples"), [("fig1b", 1e11), ("fig3", 1e11), ("ch82", 1e10)])
def test_full_size_run_passes_verify(name, samples):
    assert gs.verify(gs.sample(gs.preset(name), samples, backend="cuda", **OPTIONS)).passed
