"""A charger with one connector and a car, for trials. It keeps to the letter of OCPP 1.6.

It draws what its profiles allow (section 3.13), and its full power when none applies. While it is
offline it goes on, and queues the messages of its transaction. It shares no arithmetic with the
central system, so that each checks the other.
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
from nashmesh.integrations.ocpp.rpc import SUBPROTOCOL, Payload, RpcEndpoint, timestamp, unix_time

_STEP_SECONDS, _RETRY_SECONDS, _ANSWER_SECONDS = 0.1, 0.5, 30.0
_QUEUED = ("StartTransaction", "MeterValues", "StopTransaction")
_LONGEST_QUEUE = 1000
_ACCEPTED, _REJECTED = {"status": "Accepted"}, {"status": "Rejected"}


@dataclass(frozen=True)
class Deviations:
    """Ways in which real chargers differ."""

    only_level_zero: bool = False
    """Although it claims more stack levels."""
    only_relative: bool = False
    misreads_absolute: bool = False
    """It accepts an absolute profile, which then never applies."""
    relative_to_receipt: bool = False
    """And not to the start of the transaction."""
    only_watts: bool = False
    only_one_period: bool = False
    hides_its_settings: bool = False
    needs_remote_start: bool = False
    clock_error: float = 0.0
    """In seconds, and negative if it is slow."""
    ignores_profiles: bool = False


@dataclass
class _OpenTransaction:
    began: float
    number: int | None = None


class SimulatedCharger:
    """`speed` is how many times faster than real time its meter runs. Powers are in kW."""

    def __init__(
        self,
        wiring: Wiring,
        rating: float,
        speed: float = 1.0,
        deviations: Deviations | None = None,
    ) -> None:
        self._wiring, self._rating, self._speed = wiring, rating, speed
        self._deviations = deviations or Deviations()
        self.power = 0.0
        self.register = 1234.0
        """In kWh."""
        self.violations: list[str] = []
        """What the central system has done against the specification."""
        self.profiles: dict[tuple[str, int], tuple[float, Payload]] = {}
        """By purpose and stack level, each with the time of its receipt."""
        self.problem: str | None = "it has yet to connect"
        self._room: float | None = None
        """What the car's battery still takes, if a car is there."""
        self._transaction: _OpenTransaction | None = None
        self._status, self._has_booted = "Available", False
        self._sample_seconds, self._sampled_at, self._stepped_at = 60, -math.inf, time()
        self._outbox: deque[tuple[str, Payload, _OpenTransaction | None]] = deque(
            maxlen=_LONGEST_QUEUE
        )
        self._has_mail = asyncio.Event()

    def plug_in(self, room: float) -> None:
        self._room = room
        self._step()
        if not self._deviations.needs_remote_start:
            self._start()

    def unplug(self) -> None:
        self._stop("EVDisconnected")
        self._room = None
        self._step()

    def reboot(self) -> None:
        """As after a power cut, in which it loses its profiles. Start `run` again afterwards."""
        self._stop("PowerLoss")
        self.profiles, self._has_booted = {}, False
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
            if self._transaction and time() >= self._sampled_at + self._sample_seconds:
                self._sample()
            await asyncio.sleep(_STEP_SECONDS)

    def _step(self) -> None:
        now = time()
        energy = min(self.power * self._speed * (now - self._stepped_at) / 3600, self._room or 0.0)
        self.register, self._stepped_at = self.register + energy, now
        offered = self._offered()
        if self._room is None:
            status = "Available"
        else:
            self._room -= energy
            if self._transaction is None:
                status = "Preparing"
            elif not offered:
                status = "SuspendedEVSE"
            else:
                status = "Charging" if self._room > 0 else "SuspendedEV"
        self.power = offered if status == "Charging" else 0.0
        if status != self._status:
            self._status = status
            self._report_status()

    def _offered(self) -> float:
        limit = self._rating
        if self._transaction and not self._deviations.ignores_profiles:
            # A transaction's own profile comes before the default, and then the higher level.
            order = sorted(self.profiles, key=lambda key: (key[0] != "TxProfile", -key[1]))
            limits = (self._limit_of(*self.profiles[key], self._transaction) for key in order)
            limit = min(limit, next((one for one in limits if one is not None), limit))
        return limit if limit >= LEAST_AMPS * self._wiring.kilowatts_per_amp - 1e-9 else 0.0

    def _limit_of(
        self, received: float, profile: Payload, transaction: _OpenTransaction
    ) -> float | None:
        """None if the profile does not apply now."""
        now, schedule, deviations = self._clock, profile["chargingSchedule"], self._deviations
        begins = unix_time(schedule.get("startSchedule"))
        if begins is None:
            begins = received if deviations.relative_to_receipt else transaction.began
        elif deviations.misreads_absolute:
            return None
        valid_from, valid_to = (unix_time(profile.get(key)) for key in ("validFrom", "validTo"))
        if not (valid_from or 0.0) <= now < (valid_to or math.inf):
            return None
        if not 0 <= now - begins < schedule.get("duration", math.inf):
            return None
        begun = [
            one for one in schedule["chargingSchedulePeriod"] if one["startPeriod"] <= now - begins
        ]
        if schedule["chargingRateUnit"] == "W":
            return float(begun[-1]["limit"]) / 1000
        return float(begun[-1]["limit"]) * self._wiring.kilowatts_per_amp

    def _start(self) -> None:
        self._transaction = _OpenTransaction(math.floor(self._clock))
        self._post(
            "StartTransaction",
            connectorId=1,
            idTag="car",
            meterStart=round(1000 * self.register),
            timestamp=timestamp(self._transaction.began),
        )
        self._step()

    def _stop(self, reason: str) -> None:
        self._step()
        if self._transaction:
            meter, when = round(1000 * self.register), timestamp(self._clock)
            self._post("StopTransaction", meterStop=meter, timestamp=when, reason=reason)
        self._transaction, self.power = None, 0.0
        self.profiles = {key: one for key, one in self.profiles.items() if key[0] != "TxProfile"}

    # Its calls

    def _sample(self) -> None:
        self._sampled_at = time()
        samples = [
            {"value": f"{1000 * self.register:.0f}"},
            {"value": f"{self.power:.3f}", "measurand": "Power.Active.Import", "unit": "kW"},
        ]
        moment = {"timestamp": timestamp(self._clock), "sampledValue": samples}
        self._post("MeterValues", connectorId=1, meterValue=[moment])

    def _report_status(self) -> None:
        self._post("StatusNotification", connectorId=1, errorCode="NoError", status=self._status)

    def _post(self, action: str, **payload: object) -> None:
        self._outbox.append((action, payload, self._transaction))
        self._has_mail.set()

    async def _stay_connected(self, url: str, password: str | None) -> NoReturn:
        name = str(self._wiring.charger)
        login = base64.b64encode(f"{name}:{password}".encode()).decode()
        while True:
            try:
                async with connect(
                    f"{url}/{quote(name, safe='')}",
                    subprotocols=[SUBPROTOCOL],
                    additional_headers={"Authorization": f"Basic {login}"} if password else None,
                    proxy=None,
                ) as socket:
                    self.problem = None
                    rpc = RpcEndpoint(
                        socket, self._handlers(), self.violations.append, _ANSWER_SECONDS
                    )
                    sending = asyncio.create_task(self._send(rpc))
                    try:
                        await rpc.listen()
                    finally:
                        sending.cancel()
            except (OSError, WebSocketException) as error:
                self.problem = str(error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _send(self, rpc: RpcEndpoint) -> None:
        """A message leaves the queue only once it has been answered."""
        kept = [one for one in self._outbox if one[0] in _QUEUED]
        self._outbox = deque(kept, _LONGEST_QUEUE)
        self._report_status()
        with suppress(WebSocketException, TimeoutError):
            if not self._has_booted:
                model = {"chargePointVendor": "nashmesh", "chargePointModel": "simulated"}
                self._has_booted = bool(await rpc.call("BootNotification", model))
            while True:
                await self._has_mail.wait()
                action, payload, transaction = self._outbox[0]
                if transaction and action in ("MeterValues", "StopTransaction"):
                    payload = payload | {"transactionId": transaction.number}
                if (answer := await rpc.call(action, payload)) is None:
                    self.violations.append(f"{action} was refused")
                elif transaction and action == "StartTransaction":
                    transaction.number = answer["transactionId"]
                self._outbox.popleft()
                if not self._outbox:
                    self._has_mail.clear()

    # The central system's calls

    def _handlers(self) -> dict[str, Callable[[Payload], Payload]]:
        return {
            "GetConfiguration": self._on_get_configuration,
            "ChangeConfiguration": self._on_change_configuration,
            "SetChargingProfile": self._on_set_profile,
            "ClearChargingProfile": self._on_clear_profiles,
            "RemoteStartTransaction": self._on_remote_start,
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
        if request["key"] != "MeterValueSampleInterval":
            return {"status": "NotSupported"}
        if not request["value"].isdecimal():
            return self._violation("an interval is a whole number of seconds")
        self._sample_seconds = int(request["value"])
        return _ACCEPTED

    def _on_set_profile(self, request: Payload) -> Payload:
        profile, deviations = request["csChargingProfiles"], self._deviations
        schedule, purpose = profile["chargingSchedule"], profile["chargingProfilePurpose"]
        if fault := _fault_in(request):
            return self._violation(fault)
        is_for_ours = self._transaction and profile.get("transactionId") == self._transaction.number
        if (
            purpose == "ChargePointMaxProfile"
            or (purpose == "TxProfile" and not is_for_ours)
            or schedule["chargingRateUnit"] != ("W" if deviations.only_watts else "A")
            or profile["stackLevel"] > (0 if deviations.only_level_zero else 3)
            or (deviations.only_relative and profile["chargingProfileKind"] != "Relative")
            or (deviations.only_one_period and len(schedule["chargingSchedulePeriod"]) > 1)
        ):
            return _REJECTED
        self._remove(lambda old: old["chargingProfileId"] == profile["chargingProfileId"])
        self.profiles[purpose, profile["stackLevel"]] = self._clock, profile
        self._step()
        return _ACCEPTED

    def _on_clear_profiles(self, request: Payload) -> Payload:
        before = len(self.profiles)
        keys = request.keys() & {"chargingProfilePurpose", "stackLevel"}
        self._remove(lambda old: all(old[key] == request[key] for key in keys))
        self._step()
        return _ACCEPTED if len(self.profiles) < before else {"status": "Unknown"}

    def _on_remote_start(self, _: Payload) -> Payload:
        if self._room is None or self._transaction:
            return _REJECTED
        self._start()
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


def _fault_in(request: Payload) -> str | None:
    """The first rule that a SetChargingProfile breaks, among those that its schema cannot hold."""
    profile = request["csChargingProfiles"]
    schedule, is_own = profile["chargingSchedule"], profile["chargingProfilePurpose"] == "TxProfile"
    starts = [one["startPeriod"] for one in schedule["chargingSchedulePeriod"]]
    times = [profile.get("validFrom"), profile.get("validTo"), schedule.get("startSchedule")]
    is_relative = profile["chargingProfileKind"] == "Relative"
    rules = {
        "the connector exists": request["connectorId"] in (0, 1),
        "a TxProfile is for one connector": request["connectorId"] > 0 or not is_own,
        "only a TxProfile names a transaction": is_own == ("transactionId" in profile),
        "periods begin at 0, and rise": starts[:1] == [0] and starts == sorted(set(starts)),
        "a relative schedule has no start": is_relative != ("startSchedule" in schedule),
        "times are in ISO 8601": all(one is None or unix_time(one) is not None for one in times),
    }
    return next((rule for rule, is_kept in rules.items() if not is_kept), None)
