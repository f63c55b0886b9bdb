"""One player's part in a negotiation: its candidate schedules, and what they cost it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.on_off_rules import NEGLIGIBLE, LeastPower, OneDirection, OneStart
from nashmesh.game.trader import Trader
from nashmesh.on_off.costs import Hinge, PeakFee, PowerCosts
from nashmesh.on_off.loads import ApplianceLoad, CarLoad, Load, systematic_sample
from nashmesh.on_off.patterns import Pattern, accounts_of

_UNBOUNDED = 1e12
"""Stands for the leeway of a device that has no bounds, since infinity cannot be summed."""
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.3
"""Noise on prices, as parts of a typical price. It breaks ties, and sends
candidates different ways."""
LEEWAY_PREMIUM = 0.05
"""Of a typical price, for counting on other devices to make room."""
_METER_URGE = 0.7
"""The chance that a load moves if its own meter's limit is exceeded while it is on."""


class Limits(NamedTuple):
    """On a sum of powers, and how far they are stretched by counting on other devices to yield."""

    lower: Array
    upper: Array
    stretched_lower: Array
    stretched_upper: Array

    def excess(self, totals: Array) -> Array:
        above, below = totals - self.stretched_upper, self.stretched_lower - totals
        excess: Array = np.maximum(np.maximum(above, below), 0.0)
        return excess

    def hinges(
        self, at: Indices, gain: float, others: Array, weight: Array, scale: float
    ) -> list[Hinge]:
        """For a load that adds gain × its power to `others` in the entries `at`."""
        hinges = []
        sides = (1, self.upper, self.stretched_upper), (-1, self.lower, self.stretched_lower)
        for sign, limit, stretched in sides:
            if np.isfinite(limit[at]).all():
                hinges.append(Hinge(weight, sign * gain, sign * (others - stretched[at])))
                if (limit[at] != stretched[at]).any():
                    premium = np.full(weight.shape, LEEWAY_PREMIUM * scale)
                    hinges.append(Hinge(premium, sign * gain, sign * (others - limit[at])))
        return hinges


class Situation(NamedTuple):
    """What all know in one sweep. Arrays have a row for each candidate, over the shared rows."""

    limits: Limits
    multipliers: Array
    """The part of the relaxation's multipliers that loads add to their prices."""
    totals: Array
    weights: Array
    """The price of exceeding each limit."""
    urges: Array
    """The chance that a load which is on there moves."""
    least_urge: float
    scale: float
    """A typical price, for a unit of power during one period."""
    least_weight: float


class Participant:
    """Its other devices stay as they are in `reference`, which is a solution's x."""

    def __init__(
        self,
        trader: Trader,
        rows: Mapping[str, Indices],
        relaxed: Array,
        reference: Array,
        rng: Generator,
        fingerprint_rng: Generator,
    ) -> None:
        """`fingerprint_rng` gives the same numbers in every trial."""
        self._trader, self._rows, self._rng = trader, rows, rng
        self._relaxed, self._reference = relaxed, reference
        accounts = self._accounts = accounts_of(trader)
        periods = next((len(market.price) for market in accounts.markets.values()), 0)
        self.loads: list[Load] = [
            CarLoad(rule, trader, accounts.hours, periods)
            if isinstance(rule, LeastPower)
            else ApplianceLoad(rule, trader, periods)
            for rule in accounts.rules
            if isinstance(rule, LeastPower | OneStart)
        ]
        self._at_reference = [load.power(reference) for load in self.loads]
        self._powers = self._best = self._at_reference
        self._marks = fingerprint_rng.integers(2**20, size=(len(self.loads), periods))
        self._meter: Limits | None = None
        self._buys = accounts.buys(reference)
        self._net = accounts.tariff.net.at(reference) if accounts.tariff else np.zeros(periods)

    def add_leeway(self, leeway: Array, with_cars: bool) -> None:
        """To its three rows: how far other devices could fall and rise, and what loads draw.

        `with_cars` counts how far its cars could turn down as such leeway too.
        """
        for name, market in self._accounts.markets.items():
            least, most = market.buys.span(*self._bounds_of_other_devices())
            at, buys = self._rows[name], self._buys[name]
            leeway[:2, at] += np.minimum([buys - least, most - buys], _UNBOUNDED)
        for load, power in zip(self.loads, self._at_reference, strict=True):
            for name, gain in load.rule.markets.items():
                leeway[2, self._rows[name]] += abs(gain) * power
                if with_cars:
                    leeway[int(gain < 0), self._rows[name]] += abs(gain) * load.leeway(power)

    def start(self, drawn: int, kept: int, optimism: float) -> None:
        """Some candidates are drawn from its relaxed plan, and some are kept from the reference."""
        self._powers = [
            np.vstack([np.tile(power, (kept, 1)), load.draw(self._relaxed, drawn, self._rng)])
            for load, power in zip(self.loads, self._at_reference, strict=True)
        ]
        if self.loads and (tariff := self._accounts.tariff):
            least, most = tariff.net.span(*self._bounds_of_other_devices())
            fall, rise = optimism * np.minimum([self._net - least, most - self._net], _UNBOUNDED)
            lower, upper = -tariff.max_export, tariff.max_import
            self._meter = Limits(lower, upper, lower - rise, upper + fall)
            self._meter_weights = np.zeros((drawn + kept, len(upper)))

    def add_candidates(
        self, changes: Array, costs: Array, excess: Array, fingerprints: Array
    ) -> None:
        """Its part of each candidate's change in the totals, cost, and excess over meters' limits.

        The sum of the fingerprints tells patterns apart, and shows nothing of them.
        """
        if not self.loads:
            return
        for name, market in self._accounts.markets.items():
            change = self._change(name)
            changes[:, self._rows[name]] += change
            own_effect = self._trader.strategic * market.slope * (self._buys[name] + change / 2)
            costs += self._accounts.hours * ((market.price + own_effect) * change).sum(axis=-1)
        for load, power, marks in zip(self.loads, self._powers, self._marks, strict=True):
            costs += load.own_cost(power)
            fingerprints += (power > 0) @ marks
        if self._meter and (tariff := self._accounts.tariff):
            net = self._net + self._change()
            costs += np.maximum(net, 0.0) @ tariff.import_fee
            costs += tariff.peak_fee * np.maximum(net.max(axis=-1), tariff.peak)
            excess += self._meter.excess(net).sum(axis=-1)

    def remember(self, candidate: int) -> None:
        self._best = [power[candidate].copy() for power in self._powers]

    def move(self, situation: Situation) -> None:
        """Each load may make its best reply in some candidates, and sees its own player's moves."""
        if not self.loads:
            return
        before = {name: self._change(name) for name in self._accounts.markets}
        meter_urges = self._press_on_meter(situation.least_weight)
        for load, power in zip(self.loads, self._powers, strict=True):
            urges = meter_urges
            for name in load.rule.markets:
                urges = np.maximum(urges, situation.urges[:, self._rows[name]])
            chance = np.maximum((urges * (power > 0)).max(axis=-1), situation.least_urge)
            if len(moving := np.flatnonzero(self._rng.random(len(chance)) < chance)):
                costs = self._costs(load, power[moving], moving, situation, before)
                power[moving] = load.best_reply(costs, power[moving], situation.scale, self._rng)

    def pattern(self, directions: Pattern) -> Pattern:
        """Of the best candidate. `directions` has the entries for its batteries and its meter."""
        pairs = zip(self.loads, self._best, strict=True)
        chosen = iter([load.pattern(power) for load, power in pairs])
        return [
            direction if isinstance(rule, OneDirection) else next(chosen)
            for rule, direction in zip(self._accounts.rules, directions, strict=True)
        ]

    def directions(self, fixed: Array, sampled: bool) -> Pattern:
        """Those of the reference, with its loads moved. Where nothing flows, they are random.

        `fixed` says which rules get any. Where power flows both ways, the direction is that of the
        net flow; or, if `sampled`, the two take turns.
        """
        x, upper, directions = self._reference, self._trader.upper, []
        for rule, is_fixed in zip(self._accounts.rules, fixed, strict=True):
            if not (isinstance(rule, OneDirection) and is_fixed):
                directions.append(np.zeros(len(rule.periods)))
                continue
            inward, outward = x[rule.inward], x[rule.outward]
            net = inward - outward
            if rule.is_meter:
                for best, before in zip(self._best, self._at_reference, strict=True):
                    net += (best - before)[rule.periods]
            idle = np.abs(net) <= NEGLIGIBLE * np.maximum(upper[rule.inward], upper[rule.outward])
            flows_in = np.where(idle, self._rng.random(len(net)) < 0.5, net > 0)
            if sampled and (both := rule.broken(x, upper)).any():
                into, out_of = (x[at][both] / upper[at][both] for at in (rule.inward, rule.outward))
                flows_in[both] = systematic_sample(into / (into + out_of), 1, self._rng)[0]
            directions.append(np.where(flows_in, 1.0, -1.0))
        return directions

    def _bounds_of_other_devices(self) -> tuple[Array, Array]:
        lower, upper = self._trader.lower.copy(), self._trader.upper.copy()
        for load in self.loads:
            at = load.rule.variables
            lower[at] = upper[at] = self._reference[at]
        return lower, upper

    def _change(self, market: str | None = None) -> Array:
        """From the reference, of what it buys in a market, or else of its net power."""
        change = np.zeros(self._powers[0].shape)
        for load, power, before in zip(self.loads, self._powers, self._at_reference, strict=True):
            change += (power - before) * (load.rule.markets.get(market, 0.0) if market else 1.0)
        return change

    def _press_on_meter(self, least_weight: float) -> Array:
        """Raises the weights where its meter's limits are exceeded, and gives the urges there."""
        if not self._meter:
            return np.zeros(self._powers[0].shape)
        exceeded = self._meter.excess(self._net + self._change()) > 1e-9 * np.abs(self._net).max()
        self._meter_weights = raised(self._meter_weights, exceeded, least_weight)
        return np.where(exceeded, _METER_URGE, 0.0)

    def _costs(
        self,
        load: Load,
        power: Array,
        moving: Indices,
        situation: Situation,
        before: Mapping[str, Array],
    ) -> PowerCosts:
        hours, scale = self._accounts.hours, situation.scale
        loudness = _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** self._rng.random((len(moving), 1))
        price = scale * loudness * self._rng.uniform(-0.5, 0.5, power.shape)
        curvature, hinges, peak = np.zeros(power.shape), [], None
        for name, gain in load.rule.markets.items():
            market, at, change = self._accounts.markets[name], self._rows[name], self._change(name)
            others = (situation.totals[:, at] + change - before[name])[moving] - gain * power
            own_others = self._buys[name] + change[moving] - gain * power
            felt = others + self._trader.strategic * own_others
            price += gain * (
                hours * (market.price + market.slope * felt) + situation.multipliers[at]
            )
            curvature += gain**2 * hours * market.slope * (1 + self._trader.strategic)
            if gain:
                weights = situation.weights[moving][:, None, at]
                hinges += situation.limits.hinges(at, gain, others[:, None], weights, scale)
        if self._meter and (tariff := self._accounts.tariff):
            others = ((self._net + self._change())[moving] - power)[:, None]
            weights, periods = self._meter_weights[moving, None], np.arange(power.shape[1])
            hinges += self._meter.hinges(periods, 1.0, others, weights, scale)
            if tariff.import_fee.any():
                hinges.append(Hinge(tariff.import_fee + 0 * others, 1.0, others))
            if tariff.peak_fee:
                highest = np.maximum(others.max(axis=-1, keepdims=True), tariff.peak)
                peak = PeakFee(tariff.peak_fee, others - highest)
        return PowerCosts(price[:, None], curvature[:, None], hinges, peak)


def raised(weights: Array, exceeded: Mask, least: float) -> Array:
    """A limit that stays exceeded grows dearer, until somebody yields."""
    return np.maximum(weights, least) * np.where(exceeded, 2.0, 1.0)
