"""Typical sizes, in the game's own units. Nothing else in the method depends on units."""

from typing import NamedTuple

import numpy as np

from nashmesh.algorithms.newton.problem import Problem
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.sparse import Sparse

_LONGEST_CHAIN = 64
EVIDENCE = 5
"""How many numbers a player adds for each shared row."""


class RowScales(NamedTuple):
    """Zero where nothing is known."""

    low: Array
    """What a row's terms add up to, going by the smaller: a bound of 1e9 does not sway it."""
    high: Array
    """The same, going by the larger."""
    price: Array
    """Of its multiplier, going by the smaller."""

    @classmethod
    def of(cls, evidence: Array) -> "RowScales":
        terms, inverse_terms, high, prices, inverse_prices = evidence
        return cls(ratio(terms**2, inverse_terms), high, ratio(prices, inverse_prices))

    def completed(self, money: float) -> "RowScales":
        low, high = (np.where(self.high > 0, one, 1.0) for one in (self.low, self.high))
        return RowScales(low, high, np.where(self.price > 0, self.price, money / high))


class Scales(NamedTuple):
    size: Array
    """Of each variable."""
    force: Array
    """Of each entry of the gradient."""
    local: RowScales
    shared: RowScales
    money: float
    """Of size × force, over all players."""


class Guess:
    """Sizes and forces spread through the rows, from variables that have them to the others."""

    def __init__(self, problem: Problem) -> None:
        self._problem = p = problem
        self._G, self._A = abs(p.G), abs(p.A)
        self._width = p.upper - p.lower
        edges = np.abs([p.lower, p.upper])
        edge = np.where(np.isfinite(edges), edges, 0.0).max(axis=0)
        bend = np.bincount(p.H.rows, p.H.values * (p.H.rows == p.H.columns), p.size)
        wish = ratio(np.abs(p.c), bend.astype(float))
        self.size = np.where(np.isfinite(self._width), self._width, np.maximum(edge, wish))
        self._borrowed_force = np.zeros(p.size)
        self._lent = np.isfinite(self._width)
        self._spread()

    @property
    def force(self) -> Array:
        own = np.abs(self._problem.c) + abs(self._problem.H) @ self.size
        return np.where(own > 0, own, self._borrowed_force)

    @property
    def unknown(self) -> int:
        return int((self.size == 0).sum() + (self.force == 0).sum())

    def evidence(self) -> Array:
        return self._evidence(self._A, self._problem.offset)

    def money(self) -> tuple[float, int]:
        """Σ size × force, and how many terms that has."""
        terms = self.size * self.force
        return float(terms.sum()), int(np.count_nonzero(terms))

    def hear(self, shared: RowScales) -> None:
        self._borrow(self._A, shared)
        self._spread()

    def completed(self, shared: RowScales, money: float) -> Scales:
        """What no row has reached is sized so that it matters as much as the rest."""
        p, force = self._problem, self.force
        by_bend = np.sqrt(ratio(money, abs(p.H) @ np.ones(p.size), 1.0))
        self.size = np.where(self.size > 0, self.size, np.where(force > 0, money / force, by_bend))
        local = RowScales.of(self._evidence(self._G, p.h)).completed(money)
        force = np.where(self.force > 0, self.force, money / self.size)
        return Scales(self.size, force, local, shared.completed(money), money)

    def _spread(self) -> None:
        for _ in range(_LONGEST_CHAIN if len(self._problem.h) else 0):
            unknown = self.unknown
            self._borrow(self._G, RowScales.of(self._evidence(self._G, self._problem.h)))
            if self.unknown in (0, unknown):
                return

    def _borrow(self, rows: Sparse, scales: RowScales) -> None:
        """An unbounded variable may grow until it fills its tightest row."""
        room = _least(rows, scales.high[rows.rows] / rows.values)
        self.size = np.where(self._lent, self.size, np.maximum(self.size, room))
        self._lent = self._lent | (room > 0)
        force = _least(rows, scales.price[rows.rows] * rows.values)
        self._borrowed_force = np.where(self._borrowed_force > 0, self._borrowed_force, force)

    def _evidence(self, rows: Sparse, constant: Array) -> Array:
        terms = rows.values * self.size[rows.columns]
        prices = self.force[rows.columns] / rows.values
        each = terms > 0, ratio(1.0, terms), terms, prices > 0, ratio(1.0, prices)
        sums = np.array([np.bincount(rows.rows, one, len(constant)) for one in each], dtype=float)
        constant = np.abs(constant)
        sums[:3] += [constant > 0, ratio(1.0, constant), constant]
        return sums


def _least(rows: Sparse, values: Array) -> Array:
    """For each column, the least positive value among its entries; or zero."""
    least = np.full(rows.shape[1], np.inf)
    np.minimum.at(least, rows.columns, np.where(values > 0, values, np.inf))
    return np.where(least < np.inf, least, 0.0)
