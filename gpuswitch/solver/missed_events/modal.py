"""The matrices of dwells for a birth-death chain under a perfect detector, in a basis of eigenvectors.

With no dead time, the matrix of a dwell of length t is eG_AF(t) = exp(Q_AA t) Q_AF, where A are the configurations of
its state and F those of the other. Q_AA is similar to a symmetric tridiagonal matrix, whose eigenvectors are the
*modes*. In that basis a dwell only multiplies each component by exp(-rate t), which is several times faster than the
tables of `tabulated.py`. `reduction.py` chooses between the two.
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.chains.birth_death.rates import Rates
from gpuswitch.chains.birth_death.stationary import solve_stationary
from gpuswitch.solver.birth_death_modes import eigensystem
from gpuswitch.solver.missed_events.panels import ScaledValues
from gpuswitch.solver.missed_events.passages import ApparentDwells, Steps

LOG_SLOWEST = -690.0  # a smaller switching rate is raised to this, so that it does not underflow


class _ModalBasis(NamedTuple):
    """The modes of one state."""

    decay: np.ndarray  # each mode's rate, in ascending order
    vectors: np.ndarray  # over (Y, mode)
    outflow: np.ndarray  # over (mode, Y): each vector times the rate of leaving the state


def _modal_basis(rates: Rates, x: int, log_fastest: float) -> _ModalBasis:
    """Find the modes of state `x`, with its switching rates capped at exp(log_fastest)."""
    birth = np.exp(rates.log_birth)
    death = np.exp(rates.log_death)
    kill = np.exp(rates.log_exit[x].clip(LOG_SLOWEST, log_fastest))
    eigenvalues, vectors = eigensystem(birth, death, kill)
    coupling = np.diag(np.sqrt(birth[:-1] * death[1:]), 1)
    regulator = np.diag(birth + death) - coupling - coupling.T  # the symmetric matrix without `kill`
    # Where `kill` is large the component is tiny and inexact, but the eigenvalue equation gives their product.
    is_large = kill[:, None] > eigenvalues + (birth + death).max()
    outflow = np.where(is_large, vectors * eigenvalues - regulator @ vectors, kill[:, None] * vectors)
    return _ModalBasis(eigenvalues, vectors, outflow.T)


class ModalDwells(ApparentDwells):
    """ApparentDwells whose vectors are over the modes of each state. They are valid for dwells from `shortest` on."""

    decay: list[np.ndarray]

    def __init__(self, rates: Rates, shortest: float) -> None:
        # Beyond this, a rate is as good as infinite: for every dwell, and against every step of Y.
        log_fastest = max(np.log(1e3 / shortest), rates.log_birth.max() + np.log(1e9))
        chain = solve_stationary(rates)
        bases = [_modal_basis(rates, x, log_fastest) for x in (0, 1)]
        log_root = chain.log_regulator / 2  # scaling by the square root of P(Y) makes the matrices symmetric
        self.decay = [basis.decay for basis in bases]
        self.entry = [np.exp(chain.log_entry[x] - log_root) @ bases[x].vectors for x in (0, 1)]
        self.mass = [np.exp(log_root) @ basis.vectors for basis in bases]
        self._exits = [bases[x].outflow @ bases[1 - x].vectors for x in (0, 1)]  # Q_AF, from modes to modes
        self.total = [self._exits[x] / self.decay[x][:, None] for x in (0, 1)]
        self.mean_cycle = float(np.exp(-chain.log_flux))

    def complete(self, x: int, times: np.ndarray) -> Steps:
        """Return Q_AF for every dwell, scaled by the slowest mode's decay. The caller applies the other decays."""
        return Steps(self._exits[x][None], np.zeros(times.size, int), -self.decay[x][0] * times)

    def lasting(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return over (time, mode) the column that gives a vector's probability of lasting at least so long."""
        surviving, logs = self._surviving(x, times)
        return surviving * (self.total[x] @ self.mass[1 - x]), logs

    def beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of eG from each time on, over (time, mode, mode of the other state)."""
        surviving, logs = self._surviving(x, times)
        return surviving[..., None] * self.total[x], logs

    def entered_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return `entry[x] @ beyond(x, times)`, over (time, mode of the other state)."""
        surviving, logs = self._surviving(x, times)
        return (surviving * self.entry[x]) @ self.total[x], logs

    def twice_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of `entered_beyond` from each time on, over (time, mode of the other state)."""
        surviving, logs = self._surviving(x, times)
        return (surviving * self.entry[x] / self.decay[x]) @ self.total[x], logs

    def _surviving(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return exp(-rate t) over (time, mode), with the decay of the slowest mode as its scale."""
        slowest = self.decay[x][0]
        return np.exp(-times[:, None] * (self.decay[x] - slowest)), -slowest * times
