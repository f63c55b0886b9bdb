"""Faults to inject, drawn from a seed. `run` and `simulate` use the same schedule."""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from nashmesh.settings import Table

Count = Annotated[int, Field(ge=0, le=1000)]
Time = Annotated[float, Field(ge=0, le=3600)]


class Event(Table):
    """It happens when the first of its players starts the given round."""

    kind: Literal["crash", "partition", "broker_restart"]
    round: int
    players: list[str]
    """Who crashes, or is cut off from the rest, or sets off the broker's restart."""
    seconds: float


class Faults(Table):
    loss: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that a message is lost."""
    duplicate: Annotated[float, Field(ge=0, le=1)] = 0.0
    delay: Time = 0.0
    """Each message is held for up to this many seconds, which also reorders them."""
    partitions: Count = 0
    crashes: Count = 0
    broker_restarts: Count = 0
    outage: Time = 1.0
    """How many seconds each partition, crash and broker restart lasts."""
    fault_window: Annotated[int, Field(ge=1)] = 80
    """They begin within this many rounds."""
    fault_seed: int = 0

    @property
    def any(self) -> bool:
        events = self.partitions + self.crashes + self.broker_restarts
        return bool(self.loss or self.duplicate or self.delay or events)

    def schedule(self, names: Sequence[str]) -> list[Event]:
        rng = random.Random(self.fault_seed)

        def event(kind: Literal["crash", "partition", "broker_restart"], size: int) -> Event:
            start, players = rng.randint(1, self.fault_window), rng.sample(list(names), size)
            return Event(kind=kind, round=start, players=players, seconds=self.outage)

        half = max(1, len(names) // 2)
        events = [event("crash", 1) for _ in range(self.crashes)]
        events += [event("partition", rng.randint(1, half)) for _ in range(self.partitions)]
        events += [event("broker_restart", 1) for _ in range(self.broker_restarts)]
        return sorted(events, key=lambda one: one.round)


class FaultInjector:
    """Does one player's share of the damage to its own messages."""

    def __init__(self, faults: Faults, events: Sequence[Event], name: str) -> None:
        self._faults = faults
        self._rng = random.Random(f"{faults.fault_seed}/{name}")
        self._pending = [event for event in events if name in event.players]
        self._islands: list[tuple[float, frozenset[str]]] = []
        self.counters: Counter[str] = Counter()

    def reached(self, round: int, now: float) -> list[Event]:
        """The events that begin now. Partitions take effect here; the rest is up to the caller."""
        due = [event for event in self._pending if event.round <= round]
        self._pending = [event for event in self._pending if event.round > round]
        for event in due:
            if event.kind == "partition":
                self._islands.append((now + event.seconds, frozenset(event.players)))
        return due

    def cut_off(self, neighbour: str, now: float) -> bool:
        cut = any(now < until and neighbour not in island for until, island in self._islands)
        self.counters["injected_cut"] += cut
        return cut

    def delays(self, neighbour: str, now: float) -> list[float]:
        """When each copy of an outgoing message leaves. There may be none, or two."""
        faults, rng = self._faults, self._rng
        if self.cut_off(neighbour, now):
            return []
        if rng.random() < faults.loss:
            self.counters["injected_loss"] += 1
            return []
        copies = 1 + (rng.random() < faults.duplicate)
        self.counters["injected_duplicate"] += copies - 1
        self.counters["injected_delay"] += faults.delay > 0
        return [faults.delay * rng.random() for _ in range(copies)]


class Injection(NamedTuple):
    """What a service needs in order to inject faults: crashes are up to its owner."""

    saboteur: FaultInjector
    on_event: Callable[[Event], None]


class FaultReport(Table):
    """What was injected, and what it cost."""

    format: Literal[1] = 1
    events: list[Event]
    """Those that happened before the run ended."""
    counters: dict[str, int]
    seconds: float
    clean_seconds: float | None = None
    """In a simulation, both times are virtual, and this is the same run without faults."""

    def summary(self) -> str:
        count = Counter(self.counters)
        kinds = Counter(event.kind for event in self.events)
        injected = [
            (count["injected_loss"], "messages lost"),
            (count["injected_duplicate"], "duplicated"),
            (count["injected_delay"], "delayed"),
            (kinds["partition"], f"partition(s) that cut {count['injected_cut']:,} messages"),
            (kinds["crash"], "crash(es)"),
            (kinds["broker_restart"], "broker restart(s)"),
        ]
        time = f"{self.seconds:.2f} s"
        if self.clean_seconds is not None:
            time += f" of virtual time, against {self.clean_seconds:.2f} s without faults"
        return (
            f"Injected: {', '.join(f'{n:,} {what}' for n, what in injected if n) or 'nothing'}.\n"
            f"Cost: {count['asked']:,} requests, {count['resent']:,} messages sent again, {time}."
        )
