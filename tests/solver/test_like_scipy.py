"""The methods that a frozen scipy.stats distribution has, on both solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3

ERLANG = gs.Scheme({"on": ["A"], "off": ["B", "C", "D"]}, {"A -> B": 1, "B -> C": 4, "C -> D": 4, "D -> A": 4})
KNOWN = {
    "birth-death": (FIG1B.replace(alpha=0, k_minus=3), stats.expon(scale=1 / 3)),
    "scheme": (ERLANG, stats.gamma(3, scale=1 / 4)),
}
WIDE = {"fig3": FIG3, "ch82": gs.preset("ch82")}


@pytest.mark.parametrize("name", KNOWN)
def test_every_method_matches_scipys(name):
    ours, theirs = gs.exact(KNOWN[name][0])[None], KNOWN[name][1]
    t, q = np.array([[-1, 0, 1e-9], [0.5, 3, 25]]), np.array([[-0.1, 0, 1e-25, 1e-6], [0.3, 1 - 1e-9, 1, 1.1]])
    for methods, values in ((("pdf", "logpdf", "sf", "logsf", "cdf"), t), (("ppf", "isf"), q)):
        for method in methods:
            assert_allclose(getattr(ours, method)(values), getattr(theirs, method)(values), 1e-8, err_msg=method)
            assert isinstance(getattr(ours, method)(0.5), float) and getattr(ours, method)([]).shape == (0,)
    for method in ("mean", "median", "var", "std"):
        assert getattr(ours, method)() == pytest.approx(getattr(theirs, method)(), rel=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WIDE)
def test_logarithms_go_on_where_the_values_underflow(name):
    dwell = gs.exact(WIDE[name])[None]
    rate, t = dwell.rates[0], 1e4 / dwell.rates[0]
    logs = np.log(dwell.weights[0]) - rate * t + np.log([1, rate])
    assert dwell.sf(t) == 0 and dwell.logsf(np.inf) == dwell.logpdf(np.inf) == -np.inf
    assert_allclose([dwell.logsf(t), dwell.logpdf(t)], logs, 1e-9)


def test_logarithms_are_nan_in_an_extrapolated_tail():
    dwell = gs.exact(ERLANG).off
    for method in (dwell.logsf, dwell.logpdf):
        with pytest.warns(gs.AccuracyWarning, match="NaN for 1 of 2 arguments.* only extrapolated"):
            assert np.isnan(method([1, 1e3])).tolist() == [False, True]


@pytest.mark.parametrize("name", WIDE)
def test_quantiles_invert_a_distribution_that_spans_many_decades(name):
    dwell, q = gs.exact(WIDE[name])[None], np.geomspace(1e-25, 0.999, 60)
    assert_allclose([dwell.cdf(dwell.ppf(q)), dwell.sf(dwell.isf(q))], [q, q], 1e-8)


@pytest.mark.parametrize("name", WIDE)
def test_draws_follow_the_distribution_and_the_seed(name):
    """A false-alarm rate of 1e-3 for the two."""
    dwell = gs.exact(WIDE[name])[None]
    draws = dwell.rvs(20_000, random_state=1)
    assert stats.kstest(draws, dwell.cdf).pvalue > 5e-4 > stats.kstest(1.2 * draws, dwell.cdf).pvalue
    assert_allclose(dwell.rvs((2, 3), np.random.default_rng(1)), draws[:6].reshape(2, 3), 1e-9)
    assert isinstance(dwell.rvs(), float) and dwell.rvs(4, np.random.RandomState(1)).shape == (4,)


@pytest.mark.parametrize("q", [np.nan, "half"])
def test_what_is_no_number_has_no_quantile(q):
    with pytest.raises(gs.InputError, match="probabilities must"):
        gs.exact(FIG3).ccw.ppf(q)


def test_a_notebook_shows_a_solution_with_its_names_as_text():
    law = gs.exact(gs.Scheme({"<b>": ["A"], "off": ["B"]}, {"A -> B": 2, "B -> A": 4}))
    assert "&lt;b&gt; dwells" in law._repr_html_() and "<b>" not in law._repr_html_()
    assert "mean 0.25, median 0.173287, sd 0.25" in law.off._repr_html_()
