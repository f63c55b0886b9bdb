"""The `[solver]` and `[broker]` tables, which flags and environment variables override."""

import math
import os
from typing import Annotated, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field

AlgorithmName = Literal["spprg-edge", "sprg", "spprg", "spfb", "sfbf", "seg"]
ALGORITHM_NAMES: tuple[AlgorithmName, ...] = get_args(AlgorithmName)
DEFAULT_RUN_ID = "default"

Positive = Annotated[float, Field(gt=0)]


class Table(BaseModel):
    """A table in a user's file: no unknown keys, no NaN, and no text taken for a number."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    def overridden(self, **values: object) -> Self:
        """A checked copy with every given value that is not None."""
        given = {key: value for key, value in values.items() if value is not None}
        return self.model_validate({**self.model_dump(), **given})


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


def new_run_id() -> str:
    return f"run-{os.urandom(4).hex()}"


class BrokerSettings(Table):
    """Where the broker is and how to log in. Loading a player file makes the paths absolute."""

    url: str | None = None
    run_id: Annotated[str, Field(min_length=1, max_length=100)] = DEFAULT_RUN_ID
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
