"""A house as a heat pump moves its temperature, and the schedules of a pump that runs in bursts.

    T[t] = kept × T[t − 1] + drift[t] + Σ gains[mode, t] × power[mode, t]

Mode 0 heats, and mode 1, if there is one, cools. A schedule here is one power for each period,
which is negative where the pump cools.
"""

from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices, Mask

_ROUNDING = 1e-9  # degrees
_BUCKETS_IN_A_STEP, _FEWEST_BUCKETS, _MOST_BUCKETS, _MOST_LABELS = 4, 32, 96, 1500
"""Temperatures count as alike within a quarter of what one period at the least power adds."""
_WIDENING = 8.0
"""Outside the band, buckets begin to grow wider after so many."""


class Reach(NamedTuple):
    """How well a house can be kept in its band, in each period, whatever the limits."""

    too_cold: Mask
    too_warm: Mask
    at_high: Mask
    """Too warm, or exactly at `high`, however little it is heated."""
    has_conflict: bool
    """Whether keeping one side of the band makes it miss the other side later."""


class Band(NamedTuple):
    low: Array
    high: Array
    below: Array | None = None
    above: Array | None = None
    """What a degree outside costs in each period. Without these, the band must be kept."""

    def cost(self, temperatures: Array, at: int | slice = slice(None)) -> Array:
        under, over = self.low[at] - temperatures, temperatures - self.high[at]
        if self.below is None or self.above is None:
            return np.where(np.maximum(under, over) > _ROUNDING, np.inf, 0.0)
        cost: Array = np.maximum(np.maximum(under * self.below[at], over * self.above[at]), 0.0)
        return cost


class ThermalModel(NamedTuple):
    temperature: float
    """Before the first period."""
    kept: float
    drift: Array
    gains: Array
    most: Array
    """Both have a row for each mode."""

    def temperatures(self, schedule: Array) -> Array:
        gains = np.where(schedule < 0, self.gains[-1], self.gains[0])
        temperatures: Array = self.drift + gains * np.abs(schedule)
        last = self.temperature
        for t in range(len(temperatures)):
            last = temperatures[t] = self.kept * last + temperatures[t]
        return temperatures

    def reach(self, band: Band) -> Reach:
        """It follows the coldest and the warmest paths that keep the band wherever they can."""
        ends, has_conflict, was_lifted, was_capped = [], False, False, False
        coldest = warmest = self.temperature
        columns = np.array([self.drift, *self._steps(), band.low, band.high]).T.tolist()
        for drift, down, up, low, high in columns:
            coldest, warmest = self.kept * coldest + drift + down, self.kept * warmest + drift + up
            ends.append((coldest, warmest))
            has_conflict |= was_lifted and coldest > high + _ROUNDING
            has_conflict |= was_capped and warmest < low - _ROUNDING
            lifted, capped = max(coldest, min(low, warmest)), min(warmest, max(high, coldest))
            was_lifted, was_capped = was_lifted or lifted > coldest, was_capped or capped < warmest
            coldest, warmest = lifted, capped
        lowest, highest = np.array(ends).T
        too_cold, too_warm = highest < band.low - _ROUNDING, lowest > band.high + _ROUNDING
        return Reach(too_cold, too_warm, lowest >= band.high, has_conflict)

    def corridor(self, band: Band) -> tuple[Array, Array]:
        """The part of the band from which the later periods can still be kept in theirs."""
        low, high, (down, up) = band.low.copy(), band.high.copy(), self._steps()
        for t in range(len(low) - 1, 0, -1) if self.kept else ():
            least = (low[t] - self.drift[t] - up[t]) / self.kept
            most = (high[t] - self.drift[t] - down[t]) / self.kept
            low[t - 1] = min(max(low[t - 1], least), high[t - 1])
            high[t - 1] = max(min(high[t - 1], most), low[t - 1])
        return low, high

    def _steps(self) -> tuple[Array, Array]:
        """The most that the pump can cool, and warm, in each period."""
        steps = self.gains * self.most
        return np.minimum(steps[-1], 0.0), steps[0]


class Runs(NamedTuple):
    """The pump is off, or draws at least `min_power` in one mode for at least `length` periods."""

    min_power: float
    length: int
    under_way: int = 0
    """The sign of the run that began before the first period, or 0."""
    owed: int = 0
    """For how many more periods that run must go on."""
    stop_cost: float = np.inf
    """For each of those periods in which it does not."""

    def too_short(self, signs: Array) -> Mask:
        """The periods that a run needed to go on through. The horizon's end may cut it short."""
        missing = np.zeros(len(signs), bool)
        if self.stop_cost == np.inf:
            missing[: self.owed] = signs[: self.owed] != self.under_way
        for t in np.flatnonzero((signs != 0) & (signs != np.append(self.under_way, signs[:-1]))):
            missing[t : t + self.length] |= signs[t : t + self.length] != signs[t]
        return missing

    def cost(self, schedule: Array) -> float:
        stops = int((np.sign(schedule[: self.owed]) != self.under_way).sum())
        return stops * self.stop_cost if stops else 0.0


class _Labels(NamedTuple):
    """Schedules up to some period. Each has an entry in every array."""

    temperature: Array
    cost: Array
    owed: Array
    power: Array
    """In its last period."""
    parent: Indices
    """Its place among the labels of the period before."""


def cheapest_schedule(
    house: ThermalModel, band: Band, runs: Runs, levels: Array, costs: Array
) -> Array | None:
    """By dynamic programming. None if it finds none that keeps a band that must be kept.

    `levels` has a column of rising powers for each period, and `costs` what each costs. Among
    schedules that end a period in the same state and at nearly the same temperature, only the
    best goes on. So the result keeps every rule exactly, but need not be the very cheapest.
    """
    corridor = Band(*house.corridor(band), band.below, band.above)
    edges = np.array([*corridor[:2], *(() if band.below is None else band[:2])])
    worth = _worth_of_a_degree(house, band, levels, costs)
    step = runs.min_power * np.abs(house.gains).min() / _BUCKETS_IN_A_STEP
    length = min(runs.length, len(house.drift))
    most_buckets = min(max(_MOST_LABELS // (length * len(house.gains)), 4), _MOST_BUCKETS)
    start, cost, owed, sign = np.array([[house.temperature, 0, runs.owed, runs.under_way]], float).T
    labels, runs = (
        _Labels(start, cost, owed, sign, np.zeros(1, np.intp)),
        runs._replace(length=length),
    )
    history = []
    for t in range(len(house.drift)):
        labels = _extended(labels, t, house, edges[:, t], runs, levels, costs)
        temperature, outlook = labels.temperature, corridor.cost(labels.temperature, t)
        if not len(alive := np.flatnonzero(outlook < np.inf)):
            return None
        score = (labels.cost + outlook - worth * temperature)[alive]
        bucket = _buckets(temperature[alive], outlook[alive], step, most_buckets)
        state = 3 * labels.owed[alive] + np.sign(labels.power[alive]) + 1
        best = alive[_lowest_of_each(state.astype(np.intp) * (bucket.max() + 1) + bucket, score)]
        cost = labels.cost[best] + band.cost(temperature[best], t)
        labels = _Labels(
            temperature[best], cost, labels.owed[best], labels.power[best], labels.parent[best]
        )
        history.append((labels.power, labels.parent))
    schedule, at = np.zeros(len(history)), labels.cost.argmin()
    for t, (powers, parents) in reversed(list(enumerate(history))):
        schedule[t], at = powers[at], parents[at]
    return schedule


def _extended(
    labels: _Labels,
    t: int,
    house: ThermalModel,
    edges: Array,
    runs: Runs,
    levels: Array,
    costs: Array,
) -> _Labels:
    """By one period: off, at each level, and at the powers that end it at these temperatures."""
    idle, signs = house.kept * labels.temperature + house.drift[t], np.sign(labels.power)
    is_free, stop_cost = labels.owed == 0, 0.0
    if t < runs.owed and runs.stop_cost < np.inf:
        is_free |= (labels.owed == runs.owed - t) & (signs == runs.under_way)
        stop_cost = runs.stop_cost
    at = np.flatnonzero(is_free)
    zeros, choices = np.zeros(len(at)), len(edges) + len(levels)
    parts = [_Labels(idle[at], labels.cost[at] + stop_cost, zeros, zeros, at)]
    for sign, gain, most in zip((1, -1), house.gains[:, t], house.most[:, t], strict=False):
        if not most:
            continue
        at = np.flatnonzero(is_free | (signs == sign))
        powers = np.empty((len(at), choices))
        powers[:, len(edges) :] = levels[:, t]
        powers[:, : len(edges)] = (edges - idle[at, None]) / gain
        powers = np.minimum(np.maximum(powers, runs.min_power), most).ravel()
        owed = np.where(signs[at] == sign, np.maximum(labels.owed[at] - 1, 0), runs.length - 1)
        at = at.repeat(choices)
        cost = labels.cost[at] + np.interp(powers, levels[:, t], costs[:, t])
        cost += stop_cost * (sign != runs.under_way)
        owed = owed.repeat(choices)
        parts.append(_Labels(idle[at] + gain * powers, cost, owed, sign * powers, at))
    return _Labels(*map(np.concatenate, zip(*parts, strict=True)))


def _buckets(temperatures: Array, outlook: Array, step: float, most: int) -> Indices:
    """They are even over the temperatures that cost nothing, and grow wider away from those."""
    best = temperatures[outlook == outlook.min()]
    span = max(best.max() - best.min(), step)
    count = min(max(span / step, _FEWEST_BUCKETS), most)
    place = (temperatures - best.min()) * (count / span)
    if len(best) < len(place):
        within = np.minimum(np.maximum(place, 0.0), count)
        beyond = (place - within) * (span / count / step)  # in steps
        place = within + _WIDENING * np.arcsinh(beyond / _WIDENING)
    buckets: Indices = (place - place.min()).astype(np.intp)
    return buckets


def _lowest_of_each(keys: Indices, scores: Array) -> Indices:
    """For each key that occurs, a place at which it has its lowest score."""
    lowest, places = np.full(keys.max() + 1, np.inf), np.full(keys.max() + 1, -1)
    np.minimum.at(lowest, keys, scores)
    winners = np.flatnonzero(scores == lowest[keys])
    np.maximum.at(places, keys[winners], winners)
    return places[places >= 0]


def _worth_of_a_degree(house: ThermalModel, band: Band, levels: Array, costs: Array) -> float:
    """What it saves later to be one degree warmer. That is negative if the house needs cooling."""
    middle = (band.low + band.high) / 2
    mode = -1 if (house.kept * middle + house.drift - middle).mean() > 0 else 0
    return float(np.median((costs / levels).min(axis=0) / house.gains[mode]))
