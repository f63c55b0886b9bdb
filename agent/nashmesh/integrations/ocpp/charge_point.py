"""The central system's side of one charger: its messages are answered, and its profiles kept up."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import time
from typing import NoReturn

from websockets.asyncio.connection import Connection

from nashmesh.integrations.ocpp import meter_values, profiles
from nashmesh.integrations.ocpp.profiles import Anchor, ChargerTimes, Offer, ProfileForm
from nashmesh.integrations.ocpp.rpc import Payload, RpcEndpoint, timestamp, unix_time
from nashmesh.integrations.ocpp.session import ChargingSession

_ANSWER_SECONDS = 10.0
_BOOT_SECONDS = 1.0  # for a charger that has just connected to say whether it has booted
_CLOCK_SECONDS = 300  # between OCPP's own heartbeats, by which a charger sets its clock
_CLOCK_NOISE = 2.0  # seconds; timestamps are cut to whole ones, and take time to arrive
_RETRY_AFTER = 3  # heartbeats
_MOST_CONNECTORS, _MOST_LEVELS = 16, 20
_ACCEPTED = {"idTagInfo": {"status": "Accepted"}}
_MEASURANDS = (meter_values.POWER, meter_values.CURRENT)
_SETTINGS = [
    "NumberOfConnectors",
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargingScheduleMaxPeriods",
]


class ChargePoint:
    """It outlasts the charger's connections, and so remembers which form of profile works."""

    def __init__(
        self,
        name: str,
        sessions: Sequence[ChargingSession],
        heartbeat: float,
        say: Callable[[str], None],
    ) -> None:
        self._sessions = {one.wiring.connector: one for one in sessions}
        self._name, self._heartbeat, self._say = name, heartbeat, say
        self._retry_seconds, self._defaults_asked_at = _RETRY_AFTER * heartbeat, -math.inf
        self.socket: Connection | None = None
        self._rpc: RpcEndpoint | None = None
        self.refuses_default = self.refuses_profiles = False
        self._form: ProfileForm | None = None
        self._takes_two_periods = True
        self._connectors = max(self._sessions)
        self._clock_errors: deque[float] = deque(maxlen=3)
        self._last_transaction = max(one.state.transaction for one in sessions)
        self._is_set_up = False
        self._sent: dict[int, tuple[int, Offer]] = {}
        self._start_asked_at: dict[int, float] = {}
        self._wake, self._has_spoken = asyncio.Event(), asyncio.Event()

    @property
    def is_silent(self) -> bool:
        return self.socket is None or self._rpc is None or self._rpc.is_silent

    def wake(self) -> None:
        """A session's target has changed."""
        self._wake.set()

    async def serve(self, socket: Connection, on_junk: Callable[[str], None]) -> None:
        """Until it raises ConnectionClosed."""
        handlers: dict[str, Callable[[Payload], Payload]] = {
            "BootNotification": self._on_boot,
            "Heartbeat": lambda _: {"currentTime": timestamp(time())},
            "Authorize": lambda _: _ACCEPTED,
            "StatusNotification": self._on_status,
            "StartTransaction": self._on_start,
            "StopTransaction": self._on_stop,
            "MeterValues": self._on_meter_values,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda _: {},
            "FirmwareStatusNotification": lambda _: {},
            "SecurityEventNotification": lambda _: {},
        }
        rpc = self._rpc = RpcEndpoint(socket, handlers, on_junk, _ANSWER_SECONDS)
        self.socket, self._is_set_up = socket, False
        self._has_spoken.clear()
        for session in self._sessions.values():
            session.is_connected, session.status = True, None
        tasks = [asyncio.create_task(job) for job in (rpc.listen(), self._steer(rpc))]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            if self.socket is socket:
                self.socket = None
                for session in self._sessions.values():
                    session.is_connected = False

    # Its calls

    def _on_boot(self, _: Payload) -> Payload:
        self._is_set_up = False
        self._clock_errors.clear()
        self._note_message(None)
        return {"status": "Accepted", "currentTime": timestamp(time()), "interval": _CLOCK_SECONDS}

    def _on_status(self, message: Payload) -> Payload:
        # Its timestamp may be that of the last change, long ago.
        self._note_message(None)
        if session := self._sessions.get(message["connectorId"]):
            session.hear_status(message["status"])
        return {}

    def _on_start(self, message: Payload) -> Payload:
        began = self._note_message(message["timestamp"])
        session = self._sessions.get(message["connectorId"])
        register = meter_values.kilowatt_hours(message["meterStart"])
        if session and session.state.is_in_transaction and began and began == session.state.began:
            return _ACCEPTED | {"transactionId": session.state.transaction}  # our answer was lost
        # Ids follow the clock, so that they still rise if the state folder is lost.
        known = [self._last_transaction, *(s.state.transaction for s in self._sessions.values())]
        self._last_transaction = max(max(known) + 1, int(time()) // 2)
        if session:
            session.start(self._last_transaction, register, began, message["idTag"])
        return _ACCEPTED | {"transactionId": self._last_transaction}

    def _on_stop(self, message: Payload) -> Payload:
        self._note_message(None)
        for session in self._sessions.values():
            state = session.state
            if state.is_in_transaction and state.transaction == message["transactionId"]:
                register = meter_values.kilowatt_hours(message["meterStop"])
                session.stop(register, message.get("reason"))
        return {}

    def _on_meter_values(self, message: Payload) -> Payload:
        connector = message["connectorId"]
        if connector == 0 and self._connectors == 1:  # some report only their main meter
            connector = 1
        session = self._sessions.get(connector)
        for moment in message["meterValue"]:
            self._note_message(moment["timestamp"])
            if session:
                wiring, samples = session.wiring, moment["sampledValue"]
                reading = meter_values.reading_of(samples, wiring.phases, wiring.volts)
                if reading.power is not None:
                    session.line_powers = meter_values.line_powers(samples, wiring.volts)
                session.hear_meter(message.get("transactionId"), reading, time())
        return {}

    def _note_message(self, stamp: str | None) -> float | None:
        """Returns the time of the stamp."""
        self._has_spoken.set()
        self._wake.set()
        if (when := unix_time(stamp)) is not None:
            self._clock_errors.append(when - time())
        return when

    @property
    def _clock_error(self) -> float:
        """How far its clock is ahead. A message that was delayed can only make offers end early."""
        error = max(self._clock_errors, default=0.0)
        return math.ceil(error) if abs(error) > _CLOCK_NOISE else 0.0

    # Our calls

    async def _steer(self, rpc: RpcEndpoint) -> NoReturn:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_spoken.wait(), _BOOT_SECONDS)
        while True:
            self._wake.clear()
            if not self._is_set_up:
                await self._set_up(rpc)
            elif self.refuses_default and time() >= self._defaults_asked_at + self._retry_seconds:
                await self._set_defaults(rpc)  # it may only have been busy
            for session in self._sessions.values():
                await self._keep_profile(rpc, session)
                await self._start_if_needed(rpc, session)
            await self._wake.wait()

    async def _set_up(self, rpc: RpcEndpoint) -> None:
        """After each connection and boot, since a charger may have lost its profiles."""
        self._is_set_up, self._sent, self._start_asked_at = True, {}, {}
        answer = await _ask(rpc, "GetConfiguration", {"key": _SETTINGS})
        settings = {one["key"]: one.get("value", "") for one in answer.get("configurationKey", ())}
        connectors, levels, units, periods = (settings.get(key, "") for key in _SETTINGS)
        self._takes_two_periods = _whole(periods, 2) != 1
        self._connectors = max(min(_whole(connectors, 1), _MOST_CONNECTORS), *self._sessions)
        if self._form is None:
            self._form = ProfileForm(Anchor.CLOCK, "W" if units.strip() in ("Power", "W") else "A")

        # The defaults of an earlier central system would overrule ours.
        highest = _whole(levels, 0)
        for level in {*range(min(highest, _MOST_LEVELS)), highest} - {0}:
            others = {"chargingProfilePurpose": "TxDefaultProfile", "stackLevel": level}
            if not await _ask(rpc, "ClearChargingProfile", others):
                break
        await self._set_defaults(rpc)

        interval = str(max(math.floor(self._heartbeat), 1))
        await _configure(rpc, "MeterValueSampleInterval", interval)
        for measurand in _MEASURANDS:
            if await _configure(
                rpc, "MeterValuesSampledData", f"{meter_values.ENERGY},{measurand}"
            ):
                break
        for connector in self._sessions:
            for message in ("StatusNotification", "MeterValues"):
                wish = {"requestedMessage": message, "connectorId": connector}
                await _ask(rpc, "TriggerMessage", wish)

    async def _set_defaults(self, rpc: RpcEndpoint) -> None:
        """On each connector, also on those that no car names."""
        assert self._form is not None
        forms = profiles.forms_from(self._form._replace(anchor=Anchor.RECEIPT))
        self._defaults_asked_at, is_refused = time(), False
        for connector in range(1, self._connectors + 1):
            requests = [profiles.default_profile(connector, form) for form in forms]
            is_refused |= await _first_accepted(rpc, requests) is None
        self.refuses_default = is_refused

    async def _keep_profile(self, rpc: RpcEndpoint, session: ChargingSession) -> None:
        state, now, connector = session.state, time(), session.wiring.connector
        offer = session.target if session.target.power_at(now) else Offer()
        if not state.is_in_transaction or self._sent.get(connector) == (state.transaction, offer):
            return
        assert self._form is not None
        forms = profiles.forms_from(self._form)
        if session.is_withheld(now):  # it may take profiles that it does not understand
            forms = profiles.forms_from(forms[1])
        forms.insert(0, forms[0])  # a transaction's first profile may overtake its id
        error = self._clock_error
        times = ChargerTimes(now + error, state.began or now + error, offer.until + error)
        requests = [
            profiles.transaction_profile(
                session.wiring,
                state.transaction,
                offer.power,
                times,
                form,
                has_default=not self.refuses_default,
                takes_two_periods=self._takes_two_periods,
            )
            for form in forms
        ]
        self._sent[connector] = state.transaction, offer
        place = await _first_accepted(rpc, requests)
        self.refuses_profiles = place is None and state.is_in_transaction
        if place is not None:
            session.accepted = offer
            if (form := forms[place]) != self._form:
                self._form = form
                self._say(
                    f"the charger {self._name} gets profiles in {form.unit}, {form.anchor.value}"
                )

    async def _start_if_needed(self, rpc: RpcEndpoint, session: ChargingSession) -> None:
        """One that starts by itself just says no."""
        connector, now = session.wiring.connector, time()
        if not session.needs_remote_start:
            self._start_asked_at.pop(connector, None)
        elif now >= self._start_asked_at.get(connector, -math.inf) + self._retry_seconds:
            self._start_asked_at[connector] = now
            wish = {"connectorId": connector, "idTag": "nashmesh"}
            await _ask(rpc, "RemoteStartTransaction", wish)


async def _ask(rpc: RpcEndpoint, action: str, payload: Payload) -> Payload:
    """Empty if it does not know the action, or does not answer."""
    try:
        return await rpc.call(action, payload) or {}
    except TimeoutError:
        return {}


async def _configure(rpc: RpcEndpoint, key: str, value: str) -> bool:
    answer = await _ask(rpc, "ChangeConfiguration", {"key": key, "value": value})
    return answer.get("status") in ("Accepted", "RebootRequired")


async def _first_accepted(rpc: RpcEndpoint, requests: Sequence[Payload]) -> int | None:
    """Its place among the requests. Silence says nothing about the form, so it ends the search."""
    with suppress(TimeoutError):
        for place, request in enumerate(requests):
            if await rpc.call("SetChargingProfile", request) == {"status": "Accepted"}:
                return place
    return None


def _whole(text: str, usual: int) -> int:
    return int(text) if text.strip().isdecimal() else usual
