"""The periods of a market game by the clock, and the values that its files give for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np

from nashmesh.config.documents import Document, validated
from nashmesh.config.laws import Law, Series
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_MAGNITUDE
from nashmesh.devices.horizon import ClockTime, ExactPeriod, Horizon, in_period
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.linear import Numbers
from nashmesh.game.uncertainty import Normal, Uncertain, Uniform
from nashmesh.words import quoted

_A_TIME = 'a date and time such as "2027-01-05T12:00"'
_MAX_PERIOD = 1e12


@dataclass(frozen=True, kw_only=True)
class Window(Horizon):
    sources: Sources

    def profile(self, written: object) -> Numbers:
        if isinstance(written, dict):
            if "series" not in written:
                raise InputError("give a number, a list, or { series, column }")
            return self._series(validated(Series, written))
        if not isinstance(written, list):
            return _number(written)
        if len(written) != self.periods:
            raise InputError(f"has {len(written)} number(s), but there are {self.periods} periods")
        return np.roll([_number(one) for one in written], -self.first)

    def _series(self, series: Series) -> Array:
        from nashmesh.data.timelines import Span

        span = Span(self.first, self.periods, self.hours, self.begins, self.zone, self.lenient)
        values = self.sources.timeline(series).over(span)
        if (wrong := np.abs(values) > MAX_MAGNITUDE).any():
            raise InputError(f"must lie within ±{MAX_MAGNITUDE:g}{in_period(wrong)}")
        return series.scale * values + series.offset

    def uncertain(self, written: object) -> Uncertain:
        if not isinstance(written, dict) or "series" in written:
            return Uncertain(self._each(written))
        if "csv" in written:
            return self._sampled(validated(Law, written))
        if written.keys() == {"mean", "std"}:
            mean, sizes = self._each(written["mean"]), self._each(written["std"])
            kind: type[Normal | Uniform] = Normal
        elif written.keys() == {"low", "high"}:
            low, high = self._each(written["low"]), self._each(written["high"])
            mean, sizes, kind = (low + high) / 2, high - low, Uniform
        else:
            raise InputError(
                "give a number, a list, { series, column }, { mean, std }, { low, high } "
                "or { csv, column }"
            )
        if (wrong := sizes < 0).any():
            problem = "std is negative" if kind is Normal else "low is above high"
            raise InputError(problem + in_period(wrong))
        entries = np.flatnonzero(sizes)
        return Uncertain(mean, (kind(entries, sizes[entries]),) if len(entries) else ())

    def _each(self, written: object) -> Array:
        return np.zeros(self.periods) + self.profile(written)

    def _sampled(self, law: Law) -> Uncertain:
        if law.size not in (1, self.periods):
            raise InputError(f"has {law.size} entries, but there are {self.periods} periods")
        if law.size < self.periods:
            self.sources.warn_if_timed(law)
        turn = self.first % law.size
        lists = {key: one[turn:] + one[:turn] for key, one in law if isinstance(one, list)}
        return self.sources.uncertain([law.model_copy(update=lists)] * (self.periods // law.size))

    def moment(self, written: object) -> float | ClockTime:
        """A period's number, a date and time, or a time of day."""
        if isinstance(written, ExactPeriod):
            return float(written)
        if not isinstance(written, str):
            if not (number := _number(written)).is_integer():
                raise InputError(f"must be a whole number of periods, not {number:g}")
            if abs(number) > _MAX_PERIOD:
                raise InputError(f"must be a period's number, not {number:g}")
            return number
        if self.begins is None:
            raise InputError(
                f"must be a period's number, not {quoted(written)}; times need `start` in the game"
            )
        if clock := ClockTime.read(written):
            return clock
        when = read_time(written, self.zone)
        return self.first + (when.timestamp() - self.begins) / (3600 * self.hours)


def _number(written: object) -> float:
    if isinstance(written, bool) or not isinstance(written, int | float):
        raise InputError(f"must be a number, not {written!r:.40}")
    if not abs(written) <= MAX_MAGNITUDE:
        raise InputError(f"must be a number within ±{MAX_MAGNITUDE:g}, not {written!r:.40}")
    return float(written)


def read_time(text: str, zone: tzinfo | None, first_year: int = 1971) -> datetime:
    """In ISO 8601. Without an offset it is on the clock of `zone`."""
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"must be {_A_TIME}, not {quoted(text[:40])}") from None
    if not first_year <= when.year < 3000:
        raise InputError(f"the year {when.year} is out of range")
    when = when if when.tzinfo else when.replace(tzinfo=zone or UTC)
    if when.replace(fold=1).timestamp() < when.timestamp():
        raise InputError(f"there is no {quoted(text)} in {zone}: the clocks skip it")
    return when


def data_in(table: Any) -> Iterator[tuple[Law | Series, Document]]:
    """Each reference to a data file, however deep in the table."""
    keys = table.keys() if isinstance(table, dict) else set()
    if {"csv", "column"} <= keys or ("series" in keys and isinstance(table["series"], str)):
        yield validated(Series, table) if "series" in table else validated(Law, table), table
    elif isinstance(table, dict | list):
        for inner in table.values() if isinstance(table, dict) else table:
            yield from data_in(inner)
