"""The solver for any finite chain, against distributions that were found in other ways."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import gpuswitch as gs
from tests.helpers import FIG1B, ROOT
from tests.solver.precise import STATES, PreciseLaw, random_rates, scheme_of

KINDS = ("reversible", "irreversible", "defective", "stiff")
SURVIVALS = np.array([1 - 1e-6, 0.5, 1e-3, 1e-12, 1e-30])


def model_as_scheme(model, y_min, y_max):
    rates = model.rates(y_min, y_max)
    regulator = sparse.diags_array([np.exp(rates.log_birth[:-1]), np.exp(rates.log_death[1:])], offsets=(1, -1))
    out = [sparse.diags_array(np.exp(each)) for each in rates.log_exit]
    states = {"cw": range(rates.size), "ccw": range(rates.size, 2 * rates.size)}
    return gs.Scheme.from_matrix(sparse.block_array([[regulator, out[0]], [out[1], regulator]]), states)


@pytest.mark.parametrize("name", ["ch82", "irreversible", "erlang", "stiff"])
def test_the_reference_schemes(name):
    reference = json.loads((ROOT / "tests" / "data" / "schemes.json").read_text())[name]
    rates = {(i, j): rate for i, j, rate in reference["rates"]}
    law = gs.exact(gs.Scheme(reference["states"], rates))
    for state, known in reference["laws"].items():
        t, sf = np.array(known["t"]), np.array(known["sf"])
        assert_allclose([law[state].mean(), *law[state].sf(t[sf > 1e-30])], [known["mean"], *sf[sf > 1e-30]], 1e-8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_random_schemes_against_high_precision(kind, seed):
    rates, split = random_rates(kind, seed)
    law, precise = gs.exact(scheme_of(rates, split)), PreciseLaw(rates, split)
    assert_allclose(law.stationary, [float(each) for each in precise.joint], 1e-10)
    for x, state in enumerate(STATES):
        dwell, t = law[state], law[state].isf(SURVIVALS)
        sf, pdf, cdf = np.transpose([precise.at(x, each) for each in t])
        assert_allclose([SURVIVALS, dwell.sf(t), dwell.pdf(t), dwell.cdf(t)], [sf, sf, pdf, cdf], 1e-8)
        assert_allclose([dwell.mean(), dwell.var()], precise.moments(x), 1e-10)
        assert_allclose(dwell.entry, [float(each) for each in precise.entry[x]], 1e-10)
        assert dwell.error < 1e-8
        for y, later in enumerate(STATES):
            expected = [precise.correlation(lag, x, y) for lag in (1, 3)]
            assert_allclose(law.correlation([1, 3], state, later), expected, atol=1e-9)
    frequencies = np.array([1e-3, 1, 100]) / (law.a.mean() + law.b.mean())
    assert_allclose(law.power_spectrum(frequencies), [precise.power_spectrum(f) for f in frequencies], 1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_sampler_agrees_on_random_schemes_and_not_with_faster_ones(kind, seed):
    """A false-alarm rate of 1e-3 over the twelve."""
    rates, split = random_rates(kind, seed)
    run = gs.sample(scheme_of(rates, split), 1e6, seed, progress=False)
    assert gs.verify(run, false_alarm=1e-3 / 12).passed
    assert not gs.verify(run, scheme_of(1.05 * rates, split)).passed


def test_fig1b_as_a_scheme_has_the_tridiagonal_solvers_distributions():
    birth_death = gs.exact(FIG1B)
    law = gs.exact(model_as_scheme(FIG1B, birth_death.y_min, birth_death.y_max))
    lags = [1, 10, 100]
    f = [0, 1e-3, 1, 100]
    assert_allclose([law.cw_bias, law.events_per_cycle], [birth_death.cw_bias, birth_death.events_per_cycle], 1e-9)
    assert_allclose(law.stationary, birth_death.stationary.values.ravel(), 1e-9)
    assert_allclose(law.power_spectrum(f), birth_death.power_spectrum(f), 1e-9)
    for state in ("cw", "ccw"):
        ours, theirs = law[state], birth_death[state]
        t = np.geomspace(1e-9, theirs.isf(1e-30), 80)
        for method in ("pdf", "sf", "cdf", "bin_probabilities"):
            assert_allclose(getattr(ours, method)(t), getattr(theirs, method)(t), 1e-9, err_msg=method)
        assert_allclose([ours.mean(), ours.var(), *ours.entry], [theirs.mean(), theirs.var(), *theirs.entry], 1e-9)
        assert_allclose(law.correlation(lags, state), birth_death.correlation(lags, state), 1e-9)


def test_a_large_sparse_chain_is_as_good_as_its_stated_error():
    """Each state has too many configurations for dense matrices, so this takes Krylov spaces."""
    model = FIG1B.replace(y0=4000, alpha_minus=60, tau=500)
    birth_death = gs.exact(model)
    assert birth_death.y_max - birth_death.y_min > 1200
    ours = gs.exact(model_as_scheme(model, birth_death.y_min, birth_death.y_max)).ccw
    theirs = birth_death.ccw
    t = theirs.isf(np.geomspace(0.99, 1e-20, 30))
    assert 0 < ours.error < 1e-7
    assert_allclose(ours.sf(t), theirs.sf(t), max(10 * ours.error, 1e-8))
    with pytest.raises(gs.InputError, match="a spectrum is found for up to 1,200"):
        _ = ours.rates


def test_a_long_one_way_ring_has_sharp_gamma_distributions():
    size = 300
    law = gs.exact(scheme_of(np.roll(np.eye(size + 2), 1, axis=1), size))
    t = stats.gamma(size).isf(SURVIVALS)
    assert_allclose([law.a.sf(t), law.a.pdf(t)], [SURVIVALS, stats.gamma(size).pdf(t)], 1e-8)
    assert law.a.pdf(0) == law.b.pdf(0) == 0
    with pytest.raises(gs.InputError, match="no sum of exponentials"):
        _ = law.b.spectrum


def test_a_spectrum_gives_the_survival_also_where_it_is_complex():
    circling = gs.Scheme({"a": ["A", "B", "C"], "b": ["D"]}, {"A->B": 5, "B->C": 6, "C->A": 7, "C->D": 1, "D->A": 1})
    for dwell, is_complex in ((gs.exact(gs.preset("ch82")).shut, False), (gs.exact(circling).a, True)):
        t = dwell.isf([0.9, 0.1, 1e-9])
        assert np.iscomplexobj(dwell.rates) == is_complex
        assert_allclose(np.exp(-t[:, None] * dwell.spectrum.rate.values) @ dwell.weights, dwell.sf(t), 1e-8)


def test_results_carry_the_schemes_own_names():
    law = gs.exact(gs.preset("ch82"))
    assert law.open is law["open"] and law.states == ("open", "shut") and not hasattr(law, "cw_bias")
    assert {"open", "shut"} < set(dir(law))
    assert law.open.entry.configuration.values.tolist() == ["AR*", "A2R*"]
    assert_allclose(law.stationary.groupby("state").sum(), law.occupancy, 1e-12)
    with pytest.raises(gs.InputError, match=r"open.*shut"):
        law["cw"]
    with pytest.raises(gs.InputError, match="y_max cuts the Y of a Model"):
        gs.exact(gs.preset("ch82"), y_max=10)
