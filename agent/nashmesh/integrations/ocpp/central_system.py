"""Between a node's planner and its chargers: stays go one way, and set-points the other."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from time import time
from typing import NoReturn

from pydantic import TypeAdapter

from nashmesh.atomic import write_atomically
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.devices.base import Weights
from nashmesh.errors import InputError
from nashmesh.integrations.cars import ExpectedStay, expected_stays, time_of_leaving
from nashmesh.integrations.ocpp.charge_point import ChargePoint
from nashmesh.integrations.ocpp.configuration import Configuration
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.server import ChargerServer
from nashmesh.integrations.ocpp.session import ChargingSession, SavedSessions, SessionState
from nashmesh.live.io.service import HomeState, LiveService
from nashmesh.live.model.inputs import Values
from nashmesh.records.charging import SessionReading
from nashmesh.results import read_record

_SHORTEST_OFFER = 2.0  # seconds, since profiles count in whole ones
_HANDOVER = 0.2
"""Of a heartbeat. An offer outlasts its slot by this much, so that the next one can arrive before
the charger opens its relay."""
_NEED_NO_SETPOINTS = ("load", "solar", "meter")


class CentralSystem:
    def __init__(
        self, service: LiveService, file: MarketPlayerFile, setup: Configuration, folder: Path
    ) -> None:
        self._service, self._table, self._endpoint = service, service.timetable, setup.endpoint
        self.session_listeners: list[Callable[[SessionReading], None]] = []
        """Each is called when a transaction begins or ends, and when its energy changes. After a
        restart each gets the last readings again, also of the latest transactions that have ended.
        A total may be lower than one from before the restart, or rise after the end: the highest
        one holds."""
        self._path = folder / "chargers.json"
        self._saved = self._load()
        self._changed = asyncio.Event()
        self._sessions: dict[str, ChargingSession] = {}
        self._chargers: dict[str, ChargePoint] = {}
        self._charger_of: dict[str, ChargePoint] = {}
        heartbeat = self._table.heartbeat
        for charger, cars in setup.chargers.items():
            for car, wiring in cars.items():
                state = self._saved.cars.get(car, SessionState()).model_copy()
                self._sessions[car] = ChargingSession(car, wiring, state, heartbeat, self._note)
            self._chargers[charger] = ChargePoint(
                charger, [self._sessions[car] for car in cars], heartbeat, self._say
            )
            self._charger_of |= dict.fromkeys(cars, self._chargers[charger])
        self._markets, usual = list(file.markets), file.player.usual_markets(file.markets)
        self._weights: dict[str, dict[str, float]] = {
            car: TypeAdapter(Weights).validate_python(
                file.player.devices[car].get("markets", usual)
            )
            for car in self._sessions
        }
        self._server = ChargerServer(self._chargers, setup.passwords, self._refuse, self._say)
        self._delivered_when_told: dict[str, float] = {}
        """The planner's `charged` counts from the last `energy` that it was given."""
        self._has_seen_excess = self._is_telling = self._save_is_due = False

        service.listeners.append(self._take_setpoints)
        service.input_listeners.append(self._hear_input)
        service.before_planning.append(self._tell_energy)
        service.warning_sources.append(self._warnings)
        # A battery or a heat pump gets its set-points through the broker, and is idle without it.
        service.speaks_to_devices = all(
            name in self._sessions or table.get("type", name) in _NEED_NO_SETPOINTS
            for name, table in file.player.devices.items()
        )

    async def run(self) -> NoReturn:
        async with await self._server.listen(self._endpoint):
            self._say(f"its chargers can connect to {self._endpoint.url}/ID")
            while True:
                self._changed.clear()
                self._tell_stays(time())
                await self._save_and_tell()
                await self._changed.wait()

    def stays(self, now: float) -> dict[str, ExpectedStay]:
        """Of its cars, as they are or will be once the car is plugged in. Raises InputError."""
        stays = expected_stays(self._service.knowledge, self._table, {}, now)
        return {car: session.stay(stays[car], now) for car, session in self._sessions.items()}

    def silent_chargers(self) -> list[str]:
        """The cars whose charger is not connected, or has stopped answering."""
        return [car for car, charger in self._charger_of.items() if charger.is_silent]

    # From the planner

    def _take_setpoints(self, home: HomeState) -> None:
        now, table = time(), self._table
        slot_ends = table.begins(table.slot_at(now) + 1) + _HANDOVER * table.heartbeat
        until = math.floor(min(now + max(home.valid_seconds, _SHORTEST_OFFER), slot_ends) + 1e-6)
        for car, session in self._sessions.items():
            power = home.setpoints.get((car, "charge"), 0.0)
            if power and not session.state.is_plugged:  # it is late, and others can use the power
                session.is_missed = True
            session.advance(Offer(power if session.remaining else 0.0, until), now)
            self._catch_up(session, now)
            if session.is_news or session.is_missed:
                self._changed.set()
        for charger in self._chargers.values():
            charger.wake()
        self._has_seen_excess |= any(one.ignores_profiles for one in self._sessions.values())
        if self._has_seen_excess:
            self._service.report_excess(self._excess())

    def _excess(self) -> float | dict[str, float]:
        """What chargers draw beyond their set-points; by market, if the home has several."""
        if len(self._markets) == 1:
            return sum(session.excess() for session in self._sessions.values())
        excess = dict.fromkeys(self._markets, 0.0)
        for car, session in self._sessions.items():
            for market, power in session.excess_by_market(self._weights[car]).items():
                excess[market] += power
        return excess

    def _catch_up(self, session: ChargingSession, now: float) -> None:
        """No plan can make up for what a car lacks in its last slot, as by a low voltage."""
        table, slot, leaves = self._table, self._table.slot_at(now), session.state.leaves
        if not (session.state.is_plugged and session.knows_its_energy and leaves):
            return
        is_last = now < leaves < table.begins(slot + 2)
        is_behind = session.remaining > session.expected_power() * self._hours_until(slot + 1, now)
        news = self._service.knowledge.cars.get(session.car)
        is_told = news is not None and news.is_behind and slot < news.first_plan
        if is_last and is_behind and not is_told:
            self._service.report_behind(session.car, session.remaining, leaves)

    def _hours_until(self, slot: int, now: float) -> float:
        """In the game's time, which a trial speeds up."""
        table = self._table
        return table.clock.hours * max(table.begins(slot) - now, 0.0) / table.seconds

    def _hear_input(self, values: Values) -> None:
        if self._is_telling:
            return
        now = time()
        for car in values.keys() & self._sessions.keys():
            energy, leaves = values[car].get("energy"), values[car].get("leaves")
            if leaves is not None:
                leaves = time_of_leaving(leaves, self._table, now)
            if energy is not None or leaves is not None:
                self._sessions[car].hear_input(energy, leaves, now)

    # To the planner

    def _tell_stays(self, now: float) -> None:
        """All in one input, since the planner checks each by building its whole problem."""
        changed = [one for one in self._sessions.values() if one.is_news or one.is_missed]
        if not changed:
            return
        try:
            stays = self.stays(now)
        except InputError:
            return  # the node says what it waits for, and the next heartbeat tries again
        self._tell({one.car: self._input(one, stays[one.car], now) for one in changed})
        for session in changed:
            session.is_news = session.is_missed = False
            self._delivered_when_told[session.car] = session.state.delivered

    def _input(self, session: ChargingSession, stay: ExpectedStay, now: float) -> dict[str, object]:
        state = session.state
        told: dict[str, object] = {"energy": stay.energy, "leaves": _date(stay.leaves)}
        if state.is_plugged:
            state.wanted, state.leaves = state.delivered + stay.energy, stay.leaves
            return told | {"arrives": 0.0}
        # A time of leaving that is set beforehand does not mean that the car has come.
        if state.leaves and now < stay.arrives < stay.leaves and not session.is_missed:
            return told | {"arrives": _date(stay.arrives)}
        return {"energy": 0.0, "leaves": 0.0}

    def _tell_energy(self, slot: int) -> None:
        """What each car will have had when that slot begins. One with no meter follows its plan."""
        now, table = time(), self._table
        self._tell_stays(now)
        hours = self._hours_until(slot, now)
        values: Values = {}
        for car, session in self._sessions.items():
            state, told = session.state, self._delivered_when_told.get(car)
            is_staying = state.is_plugged and (state.leaves or 0.0) > table.begins(slot)
            if is_staying and told is not None and session.knows_its_energy:
                charged = state.delivered - told + session.expected_power() * hours
                values[car] = {"charged": charged}
        if values:
            self._tell(values)
        self._save_is_due = True  # the energies are saved once in a slot
        self._changed.set()

    def _tell(self, values: Values) -> None:
        self._is_telling = True  # so that it is not taken for the user's own input
        try:
            self._service.give(values, "OCPP")
        finally:
            self._is_telling = False

    # The disk, the status and the log

    def _load(self) -> SavedSessions:
        if self._path.exists():
            try:
                return read_record(SavedSessions, self._path)
            except InputError as error:
                with suppress(OSError):
                    self._path.replace(self._path.with_name("chargers.json.damaged"))
                self._service.complain(f"{error}; set aside, so each car's stay begins anew")
        return SavedSessions()

    async def _save_and_tell(self) -> None:
        """A transaction is on the disk before it is told, so that it never gets a second name."""
        await self._save()
        for car, session in self._sessions.items():
            saved = {one.session for one in self._saved.cars.get(car, SessionState()).readings}
            while session.untold and session.untold[0].session in saved:
                reading = session.untold.pop(0)
                for listener in self.session_listeners:
                    listener(reading)

    async def _save(self) -> None:
        states = {car: session.state.model_copy() for car, session in self._sessions.items()}
        saved, is_due, self._save_is_due = SavedSessions(cars=states), self._save_is_due, False
        if saved == self._saved or not (is_due or _outline(saved) != _outline(self._saved)):
            return
        data = saved.model_dump_json().encode()
        try:
            await asyncio.to_thread(write_atomically, self._path, data, private=True)
        except OSError as error:
            self._service.complain(f"cannot write {self._path}: {error.strerror}")
        else:
            self._saved = saved

    def _warnings(self) -> Iterator[str]:
        for car, session in self._sessions.items():
            charger = self._charger_of[car]
            if session.ignores_profiles:
                yield f"the charger of {car} ignores its limit, and counts as an uncontrolled load"
            elif not session.is_connected:
                yield f"the charger of {car} is not connected"
            elif charger.refuses_default:
                yield f"the charger of {car} refuses a default of 0 A, so it may start unasked"
            elif charger.refuses_profiles:
                yield f"the charger of {car} refuses its charging profiles"
            elif session.status in ("Faulted", "Unavailable"):
                yield f"the charger of {car} is {session.status.lower()}"

    def _note(self, event: str | None) -> None:
        self._changed.set()
        if event:
            self._say(event)

    def _say(self, event: str) -> None:
        self._service.connection.log.info("%s", event)

    def _refuse(self, counter: str, what: str) -> None:
        self._service.count(counter)
        self._service.complain(f"refused {what[:300]}")


def _outline(saved: SavedSessions) -> object:
    """All but the energies, which change with every reading."""
    return [
        (one.is_plugged, one.wanted, one.leaves, one.transaction, one.is_in_transaction)
        for one in saved.cars.values()
    ]


def _date(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).isoformat()
