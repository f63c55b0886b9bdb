"""A home that wishes for random amounts, and whose group adds those up in place of solving."""

import struct
from types import SimpleNamespace
from typing import NamedTuple

from live_street import BATTERY_POWER, CAR, CAR_POWER, CHARGE, DISCHARGE
from nashmesh.live.agreement.membership import Shares
from nashmesh.live.agreement.pooling import allowance, share
from nashmesh.live.control.dispatch import HOME, Control, Target, Urgency
from nashmesh.live.control.metering import Observations
from nashmesh.live.model.news import MarketNews
from nashmesh.newton.sums.tree import Tree
from nashmesh.protocol.rounds import Round


class SumOfWishes:
    """A program that adds up two numbers over the group."""

    def __init__(self, name, group, wishes):
        self.name, self.wishes, self.progress = name, wishes, None
        self.neighbours = [*group.children, *filter(None, [group.parent])]
        below = len(group.children)
        self.tree = Tree(below if group.parent else None, tuple(range(below)))

    def hello(self, neighbour):
        return b"hello"

    def greet(self, neighbour, hello):
        pass

    def run(self, nonce):
        links, tree = range(len(self.neighbours)), self.tree
        yield Round.exchange(links, [b"hello"] * len(links), list)
        below = [struct.unpack("2d", one) for one in (yield from tree.gather(list))]
        total = struct.pack("2d", *map(sum, zip(self.wishes, *below, strict=True)))
        if tree.parent is not None:
            yield from tree.report(total)
            total = yield from tree.hear(bytes)
        yield from tree.tell([total] * len(tree.children))
        self.progress = SimpleNamespace(
            iteration=1, ending="converged", total=struct.unpack("2d", total)
        )


class StandInPlan(NamedTuple):
    slot: int
    state: str
    group: int
    group_key: str | None
    allowance: dict
    share: dict
    car: float
    battery: float


class StandInHome:
    """Its car takes all that the allowance has room for, so every plan is at the limit."""

    fit, knowledge = True, SimpleNamespace(known=None)
    root = batch = trouble = None

    def __init__(self, name, house, limits, portions, roster, timetable, rng, journal):
        self.name, self.roster, self.digests = name, roster, {}
        self._house, self._limits, self._table, self._rng = house, limits, timetable, rng
        self.horizon, self._car_news = (timetable.seconds, 1, 1.0), None
        self.news, self.observations = MarketNews(journal.announced), Observations(timetable)
        self.shares = Shares(name, portions, journal.members)
        own = {market: limits[market] for market in portions}
        self.markets = SimpleNamespace(file_limits=lambda _: own, require_sound=lambda *_: None)

    def split_reading(self, values, now):
        return None, values

    def take(self, values, now):
        self._car_news = self._table.first_unplanned(now), values["ev"].get("energy", 0.0)
        return True

    def target(self, slot, plan):
        house, car = self._house, plan.car if plan else 0.0
        weights = dict.fromkeys([*house.markets, HOME], 1.0)
        controls = [Control(CAR, car, weights, Urgency.CAR_THAT_CAN_WAIT, house.least)]
        if self._car_news and slot < self._car_news[0]:
            energy = self._car_news[1]
            changes = {"most": CAR_POWER, "extra_energy": energy} if energy else {"planned": 0.0}
            controls[0] = controls[0]._replace(**changes)
        if house.has_battery:
            battery = plan.battery if plan else 0.0
            controls.append(Control(CHARGE, max(battery, 0.0), weights, Urgency.BATTERY))
            controls.append(Control(DISCHARGE, min(battery, 0.0), weights, Urgency.BATTERY))
        return Target(
            group=plan and plan.group_key,
            group_size=plan.group if plan else 1,
            loans={k: plan.allowance[k] - plan.share[k] for k in plan.share} if plan else {},
            setpoints={one.variable: abs(one.planned) for one in controls},
            controls=controls,
            load=dict.fromkeys(weights, house.load),
            weights=weights,
        )

    def prepare(self, slot, plans):
        rng, begins = self._rng, self._table.begins(slot)
        self._slot, self.portions = slot, dict(self.shares.portions(slot))
        self._in_force = {k: self.news.limit_at(k, begins, self._limits[k]) for k in self.portions}
        self.digests = {market: repr(limit) for market, limit in self._in_force.items()}
        self._shares = {k: share(self.portions[k], self._in_force[k]) for k in self.portions}
        self._battery = self._house.has_battery * rng.choice([-1, -1, 0, 1]) * BATTERY_POWER
        self._wish = self._house.load + self._battery + rng.choice([0, 0, 3, CAR_POWER])
        return True

    def program(self, group, secret):
        wishes = [self._wish * (name in self.portions) for name in self._limits]
        return SumOfWishes(self.name, group, wishes)

    def alone(self):
        return self._draft("alone", None, self._shares)

    def proposal(self, program, group):
        totals = dict(zip(self._limits, program.progress.total, strict=True))
        new = {
            name: allowance(
                self._wish, portion, self._in_force[name], totals[name], group.portions[name]
            )
            for name, portion in self.portions.items()
        }
        lesser = {name: min(new[name], self._shares[name]) for name in new}
        return self._draft("pending", group, lesser), self._draft("agreed", group, new)

    def _draft(self, state, group, allowed):
        room = min(allowed.values()) - self._house.load
        battery = min(self._battery, max(room, 0.0))
        car = min(room - battery, CAR_POWER)
        size, key = (group.size, group.key.hex()) if group else (1, None)
        car = car if car >= self._house.least else 0.0
        plan = StandInPlan(self._slot, state, size, key, allowed, self._shares, car, battery)
        return SimpleNamespace(plan=plan)
