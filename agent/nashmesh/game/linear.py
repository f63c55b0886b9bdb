"""Vectors that depend linearly on a player's variables, with just the algebra that devices need."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.game.sparse import Sparse

Numbers = Array | float


@dataclass(frozen=True, slots=True)
class Linear:
    """A @ x + offset. A has no columns for variables that were made after it."""

    A: Sparse
    offset: Array

    __array_ufunc__ = None  # so that NumPy leaves `array * linear` to us

    @classmethod
    def constant(cls, values: Array) -> "Linear":
        return cls(Sparse.zeros(len(values), 0), values)

    @classmethod
    def variables(cls, first: int, count: int) -> "Linear":
        at = np.arange(count)
        return cls(Sparse((count, first + count), at, first + at, np.ones(count)), np.zeros(count))

    @classmethod
    def total(cls, terms: Sequence["Linear"]) -> "Linear":
        if len(terms) == 1:
            return terms[0]
        shape = len(terms[0]), max(term.A.shape[1] for term in terms)
        A = Sparse.assembled(shape, *((0, 0, term.A) for term in terms))
        return cls(A, np.sum([term.offset for term in terms], axis=0))

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def columns(self) -> Indices:
        """Where the variables are in x, if this is what `variables` gave."""
        return self.A.columns

    def __add__(self, other: "Linear | Numbers") -> "Linear":
        if isinstance(other, Linear):
            return Linear.total([self, other])
        return Linear(self.A, self.offset + other)

    def __mul__(self, factors: Numbers) -> "Linear":
        if isinstance(factors, float) and factors == 1:
            return self
        return Linear(self.A.scaled(factors), self.offset * factors)

    __rmul__ = __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: "Linear | Numbers") -> "Linear":
        return self + -other

    def __getitem__(self, entries: Indices) -> "Linear":
        return Linear(self.A.part(entries), self.offset[entries])

    def sum(self) -> "Linear":
        A = Sparse((1, self.A.shape[1]), 0 * self.A.rows, self.A.columns, self.A.values)
        return Linear(A, self.offset.sum(keepdims=True))

    def repeated(self, count: int) -> "Linear":
        """Its only entry, so many times."""
        rows = np.repeat(np.arange(count), len(self.A.values))
        columns, values = np.tile(self.A.columns, count), np.tile(self.A.values, count)
        A = Sparse((count, self.A.shape[1]), rows, columns, values)
        return Linear(A, np.repeat(self.offset, count))

    def previous(self, first: float) -> "Linear":
        """Each entry is the one before it, and `first` comes first."""
        earlier = self[np.arange(len(self) - 1)]
        A = Sparse.assembled(self.A.shape, (1, 0, earlier.A))
        return Linear(A, np.append(first, earlier.offset))

    def matrix(self, columns: int) -> Sparse:
        return Sparse((len(self), columns), self.A.rows, self.A.columns, self.A.values)

    def at(self, x: Array) -> Array:
        return self.A @ x + self.offset

    def span(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the most that each entry can be, going by the variables' bounds."""
        A = self.A.tidied()
        ends = A.values * np.array([lower[A.columns], upper[A.columns]])
        least, most = (np.bincount(A.rows, end, len(self)) for end in np.sort(ends, axis=0))
        return least + self.offset, most + self.offset


class PositivePart(NamedTuple):
    """max(values, 0), which can be shown but not optimised."""

    values: Linear

    def at(self, x: Array) -> Array:
        return np.maximum(self.values.at(x), 0.0)
