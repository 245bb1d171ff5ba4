"""Sampled values against the 150-digit reference, and the size of their error bars."""

import numpy as np
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.runs.estimates import ratio_and_error, time_per_count
from tests.helpers import FIG3, REFERENCE, reference_model

FALSE_ALARM = 1e-3  # of each test function, over all its cases


def survival(run, state, t):
    """Return the share of dwells beyond `t`, and its error. The exact distribution splits the bin that holds `t`."""
    groups = run.group_counts.sel(state=state).values
    edges = np.append(run.t_low, np.inf)
    index = edges.searchsorted(t, "right") - 1
    exact = gs.exact(gs.Model(**run.attrs["model"]))[state]
    beyond = exact.bin_probabilities([edges[index], t, edges[index + 1]])
    counts = groups[:, index + 1 :].sum(axis=1) + groups[:, index] * beyond[1] / beyond.sum()
    return ratio_and_error(counts, groups.sum(axis=1))


def deviations(run, reference):
    """Return how far the CW bias, the mean dwells and the survivals are from the reference, in standard errors."""
    found = [(run.cw_bias - reference["cw_bias"]) / run.cw_bias_stderr]
    for state in ("cw", "ccw"):
        found.append(((run.mean_dwell - reference[state]["mean"]) / run.mean_dwell_stderr).sel(state=state))
        for t, sf in zip(reference[state]["t"], reference[state]["sf"], strict=True):
            if min(sf, 1 - sf) * run.attrs["samples"] > 2000:
                value, error = survival(run, state, t)
                found.append((value - sf) / error)
    return np.abs(np.array(found, float))


@pytest.mark.parametrize("name", REFERENCE)
def test_means_and_survival_agree_within_their_errors(name):
    reference = REFERENCE[name]
    model = reference_model(name)
    samples = 10 ** int(np.log10(1e9 / reference["events_per_cycle"]))
    limit = stats.t.isf(FALSE_ALARM / 2 / (len(REFERENCE) * 41), 63)  # at most 41 values, from 64 groups
    run = gs.sample(model, samples, seed=1, progress=False)
    found = deviations(run, reference)
    assert found.size >= 9 and found.max() < limit
    assert run.attrs["events"] / samples == pytest.approx(reference["events_per_cycle"], rel=0.02)
    wrong = gs.sample(model.replace(k_minus=1.1 * model.k_minus), samples // 10, seed=1, progress=False)
    assert deviations(wrong, reference).max() > limit


def test_error_bars_have_the_right_size_in_the_tail_too():
    """Each deviation over its error is Student's t. Poisson's errors are shown to be too small."""
    seeds = 150
    exact = gs.exact(FIG3)
    bins = exact.edges.searchsorted([1e-3, 0.01, 0.1, 0.5, 2])
    shares = exact.ccw.bin_probabilities(exact.edges)[bins]
    widths = np.diff(exact.edges)[bins]
    gamma = gs.fit_power_law(exact, window=(0.1, 3)).gamma
    ours, poisson = [], []
    for seed in range(seeds):
        run = gs.sample(FIG3, 2e7, seed=seed)
        ccw = run.sel(state="ccw")
        fit = gs.fit_power_law(run, window=(0.1, 3))
        tail, tail_error = survival(run, "ccw", 3)
        excess = ccw.density.values[bins] - shares / widths
        ours.append(
            [
                *excess / ccw.stderr.values[bins],
                (tail - exact.ccw.sf(3)) / tail_error,
                (ccw.mean_dwell - exact.ccw.mean()) / ccw.mean_dwell_stderr,
                (run.cw_bias - exact.cw_bias) / run.cw_bias_stderr,
                (fit.gamma - gamma) / fit.gamma_error,
            ]
        )
        poisson.append(excess / (np.sqrt(shares / 2e7) / widths))

    def chi_squares(deviations):
        return (stats.norm.ppf(stats.t.cdf(-np.abs(np.array(deviations, float)), 63)) ** 2).sum(axis=0)

    low, high = stats.chi2.interval(1 - FALSE_ALARM / len(ours[0]), seeds)
    assert ((low < chi_squares(ours)) & (chi_squares(ours) < high)).all()
    assert chi_squares(poisson).max() > high


@pytest.mark.parametrize("name", REFERENCE)
def test_the_mean_from_bins_is_unbiased_to_eight_digits(name):
    exact = gs.exact(reference_model(name))
    for dwell in (exact.cw, exact.ccw):
        mean = dwell.bin_probabilities(exact.edges) @ time_per_count() * exact.edges[-2]
        assert mean == pytest.approx(dwell.mean(), rel=1e-8, abs=0)
