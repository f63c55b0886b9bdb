"""One connector: whether a car is there, what it has had, and whether the charger obeys."""

import math
from collections.abc import Callable, Mapping
from time import time
from typing import Literal

from pydantic import ConfigDict, Field

from nashmesh.devices.base import phases
from nashmesh.devices.ev import Wiring
from nashmesh.integrations.cars import ExpectedStay
from nashmesh.integrations.ocpp.meter_values import MeterReading
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.records.base import Record
from nashmesh.records.charging import SessionReading

_PLUGGED = {"Preparing", "Charging", "SuspendedEV", "SuspendedEVSE", "Finishing"}
_UNPLUGGED = {"Available", "Reserved"}
_LARGEST_STEP = 250.0  # kWh; no car holds more, so the register itself has changed
_TRICKLE = 0.5  # kWh, which a car may take before it waits for a timer of its own
_FULL_AFTER = 30  # heartbeats in which a car takes nothing of what it is offered
_WITHHELD_AFTER = 2  # heartbeats
_HIGH_VOLTAGE, _METER_NOISE = 1.1, 0.2  # a factor, and kW


class SessionState(Record):
    """What outlasts a restart. Energies are in kWh."""

    model_config = ConfigDict(frozen=False)

    is_plugged: bool = False
    wanted: float | None = None
    """In the whole stay. While no car is there, it is what an input has said of the next stay."""
    leaves: float | None = None
    delivered: float = 0.0
    meter: float | None = None
    """The register's reading up to which `delivered` counts. Both change together, so that energy
    is counted once, however old the saved state is and however often a message is repeated."""
    transaction: int = 0
    """The id of the latest."""
    is_in_transaction: bool = False
    began: float | None = None
    """On the charger's clock."""
    readings: tuple[SessionReading, ...] = ()
    """The last reading of each of the latest transactions."""


class SavedSessions(Record):
    """The content of `chargers.json`."""

    format: Literal[1] = 1
    cars: dict[str, SessionState] = Field(default_factory=dict)


class ChargingSession:
    """`on_change` is called when the planner or the disk should hear of something."""

    def __init__(
        self,
        car: str,
        wiring: Wiring,
        state: SessionState,
        heartbeat: float,
        on_change: Callable[[str | None], None],
    ) -> None:
        self.car, self.wiring, self.state = car, wiring, state
        self._heartbeat, self._on_change = heartbeat, on_change
        self.is_connected = False
        self.status: str | None = None
        """As the charger has reported it on this connection."""
        self.target = self.accepted = Offer()
        """What the node wants the charger to offer, and what the charger has accepted."""
        self.power: float | None = None
        self.line_powers: list[float] | None = None
        """Both as last measured: in all, and on L1, L2 and L3 if the charger tells them apart."""
        self._is_metered = self._has_charged = False
        self.ignores_profiles = False
        self.is_news = state.is_plugged
        """Whether the planner has yet to be told of the stay as it now is."""
        self.is_missed = False
        """Whether a plan gives power to a car that is not there."""
        self._was_stopped_by_hand = False
        self._read_at = self._power_changed_at = -math.inf
        self._over: tuple[float, float] | None = None
        """When it was first seen to draw too much, and what was offered then."""
        self._unused_since = math.inf
        self.untold = list(state.readings)
        """The readings that the listeners have yet to get."""

    @property
    def remaining(self) -> float:
        return max((self.state.wanted or 0.0) - self.state.delivered, 0.0)

    @property
    def knows_its_energy(self) -> bool:
        """False once it has charged without a meter."""
        return self._is_metered or not self._has_charged

    @property
    def needs_remote_start(self) -> bool:
        is_interrupted = self.status == "Finishing" and not self._was_stopped_by_hand
        return self.status == "Preparing" or (is_interrupted and self.remaining > 0)

    def stay(self, usual: ExpectedStay, now: float) -> ExpectedStay:
        """`usual` is the file's, which gives all that no input has."""
        state = self.state
        energy = usual.energy if state.wanted is None else self.remaining
        leaves = state.leaves if state.leaves and state.leaves > now else usual.leaves
        return ExpectedStay(energy, usual.arrives, leaves)

    # What the charger says

    def hear_status(self, status: str) -> None:
        if status != self.status:
            self._unused_since = math.inf
        self.status = status
        self._has_charged |= status == "Charging"
        if status in _UNPLUGGED:
            self._unplug()
        elif status in _PLUGGED:
            self._plug_in()

    def start(
        self, transaction: int, register: float | None, began: float | None, card: str = ""
    ) -> None:
        state = self.state
        if state.is_in_transaction:  # its end was never reported
            self._count(register)
            self._note_reading(0.0, has_ended=True)
        charger, now = str(self.wiring.charger), time()
        name = f"{charger}/{self.wiring.connector}/{transaction}"
        self.untold.append(SessionReading(name, self.car, charger, card, now, now, 0.0))
        state.readings = (*state.readings[-7:], self.untold[-1])
        state.transaction, state.is_in_transaction, state.began = transaction, True, began
        state.meter, self.accepted, self._was_stopped_by_hand = register, Offer(), False
        if self.status not in _UNPLUGGED:
            self._plug_in()
        self._on_change(None)

    def stop(self, register: float | None, reason: str | None) -> None:
        self._count(register)
        self._note_reading(0.0, has_ended=True)
        self.state.is_in_transaction, self.accepted, self.power = False, Offer(), 0.0
        self._was_stopped_by_hand = reason in (None, "Local", "UnlockCommand", "EmergencyStop")
        if reason == "EVDisconnected":
            self._unplug()
        self._on_change(None)

    def hear_meter(self, transaction: int | None, reading: MeterReading, now: float) -> None:
        state = self.state
        if transaction is not None and state.transaction < transaction < 2**31:
            self.start(transaction, None, None)  # it began without us, or our record is lost
        if not state.is_in_transaction or transaction not in (None, state.transaction):
            return
        energy, seconds = self._count(reading.register), now - self._read_at
        self._is_metered |= reading.register is not None
        if reading.power is not None:
            self._note_power(reading.power, now)
        elif reading.register is not None and seconds >= self._heartbeat / 2:
            self._note_power(3600 * energy / seconds, now)
        self._read_at = now

    # What the user says

    def hear_input(self, energy: float | None, leaves: float | None, now: float) -> None:
        state = self.state
        has_left = leaves is not None and leaves <= now
        if state.is_plugged and has_left:
            state.wanted = state.delivered
        elif energy is not None and (energy or state.is_plugged):
            state.wanted = state.delivered + energy
        if leaves is not None and not has_left:
            state.leaves = leaves
        self.is_news = state.is_plugged or (leaves is not None and not has_left)
        self._unused_since = math.inf
        self._on_change(None)

    # Time

    def advance(self, target: Offer, now: float) -> None:
        """At each heartbeat, and when the set-point changes."""
        state = self.state
        if target.power != self.target.power:
            self._power_changed_at = now
        self.target = target
        is_offered = self.accepted.power > 0 or (self.status == "Finishing" and self.target.power)
        if is_offered and self.status != "Charging" and (self.power or 0.0) < _METER_NOISE:
            self._unused_since = min(self._unused_since, now)
        else:
            self._unused_since = math.inf
        is_declined = self.status in ("SuspendedEV", "Finishing") and state.delivered > _TRICKLE
        if is_declined and self.remaining and self._is_unused_for(_FULL_AFTER, now):
            state.wanted, self.is_news = state.delivered, True
            self._on_change(f"{self.car} takes no more, and counts as full")
        if state.is_plugged and state.leaves is not None and state.leaves <= now:
            self.is_news = True  # it stays on, until its next time of leaving

    def is_withheld(self, now: float) -> bool:
        """Whether the charger has accepted a power, and lastingly does not offer it. True once."""
        if self.status == "SuspendedEVSE" and self._is_unused_for(_WITHHELD_AFTER, now):
            self._unused_since = math.inf
            return True
        return False

    def expected_power(self) -> float:
        """For the rest of the slot. A reading says more than the offer, once it has followed."""
        if self.ignores_profiles:
            return self.power or 0.0
        if not (self.state.is_in_transaction and self.is_connected) or self.status == "SuspendedEV":
            return 0.0
        if self._power_changed_at + self._heartbeat <= self._read_at and self.power is not None:
            return min(self.target.power, self.power)
        return self.target.power

    def excess(self) -> float:
        """What a charger that ignores its profiles draws beyond its set-point."""
        return max((self.power or 0.0) - self.target.power, 0.0) if self.ignores_profiles else 0.0

    def excess_by_market(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Three markets that divide the car's power are L1, L2 and L3, in their order here."""
        excess = {market: weight * self.excess() for market, weight in weights.items()}
        if self.ignores_profiles and self.power and self.line_powers and (lines := phases(weights)):
            for market, power in zip(lines, self.line_powers, strict=True):
                excess[market] = max(power - weights[market] * self.target.power, 0.0)
        return excess

    def _is_unused_for(self, heartbeats: int, now: float) -> bool:
        return now - self._unused_since >= heartbeats * self._heartbeat

    def _plug_in(self) -> None:
        if not self.state.is_plugged:
            self.state.is_plugged = self.is_news = True
            self._on_change(f"{self.car} is plugged in")

    def _unplug(self) -> None:
        state = self.state
        self._note_reading(0.0, has_ended=True)
        state.is_in_transaction, self.power, self._over = False, 0.0, None
        if state.is_plugged:
            event = f"{self.car} is unplugged, and has had {state.delivered:.2f} kWh"
            self.state = SessionState(transaction=state.transaction, readings=state.readings)
            self.is_news, self.ignores_profiles, self.accepted = True, False, Offer()
            self._on_change(event)

    def _count(self, register: float | None) -> float:
        """Returns the energy that is new. A lower reading is an old one, from a queue."""
        state = self.state
        if register is None or not state.is_in_transaction:
            return 0.0
        if state.meter is None or abs(register - state.meter) > _LARGEST_STEP:
            state.meter = register
        energy, had_need = max(register - state.meter, 0.0), self.remaining > 0
        state.meter, state.delivered = max(register, state.meter), state.delivered + energy
        if energy:
            self._note_reading(energy)
        if had_need and not self.remaining:
            self.is_news = True
            self._on_change(f"{self.car} has had its {state.delivered:.2f} kWh")
        return energy

    def _note_reading(self, energy: float, has_ended: bool = False) -> None:
        state = self.state
        if state.readings and not (last := state.readings[-1]).has_ended:
            last = last._replace(time=time(), energy=last.energy + energy, has_ended=has_ended)
            state.readings = (*state.readings[:-1], last)
            self.untold.append(last)
            self._on_change(None)

    def _note_power(self, power: float, now: float) -> None:
        """A car takes some seconds to follow, so one high reading proves nothing."""
        self.power, offered = power, self.accepted.power_at(now)
        since, offered_then = self._over or (now, offered)
        if power <= _HIGH_VOLTAGE * offered + _METER_NOISE:
            self._over = None
        elif self._over is None or power <= _HIGH_VOLTAGE * offered_then + _METER_NOISE:
            self._over = now, offered
        elif now - since >= 0.75 * self._heartbeat:
            self.ignores_profiles = True
