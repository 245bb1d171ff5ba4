"""The likelihood of the dwells' histograms, which ignores their order.

`compare` fits it when the order is not known or the model is too large for matrices. It also gives a cheap first guess
for a long recording, and the expected counts of the chi-square test.
"""

import numpy as np

from gpuswitch.analysis.histogram import measured_edges
from gpuswitch.models.switch import Switch
from gpuswitch.recordings.likelihood import TINY
from gpuswitch.recordings.observed import Observed
from gpuswitch.recordings.simulation import Simulated
from gpuswitch.solver.law import solve
from gpuswitch.solver.missed_events.passages import Detector, Scope
from gpuswitch.solver.missed_events.reduction import TooLarge, passages_for, step_in_y


class BinnedLikelihood:
    """The likelihood of each complete dwell under its state's distribution, given that it lies within `edges`.

    There is one term for each state and bin, weighted by its count, so the cost does not grow with the recording.
    """

    def __init__(self, observed: Observed, edges: np.ndarray) -> None:
        self.observed = observed
        self.edges = edges
        self.counts = np.array([np.histogram(observed.complete_durations(x), edges)[0] for x in (0, 1)])
        self.weights = self.counts.ravel().astype(float)
        self.scope = scope_of_bins(observed.detector, edges)

    def probabilities(self, model: Switch) -> np.ndarray:
        """Return the probabilities over (state, bin), which add up to 1 for each state."""
        shares = bin_shares(model, self.scope, self.edges)
        totals = np.maximum(shares.sum(axis=1, keepdims=True), TINY)
        return np.maximum(shares / totals, TINY)

    def terms(self, model: Switch) -> np.ndarray:
        """Return the log of the mean density in each state and bin, or with frames of the probability per frame."""
        finite_widths = np.diff(self.edges[:-1]) / (self.observed.detector.frame or 1)
        widths = np.append(finite_widths, 1.0)  # the last bin is infinite, but it is empty
        return (np.log(self.probabilities(model)) - np.log(widths)).ravel()

    def score_samples(self, scores: np.ndarray, simulated: Simulated) -> list[np.ndarray]:
        """Return an estimate of the covariance of the total score, given the scores over (parameter, term).

        The estimate is an array over (simulated recording, parameter), whose rows' outer products add up to the
        covariance. It has to come from simulations, since the measured dwells' own order is not known.
        """
        scores = scores.reshape(-1, *self.counts.shape)
        mean_scores = simulated.coarsen(scores * self.counts) / np.maximum(simulated.coarsen(self.counts), 1)

        # A score's variance grows with the number of dwells, so each simulation is scaled to the measured number.
        simulated_counts = simulated.counts[1:]
        scale = np.sqrt(self.counts.sum(axis=1) / np.maximum(simulated_counts.sum(axis=2), 1))
        counts = simulated_counts * scale[..., None]
        totals = counts.reshape(len(counts), -1) @ mean_scores.reshape(len(mean_scores), -1).T
        return [(totals - totals.mean(axis=0)) / np.sqrt(len(totals) - 1)]


def bin_edges_for(observed: Observed, shortest: float) -> np.ndarray:
    """Return bin edges from the shortest dwell that could be recorded to well past the longest that was."""
    frame = observed.detector.frame
    longest = 4 * observed.durations.max()
    least = max(shortest, observed.detector.shortest_dwell)
    if frame:
        least = np.ceil(least / frame - 1e-6) * frame
    if least:
        return measured_edges(least, longest, frame)[1:]  # without the bin that starts at 0
    return measured_edges(observed.durations[observed.complete].min() / 4, longest, frame)


def scope_of_bins(detector: Detector, edges: np.ndarray) -> Scope:
    """Return the range of times that the solver must cover for these bins, the last of which is infinite."""
    return Scope(detector, edges[edges > 0][0], (edges[-2], edges[-2]))


def bin_shares(model: Switch, scope: Scope, edges: np.ndarray) -> np.ndarray:
    """Return the share of each state's apparent dwells in each bin, over (state, bin). The last edge is infinite."""
    is_perfect = scope.detector == Detector()
    if is_perfect and step_in_y(model, scope) == 1:
        solution = solve(model)
        return np.array([solution[state].bin_probabilities(edges) for state in model.states])
    try:
        passages = passages_for(model, scope)
    except TooLarge as error:
        raise TooLarge(
            f"{error}, so frames and missed events cannot be allowed for; set frame=0 and no resolution"
        ) from None
    return -np.diff([np.append(passages.survival(x, edges[:-1]), 0.0) for x in (0, 1)])
