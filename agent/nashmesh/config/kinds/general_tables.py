"""A player's table in a `quadratic` or `python` game."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from nashmesh.config.laws import Law
from nashmesh.config.tables import MAX_VARIABLES, Bound, Bounded, Matrix, Name, Vector
from nashmesh.settings import Positive, Table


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
