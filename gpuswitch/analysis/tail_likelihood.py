"""The maximum-likelihood fit of one family of densities to the binned counts in a window of times.

`tail_models.py` fits each of the FAMILIES with this, and compares them. All four are exponential families in log t,
(log t)^2 and t, so one fit serves them all. Each is normalised over the window.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gpuswitch.analysis.histogram import Histogram
from gpuswitch.analysis.lines import unmeasured_error
from gpuswitch.runs.estimates import ratio_and_error
from gpuswitch.support.quadrature import gauss_rule

NODES = 6  # of Gauss's rule in each bin


class Family(NamedTuple):
    """A family of densities, which are proportional to exp(-sum(parameter * term(t)))."""

    formula: str
    terms: dict[str, Callable[[np.ndarray], np.ndarray]]  # by the name of each term's parameter


FAMILIES = {
    "power law": Family("t^-gamma", {"gamma": np.log}),
    "exponential": Family("exp(-rate t)", {"rate": np.asarray}),
    "log-normal": Family("t^-(gamma + curvature ln t)", {"gamma": np.log, "curvature": lambda t: np.log(t) ** 2}),
    "cut-off power law": Family("t^-gamma exp(-rate t)", {"gamma": np.log, "rate": np.asarray}),
}


class FamilyMaximum(NamedTuple):
    """The likeliest member of one family."""

    parameters: dict[str, float]
    errors: dict[str, float]  # standard errors that allow for correlation between the dwells
    independent_errors: dict[str, float]  # the standard errors that independent dwells would have
    log_probabilities: np.ndarray  # of each bin, given that a dwell is in the window


class WindowCounts:
    """The part of a histogram that lies in a window of whole `bins`."""

    def __init__(self, histogram: Histogram, bins: slice) -> None:
        self.histogram = histogram
        self.bins = bins
        self.edges = histogram.edges[bins.start : bins.stop + 1]
        self.counts = histogram.counts[bins]
        self.total = float(self.counts.sum())
        self.groups = None if histogram.groups is None else histogram.groups[:, bins]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over the window's dwells of `values`, which are over (bin, ...)."""
        return self.counts @ values / self.total

    def error_of_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the standard error of that mean: from the groups' scatter, or the exact one if that is larger."""
        if self.groups is None:
            return np.full(values.shape[1:], unmeasured_error(self.histogram))
        _, by_scatter = ratio_and_error(self.groups @ values, self.groups.sum(axis=1))
        gradients = np.zeros((*values.shape[1:], self.histogram.counts.size))  # of the mean, by each count
        gradients[..., self.bins] = (values - self.mean(values)).T / self.total
        return np.maximum(by_scatter, self.histogram.least_error(gradients))


class _WindowLikelihood:
    """The likelihood of one family, as a function of its scaled parameters `theta`.

    Time is taken in a unit near the window's own, and the terms are centred and scaled to be of like size. So the
    maximisation does not depend on the data's unit of time.
    """

    def __init__(self, family: Family, window: WindowCounts) -> None:
        self._names = list(family.terms)
        self.shares = window.counts / window.total
        times, self._log_weights = _quadrature_in_bins(window.edges, window.histogram.frame)
        self._unit = math.exp(self.shares @ np.log(times[:, 0]))
        terms = np.stack([term(times / self._unit) for term in family.terms.values()], axis=-1)
        terms = terms - self.shares @ terms[:, 0]
        self._scales = np.sqrt(self.shares @ (terms**2).mean(axis=1))
        self._terms = terms / self._scales  # over (bin, node, parameter)

    def evaluate(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's log probability, and its gradient (the score) over (bin, parameter)."""
        at_nodes = self._log_weights - self._terms @ theta
        log_probabilities = special.log_softmax(special.logsumexp(at_nodes, axis=1))
        mean_terms = np.einsum("bn,bnk->bk", special.softmax(at_nodes, axis=1), self._terms)
        return log_probabilities, np.exp(log_probabilities) @ mean_terms - mean_terms

    def loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log-likelihood per dwell, and its gradient."""
        log_probabilities, scores = self.evaluate(theta)
        return -self.shares @ log_probabilities, -self.shares @ scores

    def to_parameters(self) -> np.ndarray:
        """Return the matrix that takes `theta` to the family's own parameters, in the data's unit of time."""
        units = np.array([1 / self._unit if name == "rate" else 1.0 for name in self._names])
        matrix = np.diag(units / self._scales)
        if "curvature" in self._names:  # (log t - log unit)^2 has a term in log t, which adds to gamma
            matrix[0, 1] = -2 * math.log(self._unit) / self._scales[1]
        return matrix


def maximise(family: Family, window: WindowCounts) -> FamilyMaximum:
    """Find the likeliest parameters of a family, and their errors. Only gamma may be negative."""
    likelihood = _WindowLikelihood(family, window)
    bounds = [(None, None) if name == "gamma" else (0, None) for name in family.terms]
    options = {"ftol": 0, "gtol": 1e-12, "maxiter": 1000}
    start = np.full(len(family.terms), 0.5)
    theta = optimize.minimize(likelihood.loss, start, jac=True, bounds=bounds, options=options).x

    # To first order, the parameters are the mean over the dwells of their bins' `influence`.
    # The error of that mean is the sandwich estimate, which holds for correlated dwells too.
    log_probabilities, scores = likelihood.evaluate(theta)
    information = scores.T @ (np.exp(log_probabilities)[:, None] * scores)
    to_parameters = likelihood.to_parameters()
    influence = scores @ np.linalg.pinv(information) @ to_parameters.T

    def by_name(values: np.ndarray) -> dict[str, float]:
        return dict(zip(family.terms, values.tolist(), strict=True))

    return FamilyMaximum(
        parameters=by_name(to_parameters @ theta),
        errors=by_name(window.error_of_mean(influence)),
        independent_errors=by_name(np.sqrt(likelihood.shares @ influence**2 / window.total)),
        log_probabilities=log_probabilities,
    )


def _quadrature_in_bins(edges: np.ndarray, frame: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return times and log weights over (bin, node), for the integral over each bin or the sum over its frames."""
    widths = np.diff(edges)
    # A bin of few frames needs fewer than NODES nodes. The spare ones stay at its middle, with no weight.
    places = np.full((widths.size, NODES), 0.5)
    weights = np.zeros((widths.size, NODES))
    for row, width in enumerate(widths):
        frames = round(width / frame) if frame else math.inf
        own_places, own_weights = gauss_rule(NODES, frames)
        places[row, : own_places.size] = own_places
        weights[row, : own_weights.size] = own_weights
    times = edges[:-1, None] + widths[:, None] * places
    return times, np.log(widths[:, None] * weights + 1e-300)
