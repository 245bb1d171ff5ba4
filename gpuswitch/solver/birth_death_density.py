"""The density of one state's dwell times in a birth-death chain, as a sum of exponentials.

`birth_death_modes.py` finds the rates and weights of the exponentials, and this module adds them up for `DwellLaw`.
"""

import numpy as np

from gpuswitch.chains.birth_death.stationary import BirthDeathChain
from gpuswitch.solver.birth_death_modes import EPSILON, solve_modes
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.jit import compiled

WARNING_ERROR = 1e-6  # a relative error above this gives an AccuracyWarning
NEGLIGIBLE = 1e-30  # rounding errors below this give no warning, since truncating Y may cause errors as large
SUM_ERROR = 8 * EPSILON  # of a sum of modes, relative to the sum of their magnitudes
SLOW_DECAY = 1.0  # a mode is slow at a time if its rate times that time is less than this
SERIES_TERMS = 20  # with which the Taylor series of such a mode is exact to rounding


@compiled
def _mode_sums(rates: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return sum(weights * (exp(-rates * low) - exp(-rates * high))) for each pair of times `low` and `high`.

    Row 0 of the result has these sums. Row 1 has the sums of the terms' magnitudes, which show how much has cancelled.
    The rates must ascend. The modes that have hardly decayed by `high` are summed together, as one Taylor series.
    """
    moments = _moments_of_slow_modes(rates, weights)
    weight_from = np.cumsum(np.abs(weights)[::-1])[::-1]  # the magnitude of each mode and all faster ones
    sums = np.zeros((2, low.size))
    for i in range(low.size):
        total = 0.0
        magnitude = 0.0
        slow_modes = 0
        width = np.inf
        if high[i] < np.inf:
            width = high[i] - low[i]
            slow_modes = np.searchsorted(rates, SLOW_DECAY / high[i])
        if slow_modes > 0:
            fastest = rates[slow_modes - 1]
            total, magnitude = _series(moments[slow_modes - 1], fastest * low[i], fastest * width)
        for mode in range(slow_modes, rates.size):
            decay_before = rates[mode] * low[i]
            decay_during = rates[mode] * width
            left = np.exp(-decay_before) if decay_before > 1e-8 else 1 - decay_before
            if left * weight_from[mode] <= EPSILON / 100 * magnitude:  # the rest would be lost in rounding
                break
            term = weights[mode] * left
            if decay_during < 40:  # beyond that, the factor 1 - exp(-decay_during) rounds to 1
                term *= -np.expm1(-decay_during)
            total += term
            magnitude += abs(term)
        sums[0, i] = total
        sums[1, i] = magnitude
    return sums


@compiled
def _moments_of_slow_modes(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each mode m, the sum of weights * (rates / rates[m])^k / k! over the modes up to m.

    The result is over (m, k - 1, 2). The second of each two is the sum for the weights' magnitudes.
    """
    moments = np.empty((rates.size, SERIES_TERMS, 2))
    inverse_factorials = 1 / np.cumprod(np.arange(1.0, SERIES_TERMS + 1))
    for mode in range(rates.size):
        ratio = rates[mode - 1] / rates[mode] if mode > 0 else 0.0
        power = 1.0
        for k in range(SERIES_TERMS):
            power *= ratio
            moments[mode, k, 0] = weights[mode] * inverse_factorials[k]
            moments[mode, k, 1] = abs(weights[mode]) * inverse_factorials[k]
            if mode > 0:
                moments[mode, k, 0] += power * moments[mode - 1, k, 0]
                moments[mode, k, 1] += power * moments[mode - 1, k, 1]
    return moments


@compiled
def _series(moments: np.ndarray, start: float, width: float) -> tuple[float, float]:
    """Return the two sums of `_mode_sums` for the slow modes. Times are in units of the fastest one's time constant."""
    end = start + width
    total = 0.0
    magnitude = 0.0
    # This is (-start)^k - (-end)^k. It is built up from terms of one sign, so that a narrow bin loses no digits.
    difference = width
    step = width
    for k in range(SERIES_TERMS):
        total += moments[k, 0] * difference
        magnitude += moments[k, 1] * difference
        step *= -start
        difference = step - end * difference
        if abs(difference) < EPSILON / 100 * width:
            break
    return total, magnitude


class BirthDeathDensity:
    """The density of the dwells in state `x` of a birth-death chain. `state` is that state's name, for warnings.

    The methods take one-dimensional arrays of times that are not negative. `error` is the relative amount by which the
    density misses total probability 1 or the known mean.
    """

    def __init__(self, chain: BirthDeathChain, x: int, state: str) -> None:
        self._rates, self._weights, self.error = solve_modes(chain, x)
        self._state = state
        self._shift = self._rates[0] * (1 - EPSILON)  # this decay is factored out of logarithms, to avoid underflow

    @property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The decay rates in ascending order, and their weights in the survival function."""
        return self._rates, self._weights

    def pdf(self, t: np.ndarray) -> np.ndarray:
        """Return the probability density at the times `t`."""
        return self._sum(self._rates, self._weights * self._rates, t, np.full(t.size, np.inf))

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the probability of a dwell between each time in `low` and its partner in `high`."""
        return self._sum(self._rates, self._weights, low, high)

    def roughly_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the same probabilities for a picture, for which a sum of exponentials needs nothing else."""
        return self.between(low, high)

    def log_pdf(self, t: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density, also where the density itself underflows."""
        return self._log_sum(self._weights * self._rates, t)

    def log_sf(self, t: np.ndarray) -> np.ndarray:
        """Return the logarithm of the survival function, also where that function itself underflows."""
        return self._log_sum(self._weights, t)

    def estimate_pdf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error of the density at the times `t`, from the cancellation in its sum."""
        rates = self._rates - self._shift
        return _estimate_cancellation(rates, self._weights * self._rates, t, np.full(t.size, np.inf))

    def estimate_sf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error of the survival function at the times `t`."""
        return _estimate_cancellation(self._rates - self._shift, self._weights, t, np.full(t.size, np.inf))

    def estimate_cdf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error of the cumulative distribution function at the times `t`."""
        return _estimate_cancellation(self._rates, self._weights, np.zeros(t.size), t)

    def _log_sum(self, weights: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return log(sum(weights * exp(-rates * t))), with no warning."""
        total, _ = _mode_sums(self._rates - self._shift, weights, t, np.full(t.size, np.inf))
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(total, 0)) - self._shift * t

    def _sum(self, rates: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the sums of `_mode_sums`, and warn if terms of opposite sign have cancelled too many digits."""
        total, magnitude = _mode_sums(rates, weights, low, high)
        errors = np.maximum(SUM_ERROR * magnitude, -total)
        warn_of_absolute_errors(self._state, errors[errors > np.maximum(WARNING_ERROR * total, NEGLIGIBLE)])
        return np.maximum(total, 0)


def _estimate_cancellation(rates: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the relative rounding error of each sum of `_mode_sums`."""
    total, magnitude = _mode_sums(rates, weights, low, high)
    with np.errstate(all="ignore"):
        return np.where(magnitude > 0, SUM_ERROR * magnitude / np.maximum(total, 0), 0.0)


def format_error_bound(error: float) -> str:
    """Format `error` to two digits, with a margin that keeps rounding from lowering it."""
    return f"{1.05 * error:.1e}"


def warn_of_absolute_errors(state: str, errors: np.ndarray) -> None:
    """State the largest of `errors`, which belong to values that have fewer than six digits, if there are any."""
    if errors.size:
        warn_of(
            [
                f"some very small values of the {state} distribution have fewer than 6 digits; their absolute error "
                f"is up to {format_error_bound(errors.max())}"
            ]
        )
