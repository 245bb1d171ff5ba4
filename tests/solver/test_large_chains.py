"""The density of a chain that is too large for dense matrices, and whether its stated errors are honest."""

import re
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import gpuswitch as gs
from gpuswitch.solver import covariance, density_spline, dwell_lengths, krylov_windows, transient
from gpuswitch.solver.dwell import DwellLaw, probabilities_to_draw
from gpuswitch.support import progress
from tests.helpers import SWITCHES, published
from tests.solver import hard_chains
from tests.solver.hard_chains import HARD_CHAINS
from tests.solver.precise import PreciseLaw


def as_if_large(chain):
    """The distribution from Krylov spaces, which here take over after four jumps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(density_spline, "MAX_DENSE", 0)
        patch.setattr(transient, "SERIES_TERMS", 4)
        for limit in ("FRONT_WORK", "FRONT_TERMS", "MOST_TERMS"):
            patch.setattr(transient, limit, 0)
        dwell = DwellLaw(chain, 0, "a")
        assert dwell.error <= 1e-6
    return dwell


def evaluate_with_stated_errors(method, times):
    """Return the value at each time, and the error that a warning states for it, or 0."""
    values, errors = [], []
    for t in times:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values.append(method(t))
        errors.append(sum(float(error) for w in caught for error in re.findall(r"\d\.\de[-+]\d+", str(w.message))))
    return np.array(values), np.array(errors)


def assert_honest(dwell, t, pdf, sf, cdf):
    """Each value has the stated error in the stated range, and elsewhere six digits or the error of its warning."""
    is_stated = (cdf > 1e-3) & (sf > 1e-12)
    allowed = np.where(is_stated, dwell.error + 1e-12, 1e-6)  # the references are good to 1e-12
    for method, known, negligible in ((dwell.pdf, pdf, 1e-30 / t), (dwell.sf, sf, 1e-30), (dwell.cdf, cdf, 1e-30)):
        values, errors = evaluate_with_stated_errors(method, t)
        assert (values >= 0).all()
        assert (np.abs(values - known) <= allowed * known + negligible + errors).all()
        assert not errors[(cdf > 1e-3) & (sf > 1e-3) & (t * pdf > 1e-3)].any()
    for method, known in ((dwell.logpdf, pdf), (dwell.logsf, sf)):
        logs, errors = evaluate_with_stated_errors(method, t[known > 1e-80])
        assert (np.isnan(logs) | (np.abs(logs - np.log(known[known > 1e-80])) < 1e-6 + errors)).all()
        assert not np.isnan(logs[((cdf > 1e-3) & (sf > 1e-3) & (t * pdf > 1e-3))[known > 1e-80]]).any()


@pytest.mark.parametrize("name", HARD_CHAINS)
def test_stated_errors_hold_against_dense_matrices(name, monkeypatch):
    chain = HARD_CHAINS[name]()
    dwell = as_if_large(chain)
    monkeypatch.setattr(transient, "FEWEST_TO_SETTLE", np.inf)  # the reference squares its way through every decade
    dense = DwellLaw(chain, 0, "a")
    t = np.append(np.geomspace(1e-3, dense.isf(1e-30), 100), dense.isf(np.geomspace(0.99, 1e-30, 40)))
    assert_honest(dwell, t, dense.pdf(t), dense.sf(t), dense.cdf(t))


@pytest.mark.parametrize("seed", range(3))
def test_stated_errors_hold_against_high_precision(seed):
    chain = hard_chains.cycles_in_wells(seed, wells=3, size=3)
    dwell = as_if_large(chain)
    precise = PreciseLaw(chain.rates.toarray(), chain.size - 1)
    t = np.geomspace(1, dwell.isf(1e-20), 6)
    sf, pdf, cdf = np.transpose([precise.at(0, each) for each in t])
    assert_honest(dwell, t, pdf, sf, cdf)


@pytest.mark.parametrize("molecules", [5, 140])
def test_the_last_molecule_decays_as_the_largest_of_exponential_times(molecules):
    dwell = as_if_large(hard_chains.decay(5)) if molecules == 5 else DwellLaw(hard_chains.two_decays(70), 0, "a")
    t = np.geomspace(0.01, 60, 80)
    log_one = np.log1p(-np.exp(-t))
    pdf = molecules * np.exp((molecules - 1) * log_one - t)
    assert_honest(dwell, t, pdf, -np.expm1(molecules * log_one), np.exp(molecules * log_one))


@pytest.mark.parametrize("steps", [2000, 6000], ids=["foreseen", "after Krylov spaces have declined"])
def test_a_long_front_is_a_gamma_distribution(steps, monkeypatch):
    monkeypatch.setattr(transient, "FRONT_WORK", 3e8 if steps == 2000 else 0)
    dwell, gamma = DwellLaw(hard_chains.conveyor(steps), 0, "a"), stats.gamma(steps)
    t = np.append(gamma.ppf([1e-60, 1e-20, 1e-3]), gamma.isf([0.5, 1e-3, 1e-20]))
    assert_allclose([dwell.pdf(t), dwell.sf(t)], [gamma.pdf(t), gamma.sf(t)], 1e-8)


def test_thousands_of_molecules_decay_and_grow_at_their_own_pace(monkeypatch):
    """The series slows down as the count falls, and must not while it rises. The two times have one distribution."""
    monkeypatch.setattr(transient, "FRONT_WORK", 0)
    monkeypatch.setattr(transient, "FRONT_TERMS", 0)
    t = np.array([5.0, 7, 10, 20])
    for chain in (hard_chains.decay(1500), hard_chains.line(np.arange(1.0, 1501), np.zeros(1500), 0)):
        assert_allclose(DwellLaw(chain, 0, "a").cdf(t), np.exp(1500 * np.log1p(-np.exp(-t))), 1e-7)


@pytest.mark.parametrize("size", [2, 6, 40], ids=["dense", "either way", "Krylov"])
def test_every_method_works_over_25_decades(size):
    small = HARD_CHAINS["three wells, ever deeper"]()
    known = DwellLaw(small, 0, "a")
    dwell = DwellLaw(hard_chains.with_bystander(small, size), 0, "a")
    assert dwell.error < 1e-7 and dwell.mean() > 1e25
    edges = np.geomspace(1e4, known.isf(1e-12), 200)
    q = np.array([1e-20, 1e-9, 0.01, 0.5, 0.99])
    tolerance = dwell.error + 1e-11
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(dwell.bin_probabilities(edges), known.bin_probabilities(edges), tolerance)
        assert_allclose([dwell.ppf(q), dwell.isf(q)], [known.ppf(q), known.isf(q)], 1e-7)
        assert_allclose(dwell.rvs(50, random_state=1), known.rvs(50, random_state=1), 1e-7)
        assert_allclose(dwell.logsf(1e40), known.logsf(1e40), tolerance)


def test_a_narrow_bin_keeps_its_digits_long_before_a_slow_tail_ends():
    dwell = as_if_large(HARD_CHAINS["a deep well, from its far slope"]())
    assert_allclose(dwell.bin_probabilities([1e9, 1e9 + 1]), 1 / dwell.mean(), 1e-8)


def test_an_unresolved_valley_warns_and_is_not_drawn():
    dwell = as_if_large(HARD_CHAINS["two peaks"]())
    with pytest.warns(gs.AccuracyWarning, match="too small to be resolved"):
        assert np.isnan(dwell.logpdf(1e13))
    with pytest.warns(gs.AccuracyWarning, match="fewer than 6 digits"):
        dwell.pdf(2.5e13)
    assert_allclose(probabilities_to_draw(dwell, np.array([1, 1e3, 1e13, 1e15])), [0.5, 0, 0.5], 1e-6)


def test_a_density_below_the_table_is_not_taken_for_known():
    dwell = DwellLaw(hard_chains.decay(100), 0, "a")
    with pytest.warns(gs.AccuracyWarning, match="too small to be resolved"):
        assert np.isnan(dwell.logpdf(1e-3))
    with pytest.warns(gs.AccuracyWarning, match="quantile .* is NaN"):
        assert np.isnan(dwell.ppf(1e-250))


def test_the_work_does_not_grow_with_the_depth_of_a_well(monkeypatch):
    eliminations = []
    eliminate = krylov_windows.Elimination
    monkeypatch.setattr(krylov_windows, "Elimination", lambda *given: eliminations.append(1) or eliminate(*given))
    dwell = as_if_large(hard_chains.landscape([15, 0, 100], start=0.1))
    assert dwell.mean() > 1e95 and len(eliminations) < 10
    assert_allclose(dwell.sf(dwell.mean() * np.array([1, 20])), np.exp([-1, -20]), 1e-8)


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    as_if_large(hard_chains.decay(5))
    assert "following the dwells" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["gardner", "toggle", "gene"])
def test_a_published_switch_has_the_density_that_its_moments_demand(name):
    """The variance comes from two linear solves, which the density does not use."""
    law = gs.exact(published(name))
    for state, mean in SWITCHES[name]["mean_dwell"].items():
        dwell = law[state]
        t = np.geomspace(1e-12, dwell.isf(1e-25), 4000)
        moments = [np.trapezoid(dwell.pdf(t) * t ** (power + 1), np.log(t)) for power in range(3)]
        assert dwell.error < 1e-7
        assert_allclose(moments, [1, mean, dwell.var() + mean**2], dwell.error + 1e-11)
    with pytest.raises(gs.InputError, match="a spectrum is found for up to 1,200"):
        _ = dwell.rates


def test_a_run_of_a_large_network_is_verified_and_a_wrong_model_is_not():
    """A false-alarm rate of 1e-3."""
    reactions = [("-> X", "30*k"), ("X ->", "k*X"), ("-> Y", "k*X"), ("Y ->", "k*Y")]
    network = gs.Network({"X": 30, "Y": 30}, reactions, {"low": "Y <= 25", "high": "Y >= 35"}, parameters={"k": 1})
    assert all(gs.exact(network)[state].entry.size > transient.MAX_DENSE for state in network.states)
    run = gs.sample(network, 1e5, seed=1, cycles_per_trajectory=50, progress=False)
    assert gs.verify(run).passed
    assert not gs.verify(run, network.replace(k=1.1)).passed


def test_the_covariance_of_counts_is_the_same_by_every_way(monkeypatch):
    chain = published("bursts").compile().truncation().stationary

    def variances():
        factors = covariance._finite_chain_factors(chain, 100)
        return [
            each.variances for each in covariance._on_bins(factors, 100, gs.exact(published("bursts")).edges).states
        ]

    dense = np.array(variances())
    monkeypatch.setattr(dwell_lengths, "MAX_DENSE", 0)
    monkeypatch.setattr(covariance, "NUMBERS_AT_ONCE", 2000)
    assert_allclose(variances(), dense, 1e-5, 1e-15)
    monkeypatch.setattr(covariance, "MAX_ENTRIES", 0)  # geometric weights, which are at most twice too large
    assert_allclose(variances(), dense, 0.1, 1e-15)


@pytest.mark.parametrize("returning", [0.5, 1e-6])
def test_a_picture_shows_time_scales_that_are_1e25_apart(returning):
    rates = {"A->C": returning, "A->B": 1 - returning, "B->C": 1e-25, "C->A": 1e-20}
    law = gs.exact(gs.Scheme({"a": ["A", "B"], "b": ["C"]}, rates))
    (line,) = gs.plot(law, Figure().subplots(), state="a").lines
    t, density = line.get_data()
    assert t[0] < 0.01 and t[-1] > 1e26
    assert_allclose(np.log(density), law.a.logpdf(t), 0.01)  # it is drawn as a mean over each narrow bin


def test_a_picture_shows_the_rare_dwells_that_take_most_of_the_time():
    rates = {"A->C": 1, "A->B": 1e-15, "B->C": 1e-25, "C->A": 1}
    law = gs.exact(gs.Scheme({"a": ["A", "B"], "b": ["C"]}, rates))
    (line,) = gs.plot(law, Figure().subplots(), state="a").lines
    assert line.get_xdata()[-1] > 1e25


def test_a_picture_of_a_symmetric_switch_shows_both_curves():
    law = gs.exact(gs.Scheme({"a": ["A"], "b": ["B"]}, {"A->B": 1, "B->A": 1}))
    assert [line.get_linestyle() for line in gs.plot(law, Figure().subplots()).lines] == ["-", "--"]
