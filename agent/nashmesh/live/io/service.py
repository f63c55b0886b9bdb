"""A live player as an async service: its node, driven by one or two brokers, clocks and a disk."""

import asyncio
import math
import os
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from contextlib import suppress
from time import monotonic, time
from typing import TYPE_CHECKING, Any, NamedTuple

from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError, RefusedError
from nashmesh.live.agreement.batch import HomeBatch
from nashmesh.live.control.dispatch import Variable
from nashmesh.live.control.steps import DEVICE_TIMEOUT
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.io.journal import Journal
from nashmesh.live.io.reports import StatusReport
from nashmesh.live.io.routing import TopicRouter
from nashmesh.live.io.saving import Saver
from nashmesh.live.ledger.terms import header_of
from nashmesh.live.ledger.totals import Charged, beginning_of_month
from nashmesh.live.model.home import Home
from nashmesh.live.model.inputs import Values
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Term, Timetable
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.topics import Topics
from nashmesh.records.alerts import Alert
from nashmesh.records.charging import SessionReading
from nashmesh.records.live import Plan
from nashmesh.records.status import State
from nashmesh.runtime.agent_connection import AgentConnection
from nashmesh.settings import Settings

if TYPE_CHECKING:
    from nashmesh.simulation.faults import Injection

_STATUS_SECONDS = 3.0
_LONGEST_SLEEP = 1.0  # so that a step of the clock is noticed
_RETAINED_SECONDS = 0.05  # after connecting, for retained inputs and news to come in
_REFUSED_SECONDS = 60.0  # until a broker that has refused us is tried again
_SAVE_SECONDS = 5.0  # for which a resident's change waits for the disk
_MOST_UNSENT = 100  # alerts
_COMPLAINTS = 5  # in a slot
_ANY_NAME = ["."]  # any member may have a dot in its name, so all must ask how to spell one


class HomeState(NamedTuple):
    """What a home is to do, at one heartbeat."""

    setpoints: Mapping[Variable, float]
    """By device and variable."""
    valid_seconds: float
    """A device that has had no new set-point for this long must go idle."""
    allowance: Mapping[str, float]
    """What the home may draw at present, in each market that has a limit."""
    plan: Plan | None
    """Of the slot that is running."""
    problem: str | None
    alerts: Sequence[Alert] = ()
    latest: Plan | None = None
    """The plan that was made last, which may be that of the next slot."""


def _now() -> Instant:
    return Instant(time(), monotonic())


class LiveService:
    """A part that connects a home's devices adds a function to `listeners`, and calls `give`."""

    def __init__(
        self,
        file: MarketPlayerFile,
        sources: Sources,
        settings: Settings,
        broker: Broker,
        folder: LiveFolder,
        *,
        run_id: str,
        term: Term,
        injection: "Injection | None" = None,
        home_broker: Broker | None = None,
        batch: HomeBatch | None = None,
        with_chargers: Collection[str] = (),
    ) -> None:
        """`with_chargers` are the cars whose sessions will be given to `report_session`."""
        self.name, self._folder, self._injection = file.name, folder, injection
        self.listeners: list[Callable[[HomeState], None]] = []
        """Each is called at every heartbeat, and in between when a set-point changes."""
        self.before_planning: list[Callable[[int], None]] = []
        """Each is called with a slot, at the last moment for inputs that its plan is to know."""
        self.warning_sources: list[Callable[[], Iterable[str]]] = []
        """For the status."""
        self.speaks_to_devices = False
        """Set by a part that hands set-points on, so that they count even without a broker."""
        self._loop = asyncio.get_running_loop()
        self.timetable = table = Timetable.of(file, term)
        journal = Journal.resumed(folder.journal, file.name, run_id, table, term, time())
        home = Home(file, sources, settings, table, journal, batch)
        upcoming = table.being_planned(time())
        self._device_warnings = home.check(upcoming)
        self._node = LiveNode(home, table, journal, os.urandom, _now())
        past = folder.recent_entries(beginning_of_month(time(), file.zone))
        self._ledger = self._node.keep_ledger(past, with_chargers)
        self.usual_markets = file.player.usual_markets(file.markets) if file.markets else {}
        self.alert_sources = self._node.alerts.sources
        self.knowledge, self.input_listeners = home.knowledge, self._node.input_listeners
        self._last = upcoming + term.slots if term.last is None and term.slots else term.last
        own_wish = file.player.share_decisions
        shares_decisions = file.share_decisions if own_wish is None else own_wish
        self._report = StatusReport(table, shares_decisions, list(file.neighbours))
        self._router = TopicRouter(file, self._node, table, self._report, self.complain)

        self._has_home_broker = home_broker is not None
        self.connection = AgentConnection(
            self.name, broker, run_id, self._filters, self._hear, self._on_connect, injection
        )
        self.home_connection = self.connection
        """It carries inputs, plans and set-points."""
        if home_broker:
            self.home_connection = AgentConnection(
                self.name,
                home_broker,
                run_id,
                self._home_filters,
                self._hear_at_home,
                self._on_connect,
            )
        self._connections = list(dict.fromkeys([self.connection, self.home_connection]))
        self._log = self.connection.log
        self._wake = asyncio.Event()
        header = header_of(file.name, file)
        self._saver = Saver(self._node, self._ledger, header, folder, self._wake.set, self.complain)
        self._stopping = self._reread_is_asked = False
        self._connected_at = self._echoed_at_home = self._sleeps_until = monotonic()
        self._data_stamp, self._data_problem = self._stamp_of_data(), ""
        self._slot, self._complaints = upcoming, 0
        self._unsent: list[Alert] = []

    async def run(
        self,
        on_plan: Callable[[Plan], None] = lambda _: None,
        integrations: Iterable[Coroutine[Any, Any, None]] = (),
    ) -> None:
        """Until its term is over or it is stopped. No fault of the network or an input ends it.

        The `integrations` run beside it, and are cancelled at its end.
        """
        self._on_plan = on_plan
        for warning in self._device_warnings:
            self._log.warning("%s", warning)
        first = self.timetable.first_unplanned(time())
        if not self._node.planner.commit.may_plan(first - 1):
            self._log.info("the next plan is due in %.0f s", self.timetable.opens(first) - time())
        jobs = [*map(self._stay_connected, self._connections), self._repeat_status(), *integrations]
        helpers = [asyncio.create_task(job) for job in jobs]
        for task in helpers:
            task.add_done_callback(lambda _: self.stop())
        try:
            await self._wait_for_retained()
            await self._serve()
            for task in helpers:
                if task.done():
                    task.result()
        finally:
            self._ledger.close(_now())
            await self._saver.write_all()
            self._publish_status("stopped")
            for task in helpers:
                task.cancel()
            await asyncio.gather(*helpers, return_exceptions=True)

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def give(self, values: Values, source: str = "a device") -> None:
        """Take an input, such as {"meter": {"power": 2.5}}, as if it had come on the input topic.

        Its numbers are floats. One that is refused is logged and counted under `source`.
        """
        with self._router.counting("inputs", source):
            self._node.take_input(values, _now())
        self._wake.set()

    async def change(self, values: Values) -> None:
        """Take a resident's input, and wait until it is on the disk. Raises InputError."""
        self._node.take_input(values, _now())
        self._node.save_soon()
        self._wake.set()
        deadline = monotonic() + _SAVE_SECONDS
        while (self._node.save_is_due or self._saver.is_busy) and monotonic() < deadline:
            await asyncio.sleep(0.02)

    def report_session(self, reading: SessionReading) -> None:
        """For the ledger."""
        self._ledger.read_session(reading, _now())

    @property
    def charged(self) -> Mapping[str, Charged]:
        """By car, in this month."""
        return self._ledger.charged

    @property
    def disk_problem(self) -> str | None:
        return self._node.disk_problem

    def report_excess(self, power: float | Mapping[str, float]) -> None:
        """Devices are measured to draw this much more than their set-points, or so by market."""
        self._node.fast_loop.read_excess(power, _now())

    def report_behind(self, car: str, energy: float, leaves: float) -> None:
        """A car is measured to need more than its plan gives. It gets what its home has spare."""
        self._node.note_behind(car, energy, leaves, _now())
        self._wake.set()

    def count(self, event: str) -> None:
        """In the status."""
        self._node.planner.counters[event] += 1

    def reread(self) -> None:
        """Read the series again, as on SIGHUP."""
        self._reread_is_asked = True
        self._wake.set()

    async def _wait_for_retained(self) -> None:
        """The first plan should know what the brokers have kept for us, if they answer soon."""
        deadline = monotonic() + min(self.timetable.heartbeat, _LONGEST_SLEEP)
        while monotonic() < deadline and not all(one.connected for one in self._connections):
            await asyncio.sleep(0.01)
        await asyncio.sleep(min(_RETAINED_SECONDS, self.timetable.heartbeat))

    async def _serve(self) -> None:
        node, table = self._node, self.timetable
        while not self._stopping:
            now = _now()
            upcoming = table.being_planned(now.wall)
            if self._reread_is_asked or upcoming != node.planner.slot:
                self._reread_series(now)
            self._router.advance(now)
            if upcoming != node.planner.slot:
                for prepare in self.before_planning:
                    prepare(upcoming)
            self._wake.clear()
            node.fast_loop.reaches_devices = self._reaches_devices(now)
            node.broker_problem = self._broker_problem(now)
            node.advance(now)
            if (slot := table.slot_at(now.wall)) != self._slot:
                self._slot, self._complaints = slot, 0
            self._send()
            self._send_alerts()
            self._note_new_plans()
            self._saver.advance(slot)
            if self._last is not None and slot >= self._last and not self._saver.is_busy:
                return
            pause = min(node.deadline(now := _now()), _LONGEST_SLEEP)
            self._sleeps_until = now.steady + pause
            alarm = self._loop.call_later(max(pause, 0.001), self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    def _note_new_plans(self) -> None:
        planner = self._node.planner
        new, planner.new_plans = planner.new_plans, []
        for one in new:
            self._report.add_plan(one)
            self._on_plan(one.draft.plan)
        if new and new[-1].draft.plan.state != "pending":
            self._log_problem()
            self._publish_status()
        elif self._node.home.trouble and not self._complaints:
            self.complain(self._node.home.trouble)
        if self._injection:
            for event in self._injection.saboteur.reached(planner.rounds, monotonic()):
                self._injection.on_event(event)

    # Its series

    def _stamp_of_data(self) -> list[tuple[int, int]]:
        home, stamp = self._node.home, []
        for name in home.data_files:
            with suppress(OSError):
                found = home.knowledge.sources.path(name).stat()
                stamp.append((found.st_mtime_ns, found.st_size))
        return stamp

    def _reread_series(self, now: Instant) -> None:
        """If their files have changed, or if that was asked for."""
        stamp = self._stamp_of_data()
        if stamp == self._data_stamp and not (self._reread_is_asked or self._data_problem):
            return
        self._data_stamp, self._reread_is_asked = stamp, False
        old = self._node.home.knowledge.sources
        fresh = Sources(old.folder)
        fresh.code = old.code
        try:
            self._node.reread(fresh, now)
        except InputError as error:
            self._data_problem = "its series have changed, but cannot be used"
            self.complain(f"{self._data_problem}: {error}")
        else:
            self._data_problem = ""
            self._log.info("has read its series again")

    # The brokers

    def _filters(self, topics: Topics) -> list[str]:
        at_home = [] if self._has_home_broker else self._router.home_filters(topics)
        return self._router.shared_filters(topics) + at_home

    def _home_filters(self, topics: Topics) -> list[str]:
        return [*self._router.home_filters(topics), topics.of("heartbeat", self.name)]

    async def _stay_connected(self, connection: AgentConnection) -> None:
        """With a broker of its own, a home goes on even while the shared one refuses it."""
        while True:
            try:
                await connection.stay_connected(_ANY_NAME, math.inf)
            except RefusedError:
                if connection is self.home_connection:
                    raise
                await asyncio.sleep(_REFUSED_SECONDS)

    def _on_connect(self) -> None:
        self._connected_at = monotonic()
        self._node.connected(_now())
        self._publish_status()
        self._wake.set()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self._route(self.connection, topic, payload, retained)

    def _hear_at_home(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self.home_connection.topics.of("heartbeat", self.name):
            self._echoed_at_home = monotonic()
            self._node.has_heard_retained(_now())
        else:
            self._route(self.home_connection, topic, payload, retained)

    def _route(
        self, connection: AgentConnection, topic: str, payload: bytes, retained: bool
    ) -> None:
        now, topics = _now(), connection.topics
        self._router.hear(topics, topic, payload, retained, connection.is_cut_off, now)
        if not self._has_home_broker and topic == topics.of("heartbeat", self.name):
            self._node.has_heard_retained(now)  # it was sent after we had subscribed
        # Most messages are heartbeats that say nothing new, and those wake nobody.
        is_heartbeat = topic.startswith(f"{topics.root}heartbeat/")
        due = now.steady + self._node.fast_loop.deadline(now)
        if not is_heartbeat or due < self._sleeps_until - 0.001:
            self._wake.set()

    def _reaches_devices(self, now: Instant) -> bool:
        if self.speaks_to_devices:
            return True
        if not self._has_home_broker:
            return self.connection.connected
        silence = now.steady - self._echoed_at_home
        return self.home_connection.connected and silence < 2 * self.timetable.heartbeat

    def _broker_problem(self, now: Instant) -> str | None:
        if self._has_home_broker and not self.home_connection.connected:
            return "it cannot reach its home's broker"
        timeout = DEVICE_TIMEOUT * self.timetable.heartbeat
        has_had_time = now.steady > self._connected_at + max(timeout, _STATUS_SECONDS)
        is_echoed = self._node.fast_loop.peers.echoed_at > self._connected_at
        if self.connection.connected and has_had_time and not is_echoed:
            return "its heartbeats do not come back: does the broker have an older access list?"
        return None

    def _send(self) -> None:
        """Set-points go first, since a heartbeat says that the devices have been told."""
        shared, home, loop = self.connection, self.home_connection, self._node.fast_loop
        setpoints, beat = loop.new_setpoints, loop.new_heartbeat
        loop.new_setpoints = loop.new_heartbeat = None
        outgoing = self._router.outgoing(shared.topics, home.topics)
        if outgoing.earlier_plans:
            home.publish(outgoing.earlier_plans)
        if outgoing.plans:
            home.publish(outgoing.plans, retain=True)
        if setpoints:
            home.publish(self._router.setpoints(home.topics, setpoints))
        if setpoints is not None:
            self._tell_listeners(setpoints)
        if beat:
            payload = beat.model_dump_json(exclude_defaults=True).encode()
            shared.send([(self.name, shared.topics.of("heartbeat", self.name), payload)])
            if self._has_home_broker:
                home.publish([(home.topics.of("heartbeat", self.name), payload)])
        shared.send(outgoing.to_players)
        if outgoing.retained:
            shared.publish(outgoing.retained, retain=True)

    def _send_alerts(self) -> None:
        """Those that come while the broker is away are sent once it is back."""
        home, alerts = self.home_connection, self._node.alerts
        for one in alerts.new:
            self._log.warning("%s: %s", "alert" if one.state == "begins" else "over", one.message)
        if alerts.new:
            self._unsent, alerts.new = [*self._unsent, *alerts.new][-_MOST_UNSENT:], []
            self._publish_status()
        if self._unsent and home.connected and not home.problem:
            topic = home.topics.of("alert", self.name)
            home.publish([(topic, one.model_dump_json().encode()) for one in self._unsent])
            self._unsent = []

    def _tell_listeners(self, setpoints: Mapping[Variable, float]) -> None:
        node, table = self._node, self.timetable
        for listener in self.listeners:
            listener(
                HomeState(
                    setpoints,
                    DEVICE_TIMEOUT * table.heartbeat,
                    node.fast_loop.allowance,
                    node.plan(self._slot),
                    self._problem(),
                    list(node.alerts.active.values()),
                    node.latest_plan,
                )
            )

    # The status and the log

    def complain(self, message: str) -> None:
        """Log a warning, but only a few in each slot."""
        self._complaints += 1
        if self._complaints <= _COMPLAINTS:
            self._log.warning("%s", message)

    def _problem(self) -> str | None:
        node = self._node
        return node.disk_problem or node.planner.problem or node.home.trouble

    def _log_problem(self) -> None:
        has_had_time = self.connection.uptime > _STATUS_SECONDS  # connecting takes a moment
        if has_had_time and sum(one.log_problem() for one in self._connections):
            return
        if problem := self._problem() or self._node.planner.other_versions:
            self._log.warning("%s", problem)
        for warning in [*self._node.warnings(_now()), *self._node.home.warnings]:
            self._log.warning("%s", warning)

    async def _repeat_status(self) -> None:
        while True:
            await asyncio.sleep(_STATUS_SECONDS)
            self._publish_status()

    def _publish_status(self, state: State | None = None) -> None:
        warnings = list(filter(None, [self._folder.warning, self._data_problem]))
        warnings += [warning for source in self.warning_sources for warning in source()]
        counters = dict(self._node.planner.counters + self.connection.injected)
        stamp = self.connection.status_stamp()
        status = self._report.status(
            self._node, warnings, _now(), state, counters=counters, **stamp
        )
        for connection in self._connections:
            connection.publish_status(status)
