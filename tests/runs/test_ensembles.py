"""`ensemble` against closed forms, and its stores."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import gpuswitch as gs
from tests.helpers import files_in
from tests.models.examples import NETWORK, SCHEME

TIMES = np.array([0, 0.1, 0.5, 2, 30])


def worst_deviation(result, species, expected):
    """Return the worst error of a mean or a variance after the start, in standard errors.

    The standard error of a variance needs the distribution's kurtosis.
    """
    found = result.sel(species=species).isel(time=slice(1, None))
    size = result.attrs["trajectories"]
    mean, variance, kurtosis = expected.stats("mvk")
    of_means = (found.count_mean.values - mean) / np.sqrt(variance / size)
    of_variances = (found.count_std.values**2 / variance - 1) / np.sqrt((kurtosis + 2) / size)
    return np.abs([of_means, of_variances]).max()


def test_closed_forms():
    """Births from nothing are Poisson, and survivors binomial. False alarm 1e-3; a rate 2% off must show."""
    reactions = [("-> A", "k"), ("A ->", "A"), ("B -> C", "B*k/100")]
    network = gs.Network({"A": 0, "B": 50, "C": 0}, reactions, parameters={"k": 10})
    distributions = {"A": stats.poisson(10 * (1 - np.exp(-TIMES[1:]))), "B": stats.binom(50, np.exp(-TIMES[1:] / 10))}
    right, wrong = (gs.ensemble(network.replace(k=k), TIMES, 1e5, seed=1) for k in (10, 10.2))
    for species, expected in distributions.items():
        assert (
            worst_deviation(right, species, expected)
            < stats.norm.isf(1e-3 / 32)
            < worst_deviation(wrong, species, expected)
        )
    assert right.count_mean.sel(time=0).values.tolist() == [0, 50, 0] and not right.count_std.sel(time=0).any()


def test_derived_amounts_and_counts_at_the_limit_lose_no_digits():
    derived = {"total": "X - Y - 2147483600", "tiny": "-1e-20*Y", "fixed": "1/3", "alive": "Y > 0"}
    network = gs.Network({"X": 2**31 - 1, "Y": 1}, [("X + Y ->", "Y")], derived=derived)
    result = gs.ensemble(network, [1, 1e6], 1e4, seed=1)  # by the second time, nothing more can happen
    mean, deviation = (
        dict(zip(result.species.values, result[name].values, strict=True)) for name in ("count_mean", "count_std")
    )
    share = mean["Y"][0]
    assert (
        deviation["Y"][0] == pytest.approx(np.sqrt(share * (1 - share) * 1e4 / 9999), rel=1e-14) and mean["Y"][1] == 0
    )
    assert np.array_equal(deviation["X"], deviation["Y"]) and np.array_equal(mean["alive"], mean["Y"])
    assert mean["total"].tolist() == [46, 46] and mean["fixed"].tolist() == [1 / 3] * 2 and not deviation["total"].any()
    np.testing.assert_allclose([-mean["tiny"], deviation["tiny"]], 1e-20 * np.array([mean["Y"], deviation["Y"]]), 1e-7)


def test_threads_and_extension_change_nothing():
    whole = gs.ensemble(NETWORK, TIMES, 5000, seed=1, threads=1)
    gs.ensemble(NETWORK, TIMES, 1234, seed=1, out="ensemble.zarr")
    extended = gs.resume("ensemble.zarr", 5000, threads=3)
    for same in (extended, gs.load("ensemble.zarr"), xr.open_zarr("ensemble.zarr").load()):
        xr.testing.assert_equal(same, whole)
    assert extended.attrs["events"] == whole.attrs["events"] == pytest.approx(5000 * 30 * 21, rel=0.01)
    assert not whole.equals(gs.ensemble(NETWORK, TIMES, 5000, seed=2))


def test_an_ensemble_on_the_gpu(gpu):
    xr.testing.assert_equal(*(gs.ensemble(NETWORK, [0, 1], 300, seed=1, backend=each) for each in ("cuda", "cpu")))


def test_merging_pools_the_trajectories():
    a, b = (gs.ensemble(NETWORK, TIMES, size, seed=size, out=f"{size}.zarr") for size in (100, 300))
    merged = gs.merge(["100.zarr", "300.zarr"])
    mean = (a.count_mean + 3 * b.count_mean) / 4
    squares = sum((n - 1) * each.count_std**2 + n * (each.count_mean - mean) ** 2 for n, each in ((100, a), (300, b)))
    np.testing.assert_allclose([merged.count_mean, merged.count_std**2], [mean, squares / 399], 1e-12)


def test_an_ensemble_is_not_mixed_with_anything_else():
    gs.ensemble(NETWORK, TIMES, 10, seed=1, out="a")
    gs.ensemble(NETWORK, 2 * TIMES, 10, seed=2, out="b")
    gs.sample(NETWORK, 100, seed=3, out="run")
    before = files_in(".")
    for request, message in [
        (lambda: gs.merge(["a", "b"]), "at the same times"),
        (lambda: gs.merge(["a", "run"]), "not both runs"),
        (lambda: gs.ensemble(NETWORK, 2 * TIMES, out="a", resume=True), "other times"),
        (lambda: gs.sample(NETWORK, out="a", resume=True), "holds an ensemble, not a run"),
        (lambda: gs.verify(gs.load("a")), "not an ensemble"),
    ]:
        with pytest.raises(gs.InputError, match=message):
            request()
    assert files_in(".") == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": SCHEME}, "a Scheme has none"),
        *(({"times": times}, "times must be") for times in ([], [2, 1], [-1, 1], [0, np.nan], "soon", [[0, 1]])),
        ({"times": np.arange(1e6)}, "times at most"),
        ({"trajectories": 0}, "trajectories must be between"),
        ({"trajectories": 1e10}, "2e9 trajectories at most"),
    ],
)
def test_bad_requests_leave_nothing_behind(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.ensemble(**{"network": NETWORK, "times": TIMES, "out": "ensemble.zarr"} | arguments)
    assert not Path("ensemble.zarr").exists()


@pytest.mark.parametrize("times", [[1, 1e16], [1, 1e24], np.geomspace(1e-9, 1e20, 30)], ids=["1e16", "1e24", "log"])
def test_each_time_is_right_however_late_the_last(times):
    """Survivors are binomial. False alarm 1e-5; one unit of time for all intervals would give 97.2 for 36.79."""
    found = gs.ensemble(gs.Network({"X": 100}, [("X ->", "X")]), times, 1e4, seed=1).count_mean.values[0]
    expected = stats.binom(10**6, np.exp(-np.array(times)))
    survivors = np.rint(found * 1e4)
    assert np.minimum(expected.cdf(survivors), expected.sf(survivors - 1)).min() > 1e-7


def test_reactions_twenty_decades_apart_are_both_timed_and_the_store_resumes():
    """False alarm 1e-5."""
    network = gs.Network({"A": 100, "B": 100}, [("A ->", "1e10*A"), ("B ->", "1e-10*B")])
    times = [1e-10, 1e10]
    gs.ensemble(network, times, 5000, seed=1, out="wide.zarr")
    result = gs.resume("wide.zarr", 1e4)
    xr.testing.assert_equal(result, gs.ensemble(network, times, 1e4, seed=1))
    assert np.abs(result.count_mean.values.diagonal() - 100 / np.e).max() < 4.6 * 0.0483
    assert result.attrs["format_version"] == 3
