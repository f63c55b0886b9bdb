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
from contextlib import suppress
from datetime import UTC, datetime
from time import time
from typing import Any, NamedTuple
from urllib.parse import unquote

from nashmesh import __version__
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.errors import InputError, RefusedError
from nashmesh.integrations.car_watch import CarOutlook, CarWatch, WeeklySchedule
from nashmesh.integrations.cars import ExpectedStay
from nashmesh.live.io.routing import bare_number
from nashmesh.live.io.service import HomeState, LiveService
from nashmesh.live.model import inputs
from nashmesh.live.model.inputs import Values
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.topics import BIRTH_TOPIC, Topics
from nashmesh.mqtt.transport import Connection

_POWER_UNITS = ("W", "kW", "MW", "GW")
_POWERS = ("charge", "discharge", "power", "cooling", "output")
_CONTROLLED = {"energy", "leaves", "mode", "days"}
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
    """Without `cars`, it watches them itself, and `stays_at_chargers` is as for a `CarWatch`."""

    def __init__(
        self,
        service: LiveService,
        file: MarketPlayerFile,
        stays_at_chargers: Callable[[float], dict[str, ExpectedStay]] | None = None,
        cars: CarWatch | None = None,
    ) -> None:
        self._cars = cars or CarWatch(service, stays_at_chargers)
        self._service, self._name, self._markets = service, file.name, list(file.markets)
        self._power = file.units.power if file.units else None
        self._money = file.units.money if file.units else None
        self._energy = f"{self._power}h" if self._power in _POWER_UNITS else None
        topics, broker = service.home_connection.topics, service.home_connection.broker.shared()
        self._config_topic = topics.discovery(file.name)
        self._availability = topics.of("entity", file.name, "available")
        will = self._availability, b"offline"
        weekly = [one.of("input", file.name, None, "weekly", None) for one in topics.spellings()]
        filters = list(dict.fromkeys([BIRTH_TOPIC, self._config_topic, *weekly]))
        session = Session(broker.own_id(), filters, self._hear, will, any_filter=True)
        self._connection = Connection(broker, session, self._introduce)
        self._home: HomeState | None = None
        self._announced: dict[str, Any] | None = None
        self._earlier: dict[str, str] = {}
        """The platform of each component that has ever been announced."""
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

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == BIRTH_TOPIC:
            if payload == b"online":
                self._introduce()
        elif topic == self._config_topic:
            if retained:
                self._note_earlier(payload)
        elif not retained:
            *_, car, _, key = map(unquote, topic.split("/"))
            self._change_weekly(car, key, payload)

    def _note_earlier(self, config: bytes) -> None:
        """What an earlier process has announced, such as a car that has another name by now."""
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            components = json.loads(config)["components"]
            self._earlier |= {key: str(one["platform"]) for key, one in components.items()}
            self._introduce()

    def _change_weekly(self, car: str, key: str, payload: bytes) -> None:
        """An input is of the weekly schedule if it has `days`, and a control sends only one key."""
        outlook = self._cars.outlooks(time()).get(car)
        if outlook and outlook.weekly and key in WeeklySchedule._fields:
            with suppress(InputError):  # it is too large to be a value
                keys = {"days": outlook.weekly.days, key: inputs.single(payload)}
                self._service.give({car: keys}, "Home Assistant")

    def _introduce(self) -> None:
        self._announced = None
        if self._home:
            self._publish(self._home)

    def _hear_input(self, values: Values) -> None:
        if self._home and any(keys.keys() & _CONTROLLED for keys in values.values()):
            self._publish(self._home)

    def _publish(self, home: HomeState) -> None:
        self._home = home
        if not self._connection.connected:
            return
        entities = [*self._of_node(home), *self._of_setpoints(home), *self._of_cars()]
        components = self._components(entities, home)
        if components != self._announced:
            self._announced = components
            # Home Assistant removes a component that has only a platform, and keeps one left out.
            gone = {k: {"platform": one} for k, one in self._earlier.items() if k not in components}
            configs = [components | gone, components] if gone else [components]
            retained = [(self._config_topic, self._config(one)) for one in configs]
            self._connection.publish([*retained, (self._availability, b"online")], retain=True)
            self._earlier |= {key: one["platform"] for key, one in components.items()}
        states = [(self._topic(one), one.value) for one in entities if one.value is not None]
        self._connection.publish([(self._availability, b"online"), *states])

    @property
    def _topics(self) -> Topics:
        return self._service.home_connection.topics

    def _topic(self, entity: Entity) -> str:
        return self._topics.of("entity", self._name, *entity.place)

    def _components(self, entities: list[Entity], home: HomeState) -> dict[str, Any]:
        device_id, components = self._config_topic.split("/")[-2], {}
        for entity in entities:
            key = hashlib.sha256(json.dumps(entity.place).encode()).hexdigest()[:12]
            component = {"platform": "sensor", "state_topic": self._topic(entity), **entity.options}
            if component["platform"] == "sensor":
                component["expire_after"] = math.ceil(home.valid_seconds)
            component |= {"name": entity.name, "unique_id": f"{device_id}_{key}"}
            components[key] = {key: one for key, one in component.items() if one is not None}
        return components

    def _config(self, components: dict[str, Any]) -> bytes:
        device_id = self._config_topic.split("/")[-2]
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
        sentences = [
            *(one.message for one in home.alerts),
            *filter(None, [home.problem]),
            *warnings,
        ]
        problem = ("; ".join(dict.fromkeys(sentences)) or "OK")[:_LONGEST_STATE]
        yield Entity(("problem",), "Problem", {}, problem.encode())
        per_energy = f"{self._money}/{self._energy}" if self._money and self._energy else None
        for market in self._markets:
            prefix = f"{market} " if len(self._markets) > 1 else ""
            if market in home.allowance:
                value = bare_number(home.allowance[market])
                yield Entity(("allowance", market), f"{prefix}Allowance", self._of_power(), value)
            prices = home.plan.tariff.get(market) if home.plan else None
            value = bare_number(prices[0]) if prices else b"None"
            yield Entity(("price", market), f"{prefix}Price", _measured(per_energy, None, 3), value)

    def _of_setpoints(self, home: HomeState) -> Iterator[Entity]:
        topics = self._topics
        for device, variable in home.setpoints:
            if variable in _POWERS:
                options = self._of_power()
            else:
                options = _measured({"stored": self._energy, "temperature": "°C"}.get(variable))
            options["state_topic"] = topics.of("setpoint", self._name, device, variable)
            yield Entity(("setpoint", device, variable), f"{device} {variable}", options)

    def _of_cars(self) -> Iterator[Entity]:
        for car, one in self._cars.outlooks(time()).items():
            yield from self._controls(car, one)
            yield from self._weekly_controls(car, one.weekly)
            full_at = (
                datetime.fromtimestamp(one.full_at, UTC).isoformat() if one.full_at else "None"
            )
            timestamp = {"device_class": "timestamp"}
            yield Entity(("full", car), f"{car} full at", timestamp, full_at.encode())
            cost = b"None" if one.cost is None else bare_number(round(one.cost, 2))
            yield Entity(("cost", car), f"{car} cost", _measured(self._money), cost)
            month = bare_number(round(one.month.energy, 2))
            options = _measured(self._energy) | {"state_class": "total_increasing"}
            yield Entity(("month", car), f"{car} this month", options, month)

    def _controls(self, car: str, one: CarOutlook) -> Iterator[Entity]:
        def topic(key: str) -> dict[str, str]:
            return {"command_topic": self._topics.of("input", self._name, car, key)}

        modes = {"platform": "select", "options": ["plan", "now", "off"]}
        yield Entity(("mode", car), f"{car} mode", modes | topic("mode"), one.mode.encode())
        energy = bare_number(round(one.energy, 1))
        yield Entity(("energy", car), f"{car} energy", self._energy_box() | topic("energy"), energy)
        text = {
            "platform": "text",
            "command_template": _TO_NEXT_TIME,
            "value_template": _TO_TIME_OF_DAY,
            "pattern": _TIME_OF_DAY,
        }
        date = datetime.fromtimestamp(one.leaves, UTC).isoformat()
        yield Entity(("leaves", car), f"{car} leaves", text | topic("leaves"), date.encode())

    def _weekly_controls(self, car: str, weekly: WeeklySchedule | None) -> Iterator[Entity]:
        if weekly is None:
            return
        clock = {"platform": "text", "pattern": _TIME_OF_DAY}
        controls = {
            "days": ({"platform": "text"}, ", ".join(weekly.days).encode()),
            "arrives": (clock, weekly.arrives.encode()),
            "leaves": (clock, weekly.leaves.encode()),
            "energy": (self._energy_box(), bare_number(weekly.energy)),
        }
        for key, (options, value) in controls.items():
            topic = {"command_topic": self._topics.of("input", self._name, car, "weekly", key)}
            yield Entity(("weekly", car, key), f"{car} weekly {key}", options | topic, value)

    def _energy_box(self) -> dict[str, Any]:
        return {
            "platform": "number",
            "min": 0,
            "max": _MOST_ENERGY * (1000 if self._power == "W" else 1),
            "step": 0.1,
            "mode": "box",
            "unit_of_measurement": self._energy,
        }

    def _of_power(self) -> dict[str, Any]:
        return _measured(self._power, "power" if self._power in _POWER_UNITS else None)


def _measured(unit: str | None, kind: str | None = None, decimals: int = 2) -> dict[str, Any]:
    return {
        "unit_of_measurement": unit,
        "device_class": kind,
        "state_class": "measurement",
        "suggested_display_precision": decimals,
    }
