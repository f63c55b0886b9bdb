"""Cars and appliances as the search moves them.

Each can draw schedules at random from a solution, and can find its cheapest schedule for given
costs. A schedule is a power for each period, and there is a row of them for each candidate.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices, Mask, ratio
from nashmesh.game.linear import Linear
from nashmesh.game.on_off_rules import NEGLIGIBLE, LeastPower, LeastRun, OneStart
from nashmesh.game.trader import Trader
from nashmesh.on_off.costs import PowerCosts
from nashmesh.on_off.heat_pumps import HeatPumpLoad
from nashmesh.on_off.patterns import accounts_of

_ROUNDING = 1e-12
UNNOTICED = 0.005
"""Of one period at full power. A live plan that lacks less energy is not worth a new search."""


class CarLoad:
    """Energies are in units of power × one period.

    Its schedules are what counts against the limits. In a part of a live period that is more than
    the mean power, in which it works out its energy.
    """

    def __init__(self, rule: LeastPower, trader: Trader, hours: float, periods: int) -> None:
        self.rule, self._periods = rule, periods
        self._least, self._most = rule.least, trader.upper[rule.variables]
        self.highest_power = float((self._most * rule.reserved).max())
        self._reserved = np.ones(periods)
        self._reserved[rule.periods] = rule.reserved
        self._need = float(trader.row_lower[rule.row]) / hours
        self._may_be_short = rule.shortfall is not None
        prices = trader.c.mean[rule.variables]
        self._surcharge = max(-2 * prices.min(), 0.1 * np.abs(prices).mean())
        steering = Linear.total([Linear.constant(np.zeros(1)), *accounts_of(trader).penalties])
        delay = steering.matrix(trader.size).dense()[0, rule.variables]
        self._delay = self._in_horizon(delay) / self._reserved**2
        """What a live plan adds to the price of each period."""
        self._shortfall_price = np.inf
        if rule.shortfall is not None:
            self._shortfall_price = float(trader.c.mean[rule.shortfall]) * hours

    def power(self, x: Array) -> Array:
        return self._in_horizon(x[self.rule.variables])

    def pattern(self, power: Array) -> Array:
        """1 where it is on."""
        return (power[self.rule.periods] > 0).astype(float)

    def own_cost(self, power: Array) -> Array:
        return np.asarray(self._energy_cost(power / self._reserved) + power @ self._delay)

    def _energy_cost(self, power: Array) -> Array:
        """Of missing energy; and a surcharge on too much, so that no negative price rewards it."""
        missing = self._need - power.sum(axis=-1)
        price = self._shortfall_price if self._may_be_short else 0.0
        cost: Array = missing * np.where(missing > 0, price, -self._surcharge)
        return cost

    def leeway(self, power: Array) -> Array:
        """How far drawn schedules that give this power on average can be turned down."""
        return power / self._reserved * self._in_horizon(1 - np.sqrt(self._least / self._most))

    def draw(self, x: Array, count: int, rng: Generator) -> Array:
        """It aims between its least and its full power, so that a solve can move it both ways."""
        plan = x[self.rule.variables]
        energy = float(plan.sum()) if self._may_be_short else self._need
        energy *= energy > NEGLIGIBLE * self._need
        chance = np.minimum(plan / np.sqrt(self._least * self._most), 1.0)
        picked = systematic_sample(chance, count, rng)
        order = np.argsort(-(picked + chance * rng.uniform(0.5, 1.0, picked.shape)), axis=-1)
        fewest = _periods_needed(self._most[order], energy)
        exact = self._periods_at_least(order, energy * (1 + NEGLIGIBLE), may_exceed=False)
        counts = np.maximum(np.minimum(picked.sum(axis=-1), exact), fewest)
        on = np.argsort(order, axis=-1) < counts[:, None]
        spare = on * (self._most - self._least)
        used = ratio(energy - self._least_energy(on), spare.sum(axis=-1))
        return self._in_horizon(on * self._least + spare * np.clip(used, 0.0, 1.0)[:, None])

    def carried_on(self, last_plan: Mapping[str, Sequence[float]]) -> Array | None:
        """The rest of its last plan, if its periods can still hold the energy."""
        power = _one_period_later(last_plan.get("charge", ()), self._periods)[self.rule.periods]
        on = power > 0
        if self._most[on].sum() < self._need - UNNOTICED * self.highest_power:
            return None
        is_too_much = self._least_energy(on) - np.max(self._least) >= self._need
        return None if is_too_much else self._in_horizon(power)

    def best_reply(self, costs: PowerCosts, now: Array, scale: float, rng: Generator) -> Array:
        """It ranks the periods by their lowest cost per unit, and tries a few counts of them."""
        costs = replace(costs, price=costs.price + self._delay)
        costs, now = costs.during(self.rule.periods), now[:, None, self.rule.periods]
        if isinstance(reserved := self.rule.reserved, np.ndarray):
            costs, now = costs.stretched(reserved), now / reserved
        by_period = costs.with_peak_as_hinge(self._least, self._most.max(), rng)
        levels = self._levels(by_period)
        at_levels = by_period.by_period(levels)
        per_unit = at_levels / levels - NEGLIGIBLE * scale * levels / self._most
        best_level = np.take_along_axis(levels, per_unit.argmin(axis=1)[:, None], axis=1)[:, 0]
        per_unit = per_unit.min(axis=1)
        order = self._ranked(per_unit, rng)
        enough = _periods_needed(np.take_along_axis(best_level, order, axis=-1), self._need)
        enough = np.minimum(enough, (per_unit < self._shortfall_price).sum(axis=-1))
        fewest = _periods_needed(self._most[order], self._need)
        most = self._periods_at_least(order, self._need * (1 - NEGLIGIBLE), may_exceed=True)
        any_count = rng.integers(np.minimum(fewest, most), most + 1)
        counts = np.stack([enough - 1, enough, enough + 1, fewest, any_count], axis=1)
        on = np.argsort(order, axis=-1)[:, None] < np.minimum(counts.T, most).T[..., None]
        on = np.concatenate([on, now > 0], axis=1)

        powers = np.concatenate([self._filled(on, levels, at_levels), now], axis=1)
        total = costs.total(powers) + self._energy_cost(powers)
        if not self._may_be_short:
            total[powers.sum(axis=-1) < self._need * (1 - _ROUNDING)] = np.inf
            total[np.isinf(total).all(axis=1), -1] = 0.0
        return self._in_horizon(powers[np.arange(len(powers)), total.argmin(axis=1)])

    def _ranked(self, per_unit: Array, rng: Generator) -> Indices:
        """A part of a period sometimes comes first or last, since it may fit the energy better."""
        if isinstance(parts := self.rule.parts, np.ndarray):
            shift = rng.choice([-np.inf, 0.0, 0.0, np.inf], per_unit.shape)
            per_unit = per_unit + np.where(parts < 1, shift, 0.0)
        return np.argsort(per_unit, axis=-1)

    def _periods_at_least(self, order: Indices, energy: float, may_exceed: bool) -> Indices | int:
        """How many of each row's first periods hold this energy at the least power.

        The last of them `may_exceed` it, or else they all fit into it.
        """
        if not isinstance(least := self._least, np.ndarray):
            return math.ceil(energy / least) if may_exceed else int(energy / least)
        if may_exceed:
            return _periods_needed(least[order], energy)
        counts: Indices = (least[order].cumsum(axis=-1) <= energy).sum(axis=-1)
        return counts

    def _least_energy(self, on: Mask) -> Array:
        least = self._least
        return np.asarray(on @ least if isinstance(least, np.ndarray) else least * on.sum(axis=-1))

    def _levels(self, costs: PowerCosts) -> Array:
        """The powers between which its cost is linear, or nearly so, in rising order."""
        top = np.minimum(self._most, np.maximum(self._need, self._least))
        parts = (0.0, 0.125, 0.25, 0.5, 1.0) if costs.curvature.any() else (0.0, 1.0)
        steps = [0 * costs.price + self._least + part * (top - self._least) for part in parts]
        levels = np.concatenate([*steps, *costs.kinks()], axis=1)
        return np.sort(np.clip(levels, self._least, top), axis=1)

    def _filled(self, on: Mask, levels: Array, at_levels: Array) -> Array:
        """The least power where it is on, and the rest of its energy in the cheapest segments."""
        widths = np.diff(levels, axis=1)
        slopes = np.diff(at_levels, axis=1) / np.maximum(widths, NEGLIGIBLE * self._least)
        widths = (widths * (slopes < self._shortfall_price)).reshape(len(on), -1)
        order = np.argsort(slopes.reshape(len(on), -1), axis=-1, kind="stable")
        period = order % on.shape[-1]
        room = np.take_along_axis(widths, order, axis=-1)[:, None] * np.take_along_axis(
            on, period[:, None], axis=-1
        )
        rest = self._need - self._least_energy(on)[..., None]
        taken = np.clip(rest - (room.cumsum(axis=-1) - room), 0.0, room)
        taken = np.take_along_axis(taken, np.argsort(order, axis=-1)[:, None], axis=-1)
        power: Array = on * self._least + taken.reshape(*on.shape[:2], -1, on.shape[-1]).sum(axis=2)
        return power

    def _in_horizon(self, during_stay: Array) -> Array:
        """From mean powers in the periods of its stay to a schedule."""
        power = np.zeros((*during_stay.shape[:-1], self._periods))
        power[..., self.rule.periods] = during_stay * self.rule.reserved
        return power


class ApplianceLoad:
    def __init__(self, rule: OneStart, trader: Trader, periods: int) -> None:
        assert trader.accounts is not None
        self.rule, self.highest_power = rule, float(rule.profile.max())
        self._left_out_cost = float(trader.accounts.c[rule.variables[-1]])
        runs = np.zeros((len(rule.periods), periods + len(rule.profile)))
        when = np.add.outer(rule.periods, np.arange(len(rule.profile)))
        np.put_along_axis(runs, when, rule.profile[None, :], axis=1)
        self._runs = runs[:, :periods]
        """The powers that each start gives."""

    def power(self, x: Array) -> Array:
        return np.asarray(x[self.rule.variables] @ self._runs)

    def pattern(self, power: Array) -> Array:
        """1 at its start."""
        return np.asarray((self._runs == power).all(axis=1), float)

    def own_cost(self, power: Array) -> Array:
        """Of leaving the run out."""
        return np.where(power.any(axis=-1), 0.0, self._left_out_cost)

    def leeway(self, power: Array) -> Array:
        return np.zeros(len(power))

    def draw(self, x: Array, count: int, rng: Generator) -> Array:
        weights = np.maximum(x[self.rule.variables], 0.0).cumsum()
        runs: Array = self._runs[weights.searchsorted(rng.random(count) * weights[-1])]
        return runs

    def carried_on(self, last_plan: Mapping[str, Sequence[float]]) -> Array | None:
        """The run of its last plan, if that is still to come."""
        power = _one_period_later(last_plan.get("power", ()), self._runs.shape[1])
        fits = (np.isclose(self._runs, power) | (self._runs == 0)).all(axis=1)
        fits &= self.own_cost(self._runs) == 0  # a run that was put off may now be due
        return next(iter(self._runs[fits]), None)

    def best_reply(self, costs: PowerCosts, now: Array, scale: float, rng: Generator) -> Array:
        window = np.flatnonzero(self._runs.any(axis=0))
        total = costs.during(window).total(self._runs[None, :, window]) + self.own_cost(self._runs)
        best: Array = self._runs[total.argmin(axis=1)]
        return best


OnOffLoad = CarLoad | ApplianceLoad | HeatPumpLoad


def load_of(rule: LeastPower | OneStart | LeastRun, trader: Trader, periods: int) -> OnOffLoad:
    if isinstance(rule, LeastPower):
        return CarLoad(rule, trader, accounts_of(trader).hours, periods)
    if isinstance(rule, OneStart):
        return ApplianceLoad(rule, trader, periods)
    return HeatPumpLoad(rule, trader)


def systematic_sample(chances: Array, count: int, rng: Generator) -> Mask:
    """`count` samples. Each entry has its chance, and the picks are spread evenly along time."""
    passed = np.floor(np.append(0.0, chances.cumsum()) + rng.random((count, 1)))
    picked: Mask = np.diff(passed, axis=-1) > 0
    return picked


def _one_period_later(planned: Sequence[float], periods: int) -> Array:
    return np.pad(np.array(planned[1:], float), (0, periods))[:periods]


def _periods_needed(powers: Array, energy: float) -> Indices:
    """How many of each row's first periods it takes, or all if they are too few."""
    before = powers.cumsum(axis=-1) - powers
    counts: Indices = (before < energy * (1 - _ROUNDING)).sum(axis=-1)
    return counts
