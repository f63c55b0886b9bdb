"""An agent's status topic and its log: how it is doing, and whether it has a twin."""

import asyncio
import logging
import os
from collections import Counter
from time import monotonic, time
from typing import Any, NoReturn

from nashmesh.errors import NashmeshError, StateError
from nashmesh.mqtt import large_documents
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.protocol.node import Node
from nashmesh.records.status import State, Status
from nashmesh.runtime.pace import SLOW_ROUNDS_SECONDS, status_seconds
from nashmesh.solver import outcome
from nashmesh.solver.base import AnySolver

_FEW_ROUNDS = 12
_LOG_SECONDS = 10.0
_LONG_WAIT = 5.0


class StatusPublisher:
    def __init__(
        self,
        node: Node,
        solver: AnySolver,
        topics: Topics,
        log: "logging.LoggerAdapter[logging.Logger]",
        injected: Counter[str],
    ) -> None:
        self._node, self._solver, self._log, self._injected = node, solver, log, injected
        self.topics = topics
        self.instance = os.urandom(8).hex()
        self._pause = status_seconds(None, 0, uptime=0.0)
        self._sent: list[bytes] = []
        self._unpacker = large_documents.Unpacker()
        self._started = self._logged = monotonic()
        self._twin: str | None = None
        self._leaving = False

    @property
    def topic(self) -> str:
        return self.topics.status(self._solver.name)

    @property
    def will(self) -> tuple[str, bytes]:
        offline = Status(player=self._solver.name, state="offline", instance=self.instance)
        return self.topic, offline.model_dump_json(exclude_defaults=True).encode()

    def counters(self) -> dict[str, int]:
        return dict(self._node.counters + self._injected)

    async def repeat(self, connection: Connection) -> NoReturn:
        while True:
            rounds, pause = self._node.rounds, self._pause
            await asyncio.sleep(pause)
            if 0 < self._node.rounds - rounds < _FEW_ROUNDS:  # slow rounds bring little news
                await asyncio.sleep(SLOW_ROUNDS_SECONDS - pause)
            self.publish(connection)
            if monotonic() >= self._logged + _LOG_SECONDS:
                self._logged = monotonic()
                self._log_progress(connection)

    def publish(self, connection: Connection) -> None:
        node, now = self._node, monotonic()
        if not connection.connected:
            return
        if node.stage:
            self._publish(connection, "done")
        elif node.is_held_up(now, max(self._pause, 1.0)):
            awaited = [link.name for link in node.awaited()]
            reason = connection.problem or node.describe_wait(now)
            self._publish(connection, "waiting", waiting_for=awaited, reason=reason)
        else:
            self._publish(connection, "running" if self._solver.progress else "starting")

    def farewell(self, connection: Connection, error: NashmeshError, asked_to: bool) -> None:
        state: State = "stopped" if asked_to else "failed"
        self._publish(connection, state, reason=error.public, exit_code=error.exit_code)
        self.leave_copies(connection)

    def _publish(self, connection: Connection, state: State, **more: Any) -> None:
        node = self._node
        status = outcome.status(
            self._solver,
            node.traffic,
            state,
            decisions=self._solver.player.share_decisions,
            instance=self.instance,
            time=time(),
            uptime=monotonic() - self._started,
            twin=self._twin,
            counters=self.counters(),
            **more,
        )
        document = status.model_dump_json().encode()
        self._pause = status_seconds(status.players, len(document), status.uptime)
        *pieces, last = self._sent = large_documents.pack(document)
        if pieces:
            connection.publish([(self.topic, piece) for piece in pieces])
        connection.publish([(self.topic, last)], retain=True)
        if self._leaving:  # the copies that we have left no longer fit
            self.leave_copies(connection)

    def leave_copies(self, connection: Connection) -> None:
        """A topic retains one message, so the other pieces of a last status each get their own."""
        self._leaving = True
        name, pieces = self._solver.name, enumerate(self._sent[:-1])
        if copies := [(self.topics.status_piece(name, place), piece) for place, piece in pieces]:
            connection.publish(copies, retain=True)

    def heard_own_topic(self, payload: bytes, retained: bool, connection: Connection) -> None:
        """Of two live agents with one name, the younger leaves.

        It does so only once the other has named it, which an old recording cannot do.
        """
        if retained or payload in self._sent:
            return
        try:
            other = Status.model_validate_json(self._unpacker.add(payload) or b"")
        except ValueError:
            return
        if other.instance == self.instance:
            if other.state == "offline":  # the late will of a connection that we have replaced
                self.publish(connection)
            return
        alive = other.state in ("starting", "running", "waiting")
        if alive and other.twin == self.instance:
            lead = other.uptime - (monotonic() - self._started)
            if lead > 0.5 or (lead > -0.5 and other.instance > self.instance):
                raise StateError(f"another agent named {other.player} is already in this run")
        if not alive or other.instance != self._twin:  # have the last word on our own topic
            self._twin = other.instance
            if other.state != "done":
                self.publish(connection)

    def _log_progress(self, connection: Connection) -> None:
        node, progress = self._node, self._solver.progress
        if connection.problem:
            self._log.warning("%s; still trying", connection.problem)
        elif node.is_held_up(monotonic(), _LONG_WAIT):
            self._log.warning("%s", node.describe_wait(monotonic()))
        elif progress and progress.residual is not None and not progress.ending:
            self._log.info("iteration %d, residual %.1e", progress.iteration, progress.residual)
