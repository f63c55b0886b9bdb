"""The keys with which a user says how a data file is to be read."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from nashmesh.settings import Table
from nashmesh.words import quoted, suggestion

MISSING_COLUMN = 'the key "column" is missing'


def _known_zone(name: str) -> str:
    from zoneinfo import ZoneInfo, available_timezones

    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or ' (give one such as "Europe/Berlin")'
        raise ValueError(f"no time zone named {quoted(name)}{hint}") from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]
Value = str | int | float | bool


class RowSelection(Table):
    """Which rows of a file are meant, and how it writes numbers."""

    sheet: str | None = None
    where: dict[str, Value | Annotated[list[Value], Field(min_length=1)]] | None = None
    decimal: Literal[".", ","] | None = None


class DateFormat(Table):
    """How a file writes dates and times."""

    timezone: Zone | None = None
    dates: Literal["day-first", "month-first"] | None = None


class TableFormat(RowSelection, DateFormat):
    """How a table with a row for each player is read."""


class Timing(DateFormat):
    """When each row of a file is."""

    time: str | None = None
    """The column of times, where the first one is not it."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row lasts from its time, or until it."""


class SeriesFormat(RowSelection, Timing):
    """Where a series stands in a file, and what its numbers mean."""

    column: str | None = None
    """It may be left out if only one column has numbers."""
    layout: Literal["rows", "days"] = "rows"
    """With "days", there is a row for each day and a column for each time."""
    values: Literal["power", "price", "energy", "counter"] | None = None
    """The first two are taken as they are. The others are turned into power."""
    gaps: Literal["hold", "interpolate", "zero"] | None = None

    @property
    def timing(self) -> Timing:
        return Timing(**{key: getattr(self, key) for key in Timing.model_fields})


def where_example(column: str, values: Sequence[str]) -> str:
    """The key `where` as a user would write it, for a message."""
    key = column if re.fullmatch(r"[\w-]+", column, re.A) else quoted(column)
    some = ", ".join(map(quoted, values))
    return f"where = {{ {key} = {f'[{some}]' if len(values) > 1 else some} }}"
