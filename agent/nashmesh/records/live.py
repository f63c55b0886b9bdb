"""What a player in live operation publishes: its plans, and how its last slots went."""

from typing import Literal

from pydantic import ConfigDict, Field

from nashmesh.records.base import Record

Agreement = Literal["agreed", "pending", "alone"]


class InForce(Record):
    slot: int
    allowance: dict[str, float]


class Plan(Record):
    """For one slot. Its lists have an entry for each period, and the first is the slot itself."""

    model_config = ConfigDict(populate_by_name=True, serialize_by_alias=True)

    format: Literal[1] = 1
    slot: int
    begins: float = Field(validation_alias="from", serialization_alias="from")
    until: float
    """Both are Unix times."""
    state: Agreement
    group: int
    allowance: dict[str, float]
    """The most that it may buy in the slot, in each market that has an `at_most`."""
    share: dict[str, float]
    """What it may buy in this slot without a plan."""
    buys: dict[str, list[float]]
    devices: dict[str, dict[str, list[float]]]
    prices: dict[str, list[float]]
    shortfall: float = 0.0
    """Energy that its devices will go without."""
    shortfalls: dict[str, float] = Field(default_factory=dict)
    """The same by device."""
    excess: dict[str, float] = Field(default_factory=dict)
    """By how much loads that nobody controls take it over an allowance."""
    before: InForce | None = None
    """The slot before, which is still running when this plan replaces its own on the broker."""


class MarketReading(Record):
    """A market in one slot."""

    limit: float | None
    """The group's part of `at_most`."""
    total: float | None
    price: float | None
    """Both are None where they would show a plan that is not shared."""


class SlotRecord(Record):
    slot: int
    begins: float
    state: Agreement
    group: int
    root: str
    """The same for all members of a group, and so its name."""
    seconds: float
    """From the first call to this state."""
    markets: dict[str, MarketReading]


class Live(Record):
    """A live player's part of its status."""

    slot_seconds: float
    recent: list[SlotRecord] = Field(default_factory=list)
    """The latest is last."""
    allowance: dict[str, float] | None = None
    shortfall: float | None = None
    """Both are of the latest plan, and given only if the player shares its decisions."""
