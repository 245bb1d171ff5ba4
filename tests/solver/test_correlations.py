"""Correlations, spectra and the likelihood of a sequence, against traces and dense matrices."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3

TRACES, DURATION = 200, 1e5
LAGS = np.array([1, 2, 10, 50])
WRONG = FIG1B.replace(tau=40)


def limit(tests):
    """Student's t for a false-alarm rate of 1e-3 over all the tests."""
    return stats.t.isf(1e-3 / 2 / tests, TRACES - 1)


def worst(estimates, exact):
    return np.abs(stats.ttest_1samp(estimates, exact).statistic).max()


@cache
def switchings():
    """For each trace of Fig. 1b, the times at which X changes, from the start of a CCW dwell."""
    traces = (gs.trace(FIG1B, DURATION, seed) for seed in range(TRACES))
    changes = ((each.time.values[1:], np.diff(each.x.values)) for each in traces)
    return [time[step != 0][int(step[step != 0][0] < 0) :] for time, step in changes]


@pytest.mark.parametrize(("first", "second"), [("ccw", "ccw"), ("cw", "cw"), ("ccw", "cw"), ("cw", "ccw")])
def test_correlations_are_those_of_traces(first, second):
    law, estimates = gs.exact(FIG1B), []
    for times in switchings():
        dwells = {"ccw": np.diff(times)[::2], "cw": np.diff(times)[1::2]}
        a, b = ((dwells[state] - law[state].mean()) / law[state].std() for state in (first, second))
        shifts = LAGS - ((first, second) == ("ccw", "cw"))
        estimates.append([(a[:30_000] * b[shift : 30_000 + shift]).mean() for shift in shifts])
    assert worst(estimates, law.correlation(LAGS, first, second)) < limit(4 * LAGS.size)
    assert worst(estimates, gs.exact(WRONG).correlation(LAGS, first, second)) > limit(4 * LAGS.size)


def test_the_spectrum_is_that_of_traces():
    """X is a sum of steps, so its transform is exact. Each band averages 12 Fourier frequencies."""
    length, estimates = 0.99 * DURATION, []
    frequencies = (np.array([100, 1000, 10**4, 10**5])[:, None] + np.arange(12)) / length
    for times in switchings():
        steps = times[times - times[0] < length] - times[0]
        steps = np.append(steps, [length] * (steps.size % 2))
        phases = np.exp(-2j * np.pi * frequencies[..., :1] * steps), np.exp(-2j * np.pi / length * steps)
        terms, sums = phases[0] * np.resize([1, -1], steps.size), []
        for _ in range(12):
            sums.append(terms.sum(axis=1))
            terms *= phases[1]
        estimates.append((2 / length * np.abs(np.transpose(sums) / (2 * np.pi * frequencies)) ** 2).mean(axis=1))
    assert worst(estimates, gs.exact(FIG1B).power_spectrum(frequencies).mean(axis=1)) < limit(4)
    assert worst(estimates, gs.exact(WRONG).power_spectrum(frequencies).mean(axis=1)) > limit(4)


@pytest.mark.parametrize("model", [FIG1B, FIG3], ids=["fig1b", "fig3"])
def test_the_spectrum_integrates_to_the_variance(model):
    law, f = gs.exact(model), np.geomspace(1e-9, 1e9, 400)
    assert integrate.trapezoid(law.power_spectrum(f) * f, np.log(f)) == pytest.approx(law.cw_bias * (1 - law.cw_bias))


def test_a_plain_telegraph_is_lorentzian_and_has_no_memory():
    law, f = gs.exact(FIG1B.replace(alpha=0, k_minus=3)), np.array([0, 0.1, 10])
    np.testing.assert_allclose(law.power_spectrum(f), 4 * (3 / 16) * 4 / (16 + (2 * np.pi * f) ** 2), rtol=1e-6)
    np.testing.assert_allclose(law.correlation([0, 1, 5]), [1, 0, 0], atol=1e-12)


def test_the_likelihood_of_one_states_dwells_is_a_product_of_matrices():
    model, times = FIG3.replace(alpha_minus=8, tau=3), np.array([0.3, 2.0, 0.01, 5.0])
    stationary = model.compile().truncation().stationary
    rates = stationary.rates
    birth, death, exits = np.exp(rates.log_birth), np.exp(rates.log_death), np.exp(rates.log_exit)
    moves = np.diag(birth[:-1], 1) + np.diag(death[1:], -1) - np.diag(birth + death)
    across_cw = np.linalg.solve(np.diag(exits[0]) - moves, np.diag(exits[0]))
    now = np.exp(stationary.log_entry[1])
    for t in times:
        now = now @ linalg.expm((moves - np.diag(exits[1])) * t) * exits[1] @ across_cw
    assert gs.log_likelihood(model, {"ccw": times}) == pytest.approx(np.log(now.sum()), abs=1e-6)


@pytest.mark.parametrize("lags", [-1, 0.5, 1e9, "one"])
def test_what_is_no_lag_is_refused(lags):
    with pytest.raises(gs.InputError, match="lags must be whole numbers"):
        gs.exact(FIG1B).correlation(lags)
