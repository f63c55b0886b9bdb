"""What one controller has cost a street, and what went without."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from nashmesh.devices.flows import first
from nashmesh.devices.heat_pump import HeatPump
from nashmesh.devices.meter import Meter
from nashmesh.live.control.dispatch import HOME
from nashmesh.records.backtest import ControllerResult
from nashmesh.simulation.site.house import Draws, House, totals_of

_OVERLOAD = 1e-4  # of a limit; less is rounding


class MarketTerms(NamedTuple):
    """In one slot."""

    price: float
    slope: float
    at_most: float


def _amounts() -> defaultdict[str, float]:
    return defaultdict(float)


@dataclass
class Tally:
    """Over some days. The dictionaries are by home."""

    hours: float = 0.0
    bills: defaultdict[str, float] = field(default_factory=_amounts)
    undelivered: defaultdict[str, float] = field(default_factory=_amounts)
    tariffs: defaultdict[str, float] = field(default_factory=_amounts)
    """What a steady unit of power would have cost."""
    peak_fees: dict[tuple[str, int], float] = field(default_factory=dict)
    """By home and month."""
    wanted: float = 0.0
    missing: float = 0.0
    coldest: float = 0.0
    peak: float = -math.inf
    longest_overload: float = 0.0


def result_of(parts: Sequence[Tally]) -> ControllerResult:
    hours, bills = sum(one.hours for one in parts), {}
    for name in parts[0].bills:
        mean_price = max(sum(one.tariffs[name] for one in parts) / hours, 0.0)
        bills[name] = sum(one.bills[name] + one.undelivered[name] * mean_price for one in parts)
    for key in {key for one in parts for key in one.peak_fees}:
        bills[key[0]] += max(one.peak_fees.get(key, 0.0) for one in parts)
    return ControllerResult(
        bill=sum(bills.values()),
        missing=sum(one.missing for one in parts),
        coldest=max(one.coldest for one in parts),
        peak=max(one.peak for one in parts),
        longest_overload=max(one.longest_overload for one in parts),
        bills=bills,
    )


class Bookkeeper:
    def __init__(self, houses: Mapping[str, House]) -> None:
        self.houses, self.tally = houses, Tally()
        self._terms: Mapping[str, MarketTerms] = {}
        self._meters: dict[str, tuple[float, Meter | None]] = {}
        self._rooms: list[tuple[House, str, float]] = []
        self._over, self._month = _amounts(), 0

    def begin(self, terms: Mapping[str, MarketTerms], month: int, hours: float) -> None:
        """A slot of so many hours."""
        self._terms, self._month, self._rooms = terms, month, []
        self.tally.hours += hours
        for name, house in self.houses.items():
            meter = next((one for one in house.models.values() if isinstance(one, Meter)), None)
            self._meters[name] = fee, _ = first(meter.import_fee) if meter else 0.0, meter
            price = sum(weight * terms[market].price for market, weight in house.usual.items())
            self.tally.tariffs[name] += hours * (price + fee)
            for key, model in house.models.items():
                if isinstance(model, HeatPump):
                    self._rooms.append((house, key, first(model.low)))

    def add(self, draws: Mapping[str, Draws], hours: float) -> None:
        tally, totals = self.tally, totals_of(draws.values())
        has_limit = any(one.at_most < math.inf for one in self._terms.values())
        for market, (price, slope, at_most) in self._terms.items():
            total = totals.get(market, 0.0)
            cost = hours * (price + slope * total)
            for name, own in draws.items():
                tally.bills[name] += cost * own.get(market, 0.0)
            if at_most < math.inf or not has_limit:
                tally.peak = max(tally.peak, total)
            is_over = total > at_most + _OVERLOAD * (abs(at_most) or 1.0)
            self._over[market] = self._over[market] + 3600 * hours if is_over else 0.0
            tally.longest_overload = max(tally.longest_overload, round(self._over[market], 6))
        for name, (fee, meter) in self._meters.items():
            if meter and (imports := draws[name][HOME]) > 0:
                tally.bills[name] += hours * fee * imports
                if meter.peak_fee:
                    key, due = (name, self._month), meter.peak_fee * (imports - meter.peak)
                    tally.peak_fees[key] = max(tally.peak_fees.get(key, 0.0), due)
        for house, pump, low in self._rooms:
            tally.coldest = max(tally.coldest, low - house.states[pump]["temperature"])

    def end_stay(self, name: str, device: str, is_missed: bool) -> None:
        """What it lacks is charged for. With `is_missed` it also counts as missing in a car."""
        wanted = self.houses[name].states[device].get("wanted", 0.0)
        lacks = self.houses[name].unplug(device)
        self.tally.undelivered[name] += lacks
        if is_missed:
            self.tally.wanted += wanted
            self.tally.missing += lacks
