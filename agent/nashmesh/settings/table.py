"""The base of every table in a user's file."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field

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
