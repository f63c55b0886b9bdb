"""One player's plans for a slot: alone, in a group, and while the group has yet to agree."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.kinds.market import OwnerFile
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError, NashmeshError
from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.trader import Place, Trader
from nashmesh.live.group_formation import Group
from nashmesh.live.knowledge import Knowledge, Known
from nashmesh.live.pooling import Pooling, allowance, share
from nashmesh.live.timetable import Timetable
from nashmesh.newton.program import Newton
from nashmesh.records.live import Agreement, InForce, Plan
from nashmesh.settings import Settings
from nashmesh.solver.base import SolverView
from nashmesh.words import quoted

_OVERRUN = 10  # times the price of missing energy, so that cars give way before limits do
_MOST_ITERATIONS = 100
_NOTICEABLE = 1e-6

Limits = Mapping[str, tuple[Array, Array]]


class Draft(NamedTuple):
    """A plan, and what a status may show of it."""

    plan: Plan
    accounts: Accounts
    """With the limits that it was made under."""
    standing: SolverView
    users: Mapping[str, int]
    """How many players' plans are in each market's total."""


def require_market(file: PlayerFile) -> OwnerFile:
    if not isinstance(file, OwnerFile):
        raise InputError(f'only a game of kind "market" can be served, not {quoted(file.kind)}')
    return file


class Home:
    """`prepare` takes the inputs for a slot, and the other methods plan with those."""

    def __init__(
        self, file: OwnerFile, sources: Sources, settings: Settings, table: Timetable, known: Known
    ) -> None:
        if not settings.by_sums:
            raise InputError(f"live operation plans with newton, not with {settings.algorithm}")
        self.name, self._file, self._sources, self._timetable = file.name, file, sources, table
        most = min(settings.max_iterations, _MOST_ITERATIONS)
        self._settings = settings.overridden(
            tolerance=settings.tolerance or 1e-6, max_iterations=most
        )
        self.knowledge = Knowledge(file, sources, table, known)
        self.horizon = table.seconds, file.periods, file.hours
        self.trouble: str | None = None
        """Why the last plan was made from old data, or leaves the devices idle."""
        self.fit = True
        """False after its own problem had no solution, which would spoil a group's too."""
        self.portions = {}
        for name, market in file.markets.items():
            if market.portion is None:
                raise InputError(f"markets.{name}: give portion, this player's part of the limits")
            self.portions[name] = market.portion
        fed = [target.rpartition(".")[0] for target in file.player.inputs]
        require_known(("inputs",), "device", fed, file.player.devices)
        self._trader: Trader | None = None

    def prepare(self, slot: int, plans: Mapping[int, Plan]) -> None:
        self._slot, self.trouble, before = slot, None, plans.get(slot - 1)
        self._before = InForce(slot=slot - 1, allowance=before.allowance) if before else None
        try:
            price = self._file.penalty(self._timetable.window(self._sources, slot))
            trader = self.knowledge.trader(slot, plans)
            self._trader = replace(trader, overrun_price=_OVERRUN * price * self._file.hours)
        except InputError as error:
            if self._trader is None:
                raise
            self.trouble = f"planning with old data: {error}"
        self.portions = {name: self.portions[name] for name in self._own.stakes}

    def program(self, group: Group, secret: bytes) -> Pooling:
        links = sorted([*group.children, *filter(None, [group.parent])])
        trader = self._within(self._part(group.portions))
        trader = replace(trader, neighbours=tuple(links), place=Place(group.parent))
        return Pooling(trader, self._settings, None, secret)

    def alone(self) -> Draft:
        return self._solved_alone(self._part(self.portions), "alone", 1, self._shares())

    def proposal(self, program: Pooling, group: Group) -> tuple[Draft, Draft] | None:
        """The pending plan and the agreed one; None if the group has found no equilibrium."""
        if program.progress is None or program.progress.ending != "converged":
            return None
        standing, stakes, shares = program.standing(), self._own.stakes, self._shares()
        buys = {name: stake.addend(standing.x) for name, stake in stakes.items()}
        allowed = {
            name: allowance(
                float(buys[name][0]),
                self.portions[name],
                float(stakes[name].total.upper[0]),
                float(program.bought[name][0]),
                group.portions[name],
            )
            for name in shares
        }
        limits, users = self._part(group.portions), program.progress.census.users
        agreed = self._draft(limits, standing, users, "agreed", group.size, allowed)
        lesser = {name: min(shares[name], allowed[name]) for name in shares}
        if all(buys[name][0] <= shares[name] for name in shares):
            return self._draft(limits, standing, users, "pending", group.size, lesser), agreed
        # It must be safe to follow if the rest never comes. Later periods will be planned again.
        room = {
            name: (np.minimum(lower, buys[name]), np.maximum(upper, buys[name]))
            for name, (lower, upper) in self._part(self.portions).items()
        }
        for name, most in lesser.items():
            lower, upper = room[name]
            lower[0], upper[0] = min(lower[0], most), most
        return self._solved_alone(room, "pending", group.size, lesser), agreed

    @property
    def _own(self) -> Trader:
        assert self._trader is not None
        return self._trader

    def _shares(self) -> dict[str, float]:
        limits = {name: float(stake.total.upper[0]) for name, stake in self._own.stakes.items()}
        return {name: share(self.portions[name], at) for name, at in limits.items() if at < np.inf}

    def _part(self, portions: Mapping[str, float]) -> Limits:
        return {
            name: (portions[name] * stake.total.lower, portions[name] * stake.total.upper)
            for name, stake in self._own.stakes.items()
        }

    def _within(self, limits: Limits) -> Trader:
        stakes = {
            name: replace(
                one, total=replace(one.total, lower=limits[name][0], upper=limits[name][1])
            )
            for name, one in self._own.stakes.items()
        }
        return replace(self._own, stakes=stakes)

    def _solved_alone(
        self, limits: Limits, state: Agreement, size: int, allowed: Mapping[str, float]
    ) -> Draft:
        solver, cause = (
            Newton(replace(self._within(limits), place=Place(None)), self._settings),
            None,
        )
        try:
            for _ in solver.run():
                pass
        except NashmeshError as error:
            cause = error.public
        ending = solver.progress.ending if solver.progress else None
        self.fit = ending == "converged"
        if not self.fit:
            self.trouble = f"its devices are left idle, for want of a plan: {cause or ending}"
        standing = solver.standing() if self.fit else self._idle()
        return self._draft(limits, standing, {}, state, size, allowed)

    def _idle(self) -> SolverView:
        own = self._own
        x = np.clip(0.0, own.lower, own.upper)
        totals = {name: stake.addend(x) for name, stake in own.stakes.items()}
        zeros = {name: 0 * total for name, total in totals.items()}
        return SolverView({}, x=x, totals=totals, multipliers=zeros, margins=zeros)

    def _draft(
        self,
        limits: Limits,
        standing: SolverView,
        users: Mapping[str, int],
        state: Agreement,
        size: int,
        allowed: Mapping[str, float],
    ) -> Draft:
        accounts, x, table = self._own.accounts, standing.x, self._timetable
        assert accounts is not None
        buys = {name: _rounded(values) for name, values in accounts.buys(x).items()}
        excess, shares = {}, self._shares()
        for name, most in allowed.items():
            if buys[name][0] - most > _NOTICEABLE * max(abs(shares[name]), *map(abs, buys[name])):
                excess[name] = buys[name][0] - most
            else:
                buys[name][0] = min(buys[name][0], most)
        missing = {name: energy for name, energy in accounts.shortfall(x).items() if energy > 0}
        plan = Plan(
            slot=self._slot,
            begins=table.begins(self._slot),
            until=table.begins(self._slot + 1),
            state=state,
            group=size,
            allowance=dict(allowed),
            share=shares,
            buys=buys,
            devices={
                device: {name: _rounded(values) for name, values in variables.items()}
                for device, variables in accounts.devices(x).items()
            },
            prices={
                name: _rounded(accounts.price(name, total, standing.multipliers[name]))
                for name, total in standing.totals.items()
            },
            shortfall=sum(missing.values()),
            shortfalls=missing,
            excess=excess,
            before=self._before,
        )
        markets = {
            name: one._replace(lower=limits[name][0], upper=limits[name][1])
            for name, one in accounts.markets.items()
        }
        return Draft(plan, replace(accounts, markets=markets), standing, users)


def _rounded(values: Array) -> list[float]:
    """To the digits that the solver vouches for, which also keeps a plan in one small packet."""
    noise = 1e-9 * np.abs(values).max()
    return [float(f"{value:.9g}") if abs(value) > noise else 0.0 for value in values.tolist()]
