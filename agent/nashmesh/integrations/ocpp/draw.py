"""What a car draws, by its charger's status and meter, and whether that keeps to the offer."""

import math

from nashmesh.integrations.ocpp.clock import Pace
from nashmesh.integrations.ocpp.meter_values import MeterReading

NOISE = 0.2  # kW
_HIGH_VOLTAGE = 1.1  # a factor
_OBEYS_AFTER = 2  # readings


class CarDraw:
    """Powers are in kW."""

    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self.power: float | None = None
        """None while no reading shows it."""
        self.is_measured = False
        """Whether the charger has measured that power, and not just the energy."""
        self.line_powers: list[float] | None = None
        """On L1, L2 and L3, if the charger tells them apart."""
        self.read_at = self._rose_at = -math.inf
        self.ignores_since: float | None = None
        """Since when the charger is known to give more than it may."""
        self._over: tuple[float, float] | None = None
        """When it was first seen to draw too much, and what was offered then."""
        self._good_readings = 0

    def switch(self, is_on: bool, now: float) -> None:
        """The status has changed. Many chargers send no readings while no current flows."""
        self.power, self.is_measured, self._rose_at = None if is_on else 0.0, False, now
        if not is_on:
            self._over = self.ignores_since = None

    def read(
        self, reading: MeterReading, energy: float, may_charge: bool, offered: float, now: float
    ) -> None:
        """`energy` is by how much the register rose, and `may_charge` is what the status says."""
        power, seconds, mean = reading.power, now - self._rose_at, None
        if energy:
            if seconds >= self._pace.heartbeat / 2:
                mean = energy / self._pace.hours(seconds)
            self._rose_at = now
        self.read_at, self.is_measured = now, power is not None
        if reading.register is not None and not (energy or may_charge):
            power = 0.0  # some chargers go on sending their last power
        elif mean and may_charge and (power or 0.0) < NOISE:
            power, self.is_measured = mean, False
        elif mean and power and 0.1 * power < mean and not _is_above(mean, offered):
            power = mean if _is_above(power, offered) else power  # the register knows better
        self.power = power
        if power is not None:
            self._judge(power, offered, now)

    def _judge(self, power: float, offered: float, now: float) -> None:
        """A car takes some seconds to follow, so one reading proves nothing."""
        since, offered_then = self._over or (now, offered)
        if not _is_above(power, offered):
            self._over, self._good_readings = None, self._good_readings + 1
            if self._good_readings >= _OBEYS_AFTER:
                self.ignores_since = None
            return
        self._good_readings = 0
        if self._over is None or not _is_above(power, offered_then):
            self._over = now, offered
        elif now - since >= 0.75 * self._pace.heartbeat and self.ignores_since is None:
            self.ignores_since = now


def _is_above(power: float, offered: float) -> bool:
    return power > _HIGH_VOLTAGE * offered + NOISE
