"""A live player from slot to slot. Messages and the time go in; messages and promises come out.

Each slot's planning goes through the states below. It ends in `IDLE`, with the plan named there.

    from       on                                              to        plan
    IDLE       a slot's planning opens                         FORMING
    IDLE       the same, but it would spoil a group            IDLE      alone
    FORMING    a group with us in it is announced              SOLVING
    FORMING    nobody else is there, or it is too late         IDLE      alone
    SOLVING    the group has found its equilibrium             VOTING    pending
    SOLVING    it fails, or runs out of time                   IDLE      alone
    VOTING     all have voted                                  IDLE      agreed
    VOTING     the next slot's planning opens                  IDLE      pending stands
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from nashmesh import __version__
from nashmesh.live.agreement.batch import BatchPooling
from nashmesh.live.agreement.eligibility import Eligibility
from nashmesh.live.agreement.group_formation import (
    CALL_FORMAT,
    MAX_MEMBERS,
    Call,
    ClockOffsets,
    Group,
    GroupFormation,
    Presence,
)
from nashmesh.live.agreement.pooling import Pooling
from nashmesh.live.agreement.two_phase_commit import COMMIT, VOTE, Promises, TwoPhaseCommit
from nashmesh.live.model.home import Draft, Home
from nashmesh.live.timetable import Timetable
from nashmesh.protocol.node import Node
from nashmesh.records.live import Plan
from nashmesh.words import listed

_FRAME = b"F"
_MOST_EARLY_CALLS = 10_000


class PlannerState(Enum):
    IDLE = auto()
    FORMING = auto()
    SOLVING = auto()
    VOTING = auto()


class PublishedPlan(NamedTuple):
    draft: Draft
    root: str
    seconds: float
    """The seconds since the slot's planning began."""


class _GroupSolve(NamedTuple):
    group: Group
    program: Pooling | BatchPooling
    node: Node


def _out_of_time(node: Node) -> str:
    awaited = listed([link.name for link in node.awaited()])
    return "the group ran out of time" + (
        f", while this home waited for {awaited}" if awaited else ""
    )


class Planner:
    """Plans one home's slots.

    A driver calls `advance` after every input and at `deadline`, and then empties the outboxes. The
    driver also saves `commit.promises` whenever they are unsaved. `random` gives secret bytes.
    """

    def __init__(
        self,
        home: Home,
        timetable: Timetable,
        promises: Promises[Plan],
        random: Callable[[int], bytes],
        eligibility: Eligibility,
    ) -> None:
        self._home, self._table, self._random = home, timetable, random
        self._eligibility = eligibility
        self.commit = TwoPhaseCommit(promises)
        self.state = PlannerState.IDLE
        self.slot: int | None = None
        """The last slot whose planning has begun."""
        self.calls: list[Call] = []
        self.posts: list[tuple[str, bytes]] = []
        """Messages to send, each to one member of the group."""
        self.plans: list[Plan] = []
        """Plans to publish. A plan may be published more than once."""
        self.retained_slot: int | None = None
        """Only plans for this slot are to be retained. It was planned last, so its plan has all the
        debts that the player must know of if it loses its state folder."""
        self.new_plans: list[PublishedPlan] = []
        """Each plan once, when it has become public."""
        self.counters: Counter[str] = Counter()
        self.rounds = 0
        self.problem: str | None = None
        """Why the last plan was made without some others, if that is more than their absence."""
        self.has_group_failed = False
        """Whether `problem` is that of a failed group, and so need not be the player's own."""

        self._clocks = ClockOffsets(timetable.skew)
        self._formation: GroupFormation | None = None
        self._solve: _GroupSolve | None = None
        self._early_calls: list[tuple[str, Call]] = []
        self._other_versions: dict[str, tuple[int, str]] = {}
        self._unpublished: list[PublishedPlan] = []
        self._published: dict[int, Plan] = {}
        self._sent_votes: list[tuple[str, bytes]] = []
        self._repeat_at = self._began = 0.0
        self._advance_again = False
        self._noted: Plan | None = None

    @property
    def other_versions(self) -> str | None:
        """Return a warning if recent callers run a version that cannot be in a group with us."""
        if not self._other_versions:
            return None
        versions = sorted({version for _, version in self._other_versions.values()})
        return (
            f"it runs nashmesh {__version__}, which cannot plan together with the "
            f"{listed(versions)} of {listed(sorted(self._other_versions))}"
        )

    # Inputs

    def connected(self, now: float) -> None:
        """Send everything again after a new connection, since any message may have been lost."""
        self._published, self._repeat_at = {}, now
        if self._solve:
            self._solve.node.connected(now)

    def hear_call(self, sender: str, call: Call, now: float) -> bool:
        """Returns False if `advance` can wait. While a member is down, all keep calling."""
        formation = self._formation if call.slot == self.slot else None
        upcoming, is_forming = self._table.being_planned(now), self.state is PlannerState.FORMING
        if sender == self._home.name:
            if formation and is_forming and call.nonce != formation.own.nonce:
                self._plan_alone(f"another agent named {sender} is calling")
                return True
        elif call.format != CALL_FORMAT:
            if sender in self._other_versions or len(self._other_versions) < MAX_MEMBERS:
                self._other_versions[sender] = upcoming, call.version
        elif call.horizon != self._home.horizon:
            self.counters["dropped_other_horizon"] += 1
        elif self._clocks.agrees(sender, call.time - now, upcoming):
            self._other_versions.pop(sender, None)
            if formation:
                formation.hear(sender, call)
            elif call.slot > (self.slot or 0) and len(self._early_calls) < _MOST_EARLY_CALLS:
                self._early_calls.append((sender, call))
        return is_forming and formation is not None and not formation.lacks_callers

    def hear_post(self, sender: str, post: bytes, now: float) -> None:
        solve = self._solve
        if not solve or not post.startswith(solve.group.key):
            return  # of an earlier slot, or of a group that we have yet to hear of
        message = post.removeprefix(solve.group.key)
        if sender not in solve.program.neighbours:
            self.counters["dropped_foreign"] += 1
        elif message.startswith(_FRAME):
            link = solve.program.neighbours.index(sender)
            solve.node.receive(link, message.removeprefix(_FRAME), now)
        else:
            self.commit.hear(sender, message)
            if message == VOTE and (sender, COMMIT) in self._sent_votes:  # it has missed that
                self._sent_votes.remove((sender, COMMIT))

    def hear_plan(self, plan: Plan, now: float) -> None:
        """Take a plan from our own topic: an echo, a twin's, or ours from a lost state."""
        self.commit.echoed(plan)
        if self.commit.may_plan(plan.slot) and 0 <= plan.slot - self._table.slot_at(now) <= 1:
            self.commit.note_vote(plan.slot)

    def interrupt(self, problem: str | None) -> None:
        """Leave the group, since the data that the player brought to it no longer hold."""
        self._note_loans()
        self._plan_alone(problem)
        self._note_loans()
        self.commit.abandon()
        self.state = PlannerState.IDLE

    # Time

    def deadline(self, now: float) -> float:
        if self._advance_again:
            return now
        table = self._table
        times = [table.begins(table.slot_at(now) + 1), table.opens(table.being_planned(now) + 1)]
        if self.slot is not None and self.state is not PlannerState.IDLE:
            ends = table.closes, table.too_late_to_join, table.too_late_to_solve
            times += [self._repeat_at, *(end(self.slot) for end in ends if end(self.slot) > now)]
        if self._solve and not self._solve.node.gone:
            times.append(self._solve.node.deadline)
        return min(times)

    def advance(self, now: float) -> None:
        table, self._advance_again = self._table, False
        current, upcoming = table.slot_at(now), table.being_planned(now)
        if self._is_undecided and now >= table.too_late_to_solve(self.slot or 0):
            self._fail(self._solve and _out_of_time(self._solve.node))
        if upcoming != self.slot:
            if self.commit.may_plan(current) and current not in (self.slot, upcoming):
                self._begin(current, now)
                self._plan_alone(None)
            self._begin(upcoming, now)
            early, self._early_calls = self._early_calls, []
            if upcoming % table.plan_every:
                self._plan_alone(self.problem)
            elif self._is_undecided:
                self._start_calling(upcoming, early)
        if self.state is PlannerState.FORMING:
            self._form_group(now)
        if self._solve:
            self._run_solve(self._solve, now)
        if self.state is PlannerState.VOTING and not self.commit.undecided:
            self.state = PlannerState.IDLE
            self._eligibility.note_agreement()
        self._note_loans()
        if now >= self._repeat_at:
            self._repeat(now)
        self._publish(current, now)

    # A slot's planning

    @property
    def _is_undecided(self) -> bool:
        """Whether the slot has no plan yet."""
        return self.state in (PlannerState.FORMING, PlannerState.SOLVING)

    def _note_loans(self) -> None:
        """Note the loans of a plan, but only if the plan was made since the node started."""
        plan = self.commit.promises.plans.get(self.slot or 0)
        if plan and plan is not self._noted:
            self._home.loans.take(plan)
            self._noted = plan

    def _begin(self, slot: int, now: float) -> None:
        self._note_loans()
        if self.state is PlannerState.VOTING:
            is_ours = self.commit.awaits_echo
            cause = "its pending plan did not come back from the broker" if is_ours else None
            self._eligibility.note_failure(cause)
        if self._solve:
            self.counters.update(self._solve.node.counters)
        self.commit.abandon()
        self.state, self.slot, self._began, self._repeat_at = PlannerState.IDLE, slot, now, now
        self._formation = self._solve = None
        self._noted = self.commit.promises.plans.get(slot)
        self._other_versions = {
            name: one for name, one in self._other_versions.items() if abs(slot - one[0]) <= 2
        }
        if self.commit.may_plan(slot) and self._home.prepare(slot, self.commit.promises.plans):
            self.state = PlannerState.FORMING

    def _start_calling(self, slot: int, early: list[tuple[str, Call]]) -> None:
        if reason := self._eligibility.reason_to_stay_out():
            self._plan_alone(reason)
            return
        home = self._home
        own = Presence(
            nonce=self._random(8).hex(),
            portions=home.portions,
            data=home.digests,
            batch=home.batch.name if home.batch else None,
        )
        self._formation = GroupFormation(home.name, own, home.root)
        for sender, call in early:
            if call.slot == slot:
                self._formation.hear(sender, call)

    def _form_group(self, now: float) -> None:
        formation, slot, table = self._formation, self.slot, self._table
        assert formation is not None and slot is not None
        if not self._home.fit:
            self._plan_alone(None)
            return
        if now >= table.too_late_to_join(slot):
            self._fail(self._clocks.complaint(slot))
            return
        formation.close(wait=now < table.closes(slot))
        if formation.members is None:
            return
        group = Group.of(self._home.name, formation.members, formation.root)
        if formation.leads:
            self._repeat(now)
        if complaint := self._clocks.complaint(slot):
            self._fail(complaint)
        elif group.overdrawn:
            markets = listed(group.overdrawn)
            self._plan_alone(f"the portions of {markets} add up to more than 1: split again")
        elif group.size == 1:
            self._fail(formation.other_data())
        else:
            program, epoch = self._home.program(group, self._random(32)), self._random(7)
            node = Node(program, int.from_bytes(epoch) + 1, None, now=now, timeout=table.lead)
            self.state, self._solve = PlannerState.SOLVING, _GroupSolve(group, program, node)
            node.connected(now)

    def _run_solve(self, solve: _GroupSolve, now: float) -> None:
        """Drive the group's solve, also after our part, since neighbours may still ask for frames.

        A crash ends a solve anyway, so the solve's checkpoints need no disk.
        """
        group, program, node = solve
        node.tick(now)
        while not node.gone and (node.ready or node.ledger.due(now)):
            if node.ledger.due(now):
                node.saved(node.ledger.checkpoint(), now)
            if node.ready:
                self.rounds += 1
                node.advance(now)
            if group.batch and node.ready:  # its rounds are long, and heartbeats must not wait
                self._advance_again = True
                break
        self.posts += [(program.neighbours[k], group.key + _FRAME + f) for k, f in node.outgoing]
        node.outgoing.clear()
        if self.state is not PlannerState.SOLVING or not (node.failure or node.stage):
            return
        if self.posts:  # these go first, since others wait for them and planning takes time
            self._advance_again = True
        elif node.failure:
            self._fail(node.failure.public)
        elif proposal := self._home.proposal(program, group):
            assert self._formation is not None
            (pending, agreed), self.has_group_failed = proposal, False
            self.state, self.problem = PlannerState.VOTING, self._formation.other_data()
            self._unpublished = [PublishedPlan(draft, group.root, 0.0) for draft in proposal]
            self.retained_slot = pending.plan.slot
            self.commit.propose(pending.plan, agreed.plan, group.parent, group.children)
        else:
            self._plan_alone("the group has found no equilibrium")

    def _fail(self, problem: str | None) -> None:
        """Note that our call led to no agreement, which may be the fault of our own link."""
        self._eligibility.note_failure(None)
        self._plan_alone(problem)

    def _plan_alone(self, problem: str | None) -> None:
        if self._is_undecided:
            draft = self._home.alone()
            self.has_group_failed = self.state is PlannerState.SOLVING and problem is not None
            self.state, self.problem = PlannerState.IDLE, problem
            self._unpublished = [
                *self._unpublished[-1:],
                PublishedPlan(draft, self._home.name, 0.0),
            ]
            self.retained_slot = draft.plan.slot
            self.commit.plan_alone(draft.plan)

    # Outputs

    def _repeat(self, now: float) -> None:
        self._repeat_at = now + self._table.pause
        formation, solve, slot = self._formation, self._solve, self.slot
        if self.state is PlannerState.VOTING and slot is not None:
            self._sent_votes = []
            self._published.pop(slot, None)
        if not (formation and slot is not None and self._is_undecided):
            return
        # The leader announces the group until the solve's set-up ends, which shows all are in.
        is_set_up = solve and solve.program.progress
        if formation.members is None or (formation.leads and not is_set_up):
            self.calls.append(
                Call(
                    **dict(formation.own),
                    version=__version__,
                    slot=slot,
                    time=now,
                    horizon=self._home.horizon,
                    group=dict(formation.members) if formation.members else None,
                    root=formation.root,
                )
            )

    def _publish(self, current: int, now: float) -> None:
        public = {
            slot: plan for slot, plan in self.commit.public.items() if 0 <= slot - current <= 1
        }
        if public != self._published:  # later ones too, so that a listener ends with the latest
            self.plans += list(self._from_first_change(public))
            self._published = public
        for one in [one for one in self._unpublished if one.draft.plan in public.values()]:
            self._unpublished = [other for other in self._unpublished if other is not one]
            self.new_plans.append(one._replace(seconds=now - self._began))
        if self._solve and (votes := self.commit.messages()) != self._sent_votes:
            key, sent = self._solve.group.key, self._sent_votes
            self.posts += [(to, key + vote) for to, vote in votes if (to, vote) not in sent]
            self._sent_votes = votes

    def _from_first_change(self, public: dict[int, Plan]) -> Iterator[Plan]:
        changed = (slot for slot, plan in public.items() if self._published.get(slot) != plan)
        first = min(changed, default=math.inf)
        return (plan for slot, plan in sorted(public.items()) if slot >= first)
