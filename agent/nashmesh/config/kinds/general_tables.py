"""A player's table in a `quadratic` or `python` game."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, PlainValidator, Tag, model_validator

from nashmesh.config.documents import Document
from nashmesh.config.kinds.general_short import is_function, size_of, spelt_out
from nashmesh.config.laws import Law
from nashmesh.config.tables import (
    MAX_VARIABLES,
    Bound,
    Bounded,
    Matrix,
    Name,
    NonNegative,
    Number,
    Vector,
    as_list,
)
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


class FunctionTable(Table):
    """A user's function with its keyword arguments. A function alone may stand for the table."""

    function: Function
    params: dict[str, Any] = Field(default_factory=dict)
    python_path: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _of_a_bare_function(cls, value: object) -> object:
        return {"function": value} if isinstance(value, str) or callable(value) else value


class _MaybeFunction(Table):
    function: Function | None = None
    params: dict[str, Any] = Field(default_factory=dict)
    python_path: str | None = None

    @model_validator(mode="after")
    def _params_have_a_function(self) -> Self:
        if self.function is None and (self.params or self.python_path):
            raise ValueError("params and python_path go with a function")
        return self


def _row_or_function(value: object) -> str:
    return "code" if isinstance(value, FunctionTable) or is_function(value) else "numbers"


Use = Annotated[
    Annotated[Vector, Tag("numbers")] | Annotated[FunctionTable, Tag("code")],
    Discriminator(_row_or_function),
]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(as_list)]


class SharedConstraint(Bounded, _MaybeFunction):
    """A sum of what players' `uses` add; or, with `function`, that function of its `players`."""

    players: Names | None = None
    binds: Names | None = None

    @model_validator(mode="after")
    def _function_has_players(self) -> Self:
        if (self.function is None) != (self.players is None):
            raise ValueError(
                "function and players go together; for a sum, give each player its uses"
            )
        for key, names in (("players", self.players), ("binds", self.binds)):
            for name, count in Counter(names).items():
                if count > 1:
                    raise ValueError(f"{key} names {quoted(name)} twice")
        return self

    @property
    def keepers(self) -> list[str]:
        """Of a function: the players who must keep it. Only they are told of it."""
        return (self.binds or self.players) if self.players else []


class LocalRow(_MaybeFunction):
    """One of a player's own limits: on a row times x, on a function of x, or on x's norm."""

    row: Vector | None = None
    norm: Literal[1, 2] | None = None
    at_most: Number | None = None
    at_least: Number | None = None
    equals: Number | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(one is not None for one in (self.row, self.function, self.norm)) != 1:
            raise ValueError("give exactly one of row, function and norm")
        if self.norm and not (self.at_least is self.equals is None):
            raise ValueError("a norm takes only at_most, since any other set is not convex")
        if self.norm and self.upper < 0:
            raise ValueError(f"at_most = {self.upper:g} leaves the set empty: no norm is negative")
        return self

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
    uses: dict[Name, Use] = Field(default_factory=dict)
    local: list[LocalRow] = Field(default_factory=list)
    l1: list[NonNegative] | None = None
    prox: FunctionTable | None = None
    weight: Annotated[float, Field(ge=1e-12, le=1e12)] = 1.0
    start: Vector | None = None
    share_decisions: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _spelt_out(cls, value: object) -> object:
        return spelt_out(cls._defaults(value) | value) if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _prox_stands_alone(self) -> Self:
        bounds = {"lower": self.lower, "upper": self.upper}
        given = {key: any(map(math.isfinite, one or ())) for key, one in bounds.items()}
        given |= {"local": bool(self.local), "l1": bool(self.l1)}
        if self.prox and (key := next((key for key in given if given[key]), None)):
            raise ValueError(
                f"prox stands for the player's set and the kinks of its cost, so it excludes {key}"
            )
        return self

    @property
    def beyond_polyhedra(self) -> str | None:
        """The first of its keys, if any, that only the first-order algorithms take."""
        keys = {
            "prox": self.prox,
            "l1": any(self.l1 or ()),
            "a local function or norm": any(one.row is None for one in self.local),
            "a function in uses": any(isinstance(one, FunctionTable) for one in self.uses.values()),
        }
        return next((key for key, given in keys.items() if given), None)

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
        rows: dict[str, Sequence[object] | None] = {
            f"uses.{name}": row for name, row in self.uses.items() if isinstance(row, list)
        }
        rows |= {f"local[{index}].row": local.row for index, local in enumerate(self.local)}
        own = {key: getattr(self, key) for key in ("variables", "lower", "upper", "start", "l1")}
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
        if size_of(table):
            return {"lower": -math.inf}
        if "lower" not in table and table.keys() & {"prox", "l1", "local"}:
            raise ValueError(
                "nothing gives its number of variables: add variables or start, a list"
            )
        return {}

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
