"""Gaussian quadrature, for an integral over an interval or for a sum over equally spaced points.

The fits of tails use it to average a density over a bin, and the solver for missed events to integrate over time.
"""

import math
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4096)
def gauss_rule(nodes: int, count: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
    """Return places in (0, 1) and weights, such that `weights @ f(places)` is the mean of a smooth function f.

    The mean is over the whole interval (the Gauss-Legendre rule), or over the midpoints of `count` equal parts of it.
    It is exact for polynomials of degree below `2 * nodes`. There are `min(nodes, count)` places. The arrays are
    cached, and must not be changed.
    """
    # The Golub-Welsch method: the places are the eigenvalues of the tridiagonal matrix of the recurrence of the
    # orthogonal polynomials, which are Legendre's or the discrete ones of Chebyshev. eigh reads the lower triangle.
    k = np.arange(1, min(nodes, count))
    off_diagonal = np.sqrt(k**2 * (1 - (k / count) ** 2) / (4 * (4 * k**2 - 1)))
    centred_places, vectors = np.linalg.eigh(np.diag(off_diagonal, -1))
    weights = vectors[0] ** 2
    return centred_places + 0.5, weights
