"""The density of one state's dwell times in any finite chain, for `DwellLaw`.

`density_spline.py` gives the density as a spline through a table of times, with a power of t before them, the *head*,
and an exponential after them, the *tail*. Probabilities are integrals of it. `density_doubts.py` knows its errors.
"""

from functools import cached_property

import numpy as np

from gpuswitch.chains.finite import FiniteChain
from gpuswitch.solver.birth_death_density import NEGLIGIBLE, WARNING_ERROR, warn_of_absolute_errors
from gpuswitch.solver.chain_modes import chain_modes
from gpuswitch.solver.density_doubts import DensityDoubts
from gpuswitch.solver.density_spline import density_spline

SETTLED = 1e-6  # a tail has settled if its decay rate is the slowest rate, to this relative error
INVERSE_ITERATIONS = 200
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)


class ChainDensity:
    """The density of the dwells in state `x` of a finite chain. `state` is that state's name, for warnings.

    The methods take arrays of times that are not negative. `error` is the relative amount by which the density misses
    total probability 1 or the known mean, or the estimated error of the spline or of its values if that is larger.
    """

    def __init__(self, chain: FiniteChain, x: int, state: str) -> None:
        self._chain = chain
        self._x = x
        self._state = state
        self._spline = density_spline(chain, x)
        times = self._spline.times

        intervals = self._integral(times[:-1], times[1:])
        head = self._head(times[0])
        tail = float(self._pdf(times[-1]) / self._spline.tail_rate)
        # For each time in the table: the probability up to the next one, that below it, and that above it.
        self._intervals = np.append(intervals, 0.0)
        self._below = np.cumsum(np.append(head, intervals))
        self._above = np.cumsum(np.append(tail, intervals[::-1]))[::-1]

        mean = self._integral(times[:-1], times[1:], power=1).sum() + tail * (times[-1] + 1 / self._spline.tail_rate)
        total_error = abs(self._above[0] + head - 1)
        mean_error = abs(mean * np.exp(-chain.log_mean_dwell(x)) - 1)
        self._doubts = DensityDoubts(self._spline, self._pdf(times), float(head), tail)
        own_error = self._spline.error + self._doubts.stated_error(self._below, self._above)
        self.error = float(max(total_error, mean_error, own_error))

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The decay rates and their weights in the survival function, which are complex if the density oscillates."""
        lifetimes = np.arange(1, 8)  # into the tail, which may hold nearly all the dwells
        times = np.append(self._spline.times[::16], self._spline.times[-1] + lifetimes / self._spline.tail_rate)
        survival = np.append(self._above[::16], self._above[-1] * np.exp(-lifetimes))
        checked = survival > 1e-6
        return chain_modes(self._chain, self._x, times[checked], survival[checked])

    def log_pdf(self, t: np.ndarray) -> np.ndarray:
        """Return the logarithm of the density, also where the density itself underflows."""
        spline = self._spline
        inside = t.clip(spline.times[0], spline.times[-1])
        logs = spline.curve(np.log(inside / spline.time_unit)) - np.log(inside)
        logs = logs - spline.tail_rate * np.maximum(t - inside, 0)
        if spline.head_power == 1:
            return logs
        with np.errstate(divide="ignore"):
            return logs + (spline.head_power - 1) * np.log(np.minimum(t / inside, 1))

    def pdf(self, t: np.ndarray) -> np.ndarray:
        """Return the probability density at the times `t`."""
        density = self._pdf(t)
        if self._doubts.exist:
            errors = self._doubts.of_density(t)
            is_inaccurate = (errors > WARNING_ERROR * density) & (t * errors > NEGLIGIBLE)
            warn_of_absolute_errors(self._state, errors[is_inaccurate])
        return density

    def log_sf(self, t: np.ndarray) -> np.ndarray:
        """Return the logarithm of the survival function, also where that function itself underflows."""
        inside = np.minimum(t, self._spline.times[-1])
        survival = self._between(inside, np.full(t.shape, np.inf))
        return np.log(survival) - self._spline.tail_rate * (t - inside)

    def between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the probability of a dwell between each time in `low` and its partner in `high`."""
        total = self._between(low, high)
        if self._doubts.exist:
            errors = self._doubts.of_probability(low, high)
            warn_of_absolute_errors(self._state, errors[errors > np.maximum(WARNING_ERROR * total, NEGLIGIBLE)])
        return total

    def _between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return those probabilities, with no warning."""
        start = self._spline.times[0]
        end = self._spline.times[-1]
        total = self._within_table(low.clip(start, end), high.clip(start, end))
        total += self._head(np.minimum(high, start)) - self._head(np.minimum(low, start))
        return total + self._tail(np.maximum(low, end), np.maximum(high, end))

    def roughly_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the same probabilities for a picture: with no warning, and as 0 where they have not even one digit."""
        total = self._between(low, high)
        return np.where(self._doubts.of_probability(low, high) > 0.1 * total, 0.0, total)

    def estimate_pdf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error of the density where it has fewer than six digits, and 0 at the other times."""
        errors = _divide_errors(self._doubts.of_density(t), self._pdf(t))
        return np.where(self._is_before_table(t) | self._is_extrapolated(t), np.inf, errors)

    def estimate_sf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error that such values add to the survival function."""
        end = np.full(t.shape, np.inf)
        errors = _divide_errors(self._doubts.of_probability(t, end), self._between(t, end))
        return np.where(self._is_extrapolated(t), np.inf, errors)

    def estimate_cdf_error(self, t: np.ndarray) -> np.ndarray:
        """Return the relative error that such values add to the cumulative distribution function."""
        start = np.zeros(t.shape)
        errors = _divide_errors(self._doubts.of_probability(start, t), self._between(start, t))
        return np.where(self._is_before_table(t), np.inf, errors)

    def _is_before_table(self, t: np.ndarray) -> np.ndarray:
        """Mark the positive times before the table, unless the power law of the head is exact."""
        return (t > 0) & (t < self._spline.times[0]) & (not self._spline.is_head_exact)

    def _is_extrapolated(self, t: np.ndarray) -> np.ndarray:
        """Mark the times past the table, unless the tail has converged to its slowest rate by then."""
        is_past_table = t > self._spline.times[-1]
        if self._spline.tail_error is None and is_past_table.any():
            return is_past_table & (not abs(self._spline.tail_rate / self._slowest_rate - 1) < SETTLED)
        return np.zeros(t.shape, bool)

    def _pdf(self, t: np.ndarray) -> np.ndarray:
        """Return the density, with no warning."""
        return np.exp(self.log_pdf(t))

    @cached_property
    def _slowest_rate(self) -> float:
        """The rate at which the longest dwells end, found by inverse iteration."""
        vector = self._chain.entry[self._x]
        for _ in range(INVERSE_ITERATIONS):
            previous = vector
            vector = self._chain.within[self._x].solve(vector / vector.sum(), left=True)
            if np.allclose(vector, previous, rtol=SETTLED**2, atol=0):
                break
        return float(1 / vector.sum())

    def _head(self, t: np.ndarray) -> np.ndarray:
        """Return the probability of a dwell shorter than `t`, for times up to the table's first."""
        return self._pdf(np.asarray(t)) * t / self._spline.head_power

    def _tail(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the probability of a dwell between `low` and `high`, for times from the table's last on."""
        rate = self._spline.tail_rate
        width = np.subtract(high, low, out=np.zeros(low.shape), where=high > low)
        with np.errstate(over="ignore"):
            # A bin may be 1e25 times as short as the tail, and would then lose all its digits in a difference.
            return self._above[-1] * np.exp(-rate * (low - self._spline.times[-1])) * -np.expm1(-rate * width)

    def _integral(self, low: np.ndarray, high: np.ndarray, power: int = 0) -> np.ndarray:
        """Integrate t**power times the density by Gauss's rule, over ranges that lie within one interval each."""
        half = (high - low) / 2
        t = (low + half)[:, None] + half[:, None] * GAUSS_NODES
        return half * ((self._pdf(t) * t**power) @ GAUSS_WEIGHTS)

    def _within_table(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the probability between times inside the table: a part of an interval at each end, and whole ones."""
        times = self._spline.times
        first = times.searchsorted(low)  # the first and the last tabulated time in each range
        last = times.searchsorted(high, "right") - 1
        has_times = first <= last
        left_part = self._integral(low, np.where(has_times, times[first], high))
        right_part = self._integral(np.where(has_times, times[last], high), high)

        # The difference of the smaller pair of running sums keeps more digits.
        below = self._below
        above = self._above
        whole = np.where(below[last] < above[first], below[last] - below[first], above[first] - above[last])
        # Between two humps, either difference would have no digits left.
        in_a_valley = has_times & (whole < 1e-4 * np.minimum(below[last], above[first]))
        for index in np.flatnonzero(in_a_valley):
            whole[index] = self._intervals[first[index] : last[index]].sum()
        return left_part + right_part + np.where(has_times, whole, 0)


def _divide_errors(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return absolute `errors` relative to `values`. An error of 0 stays 0 where its value has underflowed."""
    with np.errstate(all="ignore"):
        return np.where(errors > 0, errors / values, 0.0)
