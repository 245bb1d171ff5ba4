"""Stores that were written in format 2 must open, whole, and continue in every later release."""

import shutil
from dataclasses import replace

import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.runs.sampling import checkpoint_in, finish
from gpuswitch.store.commit import read_store
from gpuswitch.store.locations import open_files
from gpuswitch.store.writer import Writer
from tests.helpers import DATA, same_counts
from tests.models.examples import NETWORK, OWN, SCHEME, cycle_of

RUNS = {"own-rates": OWN, "scheme": SCHEME, "large-scheme": cycle_of(302), "direct": NETWORK}


@pytest.fixture(autouse=True)
def copied(tmp_path):
    shutil.unpack_archive(DATA / "stores-format-2.tar.xz", tmp_path, filter="data")


@pytest.mark.parametrize("name", [*RUNS, "ensemble", "sweep"])
def test_finished_stores_open_as_they_were_written(name):
    stored = gs.load(f"{name}.zarr")
    xr.testing.assert_allclose(stored, xr.open_zarr(f"{name}.zarr").load(), rtol=1e-6, atol=0)
    assert stored.attrs["finished"] and stored.attrs["format_version"] == 2


@pytest.mark.parametrize(("name", "model"), RUNS.items(), ids=RUNS)
def test_runs_extend_to_their_seeds_counts(name, model):
    extended = gs.resume(f"{name}.zarr", 2e3)
    assert same_counts(extended, gs.sample(model, 2e3, seed=1, kernel=extended.attrs["kernel"]))


def test_an_ensemble_and_a_sweep_extend_to_their_seeds_results():
    xr.testing.assert_equal(gs.resume("ensemble.zarr", 200), gs.ensemble(NETWORK, [0, 1, 2], 200, seed=1))
    extended, fresh = gs.resume("sweep.zarr", 2e3), gs.sweep(NETWORK, {"k": [9, 10]}, "sample", 2e3, 1, warmup=5)
    # The store keeps its own cost of a cycle, from a state space that was cut elsewhere.
    xr.testing.assert_allclose(extended.events_per_cycle, fresh.events_per_cycle, rtol=1e-13, atol=0)
    xr.testing.assert_equal(extended.drop_vars("events_per_cycle"), fresh.drop_vars("events_per_cycle"))


def test_a_run_of_another_generated_step_opens_but_is_not_continued():
    checkpoint = read_store("direct.zarr", checkpoint_in)
    tables = replace(checkpoint.tables, step=checkpoint.tables.step._replace(digest="another"))
    with Writer(open_files("other.zarr"), "refuse") as writer:
        finish(replace(checkpoint, tables=tables), writer)
    assert same_counts(gs.load("other.zarr"), gs.load("direct.zarr"))
    with pytest.raises(gs.InputError, match="generates another kernel"):
        gs.resume("other.zarr", 2e3)
