"""The verdicts on measured dwells. bench.calibration has their error rates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gpuswitch as gs
from tests.analysis.cases import cut_off, exponential, log_normal, power_law
from tests.helpers import FIG1B

LIMIT = stats.t.isf(1e-3 / 2 / 5, 19)  # errors: a false-alarm rate of 1e-3 over five estimates
DWELLS = power_law(3000, 1)


def test_an_extra_parameter_that_is_six_errors_from_zero_rules_the_power_law_out():
    tails = gs.compare_tails({"ccw": log_normal(2000, 7)}, window=(0.1, 10))
    assert tails.best == "log-normal" and "power law" not in tails.undecided


@pytest.mark.parametrize(("draw", "window"), [(log_normal, (0.1, 10)), (cut_off, (0.1, 100))])
def test_a_bent_density_is_never_taken_for_a_power_law_with_enough_dwells(draw, window):
    assert all(gs.compare_tails(draw(3000, seed), window=window).best != "power law" for seed in range(10))


def test_a_power_law_is_seldom_ruled_out_even_if_its_dwells_are_correlated():
    """Each is ruled out in about 3 of 1000 samples, so two of ten are a false alarm in under 1e-3."""
    for repeats in (1, 10):
        samples = (np.repeat(power_law(300, seed), repeats) for seed in range(10))
        assert sum(gs.compare_tails(each, window=(0.1, 100)).best != "power law" for each in samples) < 2


def test_few_dwells_are_said_not_to_decide():
    tails = gs.compare_tails(log_normal(60, 1), window=(0.1, 10))
    assert "log-normal" in tails.undecided and "the data cannot tell it from" in str(tails)


def test_dwells_that_no_family_fits_are_said_to():
    two_humps = np.append(log_normal(2000, 1, 0.3), 30 * log_normal(2000, 2, 0.3))
    tails = gs.compare_tails(two_humps, window=(0.3, 100))
    assert not tails.adequate and "even that does not fit" in tails.verdict


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_search_accepts_a_pure_power_law(seed):
    fit = gs.fit_power_law({"ccw": power_law(3000, seed)})
    assert fit.accepted and abs(fit.gamma - 2.2) < LIMIT * fit.gamma_error and "prefers: power law" in str(fit)


def test_a_log_normal_that_meets_the_r2_rule_has_the_likelihoods_verdict_beside_it():
    fit = gs.fit_power_law(log_normal(3000, 1))
    assert "accepted by the R2 rule" in str(fit) and "prefers: log-normal" in str(fit)


def test_a_rejection_for_too_few_dwells_does_not_blame_their_range():
    assert "too few dwells" in gs.fit_power_law(power_law(60, 1)).reason
    assert "fill less than 1.3 decades" in gs.fit_power_law(1 + np.random.default_rng(1).random(3000)).reason
    assert not gs.fit_power_law(exponential(3000, 1)).accepted


def test_a_window_that_one_lucky_dwell_reaches_the_end_of_is_not_accepted():
    fit = gs.fit_power_law(np.append(DWELLS[DWELLS < 15], 90), window=(0.1, 100))
    assert fit.r2 > 0.98 and not fit.accepted and "only 1 between t = " in fit.reason


@pytest.mark.parametrize("unit", [1e-60, 1e-4, 1e3, 7e50])
def test_the_unit_of_time_has_no_say(unit):
    fits, tails, slopes = (
        [verb(DWELLS), verb(DWELLS * unit)] for verb in (gs.fit_power_law, gs.compare_tails, gs.local_slope)
    )
    assert fits[1].accepted and tails[1].best == tails[0].best
    np.testing.assert_allclose(
        [fits[1].gamma, fits[1].gamma_error, fits[1].window[1] / unit, *slopes[1].gamma],
        [fits[0].gamma, fits[0].gamma_error, fits[0].window[1], *slopes[0].gamma],
        1e-6,
    )
    for name, fit in tails[0].fits.items():
        assert tails[1].fits[name].deficit == pytest.approx(fit.deficit, abs=1e-7)


def test_only_a_model_is_searched_within_the_papers_times():
    fast = FIG1B.replace(tau=50e-6, k_plus=1e6, k_minus=1e6)
    assert not gs.fit_power_law(gs.exact(fast)).accepted
    assert gs.fit_power_law(gs.exact(fast), search=(1e-7, 1e-3)).accepted
    rates = {f"B{i}->A": 1e6 * 3.0**-i for i in range(8)}
    rates |= {f"A->B{i}": 3.0**-i for i in range(8)}
    fit = gs.fit_power_law(gs.exact(gs.Scheme({"on": ["A"], "off": [f"B{i}" for i in range(8)]}, rates)))
    assert fit.accepted and fit.window[1] < 0.1 and fit.gamma == pytest.approx(2, abs=0.05)


HOLDERS = {
    "array": DWELLS,
    "list": DWELLS.tolist(),
    "column": DWELLS[:, None],
    "DataArray": xr.DataArray(DWELLS),
    "Series": pd.Series(DWELLS, name="lifetime"),
    "padded Series": pd.Series(np.append(DWELLS, np.nan), name="run"),
    "one column": pd.DataFrame({"t": DWELLS}),
    "columns": pd.DataFrame({"CW": pd.Series(exponential(4000, 1)), "CCW": pd.Series(DWELLS)}),
    "recording": pd.DataFrame(
        {
            "state": ["ccw"] + ["cw", "ccw"] * DWELLS.size,
            "duration": np.append(1e4, np.column_stack([exponential(DWELLS.size, 1), DWELLS])),
            "complete": np.arange(2 * DWELLS.size + 1) > 0,
        }
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_whatever_holds_the_dwells_they_give_the_same(holder):
    for verb in (gs.fit_power_law, gs.compare_tails):
        assert verb(HOLDERS[holder]) == verb({"ccw": DWELLS})
    assert gs.local_slope(HOLDERS[holder]).identical(gs.local_slope({"ccw": DWELLS}))


def test_a_histogram_is_fitted_like_its_dwells():
    counts, edges = np.histogram(power_law(10**5, 1), np.geomspace(0.1, 100, 31))
    table = pd.DataFrame({"t_low": edges[:-1], "t_high": edges[1:], "count": counts})
    fit, tails = gs.fit_power_law(table, window=(0.1, 20)), gs.compare_tails(table)
    assert fit.accepted and abs(fit.gamma - 2.2) < LIMIT * fit.gamma_error < 0.1 and tails.best == "power law"


@pytest.mark.parametrize(
    ("dwells", "cause"),
    [
        (np.ones((5, 2)), "one dimension"),
        ([], "no dwells"),
        ([1, -2], "dwell 2 is -2"),
        (np.array([1, np.nan]), "dwell 2 is nan"),
        (pd.Series(["a", "b"]), "must be numbers"),
        (pd.DataFrame(np.ones((4, 3))), "two states"),
        (pd.Series(DWELLS, name="cw"), "no ccw dwells, only cw"),
    ],
)
def test_what_holds_no_dwells_is_refused_with_its_cause(dwells, cause):
    for verb in (gs.fit_power_law, gs.compare_tails, gs.local_slope):
        with pytest.raises(gs.InputError, match=cause):
            verb(dwells, "ccw")


def test_a_notebook_shows_all_that_a_fit_prints():
    for result in (gs.fit_power_law(DWELLS), gs.compare_tails(DWELLS)):
        assert all(line in result._repr_html_() for line in str(result).split("\n"))
