"""A player's part of the game in standard form, in which every inequality is a bound."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.game.trader import Trader
from nashmesh.newton.tolerances import CANCELLATION, USERS_PER_BARRIER_WEIGHT


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise ½vᵀHv + cᵀv within the bounds, with Gv = h and Σ(Av + offset) = 0 over all."""

    H: Sparse
    c: Array
    lower: Array
    upper: Array
    G: Sparse
    h: Array
    A: Sparse
    offset: Array
    weight: Array
    """For each variable, the weight of its bounds in the barrier."""
    slack: Mask
    """Whether a variable only stands for the value of a row."""

    @classmethod
    def of(cls, trader: Trader, c: Array, places: Indices, shared: int) -> "QuadraticProgram":
        """Build a trader's problem, with x as its first variables.

        `places` gives the shared rows of each stake.
        """
        size, stakes = trader.size, trader.stakes.values()
        A = Sparse.stacked(size, [stake.A for stake in stakes]).tidied()
        offset = np.concatenate([c[:0], *(stake.offset for stake in stakes)])
        slope = np.concatenate([c[:0], *(np.tile(one.total.slope, one.count) for one in stakes)])
        own = cls(
            trader.Q,
            c,
            trader.lower,
            trader.upper,
            Sparse.zeros(0, size),
            np.zeros(0),
            Sparse((shared, size), places[A.rows], A.columns, A.values),
            summed_by(places, offset, shared),
            np.ones(size),
            np.zeros(size, dtype=bool),
        ).with_rows(trader.rows, trader.row_lower, trader.row_upper)
        return own._with_own_effect(A, offset, slope) if trader.strategic else own

    def _with_own_effect(self, A: Sparse, offset: Array, slope: Array) -> "QuadraticProgram":
        """A player who counts its own effect on a price pays ½ slope × its addend² more.

        An addend with several variables gets a variable of its own, which keeps H diagonal.
        """
        size, moving = self.size, self.lower < self.upper
        variables = np.bincount(A.rows, moving[A.columns], len(slope))
        constant = offset + A @ np.where(moving, 0.0, self.lower)
        weighted = A.scaled(slope * (variables == 1)).values * moving[A.columns]
        squares = Sparse((size, size), A.columns, A.columns, weighted * A.values)
        with_singles = replace(
            self,
            H=Sparse.assembled((size, size), (0, 0, self.H), (0, 0, squares)),
            c=self.c + np.bincount(A.columns, weighted * constant[A.rows], size),
        )
        several = np.flatnonzero((variables > 1) & (slope > 0))
        free = np.full(len(several), np.inf)
        return with_singles.with_rows(A.part(several), -free, free, offset[several], slope[several])

    @property
    def size(self) -> int:
        return len(self.c)

    def with_variables(
        self,
        lower: Array,
        upper: Array,
        *,
        c: Array | None = None,
        curvature: Array | None = None,
        G: Sparse | None = None,
        A: Sparse | None = None,
        weight: Array | None = None,
        slack: bool = False,
    ) -> "QuadraticProgram":
        """Add variables, with their columns of G and A."""
        old, zeros = self.size, np.zeros(len(lower))
        size = old + len(lower)

        def widened(matrix: Sparse, more: Sparse | None) -> Sparse:
            blocks = [(0, old, more)] if more else []
            return Sparse.assembled((matrix.shape[0], size), (0, 0, matrix), *blocks)

        squares = Sparse.diagonal(zeros if curvature is None else curvature)
        return replace(
            self,
            H=Sparse.assembled((size, size), (0, 0, self.H), (old, old, squares)),
            c=np.concatenate([self.c, zeros if c is None else c]),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            G=widened(self.G, G),
            A=widened(self.A, A),
            weight=np.concatenate([self.weight, zeros + 1 if weight is None else weight]),
            slack=np.concatenate([self.slack, np.full(len(lower), slack)]),
        )

    def with_rows(
        self,
        rows: Sparse,
        lower: Array,
        upper: Array,
        offset: Array | None = None,
        curvature: Array | None = None,
    ) -> "QuadraticProgram":
        """Add a variable for each row, which equals rows @ v + offset and has these bounds."""
        if not (count := len(lower)):
            return self
        old, at = len(self.h), np.arange(count)
        taller = replace(
            self,
            G=Sparse.stacked(self.size, [self.G, rows]),
            h=np.concatenate([self.h, np.zeros(count) if offset is None else -offset]),
        )
        minus = Sparse((old + count, count), old + at, at, -np.ones(count))
        return taller.with_variables(lower, upper, curvature=curvature, G=minus, slack=True)

    def with_totals(
        self, slope: Array, lower: Array, upper: Array, users: Array
    ) -> "QuadraticProgram":
        """Add a variable for each total, which takes what the players add. The root owns these.

        A total's barrier weight grows with its users. Otherwise a crowd would press the total to
        its limit and stall the path.
        """
        minus = Sparse.diagonal(-np.ones(len(slope)))
        weight = np.maximum(1.0, users / USERS_PER_BARRIER_WEIGHT)
        return self.with_variables(
            lower, upper, curvature=slope, A=minus, weight=weight, slack=True
        )

    def with_overruns(self, price: Array, above: Mask, below: Mask) -> "QuadraticProgram":
        """Add variables that take up these shared rows' excess, or make up their shortfall."""
        rows = np.concatenate([np.flatnonzero(above), np.flatnonzero(below)])
        signs = np.repeat([-1.0, 1.0], [above.sum(), below.sum()])
        A = Sparse((len(price), len(rows)), rows, np.arange(len(rows)), signs)
        return self.with_variables(0.0 * rows, np.full(len(rows), np.inf), c=price[rows], A=A)

    @cached_property
    def moving(self) -> Indices:
        return np.flatnonzero(self.lower < self.upper)

    def without_fixed(self) -> "QuadraticProgram":
        """Keep only the `moving` variables, since a fixed one has no interior point."""
        at, fixed = self.moving, self.whole(np.zeros(len(self.moving)))
        return QuadraticProgram(
            self.H.part(at, at).tidied(),
            (self.c + self.H @ fixed)[at],
            self.lower[at],
            self.upper[at],
            self.G.part(columns=at).tidied(),
            _beyond_rounding(self.h, self.G, -fixed),
            self.A.part(columns=at),
            _beyond_rounding(self.offset, self.A, fixed),
            self.weight[at],
            self.slack[at],
        )

    def whole(self, moving: Array) -> Array:
        v = self.lower.copy()
        v[self.moving] = moving
        return v


def _beyond_rounding(constant: Array, rows: Sparse, v: Array) -> Array:
    """constant + rows @ v, and zero where the terms cancel."""
    total = constant + rows @ v
    terms = np.abs(constant) + abs(rows) @ np.abs(v)
    return np.where(np.abs(total) > CANCELLATION * terms, total, 0.0)
