"""Solving a symmetric system that has been scaled. A singular one gives NaN, like any overflow."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse

LARGEST_DENSE = 700
_FULL = 0.3  # of its entries; a sparse solver would then only be slower

Solve = Callable[[Array], Array]


def solver(matrix: Sparse) -> Solve:
    """Only a large one needs SciPy, which would add a third to an agent's memory."""
    if (size := matrix.shape[0]) <= LARGEST_DENSE:
        return partial(solved, matrix.dense())
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite(matrix.values).all():
        return _nothing
    if len(matrix.values) > _FULL * size**2:
        factors = linalg.lu_factor(matrix.dense(), overwrite_a=True, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False)
    whole = sparse.csc_array((matrix.values, (matrix.rows, matrix.columns)), matrix.shape)
    try:
        return splu(whole).solve
    except RuntimeError:
        return _nothing


def solved(matrix: Array, right: Array) -> Array:
    try:
        return np.linalg.solve(matrix, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return _nothing(right)


def _nothing(right: Array) -> Array:
    return np.full(right.shape, np.nan)
