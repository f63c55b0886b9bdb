"""Random small sites, and their integer optimum from HiGHS.

The model here follows docs/markets.md, and shares no code with the product.
"""

import numpy as np
from scipy import optimize, sparse

TOLERANCE = 1e-5


def random_site(seed, players=None, periods=None):
    """A game as a dict. Its limit is tight: often no schedule exists."""
    rng = np.random.default_rng(seed)
    periods, hours = periods or int(rng.choice([4, 6, 8, 12, 24])), float(rng.choice([0.5, 1]))
    price = rng.uniform(-0.05 if rng.random() < 0.25 else 0.05, 0.4, periods).round(2)
    price = np.repeat(price, rng.choice([1, 2, periods], p=[0.6, 0.3, 0.1]))[:periods]
    plain, homes = rng.random() < 0.4, {}
    for number in range(players or rng.integers(1, 7)):
        homes[f"home{number}"] = _home(rng, periods, hours, plain)
    site = {"kind": "market", "periods": periods, "hours": hours, "players": homes}
    site["markets"] = {"grid": {"price": price.tolist()}}
    limit = _Model(site).least_peak(with_rules=False) * rng.choice([1.02, 1.1, 1.25, 1.5, 2])
    site["markets"]["grid"]["at_most"] = round(max(limit, rng.choice([2.1, 4.2, 4.2])), 2)
    return site


def tightest_site(seed):
    """Its limit is 0%, 2% or 5% above the least under which a schedule exists."""
    site = random_site(seed, players=2 + seed % 5, periods=[6, 8, 12][seed % 3])
    del site["markets"]["grid"]["at_most"]
    for home in site["players"].values():
        home.get("ev", {}).pop("shortfall_cost", None)
    limit = _Model(site).least_peak(with_rules=True) * [1, 1.02, 1.05][seed // 3 % 3]
    site["markets"]["grid"]["at_most"] = round(limit + 0.006, 2)
    return site


def _home(rng, periods, hours, plain):
    def window(least):
        begins = int(rng.integers(0, (periods - least) // 2 + 1))
        return begins, int(rng.integers(max(begins + least, periods // 2), periods + 1))

    def numbers(low, high):
        return rng.uniform(low, high, periods).round(2).tolist()

    home = {}
    if rng.random() < 0.8:
        power, least = [(11, 4.14), (7.36, 1.38), (3.68, 1.38), (3.68, 3.68)][rng.integers(4)]
        arrives, leaves = window(2)
        energy = round(rng.uniform(0.05, 0.6) * power * (leaves - arrives) * hours, 1)
        home["ev"] = {"power": power, "min_power": least, "energy": energy}
        home["ev"] |= {"arrives": arrives, "leaves": leaves}
        if rng.random() < 0.15:
            home["ev"]["shortfall_cost"] = float(rng.choice([1, 2, 5]))
    if not home or rng.random() < 0.5:
        profile = rng.choice([0.2, 1, 1.8, 2, 3], rng.integers(1, 4)).tolist()
        earliest, latest = window(len(profile) + 1)
        home["appliance"] = {"profile": profile, "earliest": earliest, "latest": latest}
    if plain:
        return home
    home["load"] = {"power": numbers(0.1, 1.5)}
    if rng.random() < 0.4:
        home["solar"] = {"power": np.maximum(numbers(-4, 6), 0).tolist()}
    if rng.random() < 0.35:
        home["battery"] = {"capacity": 8, "power": 4, "efficiency": 0.92}
        home["battery"] |= {"stored": float(rng.choice([2, 5, 8])), "reserve": 1}
        home["battery"] |= {"end_value": 0.15} if rng.random() < 0.5 else {}
    if rng.random() < 0.3:
        home["heat_pump"] = {"power": 3, "cop": 3, "inertia": 6, "loss": 0.15}
        home["heat_pump"] |= {"outside": numbers(-3, 5), "temperature": 20.5, "low": 20, "high": 22}
    if rng.random() < 0.6:
        home["meter"] = {"import_fee": numbers(-0.08, 0.2) if rng.random() < 0.25 else 0.12}
        home["meter"] |= {"max_import": float(rng.choice([9, 12]))} if rng.random() < 0.3 else {}
        home["meter"] |= {"peak_fee": 0.5, "peak": 3} if rng.random() < 0.2 else {}
    return home


def optimum(site, seconds=60):
    """The least cost, or None if no schedule exists."""
    return _Model(site).solve(seconds)


def judge(site, result):
    """The cost of a result's schedule, or None if it breaks a rule."""
    return _Model(site, result).solve()


class _Model:
    """A mixed-integer program. With a result, each device's power is held to what that says."""

    def __init__(self, site, result=None):
        self.periods, self.hours = site["periods"], site.get("hours", 1)
        self.slack = TOLERANCE if result else 0.0
        self.columns, self.rows, self.constant = [], [], 0.0
        grid = site["markets"]["grid"]
        self.total = self.variables(
            grid.get("at_least", -np.inf),
            np.add(grid.get("at_most", np.inf), self.slack),
            np.multiply(grid["price"], self.hours),
        )
        nets = []
        for name, home in site["players"].items():
            draws = []
            for kind, keys in home.items():
                if kind != "meter":
                    draws.append(getattr(self, kind)(**keys))
                    if result and kind != "load":
                        self.hold(draws[-1], kind, result.players[name].devices[kind])
            nets.append(self.sum_of(draws))
            self.meter(nets[-1], **home.get("meter", {}))
        self.equal([(self.total, -1), *((net, 1) for net in nets)])

    def variables(self, lower, upper, cost=0.0, whole=False, count=None):
        first, count = len(self.columns), self.periods if count is None else count
        self.columns += zip(
            *(np.broadcast_to(one, count) for one in (lower, upper, cost, whole)), strict=True
        )
        return first + np.arange(count)

    def between(self, terms, lower=-np.inf, upper=np.inf):
        """A row for each period. Terms are pairs of variables and factors."""
        count = max(np.size(at) for at, _ in terms)
        full = [np.broadcast_arrays(at, factor, np.zeros(count))[:2] for at, factor in terms]
        for t, sides in enumerate(np.broadcast(lower, upper, np.zeros(count))):
            self.rows.append(([(at[t], factor[t]) for at, factor in full], *sides[:2]))

    def equal(self, terms, value=0.0):
        self.between(terms, value, value)

    def sum_of(self, parts):
        total = self.variables(-np.inf, np.inf)
        self.equal([(total, -1), *((part, 1) for part in parts)])
        return total

    def hold(self, draw, kind, shown):
        if kind == "battery":
            both = np.minimum(shown["charge"], shown["discharge"]).max()
            self.between([(draw[0], 0)], both - TOLERANCE)
        power = np.array(shown.get("power", shown.get("charge", 0.0)))
        power = power - shown.get("discharge", 0.0) - np.array(shown.get("output", 0.0))
        self.between([(draw, 1)], power - self.slack, power + self.slack)

    def load(self, power):
        return self.variables(power, power)

    def solar(self, power):
        return self.variables(np.negative(power), 0)

    def ev(self, power, energy, arrives, leaves, min_power=0, shortfall_cost=None):
        here = (arrives <= np.arange(self.periods)) & (np.arange(self.periods) < leaves)
        charge, on = self.variables(0, power * here), self.variables(0, here, whole=True)
        self.between([(charge, 1), (on, -min_power)], lower=0)
        self.between([(charge, 1), (on, -power)], upper=0)
        (short,) = self.variables(0, energy * bool(shortfall_cost), shortfall_cost or 0, count=1)
        gets = [(one, self.hours) for one in charge]
        self.between([*gets, (short, 1)], lower=energy)
        # It gets more than its energy only if it is at its least power throughout.
        (over,) = self.variables(0, 1, whole=True, count=1)
        step = min_power * self.hours
        self.between([*gets, (over, -step * 0.9999)], upper=energy)
        big = power * self.hours * self.periods
        self.between([*gets, *((one, -step) for one in on), (over, big)], upper=big)
        return charge

    def appliance(self, profile, earliest, latest):
        times = range(earliest, latest - len(profile) + 1)
        starts = self.variables(0, 1, whole=True, count=len(times))
        self.equal([(one, 1) for one in starts], 1)
        runs = [np.pad(profile, (t, self.periods - t - len(profile))) for t in times]
        power = self.variables(0, np.inf)
        self.equal([(power, -1), *zip(starts, runs, strict=True)])
        return power

    def battery(self, capacity, power, efficiency, stored, reserve=0, end_value=None):
        up, down = self.variables(0, power), self.variables(0, power)
        charging = self.variables(0, 1, whole=True)
        self.between([(up, 1), (charging, -power)], upper=0)
        self.between([(down, 1), (charging, power)], upper=power)
        level = np.append(
            self.variables(stored, stored, count=1), self.variables(reserve, capacity)
        )
        flows = (up, self.hours * efficiency), (down, -self.hours / efficiency)
        self.equal([(level[:-1], 1), (level[1:], -1), *flows])
        (gain,) = self.variables(
            0 if end_value is None else -np.inf, np.inf, -(end_value or 0), count=1
        )
        self.equal([(level[-1], 1), (gain, -1)], stored)
        draw = self.variables(-power, power)
        self.equal([(draw, -1), (up, 1), (down, -1)])
        return draw

    def heat_pump(self, power, cop, inertia, loss, outside, temperature, low, high):
        draw, step = self.variables(0, power), self.hours / inertia
        room = np.append(
            self.variables(temperature, temperature, count=1), self.variables(low, high)
        )
        terms = (room[1:], 1), (room[:-1], step * loss - 1), (draw, -step * cop)
        self.equal(terms, step * loss * np.array(outside))
        return draw

    def meter(self, net, import_fee=0, max_import=100, peak_fee=0, peak=0):
        imports = self.variables(0, max_import + self.slack, np.multiply(import_fee, self.hours))
        exports, importing = (
            self.variables(0, 100),
            self.variables(0, 1, whole=np.less(import_fee, 0)),
        )
        self.equal([(net, -1), (imports, 1), (exports, -1)])
        self.between([(imports, 1), (importing, -100)], upper=0)
        self.between([(exports, 1), (importing, 100)], upper=100)
        (excess,) = self.variables(0, np.inf, peak_fee, count=1)
        self.between([(net, 1), (excess, -1)], upper=peak)

    def least_peak(self, with_rules):
        """The lowest limit under which every car is filled. Only shortfalls cost 1 or more."""
        self.columns = [
            (low, high, 1e3 * (cost >= 1), whole and with_rules)
            for low, high, cost, whole in self.columns
        ]
        (peak,) = self.variables(0, np.inf, 1, count=1)
        self.between([(self.total, 1), (peak, -1)], upper=0)
        return min(self.solve() or 10, 1e3)

    def solve(self, seconds=60):
        lower, upper, cost, whole = np.array(self.columns, float).T
        entries = [(k, at, value) for k, (terms, *_) in enumerate(self.rows) for at, value in terms]
        rows, columns, values = zip(*entries, strict=True)
        matrix = sparse.coo_array((values, (rows, columns)), (len(self.rows), len(cost)))
        sides = np.array([row[1:] for row in self.rows], float).T
        found = optimize.milp(
            cost,
            integrality=whole,
            bounds=(lower, upper),
            constraints=(matrix, *sides),
            options={"time_limit": seconds, "mip_rel_gap": 1e-4},
        )
        if found.fun is None and found.status != 2:
            raise TimeoutError(found.message)
        return found.fun
