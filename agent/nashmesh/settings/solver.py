"""The `[solver]` table."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PlainValidator, model_validator

from nashmesh.settings.table import Positive, Table
from nashmesh.words import suggestion

AlgorithmName = Literal[
    "spprg-edge", "sprg", "spprg", "spfb", "sfbf", "seg", "spprg-tracking", "newton"
]
ALGORITHM_NAMES: tuple[AlgorithmName, ...] = get_args(AlgorithmName)[:-2]
"""The first-order algorithms that take every kind of game."""
Topology = Literal["ring", "path", "star", "complete", "grid", "random"]
SYNCHRONOUS = {"awake": 1.0, "max_delay": 0, "link_failure": 0.0}
EXPERIMENTAL = {"topology": None, "samples": None, **SYNCHRONOUS}
"""Keys for experiments, with their defaults. Agents of 0.2.0 know none of them."""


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
    topology: Topology | None = None
    """A graph in place of the game's `graph.edges`."""
    samples: Annotated[int, Field(ge=1, le=10**15)] | None = None
    """A batch of constant size, in place of `batch`."""
    awake: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The chance that an agent updates in an iteration."""
    max_delay: Annotated[int, Field(ge=0, le=1000)] = 0
    """What an agent hears is up to this many iterations old."""
    link_failure: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that an edge is missing in an iteration."""

    @model_validator(mode="after")
    def _fits_the_algorithm(self) -> Self:
        if self.by_sums and (keys := sorted(self.experimental().keys() - {"topology"})):
            raise ValueError(f"{keys[0]} goes with a first-order algorithm, not with newton")
        return self

    def experimental(self) -> dict[str, Any]:
        """The keys for experiments that are not at their defaults."""
        values = {key: getattr(self, key) for key in EXPERIMENTAL}
        return {key: value for key, value in values.items() if value != EXPERIMENTAL[key]}

    def written(self) -> dict[str, Any]:
        """As plain data, which older agents can read unless it is an experiment."""
        return self.model_dump(exclude=set(EXPERIMENTAL)) | self.experimental()

    def batch_size(self, iteration: int) -> int:
        return self.samples or self.batch.size(iteration)

    @property
    def is_asynchronous(self) -> bool:
        return self.awake < 1 or self.max_delay > 0 or self.link_failure > 0

    @property
    def tracks(self) -> bool:
        """Whether players hear no rival's decision, and track the totals along the graph."""
        return self.algorithm == "spprg-tracking"

    @property
    def by_sums(self) -> bool:
        """Whether players meet in sums over a tree, and not as neighbours."""
        return self.algorithm == "newton"

    @property
    def algorithm_version(self) -> str:
        """Tells two copies of a user's algorithm apart. Ours go by their names alone."""
        digest = getattr(self.algorithm, "digest", "")
        return f"{self.algorithm} (code {digest})" if digest else self.algorithm
