"""A group's run of `newton`, with the sums that pool its members' limits and share them out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, ratio
from nashmesh.game.trader import Trader
from nashmesh.live.agreement.loans import WHOLE
from nashmesh.newton.progress import NewtonProgress
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.on_off.program import OnOffNewton
from nashmesh.protocol.rounds import Rounds
from nashmesh.settings import Settings

_ROUNDING = 1e-14


class Contribution(NamedTuple):
    """What one member brings to its group, by market."""

    portions: Mapping[str, float]
    loans: Mapping[str, Array]
    """In each period, what the member holds beyond its share."""
    may_start_warm: bool = False


class Allotment(NamedTuple):
    """What one member takes from its group, in each market that has an upper limit."""

    allowance: dict[str, float]
    """What the member may draw in the first period."""
    firm: dict[str, Array]
    """The firm allowance of each period. These keep the limit even if nobody supplies anything."""
    pool: dict[str, Array]
    """The group's part of the limit."""
    supplied: dict[str, float]
    """By how much the members' allowances exceed their firm ones, in all."""


class Pooling(OnOffNewton):
    """The trader's limits are the members' shares together, and `pooled` are their portions."""

    bought: dict[str, Array]
    """After the run, the exact sum of the members' plans in each market."""
    allotments: dict[str, Allotment]
    """After the run, the allotment of each player that the trader holds."""

    def __init__(
        self,
        trader: Trader,
        settings: Settings,
        progress: NewtonProgress | None = None,
        secret: bytes | None = None,
        contributions: Mapping[str, Contribution] | None = None,
        pooled: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(trader, settings, progress, secret)
        self._contributions, self._pooled = contributions or {}, pooled or {}

    def _set_up(self, nonce: int, link_keys: tuple[bytes, ...]) -> Rounds[NewtonProgress]:
        state = yield from self._add_loans((yield from super()._set_up(nonce, link_keys)))
        is_willing = all(one.may_start_warm for one in self._contributions.values())
        return (yield from self._start_warm(state, is_willing))

    def _add_loans(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        """Move the limits by the loans from and to absent players, which are summed under masks."""
        if all(portion >= WHOLE for portion in self._pooled.values()):
            return state
        loans = [
            {name: loan for name, loan in one.loans.items() if self._pooled[name] < WHOLE}
            for one in self._contributions.values()
        ]
        (lent,) = yield from self._summed(loans)
        totals, first = {}, 0
        for name, total in state.census.totals.items():
            upper = total.upper + lent[first : (first := first + total.size)]
            totals[name] = replace(total, upper=np.maximum(upper, total.lower))
        agreement = state.agreement._replace(census=state.census._replace(totals=totals))
        self._open(agreement, self._channel.sums.count)
        return (yield from self._solve_again(replace(state, agreement=agreement)))

    def _conclude(self, state: NewtonProgress) -> Rounds[NewtonProgress]:
        state = yield from super()._conclude(state)
        if state.ending:
            yield from self._share_out(state)
        return state

    def _share_out(self, state: NewtonProgress) -> Rounds[None]:
        x, buys, idle, worst = self._form.x(state.solve.path.best.v), {}, {}, {}
        for trader, at in self.player.with_variables():
            player, stakes = trader.name, trader.stakes.items()
            buys[player] = {name: stake.addend(x[at]) for name, stake in stakes}
            idle[player] = {name: np.maximum(stake.offset, 0.0) for name, stake in stakes}
            worst[player] = {k: np.maximum(one, idle[player][k]) for k, one in buys[player].items()}
        rows = yield from self._summed(*(list(one.values()) for one in (buys, idle, worst)))
        self.bought, all_idle, all_worst = map(self._form.by_name, rows)

        self.allotments, above_firm = {}, []
        for player, contribution in self._contributions.items():
            allotment = self.allotments[player] = Allotment({}, {}, {}, {})
            for name, own in buys[player].items():
                if not np.isfinite(pool := state.census.totals[name].upper).all():
                    continue
                portion, pooled = contribution.portions[name], self._pooled[name]
                allotment.pool[name] = pool
                allotment.allowance[name] = allowance(
                    float(own[0]), portion, pool[0] / pooled, self.bought[name][0], pooled
                )
                own_needs = idle[player][name], worst[player][name]
                all_needs = all_idle[name], all_worst[name]
                allotment.firm[name] = firm_allowances(own_needs, all_needs, pool, portion / pooled)
            above_firm.append(
                {
                    name: np.full(len(firm), max(allotment.allowance[name] - firm[0], 0.0))
                    for name, firm in allotment.firm.items()
                }
            )
        supplied = self._form.by_name((yield from self._summed(above_firm))[0])
        for allotment in self.allotments.values():
            allotment.supplied.update({name: float(supplied[name][0]) for name in allotment.firm})

    def _summed(self, *tables: list[dict[str, Array]]) -> Rounds[Array]:
        """For each table of our own players' arrays, a row of the whole group's sums."""
        stakes = self.player.stakes.items()
        rows = [
            self._form.in_rows(
                [
                    sum((one[name] for one in table if name in one), np.zeros(stake.total.size))
                    for name, stake in stakes
                ]
            )
            for table in tables
        ]
        _, sums = yield from self._channel.sums.sweep(
            Addends(rows=np.array(rows)), lambda totals: Answer(rows=totals.rows)
        )
        return sums


def firm_allowances(
    own: tuple[Array, Array], everybody: tuple[Array, Array], pool: Array, part: float
) -> Array:
    """One member's firm allowances, which add up to the pool and count on nobody's supply.

    Each pair holds the power that is drawn with idle devices, and the larger of that and the plan.
    The pool covers the first before the second, and the member gets its `part` of what is left.
    Where the pool is not positive, the member gets its part of the pool.
    """
    (idle, worst), (all_idle, all_worst) = own, everybody
    firm = idle * np.minimum(ratio(pool, all_idle), 1.0)
    firm += (worst - idle) * np.clip(ratio(pool - all_idle, all_worst - all_idle), 0.0, 1.0)
    firm += part * np.maximum(pool - all_worst, 0.0)
    return np.where(pool > 0, firm, part * pool)


def allowance(buys: float, portion: float, limit: float, bought: float, pooled: float) -> float:
    """A member's plan, plus its part of what the group's plans leave over or lack.

    The allowances add up to no more than the group's shares, however badly the plans were solved.
    """
    doubt = _ROUNDING * (abs(buys) + portion * (abs(limit) + abs(bought) / pooled))
    return float(buys + portion * (limit - bought / pooled) - doubt)


def share(portion: float, limit: float) -> float:
    return portion * limit - 4e-16 * abs(portion * limit)
