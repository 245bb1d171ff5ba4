"""Checking a user's matrix of transition rates, the Q matrix, for `Scheme.from_matrix`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gpuswitch.support.errors import InputError

# How far a row's sum may be from 0, relative to its rates. This lets through a matrix printed with four digits.
ROW_SUM_TOLERANCE = 1e-3


def checked_square_matrix(given: ArrayLike | sparse.sparray) -> sparse.coo_array:
    """Return a sparse copy of a square matrix of finite real numbers, of which none off the diagonal is negative."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        entries = given if sparse.issparse(given) else np.asarray(given, float)
        matrix = sparse.coo_array(entries, dtype=float, copy=True)
    except (TypeError, ValueError):
        raise InputError("Q must be a square matrix of real numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"Q must be a square matrix, not of shape {matrix.shape}")
    matrix.sum_duplicates()

    is_negative_rate = (matrix.data < 0) & (matrix.row != matrix.col)
    invalid = np.flatnonzero(~np.isfinite(matrix.data) | is_negative_rate)
    if invalid.size:
        first = invalid[0]
        cause = "negative" if matrix.data[first] < 0 else "not finite"
        raise InputError(f"the rate of {matrix.row[first]} -> {matrix.col[first]} is {cause}: {matrix.data[first]:g}")
    return matrix


def require_zero_row_sums(matrix: sparse.coo_array) -> None:
    """Require each row to sum to 0, unless the whole diagonal is 0. A transposed matrix gets a message of its own."""
    if not matrix.diagonal().any():
        return
    row_errors = _relative_sums(matrix, axis=1)
    worst_row = row_errors.max()
    worst_column = _relative_sums(matrix, axis=0).max()
    if worst_row > 1e-9 and worst_column < min(ROW_SUM_TOLERANCE, worst_row / 100):
        raise InputError(
            "the columns of Q sum to zero and its rows do not, so it is probably transposed: Q[i][j] must take i to j"
        )
    if worst_row > ROW_SUM_TOLERANCE:
        row = int(row_errors.argmax())
        raise InputError(
            f"row {row} of Q sums to {matrix.sum(axis=1)[row]:g}; each row of rates must sum to 0, or else the whole "
            "diagonal be 0"
        )


def _relative_sums(matrix: sparse.coo_array, axis: int) -> np.ndarray:
    """Return the size of each sum along an axis, relative to the total rate there."""
    total_rates = abs(matrix).sum(axis=axis) / 2  # the diagonal holds them a second time
    return np.abs(matrix.sum(axis=axis)) / (total_rates + 1e-300)
