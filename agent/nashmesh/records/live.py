"""What a player in live operation publishes: its plans, and how its last slots went."""

from typing import Literal

from pydantic import ConfigDict, Field

from nashmesh.records.alerts import Alert
from nashmesh.records.base import Record

Agreement = Literal["agreed", "pending", "alone"]

_METER_ERROR = 0.01
"""A measured load counts as over its limit only beyond this part of it."""


def is_overload(power: float | None, limit: float | None) -> bool:
    return power is not None and limit is not None and power > limit + _METER_ERROR * abs(limit)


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
    """Its part of the limit in this slot, before anything is lent or borrowed."""
    ahead: dict[str, list[float]] = Field(default_factory=dict)
    """Its firm allowances, from this slot on. It keeps them if it hears nobody."""
    loans: dict[str, list[float]] = Field(default_factory=dict)
    """The same as parts of the limit, less the player's portion."""
    supplied: dict[str, float] = Field(default_factory=dict)
    """How much of its group's allowances in this slot rests on members who supply power."""
    buys: dict[str, list[float]]
    devices: dict[str, dict[str, list[float]]]
    prices: dict[str, list[float]]
    tariff: dict[str, list[float]] = Field(default_factory=dict)
    """The prices without those of limits and penalties, as a bill has them."""
    shortfall: float = 0.0
    """Energy that its devices will go without."""
    shortfalls: dict[str, float] = Field(default_factory=dict)
    """The same by device."""
    excess: dict[str, float] = Field(default_factory=dict)
    """By how much loads that nobody controls take it over an allowance."""
    load: dict[str, float] = Field(default_factory=dict)
    """The file's and the inputs' forecast of those loads in the slot, in each market."""
    stays: dict[str, list[tuple[float, float]]] = Field(default_factory=dict)
    """The Unix times at which a car arrives and leaves, if it does either within a period."""
    heartbeat: float | None = None
    """The seconds between two set-points."""
    group_key: str | None = None
    """The same for the members of one group in one slot."""
    before: InForce | None = None
    """The slot before, which is still running when this plan replaces its own on the broker."""

    def presence(self, device: str) -> tuple[float, float]:
        """The times between which the device draws its energy of this slot."""
        for arrives, leaves in self.stays.get(device, ()):
            if (begins := max(arrives, self.begins)) < (ends := min(leaves, self.until)):
                return begins, ends
        return self.begins, self.until

    def part(self, device: str) -> float:
        """How much of the slot that is. `devices` has mean powers over whole periods."""
        begins, ends = self.presence(device)
        return (ends - begins) / (self.until - self.begins) if device in self.stays else 1.0


class MarketReading(Record):
    """A market in one slot."""

    limit: float | None
    """The group's part of `at_most`."""
    total: float | None
    price: float | None
    """Both are None where they would show a plan that is not shared."""
    measured: float | None = None
    """The reading of the whole market's power that came nearest to its limit, or furthest above."""
    at_most: float | None = None
    """The whole limit at that reading; or, without one, the lowest that it was in the slot."""


class MarketNow(Record):
    """A market with a limit, at the latest heartbeat."""

    limit: float
    """The whole market's `at_most` that is in force."""
    dimmed: bool
    """Whether an announcement has put that below the file's."""
    measured: float | None
    """The latest reading of the whole market's power."""
    portion: float
    excess: float
    """By how much this player exceeds its allowance."""
    cut: float
    """What it holds back from its devices for the others' sake."""
    power: float | None = None
    """Its own meter's reading, if it shares its decisions."""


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
    shortfalls: dict[str, float] | None = None
    """What it may draw now, and what its latest plan lacks. Only if it shares its decisions."""
    version: str | None = None
    heartbeat: float | None = None
    markets: dict[str, MarketNow] = Field(default_factory=dict)
    left_out: str | None = None
    """Why it plans without some of the others, if that is more than their absence."""
    warnings: list[str] = Field(default_factory=list)
    alerts: list[Alert] = Field(default_factory=list)
    quiet: dict[str, float] = Field(default_factory=dict)
    """Players that it no longer hears, and the Unix time at which it last did."""
    members: list[str] | None = None
    """Once the members have changed."""
