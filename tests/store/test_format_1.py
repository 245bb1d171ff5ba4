"""Stores that were written in format 1 must open, whole, and continue in every later release."""

import shutil

import numpy as np
import pytest
import xarray as xr

import gpuswitch as gs
from tests.helpers import DATA, FIG1B, FIG3, same_counts

TELEGRAPH = gs.Model.from_rates([1, 0], [0, 2], [1, 3], [4, 0.5])


@pytest.fixture(autouse=True)
def copied(tmp_path):
    shutil.unpack_archive(DATA / "stores-format-1.tar.xz", tmp_path, filter="data")


@pytest.mark.parametrize("name", ["run", "merged", "sampled-sweep", "exact-sweep"])
def test_finished_stores_open_as_they_were_written(name):
    stored = gs.load(f"{name}.zarr")
    xr.testing.assert_allclose(stored, xr.open_zarr(f"{name}.zarr").load(), rtol=1e-12, atol=0)
    assert stored.attrs["finished"] and stored.attrs["format_version"] == 1


def test_runs_have_their_seeds_counts_and_continue():
    assert same_counts(gs.load("run.zarr"), gs.sample(FIG3, 1e4, seed=1))
    assert gs.load("unfinished.zarr").attrs["samples"] == 1e4
    for name in ("run.zarr", "unfinished.zarr"):
        assert same_counts(gs.resume(name, 2e4), gs.sample(FIG3, 2e4, seed=1))
    parts = gs.sample(TELEGRAPH, 2000, seed=1).counts + gs.sample(TELEGRAPH, 1000, seed=2).counts
    assert np.array_equal(gs.resume("merged.zarr", 3000).counts, parts)


def test_sweeps_have_their_results_and_continue():
    grid = {"tau": [1e-4, 50]}
    assert gs.load("exact-sweep.zarr").gamma.sel(tau=50, state="ccw") == pytest.approx(2.164, abs=1e-3)
    xr.testing.assert_equal(gs.resume("sampled-sweep.zarr", 2e4), gs.sweep(FIG1B, grid, samples=2e4, seed=1))


def test_an_old_run_merges_with_a_new_one():
    new = gs.sample(FIG3, 1e4, seed=2, out="new.zarr")
    assert new.attrs["format_version"] == 1  # so that earlier releases open it
    for stores in (["run.zarr", "new.zarr"], ["new.zarr", "run.zarr"]):
        merged = gs.merge(stores)
        assert np.array_equal(merged.counts, new.counts + gs.load("run.zarr").counts) and "occupancy" in merged
