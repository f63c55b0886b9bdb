"""What the variables of a player in a market game mean: schedules, purchases and costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.linear import Linear, PositivePart
from nashmesh.game.on_off_rules import Rule, Tariff
from nashmesh.game.sparse import Sparse

_UNNOTICED = 1e-3  # degrees


class Position(NamedTuple):
    """A player in one market, period by period. Prices are for a unit of energy."""

    buys: Linear
    price: Array
    """As expected, while the total is zero."""
    slope: Array
    lower: Array
    upper: Array
    alone: bool = False
    """Whether nobody else trades there, as far as the player's file says."""


class CarStay(NamedTuple):
    """Its ends are periods of the horizon. They may have fractions, and may lie outside it."""

    device: str
    arrives: float
    leaves: float
    energy: float
    """What it still needs."""


class Comfort(NamedTuple):
    """A house's temperature, and the band that its heat pump is to keep."""

    device: str
    temperature: Linear
    low: Array
    high: Array


class MissedBand(NamedTuple):
    device: str
    below: float
    above: float
    """The most degrees by which the house is below `low`, and above `high`."""
    degree_hours: float
    periods: list[int]
    """At whose ends it is outside."""


@dataclass(frozen=True, slots=True)
class Accounts:
    hours: float
    start: str | None
    """When the first period begins, in ISO 8601 and on the local clock."""
    timezone: str | None
    markets: Mapping[str, Position]
    schedules: Mapping[str, Mapping[str, Linear | PositivePart]]
    """By device and variable."""
    shortfalls: Mapping[str, Linear]
    """The energy that a device goes without. Only with `shortfall_cost`, or in a live plan."""
    Q: Sparse
    c: Array
    fixed: float
    """The player minimises ½xᵀQx + cᵀx + fixed, and what it pays in its markets."""
    fees: Sequence[Linear] = ()
    """The part of that which its meter charges."""
    penalties: Sequence[Linear] = ()
    """The part that only steers the plan, and that nobody pays."""
    deficits: Sequence[Linear] = ()
    """The energy by which houses and batteries miss their targets, in each period."""
    stays: Sequence[CarStay] = ()
    comforts: Sequence[Comfort] = ()
    rules: Sequence[Rule] = ()
    tariff: Tariff | None = None
    last_plan: Mapping[str, Mapping[str, Sequence[float]]] | None = None
    """Live, the devices' schedules from one period earlier. The search can fall back on them."""
    units: Mapping[str, str] | None = None

    @property
    def clock(self) -> dict[str, object]:
        """The length and the start of the periods, which neighbours compare in their hellos."""
        start = datetime.fromisoformat(self.start) if self.start else None
        if start and start.tzinfo:
            start = start.astimezone(UTC)
        return {"hours": self.hours, "start": start and start.isoformat()}

    def buys(self, x: Array) -> dict[str, Array]:
        return {name: market.buys.at(x) for name, market in self.markets.items()}

    def devices(self, x: Array) -> dict[str, dict[str, Array]]:
        return {
            device: {name: one.at(x) for name, one in variables.items()}
            for device, variables in self.schedules.items()
        }

    def shortfall(self, x: Array) -> dict[str, float]:
        return {device: float(one.at(x).sum()) for device, one in self.shortfalls.items()}

    def missed_bands(self, x: Array) -> list[MissedBand]:
        missed = []
        for device, temperature, low, high in self.comforts:
            misses = np.array([low - temperature.at(x), temperature.at(x) - high])
            misses[misses < _UNNOTICED] = 0.0
            if periods := np.flatnonzero(misses.any(axis=0)).tolist():
                below, above = misses.max(axis=1).tolist()
                total = self.hours * float(misses.sum())
                missed.append(MissedBand(device, below, above, total, periods))
        return missed

    def cost(self, x: Array) -> float:
        """Of devices and fees, without what is paid in markets."""
        x = x[: len(self.c)]
        return float(x @ (self.Q @ x / 2 + self.c)) + self.fixed - self.penalty(x)

    def penalty(self, x: Array) -> float:
        return _total(self.penalties, x)

    def bill(self, x: Array, totals: Mapping[str, Array]) -> float:
        """At price + slope × total, with the meter's fees. A market without a slope needs none."""
        energy = sum(
            market.buys.at(x) @ (market.price + market.slope * totals.get(name, 0.0))
            for name, market in self.markets.items()
        )
        return self.hours * float(energy) + _total(self.fees, x)

    def price(self, market: str, total: Array, multiplier: Array) -> Array:
        """`multiplier` is that of the upper limit, less that of the lower."""
        terms = self.markets[market]
        return terms.price + terms.slope * total + multiplier / self.hours


def _total(amounts: Sequence[Linear], x: Array) -> float:
    return float(sum(one.at(x)[0] for one in amounts))


def limit_name(market: str, period: int, sense: str) -> str:
    """For the first-order algorithms, to which each limit in each period is a constraint."""
    return f"{market}[{period}] {sense}"
