"""One player's part in a negotiation: its candidate schedules, and what they cost it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.on_off_rules import NEGLIGIBLE, OneDirection
from nashmesh.game.trader import Trader
from nashmesh.newton.sums.sweeps import Addends
from nashmesh.on_off.costs import Hinge, PeakFee, PowerCosts
from nashmesh.on_off.limits import Limits, raised
from nashmesh.on_off.loads import OnOffLoad, load_of, systematic_sample
from nashmesh.on_off.patterns import Pattern, accounts_of

_UNBOUNDED = 1e12
"""Stands for the leeway of a device that has no bounds, since infinity cannot be summed."""
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.3
"""Noise on prices, as parts of a typical price. It breaks ties, and varies the proposals."""
_METER_URGE = 0.7
"""The chance that a load proposes if its own meter's limit is exceeded while it is on."""


class Proposals(NamedTuple):
    """What would change if they were accepted. The first axes are candidates and bundles."""

    changes: Array
    """Of the totals."""
    cost: Array
    meter_excess: Array
    meter_penalty: Array
    fingerprint: Array
    """A sum of secret random numbers, which tells patterns apart and shows nothing of them."""

    @classmethod
    def empty(cls, candidates: int, bundles: int, rows: int) -> "Proposals":
        return cls(np.zeros((candidates, bundles, rows)), *np.zeros((4, candidates, bundles)))

    @classmethod
    def of(cls, sums: Addends, candidates: int) -> "Proposals":
        changes = sums.rows.reshape(candidates, -1, sums.rows.shape[1])
        return cls(changes, *sums.numbers.reshape(4, candidates, -1))

    def addends(self) -> Addends:
        return Addends(np.ravel(self[1:]), np.concatenate(self.changes))


class Situation(NamedTuple):
    """What all know in one sweep. Arrays have a row for each candidate, over the shared rows."""

    limits: Limits
    multipliers: Array
    """What loads add to their prices."""
    totals: Array
    weights: Array
    """The price of exceeding each limit."""
    urges: Array
    """The chance that a load which is on there makes a proposal."""
    least_urge: float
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
        self.loads: list[OnOffLoad] = [
            load_of(rule, trader, periods)
            for rule in accounts.rules
            if not isinstance(rule, OneDirection)
        ]
        self._at_reference = [load.power(reference) for load in self.loads]
        self._powers = self._proposed = self._best = self._at_reference
        self._bundles: Indices | None = None
        """For each candidate, the bundle of its proposal, until the root has answered."""
        self._marks = fingerprint_rng.integers(2**20, size=(len(self.loads), periods))
        self._held: set[OnOffLoad] = set()
        """The loads that keep to their last plan."""
        self._meter: Limits | None = None
        self._buys = accounts.buys(reference)
        self._net = accounts.tariff.net.at(reference) if accounts.tariff else np.zeros(periods)

    def add_to_survey(self, survey: Array, with_cars: bool) -> None:
        """How far its other devices could fall and rise; what its loads draw, and could at most.

        `with_cars` adds how far its cars could turn down to the first of those.
        """
        fall, rise, movable, reach = survey
        bounds = self._bounds_of_other_devices()
        for name, market in self._accounts.markets.items():
            (least, most), buys = market.buys.span(*bounds), self._buys[name]
            fall[self._rows[name]] += np.minimum(buys - least, _UNBOUNDED)
            rise[self._rows[name]] += np.minimum(most - buys, _UNBOUNDED)
        for load, power in zip(self.loads, self._at_reference, strict=True):
            for name, gain in load.rule.markets.items():
                at = self._rows[name]
                movable[at] += abs(gain) * power
                reach[at] += abs(gain) * load.highest_power
                if with_cars:
                    (fall if gain > 0 else rise)[at] += abs(gain) * load.leeway(power)

    def draw(
        self, kept: int, carries_on: bool, optimism: float, scale: float, proposals: Proposals
    ) -> None:
        """Its first proposals: `kept` candidates as in the reference, and the rest drawn afresh."""
        if not self.loads:
            return
        self._scale, count = scale, len(proposals.cost)
        if tariff := self._accounts.tariff:
            least, most = tariff.net.span(*self._bounds_of_other_devices())
            fall, rise = np.minimum([self._net - least, most - self._net], _UNBOUNDED)
            lower, upper = -tariff.max_export, tariff.max_import
            self._meter = Limits.stretched(lower, upper, fall, rise, optimism, scale)
            self._meter_weights = np.zeros((count, len(upper)))
        self._powers = [np.tile(power, (count, 1)) for power in self._at_reference]
        self._proposed = [
            np.vstack([power[:kept], load.draw(self._relaxed, count - kept, self._rng)])
            for load, power in zip(self.loads, self._powers, strict=True)
        ]
        if carries_on and (last_plan := self._accounts.last_plan):
            for load, power in zip(self.loads, self._proposed, strict=True):
                if (rest := load.carried_on(last_plan.get(load.rule.device, {}))) is not None:
                    power[:] = rest
                    self._held.add(load)
        self._submit(proposals, np.zeros((4, count)))

    def propose(self, situation: Situation, proposals: Proposals) -> None:
        """Each load may make its best reply in some candidates, and sees its own player's moves."""
        if not self.loads:
            return
        meter_urges, copied = self._raise_meter_weights(situation.least_weight), False
        for number, load in enumerate(self.loads):
            if load in self._held:
                continue
            urges = meter_urges
            for name in load.rule.markets:
                urges = np.maximum(urges, situation.urges[:, self._rows[name]])
            urge = (urges * (self._powers[number] > 0)).max(axis=-1)
            chance = np.maximum(urge, situation.least_urge)
            if len(moving := np.flatnonzero(self._rng.random(len(chance)) < chance)):
                if not copied:
                    self._proposed, copied = [power.copy() for power in self._powers], True
                power = self._proposed[number]
                costs = self._costs(load, power[moving], moving, urge[moving] > 0, situation)
                power[moving] = load.best_reply(costs, power[moving], self._scale, self._rng)
        if copied and not all(map(np.array_equal, self._proposed, self._powers)):
            self._submit(proposals, self._assess(self._powers))

    def settle(self, accepted: Mask, new_best: int) -> None:
        """Take up the proposals whose bundles were accepted, and remember the best candidate."""
        if self._bundles is not None:
            taken = accepted[np.arange(len(accepted)), self._bundles, None]
            pairs = zip(self._proposed, self._powers, strict=True)
            self._powers, self._bundles = [np.where(taken, *pair) for pair in pairs], None
        if new_best >= 0:
            self._best = [power[new_best] for power in self._powers]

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
        net flow; or, if `sampled`, the two take turns. A heat pump's band might not allow that.
        """
        x, upper, directions = self._reference, self._trader.upper, []
        for rule, is_fixed in zip(self._accounts.rules, fixed, strict=True):
            if not (isinstance(rule, OneDirection) and is_fixed):
                directions.append(np.zeros(len(rule.periods)))
                continue
            inward, outward = x[rule.inward], x[rule.outward]
            is_pump = rule.cooling_ratio is not None
            net = inward - outward * (1.0 if rule.cooling_ratio is None else rule.cooling_ratio)
            if rule.is_meter:
                for best, before in zip(self._best, self._at_reference, strict=True):
                    net += (best - before)[rule.periods]
            idle = np.abs(net) <= NEGLIGIBLE * np.maximum(upper[rule.inward], upper[rule.outward])
            flows_in = np.where(idle, self._rng.random(len(net)) < 0.5, net > 0)
            if sampled and not is_pump and (both := rule.broken(x, upper)).any():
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

    def _submit(self, proposals: Proposals, before: Array) -> None:
        candidates, bundles = proposals.cost.shape
        self._bundles = np.asarray(self._rng.integers(bundles, size=candidates))
        at = np.arange(candidates), self._bundles
        for name in self._accounts.markets:
            change = self._change(self._proposed, name) - self._change(self._powers, name)
            proposals.changes[at[0][:, None], at[1][:, None], self._rows[name]] += change
        for sums, own in zip(proposals[1:], self._assess(self._proposed) - before, strict=True):
            sums[at] += own

    def _assess(self, powers: list[Array]) -> Array:
        """A row for each of the numbers of `Proposals`, and a column for each candidate."""
        cost, excess, penalty, fingerprint = numbers = np.zeros((4, len(powers[0])))
        for name, market in self._accounts.markets.items():
            change = self._change(powers, name)
            own_effect = self._trader.strategic * market.slope * (self._buys[name] + change / 2)
            cost += self._accounts.hours * ((market.price + own_effect) * change).sum(axis=-1)
        for load, power, marks in zip(self.loads, powers, self._marks, strict=True):
            cost += load.own_cost(power)
            fingerprint += (power > 0) @ marks
        if self._meter and (tariff := self._accounts.tariff):
            net = self._net + self._change(powers)
            cost += (np.maximum(net, 0.0) * tariff.import_fee).sum(axis=-1)
            cost += tariff.peak_fee * np.maximum(net.max(axis=-1), tariff.peak)
            excess += self._meter.excess(net).sum(axis=-1)
            penalty += self._meter.penalty(net, self._meter_weights).sum(axis=-1)
        return numbers

    def _change(self, powers: list[Array], market: str | None = None) -> Array:
        """From the reference, of what it buys in a market, or else of its net power."""
        change = np.zeros(powers[0].shape)
        for load, power, before in zip(self.loads, powers, self._at_reference, strict=True):
            change += (power - before) * (load.rule.markets.get(market, 0.0) if market else 1.0)
        return change

    def _raise_meter_weights(self, least_weight: float) -> Array:
        """Make it dearer to exceed the meter's limits, in the periods in which they are exceeded.

        Returns the chance that a load which is on in such a period makes a proposal.
        """
        if not self._meter:
            return np.zeros(self._powers[0].shape)
        exceeded = self._meter.excess(self._net + self._change(self._powers)) > 0
        self._meter_weights = raised(self._meter_weights, exceeded, least_weight)
        return np.where(exceeded, _METER_URGE, 0.0)

    def _costs(
        self, load: OnOffLoad, power: Array, moving: Indices, is_crowded: Mask, situation: Situation
    ) -> PowerCosts:
        """For one load in the candidates `moving`, in which it draws `power` now."""
        hours, scale = self._accounts.hours, self._scale
        loudness = _LEAST_NOISE * (_MOST_NOISE / _LEAST_NOISE) ** self._rng.random((len(moving), 1))
        price = scale * loudness * self._rng.uniform(-0.5, 0.5, power.shape)
        curvature, hinges, peak = np.zeros(power.shape), [], None
        for name, gain in load.rule.markets.items():
            market, at = self._accounts.markets[name], self._rows[name]
            change = self._change(self._proposed, name)
            totals = situation.totals[:, at] + change - self._change(self._powers, name)
            others = totals[moving] - gain * power
            own_others = self._buys[name] + change[moving] - gain * power
            felt = others + self._trader.strategic * own_others
            price += gain * (
                hours * (market.price + market.slope * felt) + situation.multipliers[at]
            )
            curvature += gain**2 * hours * market.slope * (1 + self._trader.strategic)
            if gain:
                weights = situation.weights[moving][:, None, at]
                hinges += situation.limits.hinges(at, gain, others[:, None], weights)
        if self._meter and (tariff := self._accounts.tariff):
            others = ((self._net + self._change(self._proposed))[moving] - power)[:, None]
            weights, periods = self._meter_weights[moving, None], np.arange(power.shape[1])
            hinges += self._meter.hinges(periods, 1.0, others, weights)
            if tariff.import_fee.any():
                hinges.append(Hinge(tariff.import_fee + 0 * others, 1.0, others))
            if tariff.peak_fee:
                highest = np.maximum(others.max(axis=-1, keepdims=True), tariff.peak)
                peak = PeakFee(tariff.peak_fee, others - highest)
        return PowerCosts(price[:, None], curvature[:, None], hinges, peak, is_crowded)
