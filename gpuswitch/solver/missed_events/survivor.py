"""The survivor matrix R(u) of Hawkes, Jalali and Colquhoun (1990), tabulated for `tabulated.py`.

A is the set of configurations of one state, F that of the other, and tau the dead time. R(u) has the probability of
going from one configuration of A to another in a time u, with no stay in F that is long enough to be detected.

A missed event of length s < tau has the matrix K(s) = Q_AF exp(Q_FF s) Q_FA. At time u a path is either in A or in the
middle of a missed event, which gives the *composition rule*

    R(u + v) = R(u) R(v) + the integral over a and b of R(u - a) K(a + b) R(v - b).

So once R is known over a few dead times, it can be carried to any time in a few steps, with no roots, eigenvectors or
detailed balance. `dead_time.py` finds those first values in continuous time, and `filmed.py` in frames.

Censored dwells need S1(u), the integral of R from u to infinity, and S2(u), that of S1. These obey the same rule, so
what is wanted of them is carried along as a *border* of each matrix in the table:

    [ R            S1 @ columns ]
    [ entry @ S1   (not used)   ]
    [ entry @ S2   (not used)   ]
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.elimination import dense_inverse
from gpuswitch.solver.matrix_exponential import TINY, short_time_exponentials, with_unit_row_sums
from gpuswitch.solver.missed_events.panels import NODES, PLACES, Panels

FIRST_DEAD_TIMES = 8  # over which R is found step by step, before the composition rule takes over


class MissedEventQuadrature(NamedTuple):
    """The double integral in the composition rule, as a sum over a few lags."""

    lags: np.ndarray  # the values of a, and of b, at which R is needed
    kernel: np.ndarray  # K with the quadrature's weights, over ((a, configuration), (b, configuration))


class SurvivorMatrix:
    """R(u) of one state under a perfect detector, where it is exp(Q_AA u). The subclasses allow for missed events.

    `rates` has the rates between all configurations, and no diagonal. So the blocks `q_aa` and `q_ff` have none either.
    The slices `a` and `f` select A and F. The table's panels are narrowed by the factor `splits`.
    """

    tau = 0.0  # the length of the shortest dwell that is detected; u is counted from then

    def __init__(self, rates: np.ndarray, a: slice, f: slice, splits: int) -> None:
        self.q_aa = rates[a, a]
        self.q_af = rates[a, f]
        self.q_fa = rates[f, a]
        self.q_ff = rates[f, f]
        self.splits = splits
        # Q_AF exp(Q_FF tau), from a dwell's last configuration to the one at which the next dwell is detected.
        self.exits = self.q_af
        self.missed: np.ndarray = np.zeros(self.q_aa.shape)  # the integral of K(s)
        self.missed_time: np.ndarray = np.zeros(self.q_aa.shape)  # the integral of s K(s)

    @cached_property
    def integral(self) -> np.ndarray:
        """S1(0), the integral of R over all times."""
        return dense_inverse(self.q_aa + self.missed, self.exits.sum(axis=1))

    def second_integral(self, row: np.ndarray) -> np.ndarray:
        """Return row @ S2(0), where S2(0) is the integral of S1 over all times."""
        once = row @ self.integral
        return (once + once @ self.missed_time) @ self.integral

    def table(self, end: float, entry: np.ndarray, columns: np.ndarray) -> Panels:
        """Tabulate R(u) from 0 to at least `end`, with the border for the row `entry` and the matrix `columns`."""
        left = self._rows_at_zero(entry)
        right = np.hstack([np.eye(entry.size), self.integral @ columns])
        table = exponential_table(self.q_aa, self.q_af.sum(axis=1), end, self.splits)
        return table.mapped(lambda values: left @ values @ right)

    def _rows_at_zero(self, entry: np.ndarray) -> np.ndarray:
        """Return R(0), which is the identity, with the two rows of the border below it."""
        return np.vstack([np.eye(entry.size), entry @ self.integral, self.second_integral(entry)])


class MissedEventSurvivor(SurvivorMatrix, ABC):
    """R(u) under a detector that misses events. A subclass finds its first values, which are then extended."""

    @abstractmethod
    def _first_values(self, end: float, entry: np.ndarray, columns: np.ndarray) -> Panels:
        """Tabulate the bordered R over the first few dead times, or to `end` if that comes sooner."""

    @abstractmethod
    def _next_nodes(self, start: float, reach: float) -> tuple[float, np.ndarray]:
        """Return a time v of about `reach`, and the nodes of a panel that begins at `start` and is v / splits wide."""

    @abstractmethod
    def _quadrature(self, u: float) -> MissedEventQuadrature:
        """Return a quadrature for the composition rule that is accurate from the time `u` on."""

    def table(self, end: float, entry: np.ndarray, columns: np.ndarray) -> Panels:
        """Tabulate R(u) from 0 to at least `end`, with the border for the row `entry` and the matrix `columns`."""
        table = self._first_values(end, entry, columns)
        while table.end < end:
            self._append_panel(table)
        return table

    def _append_panel(self, table: Panels) -> None:
        """Extend the table by one panel. Each of its nodes is u + v, for one v and a u that is already tabulated."""
        # R must be smooth over the dead time before u. It is rough near 0, so the first steps are the shorter.
        is_early = table.end < 5 * FIRST_DEAD_TIMES * self.tau
        v, nodes = self._next_nodes(table.end, table.end * (0.5 if is_early else 0.8))
        quadrature = self._quadrature(table.end - v)
        lags = np.append(0.0, quadrature.lags)  # lag 0 gives the term R(u) R(v)

        # Look up R(v - lag), and R(u - lag) for each node. All lags of one time are brought to one scale.
        size = table.size
        times = np.append(v, nodes - v)[:, None] - lags
        known, logs = table.at(times.ravel())
        known = known.reshape(NODES + 1, lags.size, size + 2, -1)
        logs = logs.reshape(NODES + 1, -1)
        known *= np.exp(logs - logs[:, :1])[..., None, None]

        # The first factor brings the border's rows, and the second its columns. One product sums over all lags.
        first_factor = known[1:, ..., :size].swapaxes(1, 2).reshape(-1, lags.size * size)
        second_factor = known[0, :, :size].reshape(lags.size * size, -1)
        values = first_factor @ np.concatenate([second_factor[:size], quadrature.kernel @ second_factor[size:]])
        table.append(nodes, values.reshape(NODES, size + 2, -1), logs[1:, 0] + logs[0, 0])


def as_block_matrix(blocks: np.ndarray) -> np.ndarray:
    """Arrange square blocks over (a, b, row, column) as one matrix over ((a, row), (b, column))."""
    size = blocks.shape[0] * blocks.shape[2]
    return blocks.swapaxes(1, 2).reshape(size, size)


def exponential_table(inner: np.ndarray, leak: np.ndarray, end: float, splits: int) -> Panels:
    """Tabulate exp(Q t) from 0 to at least `end`, with `splits` panels in each doubling of time.

    `inner` has the rates within a set of configurations, and `leak` each one's rate of leaving it. The matrices at the
    nodes of each doubling are the squares of those of the one before.
    """
    size = leak.size
    fastest = (inner.sum(axis=1) + leak).max()
    unit = 2.0 ** -math.ceil(math.log2(fastest))
    first_nodes = PLACES * unit / 2
    nodes = (1 + (np.arange(splits)[:, None] + PLACES) / splits).ravel() * unit / 2  # from unit / 2 to unit
    exponentials = short_time_exponentials(inner, leak, np.append(first_nodes, nodes))

    table = Panels(size)
    table.append(first_nodes, exponentials[:NODES, :size, :size])
    matrices = exponentials[NODES:]
    logs = np.zeros(nodes.size)
    while True:
        for first in range(0, nodes.size, NODES):
            panel = slice(first, first + NODES)
            table.append(nodes[panel], matrices[panel, :size, :size], logs[panel])
        if table.end >= end:
            return table
        matrices, logs = _squared(matrices, logs, size)
        nodes = 2 * nodes


def _squared(matrices: np.ndarray, logs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Square a stack of matrices that stand for exp(logs) * matrices, and return the new stack and its logs.

    At first the matrices have one configuration beyond `size`, which holds what has leaked, so that their rows can be
    kept summing to 1. Once most has leaked it is dropped, since what is left needs a scale more than it needs that.
    """
    remaining = matrices[:, :size, :size]
    holds_leaked = matrices.shape[-1] > size
    if holds_leaked and remaining[0].sum(axis=1).max() > 1e-3:
        return with_unit_row_sums(matrices @ matrices), logs
    largest = np.maximum(remaining.max(axis=(1, 2)), 1e-300)
    scaled = remaining / largest[:, None, None]
    scaled = np.where(scaled < TINY, 0, scaled)
    return scaled @ scaled, 2 * (logs + np.log(largest))
