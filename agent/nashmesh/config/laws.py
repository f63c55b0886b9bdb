"""Uncertain values and series, as files write them."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_serializer, model_validator

from nashmesh.config.tables import NonNegative, Number, Texts, Vector, as_list
from nashmesh.data.keys import RowSelection as RowSelection
from nashmesh.data.keys import SeriesFormat

_LAWS = ({"mean", "std"}, {"low", "high"}, {"csv", "column"})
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
    def _number_as_law(cls, value: object) -> object:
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


class Series(SeriesFormat):
    """A file that gives a value for each period: offset + scale × what is read."""

    series: str
    scale: Number = 1.0
    offset: Number = 0.0
