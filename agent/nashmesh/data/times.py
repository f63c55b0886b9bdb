"""Which columns of a sheet hold its times, and which instants those are."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from nashmesh.data.cells import cell_at
from nashmesh.data.sheets import Sheet
from nashmesh.data.stamps import Stamp, read_stamp
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.words import quoted

DAY = 86_400
_ENDS = re.compile(r"(?<![a-z])(end|ending|ende|bis|until|to)(?![a-z])|endtime", re.I)
_BEGINS = re.compile(r"start|begin|from|von", re.I)
_HOUR = re.compile(r"(opr_)?(hour|hr|he|stunde|heure|hora|ora|uur)([ _]?(end|begin)\w*)?", re.I)
_UNIX = re.compile(r"[1-3]\d{9}(\.\d*)?|[1-3]\d{12}")
_EXCEL_DAYS = re.compile(r"[3-6]\d{4}([.,]\d+)?")
NAMES_TIME = re.compile(r"((date|time|stamp|zeit|stempel|datum|epoch|unix|ts|utc)[\W_]*)+", re.I)


class Times(NamedTuple):
    """A stamp for each row."""

    positions: tuple[int, ...]
    title: str
    stamps: list[Stamp]
    elapsed: bool = False
    """Whether the seconds count on through a change of the clocks, as numbered hours do."""

    @property
    def dated(self) -> bool:
        return self.stamps[0].dated

    @property
    def mark_ends(self) -> bool:
        """Whether each row lasts until its time, and not from it."""
        return bool(_ENDS.search(self.title)) and not _BEGINS.search(self.title)

    @property
    def line_up(self) -> bool:
        """Whether they say when each row is: they have dates, or are those of a single day."""
        return self.dated or 1 < len(set(self.stamps)) == len(self.stamps)

    def in_order(self) -> Array:
        """Seconds that are good for comparing rows, in either reading of the dates."""
        day_first = all(stamp.day_first for stamp in self.stamps)
        days = [stamp.day_first if day_first else stamp.month_first for stamp in self.stamps]
        seconds = [(stamp.seconds or 0) - (stamp.offset or 0) for stamp in self.stamps]
        return np.array(
            [(d.toordinal() * DAY if d else 0.0) + s for d, s in zip(days, seconds, strict=True)]
        )

    def on_the_wall(self, order: str | None, near: float) -> Array:
        """Seconds since 1970 by the file's own clock. Without dates, since midnight.

        `near` is about when the game is, which may show whether days or months come first.
        """
        seconds: Array = np.array([stamp.seconds or 0 for stamp in self.stamps], float)
        if not self.dated:
            return seconds % DAY
        readings: dict[str, Array] = {
            name: np.array([(day - date(1970, 1, 1)).days for day in days if day]) * DAY + seconds
            for name, days in (
                ("day-first", [stamp.day_first for stamp in self.stamps]),
                ("month-first", [stamp.month_first for stamp in self.stamps]),
            )
            if all(days) and order in (None, name)
        }
        if not readings:
            raise InputError(f"the dates in {quoted(self.title)} are not all {order or 'alike'}")
        timely = [one for one in readings.values() if one.min() - 2 * DAY < near < one.max() + DAY]
        first, *others = sorted(timely or readings.values(), key=np.ptp)
        # Read the wrong way, the hours of two days in a row lie a month apart.
        in_a_row = 0 < np.abs(np.diff(first)).max(initial=0) < DAY
        if others and (others[0] != first).any() and not (in_a_row and np.ptp(others[0] - first)):
            raise InputError(
                f"the dates in {quoted(self.title)} can be read in two ways; beside `series`, "
                'say dates = "day-first" or dates = "month-first"'
            )
        return first

    def zone(self) -> tzinfo | None:
        """The one that the header names."""
        if re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", self.title, re.I):
            return UTC
        named = re.search(r"\b([CEW]ET)/\wEST\b", self.title)
        return ZoneInfo(named[1]) if named else None

    def instants(self, wall: Array, zone: tzinfo) -> Array:
        """Unix times, with NaN for a time that the clocks skipped."""
        instants, latest = np.empty(len(wall)), -np.inf
        order = np.arange(len(wall))[:: 1 if wall[0] <= wall[-1] else -1]
        for index in order:
            if (offset := self.stamps[index].offset) is not None:
                instants[index] = wall[index] - offset
                continue
            extra = (self.stamps[index].seconds or 0) if self.elapsed else 0
            clock = datetime.combine(date(1970, 1, 1), time(), zone)
            clock += timedelta(seconds=wall[index] - extra)
            early, late = clock.timestamp() + extra, clock.replace(fold=1).timestamp() + extra
            instants[index] = np.nan if late < early else early if early > latest else late
            latest = latest if late < early else instants[index]
        return instants


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def times_of(sheet: Sheet, column: str | None) -> Times | None:
    """From the column given or else the first with times, and a second if it has only the date."""
    found = {
        at: stamp
        for at, title in enumerate(sheet.header)
        if (stamp := _stamp(cell_at(sheet.rows[0], at), title))
    }
    ranked = sorted(found, key=lambda at: bool(_ENDS.search(sheet.header[at])))
    if column is not None:
        ranked.insert(0, sheet.position(column))
        if ranked[0] not in found:
            raise InputError(sheet.complaint(0, ranked[0], "a time"))
    if not ranked:
        return None
    main = next((at for at in ranked if found[at].dated), ranked[0])
    if column is not None and found[ranked[0]].dated:
        main = ranked[0]
    stamps, title = _stamps(sheet, main), sheet.header[main]
    if not found[main].dated or any(stamp.seconds for stamp in stamps):
        return Times((main,), title, stamps)
    if (clock := next((at for at in ranked if not found[at].dated), None)) is not None:
        pairs = zip(stamps, _stamps(sheet, clock), strict=True)
        stamps = [Stamp(*day[:2], *hour[2:]) for day, hour in pairs]
        return Times((main, clock), f"{title} {sheet.header[clock]}", stamps)
    for at, name in enumerate(sheet.header):
        if _HOUR.fullmatch(name) and (hours := _numbered_hours(sheet.cells(at), name)):
            stamps = [day._replace(seconds=3600 * h) for day, h in zip(stamps, hours, strict=True)]
            return Times((main, at), title, stamps, elapsed=_count_on(stamps))
    return Times((main,), title, stamps)


def _stamp(cell: str, title: str) -> Stamp | None:
    if NAMES_TIME.fullmatch(title) and _UNIX.fullmatch(cell):
        cell = str(datetime.fromtimestamp(int(cell[:10]), UTC))
    elif NAMES_TIME.fullmatch(title) and _EXCEL_DAYS.fullmatch(cell):
        minutes = round(1440 * float(cell.replace(",", ".")))
        cell = str(datetime(1899, 12, 30) + timedelta(minutes=minutes))
    return read_stamp(cell)


def _stamps(sheet: Sheet, position: int) -> list[Stamp]:
    cells = sheet.cells(position)
    read = {cell: _stamp(cell, sheet.header[position]) for cell in set(cells)}
    stamps: list[Stamp] = []
    for index, cell in enumerate(cells):
        if not (stamp := read[cell]) or (stamps and stamp.dated != stamps[0].dated):
            raise InputError(sheet.complaint(index, position, "a time"))
        stamps.append(stamp)
    return stamps


def _numbered_hours(cells: Sequence[str], title: str) -> list[int]:
    """From 0, where the file counts from 0 or from 1."""
    if not all(re.fullmatch(r"[01]?[0-9]|2[0-5]", cell) for cell in cells):
        return []
    hours = [int(cell) for cell in cells]
    from_one = min(hours) > 0 and "begin" not in title.lower()
    return [hour - from_one for hour in hours]


def _count_on(stamps: Sequence[Stamp]) -> bool:
    """Whether each day's hours are numbered without a skip or a repeat."""
    return all(
        abs((one.seconds or 0) - (other.seconds or 0)) == 3600
        for one, other in pairwise(stamps)
        if one[:2] == other[:2]
    )
