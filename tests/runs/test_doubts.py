"""A doubt about accuracy is raised at every call, is kept with its result, and is repeated by `show`."""

import json
import warnings

import pytest

import gpuswitch as gs
from gpuswitch.support.errors import AccuracyWarning
from tests.models.examples import MARKED_GENE, POPULATION, not_enumerable

DOUBTFUL = {
    "another regime": (gs.Network(**POPULATION), {}),
    "too seldom for a warmup": (not_enumerable(**MARKED_GENE), {"warmup": 100}),
    "early and late dwells differ": (gs.preset("motors"), {"warmup": 1, "cycles_per_trajectory": 20}),
}


def doubts_raised_by(work):
    """Under Python's usual filter, which shows a warning once for each line."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("default")
        work()
    return [str(each.message) for each in raised if each.category is AccuracyWarning]


@pytest.mark.parametrize("words", DOUBTFUL)
def test_a_doubt_travels_with_a_run(words, cli):
    model, options = DOUBTFUL[words]

    def sample_twice():
        for seed in (1, 2):
            gs.sample(model, 1e5, seed, out=f"{seed}.zarr", progress=False, **options)

    assert sum(words in each for each in doubts_raised_by(sample_twice)) == 2
    later_calls = [
        lambda: gs.load("1.zarr"),
        lambda: gs.resume("1.zarr"),
        lambda: gs.resume("1.zarr", 2e5, progress=False),
        lambda: gs.merge(["1.zarr", "2.zarr"]),
    ]
    for call in later_calls:
        assert sum(words in each for each in doubts_raised_by(call)) == 1
    with pytest.warns(AccuracyWarning, match=words):
        gs.export(gs.load("1.zarr"), "run.nc")
    for stored in ("1.zarr", "run.nc"):
        assert words in cli("show", stored).out
        assert any(words in each for each in json.loads(cli("show", stored, "--json").out)["warnings"])
    assert cli("verify", "1.zarr", "--no-plot").err.count(words) == 1


def test_all_that_rests_on_a_doubtful_solution_says_so():
    network = gs.Network(**POPULATION)
    with pytest.warns(AccuracyWarning):
        recording = gs.record(network, 100, seed=1)
    calls = [
        lambda: gs.exact(network),
        lambda: gs.record(network, 100, seed=1),
        lambda: gs.log_likelihood(network, recording),
        lambda: gs.sweep(network, {"size": [100]}, "exact", progress=False),
    ]
    for call in calls:
        assert sum("another regime" in each for each in doubts_raised_by(lambda call=call: (call(), call()))) == 2
    with pytest.warns(AccuracyWarning, match="another regime"):
        assert any("another regime" in note for note in gs.compare(network, recording, ordered=False).notes)


def test_run_that_fails_burn_in_test_keeps_counts_and_gives_no_mean(cli):
    done = cli(
        "run", "motors", "--samples", "1e5", "--seed", 1, "--warmup", 1, "--cycles-per-trajectory", 20, "--no-verify"
    )
    assert done.status == 1 and "WITHHELD" in done.out and "+/-" not in done.out
    with pytest.warns(AccuracyWarning, match="no mean dwell is given"):
        run = gs.load("motors.zarr")
    assert run.mean_dwell.isnull().all() and run.occupancy.isnull().all() and run.counts.sum() == 2e5


def test_nan_standard_error_comes_with_its_reason():
    with pytest.warns(AccuracyWarning, match="standard errors are NaN.* at least 2,000 samples"):
        assert gs.sample(gs.preset("fig1b"), 1000, seed=1).mean_dwell_stderr.isnull().all()
    run = gs.sample(gs.preset("fig1b"), 2000, seed=1)
    assert (run.mean_dwell_stderr > 0).all() and run.attrs["warnings"] == []


def test_a_sound_run_has_no_doubt():
    assert gs.sample(gs.preset("motors"), 1e5, seed=1, kernel="direct", progress=False).attrs["warnings"] == []
