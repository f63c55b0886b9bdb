"""Random heat pumps and cars that stay for parts of periods, and their optimum from HiGHS.

The model follows docs/markets.md, and shares no code with the product.
"""

import math
from datetime import datetime, timedelta

import numpy as np

from random_sites import _Model

START = datetime(2027, 1, 12, 8)


def random_pump(rng, periods, hours, cools, has_runs):
    warm = cools and rng.random() < 0.7
    wave = rng.uniform(0, 8) * np.sin(np.linspace(0, rng.uniform(2, 7), periods))
    low, width = np.full(periods, 20.0), rng.choice([0.8, 1.5, 3])
    if rng.random() < 0.4:  # a setback, which may be out of reach
        low[slice(*sorted(rng.integers(periods, size=2)))] -= rng.choice([1, 3, 5])
    pump = {"power": float(rng.choice([2, 2.5, 4])), "cop": (3 + wave / 20).round(2).tolist()}
    pump |= {"inertia": float(rng.choice([3, 6, 10])), "loss": round(rng.uniform(0.1, 0.25), 2)}
    pump["outside"] = (wave + (31 if warm else rng.uniform(-5, 10))).round(1).tolist()
    pump |= {"low": low.tolist(), "high": (low + width).tolist()}
    pump["temperature"] = round(low[0] + width * rng.uniform(-0.2, 1.2), 1)
    if cools:
        pump |= {"cooling_power": float(rng.choice([1.5, 2])), "cooling_cop": 2.5}
    if has_runs:
        pump["min_power"] = float(rng.choice([0.6, 1, 1.5]))
        pump["min_run"] = hours * int(rng.integers(0, 5))
        if rng.random() < 0.2:
            pump["cooling_for" if warm else "heating_for"] = hours
    return pump


def random_car(rng, periods, hours, has_least):
    minutes = round(60 * hours * periods)
    arrives = int(rng.integers(0, minutes // 2))
    leaves = int(rng.integers(arrives + 5, minutes + 1))
    power, least = [(11, 4.14), (7.36, 1.38), (3.68, 3.68)][rng.integers(3)]
    car = {
        "power": power,
        "energy": round(rng.uniform(0.1, 0.9) * power * (leaves - arrives) / 60, 2),
    }
    car |= {"arrives": _time(arrives), "leaves": _time(leaves)}
    return car | {"min_power": least * has_least}


def _time(minutes):
    return (START + timedelta(minutes=minutes)).isoformat()


def random_street(seed, kind, players=1, periods=None, has_limit=False):
    """`kind` is "band", "cooling", "runs", "cooling runs", "car" or "car least"."""
    rng = np.random.default_rng(seed)
    periods, hours = periods or int(rng.choice([6, 12, 24])), float(rng.choice([0.25, 0.5, 1]))
    price = rng.uniform(-0.1 if rng.random() < 0.15 else 0.05, 0.4, periods).round(2)
    homes = {
        f"home{number}": {"ev": random_car(rng, periods, hours, "least" in kind)}
        if "car" in kind
        else {"heat_pump": random_pump(rng, periods, hours, "cooling" in kind, "runs" in kind)}
        for number in range(players)
    }
    grid = {"price": price.tolist()}
    if has_limit:
        grid["at_most"] = round(players * rng.uniform(*(4, 7) if "car" in kind else (1.3, 2)), 1)
    site = {"kind": "market", "periods": periods, "hours": hours, "start": START.isoformat()}
    return site | {"markets": {"grid": grid}, "players": homes}


def best_of(site, result=None, seconds=30):
    """The fewest degree-hours outside the bands, and the least cost with those.

    With a result they are that result's. None if there is no schedule, or the result breaks a rule.
    """
    if (miss := HouseModel(site, result).solve_for_misses(seconds)) is None:
        return None
    return miss, HouseModel(site, result).solve_with_misses(miss + 1e-7, seconds)


class HouseModel(_Model):
    def __init__(self, site, result):
        self.misses = []
        super().__init__(site, result)

    def solve_for_misses(self, seconds):
        misses = set(self.misses)
        self.columns = [
            (low, high, self.hours * (k in misses), whole)
            for k, (low, high, _, whole) in enumerate(self.columns)
        ]
        return self.solve(seconds)

    def solve_with_misses(self, most, seconds):
        if self.misses:
            self.between([(one, self.hours) for one in self.misses], upper=most * (1 + 1e-6))
        return self.solve(seconds)

    def hold(self, draw, kind, shown):
        if kind == "ev":
            super().hold(draw, kind, shown)
        for name, variables in self.modes.items() if kind == "heat_pump" else ():
            power = np.array(shown[name])
            self.between([(variables, 1)], power - self.slack / 100, power + self.slack / 100)

    def meter(self, net):
        """There is none."""

    def ev(self, power, energy, arrives, leaves, min_power):
        ends = [
            (datetime.fromisoformat(one) - START) / timedelta(hours=self.hours)
            for one in (arrives, leaves)
        ]
        part = np.diff(np.clip(np.arange(self.periods + 1), *ends))
        charge, on = self.variables(0, power * part), self.variables(0, 1, whole=True)
        self.between([(charge, 1), (on, -min_power * part)], lower=0)
        self.between([(charge, 1), (on, -power * part)], upper=0)
        # It gets more than its energy only if it is at its least power throughout.
        gets, (over,) = (
            [(one, self.hours) for one in charge],
            self.variables(0, 1, whole=True, count=1),
        )
        self.between(gets, lower=energy)
        self.between([*gets, (over, -min_power * self.hours * 0.9999)], upper=energy)
        big, least = (
            power * self.hours * self.periods,
            zip(on, -min_power * part * self.hours, strict=True),
        )
        self.between([*gets, *least, (over, big)], upper=big)
        return charge

    def heat_pump(self, power, cop, inertia, loss, outside, temperature, low, high, **keys):
        step, modes = self.hours / inertia, {"power": (power, np.array(cop), "heating_for")}
        if "cooling_power" in keys:
            modes["cooling"] = keys["cooling_power"], -keys["cooling_cop"], "cooling_for"
        room = np.append(self.variables(temperature, temperature, count=1), self.variables(-99, 99))
        terms, switches, self.modes = [(room[1:], 1), (room[:-1], step * loss - 1)], [], {}
        for name, (most, gain, clock) in modes.items():
            draw = self.modes[name] = self.variables(0, most)
            terms.append((draw, -step * gain))
            switches.append(self.runs(draw, most, keys.get(clock, 0), **keys))
        self.equal(terms, step * loss * np.array(outside))
        self.between([(on, 1) for on in switches], upper=1)
        miss = self.variables(0, np.inf)
        self.between([(room[1:], 1), (miss, 1)], lower=np.array(low))
        self.between([(room[1:], 1), (miss, -1)], upper=np.array(high))
        self.misses += miss.tolist()
        return self.sum_of(self.modes.values())

    def runs(self, draw, most, so_far, min_power=0, min_run=0, **_):
        owed = math.ceil((min_run - so_far) / self.hours - 1e-9) if so_far else 0
        on = self.variables(np.arange(self.periods) < owed, 1, whole=True)
        self.between([(draw, 1), (on, -min_power)], lower=0)
        self.between([(draw, 1), (on, -most)], upper=0)
        before = np.append(self.variables(so_far > 0, so_far > 0, count=1), on[:-1])
        for k in range(1, min(math.ceil(min_run / self.hours - 1e-9), self.periods)):
            self.between([(on[:-k], 1), (before[:-k], -1), (on[k:], -1)], upper=0)
        return on
