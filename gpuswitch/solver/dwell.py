"""`DwellLaw`: the exact distribution of one state's dwell times, with the methods of a scipy.stats distribution.

`ExactLaw` makes one for each state. The density itself comes from `birth_death_density.py` or `chain_density.py`. This
module checks the arguments, handles the ends of the range, and finds moments and quantiles.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gpuswitch.chains.birth_death.stationary import BirthDeathChain
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.chains.stationary import log_sum, saturating_exp
from gpuswitch.solver.birth_death_density import WARNING_ERROR, format_error_bound
from gpuswitch.solver.chain_kinds import DwellDensity, methods_for
from gpuswitch.support.display import Displayed, Rows
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.errors import AccuracyWarning, InputError
from gpuswitch.support.progress import solving
from gpuswitch.support.wording import shown

if TYPE_CHECKING:
    import xarray as xr

# A float for a scalar argument, and else an array of its shape. A union would make every caller test which it has.
type FloatOrArray = Any

MAX_ERROR = 0.01  # a density with a larger relative error is refused
QUANTILE_OCTAVES = np.arange(-330, 90, 0.25)  # log2 of the times that bracket a quantile, in units of the mean
# A rare, long-lived regime can put the mean farther from a quantile than that, so this coarse grid covers all doubles.
COARSE_LOG_TIMES = np.arange(-700.0, 701.0, 4.0)
QUANTILE_STEPS = 60  # at most
QUANTILE_TOLERANCE = 1e-11  # in log time


class DwellLaw(Displayed):
    """The exact distribution of the dwell times in one state.

    Get one from the result of `exact`, as `law["open"]` or `law.ccw`. It is used like a frozen distribution of
    `scipy.stats`. Times are in the model's unit of time, and rates are per that unit.

    The density is solved for when it is first needed. A method warns with `AccuracyWarning` if `error` is above 1e-6,
    or if a very small value has fewer than six digits, and the warning states the error. It raises `InputError` if
    `error` would be 0.01 or more, or if a time or a probability is NaN or no number.

    Attributes
    ----------
    state : str
        The name of the state.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> dwell = gs.exact(gs.preset("fig1b")).ccw
    >>> print(f"mean {dwell.mean():.4f}, share above 100: {dwell.sf(100):.3g}")
    mean 1.1673, share above 100: 7.87e-05
    """

    def __init__(self, stationary: BirthDeathChain | FiniteChain, x: int, state: str) -> None:
        self._chain = stationary
        self._methods = methods_for(stationary)
        self._x = x
        self.state = state

    @cached_property
    def _solution(self) -> DwellDensity:
        """The density, which is solved for once. Use `_density`, which also warns if it is inaccurate."""
        density = self._methods.density(self._x, self.state)
        if not density.error < MAX_ERROR:
            raise InputError(f"the {self.state} distribution of this model cannot be resolved in double precision")
        return density

    @property
    def _density(self) -> DwellDensity:
        """The density. If it is inaccurate, each use gives a warning, and not only the first."""
        error = self._solution.error
        if error > WARNING_ERROR:
            message = (
                f"the {self.state} distribution of this model is accurate only to about {format_error_bound(error)}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return self._solution

    @property
    def rates(self) -> np.ndarray:
        """The decay rates in `sf(t) = sum(weights * exp(-rates * t))`, slowest first.

        Those of a scheme or a network may be complex. For these models `InputError` is raised if rates coincide, or
        if the state has more than 1,200 configurations.
        """
        rates, _ = self._density.modes
        return rates.copy()

    @property
    def weights(self) -> np.ndarray:
        """The weight of each of the `rates` in the survival function.

        They sum to 1. Without detailed balance, some may be negative or complex.
        """
        _, weights = self._density.modes
        return weights.copy()

    @property
    def error(self) -> float:
        """The relative error of the solution.

        It is how far the distribution misses total probability 1, or its mean, which is known independently. For a
        scheme or a network it also covers the error of interpolating the density. In a state of more than 1,200
        configurations it covers that of the values too, from the quantile 0.001 to a survival of 1e-12.
        """
        return self._density.error

    @property
    def spectrum(self) -> xr.Dataset:
        """The `rates` and `weights` as a Dataset, with the variables `rate` and `weight` over `mode`."""
        import xarray as xr

        return xr.Dataset({"rate": ("mode", self.rates), "weight": ("mode", self.weights)})

    @property
    def entry(self) -> xr.DataArray:
        """The distribution of the hidden configuration at the moment when a dwell in this state begins.

        It is over `y` for a `Model`, and over `configuration` for a scheme or a network.
        """
        return self._methods.labelled_entry(self._x)

    def pdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the probability density of the dwell times.

        Parameters
        ----------
        t : array_like
            Times, in the model's unit.

        Returns
        -------
        float or numpy.ndarray
            The density per unit time, in the shape of `t`. It is 0 at negative times.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.pdf([0.1, 1]).round(4)
        array([1.7132, 0.1524])
        """
        return _evaluate(self._density.pdf, t, below_zero=0.0, at_infinity=0.0)

    def logpdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the natural logarithm of the density, also where the density itself underflows.

        Parameters
        ----------
        t : array_like
            Times, in the model's unit.

        Returns
        -------
        float or numpy.ndarray
            The logarithm of `pdf(t)`, in the shape of `t`.

        Warns
        -----
        AccuracyWarning
            If the density has fewer than six digits at a time. The result is NaN where it has fewer than two, or where
            the tail of a scheme or a network is only extrapolated.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> print(round(gs.exact(gs.preset("fig1b")).ccw.logpdf(1e6)))
        -50248
        """
        density = self._density

        def compute_log_density(times: np.ndarray) -> np.ndarray:
            return self._withhold_inaccurate("logpdf", density.log_pdf(times), density.estimate_pdf_error(times))

        return _evaluate(compute_log_density, t, below_zero=-np.inf, at_infinity=-np.inf)

    def sf(self, t: ArrayLike) -> FloatOrArray:
        """Return the survival function: the probability that a dwell is longer than `t`.

        Parameters
        ----------
        t : array_like
            Times, in the model's unit.

        Returns
        -------
        float or numpy.ndarray
            Probabilities, in the shape of `t`. In the tail they are more accurate than `1 - cdf(t)`.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.sf([0, 1, 10]).round(4)
        array([1.    , 0.2135, 0.0207])
        """

        def survival(times: np.ndarray) -> np.ndarray:
            return np.where(times > 0, self._between(times, np.inf), 1.0)

        return _evaluate(survival, t, below_zero=1.0, at_infinity=0.0)

    def logsf(self, t: ArrayLike) -> FloatOrArray:
        """Return the natural logarithm of the survival function, also where that function itself underflows.

        Parameters
        ----------
        t : array_like
            Times, in the model's unit.

        Returns
        -------
        float or numpy.ndarray
            The logarithm of `sf(t)`, in the shape of `t`.

        Warns
        -----
        AccuracyWarning
            If the survival function has fewer than six digits at a time. The result is NaN where it has fewer than
            two, or where the tail of a scheme or a network is only extrapolated.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> print(round(gs.exact(gs.preset("fig1b")).ccw.logsf(1e6)))
        -50245
        """

        def log_survival(times: np.ndarray) -> np.ndarray:
            # A survival near 1 has few digits in its logarithm, so that comes from the dwells that have ended.
            ended = self._between(0.0, times)
            logs = np.where(ended < 0.5, np.log1p(-np.minimum(ended, 0.5)), self._density.log_sf(times))
            return self._withhold_inaccurate("logsf", logs, self._density.estimate_sf_error(times))

        return _evaluate(log_survival, t, below_zero=0.0, at_infinity=-np.inf)

    def cdf(self, t: ArrayLike) -> FloatOrArray:
        """Return the cumulative distribution function: the probability that a dwell is no longer than `t`.

        Parameters
        ----------
        t : array_like
            Times, in the model's unit.

        Returns
        -------
        float or numpy.ndarray
            Probabilities, in the shape of `t`.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.cdf([0, 1, 10]).round(4)
        array([0.    , 0.7865, 0.9793])
        """
        return _evaluate(lambda times: self._between(0.0, times), t, below_zero=0.0, at_infinity=1.0)

    def bin_probabilities(self, edges: ArrayLike) -> np.ndarray:
        """Return the probability of a dwell in each bin of a histogram.

        Unlike differences of `cdf`, these lose no digits in narrow bins or in the tail.

        Parameters
        ----------
        edges : array_like
            Two or more times in ascending order, in the model's unit. The last may be infinite.

        Returns
        -------
        numpy.ndarray
            The probability between each edge and the next.

        Raises
        ------
        InputError
            If the edges are not a one-dimensional, ascending sequence of at least two times.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.bin_probabilities([0, 1, 10, float("inf")]).round(4)
        array([0.7865, 0.1928, 0.0207])
        """
        times = np.maximum(_checked_numbers("times", edges), 0)
        given = np.asarray(edges)
        if times.ndim != 1 or times.size < 2 or (given[1:] < given[:-1]).any():
            raise InputError("edges must be two or more times in ascending order")
        return self._between(times[:-1], times[1:])

    def ppf(self, q: ArrayLike) -> FloatOrArray:
        """Return quantiles of the dwell times. This is the inverse of `cdf`.

        Parameters
        ----------
        q : array_like
            Probabilities that a dwell is no longer than the time that is sought.

        Returns
        -------
        float or numpy.ndarray
            Times in the model's unit, in the shape of `q`. They are NaN where `q` is outside 0 to 1, and with an
            `AccuracyWarning` where the density is too small to determine them to 1%.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.ppf([0.25, 0.75]).round(4)
        array([0.0464, 0.7944])
        """
        probabilities = _checked_numbers("probabilities", q)
        return self._compute_quantiles(below=probabilities, above=1 - probabilities)

    def isf(self, q: ArrayLike) -> FloatOrArray:
        """Return the times that given shares of the dwells outlast. This is the inverse of `sf`.

        Parameters
        ----------
        q : array_like
            Probabilities that a dwell is longer than the time that is sought.

        Returns
        -------
        float or numpy.ndarray
            Times in the model's unit, in the shape of `q`. They are NaN where `q` is outside 0 to 1, and with an
            `AccuracyWarning` where the density is too small to determine them to 1%.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> print(f"{gs.exact(gs.preset('fig1b')).ccw.isf(1e-6):.1f}")
        186.7
        """
        probabilities = _checked_numbers("probabilities", q)
        return self._compute_quantiles(below=1 - probabilities, above=probabilities)

    def median(self) -> float:
        """Return the time that half of all dwells outlast.

        Returns
        -------
        float
            The median, in the model's unit of time.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> round(gs.exact(gs.preset("fig1b")).ccw.median(), 4)
        0.2054
        """
        return float(self.ppf(0.5))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> FloatOrArray:
        """Draw independent dwell times.

        The successive dwells of a real switch are correlated. To simulate those, use `gpuswitch.record`.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. By default one number is drawn.
        random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
            A seed, or the generator to draw from. By default the seed is a fresh one.

        Returns
        -------
        float or numpy.ndarray
            Dwell times, in the model's unit.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).ccw.rvs(1000, random_state=1).shape
        (1000,)
        """
        if random_state is not None and hasattr(random_state, "random"):
            uniform = random_state.random(size)
        else:
            uniform = np.random.default_rng(random_state).random(size)
        above = np.asarray(1 - uniform)
        return self._solve_quantiles(below=1 - above, above=above)[()]

    def mean(self) -> float:
        """Return the mean dwell time.

        Returns
        -------
        float
            The mean, in the model's unit of time. It is infinite if it is beyond the range of a float.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> round(gs.exact(gs.preset("fig1b")).ccw.mean(), 4)
        1.1673
        """
        return saturating_exp(self._log_moment(1))

    def var(self) -> float:
        """Return the variance of the dwell times.

        Returns
        -------
        float
            The variance, in the square of the model's unit of time.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> round(gs.exact(gs.preset("fig1b")).ccw.var(), 2)
        15.04
        """
        return saturating_exp(self._compute_log_variance())

    def std(self) -> float:
        """Return the standard deviation of the dwell times.

        Returns
        -------
        float
            The standard deviation, in the model's unit of time.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> round(gs.exact(gs.preset("fig1b")).ccw.std(), 2)
        3.88
        """
        return saturating_exp(self._compute_log_variance() / 2)

    def _compute_log_variance(self) -> float:
        """Return the logarithm of the variance, which can overflow where the standard deviation does not."""
        log_first = self._log_moment(1)
        log_second = self._log_moment(2)
        return float(log_second + np.log1p(-np.exp(2 * log_first - log_second)))

    def _withhold_inaccurate(self, quantity: str, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return `values` with NaN where `errors` reach MAX_ERROR, and warn of these and of any above WARNING_ERROR."""
        is_withheld = errors >= MAX_ERROR
        max_error = errors[errors < MAX_ERROR].max(initial=0.0)
        if is_withheld.any():
            warn_of(
                [
                    f"{quantity} of the {self.state} distribution is NaN for {is_withheld.sum()} of {values.size} "
                    "arguments, where the density is too small to be resolved or only extrapolated"
                ]
            )
        if max_error > WARNING_ERROR:
            bound = format_error_bound(max_error)
            warn_of([f"{quantity} of the {self.state} distribution is accurate only to about {bound} here"])
        return np.where(is_withheld, np.nan, values)

    @solving()
    def _log_moment(self, order: int) -> float:
        """Return log E[T**order] for a dwell T. This takes one linear solve for each order, and no density."""
        log_entry = self._chain.log_entry[self._x]
        log_moments = np.zeros(log_entry.size)  # for a dwell that begins in each configuration
        for k in range(1, order + 1):
            log_moments = self._chain.log_solve_within(self._x, np.log(k) + log_moments)
        return log_sum(log_entry + log_moments)

    def _between(self, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
        """Return the probability of a dwell between `low` and `high`, which are broadcast and flattened."""
        lows, highs = np.broadcast_arrays(low, high)
        return np.minimum(self._density.between(lows.flatten(), highs.flatten()), 1)

    def _compute_quantiles(self, below: np.ndarray, above: np.ndarray) -> FloatOrArray:
        """Return the result of `_solve_quantiles`, with NaN where the density does not determine a time to 1%."""
        times = self._solve_quantiles(below, above)
        is_finite = (times > 0) & (times < np.inf)
        t, below, above = times[is_finite], below[is_finite], above[is_finite]
        density = self._density
        errors = np.where(below <= above, density.estimate_cdf_error(t), density.estimate_sf_error(t))
        with np.errstate(all="ignore"):
            condition_numbers = np.exp(np.log(np.minimum(below, above)) - np.log(t) - density.log_pdf(t))
            errors = np.where(errors > 0, errors * condition_numbers, 0.0)
        times[is_finite] = self._withhold_inaccurate("the quantile", t, errors)
        return times[()]

    def _solve_quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Return the times that have the probabilities `below` and `above` them, which add up to 1.

        Each is found from the smaller of its two probabilities, which has more digits. As in scipy, a number that is
        no probability gives NaN.
        """
        times = np.select([below == 0, above == 0], [0.0, np.inf], np.nan)
        early = (below > 0) & (below <= above)
        late = (above > 0) & (above < below)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", AccuracyWarning)  # the bracketing visits times far from any quantile
            times[early] = self._invert(lambda t: np.log(self.cdf(t)), np.log(below[early]))
            times[late] = self._invert(lambda t: -self._density.log_sf(t), -np.log(above[late]))
        return times

    def _invert(self, rising: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray) -> np.ndarray:
        """Return the times at which `rising`, which is log(cdf) or -log(sf), has the `wanted` values.

        A grid brackets each time. Newton's method then refines it in log time, with bisection wherever a step would
        leave the bracket.
        """
        grid = self._log_moment(1) + np.log(2) * QUANTILE_OCTAVES
        coarse = COARSE_LOG_TIMES
        grid = np.concatenate([coarse[coarse < grid[0]], grid, coarse[coarse > grid[-1]]])
        on_grid = np.maximum.accumulate(np.nan_to_num(rising(np.exp(grid)), nan=-1e300, neginf=-1e300))
        upper = on_grid.searchsorted(wanted).clip(1, grid.size - 1)
        low = grid[upper - 1]
        high = grid[upper]
        log_times = np.interp(wanted, on_grid, grid)
        active = np.arange(wanted.size)  # those that have not converged
        for _ in range(QUANTILE_STEPS):
            guess = log_times[active]
            value = rising(np.exp(guess))
            miss = value - wanted[active]
            low[active] = np.where(miss < 0, guess, low[active])
            high[active] = np.where(miss < 0, high[active], guess)
            # The slope in log time is t * pdf / cdf or t * pdf / sf, and either divisor is exp(-abs(value)).
            slope = np.exp(self._density.log_pdf(np.exp(guess)) + guess + np.abs(value))
            newton = guess - miss / slope
            is_bracketed = (newton >= low[active]) & (newton <= high[active])
            log_times[active] = np.where(is_bracketed, newton, (low + high)[active] / 2)
            active = active[np.abs(log_times[active] - guess) > QUANTILE_TOLERANCE]
            if not active.size:
                break
        return np.exp(log_times)

    def summary_rows(self) -> Rows:
        """Return the table that a notebook shows."""
        return [summary_row(self)]

    def __repr__(self) -> str:
        return f"<distribution of {self.state} dwells, mean {self.mean():.6g}>"


def summary_row(dwell: DwellLaw) -> tuple[str, str]:
    """Return the heading and the text that describe a distribution in a notebook's table."""
    return f"{dwell.state} dwells", f"mean {dwell.mean():.6g}, median {dwell.median():.6g}, sd {dwell.std():.6g}"


def probabilities_to_draw(dwell: DwellLaw, edges: np.ndarray) -> np.ndarray:
    """Return the probabilities of bins for a picture, which needs few digits. One that is not known at all is 0."""
    return dwell._density.roughly_between(edges[:-1], edges[1:])


def _checked_numbers(what: str, given: ArrayLike) -> np.ndarray:
    """Convert an argument to an array of floats that has no NaN. `what` names the argument in errors."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {shown(given)}") from None
    if np.isnan(values).any():
        raise InputError(f"{what} must not be NaN")
    return values


def _evaluate(
    function: Callable[[np.ndarray], np.ndarray], t: ArrayLike, below_zero: float, at_infinity: float
) -> FloatOrArray:
    """Apply `function` to those times that are finite and not negative, and give the others their fixed values."""
    times = _checked_numbers("times", t)
    values = np.where(times < 0, below_zero, at_infinity)
    inside = (times >= 0) & (times < np.inf)
    values[inside] = function(times[inside])
    return values[()]  # a float if `t` is a scalar
