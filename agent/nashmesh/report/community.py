"""A community in live operation, as its players' statuses show it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from nashmesh.records.live import Agreement, MarketReading, SlotRecord
from nashmesh.records.result import natural
from nashmesh.records.status import Record, Status

_MOST_SLOTS = 96
_LEFT_OUT = "inputs_refused", "inputs_stale"


class GroupSummary(Record):
    root: str
    state: Agreement
    members: list[str]
    """Those whose statuses we have."""


class Slot(Record):
    slot: int
    begins: float
    groups: list[GroupSummary]
    """The largest first."""
    seconds: float
    """Until the last player had its plan."""
    markets: dict[str, MarketReading]
    """The total and the limit are summed over the groups that show a total."""


class Community(Record):
    slot_seconds: float
    slots: list[Slot]
    """The latest is last."""
    refused: int
    """Inputs that were left out."""

    @classmethod
    def of(cls, statuses: Sequence[Status]) -> "Community | None":
        lives = {one.player: one.live for one in statuses if one.live}
        if not lives:
            return None
        records: dict[int, dict[str, SlotRecord]] = {}
        for name, live in lives.items():
            for record in live.recent:
                records.setdefault(record.slot, {})[name] = record
        # Statuses come one by one, so a slot is shown once most of those who serve have told of it.
        serving = [one for one in statuses if one.state == "running"]
        latest = sorted(one.live.recent[-1].slot for one in serving if one.live and one.live.recent)
        shown = sorted(slot for slot in records if not latest or slot <= latest[len(latest) // 2])
        return cls(
            slot_seconds=next(iter(lives.values())).slot_seconds,
            slots=[_slot(records[slot]) for slot in shown[-_MOST_SLOTS:]],
            refused=sum(one.counters.get(key, 0) for one in statuses for key in _LEFT_OUT),
        )

    @property
    def groups(self) -> list[GroupSummary]:
        return self.slots[-1].groups if self.slots else []

    @property
    def headline(self) -> str:
        if not self.slots:
            return "serving; no plan yet"
        return f"slot {self.slots[-1].slot}: {census(self.groups)}"


def census(groups: Iterable[GroupSummary]) -> str:
    """As in "4 agreed, 2 agreed, 1 alone"."""
    counts = Counter[tuple[str, Agreement]]()
    for group in groups:
        counts[group.root * (group.state == "agreed"), group.state] += len(group.members)
    return ", ".join(f"{count} {state}" for (_, state), count in counts.items())


def _slot(records: Mapping[str, SlotRecord]) -> Slot:
    members: dict[tuple[str, Agreement], list[str]] = {}
    for name in sorted(records, key=lambda name: (-records[name].group, natural(name))):
        members.setdefault((records[name].root, records[name].state), []).append(name)
    readings: dict[str, dict[str, MarketReading]] = {}
    for name in (name for names in members.values() for name in names):
        for market, reading in records[name].markets.items():
            readings.setdefault(market, {}).setdefault(records[name].root, reading)
    first = next(iter(records.values()))
    return Slot(
        slot=first.slot,
        begins=first.begins,
        groups=[
            GroupSummary(root=root, state=state, members=names)
            for (root, state), names in members.items()
        ],
        seconds=max(record.seconds for record in records.values()),
        markets={
            name: _summed(list(readings[name].values())) for name in sorted(readings, key=natural)
        },
    )


def _summed(readings: Sequence[MarketReading]) -> MarketReading:
    """The price is the largest group's."""
    open_ = [one for one in readings if one.total is not None]
    limits = [one.limit for one in open_ or readings if one.limit is not None]
    return MarketReading.model_construct(  # a stranger's numbers may add up to infinity
        limit=sum(limits) if limits else None,
        total=sum(one.total or 0.0 for one in open_) if open_ else None,
        price=readings[0].price,
    )
