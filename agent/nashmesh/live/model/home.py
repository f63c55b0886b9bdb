"""One player's plans for a slot: alone, in a group, and while the group has yet to agree."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nashmesh.config.documents import require_known
from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.window import data_in
from nashmesh.errors import InputError, NashmeshError
from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.trader import Place, Trader
from nashmesh.live.agreement.batch import BatchPooling, HomeBatch
from nashmesh.live.agreement.group_formation import Group
from nashmesh.live.agreement.loans import Loans
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.pooling import Contribution, Pooling, share
from nashmesh.live.control.dispatch import HOME, NO_TARGET, Target
from nashmesh.live.control.home_meter import Reading
from nashmesh.live.control.metering import Observations
from nashmesh.live.io.journal import Journal
from nashmesh.live.ledger.registers import REGISTERS
from nashmesh.live.model import first_period, inputs
from nashmesh.live.model.inputs import Values
from nashmesh.live.model.intake import Intake, Taken
from nashmesh.live.model.knowledge import Knowledge
from nashmesh.live.model.market_data import MarketData, digests
from nashmesh.live.model.news import MarketNews
from nashmesh.live.model.running import Starts
from nashmesh.live.model.targets import TargetBuilder, forecast_load
from nashmesh.live.timetable import Timetable
from nashmesh.on_off.loads import UNNOTICED
from nashmesh.on_off.program import OnOffNewton
from nashmesh.records.live import Agreement, InForce, Plan
from nashmesh.settings import Settings
from nashmesh.solver.base import SolverView
from nashmesh.words import quoted

_OVERRUN = 10  # times the price of missing energy, so that cars give way before limits do
_MOST_ITERATIONS = 300  # over all the trials of an on/off search
_NOTICEABLE = 1e-6
_METER = "meter"
_NO_READING = "meter.power must be one number, or a table with a number for each market"
_LOAN_UNIT = 1e-12  # loans are rounded down to this, so that they never add up to more than 0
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
        self.knowledge = Knowledge(file, sources, table, journal.known, journal.lasting)
        self.news = MarketNews(journal.announced)
        self.markets = MarketData(file, sources, table, self.news)
        self.loans = Loans(file.markets, table.ahead)
        self.shares = Shares(file.name, _portions_in(file), journal.members, self.loans)
        self.observations, self.starts = Observations(table), Starts()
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
        self.has_meter_feed = any(f"{name}.power" in file.player.inputs for name in self._meters)
        self._trader: Trader | None = None
        self._last_readable = 0
        self._last: Draft | None = None
        self._followed: Plan | None = None
        self._warm_group: int | None = None
        """The size of a group whose last plan the next may start from."""
        self._planned_with = self.news.announced, self.knowledge.lasting.weekly
        self.plans_before_jump: Mapping[int, Plan] = {}
        """Once the clock is back, the plans that devices had been following."""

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
            f"{name} {warning}"
            for name, device in self._file.player.equipment(window).items()
            if (warning := device.live_warning(self._usual, accounts.schedules.get(name, {})))
        ]

    def reread(self, sources: Sources, slot: int) -> None:
        """Raises InputError, and keeps the old data, if the new give no plan for the slot."""
        self._file.trader_for(self._timetable.window(sources, slot))
        self.knowledge.sources = sources
        self.markets = MarketData(self._file, sources, self._timetable, self.news)

    # Inputs

    def split_registers(self, values: Values) -> tuple[dict[str, float], Values]:
        """What the input gives as the meter's counters of energy, and the other values."""
        registers, others = {}, dict(values)
        for name in self._meters & values.keys():
            for key in values[name].keys() & set(REGISTERS):
                if not (inputs.is_number(reading := values[name][key]) and 0 <= reading < 1e15):
                    raise InputError(f"meter.{key} must be a number, and not negative")
                registers[key] = reading
                others[name] = {k: one for k, one in others[name].items() if k != key}
            if registers and not others[name]:
                del others[name]
        return registers, others

    def split_reading(self, values: Values) -> tuple[object, Values]:
        """What the input gives as the meter's power, if anything, and the other values."""
        power, others = None, dict(values)
        for name in self._meters & values.keys():
            if "power" in values[name]:
                others[name] = dict(values[name])
                if (power := others[name].pop("power")) is None:
                    raise InputError(_NO_READING)
                if not others[name]:
                    del others[name]
        return power, others

    def checked_reading(self, written: object, scale: float) -> Reading:
        """Raises InputError. `scale` is the largest limit or power in the file."""
        if isinstance(written, dict):
            require_known(
                ("meter", "power"), "market", [one[:100] for one in written], self._file.markets
            )
        powers: list[Any] = list(written.values()) if isinstance(written, dict) else [written]
        if not (powers and all(map(inputs.is_number, powers))):
            raise InputError(_NO_READING)
        inputs.require_plausible_power("meter.power", max(powers, key=abs), scale)
        return written if isinstance(written, dict) else powers[0]

    def take(self, values: Values, now: float, plans: Mapping[int, Plan] | None = None) -> Taken:
        """All or nothing; raises InputError. `plans` are those that the devices are following."""
        taken = Intake(self.knowledge, now, plans or {}).take(values)
        for name, keys in taken.values.items():
            if keys.keys() & {"energy", "charged", "stored", "temperature"}:
                self.observations.forget(name)
        return taken

    def power_scale(self, slot: int) -> float:
        return self.knowledge.power_scale(slot)

    def target(self, slot: int, plan: Plan | None, now: float | None = None) -> Target:
        """At the moment of the slot that is nearest to `now`; or else with all its cars there."""
        knowledge, latest = self.knowledge, self._last and self._last.plan
        starts = None if now is None else self.starts.times
        builder = TargetBuilder(self._usual, knowledge.cars, self._timetable, latest, now, starts)
        for values, data_slot in ((knowledge.present_values(), slot), ({}, self._last_readable)):
            with suppress(InputError):
                return builder.build(slot, plan, *knowledge.devices(data_slot, values))
        return NO_TARGET

    # Plans

    def prepare(self, slot: int, plans: Mapping[int, Plan]) -> bool:
        """Returns False if there is nothing to plan with."""
        plans, self.plans_before_jump = {**plans, **self.plans_before_jump}, {}
        self._slot, self.trouble, before = slot, None, plans.get(slot - 1)
        self._before = InForce(slot=slot - 1, allowance=before.allowance) if before else None
        self._followed = before if slot % self._timetable.plan_every and self._last else None
        if self._followed:
            self.knowledge.move_to(slot, plans, {})
            return True
        self._warm_group = before.group if before and self._may_start_from(before) else None
        self._planned_with = self.news.announced, self.knowledge.lasting.weekly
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

    def _may_start_from(self, last: Plan) -> bool:
        """Once an hour the search starts afresh, and so it does after news that is no reading."""
        in_an_hour = max(round(1 / self._file.hours), 1)
        known, readings = self.knowledge.known, {*inputs.READINGS, *inputs.PROGRESS}
        has_news = self._planned_with != (self.news.announced, self.knowledge.lasting.weekly)
        has_news |= any(keys.keys() - readings for keys in known.news.values())
        highest = max((abs(power) for powers in last.buys.values() for power in powers), default=0)
        is_sound = (
            last.state == "agreed" and last.shortfall <= UNNOTICED * highest * self._file.hours
        )
        return is_sound and not has_news and self._slot % in_an_hour > 0

    def _read(self, slot: int, plans: Mapping[int, Plan]) -> None:
        knowledge, player = self.knowledge, self._file.player
        window = self._timetable.window(knowledge.sources, slot)
        if self._usual and (errors := self.observations.load_correction(window.periods)):
            load: dict[str, object] = {
                "type": "load",
                "power": np.roll(errors, window.first).tolist(),
            }
            if weights := self.observations.error_weights:
                load["markets"] = weights
            player = player.model_copy(update={_CORRECTION: load})
        markets = self.markets.with_news(slot)
        file = self._file.model_copy(update={"markets": markets, "player": player})
        if slot != knowledge.known.slot:
            knowledge.move_to(slot, plans, self.observations.take_extra_energy())
            knowledge.note_starts(self.starts.times)
        trader = knowledge.trader(file, slot, self.observations.uptakes)
        _, devices = knowledge.devices(slot, knowledge.known.values)
        for name, device in devices.items():
            if device.need() and not device.stay_under_way(window):
                self.observations.forget(name)  # what it missed in one stay is not owed in the next
        if trader.accounts and (last := plans.get(slot - 1)):
            trader = replace(trader, accounts=replace(trader.accounts, last_plan=last.devices))
        self._trader = replace(trader, overrun_price=_OVERRUN * file.penalty(window) * file.hours)
        self._load, self._devices = forecast_load(devices, self._usual), (window, devices)
        self._last_readable = slot

    def program(self, group: Group, secret: bytes) -> Pooling | BatchPooling:
        links = sorted([*group.children, *filter(None, [group.parent])])
        trader = self._within(self._part(group.portions))
        trader = replace(trader, neighbours=tuple(links), place=Place(group.parent), secret=secret)
        pooling = partial(Pooling, settings=self._settings, secret=secret, pooled=group.portions)
        loans = {
            name: np.nan_to_num(upper) - np.nan_to_num(self._part(self.portions)[name][1])
            for name, (_, upper) in self._held().items()
        }
        contribution = Contribution(self.portions, loans, self._warm_group == group.size)
        if self.batch and group.batch:
            return BatchPooling(trader, contribution, group, self.batch, pooling)
        return pooling(trader, contributions={self.name: contribution})

    def alone(self) -> Draft:
        """Within what it holds: its share, and for the next slots what it has lent or borrowed."""
        if self._followed and self._last:
            plan = first_period.skipped(self._followed, self._before)
            return self._last._replace(plan=plan)
        limits = self._held()
        firm = {name: limits[name][1] for name in self._shares()}
        allowed = {name: share(1.0, float(one[0])) for name, one in firm.items()}
        self._last = self._with_firm(self._solved_alone(limits, "alone", 1, allowed), firm)
        return self._last

    def proposal(self, program: Pooling | BatchPooling, group: Group) -> tuple[Draft, Draft] | None:
        """The pending plan and the agreed one; None if the group has found no equilibrium."""
        if program.progress is None or program.progress.ending != "converged":
            return None
        standing, users = program.standing(), program.progress.census.users
        allowed, firm, pool, supplied = program.allotments[self.name]
        limits = {
            name: (lower, pool.get(name, upper))
            for name, (lower, upper) in self._part(group.portions).items()
        }
        agreed = self._draft(limits, standing, users, "agreed", group.size, allowed)
        agreed = self._last = self._with_firm(agreed, firm, group, supplied=supplied)

        held = self._held()
        lesser = {name: min(share(1.0, float(held[name][1][0])), allowed[name]) for name in allowed}
        target = self.target(self._slot, agreed.plan)
        if plan := first_period.cut_to(lesser, agreed.plan, target, *self._devices):
            pending = agreed._replace(plan=plan.model_copy(update={"state": "pending"}))
        else:
            pending = self._solved_alone(
                self._room(held, lesser, standing), "pending", group.size, lesser
            )
            tariffs = agreed.plan.model_dump(include={"prices", "tariff"})
            pending = pending._replace(plan=pending.plan.model_copy(update=tariffs))
        firm = {name: np.minimum(one, held[name][1]) for name, one in firm.items()}
        return self._with_firm(pending, firm, group), agreed

    def _room(self, held: Limits, most: Mapping[str, float], standing: SolverView) -> Limits:
        """For a pending plan, only the first period must be safe. The rest is planned again."""
        room = {}
        for name, (lower, upper) in held.items():
            buys = self._own.stakes[name].addend(standing.x)
            lower, upper = room[name] = np.minimum(lower, buys), np.maximum(upper, buys)
            if name in most:
                lower[0], upper[0] = min(lower[0], most[name]), most[name]
        return room

    def _held(self) -> Limits:
        limits = {}
        for name, (lower, upper) in self._part(self.portions).items():
            whole, portion = self._own.stakes[name].total.upper, self.portions[name]
            for k in range(self._timetable.ahead + 1):
                if 0 < whole[k] < np.inf:
                    upper[k] = whole[k] * self.loans.held(name, self._slot + k, portion)
            limits[name] = np.minimum(lower, upper), upper
        return limits

    def _with_firm(
        self,
        draft: Draft,
        firm: Mapping[str, Array],
        group: Group | None = None,
        supplied: Mapping[str, float] | None = None,
    ) -> Draft:
        """Under a limit that is not positive the old loans stay, as that limit may rise again."""
        loans: dict[str, list[float]] = {name: [] for name in firm}
        ahead: dict[str, list[float]] = {name: [] for name in firm}
        for name, powers in firm.items():
            portion, limits = self.portions[name], self._own.stakes[name].total.upper
            for k, limit in enumerate(limits[: self._timetable.ahead + 1].tolist()):
                if limit > 0:
                    loan = _rounded_down(float(powers[k]) / limit - portion)
                    ahead[name].append((portion + loan) * limit)
                else:
                    loan = _rounded_down(self.loans.held(name, self._slot + k, portion) - portion)
                    ahead[name].append(portion * limit)
                loans[name].append(loan)
        changes = {
            "loans": loans,
            "ahead": ahead,
            "supplied": supplied or {},
            "group_key": group and group.key.hex(),
        }
        return draft._replace(plan=draft.plan.model_copy(update=changes))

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
        solver.least_prices = state != "pending"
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
            tariff={
                name: _rounded(accounts.price(name, total, 0 * total))
                for name, total in standing.totals.items()
            },
            shortfall=sum(missing.values()),
            shortfalls=missing,
            excess=excess,
            load={name: power for name, power in self._load.items() if name != HOME},
            stays=self._partial_stays(accounts),
            heartbeat=table.heartbeat,
            before=self._before,
        )
        markets = {
            name: one._replace(lower=limits[name][0], upper=limits[name][1])
            for name, one in accounts.markets.items()
        }
        return Draft(plan, replace(accounts, markets=markets), standing, users)

    def _partial_stays(self, accounts: Accounts) -> dict[str, list[tuple[float, float]]]:
        stays: dict[str, list[tuple[float, float]]] = {}
        for car, arrives, leaves, _ in accounts.stays:
            if arrives % 1 or leaves % 1:
                begins, ends = (
                    (self._slot + t) * self._timetable.seconds for t in (arrives, leaves)
                )
                stays.setdefault(car, []).append((begins, ends))
        return stays


def _rounded_down(loan: float) -> float:
    """What is only the rounding error of a loan that was rounded before is not taken off again."""
    return round(math.floor(loan / _LOAN_UNIT + 1e-3) * _LOAN_UNIT, 12)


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
