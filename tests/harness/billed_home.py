"""A simulated home that keeps a ledger, beside the truth of its meter and its charger."""

import random
from collections import Counter
from datetime import datetime
from functools import partial
from zoneinfo import ZoneInfo

import nashmesh
from nashmesh.live.control.dispatch import HOME
from nashmesh.records.charging import SessionReading
from nashmesh.simulation.site.house import House
from nashmesh.simulation.site.street import Street
from nashmesh.simulation.site.world import World
from nashmesh.storage.ledger_files import LedgerFiles

ZONE, HOUR, BEAT, FEE = ZoneInfo("Europe/Berlin"), 3600.0, 300.0, 0.1
PRICES = [0.30, 0.10, 0.20, 0.40]
CARDS = ["=cmd|' /C calc'!A0", "<b>007</b>", ""]


class Unreliable(LedgerFiles):
    """Once `cut` is set, the power fails within the next write."""

    cut = None

    def append(self, header, entries):
        sizes = {path: path.stat().st_size for path in self.paths()}
        super().append(header, entries)
        if cut := self.cut:
            self.cut, self._has_header, path = None, None, self.paths()[-1]
            cut(path, sizes.get(path, 0))


class BilledHome:
    """`truth` has, for each month, the energies and costs that its meters have counted."""

    def __init__(self, folder, start, has_registers=True, seed=0, name="ash"):
        devices = {
            "load": {"power": [0.4, 0.3, 0.9, 0.6]},
            "solar": {"power": [0, 0, 2.5, 0]},
            "meter": {"import_fee": FEE},
            "ev": {"power": 7, "energy": 0, "arrives": 0, "leaves": 0},
        }
        game = nashmesh.Game(
            kind="market",
            periods=4,
            start=start,
            timezone="Europe/Berlin",
            units={"power": "kW", "money": "€"},
            markets={"grid": {"price": PRICES, "at_most": 12}},
            players={name: devices},
        )
        self.name, self.rng = name, random.Random(seed)
        self.first = round(datetime.fromisoformat(start).replace(tzinfo=ZONE).timestamp() / HOUR)
        self.world = World.of(game, self.first, None, BEAT)
        self.site, file = self.world.sites[name], game.trader_files[name]
        self.site.ledger, self.site.with_chargers = Unreliable(folder), ("ev",)
        self.house = House(file, self.world.timetable.window(game.sources, self.first))
        self.house.meter.has_registers = has_registers
        phase = self.first * HOUR - 4 * BEAT + 1e-3  # the node starts a moment before that
        Street(self.world, {name: self.house}, game.sources, phase=phase).on_sample = self._count
        self.truth, self.sessions, self._told = {}, [], None

    def run(self, days, faults=()):
        """Each day has a car's stay, an oven, and one of each of the faults."""
        rng, world = self.rng, self.world
        for day in range(days):

            def later(hours, action, day=day):
                world.at((self.first + 24 * day + hours) * HOUR - world.now, action)

            later(begins := rng.uniform(1, 19), partial(self._arrive, rng.uniform(5, 14)))
            later(begins + 4, self._leave)
            later(begins := rng.uniform(1, 20), partial(setattr, self.house, "oven", 2.0))
            later(begins + 1, partial(setattr, self.house, "oven", 0.0))
            for fault in faults:
                later(rng.uniform(1, 19), partial(fault, self))
        world.run_until(self.first + 24 * days, 0.01)

    def total(self, key):
        return sum(month[key] for month in self.truth.values())

    # Faults

    def kill(self):
        self.world.crash(self.name, self.rng.choice([5, 400, 5000]))

    def cut_power(self):
        def tear(path, size):
            data = path.read_bytes()
            kept = self.rng.randrange(size, len(data))
            path.write_bytes(data[:kept] + b"\0" * self.rng.choice([0, len(data) - kept]))
            self.world.at(0, self.kill)

        self.site.ledger.cut = tear

    def fill_disk(self):
        self.site.disk_is_full = True
        self.world.at(3.3 * HOUR, partial(setattr, self.site, "disk_is_full", False))

    def set_clock(self):
        self.site.offset = self.rng.choice([-2.4, 1.7]) * HOUR
        self.world.at(0.8 * HOUR, partial(setattr, self.site, "offset", 0.0))

    # The charger

    def _arrive(self, energy):
        self.house.plug_in("ev", energy)
        card, now = CARDS[len(self.sessions) % len(CARDS)], self.world.now
        self.sessions.append(
            SessionReading(f"s{len(self.sessions)}", "ev", "box", card, now, now, 0.0)
        )
        if self.site.node:
            self.world.give(self.name, {"ev": {"energy": energy, "leaves": 3.0}})

    def _leave(self):
        self.house.unplug("ev")
        self.sessions[-1] = self.sessions[-1]._replace(has_ended=True, time=self.world.now)

    def _count(self, draws, _totals):
        now, hours, site = self.world.now, BEAT / HOUR, self.site
        if site.node:  # after a restart it repeats what it knows, as the real bridge does
            for reading in self.sessions[-1 if self._told is site.node else -3 :]:
                site.node.ledger.read_session(reading, self.world.clock(site))
            self._told = site.node
        energy, charged = draws[self.name][HOME] * hours, self.house.powers["ev"] * hours
        price = PRICES[(int(now // HOUR) - self.first) % len(PRICES)]
        month = self.truth.setdefault(f"{datetime.fromtimestamp(now, ZONE):%Y-%m}", Counter())
        month["energy"] += energy
        month["cost"] += energy * price + FEE * max(energy, 0)
        month["charged"] += charged
        month["charging cost"] += charged * (price + FEE)
        if charged:
            last = self.sessions[-1]
            self.sessions[-1] = last._replace(energy=last.energy + charged, time=now)
            if site.node:
                site.node.ledger.read_session(self.sessions[-1], self.world.clock(site))
