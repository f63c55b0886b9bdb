"""One live player without its sockets, clocks and disk: the planner and the fast loop together."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

from nashmesh.config.members import Roster
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError
from nashmesh.live.agreement.eligibility import Eligibility
from nashmesh.live.agreement.membership import ShareStatement
from nashmesh.live.agreement.planner import Planner
from nashmesh.live.agreement.two_phase_commit import Promises
from nashmesh.live.alerts import AlertWatch, Cause
from nashmesh.live.control.allowance import MarketLimit
from nashmesh.live.control.dispatch import Target
from nashmesh.live.control.fast_loop import FastLoop
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.io.journal import Journal
from nashmesh.live.ledger.keeper import LedgerKeeper, SlotTerms
from nashmesh.live.ledger.terms import home_power, slot_terms
from nashmesh.live.model import inputs
from nashmesh.live.model.clock import BeforeJump, ClockWatch
from nashmesh.live.model.home import Home
from nashmesh.live.model.inputs import ImplausibleError, StaleError, Values
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.ledger import LedgerEntry
from nashmesh.records.live import Plan
from nashmesh.words import listed

_LAZY_SAVES = 3
"""In a slot, for what is no promise. Inputs may come every second, and an SD card must last."""
_ASKED_SAVES = 10
"""In a slot, for inputs that a resident would not send again."""
_RESIDENTS_KEYS = {"mode", "leaves", "days"}
_WATCH_HEARTBEATS = 2.5  # between two looks at the causes of alerts
_MOST_POWER = 2  # times the largest limit or power in the file, for a meter's counters
_FAILED_SAVES = 3  # in a slot
_NEW_STAY = {"arrives", "leaves", "mode"}


class LiveNode:
    """A driver hands on messages, and calls `advance` after each and at `deadline`.

    It then empties the outboxes of `planner` and `fast_loop`, and `new_statement`. While
    `save_is_due`, it writes `journal()` and calls `saved` or `save_failed`.
    Methods that take an input or news raise InputError for one that they leave out.
    """

    def __init__(
        self,
        home: Home,
        timetable: Timetable,
        journal: Journal,
        random: Callable[[int], bytes],
        now: Instant,
    ) -> None:
        self.home, self._table, self._on_disk, self._now = home, timetable, journal, now
        self._instance = random(8).hex()
        self.fast_loop = FastLoop(
            home.name, self._instance, self, home.observations, timetable, now
        )
        peers = self.fast_loop.peers
        eligibility = Eligibility(self._obstacle, lambda: peers.slow_link(self._now))
        self.planner = Planner(home, timetable, _promises(journal), random, eligibility)
        self.new_statement: ShareStatement | None = None
        self.input_listeners: list[Callable[[Values], None]] = []
        """Each is called with every input that has been taken, as `Taken.values` has it."""
        self.disk_problem: str | None = None
        self.ledger_problem: str | None = None
        self.broker_problem: str | None = None
        """Set by the driver, if our calls would be heard although we could not keep a plan."""
        self._slot = timetable.slot_at(now.wall)
        self._saves: Counter[str] = Counter()
        self._has_unsaved_news = self._must_save = False
        self.alerts = AlertWatch(home, self.fast_loop, timetable, journal.alerts)
        self.alerts.sources.append(self._disk_causes)
        self.ledger: LedgerKeeper | None = None
        self._watched_at = -math.inf
        self._had_values: set[tuple[str, str]] = set()
        self._targets: dict[int, tuple[Plan | None, Target]] = {}
        self._clock = ClockWatch(timetable, now)
        self._is_blank = journal.is_blank
        self._retained_plan: Plan | None = None
        home.loans.doubt(self._slot, journal.plans)
        if journal.is_blank:
            home.loans.forget(self._slot)
        if journal.time is not None:
            self._note_downtime(journal.plans, journal.time, now.wall)
        home.shares.forget_other_site(home.roster)
        if home.roster:
            with suppress(StaleError):  # we have heard of later members than the file has
                self._adopt(home.roster, now)

    def keep_ledger(
        self, past: Iterable[LedgerEntry], with_chargers: Collection[str] = ()
    ) -> LedgerKeeper:
        """Right after the start. The arguments are those of a `LedgerKeeper`."""

        def terms(slot: int) -> SlotTerms:
            return slot_terms(self.home, slot, self.plan(slot), with_chargers)

        self.ledger = LedgerKeeper(
            self._table,
            terms,
            past,
            self._instance[:10],
            self._now,
            self._on_disk.time,
            with_chargers,
        )
        return self.ledger

    # Messages

    def connected(self, now: Instant) -> None:
        self.planner.connected(now.wall)
        self.fast_loop.connected(now)
        self._repeat_statement()

    def hear_heartbeat(self, sender: str, beat: Heartbeat, now: Instant) -> bool:
        """Returns whether `deadline` may have changed."""
        roster = self.home.shares.state.roster
        return not (roster and sender in roster.gone) and self.fast_loop.hear(sender, beat, now)

    def hear_plan(self, plan: Plan, now: Instant) -> None:
        """From our own topic."""
        if self._is_blank and self._retained_plan is None:
            self._retained_plan = plan
            for slot in (plan.slot - 1, plan.slot):  # our clock may be wrong about which runs
                self.planner.commit.note_vote(slot)
        self.planner.hear_plan(plan, now.wall)

    def has_heard_retained(self, now: Instant) -> None:
        """The broker of our plans has sent all that it had retained.

        After a start with an empty state folder, the last plan there shows what we had lent.
        """
        if self._is_blank:
            self._is_blank = False
            unplanned = self._table.being_planned(now.wall) + 1
            self.home.loans.recall(unplanned, self._retained_plan)
            self.fast_loop.reconsider(now)

    def hear_statement(self, sender: str, statement: ShareStatement, now: Instant) -> None:
        if self.home.shares.hear(sender, statement):
            self._note_news(now)

    def take_input(self, values: Values, now: Instant, is_undated: bool = False) -> None:
        """A retained input without a time gives only the readings that no fresh one has given."""
        if is_undated:
            values = self._first_readings(values)
        self._watch_clock(now)
        registers, values = self.home.split_registers(values)
        written, others = self.home.split_reading(values)
        scale = 0.0 if written is None else self.home.power_scale(self._slot)
        try:
            reading = None if written is None else self.home.checked_reading(written, scale)
        except ImplausibleError:
            self.fast_loop.meter.trust.note_implausible(now.steady)
            raise
        if others:
            plans = self.planner.commit.promises.plans
            others, has_changed = self.home.take(others, now.wall, plans)
            if has_changed:
                self._note_news(now)
                self._renew_targets(now)
                is_asked = any(keys.keys() & _RESIDENTS_KEYS for keys in others.values())
                if is_asked and self._saves["asked"] < _ASKED_SAVES:
                    self.save_soon()
        if others:  # a car's stay may have changed within the slot
            for device in (name for name, keys in others.items() if keys.keys() & _NEW_STAY):
                self.fast_loop.uptake.forget(device)
            self._renew_targets(now)
            for listener in self.input_listeners:
                listener(others)
        if reading is not None:
            self.fast_loop.read_meter(reading, now, scale)
            self._note_power(now)
        if registers and self.ledger:
            most = _MOST_POWER * self.home.power_scale(self._slot)
            for key, energy in registers.items():
                self.ledger.read_register(key, energy, most, now)
        self._had_values |= {(device, key) for device, keys in values.items() for key in keys}

    def note_behind(self, car: str, energy: float, leaves: float, now: Instant) -> None:
        self.home.knowledge.note_behind(car, energy, leaves, now.wall)
        self._renew_targets(now)

    def take_news(self, market: str, key: str, news: Announcement | None, now: Instant) -> None:
        self.home.markets.require_sound(market, key, news, self._slot)
        if self.home.news.take(market, key, news, now.wall):
            self._note_news(now)

    def take_total(self, market: str, total: float, now: Instant) -> None:
        if (limit := self.limits(now.wall).get(market)) is None:
            raise InputError(f"{market} has no at_most, so its power is of no use")
        scale = max(abs(limit.in_file), self.home.power_scale(self._slot))
        inputs.require_plausible_power(f"the power of {market}", total, scale)
        self.fast_loop.read_total(market, total, now)

    def take_roster(self, roster: Roster, now: Instant) -> None:
        shares = self.home.shares
        if shares.state.roster is None and not shares.is_of_first_split(roster):
            raise InputError("it is not of the site that this player's file was split into")
        self._adopt(roster, now)

    def reread(self, sources: Sources, now: Instant) -> None:
        """Use these series from now on, if they can be read."""
        self.home.reread(sources, self._table.first_unplanned(now.wall))
        self._renew_targets(now)

    # Time

    def deadline(self, now: Instant) -> float:
        """In seconds from now."""
        soonest = min(self.planner.deadline(now.wall), self._targets_end())
        return min(soonest - now.wall, self.fast_loop.deadline(now))

    def advance(self, now: Instant) -> None:
        self._now = now
        self._watch_clock(now)
        if (slot := self._table.slot_at(now.wall)) != self._slot:
            self._slot, self._saves = slot, Counter()
            self._targets = {k: one for k, one in self._targets.items() if abs(k - slot) <= 1}
            self._mend_statement(now)
            self._repeat_statement()
        if self._targets_end() <= now.wall:
            self._renew_targets(now)
        self.fast_loop.advance(now)
        if self.home.starts.note(self.fast_loop.controls, self.fast_loop.powers, now.wall):
            self._renew_targets(now)
        planned = self.planner.slot, self.planner.commit.promises.plans.keys()
        self.planner.advance(now.wall)
        if (self.planner.slot, self.planner.commit.promises.plans.keys()) != planned:
            self._renew_targets(now)  # the next plan has counted in what cars have had
        if any(plan is not self.plan(k) for k, (plan, _) in self._targets.items()):
            self.fast_loop.reconsider(now)
        if self.fast_loop.new_setpoints is not None:
            self._note_power(now)
        if now.steady - self._watched_at >= _WATCH_HEARTBEATS * self._table.heartbeat:
            self._watched_at = now.steady
            if self.alerts.advance(self.latest_plan, now):
                self.save_soon()

    def _note_power(self, now: Instant) -> None:
        if self.ledger:
            target, chargers = self.target(self._slot), self.ledger.with_chargers
            self.ledger.note(home_power(self.fast_loop, target, chargers, now), now)

    @property
    def latest_plan(self) -> Plan | None:
        return self.plan(self._slot + 1) or self.plan(self._slot)

    def _disk_causes(self) -> list[Cause]:
        if self.disk_problem or self.ledger_problem:
            return [Cause("disk", "", "it cannot write in its state folder: is the disk full?")]
        return []

    def _watch_clock(self, now: Instant) -> None:
        if (without_jump := self._clock.jumped_from(now)) is None:
            return
        home, plans = self.home, self.planner.commit.promises.plans
        self.planner.interrupt(self._clock.warning(now))
        home.loans.doubt(self._table.slot_at(now.wall))
        if (before := self._clock.before) and self._clock.is_back(now):
            self._clock.before, home.plans_before_jump = None, before.plans
            home.knowledge.go_back(before.known)
            for device in list(home.observations.extra_energy):
                home.observations.forget(device)
            for device, energy in before.extra_energy.items():
                home.observations.note_missed(device, -energy)
            for plan in before.plans.values():  # one that has been dropped is not resumed
                until = now.wall if plan.slot in plans else plan.until
                self._note_downtime([plan], before.now.wall, until)
        elif before is None or now.steady - before.now.steady > self._horizon_seconds:
            extra = dict(home.observations.extra_energy)
            self._clock.before = BeforeJump(without_jump, home.knowledge.known, plans, extra)
            home.knowledge.inputs_since_jump = {}
        self._renew_targets(now)

    @property
    def _horizon_seconds(self) -> float:
        return self._table.clock.periods * self._table.seconds

    def _note_downtime(self, plans: Iterable[Plan], since: float, until: float) -> None:
        """Devices may have been idle for all this time, so the next plan makes up for it."""
        for plan in plans:
            if (seconds := min(until, plan.until) - max(since, plan.begins)) > 0:
                hours = self._table.clock.hours * seconds / self._table.seconds
                middle = min(until, plan.until) - seconds / 2
                for one in self.home.target(plan.slot, plan, middle).controls:
                    self.home.observations.note_missed(one.variable[0], one.planned * hours)

    def warnings(self, now: Instant) -> list[str]:
        """About its meter and its clock, for the status."""
        found = self.fast_loop.meter.trust.complaint(now.steady), self._clock.warning(now)
        return [f"{self.home.name}: {one}" for one in found if one]

    # What the fast loop asks

    def held(self, market: str, slot: int, portion: float) -> float:
        return self.home.loans.held(market, slot, portion)

    def plan(self, slot: int) -> Plan | None:
        """A plan that stays within our share can be followed even if it could not be saved."""
        commit = self.planner.commit
        plan = commit.public.get(slot) or commit.promises.plans.get(slot)
        return plan if plan and (plan.state != "agreed" or slot in commit.public) else None

    def target(self, slot: int) -> Target:
        plan = self.plan(slot)
        if slot not in self._targets or self._targets[slot][0] is not plan:
            self._targets[slot] = plan, self.home.target(slot, plan, self._now.wall)
        return self._targets[slot][1]

    def _targets_end(self) -> float:
        return min([math.inf, *(target.until for _, target in self._targets.values())])

    def _renew_targets(self, now: Instant) -> None:
        """What is known of the devices has changed, though the plans have not."""
        self._targets.clear()
        self.fast_loop.reconsider(now)

    def limits(self, time: float) -> Mapping[str, MarketLimit]:
        slot, home = self._table.slot_at(time), self.home
        portions = home.shares.portions(slot)
        return {
            market: MarketLimit(
                home.news.limit_at(market, time, in_file), in_file, portions[market]
            )
            for market, in_file in home.markets.file_limits(slot).items()
        }

    # The disk

    @property
    def save_is_due(self) -> bool:
        if self._saves["failed"] >= _FAILED_SAVES:
            return False
        is_unsaid = self.home.shares.own_statement != self._saved_statement
        is_lazy_due = self._has_unsaved_news and self._saves["lazy"] < _LAZY_SAVES
        return self.planner.commit.unsaved or is_unsaid or is_lazy_due or self._must_save

    def save_soon(self) -> None:
        """Even if the slot has had its share of writes."""
        self._saves["asked"] += not self._must_save
        self._must_save = True

    def journal(self) -> Journal:
        promises, home = self.planner.commit.promises, self.home
        if self._has_unsaved_news and not (self.planner.commit.unsaved or self._must_save):
            self._saves["lazy"] += 1
        self._has_unsaved_news = self._must_save = False
        return self._on_disk.model_copy(
            update={
                "voted": list(promises.voted),
                "plans": list(promises.plans.values()),
                "known": home.knowledge.known,
                "lasting": home.knowledge.lasting,
                "announced": home.news.announced,
                "members": home.shares.state,
                "alerts": list(self.alerts.active.values()),
                "time": self._now.wall,
                "is_blank": self._is_blank or (self._on_disk.is_blank and not promises.plans),
            }
        )

    def saved(self, journal: Journal) -> None:
        before, self._on_disk, self.disk_problem = self._saved_statement, journal, None
        self.planner.commit.saved(_promises(journal))
        if self._saved_statement != before:
            self._repeat_statement()

    def save_failed(self, problem: str) -> None:
        self.disk_problem = problem
        self._saves["failed"] += 1

    # Why it is not in a group

    def _obstacle(self) -> str | None:
        peers, shares = self.fast_loop.peers, self.home.shares
        if problem := self.disk_problem or self.broker_problem:
            return problem
        if self._is_blank:
            return "its state folder is new, and it waits for its broker to show what it had lent"
        if peers.has_twin(self._now):
            return f"another agent named {self.home.name} is running; each keeps to half the share"
        if not all(self.home.portions.values()):
            if awaited := shares.awaited(self.planner.slot or 0):
                return f"it has no share yet, and waits for {listed(awaited)} to lower theirs"
            roster = shares.state.roster
            is_member = roster and self.home.name in roster.members
            return "it has no share yet" if is_member else "it is not a member"
        return None

    # Members

    @property
    def _saved_statement(self) -> ShareStatement | None:
        return self._on_disk.members.statements.get(self.home.name)

    def _repeat_statement(self) -> None:
        self.new_statement = self._saved_statement

    def _adopt(self, roster: Roster, now: Instant) -> None:
        planned = [self._table.being_planned(now.wall), *self.planner.commit.promises.plans]
        planned.append(self.planner.slot or 0)
        known = self.home.shares.state.roster
        if known is None or roster.version > known.version:
            self.planner.interrupt(None)  # or it might yet lend what it is about to give up
        if self.home.shares.adopt(roster, self._table.slot_at(now.wall), max(planned) + 1):
            self.fast_loop.peers.forget(roster.gone)
            self._note_news(now)

    def _mend_statement(self, now: Instant) -> None:
        """Only once others confirm our clock, since it may just as well be wrong now."""
        own, unplanned = self.home.shares.own_statement, self._table.first_unplanned(now.wall)
        latest = unplanned + self._table.ahead + 2
        if own and own.slot > latest and self.fast_loop.peers.reliable(now):
            self.home.shares.restate(self._slot, latest)

    def _note_news(self, now: Instant) -> None:
        self._has_unsaved_news = True
        self.fast_loop.reconsider(now)

    def _first_readings(self, values: Values) -> Values:
        first: Values = {}
        for device, keys in values.items():
            for key, value in keys.items():
                is_reading = key in inputs.READINGS and not isinstance(value, list)
                is_timed = inputs.is_timed(value) or value == inputs.WITHDRAWN
                if (is_reading or is_timed) and (device, key) not in self._had_values:
                    first.setdefault(device, {})[key] = value
        if not first:
            raise StaleError("the broker had retained it, so its age is unknown")
        return first


def _promises(journal: Journal) -> Promises[Plan]:
    return Promises({plan.slot: plan for plan in journal.plans}, tuple(journal.voted))
