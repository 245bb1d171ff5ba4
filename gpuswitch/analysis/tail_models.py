"""A power law against its usual rivals: which of four families of densities fits the dwells in a window best.

`compare_tails` and `fit_power_law` call `compare_families`. `tail_likelihood.py` fits each family by maximum
likelihood. This module tests the fits against each other, and the best one against the counts.

The *source* of the dwells is a run, a recording or an exact distribution. The dwells of the first two are divided into
independent *groups*, whose scatter gives errors that allow for correlation. A *frame* is the time between two readings
of a camera.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuswitch.analysis.deviates import bin_deviates
from gpuswitch.analysis.histogram import Histogram, filled_starts
from gpuswitch.analysis.power_law import FEWEST_POINTS, Window, window_text
from gpuswitch.analysis.tail_likelihood import FAMILIES, FamilyMaximum, WindowCounts, maximise
from gpuswitch.support.display import Displayed
from gpuswitch.support.errors import InputError
from gpuswitch.support.significance import chance_of_worst, student_deviate
from gpuswitch.support.wording import with_error

SIGNIFICANT = 3.0  # a family is ruled out if it loses by more standard normal deviates than this
NEGLIGIBLE = 1e-10  # a smaller difference in log-likelihood per dwell is taken for none
MISFIT_ALARM = 1e-3  # the chance that the true family is called inadequate
MISFIT_BINS = (
    4,
    16,
    64,
)  # that test merges the window into about so many bins in turn, or more for over 1e4 dwells a bin
MISFIT_COUNT = 20  # each of which expects at least this many dwells
EXACT_MISFIT = 1e-4  # the probability that an adequate fit to an exact distribution may miss, summed over the bins


@dataclass(frozen=True)
class TailFit:
    """The maximum-likelihood fit of one family of densities, as found in `TailComparison.fits`.

    Attributes
    ----------
    formula : str
        The family's density, up to its normalisation over the window.
    parameters : dict of str to float
        The likeliest value of each parameter in the formula. A `rate` is per unit of the source's time.
    errors : dict of str to float
        The standard error of each parameter. They are 0 for an exact distribution.
    log_likelihood : float
        The mean log density of the dwells in the window, where each has the mean density of its bin.
    deficit : float
        How much lower `log_likelihood` is than that of the likeliest family.
    deficit_error : float
        The standard error of `deficit`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuswitch as gs
    >>> dwells = np.random.default_rng(1).exponential(0.5, 10_000)
    >>> fit = gs.compare_tails(dwells, window=(0.1, 3)).fits["exponential"]
    >>> fit.formula, round(fit.parameters["rate"], 1)
    ('exp(-rate t)', 2.0)
    """

    formula: str
    parameters: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    deficit: float
    deficit_error: float


@dataclass(frozen=True)
class TailComparison(Displayed):
    """The result of `compare_tails`: four families of densities, fitted to the same dwells and compared.

    The families are "power law", "exponential", "log-normal" and "cut-off power law". One is *ruled out* if another
    beats it by 3 sigma. An exact distribution has no sampling error, so there any gain beyond rounding decides. A
    run of one trajectory has no errors at all, and rules nothing out.

    Attributes
    ----------
    state : str
        The state whose dwells were fitted.
    window : tuple of float
        The times that were fitted, in the source's unit. The given ones have moved to the nearest bin edges.
    share : float
        The share of the state's dwells that lie in the window.
    fits : dict of str to TailFit
        The fit of each family.
    best : str
        The simplest family that is not ruled out. With few dwells, that is no evidence for it.
    undecided : tuple of str
        The other families that are not ruled out.
    adequate : bool
        False if even the best family misses the counts, at a false-alarm rate of 0.001. For an exact distribution,
        False if it misplaces over 1e-4 of the probability. For a run of one trajectory it is True, and untested.
    frame : float or None
        The length of a frame, if the dwells are whole numbers of frames.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuswitch as gs
    >>> dwells = np.random.default_rng(1).exponential(0.5, 10_000)
    >>> tails = gs.compare_tails(dwells, window=(0.1, 3))
    >>> tails.best, tails.undecided
    ('exponential', ('cut-off power law',))
    """

    state: str
    window: Window
    share: float
    fits: dict[str, TailFit]
    best: str
    undecided: tuple[str, ...] = ()
    adequate: bool = True
    frame: float | None = None

    @property
    def verdict(self) -> str:
        """The outcome in one line."""
        verdict = f"maximum likelihood on {window_text(self.window)} prefers: {self.best}"
        if self.undecided:
            verdict += f", but the data cannot tell it from the {' or the '.join(self.undecided)}"
        if not self.adequate:
            verdict += "; even that does not fit these dwells"
        return verdict

    def __str__(self) -> str:
        frames = f" (in whole frames of {self.frame:.6g})" if self.frame else ""
        lines = [self.verdict + frames]
        for name, fit in self.fits.items():
            values = ", ".join(f"{key} = {with_error(value, fit.errors[key])}" for key, value in fit.parameters.items())
            loss = f"loses {with_error(fit.deficit, fit.deficit_error)} per dwell" if fit.deficit else "likeliest"
            lines.append(f"  {name:<18} {values}; {loss}")
        return "\n".join(lines)


def compare_families(histogram: Histogram, window: Window) -> TailComparison:
    """Fit every family to the bins of a window, and find those that no other beats."""
    inside = _counts_in(histogram, window)
    maxima = {name: maximise(family, inside) for name, family in FAMILIES.items()}
    likeliest = max(maxima.values(), key=lambda maximum: inside.counts @ maximum.log_probabilities)
    fits = {name: _tail_fit(name, maximum, likeliest, inside) for name, maximum in maxima.items()}
    unbeaten = [name for name in maxima if not any(_beats(rival, maxima[name], inside) for rival in maxima.values())]
    best = min(unbeaten, key=lambda name: (len(fits[name].parameters), fits[name].deficit))
    return TailComparison(
        state=histogram.state,
        window=(float(inside.edges[0]), float(inside.edges[-1])),
        share=inside.total / histogram.total,
        fits=fits,
        best=best,
        undecided=tuple(name for name in unbeaten if name != best),
        adequate=_is_adequate(maxima[best], inside),
        frame=histogram.frame,
    )


def _counts_in(histogram: Histogram, window: Window) -> WindowCounts:
    """Move a window to the nearest bin edges, and return the counts in it. Raises InputError if too few are filled."""
    frame = histogram.frame
    if frame:  # take in all of each frame that the window holds
        first_frame = max(math.ceil(window[0] / frame - 1e-6), 1)
        last_frame = math.floor(window[1] / frame + 1e-6)
        window = ((first_frame - 0.5) * frame, (last_frame + 0.5) * frame)
    first, end = histogram.nearest_edges(window).tolist()
    if np.count_nonzero(histogram.counts[first:end]) < FEWEST_POINTS:
        raise InputError(f"fewer than {FEWEST_POINTS} bins of the window hold any dwells")
    return WindowCounts(histogram, slice(first, end))


def _tail_fit(name: str, maximum: FamilyMaximum, likeliest: FamilyMaximum, inside: WindowCounts) -> TailFit:
    """Describe one family's fit for the user, with what it loses against the `likeliest` of all."""
    log_densities = maximum.log_probabilities - np.log(np.diff(inside.edges))
    losses = likeliest.log_probabilities - maximum.log_probabilities
    deficit = float(inside.mean(losses))
    deficit_error = float(inside.error_of_mean(losses))
    if not deficit > NEGLIGIBLE:
        deficit = 0.0
        deficit_error = 0.0 if math.isfinite(deficit_error) else math.nan  # an unknown error stays unknown
    log_likelihood = float(inside.mean(log_densities))
    return TailFit(FAMILIES[name].formula, maximum.parameters, maximum.errors, log_likelihood, deficit, deficit_error)


def _beats(rival: FamilyMaximum, family: FamilyMaximum, inside: WindowCounts) -> bool:
    """Return whether `rival` is significantly likelier than `family`.

    It must be so both if the dwells are taken to be independent, and by the scatter between their groups.
    """
    gains = rival.log_probabilities - family.log_probabilities
    gain = float(inside.mean(gains))
    if not gain > NEGLIGIBLE:
        return False
    if inside.groups is None:  # an exact distribution has no noise, so any gain counts
        return True
    groups = np.count_nonzero(inside.groups.any(axis=1))
    if groups < 2:
        return False

    is_nested = family.parameters.keys() < rival.parameters.keys()
    if is_nested:
        # The likelihood ratio tests the extra parameter. Correlated dwells weaken it as they widen that one's error.
        (extra,) = rival.parameters.keys() - family.parameters.keys()
        if_independent = math.sqrt(2 * inside.total * gain)
        student_t = if_independent * rival.independent_errors[extra] / max(rival.errors[extra], 1e-300)
    else:
        # Vuong's test: the mean gain per dwell, over its standard error.
        if_independent = gain * inside.total / math.sqrt(inside.counts @ (gains - gain) ** 2 + 1e-300)
        student_t = gain / max(float(inside.error_of_mean(gains)), 1e-300)
    by_scatter = float(student_deviate(np.array(student_t), int(groups)))
    return min(if_independent, by_scatter) > SIGNIFICANT


def _is_adequate(family: FamilyMaximum, inside: WindowCounts) -> bool:
    """Return whether a fit agrees with the counts, in coarse bins and in fine ones."""
    expected = inside.total * np.exp(family.log_probabilities)
    if inside.groups is None:
        return bool(np.abs(expected - inside.counts).sum() < EXACT_MISFIT * inside.total)
    if len(inside.groups) < 2:  # there is no scatter to judge a misfit by
        return True
    observed = inside.histogram
    fitted_counts = observed.counts.astype(float)
    fitted_counts[inside.bins] = expected
    fitted = replace(observed, counts=fitted_counts)
    deviates: list[float] = []
    for bins in MISFIT_BINS:
        least = max(MISFIT_COUNT, min(inside.total / bins, 1e4))
        starts = np.append(inside.bins.start + filled_starts(expected, least), inside.bins.stop)
        in_all_bins = bin_deviates(observed.merged(starts), fitted.merged(starts).counts)
        deviates += in_all_bins[1:-1].tolist()  # the first bin and the last lie outside the window
    worst = max(abs(z) for z in deviates)
    return chance_of_worst(worst, len(deviates)) > MISFIT_ALARM
