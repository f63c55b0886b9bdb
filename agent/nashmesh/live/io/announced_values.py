"""What `announce` is to send: a number, or a series from a data file or from standard input."""

import math
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from tempfile import TemporaryDirectory
from time import time
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from nashmesh.config.documents import validated
from nashmesh.config.laws import Series
from nashmesh.config.sources import Sources
from nashmesh.config.window import read_time
from nashmesh.data.timelines import Span
from nashmesh.errors import InputError
from nashmesh.live.model import inputs
from nashmesh.live.model.news import MAX_VALUES, Announcement

STANDARD_INPUT = "-"
_LARGEST_MB = 32  # of standard input


class SeriesOptions(NamedTuple):
    """How to read a data file. `begins` and `seconds` are for one that has no dates."""

    column: str | None = None
    scale: float | None = None
    timezone: str | None = None
    begins: str | None = None
    seconds: float | None = None


def read_value(text: str, options: SeriesOptions, zone: tzinfo | None) -> Announcement | None:
    """`text` is "none", a number, a file's name, "-", or a series as a game would write it."""
    if text == "none":
        return None
    with suppress(ValueError):
        if not math.isfinite(number := float(text)):
            raise InputError(f"{text} is no number")
        return Announcement(values=[number])
    keys = _series_keys(text, options)
    if keys.get("series") != STANDARD_INPUT:
        if text == keys.get("series") and not Path(text).is_file():
            raise InputError(f"{text} is neither a number nor a file")
        return _from_file(keys, options, zone)
    data = _standard_input()
    if len(data) <= inputs.LARGEST and _is_announcement(document := inputs.parsed(data)):
        news = Announcement.of(document, time(), zone)
        assert news is not None
        scale = 1.0 if options.scale is None else options.scale
        return news.model_copy(update={"values": _rounded([scale * one for one in news.values])})
    with _as_file(data) as path:
        return _from_file(keys | {"series": str(path)}, options, zone)


def described(news: Announcement | None) -> str:
    if news is None:
        return "as in the files"
    if news.begins is None:
        return f"{news.values[0]:g}"
    first, last = (datetime.fromtimestamp(t, UTC) for t in (news.begins, news.ends))
    values = f"between {min(news.values):g} and {max(news.values):g}"
    return f"{values}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"


def _series_keys(text: str, options: SeriesOptions) -> dict[str, Any]:
    keys: dict[str, Any] = {"series": text}
    if text.lstrip().startswith("{"):
        try:
            keys = tomllib.loads(f"keys = {text}")["keys"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"not a table as a game would write it: {error}") from error
    flags = {"column": options.column, "scale": options.scale, "timezone": options.timezone}
    return keys | {key: value for key, value in flags.items() if value is not None}


def _is_announcement(document: object) -> bool:
    return isinstance(document, dict) and document.keys() >= {"from", "seconds", "values"}


def _standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError('"-" reads standard input, but nothing is piped into it')
    data = sys.stdin.buffer.read((_LARGEST_MB << 20) + 1)
    if len(data) > _LARGEST_MB << 20:
        raise InputError(f"standard input is larger than the limit of {_LARGEST_MB} MB")
    if not data.strip():
        raise InputError("standard input is empty")
    return data


@contextmanager
def _as_file(data: bytes) -> Iterator[Path]:
    """The readers take files. Their errors then name standard input, and not this copy."""
    with TemporaryDirectory() as folder:
        path = Path(folder).resolve() / "standard input"
        try:
            path.write_bytes(data)
            yield path
        except OSError as error:
            raise InputError(f"cannot keep standard input in {folder}: {error.strerror}") from error
        except InputError as error:
            raise InputError(str(error).replace(str(path), path.name)) from error


def _from_file(keys: dict[str, Any], options: SeriesOptions, zone: tzinfo | None) -> Announcement:
    """All that is still to come of a series, at the step of its shortest rows."""
    series, now = validated(Series, keys), time()
    if series.timezone:
        zone = ZoneInfo(series.timezone)
    timeline = Sources(Path()).timeline(series)
    if extent := timeline.extent(zone, now):
        begins, ends, seconds = extent
    elif options.begins and options.seconds:
        seconds = options.seconds
        if options.begins == "now":
            begins = seconds * math.floor(now / seconds)
        else:
            begins = read_time(options.begins, zone).timestamp()
        ends = begins + seconds * len(timeline.column.values)
    else:
        raise InputError(f"{series.series} has no dates, so give --from and --seconds")
    if ends <= now:
        when = datetime.fromtimestamp(ends, UTC)
        raise InputError(f"{series.series} ends at {when:%Y-%m-%d %H:%M} UTC, which is past")
    skipped = max(math.floor((now - begins) / seconds), 0)
    begins += skipped * seconds
    count = min(round((ends - begins) / seconds), MAX_VALUES)
    span = Span(
        skipped, count, seconds / 3600, begins if extent else None, zone or UTC, repeat=False
    )
    values = series.scale * timeline.over(span) + series.offset
    return Announcement(values=_rounded(values.tolist()), begins=begins, seconds=seconds)


def _rounded(values: list[float]) -> list[float]:
    if not all(map(math.isfinite, values)):
        raise InputError("its values are not finite once they are scaled")
    return [float(f"{one:.9g}") for one in values]
