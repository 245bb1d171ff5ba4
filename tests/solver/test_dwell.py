"""The solver for the paper's model, against high-precision values, general properties and the authors' histogram."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import stats

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3, REFERENCE, models, outside, reference_model

STATES = ("cw", "ccw")


@pytest.mark.parametrize("name", REFERENCE)
def test_every_reference_value_is_matched(name):
    law, reference = gs.exact(reference_model(name)), REFERENCE[name]
    np.testing.assert_allclose(
        [law.cw_bias, law.events_per_cycle], [reference["cw_bias"], reference["events_per_cycle"]], rtol=1e-9
    )
    for state in STATES:
        ours, theirs = law[state], {key: np.array(value) for key, value in reference[state].items()}
        moments = [ours.mean(), ours.var(), (ours.entry * ours.entry.y).sum()]
        np.testing.assert_allclose(moments, [theirs[key] for key in ("mean", "variance", "entry_mean_y")], rtol=1e-9)
        t, sf, pdf = (theirs[key][theirs["sf"] > 1e-15] for key in ("t", "sf", "pdf"))
        np.testing.assert_allclose([ours.sf(t), ours.pdf(t)], [sf, pdf], rtol=1e-9, equal_nan=False)


@settings(max_examples=200)
@given(models())
def test_a_distribution_is_normalised_monotone_and_has_the_mean_that_the_flux_gives(model):
    law = gs.exact(model)
    rates = model.rates(law.y_min, law.y_max)
    for x, state in enumerate(STATES):
        dwell = law[state]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "cancellation")  # in values far below the rest, which stay at least 0
            t = np.geomspace(1e-3 / dwell.rates[-1], 100 / dwell.rates[0], 200)
            sf, pdf, cdf = dwell.sf(t), dwell.pdf(t), dwell.cdf(t)
            shares = dwell.bin_probabilities(np.concatenate([[0], t, [np.inf]]))
        assert (pdf >= 0).all() and np.isfinite(pdf).all() and (np.diff(sf) <= 1e-6 * sf[1:] + 1e-12).all()
        np.testing.assert_allclose([shares.sum(), *(sf + cdf), dwell.entry.sum()], 1, rtol=1e-6)
        occupancy = law.stationary.sel(state=state).values
        if occupancy.sum() < 1e-250 or rates.log_exit[x].max() > 600:
            continue  # the plain sum below would leave the range of a double
        flux = occupancy @ np.exp(rates.log_exit[x])
        np.testing.assert_allclose([dwell.mean(), dwell.weights @ (1 / dwell.rates)], occupancy.sum() / flux, rtol=1e-6)


@pytest.mark.parametrize("changes", [{"alpha": 0}, {"y0": 0}])
def test_with_no_coupling_dwells_are_exponential(changes):
    law, t = gs.exact(FIG1B.replace(k_minus=3, **changes)), np.array([-1, 0, 1e-12, 0.5, 20, np.inf])
    for name in ("pdf", "sf", "cdf"):
        np.testing.assert_allclose(getattr(law.ccw, name)(t), getattr(stats.expon(scale=1 / 3), name)(t), rtol=1e-11)
    assert law.cw_bias == pytest.approx(0.75)


def test_ten_thousand_molecules():
    law = gs.exact(FIG1B.replace(y0=1e4))
    assert law.ccw.error < 1e-9 and law.ccw.mean() == pytest.approx(1, abs=0.02)


def test_a_chosen_cut_reports_its_error():
    assert gs.exact(FIG1B).cut_error < 1e-30 and gs.exact(FIG1B, y_max=100).y_max == 100
    with pytest.warns(gs.AccuracyWarning, match="cutting Y at 35"):
        cut = gs.exact(FIG1B, y_max=35)
    assert 0 < abs(cut.ccw.sf(1) - gs.exact(FIG1B).ccw.sf(1)) < cut.cut_error


def test_rates_past_the_range_of_a_double():
    """K- reaches exp(2000) at Y = 6."""
    law = gs.exact(FIG1B.replace(y0=1, alpha_minus=400))
    assert np.isfinite(law.ccw.pdf(np.geomspace(1e-6, 1e4, 50))).all() and law.ccw.error < 1e-9


@pytest.mark.parametrize("t", [np.nan, "soon"])
def test_what_is_no_time_is_refused(t):
    with pytest.raises(gs.InputError, match="times must"):
        gs.exact(FIG3).ccw.pdf(t)


def test_the_authors_histogram_agrees():
    """False alarm 1e-3. With tau = 50.5 it must not."""
    table = pd.read_csv(outside("authors_fig1b.csv"), sep=";")
    counts = table["cnt_log_ccw"].dropna().values

    def p_value(model):
        expected = table["cnt_ccw"].sum() * gs.exact(model).ccw.bin_probabilities(np.geomspace(0.1, 1000, 301))
        filled = expected > 20
        print(chi_square := ((counts - expected)[filled] ** 2 / expected[filled]).sum(), filled.sum())
        return stats.chi2.sf(chi_square, filled.sum())

    assert p_value(FIG1B) > 1e-3 > p_value(FIG1B.replace(tau=50.5))


@pytest.mark.parametrize("y_max", [30, 2060, 2100])
def test_a_cut_below_all_likely_values_of_y_is_said_to_change_everything(y_max):
    with pytest.warns(gs.AccuracyWarning, match="may change a share of 1 of all cycles"):
        assert gs.exact(gs.preset("fig3", y0=3000, kd=600), y_max).cut_error == 1
