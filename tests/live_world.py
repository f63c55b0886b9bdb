"""Live nodes on a faulty broker, in virtual time. A seed replays exactly."""

import heapq
import itertools
import random
from functools import partial

from nashmesh.errors import InputError
from nashmesh.live.io.journal import Journal
from nashmesh.live.model.home import Home
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Term, Timetable

LATENCY = 0.002
OPERATOR = "@operator"


class Site:
    """One player's machine: a clock and a disk, and a node while it runs."""

    def __init__(self, name, build_home, journal):
        self.name, self.build_home, self.disk = name, build_home, journal
        self.node = self.alarm = None
        self.offset = self.frozen_until = self.lag = 0.0
        self.writing = self.disk_is_full = self.has_home_broker = False
        self.saves = self.refused = 0
        self.portions = {}
        """As its node last had them."""


class World:
    """`plans[slot][player]` is the last plan that reached the broker; `on_plan` sees each.

    `on_setpoints` sees those that reach a home's devices. `reached[sender, receiver]` is when the
    latest heartbeat or reading that came through was sent.
    """

    def __init__(self, timetable, homes, first, seed=0, loss=0.0, delay=0.0, on_plan=None):
        self.timetable, self.rng, self.first = timetable, random.Random(seed), first
        self.loss, self.delay, self.on_plan = loss, delay, on_plan or (lambda name, plan: None)
        self.on_setpoints = lambda name, setpoints: None
        self.now = timetable.opens(first) - timetable.lead / 97
        self.sites, self.plans, self.setpoints, self.reached, self.retained = {}, {}, {}, {}, {}
        self.island, self.offline = set(), set()
        self._queue, self._order = [], itertools.count()
        for name, build_home in homes.items():
            self.install(name, build_home)

    @classmethod
    def of(cls, game, first, seconds=10.0, heartbeat=None, **options):
        table = Timetable.of(game.file, Term(slot_seconds=seconds, heartbeat=heartbeat))
        homes = {
            name: partial(Home, file, game.sources, game.settings, table)
            for name, file in game.trader_files.items()
        }
        return cls(table, homes, first, **options)

    def install(self, name, build_home, machine=None):
        """With an empty state folder. A second `machine` of one name is a twin."""
        journal = Journal.resumed(None, name, "", self.timetable, Term(), self.now)
        self.sites[machine or name] = Site(name, build_home, journal)
        self.at(0, partial(self.boot, machine or name))

    def at(self, delay, action):
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action))

    def run_until(self, slot, part=0.0):
        """Until this part of the slot has passed."""
        end = self.timetable.begins(slot + part)
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action = heapq.heappop(self._queue)
            action()
        self.now = end

    def clock(self, site):
        return Instant(self.now + site.offset, self.now)

    def is_running(self, site):
        return site.node is not None and site.frozen_until <= self.now

    def boot(self, name):
        site = self.sites[name]
        if site.node is None:
            home, now = site.build_home(site.disk), self.clock(site)
            site.node = LiveNode(home, self.timetable, site.disk, self.rng.randbytes, now)
            self.reconnect(name)

    def crash(self, name, seconds=None):
        site = self.sites[name]
        site.node, site.alarm, site.writing = None, None, False
        if seconds is not None:
            self.at(seconds, partial(self.boot, name))

    def reconnect(self, name):
        """It is given what the broker has retained."""
        site = self.sites[name]

        def connected(node, now):
            for sender, message in list(self.retained.values()):
                if self.are_linked(sender, site.name):
                    self._take(site, message, now)
            node.connected(now)

        self._tell(site, connected)

    def give(self, name, values, retained=False):
        """An input that is sure to arrive. Raises InputError if it is left out."""
        site = self.sites[name]
        site.node.take_input(values, self.clock(site), retained)
        self._tell(site)

    def read_meter(self, name, power):
        site = self.sites[name]
        if self._reaches_home(site) and self.is_running(site):
            self.reached["meter", name] = self.now
            site.node.fast_loop.read_meter(power, self.clock(site))
            self._tell(site, is_for_planner=False)

    def read_total(self, market, power):
        self._send_to_all(
            OPERATOR, lambda node, now: node.fast_loop.read_total(market, power, now), True
        )

    def announce(self, topic, message, sender=OPERATOR):
        """A retained message. It is lost only on a connection that is down."""
        self.retained[topic] = sender, message
        for site in self.sites.values():
            if self.are_linked(sender, site.name):
                take = partial(lambda site, _, now: self._take(site, message, now), site)
                self.at(LATENCY + site.lag, partial(self._tell, site, take))

    def are_linked(self, one, other):
        is_apart = (one in self.island) != (other in self.island)
        return not (is_apart or one in self.offline or other in self.offline)

    def _take(self, site, message, now):
        try:
            message(site.node, now)
        except InputError:
            site.refused += 1

    def _tell(self, site, message=None, is_for_planner=True):
        if site.frozen_until > self.now:
            self.at(site.frozen_until - self.now, partial(self._tell, site, message))
        elif node := site.node:
            now = self.clock(site)
            if message:
                message(node, now)
            if is_for_planner:
                node.fast_loop.reaches_devices = (
                    site.has_home_broker or site.name not in self.offline
                )
                node.advance(now)
                self._empty(site, node)
            wait = node.deadline(now) if is_for_planner else node.fast_loop.deadline(now)
            alarm = max(wait, 0) + self.now + 1e-4
            if site.alarm is None or alarm < site.alarm - 1e-5:
                site.alarm = alarm
                self.at(alarm - self.now, partial(self._wake, site, alarm))

    def _wake(self, site, alarm):
        if site.alarm == alarm:
            site.alarm = None
            self._tell(site)

    def _written(self, site, node, journal):
        if site.node is node:
            site.writing = False
            if site.disk_is_full:
                node.save_failed("the disk is full")
            else:
                site.disk, site.saves = journal, site.saves + 1
                node.saved(journal)
            self._tell(site)

    def _empty(self, site, node):
        name, planner, loop = site.name, node.planner, node.fast_loop
        if node.save_is_due and not site.writing:
            site.writing = True
            self.at(0.01, partial(self._written, site, node, node.journal()))
        if (setpoints := loop.new_setpoints) is not None and self._reaches_home(site):
            self.setpoints[name] = setpoints
            self.on_setpoints(name, setpoints)
        if beat := loop.new_heartbeat:
            self._send_to_all(name, lambda one, now: one.hear_heartbeat(name, beat, now), True)
            site.portions = {market: one.portion for market, one in beat.markets.items()}
        loop.new_setpoints = loop.new_heartbeat = None
        if (said := node.new_statement) and name not in self.offline:
            self.announce(
                ("share", name), lambda one, now: one.hear_statement(name, said, now), name
            )
        for call in planner.calls:
            self._send_to_all(name, partial(_hear_call, name, call))
        for to, post in planner.posts:
            self._send(name, self.sites[to], partial(_hear_post, name, post))
        for plan in planner.plans:
            if self._reaches_home(site):
                self.at(self._lag(site), partial(self._retain, site, plan))
        node.new_statement = None
        planner.calls, planner.posts, planner.plans, planner.new_plans = [], [], [], []

    def _retain(self, site, plan):
        """After its clock is set back, a plan replaces later ones that the node has dropped."""
        held = {one.slot for one in site.disk.plans}
        for slot, plans in self.plans.items():
            if slot > plan.slot and slot not in held:
                plans.pop(site.name, None)
        self.plans.setdefault(plan.slot, {})[site.name] = plan
        self.on_plan(site.name, plan)
        for one in self.sites.values():
            if one.name == site.name and self._reaches_home(one):
                echo = partial(self._tell, one, partial(_hear_plan, plan))
                self.at(self._lag(one), echo)

    def _reaches_home(self, site):
        is_connected = site.has_home_broker or site.name not in self.offline
        return is_connected and not (self.loss and self.rng.random() < self.loss)

    def _send_to_all(self, sender, message, is_beat=False):
        for site in self.sites.values():
            self._send(sender, site, message, is_beat)

    def _send(self, sender, site, message, is_beat=False):
        if self.are_linked(sender, site.name) and not (self.loss and self.rng.random() < self.loss):
            lag = self._lag(site) + (self.sites[sender].lag if sender in self.sites else 0.0)
            self.at(lag, partial(self._deliver, sender, site, message, is_beat, self.now))

    def _deliver(self, sender, site, message, is_beat, sent):
        if is_beat and self.is_running(site):
            self.reached[sender, site.name] = max(sent, self.reached.get((sender, site.name), sent))
        self._tell(site, message, is_for_planner=not is_beat)

    def _lag(self, site):
        return LATENCY + site.lag + (self.delay and self.delay * self.rng.random() ** 4)


def _hear_call(sender, call, node, now):
    node.planner.hear_call(sender, call, now.wall)


def _hear_post(sender, post, node, now):
    node.planner.hear_post(sender, post, now.wall)


def _hear_plan(plan, node, now):
    node.planner.hear_plan(plan, now.wall)
