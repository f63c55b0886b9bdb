"""One player's plans for a slot: alone, in a group, and while the group has yet to agree."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.window import data_in
from nashmesh.devices.ev import Car
from nashmesh.devices.own import NEXT, Own
from nashmesh.errors import InputError, NashmeshError
from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.trader import Place, Trader
from nashmesh.live.agreement.batch import BatchPooling, HomeBatch
from nashmesh.live.agreement.group_formation import Group
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.pooling import Pooling, allowance, share
from nashmesh.live.control.dispatch import HOME, NO_TARGET, Target
from nashmesh.live.control.metering import Observations
from nashmesh.live.io.journal import Journal
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import Values
from nashmesh.live.model.knowledge import Knowledge
from nashmesh.live.model.market_data import MarketData, digests
from nashmesh.live.model.news import MarketNews
from nashmesh.live.model.targets import TargetBuilder, forecast_load
from nashmesh.live.timetable import Timetable
from nashmesh.on_off.program import OnOffNewton
from nashmesh.records.live import Agreement, InForce, Plan
from nashmesh.settings import Settings
from nashmesh.solver.base import SolverView
from nashmesh.words import quoted

_OVERRUN = 10  # times the price of missing energy, so that cars give way before limits do
_MOST_ITERATIONS = 300  # over all the trials of an on/off search
_NOTICEABLE = 1e-6
_METER = "meter"
_CORRECTION = "meter.power"
"""The name of a load that stands for the error of the other loads' forecast."""

Limits = Mapping[str, tuple[Array, Array]]


class Draft(NamedTuple):
    """A plan, and what a status may show of it."""

    plan: Plan
    accounts: Accounts
    """With the limits that it was made under."""
    standing: SolverView
    users: Mapping[str, int]
    """How many players' plans are in each market's total."""


def require_market(file: PlayerFile) -> MarketPlayerFile:
    if not isinstance(file, MarketPlayerFile):
        raise InputError(f'only a game of kind "market" can be served, not {quoted(file.kind)}')
    return file


class Home:
    """`prepare` takes the inputs and the news for a slot, and plans are then made with those."""

    def __init__(
        self,
        file: MarketPlayerFile,
        sources: Sources,
        settings: Settings,
        table: Timetable,
        journal: Journal,
        batch: HomeBatch | None = None,
    ) -> None:
        if not settings.by_sums:
            raise InputError(f"live operation plans with newton, not with {settings.algorithm}")
        self.name, self._file, self._timetable = file.name, file, table
        most = min(settings.max_iterations, _MOST_ITERATIONS)
        self._settings = settings.overridden(
            tolerance=settings.tolerance or 1e-6, max_iterations=most
        )
        self.horizon = table.seconds, file.periods, file.hours
        self.root, self.roster, self.batch = settings.root, file.members, batch
        self.knowledge = Knowledge(file, sources, table, journal.known)
        self.news = MarketNews(journal.announced)
        self.markets = MarketData(file, sources, table, self.news)
        self.shares = Shares(file.name, _portions_in(file), journal.members)
        self.observations = Observations(table)
        self.portions: dict[str, float] = {}
        self.digests: dict[str, str] = {}
        """Both are by market, for the slot that is being planned."""
        self.trouble: str | None = None
        """Why the last plan was made from old data, or leaves the devices idle."""
        self.warnings: list[str] = []
        self.fit = True
        """False after its own problem had no solution, which would spoil a group's too."""

        self._usual = file.player.usual_markets(file.markets) if file.markets else {}
        self._meters = {_METER} - file.player.devices.keys() | {
            name for name, keys in file.player.devices.items() if keys.get("type", name) == _METER
        }
        fed = [target.rpartition(".")[0] for target in file.player.inputs]
        require_known(("inputs",), "device", fed, {_METER: {}, **file.player.devices})
        self._trader: Trader | None = None
        self._last_readable = 0

    @property
    def data_files(self) -> list[str]:
        """As the player's file names them."""
        tables = [
            self._file.player.devices,
            [one.model_extra for one in self._file.markets.values()],
        ]
        written = (table.get("series") or table["csv"] for _, table in data_in(tables))
        return sorted(
            {name for one in written for name in ([one] if isinstance(one, str) else one)}
        )

    def check(self, slot: int) -> list[str]:
        """At start-up. Returns warnings, and raises InputError for what no waiting would mend."""
        window = self._timetable.window(self.knowledge.sources, slot)
        try:
            accounts = self._file.trader_for(window).accounts
        except InputError as error:
            if any(
                str(self.knowledge.sources.path(name)) in str(error) for name in self.data_files
            ):
                return []
            raise
        assert accounts is not None
        return [
            f"{name} has no `state`, so each slot starts from its file's values"
            for name, device in self._file.player.equipment(window).items()
            if isinstance(device, Own)
            and not any(key.startswith(NEXT) for key in accounts.schedules.get(name, ()))
        ]

    def reread(self, sources: Sources, slot: int) -> None:
        """Raises InputError, and keeps the old data, if the new give no plan for the slot."""
        self._file.trader_for(self._timetable.window(sources, slot))
        self.knowledge.sources = sources
        self.markets = MarketData(self._file, sources, self._timetable, self.news)

    # Inputs

    def split_reading(self, values: Values, now: float) -> tuple[float | None, Values]:
        """The meter's reading of the home's power, if there is one, and the other values."""
        power, others = None, dict(values)
        for name in self._meters & values.keys():
            if "power" in values[name]:
                others[name] = dict(values[name])
                power = others[name].pop("power")
                if not inputs.is_number(power):
                    raise InputError(f"{name}.power must be one number")
                scale = self.power_scale(self._timetable.slot_at(now))
                inputs.require_plausible_power(f"{name}.power", power, scale)
                if not others[name]:
                    del others[name]
        return power, others

    def take(self, values: Values, now: float) -> bool:
        """All or nothing; raises InputError. Returns whether anything has changed."""
        has_changed = self.knowledge.take(values, now)
        for name, keys in values.items():
            if keys.keys() & {"energy", "charged", "stored", "temperature"}:
                self.observations.forget(name)
        return has_changed

    def power_scale(self, slot: int) -> float:
        return self.knowledge.power_scale(slot)

    def target(self, slot: int, plan: Plan | None) -> Target:
        knowledge = self.knowledge
        builder = TargetBuilder(self._usual, knowledge.cars, self._timetable)
        for values, data_slot in ((knowledge.present_values(), slot), ({}, self._last_readable)):
            with suppress(InputError):
                return builder.build(slot, plan, *knowledge.devices(data_slot, values))
        return NO_TARGET

    # Plans

    def prepare(self, slot: int, plans: Mapping[int, Plan]) -> bool:
        """Returns False if there is nothing to plan with."""
        self._slot, self.trouble, before = slot, None, plans.get(slot - 1)
        self._before = InForce(slot=slot - 1, allowance=before.allowance) if before else None
        try:
            self._read(slot, plans)
        except InputError as error:
            if self._trader is None:
                self.trouble = f"waiting for its data: {error}"
                return False
            self.trouble = f"planning with old data: {error}"
        portions, accounts = self.shares.portions(slot), self._own.accounts
        assert accounts is not None
        self.portions = {name: portions[name] for name in self._own.stakes}
        self.digests, self.warnings = digests(accounts), self.markets.run_out(slot)
        return True

    def _read(self, slot: int, plans: Mapping[int, Plan]) -> None:
        knowledge, player = self.knowledge, self._file.player
        window = self._timetable.window(knowledge.sources, slot)
        if self._usual and (errors := self.observations.load_correction(window.periods)):
            load = {"type": "load", "power": np.roll(errors, window.first).tolist()}
            player = player.model_copy(update={_CORRECTION: load})
        markets = self.markets.with_news(slot)
        file = self._file.model_copy(update={"markets": markets, "player": player})
        trader = knowledge.trader(file, slot, plans, self.observations.take_extra_energy())
        _, devices = knowledge.devices(slot, knowledge.known.values)
        for name, device in devices.items():
            if isinstance(device, Car) and not device.stay_under_way(window):
                self.observations.forget(name)  # what it missed in one stay is not owed in the next
        if trader.accounts and (last := plans.get(slot - 1)):
            trader = replace(trader, accounts=replace(trader.accounts, last_plan=last.devices))
        self._trader = replace(trader, overrun_price=_OVERRUN * file.penalty(window) * file.hours)
        self._load = forecast_load(devices, self._usual)
        self._last_readable = slot

    def program(self, group: Group, secret: bytes) -> Pooling | BatchPooling:
        links = sorted([*group.children, *filter(None, [group.parent])])
        trader = self._within(self._part(group.portions))
        trader = replace(trader, neighbours=tuple(links), place=Place(group.parent), secret=secret)
        pooling = partial(Pooling, settings=self._settings, secret=secret)
        if self.batch and group.batch:
            return BatchPooling(trader, group, self.batch, pooling)
        return pooling(trader)

    def alone(self) -> Draft:
        return self._solved_alone(self._part(self.portions), "alone", 1, self._shares())

    def proposal(self, program: Pooling | BatchPooling, group: Group) -> tuple[Draft, Draft] | None:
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
            return _of_group(
                group, self._draft(limits, standing, users, "pending", group.size, lesser), agreed
            )
        # It must be safe to follow if the rest never comes. Later periods will be planned again.
        room = {
            name: (np.minimum(lower, buys[name]), np.maximum(upper, buys[name]))
            for name, (lower, upper) in self._part(self.portions).items()
        }
        for name, most in lesser.items():
            lower, upper = room[name]
            lower[0], upper[0] = min(lower[0], most), most
        return _of_group(group, self._solved_alone(room, "pending", group.size, lesser), agreed)

    @property
    def _own(self) -> Trader:
        assert self._trader is not None
        return self._trader

    def _shares(self) -> dict[str, float]:
        limits = {name: float(stake.total.upper[0]) for name, stake in self._own.stakes.items()}
        return {name: share(self.portions[name], at) for name, at in limits.items() if at < np.inf}

    def _part(self, portions: Mapping[str, float]) -> Limits:
        return {
            name: (
                _scaled(stake.total.lower, portions[name]),
                _scaled(stake.total.upper, portions[name]),
            )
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
            OnOffNewton(replace(self._within(limits), place=Place(None)), self._settings),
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
            load={name: power for name, power in self._load.items() if name != HOME},
            heartbeat=table.heartbeat,
            before=self._before,
        )
        markets = {
            name: one._replace(lower=limits[name][0], upper=limits[name][1])
            for name, one in accounts.markets.items()
        }
        return Draft(plan, replace(accounts, markets=markets), standing, users)


def _of_group(group: Group, pending: Draft, agreed: Draft) -> tuple[Draft, Draft]:
    def keyed(draft: Draft) -> Draft:
        return draft._replace(plan=draft.plan.model_copy(update={"group_key": group.key.hex()}))

    return keyed(pending), keyed(agreed)


def _portions_in(file: MarketPlayerFile) -> dict[str, float]:
    portions = {}
    for name, market in file.markets.items():
        if market.portion is None:
            raise InputError(f"markets.{name}: give portion, this player's part of the limits")
        portions[name] = market.portion
    return portions


def _scaled(limits: Array, portion: float) -> Array:
    """Where there is no limit, even a portion of 0 has none."""
    scaled: Array = np.multiply(limits, portion, out=limits.copy(), where=np.isfinite(limits))
    return scaled


def _rounded(values: Array) -> list[float]:
    """To the digits that the solver vouches for, which also keeps a plan in one small packet."""
    noise = 1e-9 * np.abs(values).max()
    return [float(f"{value:.9g}") if abs(value) > noise else 0.0 for value in values.tolist()]
