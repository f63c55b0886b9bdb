"""A community in live operation, as its players' statuses show it."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from pydantic import Field

from nashmesh.records.live import Agreement, Live, MarketNow, MarketReading, SlotRecord, is_overload
from nashmesh.records.result import natural
from nashmesh.records.status import Record, Status
from nashmesh.report.wording import time_of_day

SERVING = "running", "waiting"
"""The states of a live player that is at work. It waits while it is left out of its group."""
_MOST_SLOTS = 96
_MOST_NOTICES = 20
_SHORTEST_SLOT = 0.01  # seconds; a status may come from anybody
_WHY = {
    "stopped": "was stopped",
    "failed": "has failed",
    "offline": "has crashed or lost its connection",
}
_REFUSED = "inputs_refused", "inputs_stale", "news_refused", "news_stale"


class GroupSummary(Record):
    root: str
    state: Agreement
    members: list[str]
    """Those whose statuses we have."""
    size: int = 1
    """How many are in this state, whether or not we have their statuses."""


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
    """`total` and `limit` are summed over the groups that show a total."""
    hidden: int
    """How many players are in groups that show no total."""


class MarketLoad(Record):
    """A market with a limit, just now."""

    limit: float
    dimmed: bool
    measured: float | None
    """By the market's own meter; or else by all players' meters, or some that exceed the limit."""
    excess: float
    """By how much players exceed their allowances with loads that nobody controls."""

    @property
    def is_over(self) -> bool:
        return self.is_exceeded_by(self.measured)

    def is_exceeded_by(self, power: float | None) -> bool:
        return is_overload(power, self.limit)


class Absence(Record):
    """A member that is not serving."""

    name: str
    why: str
    since: str | None
    """By the site's clock."""

    @property
    def sentence(self) -> str:
        return f"{self.name} {self.why}" + (
            f"; it was last heard at {self.since}" if self.since else ""
        )


class SiteHistory:
    """What an observer has seen of past slots. A node that restarts or dies forgets its own."""

    def __init__(self) -> None:
        self.records: dict[int, dict[str, SlotRecord]] = {}
        self.ended: dict[int, Slot] = {}
        """These never change."""
        self.readings: dict[int, dict[str, MarketReading]] = {}
        """By slot and market, the worst that was measured while we watched."""

    def note(self, name: str, live: Live) -> None:
        for record in live.recent:
            known = self.records.setdefault(record.slot, {})
            if name not in known or known[name].state != "agreed" or record.state == "agreed":
                known[name] = record

    def note_loads(self, slot: int, loads: Mapping[str, MarketLoad]) -> None:
        known = self.readings.setdefault(slot, {})
        for name, load in loads.items():
            seen = MarketReading.model_construct(
                limit=None, total=None, price=None, measured=load.measured, at_most=load.limit
            )
            if worst := _worst([seen, *filter(None, [known.get(name)])]):
                known[name] = worst

    def keep_only(self, slots: Collection[int]) -> None:
        for table in (self.records, self.ended, self.readings):
            for slot in [slot for slot in table if slot not in slots]:
                del table[slot]


class Community(Record):
    slot_seconds: float
    slots: list[Slot]
    """The latest is last."""
    refused: int
    """Inputs and announcements that were left out."""
    loads: dict[str, MarketLoad] = Field(default_factory=dict)
    notices: list[str] = Field(default_factory=list)
    """Why anybody is left out, and the players' warnings."""
    absent: list[Absence] = Field(default_factory=list)
    is_complete: bool = True
    """Whether those who serve hold the whole of each limit."""

    @classmethod
    def of(
        cls, statuses: Sequence[Status], history: SiteHistory | None = None
    ) -> "Community | None":
        lives = {one.player: one.live for one in statuses if one.live}
        if not lives:
            return None
        history, seconds = history or SiteHistory(), next(iter(lives.values())).slot_seconds
        for name, live in lives.items():
            history.note(name, live)
        serving = [one for one in statuses if one.state in SERVING]
        loads, zone = (
            _loads(serving),
            next((one.clock.timezone for one in statuses if one.clock), None),
        )
        times = sorted(one.time for one in serving)
        running = (
            math.floor(times[len(times) // 2] / seconds)
            if times and seconds >= _SHORTEST_SLOT
            else None
        )
        if running is not None:
            history.note_loads(running, loads)

        # Statuses come one by one, so a slot is shown once most of those who serve have told of it.
        latest = sorted(one.live.recent[-1].slot for one in serving if one.live and one.live.recent)
        shown = sorted(k for k in history.records if not latest or k <= latest[len(latest) // 2])
        shown, slots = shown[-_MOST_SLOTS:], []
        for number in shown:
            seen = history.readings.get(number, {})
            slots.append(
                history.ended.get(number)
                or _slot(history.records[number], seen, zone, seconds % 60 > 0)
            )
            if times and times[0] >= slots[-1].begins + seconds:  # all have told of its end
                history.ended[number] = slots[-1]
        history.keep_only({*shown, running or 0})
        absent = _absent(statuses, serving, zone, seconds % 60 > 0)
        return cls(
            slot_seconds=seconds,
            slots=slots,
            loads=loads,
            notices=list(dict.fromkeys(_notices(serving)))[:_MOST_NOTICES],
            refused=sum(one.counters.get(key, 0) for one in statuses for key in _REFUSED),
            absent=absent,
            is_complete=not absent and all(map(_is_everybody, _views(serving).values())),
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
        counts[group.root if group.state == "agreed" else "", group.state] += max(
            group.size, len(group.members)
        )
    return ", ".join(f"{count} {state}" for (_, state), count in counts.items())


def _absent(
    statuses: Sequence[Status], serving: Sequence[Status], zone: str | None, with_seconds: bool
) -> list[Absence]:
    lives, known = [one.live for one in serving if one.live], {one.player: one for one in statuses}
    members = {name for live in lives for name in live.members or ()}
    members = members or {name for one in statuses for name in (one.player, *one.neighbours)}
    absent = []
    for name in sorted(members - {one.player for one in serving}, key=natural):
        status = known.get(name)
        last = max([status.time if status else 0.0, *(one.quiet.get(name, 0.0) for one in lives)])
        why = _WHY.get(status.state, "is not serving") if status else "has sent no status"
        since = time_of_day(last, zone, with_seconds) if last else None
        absent.append(Absence(name=name, why=why, since=since))
    return absent


def _views(serving: Sequence[Status]) -> dict[str, list[MarketNow]]:
    """By market, the latest first."""
    views: dict[str, list[MarketNow]] = {}
    for status in sorted(serving, key=lambda one: -one.time):
        for name, view in (status.live.markets if status.live else {}).items():
            views.setdefault(name, []).append(view)
    return views


def _is_everybody(views: Iterable[MarketNow]) -> bool:
    return sum(one.portion for one in views) > 1 - 1e-6


def _loads(serving: Sequence[Status]) -> dict[str, MarketLoad]:
    """The lowest limit that anybody knows of, and the latest reading."""
    loads = {}
    for name, views in sorted(_views(serving).items(), key=lambda pair: natural(pair[0])):
        limit, metered = (
            min(one.limit for one in views),
            [one for one in views if one.power is not None],
        )
        measured = next((one.measured for one in views if one.measured is not None), None)
        total = sum(one.power or 0.0 for one in metered)
        is_whole = len(metered) == len(views) and _is_everybody(metered)
        if measured is None and metered and (is_whole or is_overload(total, limit)):
            measured = total
        loads[name] = MarketLoad.model_construct(  # a stranger's numbers may add up to infinity
            limit=limit,
            dimmed=any(one.dimmed for one in views),
            measured=measured,
            excess=sum(one.excess for one in views),
        )
    return loads


def _notices(serving: Sequence[Status]) -> Iterator[str]:
    lives = {one.player: one.live for one in serving if one.live}
    yield from (f"{name}: {live.left_out}" for name, live in lives.items() if live.left_out)
    yield from (warning for live in lives.values() for warning in live.warnings)


def _slot(
    records: Mapping[str, SlotRecord],
    seen: Mapping[str, MarketReading],
    zone: str | None,
    with_seconds: bool,
) -> Slot:
    members: dict[tuple[str, Agreement], list[str]] = {}
    for name in sorted(records, key=lambda name: (-records[name].group, natural(name))):
        members.setdefault((records[name].root, records[name].state), []).append(name)
    readings: dict[str, dict[str, MarketReading]] = {}
    for name in (name for names in members.values() for name in names):
        for market, reading in records[name].markets.items():
            readings.setdefault(market, {}).setdefault(records[name].root, reading)

    def size(root: str, state: Agreement) -> int:
        """A member that is not heard of counts as agreed, if another has agreed."""
        names = members[root, state]
        if state != "agreed":
            return len(names)
        return max(records[names[0]].group - len(members.get((root, "pending"), ())), len(names))

    def everybodys(market: str) -> list[MarketReading]:
        tables = [seen, *(record.markets for record in records.values())]
        return [table[market] for table in tables if market in table]

    first = next(iter(records.values()))
    all_alone = len(members) == len(records) > 1
    return Slot(
        slot=first.slot,
        begins=first.begins,
        time=time_of_day(first.begins, zone, with_seconds),
        groups=[
            GroupSummary(root=root, state=state, members=names, size=size(root, state))
            for (root, state), names in members.items()
        ],
        seconds=max(record.seconds for record in records.values()),
        markets={
            name: _summed(list(readings[name].values()), everybodys(name), all_alone)
            for name in sorted(readings, key=natural)
        },
        hidden=sum(
            any(one.total is None for one in record.markets.values()) for record in records.values()
        ),
    )


def _worst(readings: Iterable[MarketReading]) -> MarketReading | None:
    measured = (one for one in readings if one.measured is not None)
    return max(measured, key=lambda one: (one.measured or 0.0) - (one.at_most or 0.0), default=None)


def _summed(
    readings: Sequence[MarketReading], everybodys: Sequence[MarketReading], all_alone: bool
) -> MarketReading:
    """`readings` has one for each group. The price is the largest's, unless all are alone."""
    worst = _worst(everybodys)
    lowest = min((one.at_most for one in everybodys if one.at_most is not None), default=None)
    shown = [one for one in readings if one.total is not None]
    limits = [one.limit for one in shown or readings if one.limit is not None]
    return MarketReading.model_construct(  # a stranger's numbers may add up to infinity
        limit=sum(limits) if limits else None,
        total=sum(one.total or 0.0 for one in shown) if shown else None,
        price=None if all_alone else readings[0].price,
        measured=worst.measured if worst else None,
        at_most=worst.at_most if worst and worst.at_most is not None else lowest,
    )
