"""A player's table in a `quadratic` or `python` game."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag, model_validator

from nashmesh.config.documents import Document
from nashmesh.config.kinds.general_short import size_of, spelt_out
from nashmesh.config.laws import Law
from nashmesh.config.tables import MAX_VARIABLES, Bound, Matrix, Name, Number, Vector
from nashmesh.settings import Positive, Table
from nashmesh.words import quoted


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


def _diagonal_or_whole(value: object) -> str:
    flat = isinstance(value, list) and not any(isinstance(item, list) for item in value)
    return "diagonal" if flat else "whole"


Function = Annotated[str | Callable[..., Any], PlainValidator(_function)]
Hessian = Annotated[
    Annotated[Vector, Tag("diagonal")] | Annotated[Matrix, Tag("whole")],
    Discriminator(_diagonal_or_whole),
]


class LocalRow(Table):
    row: Vector
    at_most: Number | None = None
    at_least: Number | None = None
    equals: Number | None = None

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if (self.equals is None) == (self.at_most is None and self.at_least is None):
            raise ValueError("give at_most, at_least or both; or else equals")
        if self.lower > self.upper:
            raise ValueError(f"at_least = {self.lower:g} is above at_most = {self.upper:g}")
        return self

    @property
    def lower(self) -> float:
        return next(one for one in (self.equals, self.at_least, -math.inf) if one is not None)

    @property
    def upper(self) -> float:
        return next(one for one in (self.equals, self.at_most, math.inf) if one is not None)


class General(Table):
    """What `quadratic` and `python` players share."""

    variables: Annotated[list[Name], Field(min_length=1)] | None = None
    lower: Annotated[list[Bound], _nulls_as(-math.inf)] | None = None
    upper: Annotated[list[Bound], _nulls_as(math.inf)] | None = None
    uses: dict[Name, Vector] = Field(default_factory=dict)
    local: list[LocalRow] = Field(default_factory=list)
    start: Vector | None = None
    share_decisions: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _spelt_out(cls, value: object) -> object:
        return spelt_out(cls._defaults(value) | value) if isinstance(value, dict) else value

    @classmethod
    def _defaults(cls, table: Document) -> Document:
        raise NotImplementedError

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
        own = {key: getattr(self, key) for key in ("variables", "lower", "upper", "start")}
        return own | rows

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= self.size <= MAX_VARIABLES:
            raise ValueError(f"a player must have 1 to {MAX_VARIABLES} variables")
        for key, values in self._sized().items():
            if values is not None and len(values) != self.size:
                raise ValueError(
                    f"{key} has length {len(values)}, but the player has {self.size} variable(s)"
                )
        for name, count in Counter(self.variables).items():
            if count > 1:
                raise ValueError(f"two variables are named {quoted(name)}")
        for index in range(self.size):
            lower = self.lower[index] if self.lower else -math.inf
            upper = self.upper[index] if self.upper else math.inf
            if lower > upper or lower == math.inf or upper == -math.inf:
                raise ValueError(f"lower[{index}] = {lower:g} leaves no room below {upper:g}")
        return self


class Quadratic(General):
    Q: Hessian
    c: Law
    C: dict[Name, Matrix] = Field(default_factory=dict)

    @classmethod
    def _defaults(cls, table: Document) -> Document:
        return {"Q": 0.0}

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
        rows = {f"Q[{index}]": row for index, row in enumerate(self.Q) if isinstance(row, list)}
        couplings = {f"C.{name}": matrix for name, matrix in self.C.items()}
        return {**rows, **super()._sized(), "c": range(self.c.size), **couplings}


class Coded(General):
    lower: Annotated[list[Bound], _nulls_as(-math.inf)]
    gradient: Function | None = None
    cost: Function | None = None
    depends_on: list[Name] = Field(default_factory=list)
    params: dict[str, Any] = Field(default_factory=dict)
    uncertainty: Law | None = None
    lipschitz: Positive | None = None
    python_path: str = "."

    @classmethod
    def _defaults(cls, table: Document) -> Document:
        return {"lower": -math.inf} if size_of(table) else {}

    @model_validator(mode="after")
    def _has_code(self) -> Self:
        if self.gradient is None and self.cost is None:
            raise ValueError('give "cost" or "gradient", as "file.py:function"')
        return self

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(self.depends_on))

    @property
    def functions(self) -> dict[str, str | Callable[..., Any]]:
        """By key. The first is the one that a run calls."""
        given = {"gradient": self.gradient, "cost": self.cost}
        return {key: one for key, one in given.items() if one is not None}
