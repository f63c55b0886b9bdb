"""Numbers with their units, and periods by the clock, as people read them."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from nashmesh.records.base import Record
from nashmesh.records.status import MarketClock

_BAD_CLOCK = ValueError, KeyError, OSError, OverflowError
"""A status may come from anybody, so its clock may be no clock."""


class Units(Record):
    """Each is empty unless the game names what it is made of."""

    power: str = ""
    energy: str = ""
    money: str = ""
    price: str = ""

    @classmethod
    def of(cls, named: Mapping[str, str]) -> "Units":
        power, money = named.get("power", ""), named.get("money", "")
        energy = f"{power}h" if power else ""
        price = f"{money}/{energy}" if money and energy else money
        return cls(power=power, energy=energy, money=money, price=price)


def figure(value: float | None, unit: str = "", scale: float = 0.0) -> str:
    """To four digits. A value that is tiny beside `scale` is rounding error, and shows as 0."""
    if value is None:
        return "-"
    value = value if abs(value) > 1e-6 * scale else 0.0
    digits = f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"
    return f"{digits} {unit}".rstrip()


def amount(money: float | None, unit: str = "") -> str:
    """In cents, unless it is too small or too large for that."""
    if money is None or 1e-6 < abs(money) < 0.005 or not abs(money) < 1e9:
        return figure(money, unit)
    return f"{round(money, 2) + 0.0:,.2f} {unit}".rstrip()


def titled(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def beginning(clock: MarketClock, period: float) -> datetime | None:
    """On the game's own clock, if it has a `start`."""
    try:
        first = datetime.fromisoformat(clock.start or "")
        zone = ZoneInfo(clock.timezone) if clock.timezone else first.tzinfo
        later = timedelta(seconds=round(3600 * clock.hours * period))
        return (first.astimezone(UTC) + later).astimezone(zone) if zone else first + later
    except _BAD_CLOCK:
        return None


def time_of_day(unix: float, timezone: str | None, with_seconds: bool) -> str:
    """In the game's zone, or else in this machine's."""
    try:
        time = datetime.fromtimestamp(unix, ZoneInfo(timezone) if timezone else None)
    except _BAD_CLOCK:
        return "?"
    return f"{time:%H:%M:%S}" if with_seconds else f"{time:%H:%M}"


def date_and_time(unix: float, timezone: str | None) -> str:
    """In the game's zone, or else in this machine's."""
    try:
        time = datetime.fromtimestamp(unix, UTC).astimezone(
            ZoneInfo(timezone) if timezone else None
        )
    except _BAD_CLOCK:
        return "?"
    return f"{time:%Y-%m-%d %H:%M %Z}"


def when(clock: MarketClock, period: float) -> str:
    """As in "Tue 18:00", or "period 6" without a clock."""
    if (time := beginning(clock, period)) is None:
        return f"period {period:.10g}"
    within_a_week = abs(period * clock.hours) < 6 * 24
    return f"{time:%a %H:%M}" if within_a_week else f"{time.day} {time:%b %H:%M}"


def during(clock: MarketClock, periods: Sequence[int], most: int = 4) -> str:
    """As in "Wed 00:00 to 06:00", or "periods 3, 7-9" without a clock."""
    runs: list[list[int]] = []
    for period in periods:
        if runs and period == runs[-1][-1] + 1:
            runs[-1].append(period)
        else:
            runs.append([period])
    more = f", and {len(runs) - most} more" if len(runs) > most else ""
    if beginning(clock, 0) is None:
        parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
        return f"{'period' if len(periods) == 1 else 'periods'} {', '.join(parts)}{more}"
    parts = []
    for run in runs[:most]:
        begins, ends = when(clock, run[0]), when(clock, run[-1] + 1)
        day = begins[: -len("18:00")]  # the same day is named once
        parts.append(f"{begins} to {ends.removeprefix(day)}")
    return ", ".join(parts) + more
