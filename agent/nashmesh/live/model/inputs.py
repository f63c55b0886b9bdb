"""From a message on an input topic to new values for the keys of devices.

An input is numbers, times, weekdays and a car's mode. It can never name a file, code or a market.
"""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from typing import Any

from nashmesh.config.kinds.market_tables import Feed
from nashmesh.config.window import read_time
from nashmesh.devices.ev import Wiring
from nashmesh.devices.horizon import ClockTime
from nashmesh.errors import InputError
from nashmesh.live.timetable import Timetable
from nashmesh.words import quoted

LARGEST = 2**16
_FURTHEST = 400 * 86_400  # seconds from now
_IMPLAUSIBLE = 10  # times the largest limit or power in the file
STAY = ("arrives", "leaves", "earliest", "latest")
"""The keys for the ends of a stay."""
READINGS = ("stored", "temperature", "power", "output", "soc")
"""Keys whose last known value is better than none, however old it is."""
PROGRESS = ("charged", "energy", "heating_for", "cooling_for")
"""Keys that change as a device follows its plans."""
WORDS = ("mode",)
"""Keys whose values are words. The device says which."""
WITHDRAWN = {"withdrawn": True}
"""In place of a timed series or of `days`, it takes back what earlier inputs have said."""
_STAY_ENDS = ("leaves", "latest")
_NOT_VALUES = {"type", "model", "markets", "python_path", "repeats", "days", *Wiring.model_fields}

Values = dict[str, dict[str, Any]]
"""By device and key. The ends of a stay are slots, which may have fractions."""


class StaleError(InputError):
    """An input that may have been true once."""


class ImplausibleError(InputError):
    """A power that is far beyond anything in the player's file."""


def merged(old: Values, new: Values) -> Values:
    return {name: keys for name in old | new if (keys := old.get(name, {}) | new.get(name, {}))}


def without(keys: Mapping[str, Any], unwanted: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in unwanted}


def whole(payload: bytes, retained: bool, now: float, timetable: Timetable) -> tuple[Values, bool]:
    """JSON with a table for each device, and perhaps the `time` at which it was sent.

    Returns the values, and whether their age is unknown.
    """
    document = parsed(payload)
    if not isinstance(document, dict):
        raise InputError('it must be JSON such as {"battery": {"stored": 3.1}}')
    sent = None if isinstance(document.get("time"), dict) else document.pop("time", None)
    if (
        sent is not None
        and (age := abs(now - unix_time("time", sent, timetable.clock.zone))) > timetable.seconds
    ):
        raise StaleError(f"its time is {age:.3g} s from now, which is over a slot")
    for device, table in document.items():
        if not isinstance(table, dict):
            raise InputError(f"{quoted(device[:100])} must be a table of its keys")
    return document, retained and sent is None


def single(payload: bytes, feed: Feed | None = None) -> object:
    """A bare value; or, for a feed, the one under its key."""
    value = parsed(payload)
    for step in feed.key.split(".") if feed and feed.key else ():
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        elif isinstance(value, dict) and step in value:
            value = value[step]
        else:
            raise InputError(f"it has no key {quoted(step)}")
    if feed is None:
        return value
    if isinstance(value, str) and is_number(number := parsed(value.encode(errors="replace"))):
        value = number
    if isinstance(value, dict) and isinstance(value.get("values"), list):
        return value | {"values": [_scaled(one, feed) for one in value["values"]]}
    if isinstance(value, list):
        return [_scaled(one, feed) for one in value]
    return _scaled(value, feed)


def is_timed(value: object) -> bool:
    """Whether it is meant as a series with times of its own."""
    return isinstance(value, dict) and bool(value.keys() & {"from", "seconds", "values"})


def checked(
    device: str, key: str, value: object, most: float, upcoming: int, now: float, table: Timetable
) -> object:
    """Lists and numbers of periods count from the slot `upcoming`. No number may exceed `most`."""
    place = f"{device[:100]}.{key[:100]}"
    if key in _NOT_VALUES:
        raise InputError(f"{place} cannot be set by an input")
    if key in STAY:
        return _slot(place, key, value, upcoming, now, table)
    if key in WORDS and isinstance(value, str):
        return value[:100]
    numbers: list[Any] = value if isinstance(value, list) else [value]
    if not all(map(is_number, numbers)):
        raise InputError(f"{place} must be a number, or a list with one for each period")
    if (largest := max(map(abs, numbers), default=0)) > most:
        raise InputError(f"{place} is {largest:.3g}, out of all proportion to this player")
    if (
        isinstance(value, list) and value and key != "profile"
    ):  # as the file would have it: from the game's period 0
        turn = -table.period(upcoming) % len(value)
        return value[turn:] + value[:turn]
    return value


def completed_stay(
    news: dict[str, Any],
    known: Mapping[str, Any],
    keys: tuple[str, str],
    upcoming: int,
    usual: float,
) -> None:
    """Fill in the end of a stay that an input leaves unsaid. `usual` is a stay's length."""
    first, last = keys
    if last in news and first not in news:
        expected = known.get(first, upcoming)
        news[first] = expected if upcoming < expected < news[last] else upcoming
    if first in news and last not in news:
        expected = known.get(last, news[first])
        news[last] = expected if expected > news[first] else news[first] + usual


def with_dates(
    device: str, said: Mapping[str, Any], keys: tuple[str, ...], now: float, table: Timetable
) -> dict[str, Any]:
    """With a date for each end of a stay that is a time of day. `keys` name the two ends.

    The stay begins at the next such time, or in this minute, and ends at the first after that.
    """
    dated, after = dict(said), now
    for key, grace in zip(keys, (60.0, 0.0), strict=True):
        if isinstance(text := said.get(key), str) and (clock := ClockTime.read(text)):
            time = next_time(clock, after, table, grace)
            dated[key] = datetime.fromtimestamp(time, UTC).isoformat()
        if key == keys[0] and key in said:
            begins = stay_time(f"{device}.{key}", dated[key], table.first_unplanned(now), table)
            after = min(max(begins, now), now + _FURTHEST) if said[key] else now
    return dated


def next_time(clock: ClockTime, after: float, table: Timetable, grace: float = 0.0) -> float:
    """The Unix time at which the game's clock next shows this, or did up to `grace` seconds ago."""
    shown = table.game_time(after / table.seconds)
    wait = clock.after(shown - grace, table.clock.zone) - shown
    speed = table.speed if table.clock.start else 1.0
    return after + wait / speed


def stay_time(place: str, value: Any, upcoming: int, table: Timetable) -> float:
    """The Unix time of an end of a stay, which is a date or a number of periods."""
    if isinstance(value, str) and value[:4].isdecimal() and len(value) > 4:
        try:
            return read_time(value, table.clock.zone, first_year=1970).timestamp()
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
    if is_number(value) and value == int(value) and abs(value) <= 10**6:
        return table.begins(upcoming + int(value))
    raise InputError(
        f'{place} must be a date and time, a time of day such as "07:00", or a whole number of '
        f"periods from now, not {value!r:.40}"
    )


def unix_time(key: str, written: Any, zone: tzinfo | None) -> float:
    if isinstance(written, str):
        return read_time(written, zone).timestamp()
    if not is_number(written):
        raise InputError(f"{key} must be a date and time, or a Unix time")
    return float(written)


def require_plausible_power(place: str, power: float, scale: float) -> None:
    """`scale` is the largest limit or power in the player's file."""
    if abs(power) > _IMPLAUSIBLE * scale:
        raise ImplausibleError(
            f"{place} is {power:.4g}, far beyond the limits, which reach {scale:.4g}: "
            "is it in other units, such as W for kW?"
        )


def _slot(place: str, key: str, value: Any, upcoming: int, now: float, table: Timetable) -> float:
    time, is_end = stay_time(place, value, upcoming, table), key in _STAY_ENDS
    if is_end and time < now - table.seconds:
        raise StaleError(f"{place} is in the past")
    slots = max(round(time / table.seconds, 4), upcoming)
    return int(slots) if slots % 1 == 0 else slots


def parsed(payload: bytes) -> Any:
    """JSON, or else the text itself."""
    if len(payload) > LARGEST:
        raise InputError(f"it has {len(payload):,} bytes; the limit is {LARGEST:,}")
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


def _scaled(value: Any, feed: Feed) -> object:
    return feed.scale * value + feed.offset if is_number(value) else value


def is_number(value: object) -> bool:
    return isinstance(value, float) and math.isfinite(value)
