"""Each point of a sweep gets the checks of a run."""

import json

import pytest

import gpuswitch as gs
from gpuswitch.support.errors import AccuracyWarning
from tests.models.examples import POPULATION

MOTORS = gs.preset("motors")
HASTY = {"samples": 1e5, "budget": 1e10, "seed": 1, "warmup": 1, "cycles_per_trajectory": 20, "progress": False}


def test_a_burn_in_that_is_too_short_flags_the_points_that_it_is_too_short_for():
    """With tau = 0.1, one cycle is enough to forget the start. False alarm 1e-3."""
    with pytest.warns(AccuracyWarning, match=r"1 of the 2 points is flagged.* tau = 50: .*early and late dwells"):
        sweep = gs.sweep(MOTORS, {"tau": [0.1, 50]}, **HASTY)
    assert sweep.flagged.values.tolist() == [False, True] and sweep.check.values.tolist() == ["passed", "failed"]
    assert sweep.warning.values[0] == "" and "set a longer one" in sweep.warning.values[1]
    assert sweep.mean_dwell.isnull().all("state").values.tolist() == [False, True] and sweep.counts.any()
    legend = gs.plot(sweep).get_legend()
    assert "has a warning" in [text.get_text() for text in legend.get_texts()]


def test_the_command_fails_and_its_report_and_show_say_why(cli):
    options = "--samples 1e5 --budget 1e10 --seed 1 --warmup 1 --cycles-per-trajectory 20 --out map.zarr --no-plot"
    done = cli("sweep", "motors", "--over", "tau=0.1,50", *options.split())
    assert done.status == 1
    for report in (done.out, cli("show", "map.zarr").out):
        assert "1 passed, 1 failed" in report and "1 of the 2 points is flagged" in report
    assert json.loads(cli("show", "map.zarr", "--json").out)["flagged"] == 1
    assert "early and late dwells differ" in cli("show", "map.zarr", "--at", "tau=50").out


@pytest.mark.filterwarnings("error")
def test_the_pilots_burn_in_flags_nothing():
    """False alarm 1e-3."""
    sweep = gs.sweep(MOTORS, {"tau": [5, 50]}, samples=1e5, seed=1, kernel="direct", progress=False)
    assert not sweep.flagged.any() and (sweep.check == "passed").all() and sweep.attrs["warnings"] == []


@pytest.mark.parametrize("options", [{"method": "exact"}, {"samples": 1e4, "seed": 1}], ids=["exact", "sampled"])
def test_each_point_has_the_doubts_of_its_own_model(options):
    with pytest.warns(AccuracyWarning, match="1 of the 2 points is flagged"):
        sweep = gs.sweep(gs.Network(**POPULATION), {"size": [30, 100]}, progress=False, **options)
    assert sweep.status.values[0] == "failed" and "close the way out" in sweep.note.values[0]
    assert "another regime" in sweep.warning.values[1]


@pytest.mark.filterwarnings("ignore::gpuswitch.support.errors.AccuracyWarning")
def test_a_point_is_judged_and_fitted_as_its_own_run_is(tmp_path):
    sweep = gs.sweep(MOTORS, {"tau": [50]}, out=tmp_path / "map.zarr", **HASTY).sel(tau=50, state="ccw")
    run = gs.load(tmp_path / "map.zarr", at={"tau": 50})
    assert sweep.warning.item().endswith(f"it fails verification: {gs.verify(run).worst}")
    fit = gs.fit_power_law(run, state="ccw")
    assert (sweep.gamma.item(), sweep.gamma_error.item()) == pytest.approx((fit.gamma, fit.gamma_error), rel=1e-12)
