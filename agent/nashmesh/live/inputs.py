"""From a message on an input topic to new values for the keys of devices.

An input is numbers and times only. It can never name a file, code or a market.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from nashmesh.config.kinds.market_tables import Feed
from nashmesh.config.window import read_time
from nashmesh.errors import InputError
from nashmesh.live.timetable import Timetable
from nashmesh.words import quoted

LARGEST = 2**16
STAY = ("arrives", "leaves")
_NOT_VALUES = {"type", "model", "markets", "python_path", "repeats"}

Values = dict[str, dict[str, Any]]
"""By device and key. The ends of a car's stay are slots."""


class StaleError(InputError):
    """An input that may have been true once."""


def whole(payload: bytes, retained: bool, now: float, timetable: Timetable) -> Values:
    """JSON with a table for each device, and perhaps the `time` at which it was sent."""
    document = _parsed(payload)
    if not isinstance(document, dict):
        raise InputError('it must be JSON such as {"battery": {"stored": 3.1}}')
    sent = None if isinstance(document.get("time"), dict) else document.pop("time", None)
    _require_fresh(sent, retained, now, timetable)
    for device, table in document.items():
        if not isinstance(table, dict):
            raise InputError(f"{quoted(device[:100])} must be a table of its keys")
    return document


def single(payload: bytes, retained: bool, feed: Feed | None = None) -> object:
    """A bare value; or, for a feed, the one under its key."""
    if retained:
        raise StaleError("the broker had retained it, so its age is unknown")
    value = _parsed(payload)
    for step in feed.key.split(".") if feed and feed.key else ():
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        elif isinstance(value, dict) and step in value:
            value = value[step]
        else:
            raise InputError(f"it has no key {quoted(step)}")
    if feed is None:
        return value
    if isinstance(value, str) and _is_number(number := _parsed(value.encode(errors="replace"))):
        value = number
    if isinstance(value, list):
        return [_scaled(one, feed) for one in value]
    return _scaled(value, feed)


def checked(
    device: str, key: str, value: object, most: float, upcoming: int, now: float, table: Timetable
) -> object:
    """Lists and numbers of periods count from the slot `upcoming`. No number may exceed `most`."""
    place = f"{device[:100]}.{key[:100]}"
    if key in _NOT_VALUES:
        raise InputError(f"{place} cannot be set by an input")
    if key in STAY:
        return _slot(place, key, value, upcoming, now, table)
    numbers: list[Any] = value if isinstance(value, list) else [value]
    if not all(map(_is_number, numbers)):
        raise InputError(f"{place} must be a number, or a list with one for each period")
    if (largest := max(map(abs, numbers), default=0)) > most:
        raise InputError(f"{place} is {largest:.3g}, out of all proportion to this player")
    if isinstance(value, list) and value:  # as the file would have it: from the game's period 0
        turn = -table.period(upcoming) % len(value)
        return value[turn:] + value[:turn]
    return value


def completed_stay(
    news: dict[str, Any], known: Mapping[str, Any], upcoming: int, usual: int
) -> None:
    """Fill in what an input about a car leaves unsaid. `usual` is the length of its usual stay."""
    if "energy" in news or "arrives" in news:
        news.setdefault("charged", 0.0)
    if "leaves" in news and "arrives" not in news:
        expected = known.get("arrives", upcoming)
        news["arrives"] = expected if upcoming < expected < news["leaves"] else upcoming
    if "arrives" in news and "leaves" not in news:
        expected = known.get("leaves", news["arrives"])
        news["leaves"] = expected if expected > news["arrives"] else news["arrives"] + usual


def _slot(place: str, key: str, value: Any, upcoming: int, now: float, table: Timetable) -> int:
    if isinstance(value, str):
        time = read_time(value, table.clock.zone).timestamp()
    elif _is_number(value) and value == int(value) and abs(value) <= 10**6:
        time = table.begins(upcoming + int(value))
    else:
        raise InputError(f"{place} must be a date and time, or a number of periods from now")
    if key == "leaves" and time < now - table.seconds:
        raise StaleError(f"{place} is in the past")
    slots = time / table.seconds
    return max(math.floor(slots + 1e-6) if key == "leaves" else math.ceil(slots - 1e-6), upcoming)


def _require_fresh(sent: Any, retained: bool, now: float, table: Timetable) -> None:
    if sent is None:
        if retained:
            raise StaleError('the broker had retained it, and it has no "time"')
        return
    if not (isinstance(sent, str) or _is_number(sent)):
        raise InputError("time must be a date and time, or a Unix time")
    time = read_time(sent, table.clock.zone).timestamp() if isinstance(sent, str) else sent
    if abs(now - time) > table.seconds:
        raise StaleError(f"its time is {abs(now - time):.3g} s from now, which is over a slot")


def _parsed(payload: bytes) -> Any:
    """JSON, or else the text itself."""
    if len(payload) > LARGEST:
        raise InputError(f"it has {len(payload):,} bytes; the limit is {LARGEST:,}")
    text = payload.decode("utf-8-sig", errors="replace").strip()
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


def _scaled(value: Any, feed: Feed) -> object:
    return feed.scale * value + feed.offset if _is_number(value) else value


def _is_number(value: object) -> bool:
    return isinstance(value, float) and math.isfinite(value)
