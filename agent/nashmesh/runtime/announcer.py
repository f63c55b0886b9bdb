"""An agent's status topic and its log: how it is doing, and whether it has a twin."""

import asyncio
import logging
import os
from collections import Counter
from time import monotonic, time
from typing import Any, NoReturn

from nashmesh.errors import NashmeshError, StateError
from nashmesh.mqtt import topics
from nashmesh.mqtt.transport import Connection
from nashmesh.protocol.node import Node
from nashmesh.records.status import State, Status
from nashmesh.solver import outcome
from nashmesh.solver.base import AnySolver

_STATUS_SECONDS, _FEW_ROUNDS = 0.5, 12
_LOG_SECONDS = 10.0
_LONG_WAIT = 1.0
_LARGEST_STATUS = 2**20


class Announcer:
    def __init__(
        self,
        node: Node,
        solver: AnySolver,
        run_id: str,
        log: "logging.LoggerAdapter[logging.Logger]",
        injected: Counter[str],
    ) -> None:
        self._node, self._solver, self._log, self._injected = node, solver, log, injected
        name = solver.name
        self.instance = os.urandom(8).hex()
        self.topic = topics.status(run_id, name)
        offline = Status(player=name, state="offline", instance=self.instance)
        self.will = self.topic, offline.model_dump_json(exclude_defaults=True).encode()
        self._started = self._logged = monotonic()
        self._twin: str | None = None

    def counters(self) -> dict[str, int]:
        return dict(self._node.counters + self._injected)

    async def repeat(self, connection: Connection) -> NoReturn:
        while True:
            rounds = self._node.rounds
            await asyncio.sleep(_STATUS_SECONDS)
            if 0 < self._node.rounds - rounds < _FEW_ROUNDS:  # slow rounds bring little news
                await asyncio.sleep(3 * _STATUS_SECONDS)
            self.publish(connection)
            if monotonic() >= self._logged + _LOG_SECONDS:
                self._logged = monotonic()
                self._log_progress(connection)

    def publish(self, connection: Connection) -> None:
        node, now = self._node, monotonic()
        if node.stage:
            self._publish(connection, "done")
        elif node.waited(now) >= _LONG_WAIT:
            awaited = [link.name for link in node.awaited()]
            self._publish(
                connection, "waiting", waiting_for=awaited, reason=node.describe_wait(now)
            )
        else:
            self._publish(connection, "running" if self._solver.progress else "starting")

    def farewell(self, connection: Connection, error: NashmeshError, asked_to: bool) -> None:
        state: State = "stopped" if asked_to else "failed"
        self._publish(connection, state, reason=error.public, exit_code=error.exit_code)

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
        connection.publish([(self.topic, status.model_dump_json().encode())], retain=True)

    def heard_own_topic(self, payload: bytes, retained: bool, connection: Connection) -> None:
        """Of two live agents with one name, the younger leaves.

        It does so only once the other has named it, which an old recording cannot do.
        """
        if retained or len(payload) > _LARGEST_STATUS:
            return
        try:
            other = Status.model_validate_json(payload)
        except ValueError:
            return
        if other.instance == self.instance:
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
        elif node.waited(monotonic()) >= 5 * _LONG_WAIT:
            self._log.warning("%s", node.describe_wait(monotonic()))
        elif progress and progress.residual is not None and not progress.ending:
            self._log.info("iteration %d, residual %.1e", progress.iteration, progress.residual)
