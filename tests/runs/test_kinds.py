"""Runs of schemes and networks."""

import numpy as np
import pytest
import xarray as xr

import gpuswitch as gs
from tests.dask_cluster import Cluster
from tests.helpers import FIG3, files_in, same_counts, start_hurried, stored_samples, wait_for
from tests.models.examples import NETWORK, OWN, SCHEME, cycle_of, fig3_network

KINDS = {
    "own rates": (OWN, "auto"),
    "scheme": (SCHEME, "auto"),
    "large scheme": (cycle_of(302), "auto"),
    "enumerated network": (NETWORK, "auto"),
    "direct kernel": (NETWORK, "direct"),
}


@pytest.mark.parametrize(("model", "kernel"), KINDS.values(), ids=KINDS)
def test_every_kind_is_stored_extended_and_merged(model, kernel):
    """False alarm 1e-3 each."""
    first, other = (gs.sample(model, 1e4, seed, out=f"{seed}.zarr", kernel=kernel) for seed in (1, 2))
    assert first.state.values.tolist() == list(model.states) and ("cw_bias" in first) == (model is OWN)
    xr.testing.assert_identical(gs.load("1.zarr"), first)
    xr.testing.assert_equal(xr.open_zarr("1.zarr").load(), first)
    extended = gs.sample(model, 5e4, out="1.zarr", resume=True, threads=3)  # the store knows its kernel
    assert same_counts(extended, gs.sample(model, 5e4, seed=1, kernel=kernel, threads=1))
    merged = gs.merge(["1.zarr", "2.zarr"])
    assert np.array_equal(merged.counts, extended.counts + other.counts) and gs.verify(merged).passed
    assert merged.occupancy.sum() == pytest.approx(1)


def test_the_kernels_settings_must_match():
    for name, settings in {"a": {"warmup": 5}, "b": {"warmup": 6}, "table": {}}.items():
        gs.sample(NETWORK, 1e3, seed=ord(name[0]), out=name, **settings)
    gs.sample(SCHEME, 1e3, out="scheme")
    gs.sample(NETWORK.replace(k=9), 1e3, out="other")
    before = files_in(".")
    for request, message in [
        (lambda: gs.merge(["a", "b"]), "differ in warmup: 5 and 6"),
        (lambda: gs.merge(["a", "table"]), "differ in kernel: direct and table"),
        (lambda: gs.merge(["table", "scheme"]), "a Network and a Scheme"),
        (lambda: gs.merge(["table", "other"]), "k is 10.5 and 9.0"),
        (lambda: gs.sample(NETWORK, 1e4, out="a", resume=True, warmup=6), "has warmup 5, not 6"),
        (lambda: gs.sample(NETWORK, 1e4, out="a", resume=True, kernel="table"), "has kernel direct, not table"),
        (lambda: gs.sample(SCHEME, kernel="direct"), "a Scheme needs neither"),
    ]:
        with pytest.raises(gs.InputError, match=message):
            request()
    assert files_in(".") == before


def test_the_direct_kernel_forgets_a_far_start_and_a_short_burn_in_is_caught():
    """False alarm 1e-3."""
    network = fig3_network(y_start=40)
    run = gs.sample(network, 2e7, seed=1, kernel="direct", progress=False)
    assert gs.verify(run, FIG3).findings == {"law": True, "start-up": True}
    hasty = gs.sample(network, 2e7, seed=1, warmup=run.attrs["warmup"] // 20, progress=False)
    assert gs.verify(hasty, FIG3).findings == {"law": False, "start-up": False}


def test_the_direct_kernel_on_a_ring_of_4():
    """False alarm 1e-3."""
    ring = gs.preset("ring", protomers=4)
    run = gs.sample(ring, 2e5, seed=1, kernel="direct", progress=False)
    assert gs.verify(run).findings == {"law": True, "start-up": True} and not gs.verify(run, ring.replace(w_a=1.05e4))


def test_a_killed_run_of_the_direct_kernel_resumes_to_the_same_counts():
    settings = ["--kernel", "direct", "--samples", "1e10", "--seed", 1, "--threads", 1, "--backend", "cpu"]
    with start_hurried("run", "motors", *settings, "--out", "run.zarr") as process:
        try:
            wait_for(lambda: stored_samples("run.zarr"), seconds=300)
        finally:
            process.kill()
    samples = 2 * stored_samples("run.zarr")
    assert same_counts(gs.resume("run.zarr", samples), gs.sample(gs.preset("motors"), samples, seed=1, kernel="direct"))


def test_every_kind_on_a_cluster():
    with Cluster() as cluster:
        cluster.add_worker()
        for model, kernel in KINDS.values():
            here, there = (
                gs.sample(model, 1e4, seed=1, kernel=kernel, scheduler=each) for each in (None, cluster.client)
            )
            assert same_counts(here, there)
        xr.testing.assert_equal(
            *(gs.ensemble(NETWORK, [1, 2], 1e3, seed=1, scheduler=each) for each in (None, cluster.client))
        )
