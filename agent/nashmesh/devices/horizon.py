"""The periods that a plan covers, and the types of keys whose values depend on them."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator, PlainValidator, ValidationInfo

from nashmesh.errors import InputError
from nashmesh.game.linear import Numbers
from nashmesh.game.uncertainty import Uncertain

_ROUNDING = 1e-9
_YEAR_3000 = 32_503_680_000.0


class ClockTime(NamedTuple):
    """A time of day on the local clock."""

    hour: int
    minute: int

    @classmethod
    def read(cls, text: str) -> "ClockTime | None":
        """None unless the text is like "07:00"."""
        found = re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(:00)?", text)
        return cls(int(found[1]), int(found[2])) if found else None

    def on(self, day: date, zone: tzinfo | None) -> float:
        """As a Unix time."""
        midnight = datetime.combine(day, time(), zone or UTC)
        return (midnight + timedelta(hours=self.hour, minutes=self.minute)).timestamp()

    def after(self, unix_time: float, zone: tzinfo | None) -> float:
        """The Unix time at which the clock next shows this."""
        today = datetime.fromtimestamp(unix_time, zone or UTC).date()
        if (when := self.on(today, zone)) > unix_time:
            return when
        return self.on(today + timedelta(days=1), zone)


class ExactPeriod(float):
    """A number of periods that a node has worked out from a time. Unlike a file's, it may have a
    fraction."""


class Stay(NamedTuple):
    """In periods from the horizon's first. It may reach outside the horizon."""

    arrives: float
    leaves: float

    @property
    def begins(self) -> int:
        """The first period that it touches."""
        return math.floor(self.arrives)

    @property
    def ends(self) -> int:
        """The period after the last that it touches."""
        return math.ceil(self.leaves) if self.leaves > self.arrives else math.floor(self.leaves)

    def whole_periods(self) -> "Stay":
        """Those that lie wholly inside. There are none if it is shorter than a period."""
        first, last = math.ceil(self.arrives - _ROUNDING), math.floor(self.leaves + _ROUNDING)
        return Stay(first, max(first, last) if self.leaves >= self.arrives else last)

    def without_slivers(self, least: float) -> "Stay":
        """Without any part of a period that is less than `least`. Whole ends become integers."""
        up, down = math.ceil(self.arrives - _ROUNDING), math.floor(self.leaves + _ROUNDING)
        first = self.arrives if up - self.arrives >= least else up
        last = self.leaves if self.leaves - down >= least else down
        return Stay(first, last) if last - first >= least else self.whole_periods()


@dataclass(frozen=True)
class Horizon(ABC):
    """It is the context in which a device's table is validated, so no device meets a file."""

    periods: int
    hours: float
    first: int = 0
    """Which period of the game comes first. The game repeats every `periods`."""
    lenient: bool = False
    """Whether needs that cannot be met are missed at a penalty, so that there is always a plan."""
    zone: tzinfo | None = None
    begins: float | None = None
    """The Unix time of the first period, if the game has a clock."""

    @abstractmethod
    def profile(self, written: object) -> Numbers:
        """One number for all periods, or one for each."""

    @abstractmethod
    def uncertain(self, written: object) -> Uncertain:
        """With an entry for each period."""

    @abstractmethod
    def moment(self, written: object) -> float | ClockTime:
        """How many periods after the beginning of the game, unless it is a time of day."""

    def local_time(self, period: float) -> datetime:
        """When that period of the game begins. Without a clock, period 0 begins in 1970."""
        origin = 0.0 if self.begins is None else self.begins - 3600 * self.hours * self.first
        seconds = min(max(origin + 3600 * self.hours * period, 0.0), _YEAR_3000)
        return datetime.fromtimestamp(seconds, self.zone or UTC)

    def period_at(self, day: date, clock: ClockTime) -> float:
        """In periods after the beginning of the game."""
        assert self.begins is not None
        return self.first + (clock.on(day, self.zone) - self.begins) / (3600 * self.hours)

    def next_time(self, clock: ClockTime, after: float) -> float:
        """When the clock next shows this. Both are in periods after the beginning of the game."""
        today = self.local_time(round(after, 6)).date()
        if (period := self.period_at(today, clock)) > after:
            return period
        return self.period_at(today + timedelta(days=1), clock)

    def month_ends_with_first_period(self) -> bool:
        return self.local_time(self.first).month != self.local_time(self.first + 1).month


def _read_by(method: str) -> PlainValidator:
    def read(written: object, info: ValidationInfo) -> Any:
        reader: Callable[[object], Any] = getattr(info.context, method)
        try:
            return reader(written)
        except InputError as error:
            raise ValueError(error) from error  # so that pydantic adds the key

    return PlainValidator(read)


def in_period(wrong: Any) -> str:
    """Where a profile first breaks a rule, as the end of a sentence."""
    return f" in period {np.argmax(wrong)}" if np.ndim(wrong) else ""


def _not_negative(values: Numbers) -> Numbers:
    if (wrong := np.less(values, 0)).any():
        found = np.extract(wrong, values)[0]
        raise ValueError(f"must not be negative, but is {found:g}{in_period(wrong)}")
    return values


Profile = Annotated[Numbers, _read_by("profile")]
Amount = Annotated[Profile, AfterValidator(_not_negative)]
Forecast = Annotated[Uncertain, _read_by("uncertain")]
Moment = Annotated[float | ClockTime, _read_by("moment")]
