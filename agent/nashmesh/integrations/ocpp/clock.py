"""What a charger's timestamps say of its clock, and how fast time passes for a session."""

import math
from datetime import datetime
from typing import NamedTuple

from nashmesh.integrations.ocpp.profiles import BACKDATING
from nashmesh.integrations.ocpp.rpc import unix_time

_NOISE = 2.0  # seconds; timestamps are cut to whole ones, and take time to arrive
_APART = 0.9  # seconds between two messages that did not leave a queue together
_ZONE_STEP, _FURTHEST_ZONE = 900, 14.5 * 3600
_LONGEST_QUEUE = 60 * 86_400  # seconds; an older stamp is from a clock that was never set
_SHORTEST_BEAT = 0.5  # seconds


class Pace(NamedTuple):
    heartbeat: float
    speed: float = 1.0
    """How many times faster than real time the meters run, in a trial."""

    @property
    def beat(self) -> float:
        """The unit of all waits for a charger: a heartbeat, unless a trial's is too short."""
        return max(self.heartbeat, _SHORTEST_BEAT)

    def hours(self, seconds: float) -> float:
        return self.speed * seconds / 3600


class Stamp(NamedTuple):
    """The times of one message."""

    now: float
    time: float
    """When it was written, on the node's clock."""
    written: float | None = None
    """The same on the charger's clock."""
    is_old: bool = False
    """Whether it has waited in the charger's queue, and so says nothing of the present."""

    @classmethod
    def at(cls, now: float) -> "Stamp":
        return cls(now, now)

    def is_before(self, written: float | None) -> bool:
        return self.written is not None and written is not None and self.written < written

    def is_after(self, written: float | None) -> bool:
        return self.written is not None and written is not None and self.written > written


class ChargerClock:
    """A stamp in the future shows a fast clock. One in the past may only have waited in a queue,
    so a clock counts as slow once a later message lags by just as much.
    """

    def __init__(self, pace: Pace) -> None:
        self._old_after = max(3 * pace.heartbeat, 2 * _NOISE)
        self._error: float | None = None
        self._has_zone = True
        self._lagging: tuple[float, float] | None = None
        """When a stamp came that lagged more than the error explains, and what it said."""
        self._last: tuple[float, float] = (-math.inf, math.inf)
        """The latest stamp, and when it first came."""

    @property
    def stamp_offset(self) -> float:
        """How far its timestamps are ahead."""
        return _rounded(self._error or 0.0)

    def forget(self) -> None:
        """After a boot, at which a charger may set its clock."""
        self._error = self._lagging = None

    def read(self, text: str, now: float) -> Stamp:
        text = text.upper()
        if (written := unix_time(text)) is None:
            return Stamp.at(now)
        if written != self._last[0]:
            self._last = written, now
        elif now - self._last[1] > self._old_after:  # the clock stands still
            return Stamp(now, now, written)
        self._has_zone = datetime.fromisoformat(text).tzinfo is not None
        self._learn(written, now)
        waited = max(now - written + (self._error or 0.0), 0.0)
        if waited > _LONGEST_QUEUE:
            return Stamp(now, now, written)
        return Stamp(now, now - waited, written, waited > self._old_after)

    def offsets(self) -> tuple[float, float]:
        """How far the clock is ahead by which the charger reads profiles: two guesses, best first.

        They differ because a charger may write local times, and still read ours correctly.
        """
        error = self._error
        if error is None:
            # Until it is known, assume the worse: a slightly slow clock would prolong each offer.
            lag = self._lagging[1] - self._lagging[0] if self._lagging else 0.0
            error = lag if lag > -BACKDATING - _NOISE else 0.0
        within_zone = error - _ZONE_STEP * round(error / _ZONE_STEP)
        is_zone = abs(error) < _FURTHEST_ZONE and (
            not self._has_zone or 0 < abs(error - within_zone) > 10 * abs(within_zone)
        )
        measured, other = _rounded(error), _rounded(within_zone) if is_zone else 0.0
        return (other, measured) if is_zone and not self._has_zone else (measured, other)

    def _learn(self, written: float, now: float) -> None:
        error, known = written - now, self._error
        if error >= (known or 0.0) - _NOISE:
            self._error, self._lagging = error if known is None else max(error, known), None
        elif self._lagging is None or abs(self._lagging[1] - self._lagging[0] - error) > _NOISE:
            self._lagging = now, written
        elif now - self._lagging[0] >= _APART and written > self._lagging[1]:
            self._error, self._lagging = max(error, self._lagging[1] - self._lagging[0]), None


def _rounded(error: float) -> float:
    return math.ceil(error) if abs(error) > _NOISE else 0.0
