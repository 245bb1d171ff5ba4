"""The public functions `fit_power_law` and `compare_tails`, for anything that has dwells.

The least-squares fit itself is in `power_law.py`, and the comparison by maximum likelihood in `tail_models.py`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gpuswitch.analysis.histogram import PAPER_SAMPLES, Histogram, histogram_of
from gpuswitch.analysis.power_law import FitRule, PowerLawFit, Window
from gpuswitch.analysis.tail_models import TailComparison, compare_families
from gpuswitch.support.checks import sample_count, time_window
from gpuswitch.support.errors import InputError


def fit_power_law(
    source: object,
    state: str | None = None,
    window: Window | None = None,
    *,
    search: Window | None = None,
    prefer: str = "r2",
    samples: float = PAPER_SAMPLES,
    frame: float | None = None,
) -> PowerLawFit:
    """Fit a power law to one state's dwell times, by least squares on log density against log time.

    Bins are weighted by their width in log time. As in the paper, a fit is accepted if its window spans at least 1.3
    decades and its R2 is above 0.98. Here the line must also fall at least tenfold. Many distributions that are no
    power law meet this rule, so see also `compare_tails` and `local_slope`.

    Parameters
    ----------
    source : xarray.Dataset, ExactLaw, pandas.DataFrame, dict or array_like
        The dwells, as one of these:

        - a run from `sample` or `load`, or a solution from `exact`;
        - a recording, of which the uncensored dwells are used;
        - a dict or a DataFrame, with an entry or a column of dwell times for each state;
        - an array, a list or a Series with the dwell times of one state;
        - a histogram, as a DataFrame with the columns `t_low`, `t_high` and `count`.
    state : str, optional
        The state whose dwells are fitted. The default is CCW, or else the second state.
    window : tuple of float, optional
        The shortest and the longest time to fit, in the source's unit. By default, every window inside `search` that
        has 10 dwells in each bin is tried.
    search : tuple of float, optional
        The times within which a window is searched for. The default is the paper's 0.1 to 1000 for the runs and
        solutions of a `Model`, and else the whole range of the dwells.
    prefer : {"r2", "width"}, default "r2"
        Which of the accepted windows a search takes: that with the highest R2, or the widest.
    samples : float, default 1e10
        For an exact solution only: a search keeps to the bins that this many dwells would fill.
    frame : float, optional
        The length of a frame of measured dwells, in their unit of time, or 0 for none. By default it is taken from
        the recording, or else detected.

    Returns
    -------
    PowerLawFit
        The exponent `gamma` with its error, the `window`, and whether the fit is `accepted`. A rejected fit is no
        error: its `reason` says what failed.

    Raises
    ------
    InputError
        If the source holds no dwells of that state, or an argument is invalid.

    Warns
    -----
    UserWarning
        If `search` or `prefer` is given together with `window`, and so has no effect.

    References
    ----------
    M. I. Krivonosov, V. Zaburdaev, S. V. Denisov and M. V. Ivanchenko (2017). Genetic noise mechanism for power-law
    switching in bacterial flagellar motors. arXiv:1711.08260, Section III.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> fit = gs.fit_power_law(gs.exact(gs.preset("fig3")), window=(0.1, 20))
    >>> round(fit.gamma, 3), fit.accepted
    (3.195, True)
    """
    rule = FitRule(window, search, prefer)
    rule.warn_of_unused_options()
    fit, histogram = rule.fit(source, state, sample_count(samples), frame)
    if not histogram.is_papers_model and not math.isnan(fit.gamma):
        fit = replace(fit, likelihood=_likelihood_verdict(histogram, fit, rule))
    return replace(fit, frame=histogram.frame)


def compare_tails(
    source: object, state: str | None = None, window: Window | None = None, *, frame: float | None = None
) -> TailComparison:
    """Fit a power law, an exponential, a log-normal and a cut-off power law by maximum likelihood, and compare them.

    Each family is normalised over the window and fitted to the binned counts, so the cost does not grow with the
    number of dwells. A family is ruled out if another beats it by 3 sigma. Where the rival only adds a parameter, that
    is a likelihood-ratio test, and else it is Vuong's test. Both allow for correlation between the dwells.

    Parameters
    ----------
    source : xarray.Dataset, ExactLaw, pandas.DataFrame, dict or array_like
        A run, an exact solution, measured dwells or their histogram, as for `fit_power_law`.
    state : str, optional
        The state whose dwells are fitted. The default is CCW, or else the second state.
    window : tuple of float, optional
        The shortest and the longest time to fit, in the source's unit. By default it begins where the window that
        `fit_power_law` finds does. It then ends with that window for a `Model`, and else with the longest dwell.
    frame : float, optional
        The length of a frame of measured dwells, in their unit of time, or 0 for none. By default it is taken from
        the recording, or else detected.

    Returns
    -------
    TailComparison
        The `best` family, those that are `undecided`, and the `fits` of all four.

    Raises
    ------
    InputError
        If no window is given and none is found, or if fewer than 4 bins of the window hold any dwells.

    References
    ----------
    Q. H. Vuong (1989). Likelihood ratio tests for model selection and non-nested hypotheses. Econometrica 57, 307-333.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuswitch as gs
    >>> dwells = np.random.default_rng(7).lognormal(0, 2, 2000)
    >>> gs.compare_tails(dwells, window=(0.1, 10)).best
    'log-normal'
    """
    if window is None:
        window = _default_window(source, state, frame)
    window = time_window("window", window)
    return compare_families(histogram_of(source, state, up_to=window[1], frame=frame), window)


def _likelihood_verdict(histogram: Histogram, fit: PowerLawFit, rule: FitRule) -> str:
    """Return what maximum likelihood says of the dwells that a line was fitted to, or "" if too few bins hold any.

    A search has picked the straightest stretch, so the likelihood also sees the tail beyond it.
    """
    if rule.window:
        end = fit.window[1]
    elif rule.search:
        end = rule.search[1]
    else:
        end = _end_of_dwells(histogram)
    try:
        return compare_families(histogram, (fit.window[0], end)).verdict
    except InputError:
        return ""


def _default_window(source: object, state: str | None, frame: float | None) -> Window:
    """Return the window that a least-squares search finds. Except for a Model, it is extended to the longest dwell."""
    fit, histogram = FitRule().fit(source, state, PAPER_SAMPLES, frame)
    if math.isnan(fit.gamma):
        raise InputError(f"give a window, since {fit.reason}")
    if histogram.is_papers_model:
        return fit.window
    return fit.window[0], _end_of_dwells(histogram)


def _end_of_dwells(histogram: Histogram) -> float:
    """Return the upper edge of the last bin that holds a dwell, or the last finite edge if that comes first."""
    last_finite = histogram.edges.size - 2
    if histogram.is_measured:  # its bins end there already
        return float(histogram.edges[last_finite])
    last_filled = int(np.flatnonzero(histogram.counts >= 1).max(initial=0))
    return float(histogram.edges[min(last_filled + 1, last_finite)])
