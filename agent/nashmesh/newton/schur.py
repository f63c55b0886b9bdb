"""The root's small system, the Schur complement: (Σ AKAᵀ + δ) Δλ = Σ of the right sides."""

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse
from nashmesh.newton.linear import solver
from nashmesh.newton.tolerances import PIVOT_ROUNDING


class SchurSystem:
    def __init__(self, upper: Sparse, delta: Array) -> None:
        """`upper` is the summed matrix on and above its diagonal."""
        size = len(delta)
        self.diagonal: Array = (1 + PIVOT_ROUNDING) * np.abs(upper.main_diagonal()) + delta
        self._scale = scale = 1 / np.sqrt(self.diagonal)
        half = upper.entries(np.flatnonzero((upper.rows != upper.columns) & (upper.values != 0)))
        half.values *= scale[half.rows] * scale[half.columns]
        blocks = (0, 0, half), (0, 0, half.T), (0, 0, Sparse.diagonal(np.ones(size)))
        self._solve = solver(Sparse.assembled((size, size), *blocks))

    def solve(self, right_sides: Array) -> Array:
        """Δλ for each row of `right_sides`."""
        return self._solve((right_sides * self._scale).T).T * self._scale
