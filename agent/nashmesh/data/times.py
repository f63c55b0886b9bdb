"""Which columns of a sheet say when each row is."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property, lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from nashmesh.data import clocks, headers
from nashmesh.data.cells import numbers
from nashmesh.data.keys import Timing
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import DAY, Floats, Stamps, day_number, month_number, read_stamps
from nashmesh.errors import InputError

_PERIODS_IN_A_DAY = 24, 48, 96, 288
_LEAP_YEAR = 2000


@dataclass(frozen=True, eq=False)
class Times:
    positions: tuple[int, ...]
    title: str
    """Those of its columns, joined."""
    stamps: Stamps
    side: str | None
    """Whether a time is the "start" or the "end" of its row, if a key or the file says so."""
    step: float | None = None
    """Where a day's hours or periods are numbered, their length in seconds."""
    has_years: bool = True
    zone: tzinfo | None = None
    """The file's own, if a key or its header names one."""
    stated_zone: tzinfo | None = None
    """The one that the file states beside its table. It counts if the game has a zone."""
    order: str | None = None
    """Whether dates are "day-first" or "month-first", if a key says so."""

    @property
    def dated(self) -> bool:
        return bool(self.stamps.dated[0])

    @cached_property
    def seconds(self) -> Floats:
        return np.nan_to_num(self.stamps.seconds)

    @property
    def has_offsets(self) -> bool:
        return bool(np.isfinite(self.stamps.offset).any())

    @property
    def has_zone(self) -> bool:
        return self.zone is not None or self.has_offsets

    def zone_in(self, game_zone: tzinfo | None) -> tzinfo | None:
        """The zone of the times that have no offset."""
        return self.zone or (game_zone and (self.stated_zone or game_zone))

    @property
    def locate_rows(self) -> bool:
        """Whether they say when each row is: they have dates, or are those of a single day."""
        return self.dated or 1 < len(np.unique(self.seconds)) == len(self.seconds)

    @property
    def ends(self) -> bool:
        """Whether each row lasts until its time, as numbered hours do that count from 1."""
        return self.side == "end" if self.side else bool(self.step and self.seconds.min() > 0)

    def in_order(self) -> Floats:
        """Seconds that are good for comparing rows, in either reading of the dates."""
        day_first, month_first, _, offset = self.stamps
        days = day_first if np.isfinite(day_first).all() else month_first
        return DAY * np.nan_to_num(days) + self.seconds - np.nan_to_num(offset)

    def unix_times(self, zone: tzinfo, near: float) -> Floats:
        """Of dated rows, with NaN for a time that does not exist. `near` is when the game is."""
        days = clocks.days_of(self.stamps, self.order, near, self.title)
        seconds, ends = self.seconds, self.ends
        if not self.has_years:
            days = clocks.in_year_of(days, near)
        if ends and len(self.positions) > 1:  # a day's last row may say 00:00, and mean 24:00
            late = (np.diff(days, prepend=np.nan) == 0) & (np.roll(seconds, 1) > DAY / 2)
            seconds = np.where(late & (seconds == 0), DAY, seconds)
        local = DAY * days + seconds
        times = clocks.unix_times(local, zone, ends=ends)
        if self.step:  # a day with fewer or more numbers counts on through the clocks' change
            _, which = np.unique(days, return_inverse=True)
            last = np.zeros(len(days))
            np.maximum.at(last, which, seconds)
            counts_on = last[which] != (DAY if ends else DAY - self.step)
            times = np.where(counts_on, clocks.unix_times(DAY * days, zone) + seconds, times)
        return np.where(np.isfinite(self.stamps.offset), local - self.stamps.offset, times)


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def times_of(sheet: Sheet, keys: Timing) -> Times | None:
    """What the keys say replaces what the file says."""
    if (times := _find(sheet, keys.time)) is None:
        return None
    zone = ZoneInfo(keys.timezone) if keys.timezone else headers.zone_of(times.title)
    side = keys.stamps or times.side
    return replace(times, side=side, zone=zone, stated_zone=sheet.zone, order=keys.dates)


def _find(sheet: Sheet, column: str | None) -> Times | None:
    """From the column given, or else from the first that has times and does not mark ends.

    A date alone is joined with a second column, of times or of numbered hours.
    """
    chosen = None if column is None else sheet.position(column)
    is_end = [headers.side_of(sheet.title(at)) == "end" for at in range(len(sheet.header))]
    ranked = sorted(range(len(sheet.header)), key=lambda at: (at != chosen, is_end[at]))
    dates: list[int] = []
    times_of_day: list[int] = []
    for at in ranked:
        first = read_stamps([sheet.rows[0][at]], numeric=_may_be_numeric(sheet, at, chosen))
        if first.valid[0]:
            (dates if first.dated[0] else times_of_day).append(at)
    parts = {
        part: at
        for at in reversed(ranked)
        if at not in dates + times_of_day and (part := headers.part_of_a_time(sheet.header[at]))
    }
    if chosen is not None and chosen not in (*dates, *times_of_day, *parts.values()):
        parts["hour"] = chosen

    day = _column(sheet, dates[0], chosen) if dates else _date_from_parts(sheet, parts)
    if day and day.seconds.any():
        found: Times | None = day
    elif times_of_day:
        found = _joined(day, _column(sheet, times_of_day[0], chosen))
    else:
        found = _joined(day, _numbered(sheet, parts, whole_day=day is None and chosen is None))
    if chosen is not None and not (found and (chosen in found.positions or chosen in times_of_day)):
        raise InputError(sheet.complaint(0, chosen, "a time"))
    return found


def _may_be_numeric(sheet: Sheet, position: int, chosen: int | None) -> bool:
    return position == chosen or headers.names_a_time(sheet.title(position))


def _column(sheet: Sheet, position: int, chosen: int | None) -> Times:
    stamps = read_stamps(sheet.cells(position), numeric=_may_be_numeric(sheet, position, chosen))
    if (wrong := ~stamps.valid | (stamps.dated != stamps.dated[0])).any():
        raise InputError(sheet.complaint(int(np.argmax(wrong)), position, "a time"))
    title = sheet.title(position)
    return Times((position,), title, stamps, headers.side_of(title))


def _joined(day: Times | None, clock: Times | None) -> Times | None:
    if day is None or clock is None:
        return day or clock
    offset = day.stamps.offset if clock.step else clock.stamps.offset
    return replace(
        day,
        positions=day.positions + clock.positions,
        title=f"{day.title}, {clock.title}",
        stamps=day.stamps._replace(seconds=clock.stamps.seconds, offset=offset),
        side=clock.side or (None if clock.step else day.side),
        step=clock.step,
    )


def _date_from_parts(sheet: Sheet, parts: dict[str, int]) -> Times | None:
    """From a month and a day in columns of their own, with or without a year."""
    if not {"month", "day"} <= parts.keys():
        return None
    positions = tuple(parts[part] for part in ("year", "month", "day") if part in parts)
    rows = list(zip(*map(sheet.cells, positions), strict=True))
    known = {row: _day_of(*row[::-1]) for row in set(rows)}
    days = np.array([known[row] for row in rows], dtype=float)
    if np.isnan(days[0]):
        return None
    if np.isnan(days).any():
        raise InputError(sheet.complaint(int(np.argmax(np.isnan(days))), parts["day"], "a day"))
    absent, title = np.full(len(days), np.nan), ", ".join(map(sheet.title, positions))
    stamps = Stamps(days, days, absent, absent)
    return Times(positions, title, stamps, None, has_years="year" in parts)


def _day_of(day: str, month: str, year: str = str(_LEAP_YEAR)) -> float:
    try:
        return day_number(int(year), month_number(month) or int(month), int(day))
    except ValueError:
        return np.nan


def _numbered(sheet: Sheet, parts: dict[str, int], whole_day: bool) -> Times | None:
    """From the numbers of a day's hours or periods.

    Without a date they might count from anywhere, so then they must be the hours of a `whole_day`.
    """
    position = parts.get("hour", None if whole_day else parts.get("period"))
    if position is None:
        return None
    counts = numbers(sheet.cells(position), ".")
    if 0 < (unreadable := np.isnan(counts)).sum() < len(counts) / 2:
        raise InputError(sheet.complaint(int(np.argmax(unreadable)), position, "a time"))
    if not ((counts >= 0) & (counts % 1 == 0)).all():
        return None
    if "hour" in parts:
        per_day = 24 if counts.max() <= 25 else None
    else:  # a day on which the clocks change has an hour more or less
        per_day = next((n for n in _PERIODS_IN_A_DAY if abs(counts.max() - n) <= n / 24), None)
    if per_day is None:
        return None
    step, positions, title = DAY / per_day, [position], sheet.title(position)
    seconds, side = step * counts, headers.side_of(title)
    if "hour" in parts and "minute" in parts:
        seconds, side = seconds + 60 * numbers(sheet.cells(parts["minute"]), "."), side or "start"
        positions.append(parts["minute"])
    if np.isnan(seconds).any() or (whole_day and len(np.unique(counts)) != 24):
        return None
    absent = np.full(len(counts), np.nan)
    stamps = Stamps(absent, absent, seconds, absent)
    return Times(tuple(positions), title, stamps, side, None if positions[1:] else step)
