"""Dwells that are whole numbers of a camera's frames."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.analysis.frames import detect_frame
from tests.analysis.cases import exponential, filmed, in_frames, log_normal, power_law

FRAMES = np.random.default_rng(1).geometric(0.05, 2000)


def limit(tests):
    """Errors, for a false-alarm rate of 1e-3 over the tests."""
    return stats.t.isf(1e-3 / 2 / tests, 19)


@pytest.mark.parametrize(
    ("dwells", "frame"),
    [
        (0.01 * FRAMES, 0.01),
        (0.004 * (FRAMES + 7), 0.004),
        (np.round(FRAMES / 30, 3), 1 / 30),
        ((FRAMES * 0.032).astype(np.float32), 0.032),
        (np.diff(1e4 + 0.01 * FRAMES.cumsum()), 0.01),
        (FRAMES, 1),
        (FRAMES * float(np.float32(0.001)), 0.001),
    ],
    ids=["plain", "none short", "printed", "float32", "differences", "counted", "float32 frame"],
)
def test_the_frame_is_found(dwells, frame):
    assert detect_frame(np.asarray(dwells, float)) == pytest.approx(frame, rel=1e-12)


@pytest.mark.parametrize("size", [8, 30, 1000])
def test_continuous_dwells_have_none(size):
    assert not any(detect_frame(draw(size, seed)) for draw in (exponential, log_normal, power_law) for seed in range(8))


def test_the_local_slope_of_a_power_law_in_frames_is_level_from_the_first_frame():
    dwells = in_frames(10**5, 1)
    slope = gs.local_slope(dwells)
    assert slope.attrs["frame"] == 0.01 and slope.t[0] < 0.02
    assert (abs(slope.gamma - 2) < limit(slope.t.size) * slope.stderr).all() and slope.stderr[0] < 0.02


def test_the_local_slope_of_a_filmed_exponential_is_its_time():
    """A camera turns an exponential into a geometric distribution of the same rate."""
    times = exponential(10**6, 1) / 0.1 + np.random.default_rng(2).random(10**6)
    slope = gs.local_slope(0.1 * np.floor(times[times >= 1])).sel(t=slice(5))
    assert (abs(slope.gamma - slope.t) < 0.03 * slope.t + limit(slope.t.size) * slope.stderr).all()


def test_the_local_slope_of_a_filmed_motor_is_that_of_its_exact_distribution():
    shared = {"y0": 25, "kd": 25 * 3.06 / 2.59, "tau": 15, "alpha": 40, "k": 1.3}
    motor = gs.preset("fig3", **shared)
    film = gs.record(motor, duration=2e5, seed=1, frame=0.01, progress=False)
    slope = gs.local_slope({"ccw": film.duration[film.complete & (film.state == "ccw")].values}).sel(t=slice(0.03, 3))
    exact = gs.local_slope(gs.exact(motor)).gamma.interp(t=slope.t)
    assert slope.t.size > 15 and (abs(slope.gamma - exact) < limit(slope.t.size) * slope.stderr).all()
    assert slope.stderr.max() < 0.2


def test_both_fits_take_whole_frames_and_say_so():
    dwells = in_frames(3000, 1, frame=0.032)
    fit, tails = gs.fit_power_law(dwells), gs.compare_tails(dwells)
    assert fit.accepted and abs(fit.gamma - 2) < limit(2) * fit.gamma_error < 0.5
    power = tails.fits["power law"]
    assert tails.best == "power law" and tails.adequate
    assert abs(power.parameters["gamma"] - 2) < limit(2) * power.errors["gamma"] < 0.15
    assert all(each.frame == 0.032 and "in whole frames of 0.032" in str(each) for each in (fit, tails))


def test_the_search_leaves_out_an_onset_that_the_camera_has_blurred():
    fit = gs.fit_power_law(filmed(3000, 1))
    assert fit.accepted and fit.window[0] > 0.1 and abs(fit.gamma - 2.2) < limit(1) * fit.gamma_error


def test_one_length_of_dwell_has_no_window():
    assert "fill less than" in gs.fit_power_law(np.full(50, 30.0), frame=1).reason


def test_a_window_holds_all_of_its_first_frame():
    tails = gs.compare_tails(in_frames(3000, 1), window=(0.01, 1e3))
    assert tails.share == 1 and tails.window[0] == pytest.approx(0.005)


def test_a_sparse_window_of_frames_is_fitted_as_one_of_continuous_time():
    """Merged bins must be equal in log time, or the first one swallows the bend."""
    times = 20 * log_normal(1500, 1, 1.5)
    framed, plain = (gs.fit_power_law(each, window=(1.5, 2000)) for each in (np.ceil(times - 0.5).clip(1), times))
    assert framed.frame == 1 and not framed.accepted and not plain.accepted
    assert framed.gamma == pytest.approx(plain.gamma, abs=0.05)


def test_the_likelihood_of_frames_is_a_sum_over_them():
    """Its maximum for a geometric distribution is known in closed form."""
    frames = np.random.default_rng(1).geometric(0.4, 10**5)
    tails = gs.compare_tails(0.5 * frames, window=(0.25, 100))
    assert tails.fits["exponential"].parameters["rate"] == pytest.approx(-2 * np.log1p(-1 / frames.mean()), rel=1e-3)


def test_a_frame_is_the_given_one_or_the_recordings_and_zero_turns_it_off():
    table = pd.DataFrame({"state": "ccw", "duration": 2 * in_frames(3000, 1)})
    table.attrs["frame"] = 0.01
    assert [gs.fit_power_law(table, frame=each).frame for each in (None, 0.02, 0)] == [0.01, 0.02, None]
    with pytest.raises(gs.InputError, match=r"no whole number of frames of 0\.03"):
        gs.fit_power_law(table, frame=0.03)
    with pytest.raises(gs.InputError, match="a frame is for measured dwells"):
        gs.local_slope(gs.exact(gs.preset("fig3")), frame=0.01)
