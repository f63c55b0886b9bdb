"""A community in live operation, as its players' statuses show it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from pydantic import Field

from nashmesh.records.live import Agreement, MarketNow, MarketReading, SlotRecord
from nashmesh.records.result import natural
from nashmesh.records.status import Record, Status
from nashmesh.report.wording import time_of_day

SERVING = "running", "waiting"
"""The states of a live player that is at work. It waits while it is left out of its group."""
_MOST_SLOTS = 96
_MOST_NOTICES = 20
_REFUSED = "inputs_refused", "inputs_stale", "news_refused", "news_stale"
_METER_ERROR = 0.01
"""A measured load counts as over its limit only beyond this part of it."""


class GroupSummary(Record):
    root: str
    state: Agreement
    members: list[str]
    """Those whose statuses we have."""


class Slot(Record):
    slot: int
    begins: float
    time: str
    """`begins`, by the site's clock."""
    groups: list[GroupSummary]
    """The largest first."""
    seconds: float
    """Until the last player had its plan."""
    markets: dict[str, MarketReading]
    """The total and the limit are summed over the groups that show a total."""
    hidden: int
    """How many players are in groups that show no total."""


class MarketLoad(Record):
    """A market with a limit, just now."""

    limit: float
    dimmed: bool
    measured: float | None
    """By the market's own meter, or else the sum of all players' meters."""
    excess: float
    """By how much players exceed their allowances with loads that nobody controls."""

    @property
    def is_over(self) -> bool:
        return self.is_exceeded_by(self.measured)

    def is_exceeded_by(self, power: float | None) -> bool:
        return power is not None and power > self.limit + _METER_ERROR * abs(self.limit)


class Community(Record):
    slot_seconds: float
    slots: list[Slot]
    """The latest is last."""
    refused: int
    """Inputs and announcements that were left out."""
    loads: dict[str, MarketLoad] = Field(default_factory=dict)
    notices: list[str] = Field(default_factory=list)
    """Why anybody is left out, and the players' warnings."""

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
        serving = [one for one in statuses if one.state in SERVING]
        latest = sorted(one.live.recent[-1].slot for one in serving if one.live and one.live.recent)
        shown = sorted(slot for slot in records if not latest or slot <= latest[len(latest) // 2])
        seconds = next(iter(lives.values())).slot_seconds
        zone = next((one.clock.timezone for one in statuses if one.clock), None)
        return cls(
            slot_seconds=seconds,
            slots=[_slot(records[slot], zone, seconds % 60 > 0) for slot in shown[-_MOST_SLOTS:]],
            loads=_loads(serving),
            notices=list(dict.fromkeys(_notices(serving)))[:_MOST_NOTICES],
            refused=sum(one.counters.get(key, 0) for one in statuses for key in _REFUSED),
        )

    @property
    def groups(self) -> list[GroupSummary]:
        return self.slots[-1].groups if self.slots else []

    @property
    def headline(self) -> str:
        if not self.slots:
            return "serving; no plan yet"
        return f"plan for {self.slots[-1].time}: {census(self.groups)}"


def census(groups: Iterable[GroupSummary]) -> str:
    """As in "4 agreed, 2 agreed, 1 alone"."""
    counts = Counter[tuple[str, Agreement]]()
    for group in groups:
        counts[group.root if group.state == "agreed" else "", group.state] += len(group.members)
    return ", ".join(f"{count} {state}" for (_, state), count in counts.items())


def _loads(serving: Sequence[Status]) -> dict[str, MarketLoad]:
    """The lowest limit that anybody knows of, and the latest reading."""
    views: dict[str, list[MarketNow]] = {}
    for status in sorted(serving, key=lambda one: -one.time):
        for name, view in (status.live.markets if status.live else {}).items():
            views.setdefault(name, []).append(view)
    loads = {}
    for name in sorted(views, key=natural):
        some = views[name]
        measured = next((one.measured for one in some if one.measured is not None), None)
        powers = [one.power for one in some if one.power is not None]
        everybody = len(powers) == len(some) and sum(one.portion for one in some) > 1 - 1e-6
        loads[name] = MarketLoad.model_construct(  # a stranger's numbers may add up to infinity
            limit=min(one.limit for one in some),
            dimmed=any(one.dimmed for one in some),
            measured=sum(powers) if measured is None and everybody else measured,
            excess=sum(one.excess for one in some),
        )
    return loads


def _notices(serving: Sequence[Status]) -> Iterator[str]:
    lives = {one.player: one.live for one in serving if one.live}
    yield from (f"{name}: {live.left_out}" for name, live in lives.items() if live.left_out)
    yield from (warning for live in lives.values() for warning in live.warnings)


def _slot(records: Mapping[str, SlotRecord], zone: str | None, with_seconds: bool) -> Slot:
    members: dict[tuple[str, Agreement], list[str]] = {}
    for name in sorted(records, key=lambda name: (-records[name].group, natural(name))):
        members.setdefault((records[name].root, records[name].state), []).append(name)
    readings: dict[str, dict[str, MarketReading]] = {}
    for name in (name for names in members.values() for name in names):
        for market, reading in records[name].markets.items():
            readings.setdefault(market, {}).setdefault(records[name].root, reading)
    first = next(iter(records.values()))
    all_alone = len(members) == len(records) > 1
    return Slot(
        slot=first.slot,
        begins=first.begins,
        time=time_of_day(first.begins, zone, with_seconds),
        groups=[
            GroupSummary(root=root, state=state, members=names)
            for (root, state), names in members.items()
        ],
        seconds=max(record.seconds for record in records.values()),
        markets={
            name: _summed(list(readings[name].values()), _peak(records.values(), name), all_alone)
            for name in sorted(readings, key=natural)
        },
        hidden=sum(
            any(one.total is None for one in record.markets.values()) for record in records.values()
        ),
    )


def _peak(records: Iterable[SlotRecord], market: str) -> float | None:
    readings = (record.markets[market].measured for record in records if market in record.markets)
    return max((one for one in readings if one is not None), default=None)


def _summed(
    readings: Sequence[MarketReading], measured: float | None, all_alone: bool
) -> MarketReading:
    """The price is the largest group's. That of one player alone is not the market's."""
    shown = [one for one in readings if one.total is not None]
    limits = [one.limit for one in shown or readings if one.limit is not None]
    return MarketReading.model_construct(  # a stranger's numbers may add up to infinity
        limit=sum(limits) if limits else None,
        total=sum(one.total or 0.0 for one in shown) if shown else None,
        price=None if all_alone else readings[0].price,
        measured=measured,
    )
