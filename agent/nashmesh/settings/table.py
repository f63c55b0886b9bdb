"""The base of every table in a user's file, and its kinds of number."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

MAX_MAGNITUDE = 1e30


def _moderate(number: float) -> float:
    if math.isnan(number):
        raise ValueError("must be a number, not nan")
    if MAX_MAGNITUDE < abs(number) < math.inf:
        raise ValueError(f"must lie within ±{MAX_MAGNITUDE:g}, not {number:g}")
    return number


Number = Annotated[float, AfterValidator(_moderate)]
NonNegative = Annotated[float, Field(ge=0), AfterValidator(_moderate)]
Bound = Annotated[float, Field(allow_inf_nan=True), AfterValidator(_moderate)]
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
