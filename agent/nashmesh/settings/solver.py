"""The `[solver]` table."""

import math
from typing import Annotated, Literal, get_args

from pydantic import Field

from nashmesh.settings.table import Positive, Table

AlgorithmName = Literal["spprg-edge", "sprg", "spprg", "spfb", "sfbf", "seg", "newton"]
ALGORITHM_NAMES: tuple[AlgorithmName, ...] = get_args(AlgorithmName)[:-1]
"""The first-order algorithms, which take every kind of game."""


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

    algorithm: AlgorithmName = "spprg-edge"
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 1e-3
    max_iterations: Annotated[int, Field(ge=1, le=10**9)] = 100_000
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    exact: bool = False
    batch: Batch = Field(default_factory=Batch)
    steps: StepSizes = Field(default_factory=StepSizes)

    @property
    def by_sums(self) -> bool:
        """Whether players meet in sums over a tree, and not as neighbours."""
        return self.algorithm == "newton"
