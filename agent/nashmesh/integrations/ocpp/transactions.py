"""The transactions of one connector: which one a message belongs to, and what each has delivered.

A transaction's id follows from the time of its start, and its name from its id. So both come out
the same if the charger repeats its start, or if the saved record is lost.
"""

import math
from collections.abc import Callable, Collection

from pydantic import ConfigDict, Field

from nashmesh.devices.ev import Wiring
from nashmesh.integrations.ocpp.clock import Pace, Stamp
from nashmesh.integrations.ocpp.register import LARGEST_STEP, EnergyRegister, Expectation
from nashmesh.records.base import Record
from nashmesh.records.charging import SessionReading

_KEPT = 8
_MOST_UNTOLD = 1000
_DAY = 86_400
_OWN_READINGS_WITHIN = 7  # beats; for so long after one, other readings are left out
_RESOLUTION = 1.1  # kWh, since some registers count in whole ones
_UNNOTICED = 0.1  # a register that shows under this part of the expected energy does not work
_SURE = 0.9  # of an estimate, which is told before a last reading can correct it


class Transaction(Record):
    """Energies are in kWh, and times are on the node's clock unless they are called written."""

    model_config = ConfigDict(frozen=False)

    name: str
    number: int | None = None
    """Its id. None for one that was running already, until the charger names it."""
    alias: int | None = None
    """The id by which the charger calls it, if that is another."""
    card: str = ""
    began: float
    time: float
    first_written: float | None = None
    last_written: float | None = None
    meter_start: float | None = None
    meter: EnergyRegister = Field(default_factory=EnergyRegister)
    unmetered: float = 0.0
    """The energy that has probably flowed since the register last rose."""
    last_step: float = 0.0
    outlook: tuple[float, float, float] | None = None
    """The power of the last estimate, until when it was counted, and when its offer ends."""
    told: float = 0.0
    is_estimated: bool = False
    is_adopted: bool = False
    """Whether the node has missed its start."""
    is_named: bool = False
    """Whether a reading has carried its id."""
    has_ended: bool = False
    is_stopped: bool = False
    """Whether the charger itself has reported its end."""

    @property
    def id(self) -> int | None:
        return self.number if self.alias is None else self.alias

    @property
    def is_unmetered(self) -> bool:
        """Whether its register shows next to nothing of the energy that has probably flowed."""
        return self.meter.energy < _UNNOTICED * self.unmetered


def new_number(stamp: Stamp, taken: Collection[int | None]) -> int:
    """It fits in 31 bits for a hundred years."""
    is_sound = stamp.written is not None and abs(stamp.written - stamp.now) < 7 * _DAY
    number = int(stamp.written if stamp.written and is_sound else stamp.now) // 2
    while number in taken:
        number += 1
    return number


def _is_ours(number: int, now: float) -> bool:
    return now - 400 * _DAY < 2 * number < now + 8 * _DAY


class Transactions:
    """It keeps `records`, the latest last. `on_energy` gets what the open one newly delivers."""

    def __init__(
        self,
        car: str,
        wiring: Wiring,
        records: list[Transaction],
        pace: Pace,
        rating: float,
        on_energy: Callable[[float], None],
    ) -> None:
        self._car, self._wiring, self.records = car, wiring, records
        self._pace, self._rating, self._on_energy = pace, rating, on_energy
        self.connected_at = self._named_at = -math.inf
        """When a message last carried the open transaction's id, or the charger connected."""
        self._is_witnessed = False
        """Whether the open one has been heard of since the node started."""
        self.untold: list[tuple[SessionReading, bool]] = []
        """The readings that the listeners have yet to get, and whether each must be saved first.

        After a restart with an older record, the energy of a transaction that has no id of ours
        would count under its predecessor's name.
        """
        for one in records:
            self._tell(one)

    @property
    def open(self) -> Transaction | None:
        return self.records[-1] if self.records and not self.records[-1].has_ended else None

    def connected(self, now: float) -> None:
        if (one := self.open) and one.outlook and self.connected_at == -math.inf:
            power, since, until = one.outlook  # the charger has gone on without the node
            one.unmetered += power * self._pace.hours(max(min(now, until) - since, 0.0))
        self.connected_at = self._named_at = now

    # Beginning

    def started_already(self, register: float | None, stamp: Stamp) -> Transaction | None:
        """The transaction whose start the charger repeats, because our answer was lost."""
        for one in reversed(self.records):
            if one.is_adopted or one.meter_start != register:
                continue
            is_same_time = one.first_written == stamp.written
            if one is self.open and (is_same_time or (register and one.meter.energy)):
                return one
            if is_same_time and stamp.written and abs(stamp.written - stamp.now) < 400 * _DAY:
                return one
        return None

    def start(self, number: int, register: float | None, stamp: Stamp, card: str) -> Transaction:
        current = self.open
        one = self._new(number, stamp)
        one.card, one.meter_start = card, register
        one.meter = EnergyRegister.starting_at(register, stamp)
        if current and current.is_adopted and stamp.time <= current.began + self._pace.beat:
            # Its readings have overtaken its start. The register is counted anew, from there.
            one.name, one.told = current.name, current.told
            self._on_energy(-current.meter.energy)
            self.records.pop()
        elif current and stamp.is_before(current.first_written) and self._is_current(stamp):
            one.has_ended = True  # the charger repeats one of which the record has been dropped
            self.records.insert(-1, one)
            return one
        else:
            if current and register is not None and self._is_witnessed:
                self._close(current, register, stamp)  # its stop was never reported
            self.end()
            before = self.records[-1] if self.records else one
            reached = (before.meter_start or 0.0) + before.meter.energy
            if register and 0 < (before.meter_start or 0.0) <= register < reached:
                one.meter.zeros = reached, 0.0  # its `meterStart` is out of date
        self._add(one, stamp)
        return one

    def adopt(self, number: int | None, stamp: Stamp) -> Transaction:
        """One that is running already. Its energy counts from its next reading."""
        self.end()
        one = self._new(number, stamp)
        one.is_adopted, one.meter = True, EnergyRegister.starting_at(None, stamp)
        self._add(one, stamp)
        return one

    # Readings

    def of_reading(
        self, number: int | None, stamp: Stamp, is_running: bool, is_periodic: bool
    ) -> Transaction | None:
        """`is_running` says whether the status or the power shows that there is a transaction."""
        current = self.open
        if current and number in (None, current.number, current.alias):
            return current
        known = next((one for one in self.records[::-1] if number in (one.number, one.id)), None)
        is_ours = number is not None and _is_ours(number, stamp.now)
        if current:
            if stamp.is_before(current.first_written) or (known and is_ours):
                return known if known and not known.is_stopped else None
            if current.number is None:
                current.number = number
            elif not (is_ours or current.is_named or stamp.is_old):
                current.alias = number
            elif is_ours and (number or 0) > current.number:
                return self.adopt(number, stamp)  # the saved record is older than its start
            elif not (stamp.is_old or self._is_current(stamp)):
                return self.adopt(number, stamp)
            else:
                return None
            return current
        last = self.records[-1] if self.records else None
        is_present = not stamp.is_old and (is_running or (is_periodic and number is not None))
        if known and not known.is_stopped and (number is not None or is_running):
            if known is last and is_present and not stamp.is_before(known.last_written):
                known.has_ended = False  # it was given up too early
            return known
        if last and (stamp.is_before(last.last_written) or known):
            is_new = is_present and is_running and stamp.is_after(last.last_written)
            is_new |= is_present and is_running and number is None and stamp.written is None
            return self.adopt(number, stamp) if is_new else None
        return self.adopt(number, stamp) if is_present or is_ours else None

    def takes(self, one: Transaction, stamp: Stamp, is_own: bool) -> bool:
        """Whether a reading counts. Its own readings go before those of the whole charger."""
        if is_own:
            one.is_named = True
            if one is self.open:
                self._named_at, self._is_witnessed = stamp.now, True
            return True
        if one is not self.open or (stamp.is_old and stamp.is_before(one.first_written)):
            return False
        return not (one.is_named and self._is_current(stamp))

    def read(
        self, one: Transaction, register: float, stamp: Stamp, is_own: bool, has_power: bool
    ) -> float:
        """Returns the energy that is new."""
        before = one.meter.energy
        one.meter.read(register, stamp, self._expected(one, stamp), is_own)
        energy = self._note_rise(one, before)
        if not (energy or has_power or one.meter.stray is not None):
            one.unmetered = min(one.unmetered, one.last_step)
        if not stamp.is_before(one.last_written):
            one.last_written = stamp.written
        self._tell_if_more(one, one.meter.energy, stamp.time)
        return energy

    def estimate(
        self, power: float, seconds: float, is_measured: bool, now: float, offer_ends: float
    ) -> None:
        """`is_measured` says that the power is the charger's reading, and not just the offer."""
        if one := self.open:
            one.unmetered += power * self._pace.hours(seconds)
            one.outlook = power, now, offer_ends
            if is_measured and one.unmetered > 3 * _RESOLUTION:
                self._tell_if_more(one, one.meter.energy + _SURE * one.unmetered, now)

    # Ending

    def of_stop(self, number: int | None, stamp: Stamp) -> Transaction | None:
        if number is None:
            return None
        for one in reversed(self.records):
            if number in (one.number, one.alias) and (
                _is_ours(number, stamp.now) or not stamp.is_before(one.first_written)
            ):
                return one if one is self.open or not self.may_stop(number, stamp) else None
        return None

    def may_stop(self, number: int | None, stamp: Stamp) -> bool:
        """Whether a stop with an id that is not the open transaction's can be meant for it."""
        current = self.open
        if current is None or stamp.is_before(current.first_written):
            return False
        return number is None or current.number is None or not _is_ours(number, stamp.now)

    def stop(self, one: Transaction, register: float | None, stamp: Stamp) -> None:
        if not one.is_stopped:
            if register is not None:
                self._close(one, register, stamp)
            one.is_stopped, one.last_written = True, stamp.written
            one.time = max(one.time, stamp.time)
            self._finish(one)

    def end(self) -> None:
        """The open one is over, although the charger has not said so."""
        if one := self.open:
            self._finish(one)

    def _close(self, one: Transaction, register: float, stamp: Stamp) -> None:
        before = one.meter.energy
        one.meter.close(register, self._expected(one, stamp))
        self._note_rise(one, before)

    def _finish(self, one: Transaction) -> None:
        """An estimate stays only where the register has not worked."""
        if one.unmetered < _RESOLUTION and not one.is_unmetered:
            one.unmetered = 0.0
        if one is self.open:
            self._on_energy(one.unmetered)
        one.told = max(one.told, one.meter.energy + one.unmetered)
        one.is_estimated, one.has_ended = one.told > one.meter.energy, True
        self._tell(one)

    # The records

    def _new(self, number: int | None, stamp: Stamp) -> Transaction:
        name = f"{self._wiring.charger}/{self._wiring.connector}/"
        is_new = number is not None and all(one.number != number for one in self.records)
        if number is not None and is_new and _is_ours(number, stamp.now):
            name += str(number)
        else:
            name += f"at-{stamp.now:.3f}"
        one = Transaction(name=name, number=number, began=stamp.time, time=stamp.time)
        one.first_written = one.last_written = stamp.written
        return one

    def _add(self, one: Transaction, stamp: Stamp) -> None:
        self.records[:] = [*self.records[1 - _KEPT :], one]
        self._named_at, self._is_witnessed = stamp.now, True
        self._tell(one)

    def _is_current(self, stamp: Stamp) -> bool:
        return stamp.now - self._named_at < _OWN_READINGS_WITHIN * self._pace.beat

    def _expected(self, one: Transaction, stamp: Stamp) -> Expectation:
        hours = self._pace.hours(max(stamp.time - one.meter.read_at, self._pace.beat))
        most = min(2 * self._rating * hours, LARGEST_STEP)
        is_watched = one.meter.read_at >= self.connected_at and not stamp.is_old
        credible = min(most, 2 * one.unmetered + 0.05) if is_watched else most
        return Expectation(most + _RESOLUTION, one.unmetered, credible)

    def _note_rise(self, one: Transaction, before: float) -> float:
        if energy := one.meter.energy - before:
            is_noticed = energy >= _UNNOTICED * one.unmetered
            one.unmetered, one.last_step = 0.0 if is_noticed else one.unmetered - energy, energy
            if one is self.open:
                self._on_energy(energy)
        return energy

    def _tell_if_more(self, one: Transaction, energy: float, time: float) -> None:
        if energy > one.told:
            one.told, one.is_estimated = energy, energy > one.meter.energy
            one.time = max(one.time, time)
            self._tell(one)

    def _tell(self, one: Transaction) -> None:
        if one.is_adopted and not one.told:
            return  # it may yet turn out to be one whose start was late
        names = one.name, self._car, str(self._wiring.charger), one.card
        reading = SessionReading(
            *names, one.began, one.time, one.told, one.is_estimated, one.has_ended
        )
        if len(self.untold) >= _MOST_UNTOLD and self.untold[-1][0].session == one.name:
            self.untold.pop()
        is_traceable = one.is_named and one.name.endswith(f"/{one.id}")
        self.untold.append((reading, bool(one.told) and not is_traceable))
