"""MQTT discovery, by which a node appears in Home Assistant as one device.

Set-points and controls use the node's ordinary topics. Each other entity has a topic of its own
with a bare value, so that no template has to hold a name. The connection is a second one, since
the first one's will is the node's status.
"""

import asyncio
import hashlib
import json
import math
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from time import time
from typing import Any, NamedTuple

from nashmesh import __version__
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.errors import InputError, RefusedError
from nashmesh.integrations.cars import ExpectedStay, expected_stays, time_of_leaving
from nashmesh.live.io.routing import bare_number
from nashmesh.live.io.service import HomeState, LiveService
from nashmesh.live.model.inputs import Values
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.topics import BIRTH_TOPIC
from nashmesh.mqtt.transport import Connection

_POWER_UNITS = ("W", "kW", "MW", "GW")
_POWERS = ("charge", "discharge", "power", "output")
_LONGEST_STATE = 255  # characters
_MOST_ENERGY = 1000  # kWh
_REFUSED_SECONDS = 60.0
_TIME_OF_DAY = "^([01]?[0-9]|2[0-3]):[0-5][0-9]$"
# Both are rendered by Home Assistant, and so on the clock that its user sees.
_TO_NEXT_TIME = (
    "{% set time = today_at(value) %}"
    "{{ (time if time > now() else time + timedelta(days=1)).isoformat() }}"
)
_TO_TIME_OF_DAY = "{{ as_local(as_datetime(value)).strftime('%H:%M') }}"


class Entity(NamedTuple):
    place: tuple[str, ...]
    """It makes the entity's id, and its topic unless the options name one."""
    name: str
    options: dict[str, Any]
    value: bytes | None = None
    """None if it has none, or if the node publishes it anyway."""


class Discovery:
    """`stays_at_chargers` is given the time. Its stays are more exact than the planner's."""

    def __init__(
        self,
        service: LiveService,
        file: MarketPlayerFile,
        stays_at_chargers: Callable[[float], dict[str, ExpectedStay]] | None = None,
    ) -> None:
        self._stays_at_chargers = stays_at_chargers
        self._service, self._name, self._markets = service, file.name, list(file.markets)
        self._power = file.units.power if file.units else None
        self._money = file.units.money if file.units else None
        self._energy = f"{self._power}h" if self._power in _POWER_UNITS else None
        topics, broker = service.home_connection.topics, service.home_connection.broker.shared()
        self._config_topic = topics.discovery(file.name)
        self._availability = topics.of("entity", file.name, "available")
        will = self._availability, b"offline"
        session = Session(broker.own_id(), [BIRTH_TOPIC], self._hear_birth, will)
        self._connection = Connection(broker, session, self._introduce)
        self._home: HomeState | None = None
        self._announced: bytes | None = None
        self._leaves: dict[str, float] = {}
        """As inputs have said it. The planner itself keeps only whole slots."""
        service.listeners.append(self._publish)
        service.input_listeners.append(self._hear_input)

    async def run(self) -> None:
        staying = asyncio.create_task(self._stay_connected())
        try:
            await asyncio.shield(staying)
        finally:
            # A connection that is closed in good order leaves no will.
            self._connection.publish([(self._availability, b"offline")], retain=True)
            staying.cancel()
            await asyncio.gather(staying, return_exceptions=True)

    async def _stay_connected(self) -> None:
        while True:
            try:
                await self._connection.maintain(math.inf)
            except RefusedError as error:
                self._service.complain(f"--discovery: {error}")
                await asyncio.sleep(_REFUSED_SECONDS)

    def _hear_birth(self, _topic: str, payload: bytes, _retained: bool) -> None:
        if payload == b"online":
            self._introduce()

    def _introduce(self) -> None:
        self._announced = None
        if self._home:
            self._publish(self._home)

    def _hear_input(self, values: Values) -> None:
        now = time()
        for car, keys in values.items():
            if keys.get("leaves"):
                self._leaves[car] = time_of_leaving(keys["leaves"], self._service.timetable, now)
        if self._home and any(keys.keys() & {"energy", "leaves"} for keys in values.values()):
            self._publish(self._home)

    def _publish(self, home: HomeState) -> None:
        self._home = home
        if not self._connection.connected:
            return
        entities = [*self._of_node(home), *self._of_setpoints(home), *self._of_cars()]
        if (config := self._config(entities, home)) != self._announced:
            self._announced = config
            retained = [(self._config_topic, config), (self._availability, b"online")]
            self._connection.publish(retained, retain=True)
        states = [(self._topic(one), one.value) for one in entities if one.value is not None]
        self._connection.publish([(self._availability, b"online"), *states])

    def _topic(self, entity: Entity) -> str:
        return self._service.home_connection.topics.of("entity", self._name, *entity.place)

    def _config(self, entities: list[Entity], home: HomeState) -> bytes:
        device_id, components = self._config_topic.split("/")[-2], {}
        for entity in entities:
            key = hashlib.sha256(json.dumps(entity.place).encode()).hexdigest()[:12]
            component = {"platform": "sensor", "state_topic": self._topic(entity), **entity.options}
            if component["platform"] == "sensor":
                component["expire_after"] = math.ceil(home.valid_seconds)
            component |= {"name": entity.name, "unique_id": f"{device_id}_{key}"}
            components[key] = {key: one for key, one in component.items() if one is not None}
        device = {"name": f"nashmesh {self._name}", "model": "node", "sw_version": __version__}
        config = {
            "device": device | {"identifiers": [device_id], "manufacturer": "nashmesh"},
            "origin": {"name": "nashmesh", "sw_version": __version__},
            "availability_topic": self._availability,
            "components": components,
        }
        return json.dumps(config, separators=(",", ":")).encode()

    # The entities

    def _of_node(self, home: HomeState) -> Iterator[Entity]:
        states = {"device_class": "enum", "options": ["agreed", "pending", "alone", "waiting"]}
        state = home.plan.state if home.plan else "waiting"
        yield Entity(("state",), "State", states, state.encode())
        warnings = [warning for source in self._service.warning_sources for warning in source()]
        problem = (home.problem or "; ".join(warnings) or "OK")[:_LONGEST_STATE]
        yield Entity(("problem",), "Problem", {"entity_category": "diagnostic"}, problem.encode())
        per_energy = f"{self._money}/{self._energy}" if self._money and self._energy else None
        for market in self._markets:
            prefix = f"{market} " if len(self._markets) > 1 else ""
            if market in home.allowance:
                value = bare_number(home.allowance[market])
                yield Entity(("allowance", market), f"{prefix}Allowance", self._of_power(), value)
            prices = home.plan.prices.get(market) if home.plan else None
            value = bare_number(prices[0]) if prices else b"None"
            yield Entity(("price", market), f"{prefix}Price", _measured(per_energy, None, 3), value)

    def _of_setpoints(self, home: HomeState) -> Iterator[Entity]:
        topics = self._service.home_connection.topics
        for device, variable in home.setpoints:
            if variable in _POWERS:
                options = self._of_power()
            else:
                options = _measured({"stored": self._energy, "temperature": "°C"}.get(variable))
            options["state_topic"] = topics.of("setpoint", self._name, device, variable)
            yield Entity(("setpoint", device, variable), f"{device} {variable}", options)

    def _of_cars(self) -> Iterator[Entity]:
        topics = self._service.home_connection.topics
        for car, stay in self._stays(time()).items():
            number = {
                "platform": "number",
                "command_topic": topics.of("input", self._name, car, "energy"),
                "min": 0,
                "max": _MOST_ENERGY * (1000 if self._power == "W" else 1),
                "step": 0.1,
                "mode": "box",
                "unit_of_measurement": self._energy,
            }
            yield Entity(
                ("energy", car), f"{car} energy", number, bare_number(round(stay.energy, 1))
            )
            text = {
                "platform": "text",
                "command_topic": topics.of("input", self._name, car, "leaves"),
                "command_template": _TO_NEXT_TIME,
                "value_template": _TO_TIME_OF_DAY,
                "pattern": _TIME_OF_DAY,
            }
            date = datetime.fromtimestamp(stay.leaves, UTC).isoformat()
            yield Entity(("leaves", car), f"{car} leaves", text, date.encode())

    def _stays(self, now: float) -> dict[str, ExpectedStay]:
        knowledge, table = self._service.knowledge, self._service.timetable
        try:
            stays = expected_stays(knowledge, table, knowledge.known.latest, now)
            at_chargers = self._stays_at_chargers(now) if self._stays_at_chargers else {}
        except InputError:
            return {}
        for car in stays.keys() & self._leaves.keys():
            if self._leaves[car] > now:
                stays[car] = stays[car]._replace(leaves=self._leaves[car])
        return stays | at_chargers

    def _of_power(self) -> dict[str, Any]:
        return _measured(self._power, "power" if self._power in _POWER_UNITS else None)


def _measured(unit: str | None, kind: str | None = None, decimals: int = 2) -> dict[str, Any]:
    return {
        "unit_of_measurement": unit,
        "device_class": kind,
        "state_class": "measurement",
        "suggested_display_precision": decimals,
    }
