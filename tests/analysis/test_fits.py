"""Power-law fits, local slopes and comparisons of tails, on runs and exact distributions whose answers are known."""

import numpy as np
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.paper.catalogue import CURVES
from tests.helpers import FIG1A, FIG1B, FIG3

# Least squares on the exact density, from an independent solution.
EXPONENTS = {2.09: 2.16, 2.18: 2.17, 3.18: 3.19, 1.44: 1.44, 2.01: 2.15, 2.21: 2.31, 4.93: 4.97, 2.48: 2.73}
PRINTED = {curve.name: curve for curves in CURVES.values() for curve in curves if curve.printed}
LIMIT = stats.t.isf(1e-3 / 2 / len(PRINTED), 63)  # a false-alarm rate of 1e-3 in all


def pareto(gamma, size=10**6):
    return {"ccw": stats.pareto(gamma - 1, scale=0.1).rvs(size, np.random.default_rng(1))}


@pytest.mark.parametrize("name", PRINTED)
def test_the_papers_windows_exact_and_sampled(name):
    curve = PRINTED[name]
    law = gs.exact(curve.model)
    exact = gs.fit_power_law(law, window=curve.window)
    assert exact.gamma == pytest.approx(EXPONENTS[curve.printed], abs=0.02) and exact.accepted
    run = gs.sample(curve.model, int(6e5 / law.events_per_cycle) * 1000, seed=1, progress=False)
    sampled = gs.fit_power_law(run, window=curve.window)
    assert abs(sampled.gamma - exact.gamma) < LIMIT * sampled.gamma_error < 0.15 * exact.gamma


@pytest.mark.parametrize("prefer", ["r2", "width"])
@pytest.mark.parametrize(
    ("base", "names", "accepted", "rejected"),
    [
        (FIG1A, ("alpha", "y0"), [(12, 12), (83, 12)], [(12, 331)]),
        (FIG1A, ("tau", "y0"), [(21, 21), (331, 21)], [(21, 331)]),
        (FIG3, ("kd", "y0"), [(10, 10), (10, 30)], [(50, 30)]),
        (FIG3, ("kd", "alpha_minus"), [(5, 40)], [(50, 10)]),
    ],
)
def test_the_search_judges_the_marked_points_as_the_paper_does(base, names, accepted, rejected, prefer):
    for point in accepted + rejected:
        fit = gs.fit_power_law(gs.exact(base.replace(**dict(zip(names, point, strict=True)))), prefer=prefer)
        assert fit.accepted == (point in accepted) == (not fit.reason)
        assert not fit.accepted or (np.log10(fit.window[1] / fit.window[0]) >= 1.3 and fit.r2 > 0.98)


@pytest.mark.parametrize("k", [1e-5, 1e-3, 0.03, 1, 10, 1e3])
def test_an_exponential_is_rejected_at_any_rate(k):
    model = FIG1B.replace(y0=0, k=k)
    for source in (gs.exact(model), gs.sample(model, 1e7, seed=1)):
        assert not gs.fit_power_law(source).accepted


@pytest.mark.parametrize(
    ("window", "reason"), [((1, 10), "1.00 decades"), ((1e-9, 1e-5), "nearly flat"), ((0.01, 1000), "R2 is not above")]
)
def test_a_rejection_has_its_reason(window, reason):
    fit = gs.fit_power_law(gs.exact(FIG1B), window=window)
    assert not fit.accepted and reason in fit.reason and reason in str(fit)


def test_a_window_with_no_dwells_has_no_exponent(fig3_run):
    fit = gs.fit_power_law(fig3_run, "cw", window=(1, 100))
    assert np.isnan(fit.gamma) and not fit.accepted


def test_a_steep_exponent_is_not_clamped():
    assert gs.fit_power_law(gs.exact(FIG1B.replace(y0=0)), window=(5, 100)).gamma > 25


@pytest.mark.parametrize("window", [(5, 1), (0, 1), (1,), "1:5", (1, np.inf)])
def test_what_is_no_window_is_refused(window):
    with pytest.raises(gs.InputError, match="window must"):
        gs.fit_power_law(gs.exact(FIG1B), window=window)


def test_the_local_slope_of_an_exponential_and_of_a_power_law():
    exponential = gs.local_slope(gs.exact(FIG1B.replace(y0=0))).sel(t=slice(0.01, 10))
    np.testing.assert_allclose(exponential.gamma, exponential.t, rtol=0.02)
    power = gs.local_slope(pareto(2.5)).sel(t=slice(0.2, 5))
    assert (abs(power.gamma - 2.5) < stats.t.isf(1e-3 / 2 / power.t.size, 19) * power.stderr).all()


@pytest.mark.parametrize(
    ("family", "law", "parameters"),
    [
        ("power law", stats.pareto(1.5, scale=0.1), {"gamma": 2.5}),
        ("exponential", stats.expon(scale=4), {"rate": 0.25}),
        ("log-normal", stats.lognorm(1.0), {"gamma": 1, "curvature": 0.5}),
        ("cut-off power law", stats.gamma(0.3, scale=10), {"gamma": 0.7, "rate": 0.1}),
    ],
)
def test_maximum_likelihood_names_the_family_and_finds_its_parameters(family, law, parameters):
    """A false-alarm rate of 1e-3 for the six parameters; a wrong family is a 3 sigma event."""
    tails = gs.compare_tails({"ccw": law.rvs(10**6, np.random.default_rng(1))}, window=(0.2, 20))
    fit = tails.fits[family]
    assert tails.best == family
    for name, value in parameters.items():
        assert abs(fit.parameters[name] - value) < stats.t.isf(1e-3 / 12, 19) * fit.errors[name] < 0.05 * value


@pytest.mark.parametrize("source", [gs.exact, lambda model: gs.sample(model, 1e6, seed=1)], ids=["law", "run"])
def test_a_straight_stretch_in_a_sum_of_exponentials_comes_with_the_likelihoods_verdict(source):
    fit = gs.fit_power_law(source(gs.preset("ch82")))
    assert fit.accepted
    assert "prefers: power law" not in fit.likelihood
    assert str(fit).endswith("even that does not fit these dwells")
