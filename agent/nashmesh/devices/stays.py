"""When a car is plugged in, or an appliance may run: the stays that touch a horizon.

A stay is given by its two ends. Each is a period of the game, or a time on the local clock.

- Between two clock times, it comes back on its `days`. Without those it happens once in a single
  run, and daily in live operation.
- Any other stay comes back every `periods` periods, as the game does.

A car uses the part of a period in which it is there, and an appliance only whole periods.
"""

import math
from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, ClassVar

from pydantic import BeforeValidator

from nashmesh.devices.base import DeviceModel
from nashmesh.devices.horizon import ClockTime, Horizon
from nashmesh.devices.horizon import Stay as Stay

_ROUNDING = 1e-9
_LEAST_PART, _LEAST_LIVE_PART = 1e-5, 0.02
"""Of a period. A shorter part is not used. Live, it would be over before a car has started."""
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WEEKDAYS = {name: k for k, day in enumerate(_WEEK) for name in (day, day[:3])}


def _weekdays(written: object) -> frozenset[int]:
    if isinstance(written, str) and written.lower() == "daily":
        return frozenset(range(7))
    names = written.replace(",", " ").split() if isinstance(written, str) else written
    if isinstance(names, list) and names and all(str(one).lower() in _WEEKDAYS for one in names):
        return frozenset(_WEEKDAYS[name.lower()] for name in names)
    raise ValueError(f'must be "daily", or a list such as ["mon", "tue"], not {written!r:.40}')


class Visitor(DeviceModel):
    """A device that is only there during its stays."""

    wrong_order: ClassVar[str]
    """The error for a stay that `ends` before it `begins`."""

    uses_parts: ClassVar[bool] = False
    """Whether it can use a part of a period."""

    days: Annotated[frozenset[int], BeforeValidator(_weekdays)] | None = None
    repeats: bool = True
    """False if the stay happens once, and may then reach outside the horizon."""

    def visits(self, horizon: Horizon) -> list[Stay]:
        """In order, as far as it can use them. Some may lie wholly outside the horizon."""
        if not self.uses_parts:
            return [stay.whole_periods() for stay in self._stays(horizon)]
        least = _LEAST_LIVE_PART if horizon.lenient else _LEAST_PART
        stays: list[Stay] = []
        for stay in self._stays(horizon):
            if stays and stay.arrives < (free := stays[-1].ends):  # a period serves one stay
                stay = Stay(free, max(stay.leaves, free))
            stays.append(stay.without_slivers(least))
        return stays

    def energy_of_a_stay(self, hours: float) -> float:
        """In a simulated stay its state has this as `wanted`, and what is left as `energy`."""
        raise NotImplementedError

    def stays_on(self, horizon: Horizon) -> bool:
        """Whether it is there in the first period, and still there in the second."""
        return any(one.begins <= 0 and one.ends > 1 for one in self.visits(horizon))

    def stay_under_way(self, horizon: Horizon) -> Stay | None:
        return next((one for one in self.visits(horizon) if one.begins <= 0 < one.ends), None)

    def usual_length(self, horizon: Horizon) -> float:
        arrives, leaves = self.first_stay(horizon)
        return leaves - arrives

    def first_stay(self, horizon: Horizon) -> Stay:
        """As it is written, and counted from the game's period 0."""
        begins, ends = self._ends()
        if isinstance(begins, ClockTime):
            begins = horizon.next_time(begins, -_ROUNDING)
        if isinstance(ends, ClockTime):
            ends = horizon.next_time(ends, begins + _ROUNDING)
        return Stay(begins, ends)

    def check_stay(self, horizon: Horizon) -> None:
        """Raises ValueError, for a validator."""
        begins, ends = self.first_stay(horizon).whole_periods()
        first_key, last_key = self.stay_keys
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

    def _stays(self, horizon: Horizon) -> Iterator[Stay]:
        begins, ends = self._ends()
        comes_back = self.repeats and (self.days or horizon.lenient)
        if comes_back and isinstance(begins, ClockTime) and isinstance(ends, ClockTime):
            yield from self._on_days(begins, ends, horizon)
            return
        first, periods = self.first_stay(horizon), horizon.periods
        arrives, leaves = first.arrives - horizon.first, first.leaves - horizon.first
        if not self.repeats:
            yield Stay(arrives, leaves)
        elif not horizon.first:  # what is left outside by `check_stay` is less than a period
            yield Stay(arrives, leaves) if horizon.lenient else _within(arrives, leaves, periods)
        else:
            # Reckoned from the whole number, since `first` may be too large to keep a fraction.
            arrives = first.arrives % 1 + (math.floor(first.arrives) - horizon.first) % periods
            for one in (arrives - periods, arrives):
                yield Stay(one, one + min(first.leaves - first.arrives, periods))

    def _on_days(self, begins: ClockTime, ends: ClockTime, horizon: Horizon) -> Iterator[Stay]:
        day = horizon.local_time(horizon.first).date() - timedelta(days=1)
        last = horizon.local_time(horizon.first + horizon.periods).date()
        while day <= last:
            if not self.days or day.weekday() in self.days:
                arrives = horizon.period_at(day, begins)
                leaves = horizon.period_at(day + timedelta(days=1 if ends <= begins else 0), ends)
                yield Stay(arrives - horizon.first, leaves - horizon.first)
            day += timedelta(days=1)


def _within(arrives: float, leaves: float, periods: int) -> Stay:
    return Stay(min(max(arrives, 0), periods), max(min(leaves, periods), 0))
