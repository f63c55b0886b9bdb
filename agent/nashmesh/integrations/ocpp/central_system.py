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

from nashmesh.config.kinds.charger_tables import Charger
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.devices.base import Weights
from nashmesh.errors import InputError
from nashmesh.integrations.cars import ExpectedStay, expected_stays, time_of_leaving
from nashmesh.integrations.ocpp.cards import Cards
from nashmesh.integrations.ocpp.charge_point import ChargePoint
from nashmesh.integrations.ocpp.configuration import Configuration
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.saved import SessionFile
from nashmesh.integrations.ocpp.server import ChargerServer
from nashmesh.integrations.ocpp.session import ChargingSession
from nashmesh.live.control.steps import DEVICE_TIMEOUT, PROMISE
from nashmesh.live.io.service import HomeState, LiveService
from nashmesh.live.model.inputs import Values
from nashmesh.records.charging import SessionReading

_SHORTEST_OFFER = 2.0  # seconds, since profiles count in whole ones
_HANDOVER = 0.2
"""Of a heartbeat. An offer outlasts its slot by this much, so that the next one can arrive before
the charger opens its relay."""
_USUAL_RATING = 22.0  # kW, for a car whose power is a series
_SAVE_SECONDS = 2.0  # for which an answer waits for the disk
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
        self._file = SessionFile(folder / "chargers.json", service.complain)
        self._changed, self._is_saved = asyncio.Event(), asyncio.Event()
        self._sessions: dict[str, ChargingSession] = {}
        self._chargers: dict[str, ChargePoint] = {}
        self._charger_of: dict[str, ChargePoint] = {}
        self._lifetimes: dict[str, float] = {}
        """By car, for the profiles of a charger that has its own `profile_seconds`."""
        table, cards, devices = self._table, Cards(file.player.cards), file.player.devices
        self._with_capacity = {car for car in devices if "capacity" in devices[car]}
        for charger, cars in setup.chargers.items():
            for car, wiring in cars.items():
                power = devices[car].get("power")
                self._sessions[car] = ChargingSession(
                    *(car, wiring, self._file.state_of(car), table.heartbeat, self._note),
                    speed=table.speed,
                    rating=power if isinstance(power, int | float) else _USUAL_RATING,
                    cards=cards,
                )
            self._chargers[charger] = ChargePoint(
                *(charger, [self._sessions[car] for car in cars], table.heartbeat, self._say),
                saved=self._wait_for_disk,
                wants_soc=bool(self._with_capacity & cars.keys()),
            )
            self._charger_of |= dict.fromkeys(cars, self._chargers[charger])
            seconds = (file.player.chargers or {}).get(charger, Charger()).profile_seconds or 0.0
            if (seconds := min(seconds, table.seconds)) > DEVICE_TIMEOUT * table.heartbeat:
                self._lifetimes |= dict.fromkeys(cars, seconds)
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
            if longest := max(self._lifetimes.values(), default=0.0):
                promise = longest + (PROMISE - DEVICE_TIMEOUT) * self._table.heartbeat
                self._say(
                    f"its profiles last up to {longest:g} s, so if it or a charger's connection "
                    f"fails, an overload may last up to {promise:g} s"
                )
            while True:
                self._changed.clear()
                self._tell_stays(time())
                self._tell_states_of_charge()
                await self._save_and_tell()
                if not self._changed.is_set():
                    self._is_saved.set()
                await self._changed.wait()

    def stays(self, now: float) -> dict[str, ExpectedStay]:
        """Of its cars, as they are or will be once the car is plugged in. Raises InputError."""
        stays = expected_stays(self._service.knowledge, self._table, {}, now)
        return {
            car: session.stay(self._by_card(session, stays[car], now), now)
            for car, session in self._sessions.items()
        }

    def _by_card(self, session: ChargingSession, usual: ExpectedStay, now: float) -> ExpectedStay:
        card = session.cards.terms_of(session.state.card)
        if card.energy is not None:
            usual = usual._replace(energy=card.energy)
        if card.leaves is not None:
            usual = usual._replace(leaves=time_of_leaving(card.leaves, self._table, now))
        return usual

    def plugged_in(self) -> dict[str, bool]:
        return {car: session.state.is_plugged for car, session in self._sessions.items()}

    def silent_chargers(self) -> list[str]:
        """The cars whose charger is not connected, or has stopped answering."""
        return [car for car, charger in self._charger_of.items() if charger.is_silent]

    # From the planner

    def _take_setpoints(self, home: HomeState) -> None:
        now, table = time(), self._table
        slot_ends = table.begins(table.slot_at(now) + 1) + _HANDOVER * table.heartbeat
        # Only the home's own allowance is firm for longer. What it borrows may be called back.
        firm = home.plan.allowance if home.plan else {}
        is_firm = all(most <= firm.get(name, 0.0) + 1e-6 for name, most in home.allowance.items())
        for car, session in self._sessions.items():
            power = home.setpoints.get((car, "charge"), 0.0)
            if power and not session.is_admitted:  # it is late, and others can use the power
                session.is_missed = True
            seconds = max(
                home.valid_seconds, _SHORTEST_OFFER, is_firm * self._lifetimes.get(car, 0)
            )
            until = math.floor(min(now + seconds, slot_ends) + 1e-6)
            session.advance(Offer(power if session.remaining else 0.0, until), now)
            self._catch_up(session, now)
            if session.is_news or session.is_missed:
                self._changed.set()
        for charger in self._chargers.values():
            charger.wake()
        excess = self._excess(now)
        self._has_seen_excess |= any(excess.values())
        if self._has_seen_excess:
            self._service.report_excess(excess if len(excess) > 1 else sum(excess.values()))

    def _excess(self, now: float) -> dict[str, float]:
        """By market, what chargers draw beyond their set-points."""
        excess = dict.fromkeys(self._markets, 0.0)
        for car, session in self._sessions.items():
            weights = self._weights[car] if len(excess) > 1 else dict.fromkeys(excess, 1.0)
            found = session.excess_by_market(weights)
            if car in self._lifetimes and self._charger_of[car].is_silent:
                # It has not heard of a cut, and follows its last profile to the end.
                above = max(session.accepted.power_at(now) - session.target.power, 0.0)
                found = {name: max(found[name], weights[name] * above) for name in weights}
            for market, power in found.items():
                excess[market] += power
        return excess

    def _catch_up(self, session: ChargingSession, now: float) -> None:
        """No plan can make up for what a car lacks in its last slot, as by a low voltage."""
        table, slot, leaves = self._table, self._table.slot_at(now), session.state.leaves
        if not (session.is_admitted and leaves):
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
            self._delivered_when_told[session.car] = session.had

    def _input(self, session: ChargingSession, stay: ExpectedStay, now: float) -> dict[str, object]:
        state = session.state
        told: dict[str, object] = {"energy": stay.energy, "leaves": _date(stay.leaves)}
        if session.is_admitted:
            session.settle(stay)
            return told | {"arrives": 0.0}
        # A time of leaving that is set beforehand does not mean that the car has come.
        is_expected = not (session.is_missed or state.is_plugged)
        if state.leaves and now < stay.arrives < stay.leaves and is_expected:
            return told | {"arrives": _date(stay.arrives)}
        return {"energy": 0.0, "leaves": 0.0}

    def _tell_energy(self, slot: int) -> None:
        """What each car will have had when that slot begins."""
        now, table = time(), self._table
        self._tell_stays(now)
        hours = self._hours_until(slot, now)
        values: Values = {}
        for car, session in self._sessions.items():
            state, told = session.state, self._delivered_when_told.get(car)
            is_staying = session.is_admitted and (state.leaves or 0.0) > table.begins(slot)
            if is_staying and told is not None:
                charged = max(session.had - told, 0.0) + session.expected_power() * hours
                values[car] = {"charged": charged}
        if values:
            self._tell(values)
        self._save_is_due = True  # the energies are saved once in a slot
        self._changed.set()

    def _tell_states_of_charge(self) -> None:
        """Each is an input like the user's own, and comes back as the energy that is needed."""
        for car, session in self._sessions.items():
            if session.new_soc is not None and session.is_admitted and not session.is_news:
                soc, session.new_soc = session.new_soc, None
                if car in self._with_capacity:
                    self._service.give({car: {"soc": soc}}, "OCPP")

    def _tell(self, values: Values) -> None:
        self._is_telling = True  # so that it is not taken for the user's own input
        try:
            self._service.give(values, "OCPP")
        finally:
            self._is_telling = False

    # The disk, the status and the log

    async def _wait_for_disk(self) -> None:
        self._is_saved.clear()
        self._changed.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._is_saved.wait(), _SAVE_SECONDS)

    async def _save_and_tell(self) -> None:
        """The disk goes first, so that a restart finds each transaction that has been told."""
        sessions, is_due, self._save_is_due = self._sessions, self._save_is_due, False
        counts = {car: len(one.transactions.untold) for car, one in sessions.items()}
        await self._file.save({car: one.state for car, one in sessions.items()}, is_due)
        for car, session in sessions.items():
            untold = session.transactions.untold
            for _ in range(min(counts[car], len(untold))):
                reading, must_be_saved = untold[0]
                if must_be_saved and self._file.is_behind and not self._file.has(reading.session):
                    break
                del untold[0]
                for listener in self.session_listeners:
                    listener(reading)

    def _warnings(self) -> Iterator[str]:
        for car, session in self._sessions.items():
            for problem in self._charger_of[car].problems(car):
                yield f"the charger of {car} {problem}"
            if session.is_connected and (own := session.problem()):
                yield own
            elif session.is_only_estimated:
                yield f"the charger of {car} sends no readings, so the car may get a little less"

    def _note(self, event: str | None) -> None:
        self._changed.set()
        if event:
            self._say(event)

    def _say(self, event: str) -> None:
        self._service.connection.log.info("%s", event)

    def _refuse(self, counter: str, what: str) -> None:
        self._service.count(counter)
        self._service.complain(f"refused {what[:300]}")


def _date(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).isoformat()
