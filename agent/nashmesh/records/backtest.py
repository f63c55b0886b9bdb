"""The content of backtest.json."""

from typing import Literal

from pydantic import Field, field_validator

from nashmesh.records.base import Record


class ControllerResult(Record):
    bill: float
    """Of all homes. Energy that was not delivered is charged at the mean price."""
    missing: float
    """The energy that cars lacked when they left."""
    coldest: float
    """The most degrees by which any house was below its band."""
    peak: float
    """The highest total of any market that has a limit, or else of any market."""
    longest_overload: float
    """In seconds."""
    bills: dict[str, float]
    """By home."""


class Backtest(Record):
    format: Literal[1] = 1
    days: float
    forecast: str
    outages: bool
    plan_every: int
    slot_seconds: float
    heartbeat: float
    wanted: float
    """The energy that cars wanted, in the stays that ended."""
    units: dict[str, str] = Field(default_factory=dict)
    controllers: dict[str, ControllerResult]

    @field_validator("controllers")
    @classmethod
    def _has_both(cls, found: dict[str, ControllerResult]) -> dict[str, ControllerResult]:
        if not {"nashmesh", "first_come"} <= found.keys():
            raise ValueError("must have nashmesh and first_come")
        return found
