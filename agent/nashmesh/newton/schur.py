"""The root's small system: (Σ AKAᵀ + δ) Δλ = Σ of the players' pushes."""

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse
from nashmesh.newton.linear import solver

_ROUNDING = 1e-15


class SchurSystem:
    def __init__(self, upper: Sparse, delta: Array) -> None:
        """`upper` is the summed matrix on and above its diagonal."""
        size, on = len(delta), upper.rows == upper.columns
        summed = np.abs(np.bincount(upper.rows[on], upper.values[on], size))
        self.diagonal: Array = (1 + _ROUNDING) * summed + delta
        self._scale = scale = 1 / np.sqrt(self.diagonal)
        off = ~on & (upper.values != 0)
        rows, columns = upper.rows[off], upper.columns[off]
        half = Sparse((size, size), rows, columns, upper.values[off] * scale[rows] * scale[columns])
        blocks = (0, 0, half), (0, 0, half.T), (0, 0, Sparse.diagonal(np.ones(size)))
        matrix = Sparse.assembled((size, size), *blocks)
        self._solve = solver(matrix)

    def solve(self, pushes: Array) -> Array:
        """Δλ for each row of `pushes`."""
        return self._solve((pushes * self._scale).T).T * self._scale
