"""Dates and times of day, as exports write them."""

import re
from datetime import date
from typing import NamedTuple

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]+,? )?(?:(?P<day>\d\d?)\.?[ -](?P<month>{_MONTH})"
    rf"|(?P<first>{_MONTH}) (?P<then>\d\d?))"
    r",?[ -](?P<year>\d{4}|\d\d)(?![\d:])",
    re.I,
)
_STAMP = re.compile(
    r"(?:(?P<a>\d{4}|\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{4}|\d\d?)(?![\d:])\.?)?"
    r"(?:[T, ]*(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    r"(?: ?- ?\d\d?:\d\d(?(a)(?<= \d\d:\d\d)))?"  # the end of an interval, which is no offset
    r" ?\(?(?P<zone>Z|UTC|GMT|[CEMPW]E?[SD]?T|BST)?"
    r"(?:(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?\)?)?"
    r"(?: [-–] .*)?",
    re.I,
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "BST": 1, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"EET": 2, "EEST": 3, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6}
_ZONES |= {"MDT": -6, "MST": -7, "PDT": -7, "PST": -8}


class Stamp(NamedTuple):
    day_first: date | None
    month_first: date | None
    """The date in either reading. Each is None if it is impossible, or if there is no date."""
    seconds: int | None
    """Since midnight."""
    offset: int | None
    """From UTC, in seconds."""

    @property
    def dated(self) -> bool:
        return bool(self.day_first or self.month_first)


def read_stamp(cell: str) -> Stamp | None:
    """Of an interval, its beginning."""
    if named := _NAMED_MONTH.match(cell):
        month = _MONTHS.index((named["month"] or named["first"])[:3].lower()) + 1
        day = named["day"] or named["then"]
        cell = f"{_year(named['year'])}-{month}-{day}{cell[named.end() :]}"
    found = _STAMP.fullmatch(" ".join(cell.split()))
    if not found or not (found["a"] or found["hour"]):
        return None
    stamp = Stamp(*_dates(found), _seconds(found), _offset(found))
    return stamp if stamp.dated or not found["a"] else None


def _dates(found: re.Match[str]) -> tuple[date | None, date | None]:
    a, b, c = found["a"], found["b"], found["c"]
    if not a:
        return None, None
    if len(a) == 4:
        return (_date(a, b, c),) * 2
    return _date(c, b, a), _date(c, b, a) if found["mark"] == "." else _date(c, a, b)


def _year(text: str) -> int:
    return int(text) + 2000 * (len(text) <= 2)


def _date(year: str, month: str, day: str) -> date | None:
    try:
        return date(_year(year), int(month), int(day)) if 1900 < _year(year) < 3000 else None
    except ValueError:
        return None


def _seconds(found: re.Match[str]) -> int | None:
    if not found["hour"]:
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    return 3600 * hour + 60 * int(found["minute"]) + int(found["second"] or 0)


def _offset(found: re.Match[str]) -> int | None:
    if found["sign"]:
        size = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        return -size if found["sign"] == "-" else size
    hours = _ZONES.get((found["zone"] or "").upper())
    return None if hours is None else 3600 * hours
