"""Slots in Unix time, and when each step of planning one takes place."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

from pydantic import Field

from nashmesh.config.kinds.market_tables import Clock
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window, read_time
from nashmesh.errors import InputError
from nashmesh.settings import Table

_AMPLE_SECONDS = 300.0
_TRIAL_CYCLES = 100
_MOST_AHEAD = 16  # slots
_HEARTBEAT_SECONDS, _HEARTBEATS_IN_A_SLOT = 10.0, 12


class Instant(NamedTuple):
    """One moment, by two clocks."""

    wall: float
    """Unix time, which says what slot it is. It may be wrong, and may jump."""
    steady: float
    """From any origin, and never jumping. It measures how long ago something was heard."""


class Term(Table):
    """How long a player serves. With nothing given, for good and in real time."""

    slot_seconds: Annotated[float, Field(ge=0.05, le=1e8)] | None = None
    heartbeat: Annotated[float, Field(ge=0.004, le=1e8)] | None = None
    slots: Annotated[int, Field(ge=1)] | None = None
    first: int | None = None
    """The run is new from this slot on, so nothing has been promised for it."""
    last: int | None = None
    """Stop once this slot has begun."""


@dataclass(frozen=True)
class Timetable:
    """Slot k lasts from k × `seconds` to (k + 1) × `seconds`."""

    seconds: float
    clock: Clock
    heartbeat: float
    plan_every: int = 1
    """A backtest may plan only every so many slots, and follow the last plan in between."""

    @classmethod
    def of(cls, clock: Clock, term: Term) -> "Timetable":
        seconds = term.slot_seconds or round(3600 * clock.hours, 6)
        heartbeat = term.heartbeat or min(_HEARTBEAT_SECONDS, seconds / _HEARTBEATS_IN_A_SLOT)
        if heartbeat > seconds:
            raise InputError(f"--heartbeat is {heartbeat:g} s, but a slot has only {seconds:g}")
        return cls(seconds, clock, heartbeat)

    def slot_at(self, time: float) -> int:
        return math.floor(time / self.seconds)

    def begins(self, slot: int) -> float:
        return slot * self.seconds

    @cached_property
    def speed(self) -> float:
        """The game's seconds in one real second. It is above 1 in a trial."""
        return 3600 * self.clock.hours / self.seconds

    @cached_property
    def heartbeat_hours(self) -> float:
        """A heartbeat in the game's time, which a trial speeds up."""
        return self.clock.hours * self.heartbeat / self.seconds

    @cached_property
    def lead(self) -> float:
        """How long before a slot its planning begins: late, so that the inputs are fresh."""
        return min(0.97 * self.seconds, max(_AMPLE_SECONDS, self.seconds / 3))

    @cached_property
    def skew(self) -> float:
        """How far two clocks may differ."""
        return self.lead / 8

    @cached_property
    def pause(self) -> float:
        """Between repeats of a message that may have been lost."""
        return min(self.lead / 20, 5.0)

    def being_planned(self, time: float) -> int:
        """The last slot whose planning has begun."""
        return self.slot_at(time + self.lead)

    def first_unplanned(self, time: float) -> int:
        """The first slot whose planning has not begun, and so can still use what is learnt now."""
        return self.plan_every * (self.being_planned(time) // self.plan_every + 1)

    @cached_property
    def ahead(self) -> int:
        """For how many slots after its own a plan has firm allowances."""
        return min(self.clock.periods - 1, _MOST_AHEAD)

    def opens(self, slot: int) -> float:
        return self.begins(slot) - self.lead

    def closes(self, slot: int) -> float:
        """Until then, a group waits for those who are missing."""
        return self.opens(slot) + 0.2 * self.lead

    def too_late_to_join(self, slot: int) -> float:
        return self.closes(slot) + 2 * self.skew

    def too_late_to_solve(self, slot: int) -> float:
        """What is left is for planning alone."""
        return self.opens(slot) + 0.85 * self.lead

    def period(self, slot: int) -> int:
        """Its number in the game."""
        if not self.clock.start:
            return slot
        if self._real_time:
            start = read_time(self.clock.start, self.clock.zone).timestamp()
            return slot - round(start / self.seconds)
        return slot % (_TRIAL_CYCLES * self.clock.periods)

    def window(self, sources: Sources, slot: int) -> Window:
        """In a trial, a game with a `start` goes through its own first periods again and again."""
        begins = self.game_time(slot) if self.clock.start else None
        return self.clock.window(sources, self.period(slot), begins, lenient=True)

    def game_time(self, slot: float) -> float:
        """The Unix time that the game's clock shows so far into a slot. A trial speeds it up."""
        clock = self.clock
        if self._real_time or not clock.start:
            return slot * self.seconds
        start = read_time(clock.start, clock.zone).timestamp()
        return start + 3600 * clock.hours * (slot % clock.periods)

    @cached_property
    def _real_time(self) -> bool:
        return math.isclose(self.seconds, 3600 * self.clock.hours)
