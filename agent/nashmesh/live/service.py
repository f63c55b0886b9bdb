"""A live player as an async service: its planner, driven by a broker, the clock and a disk."""

import asyncio
import logging
import math
import os
from collections import Counter
from collections.abc import Callable
from functools import partial
from time import monotonic, time
from typing import TYPE_CHECKING

from nashmesh.config.kinds.market import OwnerFile
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError, StateError
from nashmesh.live.folder import Journal, LiveFolder
from nashmesh.live.home import Home
from nashmesh.live.inputs import StaleError, Values
from nashmesh.live.knowledge import Known
from nashmesh.live.planner import Planner
from nashmesh.live.reports import Reports
from nashmesh.live.routing import TopicRouter
from nashmesh.live.timetable import Term, Timetable
from nashmesh.live.two_phase_commit import Promises
from nashmesh.mqtt import large_documents
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.dots import spelling
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.records.live import Plan
from nashmesh.records.status import State, Status
from nashmesh.settings import Settings

if TYPE_CHECKING:
    from nashmesh.simulation.faults import Injection

_STATUS_SECONDS = 3.0
_LONGEST_SLEEP = 1.0  # so that a step of the clock is noticed
_INPUT_SAVES, _COMPLAINTS = 3, 5  # in a slot


class LiveService:
    def __init__(
        self,
        file: OwnerFile,
        sources: Sources,
        settings: Settings,
        broker: Broker,
        folder: LiveFolder,
        *,
        run_id: str,
        term: Term,
        injection: "Injection | None" = None,
    ) -> None:
        self.name, self._folder, self._injection = file.name, folder, injection
        self._loop = asyncio.get_running_loop()
        self._log = logging.LoggerAdapter(logging.getLogger(__name__), {"player": file.name})
        self._table = table = Timetable.of(file, term)
        self._journal = journal = _resumed(folder.journal, file.name, run_id, table, term)
        self._home = Home(file, sources, settings, table, journal.known)
        plans = {plan.slot: plan for plan in journal.plans}
        self._planner = Planner(self._home, table, Promises(plans, journal.settled), os.urandom)
        upcoming = table.being_planned(time())
        self._last = upcoming + term.slots if term.last is None and term.slots else term.last
        shares = file.trader_for(table.window(sources, upcoming)).share_decisions
        self._reports = Reports(table.seconds, shares)

        self._instance, self._started = os.urandom(8).hex(), monotonic()
        self._board = TopicRouter(file, self._planner, table, self._take, injection)
        self._topics, self._client_id = Topics(run_id, broker.topic_prefix), broker.own_id()
        self._connection = Connection(broker, self._session(), self._on_connect)
        self._wake = asyncio.Event()
        self._stopping = self._new_inputs = False
        self._this_slot: Counter[str] = Counter()
        self._slot = upcoming
        self._disk_problem: str | None = None

    async def run(self, on_plan: Callable[[Plan], None] = lambda _: None) -> None:
        """Until its term is over or it is stopped. No fault of the network or an input ends it."""
        self._on_plan = on_plan
        first = self._table.being_planned(time()) + 1
        if not self._planner.keeper.may_plan(first - 1):
            self._log.info("the next plan is due in %.0f s", self._table.opens(first) - time())
        helpers = [asyncio.create_task(one) for one in (self._stay_connected(), self._announce())]
        for task in helpers:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._serve()
            for task in helpers:
                if task.done():
                    task.result()
        finally:
            await self._save()
            self._publish_status("stopped")
            for task in helpers:
                task.cancel()
            await asyncio.gather(*helpers, return_exceptions=True)

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def _serve(self) -> None:
        planner, table = self._planner, self._table
        while not self._stopping:
            self._wake.clear()
            planner.advance(now := time())
            if (slot := table.slot_at(now)) != self._slot:
                self._slot, self._this_slot = slot, Counter()
            self._board.flush(self._connection)
            self._take_note()
            if self._last is not None and slot >= self._last and not planner.keeper.unsaved:
                return
            if self._save_is_due():
                await self._save()
                continue
            pause = min(planner.deadline(now) - time(), _LONGEST_SLEEP)
            alarm = self._loop.call_later(max(pause, 0.001), self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    def _take_note(self) -> None:
        planner = self._planner
        shown, planner.shown = planner.shown, []
        for one in shown:
            self._reports.add(one)
            self._on_plan(one.draft.plan)
        if shown and shown[-1].draft.plan.state != "pending":
            if problem := self._problem():
                self._log.warning("%s", problem)
            self._publish_status()
        if self._injection:
            for event in self._injection.saboteur.reached(planner.rounds, monotonic()):
                self._injection.on_event(event)

    # The disk

    def _save_is_due(self) -> bool:
        """Inputs may come every second, and an SD card must last for years."""
        if self._this_slot["failed_saves"] >= _INPUT_SAVES:
            return False
        if self._new_inputs and self._this_slot["input_saves"] < _INPUT_SAVES:
            self._this_slot["input_saves"] += 1
            return True
        return self._planner.keeper.unsaved

    async def _save(self) -> None:
        keeper, self._new_inputs = self._planner.keeper, False
        promises = keeper.promises
        news = {"settled": promises.settled, "plans": list(promises.plans.values())}
        journal = self._journal.model_copy(update=news | {"known": self._home.knowledge.known})
        try:
            if journal != self._folder.journal:
                await asyncio.to_thread(self._folder.save, journal)
        except StateError as error:
            self._this_slot["failed_saves"] += 1
            self._disk_problem = str(error)
            self._complain(self._disk_problem)
        else:
            self._folder.journal, self._disk_problem = journal, None
            keeper.saved(promises)

    # The broker

    def _session(self) -> Session:
        def hear(topic: str, payload: bytes, retained: bool) -> None:
            self._board.hear(topic, payload, retained)
            self._wake.set()

        offline = Status(player=self.name, state="offline", instance=self._instance)
        will = self._topics.status(self.name), offline.model_dump_json(exclude_defaults=True)
        return Session(
            self._client_id, self._board.use(self._topics), hear, (will[0], will[1].encode())
        )

    async def _stay_connected(self) -> None:
        connection = self._connection
        connect = partial(connection.open, timeout=math.inf)
        # Any member may have a dot in its name, so all must ask.
        self._topics = await spelling(self._topics, self.name, ["."], self._client_id, connect)
        connection.session = self._session()
        await connection.maintain(math.inf)

    def _on_connect(self) -> None:
        if not self._connection.problem:
            self._log.info("connected to %s", self._connection.broker.url)
        self._planner.connected(time())
        self._publish_status()
        self._wake.set()

    def _take(self, topic: str, read: Callable[[], Values]) -> None:
        counters = self._planner.counters
        try:
            self._new_inputs |= self._home.knowledge.take(read(), time())
        except InputError as error:
            counters["inputs_stale" if isinstance(error, StaleError) else "inputs_refused"] += 1
            self._complain(f"left out an input on {topic[:200]}: {str(error)[:300]}")
        else:
            counters["inputs_taken"] += 1

    def _complain(self, message: str) -> None:
        self._this_slot["complaints"] += 1
        if self._this_slot["complaints"] <= _COMPLAINTS:
            self._log.warning("%s", message)

    # The status

    def _problem(self) -> str | None:
        settled_in = monotonic() > self._started + _STATUS_SECONDS  # connecting takes a moment
        causes = (
            self._disk_problem,
            self._connection.problem if settled_in else None,
            self._planner.problem,
        )
        return next(filter(None, [*causes, self._home.trouble]), None)

    async def _announce(self) -> None:
        while True:
            await asyncio.sleep(_STATUS_SECONDS)
            self._publish_status()

    def _publish_status(self, state: State | None = None) -> None:
        injected = self._injection.saboteur.counters if self._injection else Counter()
        trouble = self._home.trouble and self._home.trouble.partition(":")[0]  # the rest is private
        reason = self._disk_problem or self._planner.problem or trouble
        status = Status(
            player=self.name,
            state=state or ("waiting" if reason else "running"),
            reason=reason,
            instance=self._instance,
            time=time(),
            uptime=monotonic() - self._started,
            algorithm="newton",
            rounds=self._planner.rounds,
            counters=dict(self._planner.counters + injected),
            **self._reports.fields,
        )
        topic = self._topics.status(self.name)
        *pieces, last = large_documents.pack(status.model_dump_json().encode())
        self._connection.publish([(topic, piece) for piece in pieces])
        self._connection.publish([(topic, last)], retain=True)


def _resumed(
    found: Journal | None, name: str, run_id: str, table: Timetable, term: Term
) -> Journal:
    """Without a record, we may have voted for any slot whose planning has begun."""
    if found and found.slot_seconds == table.seconds:
        return found
    return Journal(
        player=name,
        run_id=run_id,
        slot_seconds=table.seconds,
        settled=table.being_planned(time()) if term.first is None else term.first - 1,
        plans=[],
        known=found.known.timeless() if found else Known(),
    )
