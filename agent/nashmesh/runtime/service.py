"""One player as an async service: its node, driven by a broker, a clock and a disk."""

import asyncio
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import TYPE_CHECKING

from nashmesh.errors import NashmeshError, UnreachableError
from nashmesh.game.trader import Member
from nashmesh.methods import solver_for
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import OVERSIZED
from nashmesh.mqtt.permissions import require_write_access
from nashmesh.mqtt.topics import Topics
from nashmesh.protocol.ledger import Stage
from nashmesh.protocol.node import Node
from nashmesh.results import Solution
from nashmesh.runtime.agent_connection import AgentConnection
from nashmesh.runtime.status_publisher import StatusPublisher
from nashmesh.settings import Settings
from nashmesh.solver import outcome
from nashmesh.storage.state_folder import StateFolder

if TYPE_CHECKING:
    from nashmesh.simulation.faults import Injection

_ROUNDS_AT_A_TIME = 50  # before the event loop gets a turn, when catching up or playing alone


class StoppedError(NashmeshError):
    """The service was asked to stop before the run ended."""

    exit_code = 143


class Service:
    def __init__(
        self,
        player: Member,
        settings: Settings,
        broker: Broker,
        folder: StateFolder,
        *,
        run_id: str,
        timeout: float,
        injection: "Injection | None" = None,
    ) -> None:
        self._folder, self._injection = folder, injection
        self._loop = asyncio.get_running_loop()
        saved = folder.checkpoint
        self.solver = solver_for(player, settings, saved and saved.progress, folder.secret)
        self.node = node = Node(self.solver, folder.epoch, saved, now=monotonic(), timeout=timeout)
        self._connection = AgentConnection(
            player.name, broker, run_id, self._use, self._on_message, self._on_connect, injection
        )
        self._log = self._connection.log
        self._status = StatusPublisher(node, self.solver, self._connection)
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._saving: asyncio.Task[None] | None = None
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._stopping = asyncio.Event()
        self._solution: Solution | None = None

    async def run(
        self, on_solution: Callable[[Solution], None] = lambda _: None, linger: float = 0.0
    ) -> Solution:
        """Play until the run has ended and no neighbour needs us, then stay for `linger` seconds.

        However it ends, the latest state is saved.
        """
        self._on_solution = on_solution
        if self.node.stage > Stage.RUNNING:
            self._log.info("this run has finished before; here is its result again")
            await self._publish_solution()
        elif self._folder.checkpoint:
            self._log.info("resuming from iteration %d", self._folder.checkpoint.progress.iteration)
        tasks = [
            asyncio.create_task(
                self._connection.stay_connected(self.solver.neighbours, self.node.timeout)
            ),
            asyncio.create_task(self._status.repeat()),
            asyncio.create_task(self._look_for_denials()),
        ]
        for task in tasks:
            task.add_done_callback(self._task_ended)
        try:
            self._work()
            await self._until_gone(linger)
        finally:
            if self._alarm:
                self._alarm.cancel()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        assert self._solution is not None
        return self._solution

    def stop(self) -> None:
        """Save and leave, as on SIGTERM."""
        self._stopping.set()
        stopped = StoppedError("stopped; start it again with the same state folder to resume")
        self._end(self.node.failure or stopped)

    def _use(self, topics: Topics) -> list[str]:
        name, others = self.solver.name, self.solver.neighbours
        self._out = [topics.edge(name, other) for other in others]
        self._in = {topics.edge(other, name): link for link, other in enumerate(others)}
        return [topics.edge(None, name), topics.status(name)]

    async def _until_gone(self, linger: float) -> None:
        failure = None
        try:
            await self._ended
        except NashmeshError as error:
            failure = error
        finally:
            if self._saving:
                await asyncio.wait([self._saving])
        if self.node.ledger.unsaved:
            try:
                await self._save()
            except NashmeshError as error:
                failure = failure or error
        if failure and self.node.stage == Stage.RUNNING:
            self._status.farewell(failure, isinstance(failure, StoppedError))
            raise failure
        self._flush()
        self._status.publish()
        self._connection.retain_last_status()
        with suppress(TimeoutError):
            async with asyncio.timeout(linger):
                await self._stopping.wait()

    def _end(self, error: BaseException | None = None) -> None:
        if self._ended.done():
            return
        if error is None:
            self._ended.set_result(None)
        else:
            self._ended.set_exception(error)

    def _task_ended(self, task: "asyncio.Task[object]") -> None:
        if not task.cancelled() and (error := task.exception()):
            self._end(error)

    async def _look_for_denials(self) -> None:
        """An ACL drops our messages silently, so ask the broker if neighbours never answer."""
        await asyncio.sleep(min(3.0, self.node.timeout / 3))
        while not self._connection.connected:
            await asyncio.sleep(1.0)
        unheard = [
            topic for topic, link in zip(self._out, self.node.links, strict=True) if not link.heard
        ]
        if unheard and not (self.node.stage or self._connection.problem):
            await require_write_access(self._connection.broker, unheard)

    def _on_connect(self) -> None:
        self._status.publish()
        self.node.connected(monotonic())
        self._work()

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        node, link = self.node, self._in.get(topic)
        try:
            if link is None and topic == self._connection.status_topic:
                self._status.heard_own_topic(payload, retained)
            elif link is None or retained:
                node.counters["dropped_oversized" if topic == OVERSIZED else "dropped_foreign"] += 1
            elif not self._connection.is_cut_off(node.links[link].name):
                node.receive(link, payload, monotonic())
                if node.outgoing or node.ready or node.stage or node.gone:
                    self._work()
        except Exception as error:  # or the MQTT client would swallow it
            self._end(error)

    def _work(self) -> None:
        """Do all that the node can do now, send what it says, and wake up when it wants."""
        node = self.node
        if self._ended.done():
            self._flush()
            return
        try:
            self._advance()
        except Exception as error:
            self._end(error)
        self._flush()
        now = monotonic()
        if node.gone:
            failure = node.failure
            if isinstance(failure, UnreachableError) and self._connection.problem:
                failure = UnreachableError(
                    f"{self._connection.problem} (tried for {node.timeout:g} s)"
                )
            self._end(failure)
            return
        if self._saving is None and node.ledger.due(now):
            self._saving = asyncio.create_task(self._save())
            self._saving.add_done_callback(self._after_saving)
        if node.deadline < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at = node.deadline
            self._alarm = self._loop.call_later(max(node.deadline - now, 0.001), self._wake)

    def _advance(self) -> None:
        node = self.node
        for _ in range(_ROUNDS_AT_A_TIME):
            if not node.ready:
                return
            if self._injection:
                self._inject(self._injection)
            if not self.solver.may_take_long:
                node.advance(monotonic())
            elif collected := node.collect(monotonic()):
                # A daemon thread, so that a gradient that never returns cannot keep us alive.
                threading.Thread(target=self._compute, args=collected, daemon=True).start()
        self._loop.call_soon(self._work)

    def _compute(self, heard: object) -> None:
        def post() -> None:
            if not self._ended.done():
                self.node.post(next_round, monotonic())
                self._work()

        with suppress(RuntimeError):  # the loop may have closed meanwhile
            try:
                next_round = self.node.compute(heard)
            except Exception as error:
                self._loop.call_soon_threadsafe(self._end, error)
            else:
                self._loop.call_soon_threadsafe(post)

    def _inject(self, injection: "Injection") -> None:
        for event in injection.saboteur.reached(self.node.rounds, monotonic()):
            self._status.publish()
            injection.on_event(event)

    def _flush(self) -> None:
        outgoing, self.node.outgoing, links = self.node.outgoing, [], self.node.links
        self._connection.send((links[k].name, self._out[k], frame) for k, frame in outgoing)

    def _wake(self) -> None:
        self._alarm_at = math.inf
        self.node.tick(monotonic())
        self._work()

    async def _save(self) -> None:
        checkpoint = self.node.ledger.checkpoint()
        if checkpoint.stage > Stage.RUNNING and self._solution is None:
            await self._publish_solution()
        await asyncio.to_thread(self._folder.save, checkpoint)
        self.node.saved(checkpoint, monotonic())

    def _after_saving(self, task: "asyncio.Task[None]") -> None:
        self._saving = None
        self._task_ended(task)
        if self.node.stage:
            self._status.publish()
        self._work()

    async def _publish_solution(self) -> None:
        own = outcome.finished(self.solver, self.node.traffic, counters=self._status.counters())
        solution = Solution.joined([own])
        await asyncio.to_thread(self._folder.save_solution, solution)
        self._solution = solution
        self._on_solution(solution)
