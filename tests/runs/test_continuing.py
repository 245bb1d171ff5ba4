"""Extending, resuming and merging."""

from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.sampler.birth_death_tables import BirthDeathTables
from tests.helpers import FIG1B, FIG3, files_in, same_counts


def test_1e8_extended_to_1e9_is_1e9_in_a_store_of_the_same_size(fig3_run):
    gs.sample(FIG3, 1e8, seed=1, out="run.zarr")
    before = files_in("run.zarr")
    assert same_counts(gs.resume("run.zarr", 1e9, threads=3, progress=False), fig3_run)
    after = files_in("run.zarr")
    assert len(after) == len(before) and sum(map(len, after.values())) < fig3_run.group_counts.nbytes


def test_one_call_starts_continues_and_then_changes_nothing():
    first = gs.sample(FIG1B, 1e4, out="run.zarr", resume=True)
    second = gs.sample(FIG1B, 1e5, out="run.zarr", resume=True)
    before = files_in("run.zarr")
    assert gs.sample(FIG1B, 1e5, out="run.zarr", resume=True).identical(second) and files_in("run.zarr") == before
    assert same_counts(second, gs.sample(FIG1B, 1e5, seed=first.attrs["seed"]))


def test_a_run_moves_between_backends(gpu):
    gs.sample(FIG1B, 1e4, seed=1, backend="cpu", out="run.zarr")
    run = gs.resume("run.zarr", 1e5, backend="cuda")
    assert run.attrs["backend"] == "cpu+cuda" and same_counts(run, gs.sample(FIG1B, 1e5, seed=1, backend="cpu"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"model": FIG3}, "another model"), ({"seed": 2}, "has seed 1, not 2"), ({"samples": 1e4}, "1e5 samples already")],
)
def test_another_run_is_not_continued(arguments, message):
    gs.sample(FIG1B, 1e5, seed=1, out="run.zarr")
    before = files_in("run.zarr")
    with pytest.raises(gs.InputError, match=message):
        gs.sample(**({"model": FIG1B, "samples": 1e6, "out": "run.zarr", "resume": True} | arguments))
    assert files_in("run.zarr") == before


def test_two_random_streams_are_never_mixed(monkeypatch):
    gs.sample(FIG1B, 1e4, out="run.zarr")
    monkeypatch.setattr(BirthDeathTables, "stream_version", 2)
    with pytest.raises(gs.InputError, match="random stream 1 and this gpuswitch has 2"):
        gs.resume("run.zarr", 1e5)


def test_merging_adds_and_the_sum_can_be_extended():
    runs = [gs.sample(FIG1B, samples, seed, out=f"{seed}.zarr") for seed, samples in enumerate([1e6, 2e6, 5e3])]
    merged = gs.merge(["0.zarr", "1.zarr", "2.zarr"], "sum.zarr")
    assert np.array_equal(merged.group_counts, sum(run.group_counts for run in runs))
    assert merged.attrs["samples"] == 3_005_000 and merged.attrs["events"] == sum(run.attrs["events"] for run in runs)
    assert gs.verify(gs.load("sum.zarr")).passed
    extended = gs.resume("sum.zarr", 4_005_000)
    assert np.array_equal(extended.counts, gs.sample(FIG1B, 2e6, 0).counts + runs[1].counts + runs[2].counts)


@pytest.mark.parametrize(
    ("stores", "message"),
    [
        (["a", "a"], "share seed 1"),
        (["a", "longer a"], "share seed 1"),
        (["a and b", "b"], "share seed 2"),
        (["a", "other"], "different models: tau is 50.0 and 51.0"),
        (["a"], "at least two"),
        (["a", "nowhere"], "no store at nowhere"),
    ],
)
def test_what_must_not_be_merged(stores, message):
    for name, samples, seed, tau in [
        ("a", 1e4, 1, 50),
        ("longer a", 2e4, 1, 50),
        ("b", 1e4, 2, 50),
        ("other", 1e4, 3, 51),
    ]:
        gs.sample(FIG1B.replace(tau=tau), samples, seed, out=name)
    gs.merge(["a", "b"], "a and b")
    with pytest.raises(gs.InputError, match=message):
        gs.merge(stores, "sum.zarr")
    assert not Path("sum.zarr").exists()
