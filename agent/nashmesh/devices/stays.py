"""When a car is plugged in, or an appliance may run: the stays that touch a horizon.

A stay is given by its two ends. Each is a period of the game, or a time on the local clock.

- Between two clock times, it comes back on its `days`. Without those it happens once in a single
  run, and daily in live operation.
- Any other stay comes back every `periods` periods, as the game does.
"""

import math
from datetime import date, timedelta
from typing import Annotated, ClassVar, NamedTuple

from pydantic import BeforeValidator

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.horizon import ClockTime, Horizon

_ROUNDING = 1e-9
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAYS = {name: k for k, day in enumerate(_WEEK) for name in (day, day[:3])}


def _weekdays(written: object) -> frozenset[int]:
    if isinstance(written, str) and written.lower() == "daily":
        return frozenset(range(7))
    names = written.replace(",", " ").split() if isinstance(written, str) else written
    if isinstance(names, list) and names and all(str(one).lower() in _WEEKDAYS for one in names):
        return frozenset(_WEEKDAYS[name.lower()] for name in names)
    raise ValueError(f'must be "daily", or a list such as ["mon", "tue"], not {written!r:.40}')


class Stay(NamedTuple):
    """In whole periods from the horizon's first. It may reach outside the horizon."""

    begins: int
    ends: int


class Visitor(DeviceModel):
    """A device that is only there during its stays."""

    stay_keys: ClassVar[tuple[str, str]]
    """Its keys for the beginning and the end of a stay."""
    wrong_order: ClassVar[str]
    """The error for a stay that `ends` before it `begins`."""

    days: Annotated[frozenset[int], BeforeValidator(_weekdays)] | None = None
    repeats: bool = True
    """False if the stay happens once, and may then reach outside the horizon."""

    def visits(self, horizon: Horizon) -> list[Stay]:
        """In order. Some may lie wholly outside the horizon."""
        begins, ends = self._ends()
        comes_back = self.repeats and (self.days or horizon.lenient)
        if comes_back and isinstance(begins, ClockTime) and isinstance(ends, ClockTime):
            return self._on_days(begins, ends, horizon)
        first = self.first_stay(horizon)
        arrives, length = first.begins - horizon.first, first.ends - first.begins
        if not (self.repeats and horizon.first):
            return [Stay(arrives, arrives + length)]
        arrivals = arrives % horizon.periods - horizon.periods, arrives % horizon.periods
        return [Stay(one, one + min(length, horizon.periods)) for one in arrivals]

    def energy_of_a_stay(self, hours: float) -> float:
        """In a simulated stay its state has this as `wanted`, and what is left as `energy`."""
        raise NotImplementedError

    def stays_on(self, horizon: Horizon) -> bool:
        """Whether it is there in the first period, and still there in the second."""
        return any(begins <= 0 and ends > 1 for begins, ends in self.visits(horizon))

    def stay_under_way(self, horizon: Horizon) -> Stay | None:
        """Its stay in the horizon's first period."""
        return next((one for one in self.visits(horizon) if one.begins <= 0 < one.ends), None)

    def first_stay(self, horizon: Horizon) -> Stay:
        """Counted from the game's period 0."""
        begins, ends = self._ends()
        if isinstance(begins, ClockTime):
            begins = horizon.next_time(begins, -_ROUNDING)
        if isinstance(ends, ClockTime):
            ends = horizon.next_time(ends, begins + _ROUNDING)
        return _whole_periods(begins, ends)

    def check_stay(self, horizon: Horizon) -> None:
        """Raises ValueError, for a validator."""
        (begins, ends), (first_key, last_key) = self.first_stay(horizon), self.stay_keys
        on_the_clock = [isinstance(end, ClockTime) for end in self._ends()]
        if self.days and not (all(on_the_clock) and self.repeats):
            raise ValueError(
                f'days needs a stay that repeats, with {first_key} and {last_key} such as "18:00"'
            )
        if ends < begins:
            problem = self.wrong_order.format(begins=begins, ends=ends)
            if ends >= 0 and begins <= 24 and not any(on_the_clock):
                problem += (
                    "; these are numbers of periods, so for times of day write "
                    f'"{begins:02}:00" and "{ends:02}:00"'
                )
                problem += ", and give the game a `start`" if horizon.begins is None else ""
            raise ValueError(problem)
        if horizon.lenient or self.days or not self.repeats:
            return
        if begins < 0 or ends > horizon.periods:
            hint = "; start the game just before the stay, or give it more periods"
            raise ValueError(
                f"{first_key} ({begins}) and {last_key} ({ends}) must lie between 0 and "
                f"periods ({horizon.periods}){hint if any(on_the_clock) else ''}"
            )

    def _ends(self) -> tuple[float | ClockTime, float | ClockTime]:
        return getattr(self, self.stay_keys[0]), getattr(self, self.stay_keys[1])

    def _on_days(self, begins: ClockTime, ends: ClockTime, horizon: Horizon) -> list[Stay]:
        def stay_on(day: date) -> Stay:
            arrives = horizon.period_at(day, begins)
            leaves = horizon.period_at(day + timedelta(days=1 if ends <= begins else 0), ends)
            return _whole_periods(arrives - horizon.first, leaves - horizon.first)

        day = horizon.local_time(horizon.first).date() - timedelta(days=1)
        last = horizon.local_time(horizon.first + horizon.periods).date()
        days = (day + timedelta(days=k) for k in range((last - day).days + 1))
        return [stay_on(day) for day in days if not self.days or day.weekday() in self.days]


def _whole_periods(begins: float, ends: float) -> Stay:
    """The periods that lie wholly inside. There are none if it is shorter than a period."""
    first, last = math.ceil(begins - _ROUNDING), math.floor(ends + _ROUNDING)
    return Stay(first, max(first, last) if ends >= begins else last)
