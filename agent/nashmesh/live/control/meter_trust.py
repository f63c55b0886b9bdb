"""Whether a home's meter can be believed, judged by how it follows the home's own set-points."""

import math
from collections import deque
from typing import NamedTuple

from nashmesh.live.timetable import Timetable

_MEMORY = 10  # heartbeats for which an implausible reading counts against the meter
_LONGEST_LAG = 4.5  # heartbeats; a reading that has not moved by then is frozen
_STEP = 0.2
"""A change of the set-points by this part of the home's power must show at the meter."""
_MATCH = 0.1  # of a step, by which the reading's move may differ


class _SetpointStep(NamedTuple):
    time: float
    size: float


class MeterTrust:
    """Times are by the steady clock. While set-points stay the same, the meter is not tested."""

    def __init__(self, timetable: Timetable) -> None:
        self._heartbeat, self._slot = timetable.heartbeat, timetable.seconds
        self._told = self._told_at_move = 0.0
        self._steps: deque[_SetpointStep] = deque(maxlen=32)
        self._reading: float | None = None
        self._read_at = self._too_low_at = self._reversed_at = -math.inf
        self._too_high_at = deque([-math.inf] * 2, maxlen=2)
        self._unanswered_since = math.inf
        self._reversals = 0
        self._lags: deque[float] = deque(maxlen=2)
        self.is_frozen = False

    @property
    def lag(self) -> float:
        """The meter's lag in seconds. The lesser of two lags counts, as one may be a late car's."""
        return min(self._lags, default=0.0)

    def tell(self, power: float, load: float, now: float) -> None:
        """Note that the set-points add up to `power`, beside a forecast `load`."""
        if power == self._told:
            return
        if _is_step(self._told, power, load):
            self._steps.append(_SetpointStep(now, power - self._told))
        if _is_step(self._told_at_move, power, load):
            self._unanswered_since = min(self._unanswered_since, now)
        self._told = power

    def read(self, reading: float, lowest: float, now: float) -> bool:
        """Take a reading, and return whether it has moved. The home cannot draw below `lowest`."""
        if reading < lowest:
            self._too_low_at = now
        if has_moved := reading != self._reading:
            if self._reading is not None and self._steps:
                self._match(reading - self._reading, now)
            self._told_at_move, self._unanswered_since = self._told, math.inf
        self._reading, self._read_at = reading, now
        self.is_frozen = now - self._unanswered_since > _LONGEST_LAG * self._heartbeat
        return has_moved

    def note_implausible(self, now: float) -> None:
        self._too_high_at.append(now)

    def is_garbled(self, now: float) -> bool:
        """Whether readings are so wrong that even a high one is ignored.

        One spike is not enough.
        """
        is_in_other_units = now - self._too_high_at[0] < _MEMORY * self._heartbeat
        return is_in_other_units or now - self._reversed_at < self._slot

    def complaint(self, now: float) -> str | None:
        """Return a warning while the meter is distrusted."""
        if now - self._too_high_at[1] < _MEMORY * self._heartbeat:
            return "its meter reads far more than the limits allow: is it in W for kW?"
        if now - self._reversed_at < self._slot:
            return "its meter moves against its set-points: is the sign wrong?"
        if now - self._too_low_at < _MEMORY * self._heartbeat:
            return "its meter shows more export than its devices supply: is the sign wrong?"
        if self.is_frozen and now - self._read_at < self._slot:
            return (
                "its meter does not follow its set-points: is it frozen, or a device not drawing?"
            )
        return None

    def _match(self, move: float, now: float) -> None:
        """Find the change of set-points that explains this move of the reading."""
        steps = self._steps
        while steps and now - steps[0].time > (_LONGEST_LAG + 1) * self._heartbeat:
            steps.popleft()
        for sign in (1, -1):
            for step in steps:
                if abs(sign * move - step.size) <= _MATCH * abs(step.size):
                    self._answered(step, sign, now)
                    return

    def _answered(self, step: _SetpointStep, sign: int, now: float) -> None:
        while self._steps.popleft() is not step:
            pass
        if sign < 0:
            self._reversals += 1
            self._reversed_at = now if self._reversals > 1 else -math.inf
            return
        self._reversals, self._reversed_at = 0, -math.inf
        unseen = self._read_at - step.time  # the last reading did not show it yet
        self._lags.append(unseen if unseen > self._heartbeat else 0.0)


def _is_step(before: float, after: float, load: float) -> bool:
    return abs(after - before) > _STEP * (max(abs(before), abs(after)) + abs(load))
