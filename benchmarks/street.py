"""A month of a street at its transformer, with faults and wrong forecasts, in virtual time.

python benchmarks/street.py [GAME [DAYS]]

GAME is a day of a market named grid, with stays in periods; without one, the households are made
up. It is turned into hourly slots of twelve heartbeats. The nodes are the real ones, with two
savings: a group's equilibrium is computed in one piece, by the same newton and on/off search, and
a pending plan keeps the agreed schedule, which the fast loop cuts to fit.

Beside it runs a central controller without faults. It serves cars in the order of their arrival,
from what the other loads leave of 98% of the limit.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import random
import sys
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import nashmesh
from harness import HERE, scratch, table
from live import households
from nashmesh.game.batch import stacked
from nashmesh.live.model.home import Home
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Term, Timetable
from nashmesh.on_off.program import OnOffNewton
from nashmesh.simulation.site.simulated_home import SimulatedDevice

sys.path.append(str(HERE.parent / "tests"))

from live_stand_ins import SumOfWishes

from nashmesh.simulation.site.world import World

FIRST, HOUR, BEAT = 24 * 20_000, 3600.0, 300.0
STEP = BEAT / 2 / HOUR  # hours between two samples
CAR, PUMP, APPLIANCE = ("ev", "charge"), ("heat_pump", "power"), ("appliance", "power")
CHARGE, DISCHARGE, SUN = ("battery", "charge"), ("battery", "discharge"), ("solar", "output")


def hourly(game: nashmesh.Game) -> tuple[dict, dict]:
    """The tables of its market and of its players, for 24 periods."""
    window, per_hour = game.file.window(game.sources), game.file.periods // 24

    def converted(key: str, value: object) -> object:
        if key in ("arrives", "earliest"):
            return math.ceil(value / per_hour)
        if key in ("leaves", "latest"):
            return value // per_hour
        if key == "profile":
            return [sum(value[k : k + per_hour]) / per_hour for k in range(0, len(value), per_hour)]
        if isinstance(value, dict | list):
            return window.profile(value).reshape(24, per_hour).mean(axis=1).tolist()
        return value

    def each(keys: dict) -> dict:
        return {key: converted(key, value) for key, value in keys.items()}

    players = {
        name: {device: each(keys) for device, keys in player.devices.items()}
        for name, player in game.file.players.items()
    }
    return each(game.file.markets["grid"]), players


class TrueHouse:
    """What really happens in a home. Its file is only a forecast of that."""

    def __init__(self, name: str, devices: dict, days: int) -> None:
        self.name, self.file = name, devices
        self._load, self._sun, self._ovens, self._trips = [], [], [], []
        for day in range(days + 1):
            rng = random.Random(f"{name}/{day}")
            self._load += [rng.lognormvariate(-0.045, 0.3) for _ in range(24)]
            self._sun.append(random.Random(day).uniform(0.2, 1.3))
            self._ovens.append((rng.uniform(5, 9), rng.choice([0, 0.6, 1.2])))
            self._trips.append((rng.uniform(-1.5, 1.5), rng.uniform(0.5, 1.5)))
        self.devices = defaultdict(SimulatedDevice)
        self.devices[CAR].least = devices.get("ev", {}).get("min_power", 0)
        self.devices[SUN].sign = self.devices[DISCHARGE].sign = -1.0
        battery = devices.get("battery", {"capacity": 0})
        self.stored = battery.get("stored", battery["capacity"] / 2)
        self.temperature = devices.get("heat_pump", {}).get("temperature", 0.0)
        self.arrived, self.needs, self.is_charging = None, 0.0, False
        self.wanted = self.missing = self.starts = self.too_cold = 0.0

    def at(self, device: str, key: str, hours: float, otherwise: float = 0.0) -> float:
        value = self.file.get(device, {}).get(key, otherwise)
        return value[int(hours) % 24] if isinstance(value, list) else value

    def load(self, hours: float) -> float:
        begins, lasts = self._ovens[int(hours // 24)]
        oven = 3.0 if begins <= hours % 24 < begins + lasts else 0.0
        return self.at("load", "power", hours) * self._load[int(hours)] + oven

    def sun(self, hours: float) -> float:
        return self.at("solar", "power", hours) * self._sun[int(hours // 24)]

    def move_car(self, hours: float) -> bool:
        """Returns whether it has just been plugged in."""
        if not (car := self.file.get("ev")):
            return False
        late, factor = self._trips[int(hours // 24)]
        is_here = car["arrives"] + late <= hours % 24 < car["leaves"]
        if is_here and self.arrived is None:
            room = car["power"] * (car["leaves"] - hours % 24 - 1)
            self.arrived, self.needs = hours, min(car["energy"] * factor, room)
            self.wanted += self.needs
            return True
        if not is_here and self.arrived is not None:
            self.missing += self.needs
            self.arrived, self.needs = None, 0.0
        return False

    def draw(self, hours: float) -> float:
        """Its net power for one step, which moves its stores on."""
        devices, now, at = self.devices, hours * HOUR, partial(self.at, hours=hours)
        efficiency = at("battery", "efficiency", otherwise=1.0)
        devices[CAR].most, devices[SUN].most = self.needs / STEP, self.sun(hours)
        devices[CHARGE].most = max(at("battery", "capacity") - self.stored, 0) / STEP / efficiency
        devices[DISCHARGE].most = max(self.stored, 0) * efficiency / STEP
        powers = defaultdict(float, {key: device.power(now) for key, device in devices.items()})
        self.needs = max(self.needs - powers[CAR] * STEP, 0.0)
        self.starts += powers[CAR] > 1e-6 and not self.is_charging
        self.is_charging = powers[CAR] > 1e-6
        self.stored += STEP * (powers[CHARGE] * efficiency + powers[DISCHARGE] / efficiency)
        if pump := self.file.get("heat_pump"):
            lost = pump["loss"] * (self.temperature - at("heat_pump", "outside"))
            self.temperature += (
                STEP * (at("heat_pump", "cop") * powers[PUMP] - lost) / pump["inertia"]
            )
            self.too_cold = max(self.too_cold, at("heat_pump", "low") - self.temperature)
        self.car_power = powers[CAR]
        return self.load(hours) + sum(powers.values())

    def tell(self, setpoints: dict, hours: float) -> None:
        for variable in (CAR, PUMP, APPLIANCE, CHARGE, DISCHARGE, SUN):
            self.devices[variable].tell(setpoints.get(variable, 0.0), BEAT, hours * HOUR)


class Transformer:
    """The limit is dimmed by a third for two hours on every fifth evening."""

    def __init__(self, market: dict, players: dict, days: int) -> None:
        self.market = market
        self.houses = {name: TrueHouse(name, devices, days) for name, devices in players.items()}
        self.bill = self.largest = self.longest = self.over = self.total = self.hours = 0.0

    def limit(self, hours: float) -> float:
        is_dimmed = hours // 24 % 5 == 2 and 10.3 <= hours % 24 < 12.3
        return self.market["at_most"] * (2 / 3 if is_dimmed else 1)

    def sample(self, hours: float) -> dict[str, float]:
        powers = {name: house.draw(hours) for name, house in self.houses.items()}
        self.total, self.hours = sum(powers.values()), hours
        price = self.market["price"][int(hours) % 24] + self.market.get("slope", 0) * self.total
        fees = (
            one.at("meter", "import_fee", hours) * max(powers[k], 0)
            for k, one in self.houses.items()
        )
        self.bill += STEP * (price * self.total + sum(fees))
        excess = self.total - self.limit(hours)
        uncontrolled = sum(house.load(hours) for house in self.houses.values())
        is_over = excess > 1e-3 and uncontrolled < self.limit(hours)
        self.over = self.over + 0.5 if is_over else 0.0
        self.longest = max(self.longest, self.over)
        self.largest = max(self.largest, excess if is_over else 0.0)
        return powers

    def row(self, name: str) -> list[str]:
        houses, days = self.houses.values(), self.hours / 24
        cars = sum("ev" in house.file for house in houses)
        missing, wanted = (
            sum(getattr(one, key) for one in houses) for key in ("missing", "wanted")
        )
        return [
            name,
            f"{self.longest:g} heartbeats",
            f"{self.largest:.1f} kW",
            f"{missing:.0f} of {wanted:,.0f} kWh",
            f"{sum(house.starts for house in houses) / cars / days:.1f}",
            f"{max(house.too_cold for house in houses):.1f} °C",
            f"{self.bill:,.0f}",
        ]


class BatchedHome(Home):
    """The members of a group share one computation, once a sum has gone round their tree."""

    groups: dict[bytes, dict] = {}  # noqa: RUF012

    def program(self, group, secret):
        traders = self.groups.setdefault(group.key, {})
        traders[self.name] = super().program(group, secret).player
        while len(self.groups) > 8:
            del self.groups[next(iter(self.groups))]
        return SumOfWishes(self.name, group, [0.0, 0.0])

    def proposal(self, program, group):
        members = self.groups[group.key]
        if not isinstance(members[self.name], SimpleNamespace):
            solver = OnOffNewton(stacked(list(members.values())), self._settings)
            for _ in solver.run():
                pass
            views = {one.name: (one, view) for one, _, view in solver.views()}
            bought = sum(one.stakes["grid"].addend(view.x) for one, view in views.values())
            for name, (_, view) in views.items():
                members[name] = SimpleNamespace(
                    progress=solver.progress,
                    standing=lambda view=view: view,
                    bought={"grid": bought},
                )
        self._view = members[self.name].standing()
        return super().proposal(members[self.name], group)

    def _solved_alone(self, limits, state, size, allowed):
        if state == "pending":
            return self._draft(limits, self._view, {}, state, size, allowed)
        return super()._solved_alone(limits, state, size, allowed)


class Community:
    """Each day a node is down and one is cut off, for up to three hours. 1% of messages is lost."""

    def __init__(self, market: dict, players: dict, days: int) -> None:
        game = nashmesh.Game(kind="market", periods=24, markets={"grid": market}, players=players)
        timetable = Timetable.of(game.file, Term(heartbeat=BEAT))
        homes = {
            name: partial(BatchedHome, file, game.sources, game.settings, timetable)
            for name, file in game.trader_files.items()
        }
        self.world = world = World(timetable, homes, FIRST, loss=0.01)
        self.street, self._limit, self._samples = Transformer(market, players, days), None, 0
        world.on_setpoints = lambda name, told: self.street.houses[name].tell(told, self._hours())
        self._unsaid: set[str] = set()
        begins, rng = FIRST * HOUR - world.now, random.Random(0)
        world.at(begins + BEAT / 4, self._sample)
        for day in range(days):
            for fault in (world.crash, self._cut_off):
                action = partial(fault, rng.choice(list(players)), rng.uniform(0.1, 3) * HOUR)
                world.at(begins + (24 * day + rng.uniform(0, 24)) * HOUR, action)

    def _hours(self) -> float:
        return self.world.now / HOUR - FIRST

    def _cut_off(self, name: str, seconds: float) -> None:
        self.world.offline.add(name)
        self.world.at(seconds, partial(self.world.offline.discard, name))
        self.world.at(seconds, partial(self.world.reconnect, name))

    def _sample(self) -> None:
        world, street, hours = self.world, self.street, self._hours()
        world.at(BEAT / 2, self._sample)
        self._samples += 1
        if (limit := street.limit(hours)) != self._limit:
            self._limit, news = limit, Announcement(values=[limit])
            world.announce("limit", lambda node, now: node.take_news("grid", "at_most", news, now))
        self._unsaid |= {name for name, house in street.houses.items() if house.move_car(hours)}
        powers = street.sample(hours)
        for name, house in street.houses.items():
            if world.is_running(world.sites[name]) and name not in world.offline:
                self._report(house, hours)
        if self._samples % 2:
            for name, power in powers.items():
                world.read_meter(name, power)
            world.read_total("grid", street.total)

    def _report(self, house: TrueHouse, hours: float) -> None:
        """A car says when it is plugged in; stores are read every three hours, as a slot ends."""
        values = {}
        if house.name in self._unsaid:
            self._unsaid.remove(house.name)
            planned = self.world.timetable.first_unplanned(self.world.now) - FIRST
            leaves = hours // 24 * 24 + house.file["ev"]["leaves"] - planned
            values["ev"] = {"energy": house.needs, "leaves": float(leaves)}
        if self._samples % 72 == 16:
            plan = self.world.sites[house.name].node.plan(FIRST + int(hours))
            values |= _stores_at_the_end_of_the_slot(house, plan, hours)
        if values:
            with suppress(nashmesh.InputError):
                self.world.give(house.name, values)


def _stores_at_the_end_of_the_slot(house: TrueHouse, plan, hours: float) -> dict:
    values, left = {}, 1 - hours % 1
    if plan and "battery" in house.file:
        net = plan.devices["battery"]["charge"][0] - plan.devices["battery"]["discharge"][0]
        stored = np.clip(house.stored + left * net, 0, house.file["battery"]["capacity"])
        values["battery"] = {"stored": float(stored)}
    if "heat_pump" in house.file:
        values["heat_pump"] = {"temperature": house.temperature}
    return values


def first_come_first_served(market: dict, players: dict, days: int) -> Transformer:
    """Batteries cover their own homes, pumps follow thermostats, and appliances start at once."""
    street = Transformer(market, players, days)
    for step in range(round(24 * days / STEP)):
        hours = (step + 0.5) * STEP
        for house in street.houses.values():
            house.move_car(hours)
        street.sample(hours)
        if step % 2:
            continue
        houses = sorted(street.houses.values(), key=lambda house: house.arrived or math.inf)
        others = street.total - sum(house.car_power for house in houses)
        room = 0.98 * street.limit(hours) - others
        for house in houses:
            told = _unmanaged(house, hours)
            if house.needs and room >= max(house.devices[CAR].least, 0):
                told[CAR] = min(house.file["ev"]["power"], room)
                room -= told[CAR]
            house.tell(told, hours)
    return street


def _unmanaged(house: TrueHouse, hours: float) -> dict:
    told, at = {SUN: math.inf}, partial(house.at, hours=hours)
    if "heat_pump" in house.file:
        lack = at("heat_pump", "low") + 0.5 - house.temperature
        told[PUMP] = at("heat_pump", "power") * min(max(2 * lack, 0), 1)
    if appliance := house.file.get("appliance"):
        period = int(hours) % 24 - appliance["earliest"]
        told[APPLIANCE] = (
            appliance["profile"][period] if 0 <= period < len(appliance["profile"]) else 0
        )
    net = house.load(hours) - house.sun(hours) + told.get(PUMP, 0) + told.get(APPLIANCE, 0)
    most = at("battery", "power")
    has_energy = house.stored > at("battery", "reserve")
    return told | {CHARGE: min(max(-net, 0), most), DISCHARGE: min(max(net, 0), most) * has_energy}


def month(path: Path | None = None, days: int = 30) -> None:
    """Prints the figures so far after each day."""
    with scratch() as folder:
        market, players = hourly(nashmesh.load(path or households(folder, 10, 24)))
    community = Community(market, players, days)
    header = ["", "longest overload", "largest", "missing in cars", "starts a car and day"]
    for done in range(1, days + 1):
        community.world.run_until(FIRST + 24 * done)
        central = first_come_first_served(market, players, done)
        rows = [community.street.row("nashmesh"), central.row("first come, first served")]
        title = f"{done} days of {len(players)} homes under a limit of {market['at_most']:g} kW"
        table(title, [*header, "coldest below band", "bill"], rows)


if __name__ == "__main__":
    month(*map(Path, sys.argv[1:2]), *map(int, sys.argv[2:3]))
