"""Noticing that the wall clock has jumped, and that it has come back."""

from collections.abc import Mapping
from typing import NamedTuple

from nashmesh.live.model.knowledge import Known
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.live import Plan

_WARNING_SLOTS = 4


class BeforeJump(NamedTuple):
    """What a node believed when its clock first jumped. A wrong time ends its cars' stays."""

    now: Instant
    known: Known
    plans: Mapping[int, Plan]
    extra_energy: Mapping[str, float]


class ClockWatch:
    def __init__(self, timetable: Timetable, now: Instant) -> None:
        self._table, self._offset = timetable, now.wall - now.steady
        self._jump: tuple[float, float] | None = None
        """When the last one was by the steady clock, and its size."""
        self.before: BeforeJump | None = None

    def jumped_from(self, now: Instant) -> Instant | None:
        """The time that it would be without the jump, if there was one since the last call."""
        size = now.wall - now.steady - self._offset
        if abs(size) <= self._table.skew:
            return None
        self._offset, self._jump = now.wall - now.steady, (now.steady, size)
        return Instant(now.wall - size, now.steady)

    def is_back(self, now: Instant) -> bool:
        if self.before is None:
            return False
        offset = self.before.now.wall - self.before.now.steady
        return abs(now.wall - now.steady - offset) <= self._table.skew

    def warning(self, now: Instant) -> str | None:
        if self._jump is None or now.steady - self._jump[0] > _WARNING_SLOTS * self._table.seconds:
            return None
        size = self._jump[1]
        return f"its clock has jumped {'ahead' if size > 0 else 'back'} by {abs(size):,.0f} s"
