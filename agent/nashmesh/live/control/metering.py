"""From a meter's readings to the power that nobody controls, now and in the next periods."""

import math
from collections import deque

from nashmesh.live.timetable import Timetable

_FADE = (1.0, 0.5, 0.25, 0.125)  # how much of the forecast's error each next period gets
_TRUSTED_LOW = 6  # heartbeats for which a reading may make room; a high one counts for a slot


class LoadEstimator:
    """Estimates a reading less the part of it that set-points explain.

    A device takes up to a heartbeat to follow, so a reading may show any set-point of the last
    heartbeat, and of as much longer as the meter lags. The estimate moves only as far as none of
    those explains the reading.
    """

    def __init__(self, timetable: Timetable) -> None:
        self._table = timetable
        self._explained: deque[tuple[float, float]] = deque([(-math.inf, 0.0)])
        self._estimate = 0.0
        self.reading = 0.0
        self.read_at = -math.inf
        self.lag = 0.0
        """By how many seconds the meter lags."""

    def explain(self, power: float, now: float) -> None:
        """From now on, the set-points account for this much of a reading."""
        if power != self._explained[-1][1]:
            self._explained.append((now, power))
        self._forget(now)

    def read(self, reading: float, expected: float, now: float) -> float:
        """Take a reading, and return the new estimate.

        The first estimate starts from `expected`.
        """
        self._forget(now)
        powers = [power for _, power in self._explained]
        before = self.estimate(expected, now)
        self._estimate = min(max(before, reading - max(powers)), reading - min(powers))
        self.reading, self.read_at = reading, now
        return self._estimate

    def estimate(self, expected: float, now: float) -> float:
        age, table = now - self.read_at, self._table
        if age < min(_TRUSTED_LOW * table.heartbeat, table.seconds):
            return self._estimate
        return max(self._estimate, expected) if age < table.seconds else expected

    def latest(self, now: float) -> float | None:
        return self.reading if now - self.read_at < _TRUSTED_LOW * self._table.heartbeat else None

    def _forget(self, now: float) -> None:
        since = now - self._table.heartbeat - self.lag
        while len(self._explained) > 1 and self._explained[1][0] < since:
            self._explained.popleft()


class LastingExcess:
    """By how much every reading has been too high, for at least some heartbeats on end.

    Such an excess shows that cuts do not work, as when a cut car was not drawing anyway.
    """

    def __init__(self, heartbeats: float, timetable: Timetable) -> None:
        self._seconds = self._patience = heartbeats * timetable.heartbeat
        self._lifetime = _TRUSTED_LOW * timetable.heartbeat
        self._readings: deque[tuple[float, float]] = deque()

    def read(self, excess: float, now: float, lag: float = 0.0) -> None:
        readings, self._seconds = self._readings, self._patience + lag
        if excess <= 0:
            readings.clear()
            return
        readings.append((now, excess))
        while len(readings) > 1 and readings[1][0] <= now - self._seconds:
            readings.popleft()

    def amount(self, now: float) -> float:
        readings = self._readings
        if not readings or readings[-1][0] - readings[0][0] < self._seconds:
            return 0.0
        return (
            min(excess for _, excess in readings) if now - readings[-1][0] < self._lifetime else 0.0
        )


class Observations:
    """What the next plan must know: how wrong the forecast was, and what energy devices missed."""

    def __init__(self, timetable: Timetable) -> None:
        self._table = timetable
        self._error = self._mean_error = 0.0
        self._read_at = -math.inf
        self._age = math.inf
        self.extra_energy: dict[str, float] = {}
        """By device, the energy drawn beyond its plans that no later plan has taken in yet."""
        self.uptakes: dict[str, float] = {}
        """By device, the most power that it takes although it is offered more."""
        self.error_weights: dict[str, float] = {}
        """How the forecast's error is spread over the markets, if the meter tells them apart."""
        self._noticeable: dict[str, float] = {}
        """By device, its largest deviation from the plan, as energy over one heartbeat."""

    def note_error(self, error: float, now: float) -> None:
        """Note that the load is this much above its forecast."""
        elapsed, seconds = now - self._read_at, self._table.seconds
        kept = math.exp(-3 * elapsed / seconds) if elapsed < seconds else 0.0
        self._mean_error = kept * self._mean_error + (1 - kept) * error
        self._error, self._read_at, self._age = error, now, 0.0

    def note_time(self, now: float) -> None:
        self._age = now - self._read_at

    def note_deviation(self, device: str, power: float, seconds: float) -> None:
        in_a_heartbeat = power * self._table.heartbeat_hours
        energy = in_a_heartbeat * seconds / self._table.heartbeat
        self.extra_energy[device] = self.extra_energy.get(device, 0.0) + energy
        self._noticeable[device] = max(self._noticeable.get(device, 0.0), abs(in_a_heartbeat))

    def note_missed(self, device: str, energy: float) -> None:
        self.extra_energy[device] = self.extra_energy.get(device, 0.0) - energy
        self._noticeable.setdefault(device, 0.0)

    def take_extra_energy(self) -> dict[str, float]:
        """Hand over the extra energy. Less than a heartbeat's worth is kept until it adds up."""
        taken = {
            device: energy
            for device, energy in self.extra_energy.items()
            if abs(energy) >= self._noticeable[device]
        }
        for device in taken:
            self.forget(device)
        return taken

    def forget(self, device: str) -> None:
        self.extra_energy.pop(device, None)
        self._noticeable.pop(device, None)

    def load_correction(self, periods: int) -> list[float] | None:
        """What to add to the forecast. Only a lasting error counts, so a kettle hardly does."""
        if self._age >= self._table.seconds or self._error * self._mean_error <= 0:
            return None
        error = min(self._error, self._mean_error, key=abs)
        return [error * _FADE[t] if t < len(_FADE) else 0.0 for t in range(periods)]
