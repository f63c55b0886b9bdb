"""Typical sizes, in the game's own units. Nothing else in the method depends on units."""

from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Mask, ratio
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton.problem import QuadraticProgram

_LONGEST_CHAIN = 64
_AS_GOOD_AS_INFINITE, _FAR_BEYOND = 1e19, 1e3


class RowScales(NamedTuple):
    """Zero where nothing is known."""

    low: Array
    """A row's usual term, going by the smaller, so that a bound of 1e9 does not sway it."""
    high: Array
    """What its terms add up to."""
    price: Array
    """Of its multiplier, going by the smaller."""

    @classmethod
    def of(cls, evidence: Array) -> "RowScales":
        terms, inverse_terms, high, prices, inverse_prices = evidence
        return cls(ratio(terms, inverse_terms), high, ratio(prices, inverse_prices))

    def completed(self, money: float) -> "RowScales":
        low, high = (np.where(self.high > 0, one, 1.0) for one in (self.low, self.high))
        return RowScales(low, high, np.where(self.price > 0, self.price, money / high))


class Scales(NamedTuple):
    size: Array
    """Of each variable, going by the larger evidence."""
    force: Array
    """Of each entry of the gradient, going by the smaller."""
    local: RowScales
    shared: RowScales
    money: float
    """Of size × force, over all players."""


class ScaleEstimate:
    """Sizes and forces spread through the rows, from variables that have them to the others."""

    def __init__(self, problem: QuadraticProgram, near: Array | None = None) -> None:
        """`near` is about the solution, which overrules bounds that are far beyond it."""
        self._problem = p = problem
        self._H, self._G, self._A = abs(p.H), abs(p.G), abs(p.A)
        edges = np.abs([p.lower, p.upper])
        edges[edges > _AS_GOOD_AS_INFINITE] = np.nan
        self._settled: Mask = ~np.isnan(edges.sum(axis=0))
        bend = summed_by(p.H.rows, p.H.values * (p.H.rows == p.H.columns), p.size)
        wish, edge = ratio(np.abs(p.c), bend), np.nan_to_num(edges).max(axis=0)
        self._size = np.where(self._settled, p.upper - p.lower, np.maximum(edge, wish))
        self._small = _lesser(self._size, wish)
        if near is not None:
            far = self._size > _FAR_BEYOND * np.maximum(np.abs(near), wish)
            self._size[far], self._settled[far] = np.abs(near[far]), False
        self._lent_force = np.zeros(p.size)
        self._spread()

    @property
    def unknown(self) -> int:
        return int((self._size == 0).sum() + (self._force == 0).sum())

    def evidence(self) -> Array:
        return self._evidence(self._A, self._problem.offset)

    def money(self) -> tuple[float, int]:
        """The sum of what each variable could cost, and how many terms that has."""
        terms = self._size * (np.abs(self._problem.c) + self._H @ self._size)
        return float(terms.sum()), int(np.count_nonzero(terms))

    def hear(self, shared: RowScales) -> None:
        self._borrow(self._A, shared)
        self._spread()

    def completed(self, shared: RowScales, money: float) -> Scales:
        """What no row has reached is sized so that it matters as much as the rest."""
        p, force = self._problem, self._force
        by_bend = np.sqrt(ratio(money, self._H @ np.ones(p.size), 1.0))
        size = np.where(self._size > 0, self._size, np.where(force > 0, money / force, by_bend))
        self._size, self._small = size, _lesser(self._small, size)
        local = RowScales.of(self._evidence(self._G, p.h)).completed(money)
        force = np.where(self._force > 0, self._force, money / size)
        return Scales(size, force, local, shared.completed(money), money)

    @property
    def _force(self) -> Array:
        c = np.abs(self._problem.c)
        return np.where(c > 0, c, _lesser(self._H @ self._small, self._lent_force))

    def _spread(self) -> None:
        for _ in range(_LONGEST_CHAIN if len(self._problem.h) else 0):
            unknown = self.unknown
            self._borrow(self._G, RowScales.of(self._evidence(self._G, self._problem.h)))
            if self.unknown in (0, unknown):
                return

    def _borrow(self, rows: Sparse, scales: RowScales) -> None:
        """An unbounded variable may grow until it fills its tightest row."""
        room = _least(rows, scales.high[rows.rows] / rows.values)
        self._size = np.where(self._settled, self._size, np.maximum(self._size, room))
        self._settled = self._settled | (room > 0)
        self._small = _lesser(self._small, _least(rows, scales.low[rows.rows] / rows.values))
        force = _least(rows, scales.price[rows.rows] * rows.values)
        self._lent_force = _lesser(self._lent_force, force)

    def _evidence(self, rows: Sparse, constant: Array) -> Array:
        """For each row, the five sums that `RowScales.of` takes."""
        small, large = (rows.values * one[rows.columns] for one in (self._small, self._size))
        prices = self._force[rows.columns] / rows.values
        each = np.sign(small), ratio(1.0, small), large, np.sign(prices), ratio(1.0, prices)
        sums = np.array([summed_by(rows.rows, one, len(constant)) for one in each])
        constant = np.abs(constant)
        sums[:3] += np.array([np.sign(constant), ratio(1.0, constant), constant])
        return sums


def _lesser(one: Array, other: Array) -> Array:
    """Of the two, where both are known."""
    return np.where((one > 0) & ((one < other) | (other == 0)), one, other)


def _least(rows: Sparse, values: Array) -> Array:
    """For each column, the least positive value among its entries; or zero."""
    least = np.full(rows.shape[1], np.inf)
    np.minimum.at(least, rows.columns, np.where(values > 0, values, np.inf))
    return np.where(least < np.inf, least, 0.0)
