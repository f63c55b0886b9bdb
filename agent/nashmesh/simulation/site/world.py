"""Live nodes on a faulty broker, in virtual time. A seed replays exactly."""

import heapq
import itertools
import random
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from nashmesh.config.game import Game
from nashmesh.errors import InputError
from nashmesh.live.agreement.group_formation import Call
from nashmesh.live.agreement.planner import PublishedPlan
from nashmesh.live.control.dispatch import Variable
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.io.journal import Journal
from nashmesh.live.ledger.terms import header_of
from nashmesh.live.ledger.totals import beginning_of_month
from nashmesh.live.model.home import Home, require_market
from nashmesh.live.model.inputs import Values
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Term, Timetable
from nashmesh.records.alerts import Alert
from nashmesh.records.live import Plan
from nashmesh.storage.ledger_files import LedgerFiles

LATENCY, _WRITING = 0.002, 0.01  # seconds
OPERATOR, METER = "@operator", "@meter"

HomeBuilder = Callable[[Journal], Home]
Delivery = Callable[[LiveNode, Instant], object]
"""Hands a message to a node."""


@dataclass(eq=False)
class Machine:
    """One player's computer: a clock and a disk, and a node while it runs."""

    name: str
    build_home: HomeBuilder
    disk: Journal
    node: LiveNode | None = None
    offset: float = 0.0
    """By how much its clock is ahead."""
    lag: float = 0.0
    """What its link adds to each message."""
    frozen_until: float = 0.0
    disk_is_full: bool = False
    has_home_broker: bool = False
    """If so, its devices and its plans do not depend on the shared broker."""
    ledger: LedgerFiles | None = None
    """With this, its node keeps a ledger."""
    with_chargers: tuple[str, ...] = ()
    saves: int = 0
    refused: int = 0
    is_writing: bool = False
    alarm: float | None = None
    retained_at: float = 0.0
    """When it sent the plan that the broker has retained."""


class World:
    """Players in `island` hear only each other, and those in `offline` hear nobody.

    Each message is lost with the chance `loss`, and delayed by up to `delay` seconds.
    """

    def __init__(
        self,
        timetable: Timetable,
        homes: Mapping[str, HomeBuilder],
        first: int,
        seed: int = 0,
        loss: float = 0.0,
        delay: float = 0.0,
        on_plan: Callable[[str, Plan], None] = lambda name, plan: None,
    ) -> None:
        """The site is new, and starts just before the slot `first` is planned."""
        self.timetable, self.rng, self.loss, self.delay = (
            timetable,
            random.Random(seed),
            loss,
            delay,
        )
        self.now = timetable.opens(first) - timetable.lead / 97
        self.sites: dict[str, Machine] = {}
        self.island: set[str] = set()
        self.offline: set[str] = set()
        self.on_plan = on_plan
        """It sees each plan that reaches the broker."""
        self.on_new_plan: Callable[[str, PublishedPlan], None] = lambda name, plan: None
        self.on_setpoints: Callable[[str, Mapping[Variable, float]], None] = lambda name, told: None
        self.alerts: list[Alert] = []
        self.on_heard: Callable[[str, str, float], None] | None = None
        """It sees the sender, the receiver and the time of sending of each heartbeat or reading."""
        self.plans: dict[int, dict[str, Plan]] = {}
        """By slot and player, the last that reached the broker."""
        self.setpoints: dict[str, Mapping[Variable, float]] = {}
        self._too_early: set[tuple[int, str]] = set()
        """The slots and players of plans that were published under a clock that was ahead."""
        self.retained: dict[Hashable, tuple[str, Delivery]] = {}
        self.retained_plans: dict[str, Plan] = {}
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        for name, build_home in homes.items():
            self.install(name, build_home, is_new=True)

    @classmethod
    def of(
        cls,
        game: Game,
        first: int,
        seconds: float | None = 10.0,
        heartbeat: float | None = None,
        **options: Any,
    ) -> Self:
        files = [require_market(file) for file in game.trader_files.values()]
        table = Timetable.of(files[0], Term(slot_seconds=seconds, heartbeat=heartbeat))
        homes = {one.name: partial(Home, one, game.sources, game.settings, table) for one in files}
        return cls(table, homes, first, **options)

    # Time

    def at(self, delay: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action))

    def run_until(self, slot: float, part: float = 0.0) -> None:
        """Until this part of the slot has passed."""
        end = (slot + part) * self.timetable.seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action = heapq.heappop(self._queue)
            action()
        self.now = end

    def clock(self, site: Machine) -> Instant:
        return Instant(self.now + site.offset, self.now)

    # Machines

    def install(
        self, name: str, build_home: HomeBuilder, machine: str | None = None, is_new: bool = False
    ) -> None:
        """With an empty state folder. A second `machine` of one name is a twin."""
        disk = self._empty_folder(name, self.now, is_new)
        self.sites[machine or name] = Machine(name, build_home, disk)
        self.at(0, partial(self.boot, machine or name))

    def lose_folder(self, name: str) -> None:
        """Its node must be down."""
        self.sites[name].disk = self._empty_folder(name, self.now)

    def _empty_folder(self, name: str, wall: float, is_new: bool = False) -> Journal:
        term = Term(first=self.timetable.first_unplanned(wall) if is_new else None)
        return Journal.resumed(None, name, "", self.timetable, term, wall)

    def is_running(self, site: Machine) -> bool:
        return site.node is not None and site.frozen_until <= self.now

    def boot(self, name: str) -> None:
        site = self.sites[name]
        if site.node is None:
            now = self.clock(site)
            if site.disk.is_blank and site.disk.time is None:  # it goes by its own clock
                site.disk = self._empty_folder(site.name, now.wall)
            home = site.build_home(site.disk)
            site.node = LiveNode(home, self.timetable, site.disk, self.rng.randbytes, now)
            if site.ledger:
                past = site.ledger.recent(beginning_of_month(now.wall, self.timetable.clock.zone))
                site.node.keep_ledger(past, site.with_chargers)
            self.reconnect(name)

    def crash(self, name: str, seconds: float | None = None) -> None:
        site = self.sites[name]
        site.node, site.alarm, site.is_writing = None, None, False
        if seconds is not None:
            self.at(seconds, partial(self.boot, name))

    def cut_off(self, name: str, seconds: float) -> None:
        self.offline.add(name)
        self.at(seconds, partial(self.offline.discard, name))
        self.at(seconds, partial(self.reconnect, name))

    def reconnect(self, name: str) -> None:
        """It is given what the broker has retained."""
        site = self.sites[name]

        def connected(node: LiveNode, now: Instant) -> None:
            for sender, message in list(self.retained.values()):
                if self.are_linked(sender, site.name):
                    self._take(site, message, node, now)
            if site.has_home_broker or site.name not in self.offline:
                if plan := self.retained_plans.get(site.name):
                    node.hear_plan(plan, now)
                node.has_heard_retained(now)
            node.connected(now)

        self._tell(site, connected)

    # What reaches a node from outside

    def give(self, name: str, values: Values, retained: bool = False) -> None:
        """An input that is sure to arrive. Raises InputError if it is left out."""
        site = self.sites[name]
        assert site.node is not None
        site.node.take_input(values, self.clock(site), retained)
        self._tell(site)

    def read_meter(
        self, name: str, reading: float | dict[str, float], registers: Mapping[str, float] = {}
    ) -> None:
        site = self.sites[name]
        if self._reaches_home(site) and (node := site.node) and self.is_running(site):
            if self.on_heard:
                self.on_heard(METER, name, self.now)
            now = self.clock(site)
            try:
                node.take_input({"meter": {"power": reading, **registers}}, now)
            except InputError:
                site.refused += 1
            self._set_alarm(site, node.fast_loop.deadline(now))

    def read_total(self, market: str, power: float) -> None:
        self._broadcast(OPERATOR, lambda node, now: node.fast_loop.read_total(market, power, now))

    def announce(self, topic: Hashable, message: Delivery, sender: str = OPERATOR) -> None:
        """A retained message. It is lost only on a connection that is down."""
        self.retained[topic] = sender, message
        for site in self.sites.values():
            if self.are_linked(sender, site.name):
                take = partial(self._take, site, message)
                self.at(LATENCY + site.lag, partial(self._tell, site, take))

    def are_linked(self, one: str, other: str) -> bool:
        is_apart = (one in self.island) != (other in self.island)
        return not (is_apart or one in self.offline or other in self.offline)

    def _take(self, site: Machine, message: Delivery, node: LiveNode, now: Instant) -> None:
        try:
            message(node, now)
        except InputError:
            site.refused += 1

    # Driving a node

    def _tell(self, site: Machine, message: Delivery | None = None) -> None:
        if site.frozen_until > self.now:
            self.at(site.frozen_until - self.now, partial(self._tell, site, message))
        elif node := site.node:
            now = self.clock(site)
            if message:
                message(node, now)
            node.fast_loop.reaches_devices = site.has_home_broker or site.name not in self.offline
            node.advance(now)
            self._empty_outboxes(site, node)
            self._set_alarm(site, node.deadline(now))

    def _set_alarm(self, site: Machine, wait: float) -> None:
        alarm = self.now + max(wait, 0) + 1e-4
        if site.alarm is None or alarm < site.alarm - 1e-5:
            site.alarm = alarm
            self.at(alarm - self.now, partial(self._wake, site, alarm))

    def _wake(self, site: Machine, alarm: float) -> None:
        if site.alarm == alarm:
            site.alarm = None
            self._tell(site)

    def _written(self, site: Machine, node: LiveNode, journal: Journal) -> None:
        if site.node is node:
            site.is_writing = False
            if site.disk_is_full:
                node.save_failed("the disk is full")
            else:
                site.disk, site.saves = journal, site.saves + 1
                node.saved(journal)
            self._tell(site)

    def _empty_outboxes(self, site: Machine, node: LiveNode) -> None:
        name, planner, loop = site.name, node.planner, node.fast_loop
        if node.save_is_due and not site.is_writing:
            site.is_writing = True
            self.at(_WRITING, partial(self._written, site, node, node.journal()))
        if site.ledger and node.ledger and node.ledger.unwritten and not site.disk_is_full:
            site.ledger.append(header_of(name, self.timetable.clock), node.ledger.unwritten)
            node.ledger.unwritten = []
        self.alerts += node.alerts.new
        node.alerts.new = []
        if (setpoints := loop.new_setpoints) is not None and self._reaches_home(site):
            self.setpoints[name] = setpoints
            self.on_setpoints(name, setpoints)
        if beat := loop.new_heartbeat:
            self._broadcast(name, partial(_hear_heartbeat, name, beat))
        loop.new_setpoints = loop.new_heartbeat = None
        if (said := node.new_statement) and name not in self.offline:
            self.announce(
                ("share", name), lambda one, now: one.hear_statement(name, said, now), name
            )
        for call in planner.calls:
            for lag, some in self._by_lag(name, self.sites.values()).items():
                self.at(lag, partial(self._deliver_call, some, partial(_hear_call, name, call)))
        for to, post in planner.posts:
            for lag in self._by_lag(name, [self.sites[to]]):
                self.at(lag, partial(self._tell, self.sites[to], partial(_hear_post, name, post)))
        for plan in planner.plans:
            if self._reaches_home(site):
                retained_at = self.now if plan.slot == planner.retained_slot else None
                self.at(self._lag(site), partial(self._take_plan, site, plan, retained_at))
        for published in planner.new_plans:
            self.on_new_plan(name, published)
        node.new_statement = None
        planner.calls, planner.posts, planner.plans, planner.new_plans = [], [], [], []

    # The broker

    def _take_plan(self, site: Machine, plan: Plan, retained_at: float | None) -> None:
        """A plan replaces later ones that its node made under a wrong clock, and has dropped."""
        held = {one.slot for one in site.disk.plans}
        for slot, plans in self.plans.items():
            if slot > plan.slot and slot not in held and (slot, site.name) in self._too_early:
                plans.pop(site.name, None)
        if plan.slot > self.timetable.slot_at(self.now) + 1:
            self._too_early.add((plan.slot, site.name))
        self.plans.setdefault(plan.slot, {})[site.name] = plan
        if retained_at is not None and retained_at >= site.retained_at:  # a connection keeps order
            self.retained_plans[site.name], site.retained_at = plan, retained_at
        self.on_plan(site.name, plan)
        for one in self.sites.values():
            if one.name == site.name and self._reaches_home(one):
                self.at(self._lag(one), partial(self._tell, one, partial(_hear_plan, plan)))

    def _reaches_home(self, site: Machine) -> bool:
        return (site.has_home_broker or site.name not in self.offline) and not self._is_lost()

    def _is_lost(self) -> bool:
        return bool(self.loss) and self.rng.random() < self.loss

    def _lag(self, site: Machine) -> float:
        return LATENCY + site.lag + (self.delay and self.delay * self.rng.random() ** 4)

    def _by_lag(self, sender: str, sites: Iterable[Machine]) -> dict[float, list[Machine]]:
        """Those whom a message reaches, by how long it takes."""
        own = self.sites[sender].lag if sender in self.sites else 0.0
        is_split, is_random = self.island or self.offline, self.loss or self.delay
        found: dict[float, list[Machine]] = {}
        for site in sites:
            if is_split and not self.are_linked(sender, site.name):
                continue
            if not is_random:
                found.setdefault(own + LATENCY + site.lag, []).append(site)
            elif not self._is_lost():
                found.setdefault(own + self._lag(site), []).append(site)
        return found

    def _deliver_call(self, sites: list[Machine], message: Delivery) -> None:
        for site in sites:
            if site.frozen_until > self.now:
                self._tell(site, message)
            elif site.node and message(site.node, self.clock(site)):
                self._tell(site)

    def _broadcast(self, sender: str, message: Delivery) -> None:
        """For a fast loop, which such a message wakes only if it says something new."""
        for lag, some in self._by_lag(sender, self.sites.values()).items():
            self.at(lag, partial(self._deliver, sender, some, message, self.now))

    def _deliver(self, sender: str, sites: list[Machine], message: Delivery, sent: float) -> None:
        true = Instant(self.now, self.now)
        on_heard = self.on_heard
        for site in sites:
            if site.frozen_until > true.steady:
                self._tell(site, message)
            elif node := site.node:
                now = self.clock(site) if site.offset else true
                if message(node, now):
                    self._set_alarm(site, node.fast_loop.deadline(now))
                if on_heard:
                    on_heard(sender, site.name, sent)


def _hear_heartbeat(sender: str, beat: Heartbeat, node: LiveNode, now: Instant) -> bool:
    return node.hear_heartbeat(sender, beat, now)


def _hear_call(sender: str, call: Call, node: LiveNode, now: Instant) -> bool:
    return node.planner.hear_call(sender, call, now.wall)


def _hear_post(sender: str, post: bytes, node: LiveNode, now: Instant) -> None:
    node.planner.hear_post(sender, post, now.wall)


def _hear_plan(plan: Plan, node: LiveNode, now: Instant) -> None:
    node.hear_plan(plan, now)
