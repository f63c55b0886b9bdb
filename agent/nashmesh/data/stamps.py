"""Dates and times of day, as exports write them.

A cell is cut into its date and its time, and each distinct part is read only once. A year of
minutes has half a million cells, but only 365 dates and 1,440 times.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DAY = 86_400
Floats = NDArray[np.float64]

_MONTHS = (
    *("jan|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mei|maj|mag"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott", "nov"),
    "dec|dez|déc|dic",
)
_WEEKDAY = r"(?:[^\W\d]+[.,]* )?"
_NUMERIC_DATE = re.compile(rf"{_WEEKDAY}(\d{{4}}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d?)\.?")
_WORDED_DATE = re.compile(
    rf"{_WEEKDAY}(?:(\d\d?)\.?[ -]([^\W\d]+)\.?|([^\W\d]+)\.? (\d\d?)),?[ -](\d{{4}}|\d\d)"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:([T:_ ]?)(\d\d)(\d\d)?(\d\d)?(Z?))?")
_CLOCK = re.compile(
    r"(?<![\d:])(\d\d?(?:[:h]\d\d(?::\d\d)?(?!\d)|(?= ?[AaPp]\.?[Mm]\b))"
    r"|(?<=\d )\d\d?\.\d\d(?:\.\d\d)?(?!\d))"  # with dots, only behind a date
    r"(?:[.,]\d+)?"
)
_SERIAL = re.compile(r"([3-6]\d{4}|[1-3]\d{9}(\d{3}){0,3})([.,]\d*)?")
_P1 = re.compile(r"(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)([SW])")  # in summer or winter time
_HOUR_RANGE = re.compile(r"([0-2]\d)\s?[-–]\s?([0-2]\d)")
_TIME = re.compile(
    r"(?P<hour>[01]?\d|2[0-4])(?:[:h.](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?\(?(?P<zone>[a-z]{1,4})?"
    r"(?:(?P<sign>[+-])(?P<hours>[012]?\d):?(?P<minutes>[0-5]\d)?(?::00)?)?\)?",
    re.I,
)
ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2}
ZONE_HOURS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11}
ZONE_HOURS |= {"EST": -5, "CST": -6, "MST": -7, "PST": -8}
ZONE_HOURS |= {"EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7}
_ABSENT, _UNREADABLE = (math.nan, math.nan), (math.inf, math.inf)
_EXCEL_EPOCH = 25_569  # Excel's number for 1 January 1970
_MOST_OFFSETS = 3  # no zone has more in one file


class Stamps(NamedTuple):
    """An entry for each cell. NaN stands for what it does not say."""

    day_first: Floats
    month_first: Floats
    """Days since 1970, in either reading of the date. NaN if that reading is impossible."""
    seconds: Floats
    """Since midnight."""
    offset: Floats
    """From UTC, in seconds."""

    @property
    def dated(self) -> NDArray[np.bool_]:
        return np.isfinite(self.day_first) | np.isfinite(self.month_first)

    @property
    def valid(self) -> NDArray[np.bool_]:
        return self.dated | np.isfinite(self.seconds)


def is_stamp(cell: str) -> bool:
    day, time = _cut(cell, numeric=False)
    parts = _read_date(day), _read_time(time)
    return _UNREADABLE not in parts and parts != (_ABSENT, _ABSENT)


def read_stamps(cells: Sequence[str], *, numeric: bool = False) -> Stamps:
    """An interval is read as its beginning. With `numeric`, bare numbers may be times too."""
    if numeric and _SERIAL.fullmatch(cells[0]) and not _is_compact(cells[0]):
        return _from_numbers(cells)
    # Each distinct date or time gets the next number, and each cell the numbers of its two parts.
    dates: dict[str, int] = defaultdict(count().__next__)
    times: dict[str, int] = defaultdict(count().__next__)
    date_of, time_of = [], []
    for day, time in _cut_all(cells, numeric):
        date_of.append(dates[day])
        time_of.append(times[time])
    days, clocks = np.array(list(map(_read_date, dates))), np.array(list(map(_read_time, times)))
    table = np.hstack([days[date_of], clocks[time_of]], dtype=float)
    table[np.isinf(table).any(axis=1)] = np.nan
    stamps = Stamps(*table.T)
    if len(np.unique(stamps.offset[np.isfinite(stamps.offset)])) > _MOST_OFFSETS:
        stamps.offset[:] = np.nan  # the -01:00 of "2027-01-05 00:00-01:00" was an interval's end
    return stamps


def _cut_all(cells: Sequence[str], numeric: bool) -> Iterator[tuple[str, str]]:
    """Cut each cell, reusing the date of the cell above and the times that came before."""
    day = ""
    known: dict[str, str] = {}
    for cell in cells:
        if not cell.startswith(day) or (time := known.get(cell[len(day) :])) is None:
            day, time = _cut(cell, numeric)
            if cell.startswith(day):
                known[cell[len(day) :]] = time
        yield day, time


def _cut(cell: str, numeric: bool) -> tuple[str, str]:
    """The date, and the time with its zone. Either may be empty."""
    if clock := _CLOCK.search(cell, cell.find(":") - 2):  # most times begin before a colon
        day, rest = cell[: clock.start()], cell[clock.end() :]
        return day, clock[1] + rest.replace("–", "-").partition(" - " if day else "-")[0]
    if (compact := _COMPACT.fullmatch(cell)) and (numeric or compact[4] in ("T", ":")):
        year, month, day, mark, hour, minute, second, zone = compact.groups()
        zone = "Z" if mark == ":" else zone  # only PVGIS writes so, and always in UTC
        time = f"{hour}:{minute or '00'}:{second or '00'}{zone}" if hour else ""
        return f"{year}-{month}-{day}", time
    if p1 := _P1.fullmatch(cell):
        zone = "CEST" if p1[7] == "S" else "CET"
        return p1.expand(r"20\1-\2-\3"), p1.expand(r"\4:\5:\6 ") + zone
    if (hours := _HOUR_RANGE.fullmatch(cell)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        return "", hours[1]
    return cell.partition(" - ")[0], ""


def _read_date(text: str) -> tuple[float, float]:
    """Days since 1970 if the day comes first, and if the month does."""
    if not (text := " ".join(text.split()).rstrip("T,_- ")):
        return _ABSENT
    readings = _ABSENT
    if found := _NUMERIC_DATE.fullmatch(text):
        a, mark, b, c = found.groups()
        first = day_number(*map(int, (a, b, c) if len(a) == 4 else (c, b, a)))
        is_certain = len(a) == 4 or mark == "."
        readings = first, first if is_certain else day_number(int(c), int(a), int(b))
    elif found := _WORDED_DATE.fullmatch(text):
        month = month_number(found[2] or found[3]) or 0
        day = day_number(int(found[5]), month, int(found[1] or found[4]))
        readings = day, day
    return _UNREADABLE if all(map(math.isnan, readings)) else readings


def month_number(name: str) -> int | None:
    return next((k for k, names in enumerate(_MONTHS, 1) if re.match(names, name, re.I)), None)


def day_number(year: int, month: int, day: int) -> float:
    """Days since 1970, or NaN if there is no such day."""
    year += 2000 if year < 100 else 0
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1900 < year < 3000 else math.nan
    except (ValueError, OverflowError):
        return math.nan


def _read_time(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC."""
    if not (text := " ".join(text.split())):
        return _ABSENT
    found = _TIME.fullmatch(text)
    if not found or (found["zone"] and found["zone"].upper() not in ZONE_HOURS):
        return _UNREADABLE
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    offset = 3600 * ZONE_HOURS.get((found["zone"] or "").upper(), math.nan)
    if found["sign"]:
        size = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        offset = size if found["sign"] == "+" else -size
    return 3600 * hour + 60 * int(found["minute"] or 0) + int(found["second"] or 0), offset


def _is_compact(cell: str) -> bool:
    """As 20270105 or 2027010518. The latter would also be a Unix time, in the year 2034."""
    found = _COMPACT.fullmatch(cell)
    return bool(found and not math.isnan(day_number(*map(int, found.groups()[:3]))))


def _from_numbers(cells: Sequence[str]) -> Stamps:
    """Excel's day numbers, or Unix times in seconds or in thousandths, millionths or billionths."""
    numbers = np.array([_float(cell) for cell in cells])
    if numbers[0] < 1e5:
        seconds, offset = 60 * np.round(1440 * (numbers - _EXCEL_EPOCH)), np.nan
    else:
        seconds, offset = np.floor(numbers / 1000 ** ((int(math.log10(numbers[0])) - 9) // 3)), 0.0
    days, seconds = np.divmod(np.where(np.abs(seconds) < 1e10, seconds, np.nan), DAY)
    return Stamps(days, days, seconds, np.full(len(cells), offset))


def _float(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
