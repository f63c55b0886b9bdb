"""A live player's topics: what comes on each goes to its planner, and the reverse."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic, time
from typing import TYPE_CHECKING
from urllib.parse import unquote

from nashmesh.config.kinds.market import OwnerFile
from nashmesh.config.kinds.market_tables import Feed
from nashmesh.live import inputs
from nashmesh.live.group_formation import MAX_MEMBERS, Call
from nashmesh.live.inputs import Values
from nashmesh.live.planner import Planner
from nashmesh.live.timetable import Timetable
from nashmesh.mqtt import large_documents
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.records.live import Plan

if TYPE_CHECKING:
    from nashmesh.simulation.faults import Injection

Take = Callable[[str, Callable[[], Values]], None]
"""Called with an input's topic, and a function that reads it or raises InputError."""


class TopicRouter:
    def __init__(
        self,
        file: OwnerFile,
        planner: Planner,
        timetable: Timetable,
        take: Take,
        injection: "Injection | None",
    ) -> None:
        self._name, self._planner, self._table, self._take = file.name, planner, timetable, take
        self._injection = injection
        self._unpackers: dict[str, large_documents.Unpacker] = {}
        self._feeds: dict[str, dict[tuple[str, str], Feed]] = {}
        for target, feed in file.player.inputs.items():
            device, _, key = target.rpartition(".")
            self._feeds.setdefault(feed.topic, {})[device, key] = feed

    def use(self, topics: Topics) -> list[str]:
        """Returns the filters to subscribe to."""
        self._topics, name = topics, self._name
        self._root = topics.of("call").removesuffix("call")
        own = topics.of("call", None), topics.of("pool", None, name), topics.of("plan", name)
        return [*own, topics.of("input", name), topics.of("input", name, None, None), *self._feeds]

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        planner, now = self._planner, time()
        if feeds := self._feeds.get(topic):
            self._take(topic, partial(_values, feeds, payload, retained))
            return
        try:
            match [unquote(level) for level in topic.removeprefix(self._root).split("/")]:
                case ["input", _]:
                    self._take(topic, partial(inputs.whole, payload, retained, now, self._table))
                case ["input", _, device, key]:
                    self._take(topic, partial(_values, {(device, key): None}, payload, retained))
                case ["plan", _] if payload:
                    planner.hear_plan(Plan.model_validate_json(payload), now)
                case ["call" | "pool", sender, *_] if retained or self._cut_off(sender):
                    pass
                case ["call", sender]:
                    if document := self._unpacked(sender, payload):
                        planner.hear_call(sender, Call.model_validate_json(document), now)
                case ["pool", sender, _]:
                    planner.hear_post(sender, payload, now)
                case _:
                    planner.counters["dropped_foreign"] += 1
        except ValueError:
            planner.counters["dropped_malformed"] += 1

    def flush(self, connection: Connection) -> None:
        planner, topics, name = self._planner, self._topics, self._name
        for call in planner.calls:
            pieces = large_documents.pack(call.model_dump_json(exclude_none=True).encode())
            self._send(connection, [(name, topics.of("call", name), piece) for piece in pieces])
        self._send(
            connection, [(to, topics.of("pool", name, to), post) for to, post in planner.posts]
        )
        for plan in planner.plans:
            connection.publish([(topics.of("plan", name), plan.model_dump_json().encode())], True)
        for plan in planner.in_force:
            connection.publish(
                [
                    (topics.of("setpoint", name, device, variable), _bare(values[0]))
                    for device, variables in plan.devices.items()
                    for variable, values in variables.items()
                ]
            )
        planner.calls, planner.posts, planner.plans, planner.in_force = [], [], [], []

    def _send(self, connection: Connection, messages: list[tuple[str, str, bytes]]) -> None:
        if not self._injection:
            if messages:
                connection.publish([(topic, payload) for _, topic, payload in messages])
            return
        for to, topic, payload in messages:
            for delay in self._injection.saboteur.delays(to, monotonic()):
                asyncio.get_running_loop().call_later(delay, connection.publish, [(topic, payload)])

    def _cut_off(self, sender: str) -> bool:
        return bool(self._injection and self._injection.saboteur.cut_off(sender, monotonic()))

    def _unpacked(self, sender: str, payload: bytes) -> bytes | None:
        if len(self._unpackers) > MAX_MEMBERS:
            self._unpackers.clear()
        return self._unpackers.setdefault(sender, large_documents.Unpacker()).add(payload)


def _values(
    targets: Mapping[tuple[str, str], Feed | None], payload: bytes, retained: bool
) -> Values:
    values: Values = {}
    for (device, key), feed in targets.items():
        values.setdefault(device, {})[key] = inputs.single(payload, retained, feed)
    return values


def _bare(value: float) -> bytes:
    """With no exponent, which not every reader takes."""
    return f"{value:.9f}".rstrip("0").rstrip(".").encode()
