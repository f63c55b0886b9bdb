"""Between a trader's own terms and the standard form: its problem, and what a point means."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask, ratio
from nashmesh.game.sparse import summed_by
from nashmesh.game.trader import Trader
from nashmesh.newton.census import Census
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.path import EvaluatedPoint
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.records.status import Limit
from nashmesh.solver.base import SolverView


class StandardForm:
    """Arrays over rows cover those of the totals that the player holds, in order of name."""

    def __init__(self, trader: Trader, c: Array, census: Census, root: bool) -> None:
        self._trader, self._c, self._root = trader, c, root
        self._overrun_price = census.overrun_price
        self.rows = census.rows_of(list(census.totals))
        self._at = {
            name: np.searchsorted(self.rows, census.rows_of([name])) for name in trader.stakes
        }
        self._places = np.concatenate([self.rows[:0], *self._at.values()])
        columns = [
            np.broadcast_arrays(one.slope, one.lower, one.upper, one.caution, census.users[name])
            for name, one in census.totals.items()
        ]
        table = np.hstack([np.zeros((5, 0)), *columns])
        self._slope, self._lower, self._upper, caution, self._users = table
        self.caution: Array = caution * (self._lower < self._upper)

    def in_rows(self, values: Sequence[Array]) -> Array:
        """From an array for each of the trader's stakes."""
        return summed_by(self._places, np.concatenate([np.zeros(0), *values]), len(self.rows))

    def structure(self, margins: Array | None = None) -> KktStructure:
        """Margins change its numbers, and never which rows are joined."""
        self._margins = np.zeros(len(self.rows)) if margins is None else margins
        self.crossed: Mask = self._lower + self._margins > self._upper - self._margins
        self._floor, self._ceiling = self._lower + self._margins, self._upper - self._margins
        self._ceiling[self.crossed] = self._floor[self.crossed]
        whole = QuadraticProgram.of(self._trader, self._c, self._places, len(self.rows))
        if self._root:
            own = whole.size
            whole = whole.with_totals(self._slope, self._floor, self._ceiling, self._users)
            if self._overrun_price:
                price = np.full(len(self.rows), self._overrun_price)
                whole = whole.with_overruns(price, self._ceiling < np.inf, self._floor > -np.inf)
            self._taken = whole.A.part(columns=np.arange(own, whole.size)).scaled(-1.0)
        self._fixed, self._moving = whole.lower, whole.moving
        return KktStructure(whole.without_fixed())

    def x(self, v: Array) -> Array:
        return self._whole(v)[: self._trader.size]

    def totals(self, v: Array) -> Array:
        """Only the root can tell."""
        return self._taken @ self._whole(v)[len(self._fixed) - self._taken.shape[1] :]

    def _whole(self, v: Array) -> Array:
        whole = self._fixed.copy()
        whole[self._moving] = v
        return whole

    def multipliers(self, report: EvaluatedPoint, ended: bool) -> Array:
        """What a row's price has beyond its slope. In the end, only a limit that binds has any."""
        at_floor, at_ceiling = np.isfinite(self._floor), np.isfinite(self._ceiling)
        if ended:
            at_floor, at_ceiling = report.totals <= self._floor, report.totals >= self._ceiling
        beyond = report.lam - self._slope * report.totals
        return np.where(np.where(beyond > 0, at_ceiling, at_floor), beyond, 0.0)

    def single_limits(self, multipliers: Array) -> Array:
        """In the order of `limits`, and by the convention that `at_least` has a positive one."""
        rows, signs = self._singles
        return signs * multipliers[rows] + 0.0

    @cached_property
    def _singles(self) -> tuple[Indices, Array]:
        singles = limits(self._trader)
        rows = np.array([self._at[name][0] for name in singles], dtype=np.intp)
        return rows, np.array(
            [-1.0 if one.sense == "at_least" else 1.0 for one in singles.values()]
        )

    def standing(
        self, report: EvaluatedPoint, ended: bool, samples: int, conflict: Indices | None
    ) -> SolverView:
        trader, x, multipliers = self._trader, self.x(report.v), self.multipliers(report, ended)
        singles = zip(limits(trader).items(), self.single_limits(multipliers).tolist(), strict=True)
        priced = {
            name: one.model_copy(update={"multiplier": value}) for (name, one), value in singles
        }
        totals, prices = self.by_name(report.totals), None
        if demand := trader.demand:
            sold = np.concatenate([totals[name] for name in trader.labels])
            expected = demand.intercept - demand.slope * sold
            prices = dict(zip(trader.labels, expected.tolist(), strict=True))
        marked = np.zeros(len(self.rows))
        marked[self.rows[:0] if conflict is None else conflict] = 1.0
        involved = self.by_name(marked)
        return SolverView(
            priced,
            x=x,
            x_error=self._sampling_error(x, samples),
            use={name: float(trader.stakes[name].addend(x)[0]) for name in priced},
            prices=prices,
            totals=totals,
            multipliers=self.by_name(multipliers),
            margins=self.by_name(self._margins),
            gap=report.gap,
            conflict={k: np.flatnonzero(one).tolist() for k, one in involved.items() if one.any()},
        )

    def by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[at] for name, at in self._at.items()}

    def _sampling_error(self, x: Array, samples: int) -> Array:
        """The standard error of c over the curvature, where no bound holds x."""
        trader, Q = self._trader, self._trader.Q
        bend = summed_by(Q.rows, Q.values * (Q.rows == Q.columns), len(x))
        for stake in trader.stakes.values():
            bend += np.bincount(
                stake.A.columns, stake.A.values**2 * stake.total.slope[stake.A.rows], len(x)
            )
        free = (trader.lower < x) & (x < trader.upper)
        return ratio(np.sqrt(trader.c.variance / max(samples, 1)), bend) * free


def limits(trader: Trader) -> dict[str, Limit]:
    """The totals that are one number under one limit, as every shared constraint is."""
    found = {}
    for name, stake in trader.stakes.items():
        if stake.total.size == 1:
            lower, upper = float(stake.total.lower[0]), float(stake.total.upper[0])
            if lower == upper:
                found[name] = Limit(sense="equals", bound=upper)
            elif lower == -np.inf and upper < np.inf:
                found[name] = Limit(sense="at_most", bound=upper)
            elif upper == np.inf and lower > -np.inf:
                found[name] = Limit(sense="at_least", bound=lower)
    return found
