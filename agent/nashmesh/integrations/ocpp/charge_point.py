"""The central system's side of one charger: its messages are answered, and its profiles kept up."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from time import time
from typing import NoReturn

from websockets.asyncio.connection import Connection

from nashmesh.integrations.ocpp import fields, meter_values
from nashmesh.integrations.ocpp.calls import Backoff, Caller, is_accepted
from nashmesh.integrations.ocpp.clock import ChargerClock, Stamp
from nashmesh.integrations.ocpp.limiter import Limiter
from nashmesh.integrations.ocpp.plug import STATUSES
from nashmesh.integrations.ocpp.rpc import Payload, RpcEndpoint, timestamp
from nashmesh.integrations.ocpp.session import REASONS, ChargingSession
from nashmesh.integrations.ocpp.set_up import SetUp
from nashmesh.integrations.ocpp.transactions import new_number

_ANSWER_SECONDS = 3.0, 10.0  # the least and the most; in between it is a heartbeat
_BOOT_SECONDS = 1.0  # for a charger that has just connected to say whether it has booted
_CLOCK_SECONDS = 300  # between OCPP's own heartbeats, by which a charger sets its clock
_STATUS_EVERY, _READING_WITHIN = 30, 2.5  # beats
_NO_CARD = "nashmesh"
_LONGEST_CARD = 20  # characters, in what we send
_SAVED_FIRST = ("StartTransaction", "StopTransaction")


class _Connector:
    """What has been asked of the charger for one car."""

    def __init__(self, session: ChargingSession, limiter: Limiter) -> None:
        self.session, self.limiter = session, limiter
        self.starts, self.stops = Backoff(session.pace, 3, 12), Backoff(session.pace)
        self.enablings = Backoff(session.pace, 30, 8640)
        self.status_asked_at = self.reading_asked_at = -math.inf


class ChargePoint:
    """It outlasts the charger's connections, and so remembers which form of profile works.

    `saved` waits until the sessions are on the disk. A charger forgets a start or a stop once that
    is answered, so the answer waits for it.
    """

    def __init__(
        self,
        name: str,
        sessions: Sequence[ChargingSession],
        heartbeat: float,
        say: Callable[[str], None],
        *,
        saved: Callable[[], Awaitable[None]] | None = None,
        wants_soc: bool = False,
    ) -> None:
        self.name, self._saved, pace = name, saved, sessions[0].pace
        self._beat, self._cards = pace.beat, sessions[0].cards
        self._timeout = min(max(heartbeat, _ANSWER_SECONDS[0]), _ANSWER_SECONDS[1])
        self._sessions = {one.wiring.connector: one for one in sessions}
        self._caller, self._clock = Caller(pace), ChargerClock(pace)
        self._set_up = SetUp(self._sessions, pace, wants_soc)
        self._connectors = {
            one.car: _Connector(one, Limiter(one, self._caller, self._clock, self._set_up, say))
            for one in sessions
        }
        self.socket: Connection | None = None
        self._is_set_up = self._reports_on_zero = self._meters_connector = False
        self._on_junk: Callable[[str], None] = say
        self._wake, self._has_spoken = asyncio.Event(), asyncio.Event()

    @property
    def is_silent(self) -> bool:
        return self._caller.is_silent

    @property
    def refuses_default(self) -> bool:
        return not all(one.limiter.has_floor for one in self._connectors.values())

    def problems(self, car: str) -> list[str]:
        """For the status, each as the end of a sentence about the charger."""
        session, limiter = self._connectors[car].session, self._connectors[car].limiter
        if self.socket is None:
            return ["is not connected"]
        found = {
            "ignores its limit, and counts as an uncontrolled load": session.ignores_profiles,
            "has stopped answering": self.is_silent,
            "refuses a default of 0 A, so it may start unasked": not limiter.has_floor,
            "refuses its charging profiles": limiter.is_refused,
            "takes no safe profile, so it may not stop if its node dies": not limiter.can_end,
            "does not pause at 0 A, so it may not stop if its node dies": session.ignores_zero,
            f"is {str(session.status).lower()}": session.status in ("Faulted", "Unavailable"),
        }
        return [problem for problem, is_so in found.items() if is_so]

    def wake(self) -> None:
        """A session's target has changed."""
        self._wake.set()

    async def serve(self, socket: Connection, on_junk: Callable[[str], None]) -> None:
        """Until it raises ConnectionClosed."""
        handlers: dict[str, Callable[[Payload], Payload]] = {
            "BootNotification": self._on_boot,
            "Heartbeat": lambda _: {"currentTime": timestamp(time())},
            "Authorize": self._on_authorize,
            "StatusNotification": self._on_status,
            "StartTransaction": self._on_start,
            "StopTransaction": self._on_stop,
            "MeterValues": self._on_meter_values,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda _: {},
            "FirmwareStatusNotification": lambda _: {},
            "LogStatusNotification": lambda _: {},
            "SecurityEventNotification": lambda _: {},
        }
        rpc = RpcEndpoint(socket, handlers, on_junk, self._timeout, self._before_answer)
        self.socket, self._is_set_up, self._on_junk = socket, False, on_junk
        self._caller.connected(rpc)
        self._has_spoken.clear()
        for session in self._sessions.values():
            session.connect(True, time())
        tasks = [asyncio.create_task(job) for job in (rpc.listen(), self._steer())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            if self.socket is socket:
                self.socket = None
                self._caller.connected(None)
                for session in self._sessions.values():
                    session.connect(False, time())

    # Its calls

    async def _before_answer(self, action: str) -> None:
        if action in _SAVED_FIRST and self._saved:
            await self._saved()
        self._has_spoken.set()
        self._wake.set()

    def _on_boot(self, _: Payload) -> Payload:
        self._is_set_up = False
        self._clock.forget()
        for session in self._sessions.values():
            session.plug.note_restart(time())
        return {"status": "Accepted", "currentTime": timestamp(time()), "interval": _CLOCK_SECONDS}

    def _on_authorize(self, message: Payload) -> Payload:
        """A card also admits a car whose transaction is running without one."""
        card = self._cards.name_of(fields.text(message.get("idTag")))
        waiting = [
            (session, one)
            for session in self._sessions.values()
            if (one := session.transactions.open) and not session.is_admitted
        ]
        if len(waiting) == 1 and self._cards.admit(card):
            session, one = waiting[0]
            one.card = card
            session.hear_card(card)
        return self._verdict_on(card)

    def _on_status(self, message: Payload) -> Payload:
        written = fields.text(message.get("status")).replace("Occupied", "Preparing")
        if (status := fields.word(written, STATUSES)) is None:
            self._on_junk("StatusNotification: its status is unknown")
            return {}
        connector, stamp = fields.whole(message.get("connectorId")), self._stamp(message)
        if not connector and self._set_up.connectors == 1:  # some count their connectors from 0
            self._reports_on_zero |= status in ("Preparing", "Charging") or connector is None
            connector = 1 if self._reports_on_zero else 0
        elif connector:
            self._reports_on_zero = False
        if session := self._sessions.get(connector or 0):
            session.hear_status(status, stamp)
        return {}

    def _on_start(self, message: Payload) -> Payload:
        stamp, card = self._stamp(message), fields.text(message.get("idTag"))
        session = self._sessions.get(fields.whole(message.get("connectorId")) or 1)
        register = meter_values.kilowatt_hours(message.get("meterStart"))
        if session and (known := session.transactions.started_already(register, stamp)):
            return self._verdict_on(known.card) | {"transactionId": known.number}
        records = [one for each in self._sessions.values() for one in each.transactions.records]
        number = new_number(stamp, [one.number for one in records])
        if session:
            shown = "" if card == _NO_CARD else self._cards.name_of(card)
            session.start(number, register, stamp, shown)
            card = session.state.card or card
        return self._verdict_on(card) | {"transactionId": number}

    def _on_stop(self, message: Payload) -> Payload:
        number, stamp = _transaction_in(message), self._stamp(message)
        sessions = self._sessions.values()
        found = [(s, one) for s in sessions if (one := s.transactions.of_stop(number, stamp))]
        if not found and self._set_up.connectors == len(sessions):  # some use ids of their own
            possible = [s for s in sessions if s.transactions.may_stop(number, stamp)]
            found = [(s, s.transactions.records[-1]) for s in possible if len(possible) == 1]
        for session, one in found[:1]:
            register = meter_values.kilowatt_hours(message.get("meterStop"))
            session.stop(one, register, fields.word(message.get("reason"), REASONS), stamp)
        return {"idTagInfo": {"status": "Accepted"}} if "idTag" in message else {}

    def _on_meter_values(self, message: Payload) -> Payload:
        connector, number = fields.whole(message.get("connectorId")), _transaction_in(message)
        self._meters_connector |= bool(connector)
        if not connector and self._set_up.connectors == 1:  # some report only their main meter
            connector = 1 if number or not self._meters_connector else 0
        session = self._sessions.get(connector or 0)
        for written, samples in meter_values.moments_of(message):
            stamp = self._clock.read(written, time())
            if session is None:
                continue
            volts, context = session.wiring.volts, meter_values.context_of(samples)
            reading = meter_values.reading_of(samples, session.wiring.phases, volts)
            soc = meter_values.state_of_charge(samples)
            if reading == (None, None) and soc is None:
                continue
            if session.hear_meter(number, reading, stamp, context):
                if reading.power is not None:
                    session.draw.line_powers = meter_values.line_powers(samples, volts)
                if soc is not None:
                    session.hear_soc(soc)
        return {}

    def _stamp(self, message: Payload) -> Stamp:
        return self._clock.read(fields.text(message.get("timestamp")), time())

    def _verdict_on(self, card: str) -> Payload:
        return {"idTagInfo": {"status": "Accepted" if self._cards.admit(card) else "Invalid"}}

    # Our calls

    async def _steer(self) -> NoReturn:
        caller, set_up = self._caller, self._set_up
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_spoken.wait(), _BOOT_SECONDS)
        while True:
            self._wake.clear()
            if not self._is_set_up:
                self._is_set_up = True
                await set_up.begin(caller)
                for one in self._connectors.values():
                    one.limiter.forget()
                    one.starts.reset()
            elif self.refuses_default and set_up.default_retries.is_due(time()):
                await set_up.set_defaults(caller)  # it may only have been busy
            for one in self._connectors.values():
                await one.limiter.keep()
                await self._start_or_stop(one)
            # One more call at a time, so that no offer waits for long.
            for one in self._connectors.values():
                if await self._ask_for_news(one):
                    break
            else:
                if not await set_up.configure(caller):
                    await self._wake.wait()

    async def _start_or_stop(self, one: _Connector) -> None:
        """A charger that starts by itself just says no."""
        session, now, ask = one.session, time(), self._caller.ask
        wish: Payload = {"connectorId": session.wiring.connector}
        if session.status != "Unavailable":
            one.enablings.reset()
        elif one.enablings.take(now):
            await ask("ChangeAvailability", wish | {"type": "Operative"})

        transaction = session.transactions.open
        if not (transaction and transaction.id is not None and session.needs_remote_stop(now)):
            one.stops.reset()
        elif one.stops.take(now):
            session.note_remote_stop(now)
            await ask("RemoteStopTransaction", {"transactionId": transaction.id})

        if not session.needs_remote_start(now):
            one.starts.reset()
        elif one.starts.take(now):
            card = session.state.card or ""
            wish["idTag"] = card if 0 < len(card) <= _LONGEST_CARD else _NO_CARD
            if session.state.stops_at_zero and session.offer(now).power and not transaction:
                profile = {"chargingProfile": one.limiter.first_profile(now)}
                if is_accepted(await ask("RemoteStartTransaction", wish | profile)):
                    return
            await ask("RemoteStartTransaction", wish)

    async def _ask_for_news(self, one: _Connector) -> bool:
        """For a status or a reading that is overdue. Returns whether it has asked."""
        session, plug, now = one.session, one.session.plug, time()
        if not self._caller.may_ask("TriggerMessage"):
            return False
        waited = abs(now - one.status_asked_at) / self._beat
        is_routine = waited >= _STATUS_EVERY and not plug.is_unreliable
        silence = abs(now - max(session.draw.read_at, one.reading_asked_at)) / self._beat
        may_draw = session.accepted.power > 0 or session.is_drawing or plug.is_in_doubt
        if is_routine or (plug.wants_status and waited >= 1):
            plug.wants_status, one.status_asked_at, message = False, now, "StatusNotification"
        elif session.state.is_in_transaction and may_draw and silence >= _READING_WITHIN:
            one.reading_asked_at, message = now, "MeterValues"
        else:
            return False
        wish = {"requestedMessage": message, "connectorId": session.wiring.connector}
        await self._caller.ask("TriggerMessage", wish)
        return True


def _transaction_in(message: Payload) -> int | None:
    """Chargers write 0 or -1 for none."""
    number = fields.whole(message.get("transactionId"))
    return number if number is not None and 0 < number < 2**31 else None
