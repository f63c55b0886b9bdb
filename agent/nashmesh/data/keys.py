"""The keys with which a user says how a data file is to be read."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from nashmesh.settings import Table
from nashmesh.words import quoted, suggestion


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
    layout: Literal["rows", "days"] = "rows"
    """With "days", there is a row for each day and a column for each time."""
    values: Literal["power", "price", "energy", "counter"] | None = None
    """The first two are taken as they are. The others are turned into power."""
    gaps: Literal["hold", "interpolate"] | None = None

    @property
    def timing(self) -> Timing:
        return Timing(**{key: getattr(self, key) for key in Timing.model_fields})

    @model_validator(mode="after")
    def _has_a_column(self) -> Self:
        if self.column is None and self.layout != "days":
            raise ValueError(
                'the key "column" is missing; for a column for each time, say layout = "days"'
            )
        return self
