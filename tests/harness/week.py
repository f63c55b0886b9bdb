"""Live homes over the night on which the clocks go forward, judged by what their devices do."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

import nashmesh
from nashmesh.simulation.site.world import World

ZONE = ZoneInfo("Europe/Berlin")
CLOCKS_CHANGE = datetime(2027, 3, 28, 3, tzinfo=ZONE)
CARS = {"ash": (4.14, 11, 24, 18, 7), "elm": (4.14, 11, 17, 20, 6), "oak": (1.38, 3.68, 14, 22, 8)}
"""Least and full power, energy, and the hours at which each comes and goes."""
WASH, WASH_FROM, WASH_UNTIL = [2.0, 0.3, 1.8], 21, 6
PUMP = {"power": 2.5, "cop": 3, "inertia": 5, "loss": 0.15, "outside": 2, "low": 20, "high": 22}
LIMIT = 9.0


class Days(NamedTuple):
    most_missing: float
    """The most energy that a car lacked when it left."""
    stays: int
    wrong_powers: int
    """Hours in which a car drew below its least power, or while it was away."""
    coldest: float
    warmest: float
    whole_runs: int
    wrong_runs: int
    peak: float


def street(periods):
    """It starts in winter. The night has room for little more than the cars and the pump."""
    players = {}
    for name, (least, power, energy, arrives, leaves) in CARS.items():
        car = {"power": power, "min_power": least, "energy": energy}
        car |= {"arrives": f"{arrives}:00", "leaves": f"{leaves}:00"}
        players[name] = {"load": {"power": 0.4}, "ev": car}
    wash = {"profile": WASH, "earliest": f"{WASH_FROM}:00", "latest": f"{WASH_UNTIL}:00"}
    players["elm"]["appliance"] = wash
    players["oak"]["heat_pump"] = PUMP | {"temperature": 21}
    price = 0.2 + 0.1 * np.cos(2 * np.pi * (np.arange(periods) - 3) / periods)
    return nashmesh.Game(
        kind="market",
        periods=periods,
        start="2027-01-12T16:00",
        timezone=ZONE.key,
        markets={"grid": {"price": price.round(2).tolist(), "at_most": LIMIT}},
        players=players,
    )


def live_through(nights_before, nights_after, periods=24):
    """From noon to noon, in hourly slots. Devices follow their set-points."""
    first = int(CLOCKS_CHANGE.timestamp()) // 3600 - 14 - 24 * nights_before
    slots = range(first, first + 23 + 24 * (nights_before + nights_after))
    world = World.of(street(periods), first - 1, seconds=3600, heartbeat=300)
    drawn = {}
    for slot in slots:
        world.run_until(slot, 0.5)
        for name, setpoints in world.setpoints.items():
            for (device, variable), value in setpoints.items():
                if variable in ("charge", "power"):
                    drawn.setdefault((name, device), []).append(value)
        if slot == first:  # the house has been heated by the plan of the slot before
            rooms = [world.plans[first - 1]["oak"].devices["heat_pump"]["temperature"][0]]
    hours = np.array([datetime.fromtimestamp(3600 * slot, ZONE).hour for slot in slots])
    night = np.cumsum(hours == 12)

    missing, wrong_powers = [], 0
    for name, (least, _, energy, arrives, leaves) in CARS.items():
        power, here = np.array(drawn[name, "ev"]), (hours >= arrives) | (hours < leaves)
        wrong_powers += int(((power > 0) & (~here | (power < least - 1e-6))).sum())
        missing += [energy - power[night == one].sum() for one in np.unique(night)]
    for power in drawn["oak", "heat_pump"]:
        heat = PUMP["cop"] * power - PUMP["loss"] * (rooms[-1] - PUMP["outside"])
        rooms.append(rooms[-1] + heat / PUMP["inertia"])
    wash, allowed = np.array(drawn["elm", "appliance"]), (hours >= WASH_FROM) | (hours < WASH_UNTIL)
    runs = [
        np.trim_zeros(wash[night == one]).round(6).tolist() == WASH
        and not wash[(night == one) & ~allowed].any()
        for one in np.unique(night)
    ]
    peak = (np.sum(list(drawn.values()), axis=0) + 0.4 * len(CARS)).max()
    counts = sum(runs), len(runs) - sum(runs)
    return Days(max(missing), len(missing), wrong_powers, min(rooms), max(rooms), *counts, peak)
