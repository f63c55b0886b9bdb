"""Converts a Trader to a quadratic program in standard form, and a point of that back."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask, ratio
from nashmesh.game.local_set import EmptySetError
from nashmesh.game.sparse import summed_by
from nashmesh.game.trader import Trader
from nashmesh.newton.census import Census
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.progress import SolveState
from nashmesh.records.status import Limit
from nashmesh.solver.base import SolverView

T = TypeVar("T")


class _NamedEmptySetError(EmptySetError):
    """An error that already names its player, who in a batch need not be the first one."""

    def about(self, player: str) -> Self:
        return self


class StandardForm:
    """A trader as a quadratic program.

    Arrays over rows cover the rows of the player's totals, in order of name. `margins` move the
    totals' limits inwards. Margins change numbers, and never which rows are joined.
    """

    def __init__(
        self, trader: Trader, c: Array, census: Census, margins: Array | None = None
    ) -> None:
        self._trader = trader
        self.rows = census.rows_of(list(census.totals))
        self._at = {
            name: np.searchsorted(self.rows, census.rows_of([name])) for name in trader.stakes
        }
        repeated = (np.tile(self._at[name], one.count) for name, one in trader.stakes.items())
        self._places = np.concatenate([self.rows[:0], *repeated])
        columns = [
            np.broadcast_arrays(one.slope, one.lower, one.upper, one.caution, census.users[name])
            for name, one in census.totals.items()
        ]
        self._slope, lower, upper, caution, users = np.hstack([np.zeros((5, 0)), *columns])
        self.caution: Array = caution * (lower < upper)
        self._margins = np.zeros(len(self.rows)) if margins is None else margins
        self._floor, self._ceiling = lower + self._margins, upper - self._margins
        self.crossed: Mask = self._floor > self._ceiling
        self._ceiling[self.crossed] = self._floor[self.crossed]

        whole = QuadraticProgram.of(trader, c, self._places, len(self.rows))
        self._own_size = whole.size
        if census.is_root:
            whole = whole.with_totals(self._slope, self._floor, self._ceiling, users)
            if overrun_price := max(census.overrun_price, trader.overrun_price):
                price = np.full(len(self.rows), overrun_price)
                whole = whole.with_overruns(price, self._ceiling < np.inf, self._floor > -np.inf)
        self._taken = whole.A.part(columns=np.arange(self._own_size, whole.size)).scaled(-1.0)
        self._fixed, self._moving = whole.lower, whole.moving
        self.structure = KktStructure(whole.without_fixed())

    def in_rows(self, values: Sequence[Array]) -> Array:
        """Join one array for each of the trader's stakes into an array over the rows."""
        rows = np.concatenate([self.rows[:0], *self._at.values()])
        return summed_by(rows, np.concatenate([np.zeros(0), *values]), len(self.rows))

    def by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[at] for name, at in self._at.items()}

    def variance(self) -> Array:
        """The variance of what the trader adds to each row."""
        return self.in_rows([one.summed(one.variance) for one in self._trader.stakes.values()])

    def x(self, v: Array) -> Array:
        return self._whole(v)[: self._trader.size]

    def totals(self, v: Array) -> Array:
        """Each row's total. Only the root knows them, and other players get zeros."""
        return self._taken @ self._whole(v)[self._own_size :]

    def prices_by_slope(self, v: Array) -> Array:
        """At the root, what each row's price would be if no limit bound."""
        return np.asarray(self._slope * self.totals(v))

    def _whole(self, v: Array) -> Array:
        whole = self._fixed.copy()
        whole[self._moving] = v
        return whole

    def empty_set_error(self, local_rows: Indices) -> EmptySetError:
        """Names the player who has the first of these rows."""
        players = self._trader.players
        ends = np.cumsum([len(one.row_lower) for one in players])
        name = players[int(np.searchsorted(ends[:-1], local_rows[0], "right"))].name
        return _NamedEmptySetError(f"{name}: no point meets both its bounds and its local rows")

    # What a point means

    def _totals(self, solve: SolveState) -> Array:
        """The totals that the root has told; before that, the totals that the prices imply."""
        if solve.totals is not None:
            return solve.totals
        return np.clip(ratio(solve.path.best.lam, self._slope), self._floor, self._ceiling)

    def multipliers(self, solve: SolveState, converged: bool) -> Array:
        """Each row's price less its slope's part. In the end, this is zero unless a limit binds."""
        totals = self._totals(solve)
        at_floor, at_ceiling = np.isfinite(self._floor), np.isfinite(self._ceiling)
        if converged:
            at_floor, at_ceiling = totals <= self._floor, totals >= self._ceiling
        beyond = solve.path.best.lam - self._slope * totals
        return np.where(np.where(beyond > 0, at_ceiling, at_floor), beyond, 0.0)

    def single_limits(self, multipliers: Array) -> Array:
        """The multipliers in the order of `limits`. An `at_least` limit gets a positive one."""
        rows, signs = self._singles
        return signs * multipliers[rows] + 0.0

    @cached_property
    def _singles(self) -> tuple[Indices, Array]:
        singles = limits(self._trader)
        rows = np.array([self._at[name][0] for name in singles], dtype=np.intp)
        signs = [-1.0 if one.sense == "at_least" else 1.0 for one in singles.values()]
        return rows, np.array(signs)

    def view(self, solve: SolveState, converged: bool, samples: int) -> SolverView:
        trader, best = self._trader, solve.path.best
        x, multipliers = self.x(best.v), self.multipliers(solve, converged)
        singles = zip(limits(trader).items(), self.single_limits(multipliers).tolist(), strict=True)
        priced = {
            name: one.model_copy(update={"multiplier": value}) for (name, one), value in singles
        }
        totals = self.by_name(self._totals(solve))
        prices = _expected_prices(trader, totals)
        if solve.totals is None:  # without a slope, prices imply none
            totals = {
                name: totals[name] for name in totals if trader.stakes[name].total.slope.any()
            }
        marked = np.zeros(len(self.rows))
        marked[self.rows[:0] if solve.conflict is None else solve.conflict] = 1.0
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
            gap=best.gap,
            conflict={k: np.flatnonzero(one).tolist() for k, one in involved.items() if one.any()},
        )

    def views_by_player(self, whole: SolverView) -> Iterator[tuple[Trader, slice, SolverView]]:
        """For each player of a batch: its variables, and its own part of the view at the end."""
        trader = self._trader
        if not trader.members:
            yield trader, slice(trader.size), whole
            return
        stakes = {name: trader.stakes[name] for name in whole.limits}
        uses = {name: iter((one.A @ whole.x + one.offset).tolist()) for name, one in stakes.items()}
        common: dict[tuple[str, ...], SolverView] = {}
        for member, at in trader.with_variables():
            if (names := tuple(member.stakes)) not in common:
                common[names] = whole._replace(
                    limits=_only(whole.limits, names),
                    totals=_only(whole.totals, names),
                    multipliers=_only(whole.multipliers, names),
                    margins=_only(whole.margins, names),
                    conflict=_only(whole.conflict, names),
                )
            view = common[names]
            yield (
                member,
                at,
                view._replace(
                    x=whole.x[at],
                    x_error=whole.x_error[at],
                    use={name: next(uses[name]) for name in view.limits},
                    prices=_expected_prices(member, view.totals),
                ),
            )

    def _sampling_error(self, x: Array, samples: int) -> Array:
        """The standard error of c over the curvature, where no bound holds x."""
        trader = self._trader
        if not samples:
            return np.zeros(len(x))
        curvature = trader.Q.main_diagonal()
        for stake in trader.stakes.values():
            slope = np.tile(stake.total.slope, stake.count)[stake.A.rows]
            curvature += summed_by(stake.A.columns, stake.A.values**2 * slope, len(x))
        variance = np.concatenate([one.c.variance for one in trader.players])
        free = (trader.lower < x) & (x < trader.upper)
        return ratio(np.sqrt(variance / samples), curvature) * free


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


def _expected_prices(trader: Trader, totals: Mapping[str, Array]) -> dict[str, float] | None:
    """The expected prices in a Cournot company's markets."""
    if trader.demand is None:
        return None
    sold = np.concatenate([totals[name] for name in trader.labels])
    expected = trader.demand.intercept - trader.demand.slope * sold
    return dict(zip(trader.labels, expected.tolist(), strict=True))


def _only(values: Mapping[str, T], names: Sequence[str]) -> dict[str, T]:
    return {name: values[name] for name in names if name in values}
