"""One live player without its sockets, clocks and disk: the planner and the fast loop together."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress

from nashmesh.config.members import Roster
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError
from nashmesh.live.agreement.eligibility import Eligibility
from nashmesh.live.agreement.membership import ShareStatement
from nashmesh.live.agreement.planner import Planner
from nashmesh.live.agreement.two_phase_commit import Promises
from nashmesh.live.control.dispatch import Target
from nashmesh.live.control.fast_loop import FastLoop, MarketLimit
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.io.journal import Journal
from nashmesh.live.model import inputs
from nashmesh.live.model.home import Home
from nashmesh.live.model.inputs import StaleError, Values
from nashmesh.live.model.news import Announcement
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.live import Plan
from nashmesh.words import listed

_LAZY_SAVES = 3
"""In a slot, for what is no promise. Inputs may come every second, and an SD card must last."""
_FAILED_SAVES = 3  # in a slot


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
        self.fast_loop = FastLoop(
            home.name, random(8).hex(), self, home.observations, timetable, now
        )
        peers = self.fast_loop.peers
        eligibility = Eligibility(self._obstacle, lambda: peers.slow_link(self._now))
        self.planner = Planner(home, timetable, _promises(journal), random, eligibility)
        self.new_statement: ShareStatement | None = None
        self.input_listeners: list[Callable[[Values], None]] = []
        """Each is called with every input that has been taken, but for the meter's readings."""
        self.disk_problem: str | None = None
        self.broker_problem: str | None = None
        """Set by the driver, if our calls would be heard although we could not keep a plan."""
        self._slot = timetable.slot_at(now.wall)
        self._saves: Counter[str] = Counter()
        self._has_unsaved_news = False
        self._had_values: set[tuple[str, str]] = set()
        self._targets: dict[int, tuple[Plan | None, Target]] = {}
        home.shares.forget_other_site(home.roster)
        if home.roster:
            with suppress(StaleError):  # we have heard of later members than the file has
                self._adopt(home.roster, now)

    # Messages

    def connected(self, now: Instant) -> None:
        self.planner.connected(now.wall)
        self.fast_loop.connected(now)
        self._repeat_statement()

    def hear_heartbeat(self, sender: str, beat: Heartbeat, now: Instant) -> bool:
        """Returns whether `deadline` may have changed."""
        roster = self.home.shares.state.roster
        return not (roster and sender in roster.gone) and self.fast_loop.hear(sender, beat, now)

    def hear_statement(self, sender: str, statement: ShareStatement, now: Instant) -> None:
        if self.home.shares.hear(sender, statement):
            self._note_news(now)

    def take_input(self, values: Values, now: Instant, is_undated: bool = False) -> None:
        """One that the broker had retained serves only for readings that we have had none of."""
        if is_undated:
            values = self._first_readings(values)
        power, others = self.home.split_reading(values, now.wall)
        if others and self.home.take(others, now.wall):
            self._note_news(now)
        if others:  # a car's stay may have changed within the slot
            self._renew_targets(now)
            for listener in self.input_listeners:
                listener(others)
        if power is not None:
            self.fast_loop.read_meter(power, now)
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
        return min(self.planner.deadline(now.wall) - now.wall, self.fast_loop.deadline(now))

    def advance(self, now: Instant) -> None:
        self._now = now
        if (slot := self._table.slot_at(now.wall)) != self._slot:
            self._slot, self._saves = slot, Counter()
            self._targets = {k: one for k, one in self._targets.items() if abs(k - slot) <= 1}
            self._mend_statement(now)
            self._repeat_statement()
        self.fast_loop.advance(now)
        self.planner.advance(now.wall)
        if any(plan is not self.plan(k) for k, (plan, _) in self._targets.items()):
            self.fast_loop.reconsider(now)

    # What the fast loop asks

    def plan(self, slot: int) -> Plan | None:
        """A plan that stays within our share can be followed even if it could not be saved."""
        commit = self.planner.commit
        plan = commit.public.get(slot) or commit.promises.plans.get(slot)
        return plan if plan and (plan.state != "agreed" or slot in commit.public) else None

    def target(self, slot: int) -> Target:
        plan = self.plan(slot)
        if slot not in self._targets or self._targets[slot][0] is not plan:
            self._targets[slot] = plan, self.home.target(slot, plan)
        return self._targets[slot][1]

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
        return self.planner.commit.unsaved or is_unsaid or is_lazy_due

    def journal(self) -> Journal:
        promises, home = self.planner.commit.promises, self.home
        if self._has_unsaved_news and not self.planner.commit.unsaved:
            self._saves["lazy"] += 1
        self._has_unsaved_news = False
        return self._on_disk.model_copy(
            update={
                "voted": list(promises.voted),
                "plans": list(promises.plans.values()),
                "known": home.knowledge.known,
                "announced": home.news.announced,
                "members": home.shares.state,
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
        if self.home.shares.adopt(roster, self._table.slot_at(now.wall), max(planned) + 1):
            self.fast_loop.peers.forget(roster.gone)
            self._note_news(now)

    def _mend_statement(self, now: Instant) -> None:
        """Only once others confirm our clock, since it may just as well be wrong now."""
        own, unplanned = self.home.shares.own_statement, self._table.first_unplanned(now.wall)
        if own and own.slot > unplanned + 2 and self.fast_loop.peers.reliable(now):
            self.home.shares.restate(self._slot, unplanned + 2)

    def _note_news(self, now: Instant) -> None:
        self._has_unsaved_news = True
        self.fast_loop.reconsider(now)

    def _first_readings(self, values: Values) -> Values:
        first: Values = {}
        for device, keys in values.items():
            for key, value in keys.items():
                is_reading = key in inputs.READINGS and not isinstance(value, list)
                if is_reading and (device, key) not in self._had_values:
                    first.setdefault(device, {})[key] = value
        if not first:
            raise StaleError("the broker had retained it, so its age is unknown")
        return first


def _promises(journal: Journal) -> Promises[Plan]:
    return Promises({plan.slot: plan for plan in journal.plans}, tuple(journal.voted))
