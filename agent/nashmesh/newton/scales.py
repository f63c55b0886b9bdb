"""Typical sizes, in the game's own units. Nothing else in the method depends on units.

A variable has a *size*, and a *force*, which is the size of its entry of the gradient. A row has a
size, which its terms add up to, and a price. These scales come from bounds and costs. A variable
without either borrows its scales through its rows, as geometric means, because those neither grow
nor fade along a chain of rows.

Before a solve, sizes must above all be large enough: a start that is too far inside costs a few
iterations, but a start that is too near a bound stalls. So a larger estimate overrules a smaller
one, which also disposes of rounding such as a load of 0.1 + 0.2 − 0.3. A verdict needs sizes that
are small enough, so for a verdict they are estimated again from the solution.
"""

from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Mask, ratio
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton import tolerances
from nashmesh.newton.problem import QuadraticProgram


class RowScales(NamedTuple):
    size: Array
    price: Array


class Scales(NamedTuple):
    size: Array
    force: Array
    local: RowScales
    shared: RowScales
    cost_scale: float
    """The mean of what a variable could cost, over all players."""


class RowEstimate(NamedTuple):
    """The scales of some rows as far as they are known, with zeros for the rest."""

    size: Array
    room: Array
    """What one term may take up: the terms of known size, and the mean of the others."""
    price: Array

    @classmethod
    def of(cls, evidence: Array, at_solution: bool) -> "RowEstimate":
        """Estimate the rows' scales from their sums of evidence.

        At a solution, a borrowed size must not hide the error of terms that are not zero.
        """
        known, borrowed, borrowers, log_prices, prices = evidence
        if at_solution:
            most = np.where(known > 0, known / tolerances.VANISHING_FLOOR, np.inf)
            borrowed = np.minimum(borrowed, most)
        return cls(known + borrowed, known + ratio(borrowed, borrowers), _mean(log_prices, prices))

    def completed(self, cost_scale: float) -> RowScales:
        size = np.where(self.size > 0, self.size, 1.0)
        return RowScales(size, np.where(self.price > 0, self.price, cost_scale / size))


class ScaleEstimate:
    """One player's scales, while evidence from the shared rows is still coming in."""

    def __init__(
        self, problem: QuadraticProgram, solution: Array | None = None, before: Array | None = None
    ) -> None:
        """With `solution`, take sizes from it in place of bounds. `before` has the last sizes."""
        self._problem = p = problem
        self._H = abs(p.H)
        self._rows = _without_rounding(abs(Sparse.stacked(p.size, [p.G, p.A])))
        self._log_entries = _logarithm(self._rows.values)
        self._constants = _beyond_rounding(np.concatenate([p.h, p.offset]))
        self._shared = RowEstimate(*np.zeros((3, len(p.offset))))
        self._cost_scale, self._at_solution = 0.0, solution is not None

        forced = _beyond_rounding(np.clip(0.0, p.lower, p.upper))
        self._largest = np.maximum(p.upper - p.lower, forced)
        if solution is None or before is None:
            # A limit that is never reached may be huge, so a slack takes its size from its row.
            boxed = (self._largest < tolerances.PLAIN_BOUND) & ~p.slack
            unconstrained = np.minimum(
                _beyond_rounding(ratio(p.c, p.H.main_diagonal())), self._largest
            )
            self._own = np.where(boxed, self._largest, np.maximum(forced, unconstrained))
            bounds = _beyond_rounding(np.array([p.lower, p.upper]))
            self._fallback = np.where(bounds < tolerances.AS_GOOD_AS_INFINITE, bounds, 0.0).max(0)
            self._fallback = np.minimum(self._fallback, tolerances.PLAIN_BOUND)
            self._negligible, self._plain = tolerances.NEGLIGIBLE_SIZE, tolerances.PLAIN_BOUND
        else:
            self._largest = np.minimum(self._largest, np.maximum(before, np.abs(solution)))
            self._own = np.maximum(_beyond_rounding(solution), forced)
            self._fallback, self._negligible, self._plain = before, tolerances.CANCELLATION, 0.0
        self._borrowed = np.zeros(p.size)
        self._own_force = np.abs(p.c) * (np.abs(p.c) > tolerances.NEGLIGIBLE_COST)
        self._borrowed_force = np.zeros(p.size)
        self._spread()
        self.changed = True
        """Whether the last sweep has changed an estimate, so that the others need another sweep."""

    def evidence(self) -> Array:
        """For each shared row, the sums that `RowEstimate.of` takes."""
        return self._evidence[:, len(self._problem.h) :]

    def costs(self) -> Array:
        """The sums that `cost_scale_of` takes, over what each variable could cost."""
        own, terms = (
            size * (self._own_force + self._H @ size)
            for size in (_beyond_rounding(self._own), _beyond_rounding(self._size))
        )
        terms = terms[terms > 0]
        return np.array([terms.sum(), own.sum(), _logarithm(terms).sum(), len(terms)])

    @property
    def unreached(self) -> Mask:
        """The variables that have a bound, but whose rows suggest only a negligible size."""
        least = self._negligible * np.minimum(self._fallback, self._largest)
        return np.asarray(self._size < least)

    def hear(self, shared: RowEstimate, cost_scale: float, last_news: bool) -> None:
        """Take in one sweep's estimate of the shared rows.

        `last_news` says that no player's estimate has changed. Only then does a huge bound count as
        a size, since until then a row may supply a better one.
        """
        self._shared, self._cost_scale = shared, cost_scale
        self.changed = self._spread()
        fallback = np.minimum(self._fallback, self._largest)
        unreached = self.unreached & (last_news | (fallback < self._plain))
        if self._at_solution:
            self._borrowed = np.where(unreached, fallback, self._borrowed)
        else:
            self._own = np.where(unreached, fallback, self._own)
        affordable = ratio(
            tolerances.COST_OUTLIER * (cost_scale or np.inf), self._own_force, np.inf
        )
        self._largest = np.minimum(self._largest, np.maximum(self._own, affordable))
        self._borrowed = np.minimum(self._borrowed, self._largest)
        cost = self._size * self._own_force
        rounding = (cost > 0) & (cost < tolerances.NEGLIGIBLE_TERM * cost_scale)
        self._own_force = self._own_force * ~rounding
        if unreached.any() or rounding.any():
            self._spread()
            self.changed = True

    def completed(self) -> Scales:
        """The final scales.

        A variable that has no size yet is sized to cost as much as the rest.
        """
        p, force, cost_scale = self._problem, self._force, self._cost_scale or 1.0
        by_curvature = np.sqrt(ratio(cost_scale, self._H @ np.ones(p.size), 1.0))
        by_cost = np.where(force > 0, ratio(cost_scale, force), by_curvature)
        if not self._size.all():
            self._own = np.where(self._size > 0, self._own, by_cost)
            self._gather_evidence()
        local = self._local_rows().completed(cost_scale)
        usual = cost_scale / self._size
        least = (
            tolerances.COSTLESS_FLOOR * usual * (self._own_force == 0) * (self._H @ self._size == 0)
        )
        force = np.where(self._force > 0, np.maximum(self._force, least), usual)
        return Scales(self._size, force, local, self._shared.completed(cost_scale), cost_scale)

    @property
    def _size(self) -> Array:
        return np.maximum(self._own, self._borrowed)

    @property
    def _force(self) -> Array:
        linear = np.where(self._own_force > 0, self._own_force, self._borrowed_force)
        return np.maximum(linear, self._H @ self._size)

    def _local_rows(self) -> RowEstimate:
        return RowEstimate.of(self._evidence[:, : len(self._problem.h)], self._at_solution)

    def _spread(self) -> bool:
        """Pass sizes and forces along the local rows. True if any variable got a new one."""
        for passes in range(tolerances.LONGEST_CHAIN):
            self._gather_evidence()
            local = self._local_rows()
            rows = RowEstimate(*map(np.concatenate, zip(local, self._shared, strict=True)))
            if not any([self._borrow_sizes(rows), self._borrow_forces(rows)]):
                return passes > 0
        return True

    def _borrow_sizes(self, estimate: RowEstimate) -> bool:
        """A variable may grow until it fills its rows."""
        rows = self._rows
        room = np.where(self._problem.slack[rows.columns], *np.array(estimate[:2])[:, rows.rows])
        size = np.minimum(self._column_means(room, -self._log_entries), self._largest)
        grown = (size > self._own) & (size > tolerances.OVERRULING * self._borrowed)
        self._borrowed = np.where(grown, size, self._borrowed)
        return bool(grown.any())

    def _borrow_forces(self, estimate: RowEstimate) -> bool:
        """A variable that costs nothing feels the prices of its rows."""
        force = self._column_means(estimate.price[self._rows.rows], self._log_entries)
        grown = (self._own_force == 0) & (force > tolerances.OVERRULING * self._borrowed_force)
        self._borrowed_force = np.where(grown, force, self._borrowed_force)
        return bool(grown.any())

    def _column_means(self, values: Array, log_factors: Array) -> Array:
        """The geometric mean of the known values at each column's entries, times their factors."""
        columns, known, count = self._rows.columns, np.sign(values), self._problem.size
        logs = (_logarithm(values) + log_factors) * known
        return _mean(summed_by(columns, logs, count), summed_by(columns, known, count))

    def _gather_evidence(self) -> None:
        rows, force = self._rows, self._force
        borrowed = np.where(
            self._problem.slack | (self._borrowed <= self._own), 0.0, self._borrowed
        )
        priced = np.sign(force)[rows.columns]
        log_prices = (_logarithm(force)[rows.columns] - self._log_entries) * priced
        counts = np.sign(borrowed)[rows.columns], log_prices, priced
        self._evidence = np.array(
            [
                rows @ self._own + self._constants,
                rows @ borrowed,
                *(summed_by(rows.rows, one, rows.shape[0]) for one in counts),
            ]
        )


def cost_scale_of(sums: Array) -> float:
    """The variables' mean cost, unless a borrowed size puts that far above other evidence."""
    total, own, logarithms, count = sums[:, None]
    usual = max(ratio(own, count), _mean(logarithms, count))
    return float(min(ratio(total, count), tolerances.COST_OUTLIER * usual)[0])


def _beyond_rounding(values: Array) -> Array:
    return np.where(np.abs(values) > tolerances.AS_GOOD_AS_ZERO, np.abs(values), 0.0)


def _without_rounding(rows: Sparse) -> Sparse:
    """Drop the entries that are negligible beside 1, or beside others in their row or column."""
    in_row, in_column = np.ones(rows.shape[0]), np.ones(rows.shape[1])
    np.maximum.at(in_row, rows.rows, rows.values)
    np.maximum.at(in_column, rows.columns, rows.values)
    largest = np.maximum(in_row[rows.rows], in_column[rows.columns])
    return rows.entries(np.flatnonzero(rows.values > tolerances.NEGLIGIBLE_TERM * largest))


def _logarithm(values: Array) -> Array:
    """The logarithm to base 2, rounded to a whole number so that every machine gets the same."""
    return np.frexp(values * 2**0.5)[1] - 1.0


def _mean(logarithms: Array, count: Array) -> Array:
    """The geometric mean from a sum of logarithms, or zero where there are none."""
    return np.ldexp(np.sign(count), np.rint(ratio(logarithms, count)).astype(np.int32))
