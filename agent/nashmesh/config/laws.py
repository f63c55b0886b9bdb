"""Uncertain values and series, as files write them."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_serializer, model_validator

from nashmesh.config.tables import NonNegative, Number, Texts, Vector, Zone, as_list
from nashmesh.settings import Table

_LAWS = ({"mean", "std"}, {"low", "high"}, {"csv", "column"})


class RowSelection(Table):
    """Which rows of a data file are meant, and how it writes numbers."""

    sheet: str | None = None
    where: dict[str, str | int | float | bool] | None = None
    decimal: Literal[".", ","] | None = None


_CSV_OPTIONS = {"scale", "offset", *RowSelection.model_fields}


class Law(RowSelection):
    """An uncertain number or vector. A field with one entry holds for every entry."""

    mean: Vector | None = None
    std: Annotated[list[NonNegative], Field(min_length=1), BeforeValidator(as_list)] | None = None
    low: Vector | None = None
    high: Vector | None = None
    csv: Texts | None = None
    column: Texts | None = None
    scale: Vector | None = None
    offset: Vector | None = None

    @model_validator(mode="before")
    @classmethod
    def _certain(cls, value: object) -> object:
        return value if isinstance(value, dict | Law) else {"mean": value, "std": 0.0}

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        given = self.model_fields_set
        if (given - _CSV_OPTIONS if self.csv else given) not in _LAWS:
            raise ValueError("give a number, { mean, std }, { low, high } or { csv, column }")
        if len({len(values) for values in self._lists().values()} - {1}) > 1:
            raise ValueError("its fields differ in length")
        if any(self.entry("low", k) > self.entry("high", k) for k in range(self.size) if self.low):
            raise ValueError("low is above high")
        return self

    @model_serializer
    def _as_written(self) -> Any:
        fields = {key: one[0] if len(one) == 1 else one for key, one in self._lists().items()}
        if self.mean and self.std == [0.0]:
            return fields["mean"]
        return fields | {
            key: one for key in RowSelection.model_fields if (one := getattr(self, key))
        }

    def _lists(self) -> dict[str, Sequence[Any]]:
        return {key: value for key, value in self if isinstance(value, list)}

    @property
    def size(self) -> int:
        return max(map(len, self._lists().values()))

    def entry(self, field: str, index: int, default: float = 0.0) -> Any:
        values = getattr(self, field) or [default]
        return values[index if len(values) > 1 else 0]


class Timing(Table):
    """How a data file writes its times."""

    time: str | None = None
    """The column of times, where the first one is not it."""
    timezone: Zone | None = None
    dates: Literal["day-first", "month-first"] | None = None


class Series(RowSelection, Timing):
    """A column whose rows are the periods, or are lined up with them by their times."""

    series: str
    column: str
    scale: Number = 1.0
    offset: Number = 0.0
    gaps: Literal["hold", "interpolate"] | None = None
