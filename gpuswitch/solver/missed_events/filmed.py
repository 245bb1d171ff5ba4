"""The survivor matrix R for a switch that is read once a frame, where stays of too few frames are missed.

This is the discrete counterpart of `dead_time.py`, and `survivor.py` defines R, K, S1, S2 and the border. Time is
counted in frames, integrals are sums, and the transition matrix of one frame stands in the place of the generator Q.
"""

import math
from functools import cached_property
from itertools import islice

import numpy as np

from gpuswitch.solver.matrix_exponential import repeated_squares
from gpuswitch.solver.missed_events.panels import NODES, PLACES, Panels, lagrange_basis
from gpuswitch.solver.missed_events.survivor import (
    FIRST_DEAD_TIMES,
    MissedEventQuadrature,
    MissedEventSurvivor,
    as_block_matrix,
)

FIRST_FRAMES = 64  # the fewest over which R is found frame by frame
MAX_LAGS = 10  # in the quadrature of the composition rule


def frame_matrix(rates: np.ndarray, frame: float) -> np.ndarray:
    """Return exp(Q frame), the transition probabilities from one reading to the next. `rates` has no diagonal."""
    halvings = max(math.ceil(math.log2(rates.sum(axis=1).max() * frame)), 0)
    squares = repeated_squares(rates, np.zeros(len(rates)), frame / 2**halvings)
    return next(islice(squares, halvings, None))


class FilmedSurvivor(MissedEventSurvivor):
    """R of one state in whole frames, where a stay of fewer than `least_frames` frames is missed.

    `one_frame` is the result of `frame_matrix`, so here the blocks `q_aa` to `q_ff` hold probabilities.
    """

    def __init__(self, one_frame: np.ndarray, a: slice, f: slice, splits: int, least_frames: int) -> None:
        super().__init__(one_frame, a, f, splits)
        self.tau = least_frames
        missed_events = []
        for _ in range(least_frames - 1):
            missed_events.append(self.exits @ self.q_fa)
            self.exits = self.exits @ self.q_ff
        self._missed_events = np.reshape(missed_events, (-1, *self.q_aa.shape))  # K(s) for s = 1 to tau - 1
        self.missed = self._missed_events.sum(axis=0)
        self.missed_time = np.tensordot(np.arange(1.0, least_frames), self._missed_events, 1)

    def _first_values(self, end: float, entry: np.ndarray, columns: np.ndarray) -> Panels:
        """Tabulate the first frames by the recursion R(n) = R(n - 1) Q_AA + the sum over s of R(n - 1 - s) K(s)."""
        size = entry.size
        tau = int(self.tau)
        frames = int(min(end, max(FIRST_FRAMES * self.splits, FIRST_DEAD_TIMES * tau))) + 1
        # The ways from one reading in A to the next, which take tau frames down to one frame.
        returns = [*self._missed_events[::-1], self.q_aa]
        as_last_step = np.vstack(returns)
        as_first_step = np.hstack(returns)

        # Both arrays begin with zeros, for the times before 0 that the recursion looks back to.
        zero = tau - 1
        rows = np.zeros((size + 2, zero + frames, size))  # R with the border's rows, over (row, time, column)
        border_columns = np.zeros((zero + frames, *columns.shape))
        rows[:, zero] = self._rows_at_zero(entry)
        border_columns[zero] = self.integral @ columns
        for now in range(zero + 1, zero + frames):
            rows[:, now] = rows[:, now - tau : now].reshape(size + 2, -1) @ as_last_step
            border_columns[now] = as_first_step @ border_columns[now - tau : now].reshape(tau * size, -1)
            if now < zero + tau:
                # The border obeys the recursion only once that no longer looks back past 0.
                # Until then, S1(n) = S1(n - 1) - R(n - 1) and S2(n) = S2(n - 1) - S1(n - 1).
                before = rows[:, now - 1]
                rows[size, now] = before[size] - entry @ before[:size]
                rows[size + 1, now] = before[size + 1] - before[size]
                border_columns[now] = border_columns[now - 1] - before[:size] @ columns

        head = np.zeros((frames, size + 2, size + columns.shape[1]))
        head[..., :size] = rows[:, zero:].swapaxes(0, 1)
        head[:, :size, size:] = border_columns[zero:]
        return Panels(size, head)

    def _next_nodes(self, start: float, reach: float) -> tuple[float, np.ndarray]:
        """Return v and the next panel's nodes in whole frames. The nodes are distinct, and near Chebyshev's."""
        v = math.floor(reach)
        spare_frames = v // self.splits - NODES + 1
        return v, start + np.arange(NODES) + np.rint(PLACES * spare_frames)

    def _quadrature(self, u: float) -> MissedEventQuadrature:
        """Return the one quadrature that serves at all times."""
        return self._sum_over_lags

    @cached_property
    def _sum_over_lags(self) -> MissedEventQuadrature:
        """The double sum of the composition rule. With more than MAX_LAGS lags, R is interpolated between some."""
        all_lags = np.arange(1.0, self.tau)
        if not all_lags.size:  # no event is missed
            return MissedEventQuadrature(all_lags, np.zeros((0, 0)))
        lags = all_lags
        if all_lags.size > MAX_LAGS:
            chebyshev_places = (1 - np.cos(np.linspace(0, np.pi, MAX_LAGS))) / 2
            lags = np.unique(np.rint(1 + chebyshev_places * (all_lags.size - 1)))
        basis = lagrange_basis(lags, all_lags)
        # A missed event of s frames has the pairs of lags (1, s), (2, s - 1) and so on to (s, 1).
        weights = np.array([basis[:s].T @ basis[:s][::-1] for s in range(1, all_lags.size + 1)])
        return MissedEventQuadrature(lags, as_block_matrix(np.tensordot(weights, self._missed_events, (0, 0))))
