"""Live players on a faulty broker, in virtual time. A seed replays exactly."""

import heapq
import itertools
import random
from functools import partial

from nashmesh.live.home import Home
from nashmesh.live.knowledge import Known
from nashmesh.live.planner import Planner
from nashmesh.live.timetable import Term, Timetable
from nashmesh.live.two_phase_commit import Promises

LATENCY = 0.002


class Site:
    """One player's machine: a clock and a disk, and a planner while it runs."""

    def __init__(self, name, build_home, settled):
        self.name, self.build_home = name, build_home
        self.disk = Promises({}, settled), Known()
        self.planner = self.home = self.alarm = None
        self.offset = self.frozen_until = 0.0
        self.writing, self.saves = False, 0


class World:
    """`plans[slot][player]` is the last plan that reached the broker; `on_plan` sees each."""

    def __init__(self, timetable, homes, first, seed=0, loss=0.0, delay=0.0, on_plan=None):
        self.timetable, self.rng = timetable, random.Random(seed)
        self.loss, self.delay, self.on_plan = loss, delay, on_plan or (lambda name, plan: None)
        self.now = timetable.opens(first) - timetable.seconds / 100
        self.sites = {name: Site(name, build, first - 1) for name, build in homes.items()}
        self.plans, self.carried_out = {}, {}
        self.island, self.offline = set(), set()
        self._queue, self._order = [], itertools.count()
        for name in self.sites:
            self.at(0, partial(self.boot, name))

    @classmethod
    def of(cls, game, first, seconds=10.0, **options):
        table = Timetable.of(game.file, Term(slot_seconds=seconds))
        homes = {
            name: partial(Home, file, game.sources, game.settings, table)
            for name, file in game.trader_files.items()
        }
        return cls(table, homes, first, **options)

    def at(self, delay, action):
        heapq.heappush(self._queue, (self.now + delay, next(self._order), action))

    def run_until(self, slot, part=0.0):
        """Until this part of the slot has passed."""
        end = self.timetable.begins(slot + part)
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action = heapq.heappop(self._queue)
            action()
        self.now = end

    def boot(self, name):
        site = self.sites[name]
        if site.planner is None:
            promises, known = site.disk
            site.home = site.build_home(known)
            site.planner = Planner(site.home, self.timetable, promises, self.rng.randbytes)
            self.reconnect(name)

    def crash(self, name, seconds=None):
        site = self.sites[name]
        site.planner, site.alarm, site.writing = None, None, False
        if seconds is not None:
            self.at(seconds, partial(self.boot, name))

    def reconnect(self, name):
        self._tell(self.sites[name], lambda planner, now: planner.connected(now))

    def give(self, name, values):
        site = self.sites[name]
        site.home.knowledge.take(values, self.now + site.offset)

    def _tell(self, site, news=lambda planner, now: None):
        if site.frozen_until > self.now:
            self.at(site.frozen_until - self.now, partial(self._tell, site, news))
        elif planner := site.planner:
            news(planner, now := self.now + site.offset)
            planner.advance(now)
            self._empty(site, planner)
            if planner.keeper.unsaved and not site.writing:
                site.writing = True
                state = planner.keeper.promises, site.home.knowledge.known
                self.at(0.01, partial(self._written, site, planner, state))
            alarm = max(planner.deadline(now) - now, 0) + self.now + 1e-4
            if site.alarm is None or alarm < site.alarm - 1e-5:
                site.alarm = alarm
                self.at(alarm - self.now, partial(self._wake, site, alarm))

    def _wake(self, site, alarm):
        if site.alarm == alarm:
            site.alarm = None
            self._tell(site)

    def _written(self, site, planner, state):
        if site.planner is planner:
            site.disk, site.writing, site.saves = state, False, site.saves + 1
            self._tell(site, lambda one, now: one is planner and one.keeper.saved(state[0]))

    def _empty(self, site, planner):
        name = site.name
        for call, to in itertools.product(planner.calls, self.sites):
            self._send(name, to, lambda one, now, call=call: one.hear_call(name, call, now))
        for to, post in planner.posts:
            self._send(name, to, lambda one, now, post=post: one.hear_post(name, post, now))
        for plan in planner.plans:
            if name not in self.offline and self.rng.random() >= self.loss:
                self.at(self._lag(), partial(self._retain, name, plan))
        for plan in planner.in_force:
            self.carried_out.setdefault(plan.slot, {})[name] = plan
        planner.calls, planner.posts, planner.plans, planner.in_force, planner.shown = (
            [],
            [],
            [],
            [],
            [],
        )

    def _retain(self, name, plan):
        self.plans.setdefault(plan.slot, {})[name] = plan
        self.on_plan(name, plan)
        self._send(name, name, lambda one, now: one.hear_plan(plan, now))

    def _send(self, sender, to, news):
        apart = (sender in self.island) != (to in self.island) or self.offline & {sender, to}
        if not apart and self.rng.random() >= self.loss:
            self.at(self._lag(), partial(self._tell, self.sites[to], news))

    def _lag(self):
        return LATENCY + self.delay * self.rng.random() ** 4
