"""Some days of a backtest: the real nodes on a street, and each baseline on a street of its own."""

import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from nashmesh.config.documents import validated
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.kinds.market_tables import Market
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window
from nashmesh.devices.ev import Car
from nashmesh.devices.flows import first
from nashmesh.devices.stays import Visitor
from nashmesh.errors import InputError
from nashmesh.live.agreement.batch import HomeBatch
from nashmesh.live.model.home import Home
from nashmesh.live.model.inputs import Values
from nashmesh.live.timetable import Timetable
from nashmesh.settings import Settings
from nashmesh.simulation.site.baselines import FirstCome, Uncontrolled
from nashmesh.simulation.site.house import Draws, House
from nashmesh.simulation.site.ledger import Bookkeeper, MarketTerms, Tally
from nashmesh.simulation.site.sessions import TrueStay
from nashmesh.simulation.site.street import Street
from nashmesh.simulation.site.world import World

DAY = 86_400.0
_OUTAGE_SECONDS = 360.0, 10_800.0
_REPORT_SECONDS = 3_600.0


class Scenario(NamedTuple):
    files: Mapping[str, MarketPlayerFile]
    settings: Settings
    timetable: Timetable
    truth: Sources
    forecast: Sources
    first: int
    """The slot with which the whole backtest begins."""
    sessions: Sequence[TrueStay]
    outage_seed: int | None


class Stretch:
    """Devices tell their node when a car comes, is full or goes, and report their state hourly."""

    def __init__(self, scenario: Scenario, first: int) -> None:
        self._scenario, self._first = scenario, first
        table = self._table = scenario.timetable
        self._replayed = {(stay.player, stay.device) for stay in scenario.sessions}
        batch = HomeBatch("backtest")
        homes = {
            name: partial(
                Home, self._as_known(file), scenario.forecast, scenario.settings, table, batch=batch
            )
            for name, file in scenario.files.items()
        }
        world = self._world = World(table, homes, first)
        for site in world.sites.values():
            site.has_home_broker = True

        def houses() -> dict[str, House]:
            window = table.window(scenario.truth, first)
            return {name: House(file, window) for name, file in scenario.files.items()}

        self._houses = managed = houses()
        self._first_come = FirstCome(houses(), managed)
        self._baselines = {
            "uncontrolled": Uncontrolled(houses(), managed),
            "first_come": self._first_come,
        }
        self._books = {"nashmesh": Bookkeeper(managed)}
        self._books |= {name: Bookkeeper(one.houses) for name, one in self._baselines.items()}
        street = Street(
            world, managed, scenario.truth, phase=table.begins(first) + table.heartbeat / 2
        )
        street.on_slot, street.on_sample = self._begin, self._sample
        self._leaves: dict[tuple[str, str], float] = {}
        """The devices that are there, and the Unix time at which each will go."""
        self._charging: set[tuple[str, str]] = set()
        self._next_stay = sum(
            self._time_of(one.arrives) < table.begins(first) for one in scenario.sessions
        )
        self._down: set[str] = set()
        self._first_come.down, self._first_come.cut_off = self._down, world.offline
        self._next_day = int((first - scenario.first) * table.seconds // DAY)

    def run(
        self, counted_from: int, end: int, is_last: bool, on_slot: Callable[[], None]
    ) -> dict[str, Tally]:
        """Slots before `counted_from` only bring the street into a usual state."""
        world = self._world
        for slot in range(self._first, end):
            world.run_until(slot)
            if slot == counted_from:
                for book in self._books.values():
                    book.tally = Tally()
            world.run_until(slot + 1)
            world.plans = {k: plans for k, plans in world.plans.items() if k >= slot}
            on_slot()
        for key, leaves in list(self._leaves.items()):
            if is_last or leaves <= world.now:
                self._leave(*key, has_ended=leaves <= world.now)
        return {name: book.tally for name, book in self._books.items()}

    def _as_known(self, file: MarketPlayerFile) -> MarketPlayerFile:
        """A node knows nothing of a replayed stay until the car is plugged in."""
        unknown = {
            name: table | {"energy": 0.0}
            for name, table in file.player.devices.items()
            if (file.name, name) in self._replayed
        }
        return file.model_copy(update={"player": file.player.model_copy(update=unknown)})

    def _time_of(self, period: float) -> float:
        return (self._scenario.first + period) * self._table.seconds

    # Each slot

    def _begin(self, slot: int) -> None:
        table, world = self._table, self._world
        window = table.window(self._scenario.truth, slot)
        for baseline in self._baselines.values():
            for name, house in baseline.houses.items():
                house.begin(window, self._houses[name].models)
        terms, now = self._terms(window), window.local_time(window.first)
        self._first_come.limits = {name: one.at_most for name, one in terms.items()}
        for book in self._books.values():
            book.begin(terms, 12 * now.year + now.month, window.hours)
        self._end_stays()
        self._begin_stays_of_the_files(window, slot)
        self._schedule_sessions(table.begins(slot + 1))
        while self._time_of(0) + DAY * self._next_day < table.begins(slot + 1):
            self._schedule_outages(self._next_day)
            self._next_day += 1
        every = max(round(_REPORT_SECONDS / table.seconds / table.plan_every), 1) * table.plan_every
        if (slot + 1) % every == 0:
            wait = max(table.opens(slot + 1) - world.now - table.heartbeat, 0.0)
            for name in self._houses:
                world.at(wait, partial(self._report, name))

    def _terms(self, window: Window) -> dict[str, MarketTerms]:
        tables = {
            name: one
            for file in self._scenario.files.values()
            for name, one in file.markets.items()
        }
        markets = {
            name: validated(Market, one.model_extra, (), window) for name, one in tables.items()
        }
        return {
            name: MarketTerms(
                first(one.price.mean), first(one.slope), first(one.total(window).upper)
            )
            for name, one in markets.items()
        }

    def _begin_stays_of_the_files(self, window: Window, slot: int) -> None:
        for name, house in self._houses.items():
            for key, model in house.models.items():
                if not isinstance(model, Visitor) or (name, key) in self._replayed:
                    continue
                stay = model.stay_under_way(window)
                if stay and (stay.begins == 0 or (slot == self._first and isinstance(model, Car))):
                    part = stay.leaves / (stay.leaves - min(stay.arrives, 0))  # of an earlier one
                    energy = part * model.energy_of_a_stay(window.hours)
                    arrives, leaves = ((slot + end) * self._table.seconds for end in stay)
                    arrive = partial(self._arrive, name, key, energy, leaves, part < 1)
                    if arrives > self._world.now:
                        self._world.at(arrives - self._world.now, arrive)
                    else:
                        arrive()

    def _schedule_sessions(self, until: float) -> None:
        sessions, world = self._scenario.sessions, self._world
        while self._next_stay < len(sessions):
            stay = sessions[self._next_stay]
            if (arrives := self._time_of(stay.arrives)) >= until:
                return
            self._next_stay += 1
            arrive = partial(self._arrive, *stay[:2], stay.energy, self._time_of(stay.leaves), True)
            world.at(max(arrives - world.now, 0.0), arrive)

    def _schedule_outages(self, day: int) -> None:
        if self._scenario.outage_seed is None:
            return
        rng, world = random.Random(f"{self._scenario.outage_seed}/{day}"), self._world
        for fault in (self._take_down, world.cut_off):
            begins = self._time_of(0) + DAY * (day + rng.random())
            outage = partial(fault, rng.choice(list(self._houses)), rng.uniform(*_OUTAGE_SECONDS))
            world.at(max(begins - world.now, 0.0), outage)

    def _take_down(self, name: str, seconds: float) -> None:
        self._down.add(name)
        self._world.crash(name, seconds)
        self._world.at(seconds, partial(self._down.discard, name))
        self._world.at(seconds + 1.0, partial(self._report, name))

    # Each heartbeat

    def _sample(self, draws: Mapping[str, Draws], _totals: Draws) -> None:
        now, hours = self._world.now, self._table.heartbeat_hours
        self._books["nashmesh"].add(draws, hours)
        for name, baseline in self._baselines.items():
            self._books[name].add(baseline.draw(now, hours), hours)
        for name, car in [one for one in self._charging if not self._needs(*one)]:
            self._charging.remove((name, car))
            self._say(name, {car: {"energy": 0.0}})
        self._end_stays(within=self._table.heartbeat / 2)

    # Stays, and what devices tell their nodes

    def _needs(self, name: str, device: str) -> float:
        return self._houses[name].states[device].get("energy", 0.0)

    def _arrive(self, name: str, device: str, energy: float, leaves: float, tells: bool) -> None:
        if (name, device) in self._leaves:
            self._leave(name, device)
        for book in self._books.values():
            book.houses[name].plug_in(device, energy)
        self._first_come.arrive(name, device)
        self._leaves[name, device] = leaves
        if isinstance(self._houses[name].models[device], Car):
            self._charging.add((name, device))
            if tells:
                self._say(name, {device: self._stay(name, device)})

    def _end_stays(self, within: float = 0.0) -> None:
        now = self._world.now + within
        for name, device in [key for key, leaves in self._leaves.items() if leaves <= now]:
            if (name, device) in self._replayed and (name, device) in self._charging:
                self._say(name, {device: {"leaves": 0.0}})
            self._leave(name, device)

    def _leave(self, name: str, device: str, has_ended: bool = True) -> None:
        del self._leaves[name, device]
        self._charging.discard((name, device))
        is_car = isinstance(self._houses[name].models[device], Car)
        for book in self._books.values():
            book.end_stay(name, device, is_missed=is_car and has_ended)

    def _stay(self, name: str, car: str) -> dict[str, object]:
        told: dict[str, object] = {"energy": self._needs(name, car)}
        if (name, car) in self._replayed:
            told["leaves"] = datetime.fromtimestamp(self._leaves[name, car], UTC).isoformat()
        return told

    def _report(self, name: str) -> None:
        house = self._houses[name]
        values: Values = {
            key: dict(house.states[key]) for key, one in house.models.items() if one.state()
        }
        values |= {car: self._stay(name, car) for home, car in self._charging if home == name}
        if values:
            self._say(name, values)

    def _say(self, name: str, values: Values) -> None:
        """A node that is down misses it. One that refuses it goes on, as a real one would."""
        if self._world.sites[name].node:
            with suppress(InputError):
                self._world.give(name, values)
