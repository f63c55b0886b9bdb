"""Simulated homes on a real broker, so that a trial shows what a site would draw."""

import asyncio
import json
import logging
import math
import random
from collections import defaultdict
from contextlib import suppress
from time import time
from typing import NamedTuple, NoReturn
from urllib.parse import unquote

from nashmesh.live.io.routing import bare_number
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.topics import Topics, level
from nashmesh.mqtt.transport import Connection
from nashmesh.records.live import Plan
from nashmesh.simulation.site.simulated_home import SimulatedHome

log = logging.getLogger(__name__)

_KEPT_SLOTS = 3
_FIRST_PAUSE = 0.1  # seconds, until a plan has told the heartbeat


class Chances(NamedTuple):
    """In each slot and home."""

    arrivals: float = 0.0
    ovens: float = 0.0


class Rehearsal:
    """The homes of one `player`, or of all and with a meter for each market.

    Without `chances` it only adds up what the devices draw, and publishes nothing.
    """

    def __init__(
        self, broker: Broker, run_id: str | None, player: str | None, chances: Chances | None
    ) -> None:
        self._chances, self._has_all_homes = chances, player is None
        self._homes: dict[tuple[str, str], SimulatedHome] = {}
        """By the run's part of a topic, and the player's level in it."""
        self._peaks: dict[int, dict[str, float]] = {}
        filters = {
            topic
            for one in Topics(run_id, broker.topic_prefix).spellings()
            for topic in (one.of("plan", player), one.of("setpoint", player, None, None))
        }
        session = Session(broker.own_id(), sorted(filters), self._hear, any_filter=True)
        self.connection = Connection(broker, session)
        self._levels_of_run = Topics(run_id, broker.topic_prefix).root.count("/")

    async def run(self) -> None:
        """Until it is cancelled."""
        beating = asyncio.create_task(self._beat())
        try:
            await self.connection.maintain(math.inf)
        finally:
            beating.cancel()

    def peaks(self, slot: int) -> dict[str, float]:
        """The most that was drawn in each market during one of the last slots."""
        return self._peaks.get(slot, {})

    def _hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        *run, rest = topic.split("/", self._levels_of_run)
        kind, player, *place = rest.split("/")
        key = "/".join(run), player
        if key not in self._homes:
            self._homes[key] = SimulatedHome(*(self._chances or Chances()), random.Random())
        with suppress(ValueError):
            if kind == "plan":
                self._homes[key].hear_plan(Plan.model_validate_json(payload))
            else:
                device, variable = map(unquote, place)
                self._homes[key].hear_setpoint((device, variable), float(payload), time())

    async def _beat(self) -> NoReturn:
        """Meters are read once in a heartbeat, and never just as a slot begins."""
        while True:
            messages = self._read_meters(time())
            if self._chances and messages:
                self.connection.publish(messages)
            beats = [home.heartbeat for home in self._homes.values() if home.heartbeat]
            pause = min(beats, default=_FIRST_PAUSE)
            await asyncio.sleep(pause - (time() + pause / 2) % pause)

    def _read_meters(self, now: float) -> list[tuple[str, bytes]]:
        messages = []
        totals: dict[tuple[str, str], float] = defaultdict(float)
        for (run, player), home in self._homes.items():
            if report := home.advance(now):
                messages.append((f"{run}/input/{player}", json.dumps(report).encode()))
            while home.events:
                log.info("%s: %s", unquote(player), home.events.pop(0))
            if (power := home.power(now)) is not None:
                messages.append((f"{run}/input/{player}/meter/power", bare_number(power)))
                for market in home.markets:
                    totals[run, market] += power
        for (run, market), total in totals.items():
            self._note_peak(market, total)
            if self._has_all_homes:
                messages.append((f"{run}/market/{level(market)}/power", bare_number(total)))
        return messages

    def _note_peak(self, market: str, total: float) -> None:
        slot = max(home.slot for home in self._homes.values())
        self._peaks = {k: peaks for k, peaks in self._peaks.items() if abs(k - slot) <= _KEPT_SLOTS}
        peaks = self._peaks.setdefault(slot, {})
        peaks[market] = max(peaks.get(market, total), total)
