"""Prices and limits that were announced for a market, and what they make of the file's."""

import math
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from itertools import pairwise
from typing import Any

from nashmesh.errors import InputError
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import StaleError
from nashmesh.records.base import Record

KEYS = ("price", "at_most")
MAX_VALUES = 3_000
"""A month of quarter-hours."""
_MOST_SERIES = 8  # that overlap, for one key
_FURTHEST = 400 * 86_400  # seconds from now
_INSTANT = 1e-6  # of a period


class Announcement(Record):
    """A value that holds until the next announcement; or, with `begins`, a series."""

    values: list[float]
    begins: float | None = None
    seconds: float = 0.0

    @classmethod
    def read(cls, payload: bytes, now: float, zone: tzinfo | None) -> "Announcement | None":
        """None if it withdraws what was announced. Raises InputError."""
        return cls.of(inputs.parsed(payload), now, zone)

    @classmethod
    def of(cls, document: Any, now: float, zone: tzinfo | None) -> "Announcement | None":
        """The same for JSON that has been parsed."""
        match document:
            case float() if inputs.is_number(document):
                return cls(values=[document])
            case {"withdrawn": True} if len(document) == 1:
                return None
            case {"from": begins, "seconds": seconds, "values": list(values)}:
                series = _checked_series(inputs.unix_time("from", begins, zone), seconds, values)
            case _:
                raise InputError('it must be a number, or JSON with "from", "seconds" and "values"')
        if series.ends <= now:
            raise StaleError("its last value is in the past")
        if series.ends > now + _FURTHEST:
            raise InputError("it reaches more than 400 days ahead")
        return series

    @property
    def ends(self) -> float:
        return math.inf if self.begins is None else self.begins + self.seconds * len(self.values)

    def at(self, time: float) -> float | None:
        if self.begins is None:
            return self.values[0]
        index = math.floor((time - self.begins) / self.seconds)
        return self.values[index] if 0 <= index < len(self.values) else None

    def steps(self, begins: float, ends: float) -> Iterator[float]:
        """The times between these two at which its value may change."""
        if self.begins is not None:
            first = max(math.floor((begins - self.begins) / self.seconds + _INSTANT) + 1, 0)
            last = min(
                math.ceil((ends - self.begins) / self.seconds - _INSTANT), len(self.values) + 1
            )
            yield from (self.begins + k * self.seconds for k in range(first, last))


def _checked_series(begins: float, seconds: Any, values: list[Any]) -> Announcement:
    if not (inputs.is_number(seconds) and 1e-3 <= seconds <= _FURTHEST):
        raise InputError("seconds must be how long each value holds")
    if not 0 < len(values) <= MAX_VALUES or not all(map(inputs.is_number, values)):
        raise InputError(f"values must be 1 to {MAX_VALUES:,} numbers")
    return Announcement(values=values, begins=begins, seconds=seconds)


def laid_over(before: Sequence[Announcement], news: Announcement, now: float) -> list[Announcement]:
    """The latest last. Earlier series go on where a new one says nothing."""
    if news.begins is None:
        return [news]
    kept = [
        one
        for one in before
        if one.begins is not None
        and one.ends > now
        and (one.begins < news.begins or one.ends > news.ends)
    ]
    return [*kept, news][-_MOST_SERIES:]


def means(
    series: Sequence[Announcement], edges: Sequence[float], defaults: Sequence[float]
) -> list[float]:
    """The mean in each period, between its edges. A default holds where no series does."""
    return [
        math.fsum(part * value for part, value in parts)
        for parts in _parts(series, edges, defaults)
    ]


def _value(series: Sequence[Announcement], time: float, default: float) -> float:
    for one in reversed(series):
        if (value := one.at(time)) is not None:
            return value
    return default


def _parts(
    series: Sequence[Announcement], edges: Sequence[float], defaults: Sequence[float]
) -> Iterator[list[tuple[float, float]]]:
    """For each period, its values, each after the part of the period for which it holds."""
    for begins, ends, default in zip(edges, edges[1:], defaults, strict=False):
        steps = {time for one in series for time in one.steps(begins, ends)}
        times = [begins, *sorted(steps), ends]
        yield [
            ((b - a) / (ends - begins), _value(series, (a + b) / 2, default))
            for a, b in pairwise(times)
        ]


Announced = dict[str, dict[str, list[Announcement]]]
"""By market and key, the latest last."""


class MarketNews:
    def __init__(self, announced: Announced) -> None:
        self.announced = announced
        """It is replaced, and never changed in place."""

    def take(self, market: str, key: str, news: Announcement | None, now: float) -> bool:
        """Returns whether anything has changed."""
        before = self._of(market, key)
        if before[-1:] == ([news] if news else []):
            return False
        latest = laid_over(before, news, now) if news else []
        self.announced = {**self.announced, market: {**self.announced.get(market, {}), key: latest}}
        return True

    def limit_at(self, market: str, time: float, in_file: float) -> float:
        return min(_value(self._of(market, "at_most"), time, in_file), in_file)

    def prices(
        self, market: str, edges: Sequence[float], in_file: Sequence[float]
    ) -> list[float] | None:
        """The mean in each period, between its edges. None if nothing was announced."""
        series = self._of(market, "price")
        return means(series, edges, in_file) if series else None

    def limits(
        self, market: str, edges: Sequence[float], in_file: Sequence[float]
    ) -> list[float] | None:
        """The lowest in each period. None if nothing was announced."""
        if not self._of(market, "at_most"):
            return None
        periods = zip(_parts(self._of(market, "at_most"), edges, in_file), in_file, strict=True)
        return [min(limit, *(value for _, value in parts)) for parts, limit in periods]

    def prices_end(self, market: str) -> float | None:
        """When the announced prices run out. None if there are none."""
        return max((one.ends for one in self._of(market, "price")), default=None)

    def _of(self, market: str, key: str) -> list[Announcement]:
        return self.announced.get(market, {}).get(key, [])
