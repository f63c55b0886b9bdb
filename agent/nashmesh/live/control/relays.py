"""Keeps devices that were cut from chattering.

A device comes back once there has been room for it for three heartbeats on end. The wait doubles
each time that the device is soon cut again, as under an oven's thermostat.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from nashmesh.live.control.dispatch import Powers, Variable

_FIRST_WAIT, _LONGEST_WAIT, _CALM = 3, 24, 60  # heartbeats


@dataclass
class _Relay:
    """The wait of one device. Times are in heartbeats."""

    is_on: bool = False
    is_held_off: bool = False
    wait: float = 0.0
    cut_at: float = -math.inf
    room_since: float = -math.inf

    def update(self, is_wanted: bool, has_room: bool, now: float) -> None:
        is_calm = now - self.cut_at >= _CALM
        if is_wanted and not has_room:
            if self.is_on:
                self.wait = _FIRST_WAIT if is_calm else min(2 * self.wait, _LONGEST_WAIT)
                self.cut_at, self.is_held_off = now, True
            self.room_since = math.inf
        elif has_room and self.is_held_off:
            self.room_since = min(self.room_since, now)
        if now - self.room_since >= self.wait or (is_calm and not is_wanted):
            self.is_held_off = False
        self.is_on = has_room and not self.is_held_off


class Relays:
    def __init__(self, heartbeat: float) -> None:
        self._heartbeat = heartbeat
        self._relays: dict[Variable, _Relay] = defaultdict(_Relay)

    def running(self) -> set[Variable]:
        return {variable for variable, relay in self._relays.items() if relay.is_on}

    @property
    def is_waiting(self) -> bool:
        return any(relay.is_held_off for relay in self._relays.values())

    def pass_on(self, wishes: Powers, powers: Powers, now: float) -> Powers:
        """Return the powers, with 0 for each device that must still wait."""
        passed = dict(powers)
        for variable, power in powers.items():
            if wishes[variable] >= 0:
                relay = self._relays[variable]
                relay.update(wishes[variable] > 0, power > 0, now / self._heartbeat)
                passed[variable] = power if relay.is_on else 0.0
        return passed
