"""A charger with one connector and a car, for trials. It keeps to OCPP 1.6 but for its deviations.

It draws what its profiles allow, and its full power when none applies. While it is offline it goes
on, and queues the messages of its transaction. It shares no arithmetic with the central system, so
that each checks the other.
"""

import asyncio
import base64
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import time
from typing import NoReturn
from urllib.parse import quote

from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from nashmesh.devices.ev import LEAST_AMPS, Wiring
from nashmesh.integrations.ocpp.rpc import SUBPROTOCOL, Payload, RpcEndpoint, timestamp
from nashmesh.integrations.ocpp.simulated import profiles, samples
from nashmesh.integrations.ocpp.simulated.deviations import Deviations
from nashmesh.integrations.ocpp.simulated.link import StrictEndpoint

_RETRY_STEPS = 5
_QUEUED = ("StartTransaction", "MeterValues", "StopTransaction")
_LONGEST_QUEUE = 1000
_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
_STOPS_AFTER, _SLEEPS_AFTER, _STARTS_AFTER = 2.0, 30.0, 120.0  # seconds
_OWN_ID, _FOREIGN_ID = 1, 4711

__all__ = ["Deviations", "SimulatedCharger"]


@dataclass
class _OpenTransaction:
    began: float
    register: float
    number: int | None = None
    readings: int = 0
    paused_at: float = math.inf
    is_car_asleep: bool = False


class SimulatedCharger:
    """`speed` is how many times faster than real time its meter runs. Powers are in kW."""

    def __init__(
        self,
        wiring: Wiring,
        rating: float,
        speed: float = 1.0,
        deviations: Deviations | None = None,
        step_seconds: float = 0.1,
    ) -> None:
        self._wiring, self._rating, self._speed = wiring, rating, speed
        self._deviations, self._step_seconds = deviations or Deviations(), step_seconds
        self.power = 0.0
        self.register = 1234.0
        """In kWh."""
        self.violations: list[str] = []
        """What the central system has done against the specification."""
        self.profiles: dict[tuple[str, int], tuple[float, Payload]] = {}
        """By purpose and stack level, each with the time of its receipt."""
        self.profiles_written = 0
        self.problem: str | None = "it has yet to connect"
        self._room: float | None = None
        """What the car's battery still takes, if a car is there."""
        self._card, self._capacity = "car", 0.0
        self._transaction: _OpenTransaction | None = None
        self._status, self._has_booted = "Available", False
        self._idle_status = "Preparing"
        """What it says while a car is there, and no transaction."""
        self._is_operative = not self._deviations.begins_unavailable
        self._is_foreign = self._deviations.running_already
        self._sample_seconds, self._sampled_at, self._stepped_at = 60, -math.inf, time()
        self._available_at = self._stamp()
        self._outbox: deque[tuple[str, Payload, _OpenTransaction | None]] = deque(
            maxlen=_LONGEST_QUEUE
        )
        self._has_mail = asyncio.Event()

    def plug_in(self, room: float, card: str | None = None, capacity: float | None = None) -> None:
        """With a `capacity`, the charger can tell the car's state of charge."""
        self._room, self._capacity, self._idle_status = room, capacity or 0.0, "Preparing"
        self._step()
        self._card = card or "car"
        if self._is_operative and (card or not self._deviations.needs_remote_start):
            self._start()

    def show_card(self, card: str) -> None:
        """It starts a transaction, unless one is running."""
        if self._transaction:
            self._outbox.append(("Authorize", {"idTag": card}, None))
            self._has_mail.set()
        elif self._room is not None:
            self._card = card
            self._start()

    def unplug(self) -> None:
        self._stop("EVDisconnected", is_told=not self._deviations.skips_stop)
        self._room = None
        self._step()

    def reboot(self) -> None:
        """As after a power cut, in which it loses its profiles. Start `run` again afterwards."""
        self._stop("PowerLoss", is_told=not self._deviations.skips_stop)
        self.profiles, self._has_booted = {}, False
        self._idle_status = "Available" if self._deviations.available_after_reboot else "Preparing"
        self._step()

    async def run(self, url: str, password: str | None = None) -> None:
        """Until it is cancelled."""
        await asyncio.gather(self._keep_stepping(), self._stay_connected(url, password))

    # Charging

    @property
    def _clock(self) -> float:
        return time() + self._deviations.clock_error

    async def _keep_stepping(self) -> NoReturn:
        while True:
            self._step()
            paused_at = self._transaction.paused_at if self._transaction else math.inf
            if self._deviations.stops_at_zero and time() >= paused_at + _STOPS_AFTER:
                self._stop("Local")
            if self._transaction and time() >= self._sampled_at + self._sample_seconds - 1e-3:
                self._sample()
            await asyncio.sleep(self._step_seconds)

    def _step(self) -> None:
        now, transaction = time(), self._transaction
        energy = min(self.power * self._speed * (now - self._stepped_at) / 3600, self._room or 0.0)
        self.register, self._stepped_at = self.register + energy, now
        offered = self._offered(transaction) if transaction else 0.0
        if self._room is not None:
            self._room -= energy
        if transaction and not self._is_waiting(transaction):
            is_long = now >= transaction.paused_at + _SLEEPS_AFTER
            transaction.is_car_asleep |= is_long and self._deviations.car_sleeps
            transaction.paused_at = math.inf if offered else min(transaction.paused_at, now)
        if not self._is_operative:
            status = "Unavailable"
        elif self._room is None:
            status = "Available"
        elif transaction is None:
            status = self._idle_status
        elif not offered:
            status = "SuspendedEVSE"
        else:
            is_taken = self._room > 0 and not transaction.is_car_asleep
            status = "Charging" if is_taken else "SuspendedEV"
        self.power = offered if status == "Charging" else 0.0
        if status != self._status:
            self._status = status
            self._report_status()

    def _is_waiting(self, transaction: _OpenTransaction) -> bool:
        return self._deviations.starts_late and self._clock < transaction.began + _STARTS_AFTER

    def _offered(self, transaction: _OpenTransaction) -> float:
        deviations, limit, per_amp = self._deviations, self._rating, self._wiring.kilowatts_per_amp
        if self._is_waiting(transaction):
            return 0.0
        # A transaction's own profile comes before the default, and then the higher level.
        for key in sorted(self.profiles, key=lambda key: (key[0] != "TxProfile", -key[1])):
            received, profile = self.profiles[key]
            is_misread = (
                deviations.misreads_absolute and profile["chargingProfileKind"] != "Relative"
            )
            is_ignored = deviations.ignores_tx_profiles and key[0] == "TxProfile"
            if not (deviations.ignores_profiles or is_misread or is_ignored):
                origin = received if deviations.relative_to_receipt else transaction.began
                if (found := profiles.limit_of(profile, self._clock, origin, per_amp)) is not None:
                    limit = min(limit, found)
                    break
        least = LEAST_AMPS * per_amp
        return limit if limit >= least - 1e-9 else least * deviations.ignores_zero

    def _start(self) -> None:
        self._transaction = one = _OpenTransaction(math.floor(self._clock), self.register)
        if self._is_foreign:
            self._is_foreign, one.number = False, _FOREIGN_ID
        else:
            meter = samples.watt_hours(self._measure(), self._deviations)
            self._post("StartTransaction", connectorId=1, idTag=self._card, meterStart=meter)
        self._step()

    def _stop(self, reason: str, is_told: bool = True) -> None:
        self._step()
        if self._transaction and is_told:
            meter = samples.watt_hours(self._measure(), self._deviations)
            more = samples.of_an_hour(self._stamp()) if self._deviations.long_stop else []
            data = {"transactionData": more} if more else {}
            self._post("StopTransaction", meterStop=meter, reason=reason, **data)
        self._transaction, self.power, self._idle_status = None, 0.0, "Finishing"
        self.profiles = {key: one for key, one in self.profiles.items() if key[0] != "TxProfile"}
        if reason in ("Local", "Remote", "DeAuthorized"):
            self._step()

    # Its calls

    def _stamp(self, ago: float = 0.0) -> str:
        deviations = self._deviations
        is_local = deviations.local_times or deviations.local_times_as_utc
        written = timestamp(self._clock - ago + 3600 * is_local)
        return written.removesuffix("Z") if deviations.local_times else written

    def _measure(self) -> samples.Measurement:
        since = self._transaction.register if self._transaction else self.register
        soc = None
        if self._capacity and self._room is not None:
            soc = 100 - 100 * self._room / self._capacity
        return samples.Measurement(self.register, self.register - since, self.power, soc)

    def _sample(self) -> None:
        deviations, transaction, measured = self._deviations, self._transaction, self._measure()
        self._sampled_at, count = time(), transaction.readings if transaction else 0
        if transaction:
            transaction.readings += 1
        if deviations.outdated_available and count == 3:
            old = {"errorCode": "NoError", "status": "Available", "timestamp": self._available_at}
            self._post("StatusNotification", connectorId=1, **old)
        if deviations.old_message and count % 50 == 25:
            self._post_old_reading()
        if not deviations.no_readings:
            self._post_reading(samples.periodic(measured, count, self._rating, deviations))
        if deviations.lifetime_between and count % 3 == 2:
            self._post_reading(samples.clock_aligned(measured), is_own=False)

    def _post_old_reading(self) -> None:
        old = samples.Measurement(max(self.register - 15, 0.0), 0.0, self._rating)
        self._post_reading(samples.periodic(old, 0, 0.0, Deviations()), is_own=False, ago=7200)

    def _post_reading(self, values: list[Payload], is_own: bool = True, ago: float = 0.0) -> None:
        moment = {"timestamp": self._stamp(ago), "sampledValue": values}
        moments = moment if self._deviations.sloppy_json else [moment]
        is_named = is_own and not self._deviations.readings_without_id
        transaction = self._transaction if is_named else None
        self._outbox.append(("MeterValues", {"connectorId": 1, "meterValue": moments}, transaction))
        self._has_mail.set()

    def _report_status(self) -> None:
        more = {"info": "CP state has changed; " * 5} if self._deviations.long_fields else {}
        if self._status == "Available":
            self._available_at = self._stamp()
        connector = "1" if self._deviations.sloppy_json else 1
        status = {"errorCode": "NoError", "status": self._status}
        self._post("StatusNotification", connectorId=connector, **status, **more)

    def _post(self, action: str, **payload: object) -> None:
        self._outbox.append((action, {"timestamp": self._stamp()} | payload, self._transaction))
        self._has_mail.set()

    async def _stay_connected(self, url: str, password: str | None) -> NoReturn:
        name, deviations = str(self._wiring.charger), self._deviations
        login = base64.b64encode(f"{name}:{password}".encode()).decode()
        has_login = password and not deviations.no_password
        while True:
            try:
                async with connect(
                    f"{url}/{quote(name, safe='')}",
                    subprotocols=None if deviations.no_subprotocol else [SUBPROTOCOL],
                    additional_headers={"Authorization": f"Basic {login}"} if has_login else None,
                    proxy=None,
                ) as socket:
                    self.problem = None
                    rpc = StrictEndpoint(
                        socket, self._handlers(), self.violations.append, deviations
                    )
                    sending = asyncio.create_task(self._send(rpc))
                    try:
                        await rpc.listen()
                    finally:
                        sending.cancel()
            except (OSError, WebSocketException) as error:
                self.problem = str(error)
            await asyncio.sleep(_RETRY_STEPS * self._step_seconds)

    async def _send(self, rpc: RpcEndpoint) -> None:
        """A message leaves the queue only once it has been answered."""
        deviations = self._deviations
        kept = [one for one in self._outbox if one[0] in _QUEUED]
        self._outbox = deque(kept, _LONGEST_QUEUE)
        self._report_status()
        if deviations.old_message:
            self._post_old_reading()
        with suppress(WebSocketException, TimeoutError):
            if not self._has_booted:
                model = {"chargePointVendor": "nashmesh", "chargePointModel": "simulated"}
                if deviations.long_fields:
                    model |= {"chargePointModel": "model " * 9, "chargeBoxSerialNumber": "7" * 40}
                self._has_booted = bool(await rpc.call("BootNotification", model))
            while True:
                await self._has_mail.wait()
                action, payload, transaction = message = self._outbox[0]
                if transaction and action in ("MeterValues", "StopTransaction"):
                    is_blank = deviations.sloppy_json and action == "MeterValues"
                    payload = payload | {"transactionId": None if is_blank else transaction.number}
                for _ in range(2 if deviations.repeats_messages else 1):
                    answer = await rpc.call(action, payload)
                if answer is None:
                    self.violations.append(f"{action} was refused")
                elif transaction and action == "StartTransaction":
                    self._take_answer_to_start(transaction, answer)
                if self._outbox[0] is message:  # a full queue drops its oldest by itself
                    self._outbox.popleft()
                if not self._outbox:
                    self._has_mail.clear()

    def _take_answer_to_start(self, transaction: _OpenTransaction, answer: Payload) -> None:
        is_own = self._deviations.own_transaction_ids
        transaction.number = _OWN_ID if is_own else answer["transactionId"]
        if answer["idTagInfo"]["status"] != "Accepted" and transaction is self._transaction:
            self._stop("DeAuthorized")

    # The central system's calls

    def _handlers(self) -> dict[str, Callable[[Payload], Payload]]:
        return {
            "GetConfiguration": self._on_get_configuration,
            "ChangeConfiguration": self._on_change_configuration,
            "ChangeAvailability": self._on_change_availability,
            "SetChargingProfile": self._on_set_profile,
            "ClearChargingProfile": self._on_clear_profiles,
            "RemoteStartTransaction": self._on_remote_start,
            "RemoteStopTransaction": self._on_remote_stop,
            "TriggerMessage": self._on_trigger,
        }

    def _on_get_configuration(self, request: Payload) -> Payload:
        settings = {
            "NumberOfConnectors": "1",
            "ChargeProfileMaxStackLevel": "3",
            "ChargingScheduleAllowedChargingRateUnit": "Power"
            if self._deviations.only_watts
            else "Current",
            "ChargingScheduleMaxPeriods": "1" if self._deviations.only_one_period else "24",
        }
        if self._deviations.hides_its_settings:
            settings = {}
        keys = request.get("key") or list(settings)
        known = [
            {"key": key, "readonly": True, "value": settings[key]}
            for key in keys
            if key in settings
        ]
        return {
            "configurationKey": known,
            "unknownKey": [key for key in keys if key not in settings],
        }

    def _on_change_configuration(self, request: Payload) -> Payload:
        if request["key"] != "MeterValueSampleInterval" or self._deviations.slow_readings:
            return {"status": "NotSupported"}
        if not request["value"].isdecimal():
            return self._violation("an interval is a whole number of seconds")
        self._sample_seconds = int(request["value"])
        return _ACCEPTED

    def _on_change_availability(self, request: Payload) -> Payload:
        self._is_operative = request["type"] == "Operative"
        self._step()
        return _ACCEPTED

    def _on_set_profile(self, request: Payload) -> Payload:
        profile, transaction = request["csChargingProfiles"], self._transaction
        if fault := profiles.fault_in(request):
            return self._violation(fault)
        number = profile.get("transactionId")
        is_for_ours = transaction and number is not None and number == transaction.number
        if profile["chargingProfilePurpose"] == "TxProfile" and not is_for_ours:
            return _REJECTED
        return _ACCEPTED if self._install(request["connectorId"], profile) else _REJECTED

    def _install(self, connector: int, profile: Payload) -> bool:
        if profiles.is_unsupported(connector, profile, self._deviations):
            return False
        self._remove(lambda old: old["chargingProfileId"] == profile["chargingProfileId"])
        key = profile["chargingProfilePurpose"], profile["stackLevel"]
        self.profiles[key], self.profiles_written = (
            (self._clock, profile),
            self.profiles_written + 1,
        )
        self._step()
        return True

    def _on_clear_profiles(self, request: Payload) -> Payload:
        before = len(self.profiles)
        wish = {key: request[key] for key in request.keys() - {"id", "connectorId"}}
        if "id" in request:
            wish = {"chargingProfileId": request["id"]}
        self._remove(lambda old: all(old[key] == value for key, value in wish.items()))
        self._step()
        return _ACCEPTED if len(self.profiles) < before else {"status": "Unknown"}

    def _on_remote_start(self, request: Payload) -> Payload:
        profile = request.get("chargingProfile")
        if profile and (fault := profiles.fault_in(request | {"csChargingProfiles": profile})):
            return self._violation(fault)
        if self._room is None or self._transaction or not self._is_operative:
            return _REJECTED
        if profile and not self._install(1, profile):
            return _REJECTED
        self._card = request["idTag"]
        self._start()
        return _ACCEPTED

    def _on_remote_stop(self, request: Payload) -> Payload:
        if not self._transaction or request["transactionId"] != self._transaction.number:
            return _REJECTED
        self._stop("Remote")
        return _ACCEPTED

    def _on_trigger(self, request: Payload) -> Payload:
        triggers = {"StatusNotification": self._report_status, "MeterValues": self._sample}
        if request["requestedMessage"] not in triggers:
            return {"status": "NotImplemented"}
        triggers[request["requestedMessage"]]()
        return _ACCEPTED

    def _remove(self, is_unwanted: Callable[[Payload], bool]) -> None:
        self.profiles = {key: one for key, one in self.profiles.items() if not is_unwanted(one[1])}

    def _violation(self, rule: str) -> Payload:
        self.violations.append(rule)
        return _REJECTED
