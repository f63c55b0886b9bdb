"""A heat pump with a least power, as the search moves it.

Its schedules keep its band and its shortest run by themselves, so every pattern has a solution.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array
from nashmesh.game.on_off_rules import LeastRun
from nashmesh.game.thermal import cheapest_schedule
from nashmesh.game.trader import Trader
from nashmesh.on_off.costs import PowerCosts

_DRAWS = 2
"""How many schedules it works out at first. Each reply adds at most one, since that is slow, and
its candidates choose among those that it has."""
_REMEMBERED = 24
_NOISE, _LEAST_PULL, _MOST_PULL = 0.1, 0.1, 10.0
"""In typical prices: noise on those of a draw, and the cost of straying from the relaxed plan."""
_SWITCH = 100.0
"""Against one period at full power, what it costs to depart from the last plan's pattern."""


class HeatPumpLoad:
    """The search sees only what it draws, so it remembers where each of its schedules cools."""

    def __init__(self, rule: LeastRun, trader: Trader) -> None:
        self.rule, self.highest_power = rule, float(rule.house.most.max())
        self._prices = trader.c.mean[rule.powers[0]]
        self._known: dict[bytes, tuple[Array, float]] = {}
        """By the powers drawn: the schedule with its signs, and what its missed targets cost."""
        self._recent: list[Array] = []
        self._replies = 0
        if rule.known is not None:
            self._recent.append(self._remembered(rule.known))

    def power(self, x: Array) -> Array:
        drawn = x[self.rule.powers].sum(axis=0)
        return self._remembered(drawn * np.where(self.rule.signs(x) < 0, -1.0, 1.0))

    def pattern(self, power: Array) -> Array:
        """1 where it heats, and −1 where it cools."""
        return np.sign(self._known[power.tobytes()][0])

    def own_cost(self, power: Array) -> Array:
        rows = power.reshape(-1, power.shape[-1])
        return np.reshape([self._known[row.tobytes()][1] for row in rows], power.shape[:-1])

    def leeway(self, power: Array) -> Array:
        return np.zeros(len(power))

    def draw(self, x: Array, count: int, rng: Generator) -> Array:
        """Cheap schedules that stay more or less near the relaxed plan, which heeds the limits."""
        relaxed, levels = x[self.rule.powers].sum(axis=0), self._levels(5)
        scale, most = np.abs(self._prices).mean() or 1.0, self.highest_power or 1.0
        drawn = []
        for pull in np.geomspace(_LEAST_PULL, _MOST_PULL, _DRAWS) ** rng.uniform(0.5, 1.5, _DRAWS):
            prices = self._prices + scale * _NOISE * rng.uniform(-pull, pull, len(relaxed))
            straying = pull * scale * levels * (levels - 2 * relaxed) / most
            drawn.append(self._cheapest(levels, prices * levels + straying))
        return np.array(drawn)[rng.permutation(max(count, _DRAWS))[:count] % _DRAWS]

    def carried_on(self, last_plan: Mapping[str, Sequence[float]]) -> Array | None:
        """The runs of its last plan, if they still keep the band. Only the end may change."""
        periods = len(self._prices)
        last = np.zeros(periods + 1)
        for variable in ("power", "cooling"):
            powers = last_plan.get(variable, ())[1:periods]
            last[: len(powers)] += powers
        if not last_plan:
            return None
        last, settled = last[:periods], max(periods - 2 * self.rule.runs.length, 1)
        levels = np.sort(np.vstack([self._levels(2), np.maximum(last, self._levels(2)[0])]), axis=0)
        switch = _SWITCH * self.highest_power * (np.arange(periods) < settled)
        costs = np.abs(levels - last) + np.where(last > 0, -switch, switch)
        power = self._cheapest(levels, costs * (np.abs(self._prices).mean() or 1.0) / _SWITCH)
        is_same = np.array_equal(power[:settled] > 0, last[:settled] > 0)
        return power if is_same and self.own_cost(power) <= self._rounding() else None

    def best_reply(self, costs: PowerCosts, now: Array, scale: float, rng: Generator) -> Array:
        least, most = self.rule.runs.min_power, max(self.highest_power, self.rule.runs.min_power)
        by_period = costs.with_peak_as_hinge(least, most, rng)
        steps = 0 * costs.price + self._levels(4 if costs.curvature.any() else 3)
        levels = np.concatenate([steps, *by_period.kinks()], axis=1)
        levels = np.sort(np.clip(levels, least, most), axis=1)
        at_levels = by_period.by_period(levels)
        self._replies += 1
        assert costs.is_crowded is not None
        if costs.is_crowded.any() or self._replies.bit_count() == 1:  # ever less often if all fits
            row = costs.is_crowded.argmax()
            self._cheapest(levels[row], at_levels[row])
        recent = np.broadcast_to(self._recent, (len(now), *np.shape(self._recent)))
        powers = np.concatenate([now[:, None], recent], axis=1)
        total = costs.total(powers) + self.own_cost(powers)
        best: Array = powers[np.arange(len(now)), total.argmin(axis=1)]
        return best

    def _levels(self, count: int) -> Array:
        least = self.rule.runs.min_power
        powers = np.linspace(least, max(self.highest_power, least), count)
        return np.repeat(powers[:, None], len(self._prices), axis=1)

    def _rounding(self) -> float:
        return float(1e-3 * np.abs(self._prices).mean() * self.highest_power)

    def _cheapest(self, levels: Array, costs: Array) -> Array:
        rule = self.rule
        schedule = cheapest_schedule(rule.house, rule.band, rule.runs, levels, costs)
        if schedule is None:
            assert rule.known is not None  # or else the band is only a target
            schedule = rule.known
        self._recent = [*self._recent, self._remembered(schedule)][-_REMEMBERED:]
        return self._recent[-1]

    def _remembered(self, schedule: Array) -> Array:
        """Returns what it draws."""
        rule, power = self.rule, np.abs(schedule)
        cost = 0.0
        if rule.known is None:
            cost = float(rule.band.cost(rule.house.temperatures(schedule)).sum())
            cost += rule.runs.cost(schedule) if rule.runs.stop_cost < np.inf else 0.0
        if cost <= self._known.get(power.tobytes(), (power, np.inf))[1]:
            self._known[power.tobytes()] = schedule, cost
        return power
