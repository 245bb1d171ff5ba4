"""Sampling on a real Dask cluster, which is started on loopback with Dask's own commands."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.sampler.cluster import pool as cluster_module
from gpuswitch.sampler.cluster import tasks
from gpuswitch.sampler.dispatch import Dispatcher
from gpuswitch.store import writer
from tests.dask_cluster import Cluster
from tests.helpers import FIG1B, SELF_REGULATING, free_port, same_counts, stored_samples, wait_for
from tests.sampler.cases import MIXED

TIMEOUT_SECONDS = 900  # for a run that takes a few on a quiet machine


@pytest.fixture
def cluster():
    with Cluster() as running:
        yield running


@pytest.fixture
def pace(monkeypatch):
    """Keep batches tiny until the test raises `trajectories`, so that no run ends before it has been disturbed."""
    pace = SimpleNamespace(trajectories=64)
    monkeypatch.setattr(Dispatcher, "_batch_size", lambda *_: pace.trajectories)
    monkeypatch.setattr(writer, "CHECKPOINT_SECONDS", 0.1)
    return pace


@pytest.fixture(scope="module")
def undisturbed():
    return gs.sample(FIG1B, 1e8, seed=1, backend="cpu", progress=False)


def in_flight(dask_scheduler):
    """Count the tasks that the scheduler holds. This runs on the scheduler."""
    return len(dask_scheduler.tasks)


def test_a_worker_is_killed_and_another_joins(cluster, undisturbed, pace):
    first = cluster.add_worker()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(gs.sample, FIG1B, 1e8, 1, out="run.zarr", scheduler=cluster.address, progress=False)
        wait_for(lambda: stored_samples("run.zarr"))
        assert 0 < max(cluster.client.run_on_scheduler(in_flight) for _ in range(20)) <= 4
        first.kill()
        assert stored_samples("run.zarr") < 1e8
        pace.trajectories = 20_000
        cluster.add_worker()
        assert same_counts(run.result(timeout=TIMEOUT_SECONDS), undisturbed)
    wait_for(lambda: not cluster.client.run_on_scheduler(in_flight))


def test_frozen_workers_hold_nothing_up(cluster, undisturbed, pace, monkeypatch):
    """One worker is frozen before the run, and another in its midst."""
    monkeypatch.setattr(cluster_module, "GREETING_SECONDS", 1)
    monkeypatch.setattr(cluster_module.Slot, "grace_seconds", 0.5)
    early = cluster.add_worker()
    late = cluster.add_worker()
    early.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        run = pool.submit(gs.sample, FIG1B, 1e8, 1, out="run.zarr", scheduler=cluster.address, progress=False)
        wait_for(lambda: stored_samples("run.zarr"))
        late.send_signal(signal.SIGSTOP)
        assert stored_samples("run.zarr") < 1e8
        pace.trajectories = 20_000
        cluster.add_worker()
        assert same_counts(run.result(timeout=TIMEOUT_SECONDS), undisturbed)


def test_every_kernel_sweeps_the_command_line_and_refusals(cluster, cli, monkeypatch):
    """These checks share one test, since a cluster takes seconds to start."""
    cluster.add_worker(threads=2)
    run = gs.sample(SELF_REGULATING, 1e7, seed=1, scheduler=cluster.client)
    assert same_counts(run, gs.sample(SELF_REGULATING, 1e7, seed=1))

    for model, options in ((gs.preset("ch82"), {}), (MIXED, {"warmup": 3, "cycles_per_trajectory": 10})):
        runs = (gs.sample(model, 1e4, seed=1, scheduler=where, **options) for where in (cluster.client, None))
        assert same_counts(*runs)

    arguments = {"grid": {"tau": [10, 50], "y0": [5, 20]}, "samples": 1e5, "seed": 1}
    xr.testing.assert_equal(gs.sweep(FIG1B, **arguments, scheduler=cluster.client), gs.sweep(FIG1B, **arguments))

    done = cli("run", "fig1b", "--samples", "1e5", "--scheduler", cluster.address, "--json", "--no-plot")
    assert json.loads(done.out)["samples"] == 1e5 and "dask, 1 worker at" in done.err

    monkeypatch.setattr(tasks, "fingerprint", lambda: "gpuswitch 0.0.1")
    with pytest.raises(gs.GpuswitchError, match=r"versions differ: it runs .* and this client gpuswitch 0.0.1"):
        gs.sample(FIG1B, 1e5, scheduler=cluster.client)


def test_losing_the_scheduler_keeps_the_checkpoint(cluster, monkeypatch):
    monkeypatch.setattr(writer, "CHECKPOINT_SECONDS", 0.1)
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 2)
    cluster.add_worker()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(gs.sample, FIG1B, 1e12, 1, out="run.zarr", scheduler=cluster.address, progress=False)
        saved = wait_for(lambda: stored_samples("run.zarr"))
        cluster.client.close()
        cluster.processes[0].kill()
        with pytest.raises(gs.GpuswitchError, match="lost the Dask scheduler"):
            run.result(timeout=TIMEOUT_SECONDS)
    assert stored_samples("run.zarr") >= saved


def test_no_scheduler(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.3)
    with pytest.raises(gs.GpuswitchError, match="no Dask scheduler answers"):
        gs.sample(FIG1B, out="run.zarr", scheduler=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(gs.InputError, match="an address like"):
        gs.sample(FIG1B, out="run.zarr", scheduler="cluster")
    assert not list(tmp_path.iterdir())
