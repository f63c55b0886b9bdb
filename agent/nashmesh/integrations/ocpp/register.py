"""From the readings of a charger's energy register to the energy of one transaction.

A charger may have several counters, and send readings of any: one for its lifetime, one from the
transaction's start, or one from its last boot. So each counter is known by its zero, which is its
reading when the transaction began. A reading belongs to the counter that explains it best. One that
no counter explains is a stray, and counts only once the next reading agrees with it.
"""

from typing import NamedTuple

from pydantic import ConfigDict

from nashmesh.integrations.ocpp.clock import Stamp
from nashmesh.records.base import Record

LARGEST_STEP = 250.0  # kWh; no car holds more, so the register itself has changed
_DOUBTFUL_STEP = 20.0  # kWh; a larger one from 0 is taken for a lifetime's energy
_WRONG_UNIT = 100  # times the energy that the power explains
_MOST_ZEROS = 6
_ROUNDING = 1e-6


class Expectation(NamedTuple):
    """Of the energy that has flowed since the last reading that fitted, in kWh."""

    most: float
    """By the charger's rating, and a register that may count in whole kWh."""
    likely: float
    """By the power. It is 0 if nothing is known."""
    credible: float
    """The most that a counter can show which has begun at 0 since."""


class EnergyRegister(Record):
    """Energies are in kWh. `energy` follows from the highest reading, so that it is counted once,
    however old the saved state is and however often a message is repeated.
    """

    model_config = ConfigDict(frozen=False)

    energy: float = 0.0
    zeros: tuple[float, ...] = ()
    """The first is that of `meterStart`, or else of the first reading."""
    read_at: float = 0.0
    written: float | None = None
    """When the last reading that fitted was taken, on the node's clock and on the charger's."""
    is_own: bool = True
    """Whether that reading was one of the transaction's own, which carry its id."""
    stray: float | None = None

    @classmethod
    def starting_at(cls, value: float | None, stamp: Stamp) -> "EnergyRegister":
        zeros = () if value is None else (value,)
        return cls(zeros=zeros, read_at=stamp.time, written=stamp.written)

    def read(self, value: float, stamp: Stamp, expected: Expectation, is_own: bool) -> None:
        most, likely, credible = expected
        self.zeros = self.zeros or (value - self.energy,)
        is_repeat = any(0 <= value - zero <= self.energy + _ROUNDING for zero in self.zeros)
        if is_repeat and stamp.is_before(self.written):
            return
        zero, stray = self._nearest_zero(value), self.stray
        step = value - zero - self.energy
        if -_ROUNDING <= step <= most:
            if stray is not None and stray - self._nearest_zero(stray) > self.energy + most:
                self._add_zero(stray - self.energy)  # another counter's readings lie in between
        elif stray is None or value < stray:
            self.stray = value
            return
        elif step > 0 and is_own == self.is_own and self._is_jump(stray, value, zero, likely):
            pass
        elif value - stray <= most and (step > 0 or stamp.is_after(self.written) or not is_repeat):
            is_in_kwh = stray and abs(1000 * stray - self.zeros[0] - self.energy) <= most
            has_restarted = stray <= credible and not is_in_kwh
            zero = self._add_zero(-self.energy if has_restarted else stray - self.energy)
        else:
            self.stray = value
            return
        self.energy, self.stray = max(value - zero, self.energy), None
        self.read_at, self.written, self.is_own = stamp.time, stamp.written, is_own

    def close(self, value: float, expected: Expectation) -> None:
        """With the last reading. OCPP counts that from `meterStart`, so that counter goes first."""
        if not self.zeros:
            return
        is_doubtful = not self.zeros[0] and len(self.zeros) > 1
        largest = _DOUBTFUL_STEP if is_doubtful else LARGEST_STEP
        nearest = self._nearest_zero(value), expected.most
        for zero, limit in (self.zeros[0], largest), nearest, (0.0, expected.credible):
            if -_ROUNDING <= value - zero - self.energy <= limit:
                self.energy = max(value - zero, self.energy)
                return

    def _is_jump(self, stray: float, value: float, zero: float, likely: float) -> bool:
        """Whether both readings are of that counter, although it has risen faster than it can."""
        largest = LARGEST_STEP if zero and zero == self.zeros[0] else _DOUBTFUL_STEP
        jump = stray - zero - self.energy
        if likely and jump > _WRONG_UNIT * likely:
            return False
        return 0 < jump <= largest and value - stray <= largest

    def _nearest_zero(self, value: float) -> float:
        return min(self.zeros, key=lambda zero: abs(value - zero - self.energy))

    def _add_zero(self, zero: float) -> float:
        self.zeros = (*self.zeros[:2], *self.zeros[2:][3 - _MOST_ZEROS :], zero)
        return zero
