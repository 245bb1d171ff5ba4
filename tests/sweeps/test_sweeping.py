"""Sweeps: their grids, their Datasets, and points that are skipped, fail or are extended."""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gpuswitch as gs
from gpuswitch.sampler.cpu import compiler
from gpuswitch.sweeps.grid import Grid
from tests.helpers import FIG1A, FIG1B, FIG3, files_in, same_counts
from tests.models.examples import NETWORK, OWN, SCHEME, cycle_of, not_enumerable


def test_a_point_depends_on_neither_the_grid_nor_the_order_of_work():
    large = gs.sweep(FIG1B, {"tau": [10, 50, 100], "y0": [5, 20]}, samples=1e5, seed=1, threads=3, out="sweep.zarr")
    small = gs.sweep(FIG1B.replace(tau=50), {"y0": [20, 7]}, samples=1e5, seed=1, threads=1)
    xr.testing.assert_equal(large.sel(tau=50, y0=20, drop=True), small.sel(y0=20, drop=True))
    assert np.unique(large.seed).size == 6
    point = gs.load("sweep.zarr", at={"tau": 10, "y0": 5})
    assert same_counts(point, gs.sample(FIG1B.replace(tau=10, y0=5), 1e5, seed=int(large.seed[0, 0])))
    assert gs.fit_power_law(point).gamma == large.gamma.sel(tau=10, y0=5, state="ccw")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["sample", "exact"])
def test_one_dataset_with_a_dimension_for_each_parameter(method):
    grid = {"kd": "1:10:2", "y0": "1:100:3:log", "tau": [50]}
    sweep = gs.sweep(FIG3, grid, method, samples=1e4, out="sweep.zarr")
    assert sweep.density.dims == ("kd", "y0", "tau", "state", "bin") and sweep.y0.values.tolist() == [1, 10, 100]
    assert {"gamma", "gamma_error", "r2", "window_low", "window_high", "verdict", "mean_dwell", "cw_bias"} <= set(sweep)
    xr.testing.assert_equal(xr.open_zarr("sweep.zarr").load(), sweep)


def test_sampled_and_exact_maps_agree():
    """False alarm 1e-3 over the means; the verdicts are those of points far from the border."""
    grid = {"alpha": [1, 12, 40], "y0": [3, 12]}
    sampled, exact = gs.sweep(FIG1A, grid, "sample", 1e7, seed=1), gs.sweep(FIG1A, grid, "exact", 1e7)
    assert (sampled.status == "sampled").all() and set(exact.verdict.values.flat) == {"accepted", "rejected"}
    assert sampled.verdict.equals(exact.verdict)
    limit = stats.t.isf(1e-3 / 2 / 24, 63)
    assert (abs(sampled.mean_dwell - exact.mean_dwell) < limit * sampled.mean_dwell_stderr).all()
    assert (abs(sampled.gamma - exact.gamma) < limit * sampled.gamma_error).where(exact.accepted, True).all()


def test_hopeless_and_failing_points_are_marked_and_end_nothing(capsys):
    sweep = gs.sweep(FIG3.replace(kd=100), {"alpha_minus": [1, 400]}, samples=1e4, seed=1, progress=True)
    said = capsys.readouterr().err
    assert "1 point to go" in said and "1 over the budget" in said
    costly = sweep.sel(alpha_minus=400)
    assert sweep.status.values.tolist() == ["sampled", "over budget"] and costly.events_per_cycle > 1e25
    assert (costly.verdict == "over budget").all() and costly.gamma.isnull().all() and costly.density.isnull().all()
    solved = gs.sweep(FIG3.replace(kd=1e6), {"alpha_minus": [1, 1e4]}, "exact")
    assert solved.status.values.tolist() == ["exact", "failed"] and "beyond double" in solved.note.values[1]


def test_a_sweep_is_extended_and_its_budget_raised():
    grid = {"tau": [0.1, 50]}
    first = gs.sweep(FIG1B, grid, samples=1e4, seed=1, budget=1e6, out="sweep.zarr")
    assert first.status.values.tolist() == ["over budget", "sampled"]
    xr.testing.assert_equal(
        gs.resume("sweep.zarr", 1e5, budget=1e9), gs.sweep(FIG1B, grid, "sample", 1e5, 1, budget=1e9)
    )
    before = files_in("sweep.zarr")
    with pytest.raises(gs.InputError, match="another grid"):
        gs.sweep(FIG1B, {"tau": [1]}, out="sweep.zarr", resume=True)
    assert files_in("sweep.zarr") == before


def test_a_sweep_on_the_gpu(gpu):
    sweeps = [gs.sweep(FIG1B, {"y0": [5, 20]}, samples=1e4, seed=1, backend=backend) for backend in ("cuda", "cpu")]
    xr.testing.assert_equal(*sweeps)


def test_ranges():
    axes = Grid.over(FIG1B, {"tau": "1:1000:4:log", "y0": "0:1:3", "alpha": "1, 2.5", "k": 3}).axes
    assert axes == (("tau", (1, 10, 100, 1000)), ("y0", (0, 0.5, 1)), ("alpha", (1, 2.5)), ("k", (3,)))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one parameter"),
        ({"tua": [1]}, "did you mean 'tau'"),
        ({"kd": [1]}, "no parameter of the exponential law"),
        ({"tau": [1, -1]}, "tau must be"),
        ({"tau": [1, 1]}, "none of them twice"),
        ({"tau": "1:10"}, "LOW:HIGH:COUNT"),
        ({"y0": "0:10:5:log"}, "y0 must be positive"),
        ({"tau": "1:2:1000", "y0": "1:2:1000"}, "more than the limit"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, message):
    with pytest.raises(gs.InputError, match=message):
        gs.sweep(FIG1B, grid, out="sweep.zarr")
    assert not Path("sweep.zarr").exists()


@pytest.mark.parametrize(
    ("model", "name", "kernel"),
    [
        (OWN, "k", "auto"),
        (SCHEME, "c", "auto"),
        (cycle_of(302), "k", "auto"),
        (NETWORK, "k", "auto"),
        (NETWORK, "k", "direct"),
    ],
    ids=["own rates", "scheme", "large scheme", "enumerated network", "direct kernel"],
)
def test_every_kind_of_model_is_swept_and_extended(model, name, kernel):
    """False alarm 1e-3 in all."""
    grid = {name: [model.parameters[name], 1.3 * model.parameters[name]]}
    gs.sweep(model, grid, samples=1e4, seed=1, kernel=kernel, out="sweep.zarr")
    sampled, exact = gs.resume("sweep.zarr", 4e4), gs.sweep(model, grid, "exact")
    assert sampled.state.values.tolist() == list(model.states) and ("cw_bias" in sampled) == (model is OWN)
    limit = stats.t.isf(1e-3 / 2 / 20, 39) * sampled.mean_dwell_stderr.values
    assert (abs(sampled.mean_dwell.values - exact.mean_dwell.values) < limit).all()
    assert (abs(sampled.mean_dwell.values - exact.mean_dwell.values[::-1]) > limit).any()
    alone = gs.sample(model.replace(**{name: grid[name][1]}), 4e4, seed=int(sampled.seed[1]), kernel=kernel)
    assert same_counts(gs.load("sweep.zarr", at={name: grid[name][1]}), alone)


@pytest.mark.parametrize(("model", "kernel"), [(OWN, "auto"), (NETWORK, "direct")], ids=["table", "direct"])
def test_a_sweep_compiles_once(model, kernel, monkeypatch):
    gs.sample(model.replace(k=10.375), 1e3, kernel=kernel)  # a value whose pilot no other test has cached
    monkeypatch.delattr(compiler, "_load")
    assert (gs.sweep(model, {"k": [8, 9.5, 12]}, samples=1e3, kernel=kernel).status == "sampled").all()


@pytest.mark.parametrize("method", ["sample", "exact"])
def test_a_point_that_is_no_valid_model_ends_nothing(method):
    scheme = gs.Scheme({"a": "A", "b": "B"}, {"A -> B": "abs(k - 2)", "B -> A": 1}, {"k": 1})
    sweep = gs.sweep(scheme, {"k": [1, 2, 3]}, method, 1e3)
    assert (sweep.status == "failed").values.tolist() == [False, True, False]
    assert "never leaves a" in sweep.note.values[1]


def test_a_point_that_goes_wrong_while_it_is_sampled_ends_nothing():
    """With a burn-in given there is no long pilot, so the rare fault shows only in the run."""
    reactions = [("-> X", "10 if X < top else -1"), ("X ->", "X")]
    network = not_enumerable({"X": 10}, reactions, {"low": "X <= 7", "high": "X >= 13"}, {"top": 1000})
    sweep = gs.sweep(
        network, {"top": [1000, 26, 2000]}, samples=1e5, seed=1, warmup=5, out="sweep.zarr", progress=False
    )
    assert sweep.status.values.tolist() == ["sampled", "failed", "sampled"] and sweep.attrs["finished"]
    assert "is negative (-1) at X = 26" in sweep.note.values[1] and sweep.gamma[1].isnull().all()


@pytest.mark.parametrize(
    ("name", "platform"), [("gamma", "linux"), ("t", "linux"), ("ledger", "linux"), ("T", "darwin")]
)
def test_a_parameter_that_clashes_with_a_variable_is_named(name, platform, monkeypatch):
    scheme = gs.Scheme({"a": "A", "b": "B"}, {"A -> B": name, "B -> A": 1}, {name: 1})
    with monkeypatch.context() as patch, pytest.raises(gs.InputError, match=f"the parameter {name} clashes"):
        patch.setattr(sys, "platform", platform)
        gs.sweep(scheme, {name: [1, 2]}, out="sweep.zarr")
    assert not Path("sweep.zarr").exists()
