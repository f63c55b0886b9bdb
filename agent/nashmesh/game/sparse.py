"""A sparse matrix on NumPy alone. SciPy's would add a third to an agent's memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from nashmesh.game.arrays import Array, Indices


@dataclass(slots=True)
class Sparse:
    """Entry k is `values[k]`, at (`rows[k]`, `columns[k]`). Entries at one place add up."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def zeros(cls, rows: int, columns: int) -> "Sparse":
        return cls((rows, columns), np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @classmethod
    def of(cls, dense: Array) -> "Sparse":
        rows, columns = np.nonzero(dense)
        return cls((dense.shape[0], dense.shape[1]), rows, columns, dense[rows, columns])

    @classmethod
    def diagonal(cls, values: Array) -> "Sparse":
        at = np.flatnonzero(values)
        return cls((len(values), len(values)), at, at, values[at])

    @classmethod
    def assembled(cls, shape: tuple[int, int], *blocks: tuple[int, int, "Sparse"]) -> "Sparse":
        """The sum of blocks, each given with the row and column of its first entry."""
        blocks += ((0, 0, cls.zeros(0, 0)),)
        return cls(
            shape,
            np.concatenate([block.rows + top for top, _, block in blocks]),
            np.concatenate([block.columns + left for _, left, block in blocks]),
            np.concatenate([block.values for *_, block in blocks]),
        )

    @classmethod
    def stacked(cls, columns: int, blocks: Sequence["Sparse"]) -> "Sparse":
        tops = [0, *accumulate(block.shape[0] for block in blocks)]
        placed = ((top, 0, block) for top, block in zip(tops, blocks, strict=False))
        return cls.assembled((tops[-1], columns), *placed)

    @property
    def T(self) -> "Sparse":
        return Sparse((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)

    def __matmul__(self, x: Array) -> Array:
        return summed_by(self.rows, self.values * x[self.columns], self.shape[0])

    def each(self, vectors: Array) -> Array:
        """The matrix times each row of `vectors`."""
        return np.array([self @ vectors[k] for k in range(len(vectors))])

    def __abs__(self) -> "Sparse":
        return Sparse(self.shape, self.rows, self.columns, np.abs(self.values))

    def scaled(self, factors: Array | float) -> "Sparse":
        """Each row times its factor."""
        each = np.broadcast_to(factors, self.shape[:1])[self.rows]
        return Sparse(self.shape, self.rows, self.columns, self.values * each)

    def entries(self, chosen: Indices) -> "Sparse":
        """The matrix with only these of its entries."""
        return Sparse(self.shape, self.rows[chosen], self.columns[chosen], self.values[chosen])

    def main_diagonal(self) -> Array:
        return summed_by(self.rows, self.values * (self.rows == self.columns), self.shape[0])

    def dense(self) -> Array:
        height, width = self.shape
        flat = summed_by(self.rows * width + self.columns, self.values, height * width)
        return flat.reshape(height, width)

    def tidied(self) -> "Sparse":
        """The same matrix with one entry at each place, none of them zero, row by row."""
        places, which = np.unique(self.rows * self.shape[1] + self.columns, return_inverse=True)
        values = summed_by(which, self.values, len(places))
        rows, columns = np.divmod(places[values != 0], max(self.shape[1], 1))
        return Sparse(self.shape, rows, columns, values[values != 0])

    def part(self, rows: Indices | None = None, columns: Indices | None = None) -> "Sparse":
        """Some rows and columns, each at most once, in the order given. None means all."""
        height, down = _renumbered(self.rows, rows, self.shape[0])
        width, across = _renumbered(self.columns, columns, self.shape[1])
        kept = (down >= 0) & (across >= 0)
        return Sparse((height, width), down[kept], across[kept], self.values[kept])

    def facts(self) -> list[object]:
        return [self.shape, self.rows, self.columns, self.values]


def summed_by(places: Indices, values: Array, count: int) -> Array:
    """For each of `count` places, the sum of the values that belong there."""
    return np.bincount(places, values, count).astype(np.float64, copy=False)


def _renumbered(places: Indices, chosen: Indices | None, count: int) -> tuple[int, Indices]:
    if chosen is None:
        return count, places
    new = np.full(count, -1)
    new[chosen] = np.arange(len(chosen))
    return len(chosen), new[places]
