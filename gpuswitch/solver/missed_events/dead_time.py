"""The survivor matrix R(u) in continuous time, where stays that are shorter than the dead time tau are missed.

This is the case that Hawkes, Jalali and Colquhoun (1990) solve. `survivor.py` defines A, F, R, K, S1, S2 and the
border. Let x(u) have the probabilities of all configurations, those of F too, with no stay in F detected so far. Then R
is the A block of x, which obeys the delay equation

    x'(u) = x(u) Q - R(u - tau) Q_AF exp(Q_FF tau).

The last term acts on the F block, and takes away the stays in F at the moment when they are detected. Over each dead
time it is known from the one before, so `collocation.py` can solve the equation one dead time after another.
"""

import numpy as np

from gpuswitch.solver.missed_events.collocation import Collocation, graded_edges
from gpuswitch.solver.missed_events.panels import NODES, PLACES, Panels, lagrange_basis
from gpuswitch.solver.missed_events.survivor import (
    FIRST_DEAD_TIMES,
    MissedEventQuadrature,
    MissedEventSurvivor,
    as_block_matrix,
    exponential_table,
)
from gpuswitch.support.quadrature import gauss_rule


class DeadTimeSurvivor(MissedEventSurvivor):
    """R(u) of one state, for the dead time of `collocation`, which both states share.

    With `quick`, the composition rule uses fewer lags.
    """

    def __init__(
        self, rates: np.ndarray, a: slice, f: slice, splits: int, collocation: Collocation, quick: bool
    ) -> None:
        super().__init__(rates, a, f, splits)
        self.tau = collocation.dead_time
        self._a = a
        self._f = f
        self._collocation = collocation
        self._quick = quick
        self._quadratures: dict[int, MissedEventQuadrature] = {}  # by their number of lags

        # Integrals over the length s of a missed event use Gauss's rule, on panels that resolve the fastest rate.
        edges = graded_edges(self.tau, rates.sum(axis=1).max())
        widths = np.diff(edges)[:, None]
        places, weights = gauss_rule(NODES)
        self._lengths = (edges[:-1, None] + widths * places).ravel()
        table = exponential_table(self.q_ff, self.q_fa.sum(axis=1), self.tau, splits)
        values, logs = table.at(np.append(self._lengths, self.tau))
        stays_in_f = np.maximum(values, 0) * np.exp(logs)[:, None, None]  # exp(Q_FF s) at each length, and then at tau
        self._weighted_stays = stays_in_f[:-1] * (widths * weights).reshape(-1, 1, 1)

        self.exits = self.q_af @ stays_in_f[-1]
        one_and_s = np.array([np.ones(self._lengths.size), self._lengths])
        self.missed, self.missed_time = self._integrate_missed(one_and_s)

    def _integrate_missed(self, factors: np.ndarray) -> np.ndarray:
        """Return the integral of factor(s) K(s) from 0 to tau, for factors over (..., length s)."""
        return self.q_af @ np.tensordot(factors, self._weighted_stays, 1) @ self.q_fa

    def _next_nodes(self, start: float, reach: float) -> tuple[float, np.ndarray]:
        """Return v, which is `reach` itself, and the Chebyshev nodes of the next panel."""
        return reach, start + PLACES * reach / self.splits

    def _quadrature(self, u: float) -> MissedEventQuadrature:
        """Return a quadrature for times from `u` on. The later it is, the smoother is R, and the fewer lags do."""
        dead_times = u / self.tau
        if dead_times < 20:
            lags = 6 if self._quick else 10
        elif dead_times < 200:
            lags = 4 if self._quick else 6
        else:
            lags = 3 if self._quick else 4
        if lags not in self._quadratures:
            self._quadratures[lags] = self._quadrature_with(lags)
        return self._quadratures[lags]

    def _quadrature_with(self, lags: int) -> MissedEventQuadrature:
        """Build the quadrature that takes R over one dead time to be a polynomial through so many lags."""
        places, weights = gauss_rule(lags)
        # For each length s, Gauss's rule integrates along a + b = s. Its points are symmetric, so b is a reversed.
        basis = lagrange_basis(places, self._lengths[:, None] / self.tau * places)  # over (length, point, lag)
        means = (basis.swapaxes(1, 2) * weights) @ basis[:, ::-1]
        overlaps = means.transpose(1, 2, 0) * self._lengths  # over (lag a, lag b, length)
        return MissedEventQuadrature(places * self.tau, as_block_matrix(self._integrate_missed(overlaps)))

    def _first_values(self, end: float, entry: np.ndarray, columns: np.ndarray) -> Panels:
        """Tabulate the first dead times by solving the delay equation, and find the border by integrating R."""
        collocation = self._collocation
        table = Panels(entry.size)
        # These three are over the nodes of the latest panel, whose last node is the first of the next.
        x = np.eye(len(collocation.generator))[None, self._a]
        s1 = self.integral[None]
        entry_s2 = self.second_integral(entry)[None]
        for interval in range(min(int(end / self.tau) + 1, FIRST_DEAD_TIMES)):
            edges = collocation.mesh(interval)
            for start, width in zip(edges[:-1], np.diff(edges), strict=True):
                offsets = start + width * PLACES
                forcing = np.zeros((NODES, *x.shape[1:]))
                if interval > 0:
                    forcing[..., self._f] = self._detection_term(table, (interval - 1) * self.tau + offsets)
                x = collocation.solve(x[-1], forcing, width)
                r = x[..., self._a]
                s1 = s1[-1] - width * (collocation.integration @ r.reshape(NODES, -1)).reshape(r.shape)
                entry_s1 = entry @ s1
                entry_s2 = entry_s2[-1] - (width * collocation.integration) @ entry_s1
                table.append(interval * self.tau + offsets, _bordered(r, s1 @ columns, entry_s1, entry_s2))
        table.roughness = 0.0  # the mesh has followed the fastest rate, so more splits would not change these panels
        return table

    def _detection_term(self, table: Panels, earlier_times: np.ndarray) -> np.ndarray:
        """Return -R Q_AF exp(Q_FF tau), the last term of the delay equation, with R at times that are tabulated."""
        bordered, logs = table.at(earlier_times)
        r = bordered[:, : table.size, : table.size] * np.exp(logs)[:, None, None]
        return -r @ self.exits


def _bordered(r: np.ndarray, s1_columns: np.ndarray, entry_s1: np.ndarray, entry_s2: np.ndarray) -> np.ndarray:
    """Put R and its border together, at each node of a panel."""
    size = r.shape[1]
    values = np.zeros((NODES, size + 2, size + s1_columns.shape[2]))
    values[:, :size, :size] = r
    values[:, :size, size:] = s1_columns
    values[:, size, :size] = entry_s1
    values[:, size + 1, :size] = entry_s2
    return values
