"""A table of a matrix function of time, as polynomials on consecutive intervals, the *panels*.

`survivor.py` keeps the survivor matrix R(u) in such a table. Each polynomial is given by its values at the NODES nodes
of its panel, and is evaluated by the barycentric formula. Values come with a logarithmic scale, so that a far tail
does not underflow.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Self

import numpy as np

from gpuswitch.support.jit import compiled

NODES = 16
PLACES = (1 - np.cos(np.arange(NODES) * np.pi / (NODES - 1))) / 2  # Chebyshev's nodes, from 0 to 1
CHEBYSHEV_WEIGHTS = np.array([0.5, *np.ones(NODES - 2), 0.5]) * (-1) ** np.arange(NODES)  # their barycentric weights
TINY_GAP = 1e-280  # stands for the distance 0 from a node, which then gets all the weight

# A panel's layout is one row of numbers: its nodes, their barycentric weights, and then these two.
LOG_SCALE = 2 * NODES  # the logarithm of the scale at the panel's start
LOG_SLOPE = 2 * NODES + 1  # the slope of that logarithm against time
IN_HEAD = -1  # the panel number of a time that is looked up in `Panels.head`

# A pair (values, logs) whose first axis is over times. It stands for values[i] * exp(logs[i]).
ScaledValues = tuple[np.ndarray, np.ndarray]


def barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    """Return the weights of the barycentric interpolation formula for any distinct nodes, up to a common factor."""
    span = np.ptp(nodes) or 1
    gaps = (nodes[:, None] - nodes) / span
    return 1 / (gaps + np.eye(nodes.size)).prod(axis=1)


def lagrange_basis(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return over (..., node) the weight that each node's value has in the interpolating polynomial at `x`."""
    gaps = x[..., None] - nodes
    terms = barycentric_weights(nodes) / np.where(gaps == 0, TINY_GAP, gaps)
    return terms / terms.sum(axis=-1, keepdims=True)


def differentiation_matrix() -> np.ndarray:
    """Return the matrix that takes a polynomial's values at PLACES to its derivatives there."""
    identity = np.eye(NODES)
    gaps = PLACES[:, None] - PLACES + identity
    off_diagonal = CHEBYSHEV_WEIGHTS / CHEBYSHEV_WEIGHTS[:, None] / gaps - identity
    return off_diagonal - np.diag(off_diagonal.sum(axis=1))


@compiled
def _fill_basis(layout: np.ndarray, panels: np.ndarray, times: np.ndarray, basis: np.ndarray, logs: np.ndarray) -> None:
    """Write the Lagrange basis of each time in its own panel to `basis`, and the logarithm of its scale to `logs`."""
    for i in range(times.size):
        panel = panels[i]
        if panel != IN_HEAD:
            total = 0.0
            for node in range(NODES):
                gap = times[i] - layout[panel, node]
                basis[i, node] = layout[panel, NODES + node] / (gap if gap != 0 else TINY_GAP)
                total += basis[i, node]
            for node in range(NODES):
                basis[i, node] /= total
            logs[i] = layout[panel, LOG_SCALE] + layout[panel, LOG_SLOPE] * (times[i] - layout[panel, 0])


class Panels:
    """A matrix function of time, tabulated from 0 to `end`.

    Where time is counted in frames, `head` has the matrices at 0, 1, 2 and so on, and the panels follow it. Only the
    first `size` rows and columns set the scale and the roughness. Any others are carried along.
    """

    def __init__(self, size: int, head: np.ndarray | None = None) -> None:
        self.size = size
        self.head = head
        self.end = 0.0 if head is None else len(head) - 1.0
        self.roughness = 0.0  # the largest last term of any panel's polynomial, relative to its values
        self._layout = np.zeros((0, 2 * NODES + 2))  # one row for each panel
        self._values: list[np.ndarray] = []  # for each panel, the scaled matrices at its nodes

    def append(self, nodes: np.ndarray, values: np.ndarray, logs: np.ndarray | None = None) -> None:
        """Add a panel that has the matrices values * exp(logs) at its nodes, which are Chebyshev's unless in frames."""
        if logs is None:
            logs = np.zeros(NODES)
        size = self.size
        weights = CHEBYSHEV_WEIGHTS if self.head is None else barycentric_weights(nodes)

        # An exponential through both ends is taken out, so that the far tail keeps its digits.
        both_ends = slice(None, None, NODES - 1)
        norms = np.abs(values[both_ends, :size, :size]).sum(axis=(1, 2))
        log_first, log_last = logs[both_ends] + np.log(norms + 1e-300)
        slope = (log_last - log_first) / (nodes[-1] - nodes[0])
        log_factors = np.minimum(logs - log_first - slope * (nodes - nodes[0]), 690)
        values = values * np.exp(log_factors)[:, None, None]

        if log_first > -70:  # a panel farther out in the tail is no reason to refine the table
            last_term = (weights @ values.reshape(NODES, -1)).reshape(values.shape[1:])[:size, :size]
            self.roughness = max(self.roughness, np.abs(last_term).sum() / np.abs(weights).sum())
        layout = np.concatenate([nodes, weights, (log_first, slope)])
        self._layout = np.concatenate([self._layout, layout[None]])
        self._values.append(values)
        self.end = float(nodes[-1])

    def at(self, times: np.ndarray) -> ScaledValues:
        """Return the matrix at each time, and the logarithm of its scale. This is quickest if the times are sorted."""
        rows, columns = self._values[0].shape[1:] if self.head is None else self.head.shape[1:]
        values = np.empty((times.size, rows * columns))
        logs = np.zeros(times.size)
        if times.size == 0:
            return values.reshape(-1, rows, columns), logs

        later_starts = self._layout[1:, 0]
        panels = later_starts.searchsorted(times, "right")
        if self.head is not None:
            panels[times < len(self.head)] = IN_HEAD
        basis = np.empty((times.size, NODES))
        _fill_basis(self._layout, panels, np.ascontiguousarray(times, float), basis, logs)

        # Consecutive times in the same panel take one matrix product.
        changes = (panels[1:] != panels[:-1]).nonzero()[0] + 1
        for start, stop in pairwise([0, *changes.tolist(), times.size]):
            panel = panels[start]
            if self.head is not None and panel == IN_HEAD:
                values[start:stop] = self.head[times[start:stop].astype(int)].reshape(stop - start, -1)
            else:
                np.dot(basis[start:stop], self._values[panel].reshape(NODES, -1), out=values[start:stop])
        return values.reshape(-1, rows, columns), logs

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Return the table of a linear function of these matrices. `linear` maps one stack of matrices to another."""
        other = copy(self)
        if self.head is not None:
            other.head = np.ascontiguousarray(linear(self.head))
        other._values = [np.ascontiguousarray(linear(values)) for values in self._values]
        return other
