"""What the title of a column says: that it holds times, their zone, or a unit."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

from nashmesh.data.stamps import ZONE_HOURS

_TIME = re.compile(
    r"(date|time|stamp|zeit|punkt|stempel|datum|data|fecha|giorno|day|horodate|epoch|unix|ts|dt|utc)+"
)
_START = re.compile(r"\w*(start|begin)\w*|from|von|van|fra|anfang|début|debut|inicio|desde")
_END = re.compile(r"end|ends|ending|ende|\w*endtime|enddate|endzeit|fin|eind\w*|until|hasta|he")
_TO = {"to", "bis", "tot", "til", "till"}
"""These mark an end only where the rest of the title just says that it is a time."""
_FILLERS = {"valid", "period", "interval", "delivery", "local", "uhrzeit", "dato", "tijd"}
_PARTS = {
    "year": "year|yr|yyyy|jahr|jaar|année|annee|año|anno",
    "month": "month|mo|mon|monat|maand|mois|mes|mese",
    "day": "day|dy|dd|tag|dag|jour|día|dia|giorno",
    "hour": "hour|hr|hh|he|h|stunde|heure|hora|ora|uur",
    "minute": "minute|minuto|minuut",
    "period": "period|periodo|période|interval|quarter|viertelstunde|ptu|isp",
}
_QUALIFIERS = {"opr", "delivery", "settlement", "trading", "of", "the", "local", "no", "number"}
_ZONE_NAME = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific)(?:/\w+)+")
_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])([01]?\d):?([0-5]\d)?(?!\d)", re.I)
_ABBREVIATION = re.compile(r"\b(?:(?:UTC|GMT)(?: ?[+-][\d:]+)?|(?!WE)[A-Z]{2,3}T)\b")
"""But not WEST or WET, which may be words."""
_REGIONS = {"cet": "CET", "mez": "CET", "eet": "EET", "wet": "WET", "bst": "Europe/London"}
"""Exports that name these follow summer time."""
_OFFSET_KEY = re.compile(r"(?:utc|gmt)offset(?:in)?(s|m|h|$)[a-z]*")
_ZONE_KEY = re.compile(r"(?:^|\.)(?:time[ _]?zone|tz):?$", re.I)
_ACCUMULATED = {"radiation", "irradiance", "sunshine", "precipitation", "rain", "snowfall", "gusts"}
_UNIT = re.compile(r"[kMG]?(?:Wh?|VA|var)h?|[AV%€$£]|°[CF]|Hz|m[³3]|\S+/\S*(?:Wh|m[²2])", re.I)
_UNITS = {"unit", "units", "uom", "einheit", "eenheid", "unité", "unite", "enhed", "enhet"}
_BRACKETS = re.compile(r"[\[(]((?:[^\W\d]|[%°€$£])[^\[\]()]*)[\])]")
_MONEY = re.compile(r"[€$£]|(/|\bper) ?[kmg]wh|pri[cjsx]|preis|precio|cost|\b(eur|usd|gbp|ct)\b")


def words(title: str) -> list[str]:
    """In lower case. HourUTC and start_time have two each."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())


def names_a_time(title: str) -> bool:
    """Only under such a title are bare numbers taken for times."""
    if len(said := words(title)) == 1:
        return bool(_TIME.fullmatch(said[0]) or side_of(title))
    return any(map(_TIME.fullmatch, set(said) - {"data", "day"})) and not unit_in(title)


@lru_cache(maxsize=4)  # a file may have a column for each of a thousand players
def first_about_time(header: tuple[str, ...]) -> str | None:
    return next((title for title in header if names_a_time(title) or part_of_a_time(title)), None)


def side_of(title: str) -> Literal["start", "end"] | None:
    """Which side of its interval a time is, if the title says so."""
    if any(map(_START.fullmatch, words(title))):
        return "start"
    rest = {word for word in _without_zone(title) if not _TIME.fullmatch(word)} - _FILLERS
    return "end" if any(map(_END.fullmatch, words(title))) or (rest and rest <= _TO) else None


def part_of_a_time(title: str) -> str | None:
    """A key of `_PARTS`, if the column has only that part of a time, as a number."""
    rest = [
        word
        for word in _without_zone(title)
        if word not in _QUALIFIERS and (word == "he" or not side_of(word))
    ]
    if len(rest) == 2 and rest[1] == "day":  # as in "hour of day"
        rest.pop()
    return next(
        (part for part, names in _PARTS.items() if re.fullmatch(names, " ".join(rest))), None
    )


def _without_zone(title: str) -> list[str]:
    return [word for word in words(_ZONE_NAME.sub("", title)) if word.upper() not in ZONE_HOURS]


def zone_of(title: str) -> tzinfo | None:
    if named := _ZONE_NAME.search(title):
        try:
            return ZoneInfo(named[0])
        except (KeyError, ValueError, OSError):
            return None
    said = words(title)
    if region := next((_REGIONS[word] for word in said if word in _REGIONS), None):
        return ZoneInfo(region)
    if offset := _OFFSET.search(title):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size)
    return UTC if {"utc", "gmt"} & set(said) or title.upper().endswith(("UTC", "GMT")) else None


def zones_in(text: str) -> dict[str, tzinfo]:
    """The zones that a remark mentions, by name. They need not be those of the times."""
    return {
        found[0]: zone_of(found[0]) or timezone(timedelta(hours=ZONE_HOURS[found[0]]))
        for pattern in (_ZONE_NAME, _ABBREVIATION)
        for found in pattern.finditer(text)
        if found[0] in ZONE_HOURS or zone_of(found[0])
    }


def stated_offset(facts: Mapping[str, str]) -> tzinfo | None:
    """From a value with a name such as utc_offset_seconds."""
    for key, value in facts.items():
        if stated := _OFFSET_KEY.fullmatch("".join(words(key.rpartition(".")[2]))):
            if clock := re.fullmatch(r"([+-][01]\d):?([0-5]\d)(?::00)?", value):
                return zone_of(f"UTC{clock[1]}:{clock[2]}")
            with suppress(ValueError, OverflowError):
                size = float(value.replace(",", "."))
                unit = stated[1] or ("h" if abs(size) <= 14 else "m" if abs(size) < 900 else "s")
                return timezone(timedelta(seconds=size * {"s": 1, "m": 60, "h": 3600}[unit]))
    return None


def stated_zone(facts: Mapping[str, str]) -> tzinfo | None:
    """The stated offset, or else the zone in a value with a name such as timezone."""
    named = (zone_of(facts[key]) for key in facts if _ZONE_KEY.search(key))
    return stated_offset(facts) or next(filter(None, named), None)


def covers_time_before(title: str, facts: Mapping[str, str]) -> bool:
    """Whether it is a sum or a mean in weather data, which is stamped at the end of its interval.

    Weather data is told by the latitude that it states.
    """
    said = set(words(title))
    is_weather = any(words(key)[-1:] == ["latitude"] for key in facts)
    return is_weather and not said.isdisjoint(_ACCUMULATED) and "instant" not in said


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or _BRACKETS.fullmatch(cell))


def names_units(title: str) -> bool:
    return not _UNITS.isdisjoint(words(title))


def unit_in(title: str) -> str | None:
    """As in "Energy (kWh)", "Price [EUR/MWh]" or "load_kw"."""
    tokens = re.findall(r"[^\s_\[\](),]+", title)
    units = [token for token in tokens if len(token) > 1 and _UNIT.fullmatch(token)]
    inside = [text for text in _BRACKETS.findall(title) if _UNIT.fullmatch(text)]
    joined = re.findall(r"(?<=[a-z])(?:[KMG]Wh|kWh|(?<![kK])Wh)$", title)
    return next(iter([*units, *inside, *joined]), None)


def is_energy(unit: str, title: str) -> bool:
    """The title tells energy from a price, such as price_eur_kwh."""
    is_price = _MONEY.search(title.lower().replace("_", " "))
    return bool(re.fullmatch("[kmg]?wh", unit, re.I)) and not is_price
