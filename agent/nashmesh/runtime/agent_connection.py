"""An agent's connection to its broker, for a single run and for live operation alike."""

import asyncio
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from time import monotonic, time
from typing import TYPE_CHECKING, Any, NoReturn

from nashmesh.mqtt import large_documents
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Handler, Session
from nashmesh.mqtt.dots import spelling
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.records.status import Status

if TYPE_CHECKING:
    from nashmesh.simulation.faults import Injection


class AgentConnection(Connection):
    """Spells topics as the broker needs them, keeps the status topic, and injects faults.

    `subscribe` is called with the topics whenever their spelling is set, and returns the filters.
    """

    def __init__(
        self,
        name: str,
        broker: Broker,
        run_id: str,
        subscribe: Callable[[Topics], Sequence[str]],
        on_message: Handler,
        on_connect: Callable[[], None],
        injection: "Injection | None" = None,
    ) -> None:
        self.log = logging.LoggerAdapter(logging.getLogger(__name__), {"player": name})
        self.topics = Topics(run_id, broker.topic_prefix)
        self.instance = os.urandom(8).hex()
        self.last_status: list[bytes] = []
        """The last status, in the pieces in which it was published."""
        self._name, self._client_id, self._started = name, broker.own_id(), monotonic()
        self._subscribe, self._on_message, self._after_connect = subscribe, on_message, on_connect
        self._faults = injection.saboteur if injection else None
        self._leaving = False
        super().__init__(broker, self._new_session(), self._connected)

    @property
    def status_topic(self) -> str:
        return self.topics.status(self._name)

    @property
    def uptime(self) -> float:
        return monotonic() - self._started

    @property
    def injected(self) -> Counter[str]:
        """The faults that were injected so far, by kind."""
        return self._faults.counters if self._faults else Counter()

    async def stay_connected(self, others: Sequence[str], timeout: float) -> NoReturn:
        """`others` are the names that appear in our topics."""
        connect = partial(self.open, timeout=timeout)
        self.topics = await spelling(self.topics, self._name, others, self._client_id, connect)
        self.session = self._new_session()
        await self.maintain(timeout)

    def send(self, messages: Iterable[tuple[str, str, bytes]]) -> None:
        """Publish messages to other players. Each is a receiver's name, a topic and a payload."""
        prompt = []
        for receiver, topic, payload in messages:
            for delay in self._faults.delays(receiver, monotonic()) if self._faults else (0.0,):
                if delay:
                    asyncio.get_running_loop().call_later(delay, self.publish, [(topic, payload)])
                else:
                    prompt.append((topic, payload))
        if prompt:
            self.publish(prompt)

    def is_cut_off(self, sender: str) -> bool:
        """Whether an injected partition lies between us."""
        return bool(self._faults and self._faults.cut_off(sender, monotonic()))

    def status_stamp(self) -> dict[str, Any]:
        """The fields of a status that say which process wrote it, and when."""
        return {"instance": self.instance, "time": time(), "uptime": self.uptime}

    def publish_status(self, status: Status) -> int:
        """Publish a status, and return its size in bytes."""
        document = status.model_dump_json().encode()
        *pieces, last = self.last_status = large_documents.pack(document)
        if pieces:
            self.publish([(self.status_topic, piece) for piece in pieces])
        self.publish([(self.status_topic, last)], retain=True)
        if self._leaving:  # the pieces that we have retained no longer fit
            self.retain_last_status()
        return len(document)

    def retain_last_status(self) -> None:
        """A topic retains one message, so the other pieces of a last status each get their own."""
        self._leaving = True
        copies = [
            (self.topics.status_piece(self._name, place), piece)
            for place, piece in enumerate(self.last_status[:-1])
        ]
        if copies:
            self.publish(copies, retain=True)

    def log_problem(self) -> bool:
        """Log what is wrong with the broker. Returns whether anything is."""
        if problem := self.problem:
            self.log.warning("%s; still trying", problem)
        return problem is not None

    def _new_session(self) -> Session:
        offline = Status(player=self._name, state="offline", instance=self.instance)
        will = self.status_topic, offline.model_dump_json(exclude_defaults=True).encode()
        return Session(self._client_id, self._subscribe(self.topics), self._on_message, will)

    def _connected(self) -> None:
        if not self.problem:
            self.log.info("connected to %s", self.broker.url)
        self._after_connect()
