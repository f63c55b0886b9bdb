"""Factorises a scaled symmetric matrix. A singular matrix gives NaN, as an overflow does.

Only a large matrix needs SciPy, which would add a third to an agent's memory.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse

LARGEST_DENSE = 700
SMALL = 64
"""Up to so many unknowns, pivoting is more accurate than Cholesky's method, and as quick."""
_FULL = 0.3  # of its entries; a sparse solver would then only be slower
_NEARLY_EMPTY = 0.03  # of its entries; a sparse product is then quicker than a dense one
_PANEL = 2  # columns that SuperLU updates together; its default is slow for so sparse a factor
_SMALLEST_SPLIT = 26  # unknowns; for fewer, the calls would take longer than the arithmetic

Solve = Callable[[Array], Array]
"""A function that solves the system for right sides given as columns."""


def solver(matrix: Sparse) -> Solve:
    """Factorise any matrix, by LU with pivoting."""
    if (size := matrix.shape[0]) <= LARGEST_DENSE:
        return partial(solved, matrix.dense())
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite(matrix.values).all():
        return _not_a_number
    if len(matrix.values) > _FULL * size**2:
        factors = linalg.lu_factor(matrix.dense(), overwrite_a=True, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False)
    whole = sparse.csc_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)
    try:
        return splu(whole).solve
    except RuntimeError:
        return _not_a_number


def definite_solver(matrix: Sparse) -> Solve:
    """Factorise a positive definite matrix. Unlike NumPy's LU, this keeps the factors."""
    if (matrix.rows == matrix.columns).all():
        diagonal = matrix.main_diagonal()[:, None]
        return lambda right: right / diagonal
    if SMALL < matrix.shape[0] <= LARGEST_DENSE:
        with suppress(np.linalg.LinAlgError):  # rounding has made it indefinite
            return _cholesky_solver(matrix.dense())
    size = matrix.shape[0]
    is_sparse = size > LARGEST_DENSE and len(matrix.values) <= _FULL * size**2
    if is_sparse and (solve := _symmetric_sparse_solver(matrix)):
        return solve
    return solver(matrix)


def _symmetric_sparse_solver(matrix: Sparse) -> Solve | None:
    """Pivot on the diagonal, for sparser factors.

    Returns None if rounding makes a pivot negative.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite(matrix.values).all():
        return None
    whole = sparse.csc_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)
    try:
        factors = splu(
            whole, "MMD_AT_PLUS_A", 0.0, panel_size=_PANEL, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    return factors.solve if (factors.U.diagonal() > 0).all() else None


def _cholesky_solver(matrix: Array) -> Solve:
    """A diagonal block at the end, such as a row for each period gives, is eliminated first."""
    size = len(matrix)
    last_entry = size - 1 - (matrix[:, ::-1] != 0).argmax(axis=1)
    coupled = int(np.flatnonzero(last_entry > np.arange(size)).max(initial=0)) + 1
    if size - coupled < _SMALLEST_SPLIT:
        inverse = _inverse_cholesky_factor(matrix)
        return lambda right: inverse.T @ (inverse @ right)
    diagonal = matrix.diagonal()[coupled:, None].copy()
    below = matrix[coupled:, :coupled] / diagonal
    solve_rest = _cholesky_solver(matrix[:coupled, :coupled] - matrix[:coupled, coupled:] @ below)

    def solve(right: Array) -> Array:
        first = solve_rest(right[:coupled] - below.T @ right[coupled:])
        return np.concatenate([first, right[coupled:] / diagonal - below @ first])

    return solve


def _inverse_cholesky_factor(matrix: Array) -> Array:
    """L⁻¹, where matrix = LLᵀ. The matrix is split in halves, as NumPy has no triangular solver."""
    if len(matrix) < _SMALLEST_SPLIT:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(matrix)), dtype=float)
    half, inverse = len(matrix) // 2, np.zeros(matrix.shape)
    first = inverse[:half, :half] = _inverse_cholesky_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    schur_complement = matrix[half:, half:] - below @ below.T
    second = inverse[half:, half:] = _inverse_cholesky_factor(schur_complement)
    inverse[half:, :half] = -second @ (below @ first)
    return inverse


def inverse_form(border: Sparse, solve: Solve) -> Array:
    """BᵀM⁻¹B, where `solve` is that of M."""
    height, width = border.shape
    if height <= LARGEST_DENSE or len(border.values) > _NEARLY_EMPTY * height * width:
        dense = border.dense()
        return dense.T @ solve(dense)
    from scipy import sparse

    transposed = sparse.csr_array((border.values, (border.columns, border.rows)), (width, height))
    return np.asarray(transposed @ solve(transposed.toarray().T))


def solved(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return _not_a_number(right)


def _not_a_number(right: Array) -> Array:
    return np.full(right.shape, np.nan)
