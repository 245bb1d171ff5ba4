"""The solve of `Elimination` for a chain without cycles, such as an outbreak. It is a substitution, with no fill-in."""

from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular


class AcyclicSolver:
    """The matrix ``diag(row sums of rates + leak) - rates``, which is lower triangular in the given `order`."""

    def __init__(self, rates: sparse.csr_array, leak: np.ndarray, order: np.ndarray) -> None:
        self._order = order
        self._total_rates = (rates.sum(axis=1) + leak)[order]
        self._matrix = sparse.eye_array(order.size) - sparse.diags_array(1 / self._total_rates) @ rates[order][:, order]

    @classmethod
    def create_if_acyclic(cls, rates: sparse.csr_array, leak: np.ndarray) -> Self | None:
        """Return a solver, or None unless every jump leads to a strongly connected component with a lower index."""
        _, components = csgraph.connected_components(rates, connection="strong")
        if (np.repeat(components, np.diff(rates.indptr)) <= components[rates.indices]).any():
            return None
        return cls(rates, leak, np.argsort(components))

    def solve(self, source: np.ndarray, left: bool = False) -> np.ndarray:
        """Return x with ``matrix @ x = source``, or if `left` is true with ``x @ matrix = source``."""
        ordered = source[self._order]
        result = np.empty(source.size)
        if left:
            visits = spsolve_triangular(self._matrix.T, ordered, lower=False, unit_diagonal=True)
            result[self._order] = visits / self._total_rates
        else:
            result[self._order] = spsolve_triangular(self._matrix, ordered / self._total_rates, unit_diagonal=True)
        return result
