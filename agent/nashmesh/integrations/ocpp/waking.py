"""A car that takes none of the power that it is offered. It is full, or it has fallen asleep.

OCPP 1.6 has no call to wake a car, and no status that tells the two apart. So the node tries what
makes a charger signal to the car anew: a short pause, and a new transaction.
"""

import math

from nashmesh.integrations.ocpp.clock import Pace

GIVE_UP_AFTER = 30  # beats
_FIRST_TRY, _LATER_TRIES = 4, 3  # beats, and a factor
_SHORTEST_PAUSE = 1.5  # seconds


class Waking:
    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self.was_paused = True
        """Whether the car has drawn nothing since the node last held it back. One that stops by
        itself is probably full, and one that does not come back after a pause is not."""
        self.idle = self.declined = 0.0
        """For how many beats it has had a set-point and drawn nothing; and of those, for how many
        the charger was ready."""
        self.pauses_until = -math.inf
        self.wants_restart = False
        self._tries = 0

    def reset(self) -> None:
        self.idle = self.declined = 0.0
        self._tries, self.wants_restart = 0, False

    def wait(self, seconds: float, is_declined: bool, may_restart: bool, now: float) -> None:
        """The car has had a set-point for so many more seconds, and has drawn nothing."""
        self.idle += seconds / self._pace.beat
        self.declined += is_declined * seconds / self._pace.beat
        if self.declined >= _FIRST_TRY * _LATER_TRIES**self._tries:
            self._tries += 1
            if self._tries % 2:
                self.pauses_until = now + max(0.9 * self._pace.heartbeat, _SHORTEST_PAUSE)
            else:
                self.wants_restart = may_restart
