"""The tables that game files and player files have in common."""

import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    model_serializer,
    model_validator,
)

from nashmesh.config.documents import Document, Problem, quoted, validated
from nashmesh.game.player import Sense
from nashmesh.settings import Positive, Table

FORMAT = 1
MAX_PLAYERS = 10_000
MAX_CONSTRAINTS = 10_000
MAX_VARIABLES = 2_000
MAX_NAME = 100
MAX_MAGNITUDE = 1e30

T = TypeVar("T", bound=Table)


def _name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME:
        raise ValueError(f"a name must have 1 to {MAX_NAME} characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise ValueError("a name must not have control characters")
    return name


def _moderate(number: float) -> float:
    if math.isnan(number):
        raise ValueError("must be a number, not nan")
    if MAX_MAGNITUDE < abs(number) < math.inf:
        raise ValueError(f"must lie within ±{MAX_MAGNITUDE:g}, not {number:g}")
    return number


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _nulls_as(bound: float) -> BeforeValidator:
    return BeforeValidator(
        lambda value: (
            [bound if item is None else item for item in value]
            if isinstance(value, list)
            else [value]
        )
    )


def _function(value: object) -> object:
    if callable(value) or (isinstance(value, str) and ":" in value):
        return value
    raise ValueError(f'must be "file.py:function" or "package.module:function", not {value!r}')


Name = Annotated[str, AfterValidator(_name)]
Number = Annotated[float, AfterValidator(_moderate)]
NonNegative = Annotated[float, Field(ge=0), AfterValidator(_moderate)]
Bound = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_moderate)]
Vector = Annotated[
    list[Number], Field(min_length=1, max_length=MAX_VARIABLES), BeforeValidator(_listed)
]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=MAX_VARIABLES)]
Texts = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed)]

_LAWS = ({"mean", "std"}, {"low", "high"}, {"csv", "column"})
_CSV_OPTIONS = {"scale", "offset", "decimal"}


class Law(Table):
    """An uncertain number or vector. A field with one entry holds for every entry."""

    mean: Vector | None = None
    std: Annotated[list[NonNegative], Field(min_length=1), BeforeValidator(_listed)] | None = None
    low: Vector | None = None
    high: Vector | None = None
    csv: Texts | None = None
    column: Texts | None = None
    scale: Vector | None = None
    offset: Vector | None = None
    decimal: Literal[".", ","] | None = None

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
        return fields | ({"decimal": self.decimal} if self.decimal else {})

    def _lists(self) -> dict[str, Sequence[Any]]:
        return {key: value for key, value in self if isinstance(value, list)}

    @property
    def size(self) -> int:
        return max(map(len, self._lists().values()))

    def entry(self, field: str, index: int, default: float = 0.0) -> Any:
        values = getattr(self, field) or [default]
        return values[index if len(values) > 1 else 0]


class Market(Table):
    capacity: NonNegative | None = None
    slope: NonNegative
    intercept: Law

    @model_validator(mode="after")
    def _one_intercept(self) -> Self:
        if self.intercept.size != 1:
            raise ValueError("intercept must be one value, not a vector")
        return self


class Company(Table):
    unit_cost: Number
    quadratic_cost: NonNegative = 0.0
    fixed_cost: Number = 0.0
    max_total: NonNegative | None = None
    limits: Annotated[
        dict[Name, Annotated[Bound, Field(ge=0)]], Field(min_length=1, max_length=MAX_VARIABLES)
    ]
    share_decisions: bool | None = None


class Bounded(Table):
    """A shared constraint, and the right-hand side of a local one."""

    at_most: Number | None = None
    at_least: Number | None = None
    equals: Number | None = None

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if len(self.model_fields_set - {"row"}) != 1:
            raise ValueError("give exactly one of at_most, at_least and equals")
        return self

    @property
    def sense(self) -> Sense:
        if self.equals is not None:
            return "equals"
        return "at_most" if self.at_most is not None else "at_least"

    @property
    def bound(self) -> float:
        return float(getattr(self, self.sense))


class LocalRow(Bounded):
    row: Vector


class General(Table):
    """What `quadratic` and `python` players share."""

    lower: Annotated[list[Bound], _nulls_as(-math.inf)] | None = None
    upper: Annotated[list[Bound], _nulls_as(math.inf)] | None = None
    uses: dict[Name, Vector] = Field(default_factory=dict)
    local: list[LocalRow] = Field(default_factory=list)
    share_decisions: bool | None = None

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def reads(self) -> list[str]:
        """The players whose decisions enter this one's cost."""
        raise NotImplementedError

    def _sized(self) -> dict[str, Sequence[object] | None]:
        rows = {f"uses.{name}": row for name, row in self.uses.items()}
        rows |= {f"local[{index}].row": local.row for index, local in enumerate(self.local)}
        return {"lower": self.lower, "upper": self.upper, **rows}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= self.size <= MAX_VARIABLES:
            raise ValueError(f"a player must have 1 to {MAX_VARIABLES} variables")
        for key, values in self._sized().items():
            if values is not None and len(values) != self.size:
                raise ValueError(
                    f"{key} has length {len(values)}, but the player has {self.size} variable(s)"
                )
        for index in range(self.size):
            lower = self.lower[index] if self.lower else -math.inf
            upper = self.upper[index] if self.upper else math.inf
            if lower > upper or lower == math.inf or upper == -math.inf:
                raise ValueError(f"lower[{index}] = {lower:g} leaves no room below {upper:g}")
        return self


class Quadratic(General):
    Q: Matrix
    c: Law
    C: dict[Name, Matrix] = Field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.Q)

    @property
    def reads(self) -> list[str]:
        return [name for name, matrix in self.C.items() if any(map(any, matrix))]

    def _sized(self) -> dict[str, Sequence[object] | None]:
        for name, matrix in self.C.items():
            if len(set(map(len, matrix))) > 1:
                raise ValueError(f"the rows of C.{name} differ in length")
        rows = {f"Q[{index}]": row for index, row in enumerate(self.Q)}
        couplings = {f"C.{name}": matrix for name, matrix in self.C.items()}
        return {**rows, "c": range(self.c.size), **couplings, **super()._sized()}


class Coded(General):
    lower: Annotated[list[Bound], _nulls_as(-math.inf)]
    gradient: Annotated[str | Callable[..., Any], PlainValidator(_function)]
    depends_on: list[Name] = Field(default_factory=list)
    params: dict[str, Any] = Field(default_factory=dict)
    uncertainty: Law | None = None
    lipschitz: Positive | None = None
    start: Vector | None = None
    python_path: str = "."

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(self.depends_on))

    def _sized(self) -> dict[str, Sequence[object] | None]:
        return {**super()._sized(), "start": self.start}


def validated_by_kind(models: Mapping[str, type[T]], document: Document) -> T:
    """Check `format` and `kind` first, so that a newer file is not reported as misspelt."""
    if document.get("format", FORMAT) != FORMAT:
        raise Problem(
            ("format",),
            f"this version of nashmesh reads format {FORMAT}, not {document['format']!r}",
        )
    kind, kinds = document.get("kind"), ", ".join(map(quoted, models))
    if kind is None:
        raise Problem((), f'the key "kind" is missing; it must be one of {kinds}')
    if not isinstance(kind, str) or kind not in models:
        raise Problem(("kind",), f"must be one of {kinds}, not {quoted(str(kind))}")
    return validated(models[kind], document)
