"""The tables that game files and player files have in common."""

import unicodedata
from collections.abc import Mapping
from typing import Annotated, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from nashmesh.config.documents import Document, DocumentError, validated
from nashmesh.config.sizes import MAX_PLAYERS as MAX_PLAYERS
from nashmesh.config.sizes import MAX_VARIABLES as MAX_VARIABLES
from nashmesh.data.keys import Zone as Zone
from nashmesh.game.player import Sense
from nashmesh.settings import Table
from nashmesh.settings.table import MAX_MAGNITUDE as MAX_MAGNITUDE
from nashmesh.settings.table import Bound as Bound
from nashmesh.settings.table import NonNegative as NonNegative
from nashmesh.settings.table import Number as Number
from nashmesh.words import quoted

FORMAT = 1
MAX_CONSTRAINTS = 10_000
MAX_NAME = 100

T = TypeVar("T", bound=Table)


def checked_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME:
        raise ValueError(f"a name must have 1 to {MAX_NAME} characters")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise ValueError("a name must not have control characters")
    return name


def as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


Name = Annotated[str, AfterValidator(checked_name)]
Vector = Annotated[
    list[Number], Field(min_length=1, max_length=MAX_VARIABLES), BeforeValidator(as_list)
]
Matrix = Annotated[list[Vector], Field(min_length=1, max_length=MAX_VARIABLES)]
Texts = Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]


class Named(Table):
    name: Name


class Bounded(Table):
    """A shared constraint, and the right-hand side of a local one."""

    at_most: Number | None = None
    at_least: Number | None = None
    equals: Number | None = None

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if sum(one is not None for one in (self.at_most, self.at_least, self.equals)) != 1:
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


def validated_by_kind(models: Mapping[str, type[T]], document: Document) -> T:
    """Check `format` and `kind` first, so that a newer file is not reported as misspelt."""
    if document.get("format", FORMAT) != FORMAT:
        raise DocumentError(
            ("format",),
            f"this version of nashmesh reads format {FORMAT}, not {document['format']!r}",
        )
    kind, kinds = document.get("kind"), ", ".join(map(quoted, models))
    if kind is None:
        raise DocumentError((), f'the key "kind" is missing; it must be one of {kinds}')
    if not isinstance(kind, str) or kind not in models:
        raise DocumentError(("kind",), f"must be one of {kinds}, not {quoted(str(kind))}")
    return validated(models[kind], document)
