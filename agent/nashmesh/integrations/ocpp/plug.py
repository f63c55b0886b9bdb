"""Whether a car is plugged in, from a charger's statuses and from all that contradicts them.

`Available` is believed at once, unless a transaction is open or the charger has just restarted.
Then it is in doubt for a while, and any sign of the car disproves it.
"""

import math

from nashmesh.integrations.ocpp.clock import Pace, Stamp
from nashmesh.integrations.ocpp.saved import SessionState

RUNNING = ("Charging", "SuspendedEV", "SuspendedEVSE")
_PLUGGED = (*RUNNING, "Preparing", "Finishing")
_UNPLUGGED = ("Available", "Reserved")
STATUSES = (*_PLUGGED, *_UNPLUGGED, "Faulted", "Unavailable")
_DOUBT = 12  # beats
_WARNS_FOR = 4320  # beats, which are twelve hours

Changes = tuple[bool, ...]
"""In their order: True where a car is known to be there, and False where it has gone."""


class Plug:
    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self.status: str | None = None
        """As reported on this connection. None also if later messages have contradicted it."""
        self.runs_since = math.inf
        """Since when the status says that a transaction is running."""
        self.last_running: str | None = None
        """The latest status of the transaction."""
        self.wants_status = self.has_booted = False
        self.tells_who_pauses = False
        """Whether the charger uses `SuspendedEVSE`. Some say `SuspendedEV` for their own 0 A."""
        self.is_unreliable = False
        """Whether the charger has called this transaction's connector available."""
        self._written: float | None = None
        """The stamp of the latest status or start."""
        self._doubted_since: float | None = None
        self._restarted_at = self._warns_until = -math.inf
        self._is_after_restart = self._may_have_gone = False

    @property
    def is_in_doubt(self) -> bool:
        return self._doubted_since is not None

    @property
    def may_have_forgotten(self) -> bool:
        """Whether the charger has restarted, and has yet to notice the car."""
        return self.is_in_doubt and self._is_after_restart

    @property
    def has_new_car(self) -> bool:
        """Whether a car that shows up now is another one."""
        return self._may_have_gone or (self.is_in_doubt and not self._is_after_restart)

    @property
    def may_be_overlooked(self) -> bool:
        return self._warns_until > -math.inf

    def connected(self) -> None:
        self.status, self.runs_since, self.wants_status = None, math.inf, True

    def note_restart(self, now: float, is_boot: bool = True) -> None:
        """Of the charger, or else of the transaction by the node."""
        self.has_booted = is_boot
        self._restarted_at, self._written, self._is_after_restart = now, None, True

    def is_outdated(self, stamp: Stamp) -> bool:
        """A second one in a row is believed, since the charger's clock may have been put back."""
        if stamp.is_before(self._written):
            self._written, self.wants_status = None, True
            return True
        return False

    def hear(self, status: str, stamp: Stamp, state: SessionState) -> Changes:
        now, has_new_car = stamp.now, self.has_new_car and status == "Preparing"
        self.status, self._written = status, stamp.written or self._written
        self.runs_since = min(self.runs_since, now) if status in RUNNING else math.inf
        has_new_car |= self._may_have_gone and status in RUNNING
        self.last_running = status if status in RUNNING else self.last_running
        self.tells_who_pauses |= status == "SuspendedEVSE"
        if status in _PLUGGED:
            self._settle()
            return (False, True) if has_new_car else (True,)
        if status not in _UNPLUGGED:
            return ()
        has_restarted = now - self._restarted_at < _DOUBT * self._pace.beat
        if not (state.is_in_transaction or (state.is_plugged and has_restarted)):
            return () if self.may_have_forgotten else (False,)
        if self._doubted_since is None:
            self._doubted_since, self._is_after_restart = now, has_restarted
            self.wants_status = not self.is_unreliable
        return ()

    def hear_start(self, stamp: Stamp) -> Changes:
        self.is_unreliable = False
        if self.status in _UNPLUGGED and stamp.is_old:  # the car has come and gone meanwhile
            self._doubted_since, self._is_after_restart = stamp.now, False
            return ()
        if not (stamp.is_old or stamp.is_before(self._written)):
            self._written = stamp.written
        if self.status in (*_UNPLUGGED, "Preparing", "Finishing"):
            self.status = None
        self._settle()
        return (True,)

    def hear_stop(self, has_gone: bool, may_have_gone: bool) -> Changes:
        """The second is for a stop after which the node has missed the statuses."""
        has_gone |= self.has_new_car
        self._may_have_gone = may_have_gone and self.status != "Finishing"
        self.is_unreliable, self.runs_since = False, math.inf
        self.wants_status |= self.status not in _UNPLUGGED
        if self.status in RUNNING:
            self.status = None
        if has_gone:
            self._settle()
        return (False,) if has_gone else ()

    def hear_reading(self, now: float) -> Changes:
        """One that shows a running transaction. The last may come just after the car has gone."""
        if self._doubted_since is not None and now - self._doubted_since < self._pace.beat / 2:
            return ()
        if self.status in _UNPLUGGED:
            self.status, self.is_unreliable = None, True
        self._settle()
        return (True,)

    def advance(self, now: float, has_need: bool) -> Changes:
        if now > self._warns_until:
            self._warns_until = -math.inf
        if self._doubted_since is None or now - self._doubted_since < _DOUBT * self._pace.beat:
            return ()
        is_suspect = self._is_after_restart and has_need
        self._settle()
        if is_suspect:
            self._warns_until = now + _WARNS_FOR * self._pace.beat
        return (False,)

    def _settle(self) -> None:
        self._doubted_since, self._warns_until, self._may_have_gone = None, -math.inf, False
