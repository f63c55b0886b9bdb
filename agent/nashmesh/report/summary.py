"""A market game for its operator: whether the limit holds, which cars will be full, who pays what.

It is all text, so that the terminal and the page say the same.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from nashmesh.records.base import Record
from nashmesh.records.live import is_overload
from nashmesh.records.result import cost_of, natural
from nashmesh.records.status import Ending, MarketClock, MarketState, Status, StayRecord
from nashmesh.report import markets
from nashmesh.report.community import Community, MarketLoad
from nashmesh.report.wording import Units, amount, counted, during, figure, titled, when
from nashmesh.words import listed

_MOST_ROWS, _MOST_MARKETS, _MOST_ABSENT = 500, 3, 3
_PENALTY = "While a car goes short, the price may show the cost of that. It is on no bill."
_MONEY = {
    "bill": ("bill", "A bill is the energy at the tariff, with the meter's fees."),
    "pays": ("pays", "A player pays for its energy at the market's prices."),
    "cost": ("own cost", "Own cost is fuel, wear, fees and the cost of going short."),
}
"""For each field of a schedule, the title of its column and what that means."""


class Statement(Record):
    """One finding for the operator, such as "The limit holds"."""

    tone: Literal["good", "doubtful", "bad", "neutral"]
    title: str
    detail: str = ""


class TextTable(Record):
    header: list[str]
    words: int = 1
    """How many columns come before the numbers."""
    rows: list[list[str]]
    count: int
    """How many rows there are in all."""
    notes: list[str] = Field(default_factory=list)


class Summary(Record):
    findings: list[Statement] = Field(default_factory=list)
    cars: TextTable | None = None
    bills: TextTable | None = None
    markets: TextTable | None = None
    price_note: str = ""


class _CarStays(NamedTuple):
    status: Status
    stays: list[StayRecord]
    missing: float


@dataclass(frozen=True)
class Site:
    """What a summary is made from."""

    statuses: Sequence[Status]
    markets: Mapping[str, MarketState]
    clock: MarketClock
    units: Units
    ending: Ending | None
    conflict: Mapping[str, Sequence[int]]
    community: Community | None

    def summary(self) -> Summary:
        """Only a converged run and live operation have cars and bills."""
        if self.conflict and self.ending:
            return Summary(markets=self._conflicts())
        if not (self.community or self.ending == "converged"):
            return Summary(markets=None if self.ending else self._markets())
        cars = self._cars()
        findings = [
            self._about_absent(),
            self._limit(),
            self._about_cars(cars),
            self._about_houses(),
            self._about_bills(),
        ]
        return Summary(
            findings=[one for one in findings if one],
            cars=self._car_table(cars) if cars else None,
            bills=self._bills(),
            markets=self._markets() if self.markets else None,
            price_note=_PENALTY if any(map(_is_short, cars)) and not self.community else "",
        )

    # Who is absent

    @cached_property
    def _absent(self) -> set[str]:
        return {one.name for one in self.community.absent} if self.community else set()

    def _about_absent(self) -> Statement | None:
        if self.community is None or self.community.is_complete:
            return None
        if not (absent := self.community.absent):
            detail = "The shares of those who serve do not add up to the whole limit."
            return Statement(tone="doubtful", title="Somebody is missing", detail=detail)
        detail = " ".join(f"{one.sentence}." for one in absent[:_MOST_ABSENT])
        names, verb = listed([one.name for one in absent]), "is" if len(absent) == 1 else "are"
        return Statement(
            tone="bad",
            title=f"{names} {verb} not serving",
            detail=f"{detail} The cars and the bill of such a home are unknown.",
        )

    # The limit

    def _limit(self) -> Statement | None:
        if self.community:
            return self._limit_now(self.community.loads)
        limited = {
            name: one
            for name, one in self.markets.items()
            if markets.limits(one) and not markets.is_balance(one)
        }
        if not limited:
            return None
        if over := [name for name, one in limited.items() if markets.over_limit(one)]:
            periods = during(self.clock, markets.over_limit(limited[over[0]]))
            return Statement(
                tone="bad", title="A limit is exceeded", detail=f"{over[0]}: {periods}."
            )
        tightest = sorted(limited, key=lambda name: -len(markets.at_limit(limited[name])))
        details = [self._peak(name, limited[name]) for name in tightest[:_MOST_MARKETS]]
        title = "The limit holds" if len(limited) == 1 else f"All {len(limited):,} limits hold"
        return Statement(tone="good", title=title, detail=" ".join(details))

    def _peak(self, name: str, market: MarketState) -> str:
        if market.total is None:
            return f"The load on {name} is not shared."
        parts, scale = [], float(np.abs(market.total).max())
        for side, total, limit in markets.nearest_limits(market):
            verb, kind = ("reaches", "limit") if side == "at_most" else ("falls to", "lower limit")
            reached, bound = figure(total, scale=scale), figure(limit, self.units.power)
            parts.append(f"{verb} {reached} against a {kind} of {bound}")
        return f"{name} {', and '.join(parts)}."

    def _limit_now(self, loads: Mapping[str, MarketLoad]) -> Statement | None:
        if not loads:
            return None
        over = [name for name, one in loads.items() if one.is_over]
        earlier = {name: self._last_overload(name, one) for name, one in loads.items()}
        first = sorted(loads, key=lambda name: (name not in over, not earlier[name]))[
            :_MOST_MARKETS
        ]
        sentences = (
            one for name in first for one in (self._load_now(name, loads[name]), earlier[name])
        )
        detail = " ".join(filter(None, sentences))
        if over:
            return Statement(tone="bad", title="A limit is exceeded", detail=detail)
        if any(one.measured is None and one.excess for one in loads.values()):
            return Statement(tone="doubtful", title="The limit may be exceeded", detail=detail)
        is_measured = all(one.measured is not None for one in loads.values())
        return Statement(
            tone="doubtful" if any(earlier.values()) else "good" if is_measured else "neutral",
            title="The limit holds" if is_measured else "The plans keep the limit",
            detail=detail,
        )

    def _load_now(self, name: str, load: MarketLoad) -> str:
        limit = figure(load.limit, self.units.power) + (" (dimmed)" if load.dimmed else "")
        if load.measured is not None:
            return f"{name} draws {figure(load.measured)} of {limit}, as measured."
        excess = f" Fixed loads exceed their allowances by {figure(load.excess, self.units.power)}."
        return f"Nothing measures {name}, whose limit is {limit}." + (excess if load.excess else "")

    def _last_overload(self, name: str, load: MarketLoad) -> str:
        """A node of version 0.2.0 does not say what the limit was, so that of now stands in."""
        for slot in reversed(self.community.slots if self.community else []):
            if (past := slot.markets.get(name)) is None or (past.at_most is None and load.dimmed):
                continue
            limit = load.limit if past.at_most is None else past.at_most
            if is_overload(past.measured, limit):
                then = "" if limit == load.limit else f", against {figure(limit, self.units.power)}"
                peak = figure(past.measured, self.units.power)
                return f"In the slot of {slot.time} it reached {peak}{then}."
        return ""

    def _markets(self) -> TextTable:
        dearest = max((np.abs(one.price).max() for one in self.markets.values()), default=0.0)
        over_time = any(
            len(one.price) > 1 and not markets.is_balance(one) for one in self.markets.values()
        )

        def row(name: str, market: MarketState) -> list[str]:
            scale = 1.0 if markets.is_balance(market) else np.abs(market.total or 0.0).max()
            tight = markets.at_limit(market)
            times = [during(self.clock, tight) if tight else "never"] if over_time else []
            cells = [_range(market.total, scale), _limits(market), _range(market.price, dearest)]
            return [name, *times, *cells]

        power, rows = self.units.power, list(self.markets.items())
        words = ["market", "at its limit"] if over_time else ["market"]
        numbers = [titled("load", power), titled("limit", power), titled("price", self.units.price)]
        return TextTable(
            header=[*words, *numbers],
            words=len(words),
            rows=[row(*pair) for pair in rows[:_MOST_ROWS]],
            count=len(rows),
        )

    def _conflicts(self) -> TextTable:
        rows = [
            [name, during(self.clock, periods), _limits(self.markets[name], periods)]
            for name, periods in self.conflict.items()
            if name in self.markets and periods
        ]
        header = ["market", "limit not met", titled("limit", self.units.power)]
        return TextTable(header=header, words=2, rows=rows[:_MOST_ROWS], count=len(rows))

    # Cars

    def _cars(self) -> list[_CarStays]:
        """Those that go short come first."""
        cars = []
        for status in self._by_name():
            stays: dict[str, list[StayRecord]] = {}
            own = status.decisions
            for stay in (own and own.stays) or ():
                stays.setdefault(stay.device, []).append(stay)
            missing = own.shortfalls if own else {}
            cars += [
                _CarStays(status, some, missing.get(name, 0.0)) for name, some in stays.items()
            ]
        if self.community:
            cars = [self._in_its_next_stay(car) for car in cars]
        return sorted(
            cars, key=lambda car: (car.status.player not in self._absent, not _is_short(car))
        )

    def _in_its_next_stay(self, car: _CarStays) -> _CarStays:
        """A live plan also reaches into the stay after that."""
        stay, own = car.stays[0], car.status.decisions
        powers = own.devices.get(stay.device, {}).get("charge", []) if own else []
        touched = slice(max(math.floor(stay.arrives), 0), max(math.ceil(stay.leaves), 0))
        planned = self.clock.hours * sum(powers[touched])
        missing = min(car.missing, max(stay.energy - planned, 0.0))
        return _CarStays(car.status, [stay], 0.0 if car.status.player in self._absent else missing)

    def _about_cars(self, cars: Sequence[_CarStays]) -> Statement | None:
        if not cars:
            return None
        known = [car for car in cars if car.status.player not in self._absent]
        if self._absent and not any(map(_is_short, known)):
            return Statement(
                tone="doubtful",
                title=f"{counted(len(known), 'car')} will be full",
                detail=f"Unknown: any car of {listed(sorted(self._absent, key=natural))}.",
            )
        if short := [car for car in cars if _is_short(car)]:
            owners = listed(list(dict.fromkeys(car.status.player for car in short)))
            missing = figure(sum(car.missing for car in short), self.units.energy)
            return Statement(
                tone="doubtful",
                title=f"{len(short):,} of {counted(len(cars), 'car')} will not be full",
                detail=f"{missing} will be missing, for {owners}. {self._hidden()}".strip(),
            )
        energy = sum(stay.energy for car in cars for stay in car.stays)
        return Statement(
            tone="good",
            title=f"All {len(cars):,} cars will be full"
            if len(cars) > 1
            else "The car will be full",
            detail=f"Charging takes {figure(energy, self.units.energy)}. {self._hidden()}".strip(),
        )

    def _car_table(self, cars: Sequence[_CarStays]) -> TextTable:
        def row(car: _CarStays) -> list[str]:
            first, clock = car.stays[0], car.status.clock or self.clock
            stay = f"{when(clock, first.arrives)} to {when(clock, first.leaves)}"
            stay += (
                f", and {counted(len(car.stays) - 1, 'more stay')}" if len(car.stays) > 1 else ""
            )
            name = car.status.player + ("" if first.device == "ev" else f" ({first.device})")
            needs = sum(one.energy for one in car.stays)
            outcome = "on track" if first.leaves > self._periods > 0 else "full"
            outcome = f"{car.missing:.3g} short" if _is_short(car) else outcome
            if car.status.player in self._absent:
                return [name, "unknown", "unknown", "unknown"]
            return [name, stay, figure(needs), outcome]

        header = ["car of", "plugged in", titled("needs", self.units.energy), "will be"]
        rows = [row(car) for car in cars[:_MOST_ROWS]]
        return TextTable(header=header, words=2, rows=rows, count=len(cars))

    # Houses

    def _about_houses(self) -> Statement | None:
        """Only if a band is missed. The house that misses it most is described."""
        missed = [
            (status.player, one)
            for status in self._by_name()
            if status.decisions and status.player not in self._absent
            for one in status.decisions.missed_bands or ()
        ]
        if not missed:
            return None
        player, worst = max(missed, key=lambda pair: pair[1].degree_hours)
        sides = {"below `low`": worst.below, "above `high`": worst.above}
        by = " and ".join(f"{most:.3g}° {side}" for side, most in sides.items() if most)
        others = list(dict.fromkeys(name for name, _ in missed if name != player))
        return Statement(
            tone="doubtful",
            title=f"{counted(len(missed), 'house')} will miss the band of temperatures",
            detail=f"That of {player} is up to {by} ({during(self.clock, worst.periods)}), "
            f"for {worst.degree_hours:.3g} degree-hours."
            + (f" The others: {listed(others)}." if others else ""),
        )

    # Bills

    @property
    def _has_bills(self) -> bool:
        """Not where a balance sets the price and no tariff does, nor from agents of 0.1.0."""
        if any(map(markets.is_balance, self.markets.values())):
            return False
        return any(one.decisions and one.decisions.bill is not None for one in self.statuses)

    def _about_bills(self) -> Statement | None:
        money = self.units.money
        if not self._has_bills:
            if self.community or (cost := cost_of(self.statuses)) is None:
                return None
            return Statement(
                tone="neutral", title=f"Devices and fees cost {amount(cost, money)} in all"
            )
        bills = {
            one.player: own.bill
            for one in self._by_name()
            if (own := one.decisions) and own.bill is not None and one.player not in self._absent
        }
        if not bills:
            return None
        without = f"Without {listed(sorted(self._absent, key=natural))}." if self._absent else ""
        ordered = sorted(bills, key=bills.__getitem__)
        low, high = (f"{amount(bills[name], money)} ({name})" for name in (ordered[0], ordered[-1]))
        spread = f"From {low} to {high}." if len(ordered) > 1 else ""
        whose = "The bills come to"
        if self._others:
            whose = f"The bill of {ordered[0]} is" if len(bills) == 1 else "These bills come to"
        return Statement(
            tone="neutral",
            title=f"{whose} {amount(sum(bills.values()), money)}",
            detail=" ".join(filter(None, [spread, without, self._horizon(), self._hidden()])),
        )

    def _bills(self) -> TextTable:
        hours, units = self.clock.hours, self.units
        shown = [one.decisions for one in self.statuses if one.decisions]
        keys = ["bill" if self._has_bills else "pays"]
        if any(own.cost for own in shown):
            keys.append("cost")

        def row(status: Status) -> list[str]:
            if status.player in self._absent:
                return [status.player, *["unknown"] * (1 + len(keys))]
            if (own := status.decisions) is None:
                return [status.player, "not shared", *["-"] * len(keys)]
            energy = [hours * sum(power) for power in own.buys.values()]
            scale = max((hours * np.abs(power).sum() for power in own.buys.values()), default=0.0)
            bought = figure(energy[0] if energy else None, scale=max(scale, 1.0))
            if len({figure(one) for one in energy}) > 1:
                bought = f"in {len(energy):,} markets"
            return [status.player, bought, *(amount(getattr(own, key)) for key in keys)]

        header = ["player", titled("buys", units.energy)]
        header += [titled(_MONEY[key][0], units.money) for key in keys]
        return TextTable(
            header=header,
            rows=[row(status) for status in self._by_name()[:_MOST_ROWS]],
            count=len(self.statuses),
            notes=[*(_MONEY[key][1] for key in keys), "Below zero, a player sells or earns."],
        )

    def _by_name(self) -> list[Status]:
        return sorted(self.statuses, key=lambda status: natural(status.player))

    def _hidden(self) -> str:
        names = [
            one.player
            for one in self._by_name()
            if one.decisions is None and one.player not in self._absent
        ]
        hidden = f"Not shared: {listed(names)}." if names else ""
        others = f"Not included: {counted(self._others, 'other player')}." if self._others else ""
        return f"{hidden} {others}".strip()

    @property
    def _others(self) -> int:
        """How many players of a finished run have their results somewhere else."""
        players = max((one.players or 0 for one in self.statuses), default=0)
        return 0 if self.community else max(players - len(self.statuses), 0)

    @property
    def _periods(self) -> int:
        return markets.periods_of(self.markets)

    def _horizon(self) -> str:
        hours = figure(self._periods * self.clock.hours, "h")
        return f"That is the plan for the next {hours}." if self.community and self._periods else ""


def _is_short(car: _CarStays) -> bool:
    return car.missing > 1e-4 * sum(stay.energy for stay in car.stays)


def _range(values: Sequence[float] | None, scale: float = 0.0) -> str:
    if values is None:
        return "not shared"
    return " to ".join(dict.fromkeys(figure(pick(values), scale=scale) for pick in (min, max)))


def _limits(market: MarketState, periods: Sequence[int] | None = None) -> str:
    sides = {"≥": market.at_least, "≤": market.at_most}
    parts = []
    for sign, limit in ({"=": market.at_most} if markets.is_balance(market) else sides).items():
        if isinstance(limit, list):
            wanted = [one for k, one in enumerate(limit) if periods is None or k in periods]
            parts.append(f"{sign} {_range(wanted or limit)}")
        elif limit is not None:
            parts.append(f"{sign} {figure(limit)}")
    return ", ".join(parts) or "none"
