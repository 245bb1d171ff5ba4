"""Solving x'(u) = x(u) Q + f(u) by Chebyshev collocation, one *panel* (an interval of time) after another.

`dead_time.py` uses this for its delay equation. On a panel, x is the polynomial that obeys the equation at every node
but the first, where it is given. That couples all nodes in one linear system. The real Schur form of the
differentiation matrix makes the system block triangular, so only matrices of the size of Q are inverted.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpuswitch.solver.missed_events.panels import NODES, differentiation_matrix


class _PanelOperators(NamedTuple):
    """Matrices that act on the values at the nodes of a panel of width 1."""

    derivative: np.ndarray
    integration: np.ndarray  # gives the integral from the panel's start to each node
    # Without the first node, the derivative is schur_basis @ schur_form @ schur_basis.T.
    schur_form: np.ndarray
    schur_basis: np.ndarray


class _SchurBlock(NamedTuple):
    """One block on the diagonal of a real Schur form, which has one row or two.

    The two real equations of a larger block are one complex equation, for x[first] + twist * x[last].
    """

    first: int
    last: int
    twist: complex  # purely imaginary, and 0 for a block of one row


def graded_edges(length: float, fastest_rate: float) -> np.ndarray:
    """Return panel edges from 0 to `length` that halve toward 0, to a width of at most 3 / `fastest_rate`."""
    halvings = max(math.ceil(math.log2(fastest_rate * length / 3)), 0)
    return length * np.append(0.0, 2.0 ** np.arange(-halvings, 1))


@cache
def _panel_operators() -> _PanelOperators:
    """Compute the operators, which are the same for every model."""
    derivative = differentiation_matrix()
    integration = np.pad(np.linalg.inv(derivative[1:, 1:]), ((1, 0), (1, 0)))
    schur_form, schur_basis = linalg.schur(derivative[1:, 1:])
    return _PanelOperators(derivative, integration, schur_form, schur_basis)


def _diagonal_blocks(schur_form: np.ndarray) -> list[_SchurBlock]:
    """Return the blocks of a real Schur form from the last to the first, which is the order of back substitution."""
    below_diagonal = np.append(np.diag(schur_form, -1), 0)
    blocks = []
    row = 0
    while row < len(schur_form):
        if below_diagonal[row]:
            twist = 1j * math.sqrt(-schur_form[row, row + 1] / below_diagonal[row])
            blocks.append(_SchurBlock(row, row + 1, twist))
        else:
            blocks.append(_SchurBlock(row, row, 0j))
        row = blocks[-1].last + 1
    return blocks[::-1]


class Collocation:
    """A solver of x' = x Q + f for one chain, on panels that divide each dead time.

    `rates` is Q without its diagonal. Rates beyond `fastest` are not followed, but do no harm to the rest.
    """

    def __init__(self, rates: np.ndarray, dead_time: float, fastest: float) -> None:
        self.generator = rates - np.diag(rates.sum(axis=1))
        self.dead_time = dead_time
        self._fastest = fastest
        self._operators = _panel_operators()
        self.integration = self._operators.integration
        self._blocks = _diagonal_blocks(self._operators.schur_form)
        self._inverses: dict[float, np.ndarray] = {}  # by the width of the panel

    def mesh(self, interval: int) -> np.ndarray:
        """Return the panel edges from 0 to one dead time, for the dead time with the number `interval`.

        Fast rates leave a boundary layer at the start of each dead time. It fades from one to the next, so later
        meshes are coarser.
        """
        return graded_edges(self.dead_time, self._fastest / 4 ** max(interval - 1, 0))

    def solve(self, start: np.ndarray, forcing: np.ndarray, width: float) -> np.ndarray:
        """Return x over (node, row, configuration) on one panel, given x at its `start` and f at its nodes."""
        schur_form = self._operators.schur_form
        schur_basis = self._operators.schur_basis
        sources = width * forcing[1:] - self._operators.derivative[1:, 0, None, None] * start
        x = schur_basis.T @ sources.reshape(NODES - 1, -1)
        for (first, last, twist), inverse in zip(self._blocks, self._block_inverses(width), strict=True):
            x[first : last + 1] -= schur_form[first : last + 1, last + 1 :] @ x[last + 1 :]
            solved = ((x[first] + twist * x[last]).reshape(start.shape) @ inverse).ravel()
            x[first] = solved.real
            if last > first:
                x[last] = solved.imag / twist.imag
        at_later_nodes = (schur_basis @ x).reshape(-1, *start.shape)
        return np.concatenate([start[None], at_later_nodes])

    def _block_inverses(self, width: float) -> np.ndarray:
        """Return (eigenvalue - width * Q)^-1 for each block. They are kept, since many panels have the same width."""
        if width not in self._inverses:
            form = self._operators.schur_form
            eigenvalues = [form[first, first] + twist * form[last, first] for first, last, twist in self._blocks]
            identity = np.eye(len(self.generator))
            self._inverses[width] = np.linalg.inv(np.multiply.outer(eigenvalues, identity) - width * self.generator)
        return self._inverses[width]
