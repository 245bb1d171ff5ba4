"""The survival function of any finite chain's dwells, as sum(weights * exp(-rates * t)), where it has that form.

Each term is a *mode*. `ChainDensity` asks for the modes only when a user wants the spectrum. The density itself does
not rest on them, since a chain without detailed balance may have too few eigenvectors.
"""

import numpy as np

from gpuswitch.chains.finite import FiniteChain
from gpuswitch.solver.transient import MAX_DENSE
from gpuswitch.support.errors import InputError

MAX_MISS = 1e-7  # by which the modes may miss a known value of the survival function
MAX_WEIGHT = 1e5  # larger weights cancel each other, as they do when two rates nearly coincide


def chain_modes(chain: FiniteChain, x: int, times: np.ndarray, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and weights of the dwells in state `x`, which are complex if the density oscillates.

    Raises InputError unless they give back the `survival` that is known at some `times`.
    """
    size = chain.leaks[x].size
    if size > MAX_DENSE:
        raise InputError(f"a spectrum is found for up to {MAX_DENSE:,} configurations in a state, not {size:,}")
    with np.errstate(all="ignore"):
        rates, weights = _rates_and_weights(chain, x)
        misses = np.exp(-times[:, None] * rates) @ weights - survival
    if not (np.abs(misses).max() < MAX_MISS and np.abs(weights).max() < MAX_WEIGHT):
        raise InputError(
            "this distribution is no sum of exponentials, as its rates coincide or nearly so; use sf and pdf"
        )
    if np.imag(rates).any():
        return rates, weights
    return rates.real, weights.real


def _rates_and_weights(chain: FiniteChain, x: int) -> tuple[np.ndarray, np.ndarray]:
    """Take the fast modes from the generator within the state, and the slow ones from its inverse.

    An eigensolver is accurate relative to the largest eigenvalue, so each matrix shows its own end of the spectrum
    best. The two meet at the geometric mean of the slowest and the fastest rate.
    """
    inner = chain.inner[x].toarray()
    minus_generator = np.diag(inner.sum(axis=1) + chain.leaks[x]) - inner
    inverse = chain.within[x].solve(np.eye(len(inner)))
    direct_rates, direct_weights = _modes_of_matrix(minus_generator, chain.entry[x], power=1)
    inverse_rates, inverse_weights = _modes_of_matrix(inverse, chain.entry[x], power=-1)
    is_slow = np.abs(inverse_rates) ** 2 < np.abs(inverse_rates[0] * direct_rates[-1])
    return np.where(is_slow, inverse_rates, direct_rates), np.where(is_slow, inverse_weights, direct_weights)


def _modes_of_matrix(matrix: np.ndarray, entry: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates, which are the matrix's eigenvalues to the given power, and their weights, slowest first."""
    eigenvalues, vectors = np.linalg.eig(matrix)
    ones_in_basis = np.linalg.lstsq(vectors, np.ones(entry.size), 1e-300)[0]
    weights = (entry @ vectors) * ones_in_basis
    rates = eigenvalues**power
    order = np.lexsort((rates.imag, np.abs(rates)))
    return rates[order], weights[order]
