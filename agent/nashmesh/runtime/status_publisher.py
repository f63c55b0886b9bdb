"""An agent's status and log in a single run: how it is doing, and whether it has a twin."""

import asyncio
from time import monotonic
from typing import Any, NoReturn

from nashmesh.errors import NashmeshError, StateError
from nashmesh.mqtt import large_documents
from nashmesh.protocol.node import Node
from nashmesh.records.status import State, Status
from nashmesh.runtime.agent_connection import AgentConnection
from nashmesh.runtime.pace import SLOW_ROUNDS_SECONDS, status_seconds
from nashmesh.solver import outcome
from nashmesh.solver.base import AnySolver

_FEW_ROUNDS = 12
_LOG_SECONDS = 10.0
_LONG_WAIT = 5.0


class StatusPublisher:
    def __init__(self, node: Node, solver: AnySolver, connection: AgentConnection) -> None:
        self._node, self._solver, self._connection = node, solver, connection
        self._pause = status_seconds(None, 0, uptime=0.0)
        self._unpacker = large_documents.Unpacker()
        self._logged = monotonic()
        self._twin: str | None = None

    def counters(self) -> dict[str, int]:
        return dict(self._node.counters + self._connection.injected)

    async def repeat(self) -> NoReturn:
        while True:
            rounds, pause = self._node.rounds, self._pause
            await asyncio.sleep(pause)
            if 0 < self._node.rounds - rounds < _FEW_ROUNDS:  # slow rounds change the status little
                await asyncio.sleep(SLOW_ROUNDS_SECONDS - pause)
            self.publish()
            if monotonic() >= self._logged + _LOG_SECONDS:
                self._logged = monotonic()
                self._log_progress()

    def publish(self) -> None:
        node, now = self._node, monotonic()
        if not self._connection.connected:
            return
        if node.stage:
            self._publish("done")
        elif node.is_held_up(now, max(self._pause, 1.0)):
            awaited = [link.name for link in node.awaited()]
            reason = self._connection.problem or node.describe_wait(now)
            self._publish("waiting", waiting_for=awaited, reason=reason)
        else:
            self._publish("running" if self._solver.progress else "starting")

    def farewell(self, error: NashmeshError, asked_to: bool) -> None:
        state: State = "stopped" if asked_to else "failed"
        self._publish(state, reason=error.public, exit_code=error.exit_code)
        self._connection.retain_last_status()

    def _publish(self, state: State, **more: Any) -> None:
        status = outcome.status(
            self._solver,
            self._node.traffic,
            state,
            decisions=self._solver.player.share_decisions,
            twin=self._twin,
            counters=self.counters(),
            **self._connection.status_stamp(),
            **more,
        )
        size = self._connection.publish_status(status)
        self._pause = status_seconds(status.players, size, status.uptime)

    def heard_own_topic(self, payload: bytes, retained: bool) -> None:
        """Watch for a twin: of two live agents with one name, the younger leaves.

        The younger leaves only once the older has named it, which an old recording cannot do.
        """
        own = self._connection
        if retained or payload in own.last_status:
            return
        try:
            other = Status.model_validate_json(self._unpacker.add(payload) or b"")
        except ValueError:
            return
        if other.instance == own.instance:
            if other.state == "offline":  # the late will of a connection that we have replaced
                self.publish()
            return
        alive = other.state in ("starting", "running", "waiting")
        if alive and other.twin == own.instance:
            lead = other.uptime - own.uptime
            if lead > 0.5 or (lead > -0.5 and other.instance > own.instance):
                raise StateError(f"another agent named {other.player} is already in this run")
        if not alive or other.instance != self._twin:  # have the last word on our own topic
            self._twin = other.instance
            if other.state != "done":
                self.publish()

    def _log_progress(self) -> None:
        node, progress, log = self._node, self._solver.progress, self._connection.log
        if self._connection.log_problem():
            return
        if node.is_held_up(monotonic(), _LONG_WAIT):
            log.warning("%s", node.describe_wait(monotonic()))
        elif progress and progress.residual is not None and not progress.ending:
            log.info("iteration %d, residual %.1e", progress.iteration, progress.residual)
