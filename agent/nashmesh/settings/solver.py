"""The `[solver]` table."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PlainValidator

from nashmesh.settings.table import Positive, Table
from nashmesh.words import suggestion

AlgorithmName = Literal["spprg-edge", "sprg", "spprg", "spfb", "sfbf", "seg", "newton"]
ALGORITHM_NAMES: tuple[AlgorithmName, ...] = get_args(AlgorithmName)[:-1]
"""The first-order algorithms, which take every kind of game."""


class OwnAlgorithm(str):
    """A user's algorithm, once it is loaded. As text it is the name that the algorithm states."""

    definition: Any
    reference: str | None
    """Where it came from, unless it was handed over as an object."""
    digest: str
    """Of its code."""

    def __new__(cls, definition: Any, reference: str | None = None, digest: str = "") -> Self:
        if definition.name in get_args(AlgorithmName):
            raise ValueError(f"the name {definition.name} is taken: give the algorithm its own")
        own = super().__new__(cls, definition.name)
        own.definition, own.reference, own.digest = definition, reference, digest
        return own

    def __getnewargs__(self) -> tuple[Any]:
        return (self.definition,)


def checked_algorithm(value: Any) -> str:
    """One of our names, a reference to a user's algorithm, or that algorithm itself."""
    names = get_args(AlgorithmName)
    if hasattr(value, "iterate") and hasattr(value, "name"):
        return OwnAlgorithm(value)
    if isinstance(value, OwnAlgorithm):
        return value
    if isinstance(value, str) and (value in names or ":" in value):
        return value
    raise ValueError(
        f"must be {', '.join(map(repr, names))} or 'file.py:name', "
        f"not {value!r:.40}{suggestion(str(value), names)}"
    )


class Batch(Table):
    """Iteration k draws ⌈c (k + k0)^(a + 1)⌉ samples."""

    c: Annotated[float, Field(gt=0, le=1e12)] = 100.0
    k0: Annotated[float, Field(gt=0, le=1e12)] = 1.0
    a: Annotated[float, Field(gt=0, le=10)] = 0.1

    def size(self, iteration: int) -> int:
        return max(1, math.ceil(min(self.c * (iteration + self.k0) ** (self.a + 1), 1e15)))


class StepSizes(Table):
    """Step sizes in the game's own units. Agents work out those that are left out."""

    alpha: Positive | None = None
    nu: Positive | None = None
    sigma: Positive | None = None


class Settings(Table):
    """How to solve. All players of a run must agree on everything but `steps`."""

    algorithm: Annotated[str, PlainValidator(checked_algorithm)] = "spprg-edge"
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    max_iterations: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    exact: bool = False
    batch: Batch = Field(default_factory=Batch)
    steps: StepSizes = Field(default_factory=StepSizes)
    root: Annotated[str, Field(min_length=1)] | None = None
    """Under `newton`, the player who sees the totals. By default, the one who uses most of them."""

    @property
    def by_sums(self) -> bool:
        """Whether players meet in sums over a tree, and not as neighbours."""
        return self.algorithm == "newton"

    @property
    def algorithm_version(self) -> str:
        """Tells two copies of a user's algorithm apart. Ours go by their names alone."""
        digest = getattr(self.algorithm, "digest", "")
        return f"{self.algorithm} (code {digest})" if digest else self.algorithm
