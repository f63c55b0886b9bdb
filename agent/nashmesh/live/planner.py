"""A live player from slot to slot. Messages and the time go in; messages and promises come out."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nashmesh.live.group_formation import Call, Clocks, Group, GroupFormation, Presence
from nashmesh.live.home import Draft, Home
from nashmesh.live.pooling import Pooling
from nashmesh.live.timetable import Timetable
from nashmesh.live.two_phase_commit import COMMIT, VOTE, Promises, TwoPhaseCommit
from nashmesh.protocol.node import Node
from nashmesh.records.live import Plan
from nashmesh.words import listed

_FRAME = b"F"
_EARLY_CALLS = 10_000


class Shown(NamedTuple):
    """A plan has become public."""

    draft: Draft
    root: str
    seconds: float


class _Attempt(NamedTuple):
    group: Group
    program: Pooling
    node: Node


class Planner:
    """A driver calls `advance` after every input and at `deadline`, and then empties the outboxes.

    It saves `keeper.promises` whenever they are unsaved. `random` gives secret bytes.
    """

    def __init__(
        self,
        home: Home,
        timetable: Timetable,
        promises: Promises[Plan],
        random: Callable[[int], bytes],
    ) -> None:
        self._home, self._table, self._random = home, timetable, random
        self.keeper = TwoPhaseCommit(promises)
        self.calls: list[Call] = []
        self.posts: list[tuple[str, bytes]] = []
        """For one member of the group each."""
        self.plans: list[Plan] = []
        self.in_force: list[Plan] = []
        """Plans whose first period is to be carried out now."""
        self.shown: list[Shown] = []
        self.counters: Counter[str] = Counter()
        self.rounds = 0
        self.problem: str | None = None
        """Why the last plan was made alone, if that is more than the absence of others."""

        self._clocks = Clocks(timetable.skew)
        self._slot: int | None = None
        self._muster: GroupFormation | None = None
        self._attempt: _Attempt | None = None
        self._early: list[tuple[str, Call]] = []
        self._drafts: list[Shown] = []
        self._published: dict[int, Plan] = {}
        self._carried_out: Plan | None = None
        self._said: list[tuple[str, bytes]] = []
        self._repeat_at = self._began = 0.0
        self._undecided = self._hurry = False

    # Inputs

    def connected(self, now: float) -> None:
        """Anything may have been lost before now."""
        self._published, self._carried_out, self._repeat_at = {}, None, now
        if self._attempt:
            self._attempt.node.connected(now)

    def hear_call(self, sender: str, call: Call, now: float) -> None:
        muster = self._muster if call.slot == self._slot else None
        if sender == self._home.name:
            if muster and not muster.members and call.nonce != muster.own.nonce:
                self._go_alone(f"another agent named {sender} is calling", now)
        elif call.horizon != self._home.horizon:
            self.counters["dropped_other_horizon"] += 1
        elif self._clocks.agrees(sender, call.time - now, self._table.being_planned(now)):
            if muster:
                muster.hear(sender, call)
            elif call.slot > (self._slot or 0) and len(self._early) < _EARLY_CALLS:
                self._early.append((sender, call))

    def hear_post(self, sender: str, post: bytes, now: float) -> None:
        attempt = self._attempt
        if not attempt or not post.startswith(attempt.group.key):
            return  # of an earlier slot, or of a group that we have yet to hear of
        kind, body = post[len(attempt.group.key) :][:1], post[len(attempt.group.key) + 1 :]
        if sender not in attempt.program.neighbours:
            self.counters["dropped_foreign"] += 1
        elif kind == _FRAME:
            attempt.node.receive(attempt.program.neighbours.index(sender), body, now)
        else:
            self.keeper.hear(sender, kind)
            if kind == VOTE and (sender, COMMIT) in self._said:  # it has missed that
                self._said.remove((sender, COMMIT))

    def hear_plan(self, plan: Plan, now: float) -> None:
        """From our own topic: an echo; or the plan of a twin, or of a self whose state is lost."""
        self.keeper.echoed(plan)
        if self.keeper.may_plan(plan.slot) and 0 <= plan.slot - self._table.slot_at(now) <= 1:
            self.keeper.keep_out(plan.slot)

    # Time

    def deadline(self, now: float) -> float:
        table = self._table
        times = [table.begins(table.slot_at(now) + 1), table.opens(table.being_planned(now) + 1)]
        if self._slot is not None and (self._undecided or self.keeper.undecided):
            ends = table.closes, table.too_late_to_join, table.too_late_to_solve
            times += [self._repeat_at, *(end(self._slot) for end in ends if end(self._slot) > now)]
        if self._attempt and not self._attempt.node.gone:
            times.append(self._attempt.node.deadline)
        return now if self._hurry else min(times)

    def advance(self, now: float) -> None:
        table, keeper, self._hurry = self._table, self.keeper, False
        current, upcoming = table.slot_at(now), table.being_planned(now)
        if (
            self._undecided
            and self._slot is not None
            and now >= table.too_late_to_solve(self._slot)
        ):
            self._go_alone(self._hold_up(now), now)
        if upcoming != self._slot:
            if keeper.may_plan(current) and current not in (self._slot, upcoming):
                self._begin(current, now)
                self._go_alone(None, now)
            self._begin(upcoming, now)
        if self._undecided:
            self._gather(now)
        if self._attempt:
            self._solve(self._attempt, now)
        if now >= self._repeat_at:
            self._repeat(now)
        self._show(current, now)

    # A slot's planning

    def _begin(self, slot: int, now: float) -> None:
        if self._attempt:
            self.counters += self._attempt.node.counters
        self.keeper.adjourn()
        self._slot, self._began, self._repeat_at = slot, now, now
        self._muster = self._attempt = None
        early, self._early = self._early, []
        self._undecided = self.keeper.may_plan(slot)
        if not self._undecided:
            return
        self._home.prepare(slot, self.keeper.promises.plans)
        own = Presence(nonce=self._random(8).hex(), portions=self._home.portions)
        self._muster = GroupFormation(self._home.name, own)
        for sender, call in early:
            if call.slot == slot:
                self._muster.hear(sender, call)

    def _gather(self, now: float) -> None:
        muster, slot, table = self._muster, self._slot, self._table
        assert muster is not None and slot is not None
        if self._attempt:
            return
        if not self._home.fit or now >= table.too_late_to_join(slot):
            self._go_alone(self._clocks.complaint(slot), now)
            return
        muster.close(wait=now < table.closes(slot))
        if muster.members is None:
            return
        group = Group.of(self._home.name, muster.members)
        if muster.leads:
            self._repeat(now)
        if complaint := self._clocks.complaint(slot):
            self._go_alone(complaint, now)
        elif group.overdrawn:
            markets = listed(group.overdrawn)
            self._go_alone(f"the portions of {markets} add up to more than 1: split again", now)
        elif group.size == 1:
            self._go_alone(None, now)
        else:
            program, epoch = self._home.program(group, self._random(32)), self._random(7)
            node = Node(program, int.from_bytes(epoch) + 1, None, now=now, timeout=table.lead)
            self._attempt = _Attempt(group, program, node)
            node.connected(now)

    def _solve(self, attempt: _Attempt, now: float) -> None:
        """A crash ends the attempt anyway, so its checkpoints need no disk."""
        group, program, node = attempt
        node.tick(now)
        while not node.gone and (node.ready or node.ledger.due(now)):
            if node.ledger.due(now):
                node.saved(node.ledger.checkpoint(), now)
            if node.ready:
                self.rounds += 1
                node.advance(now)
        self.posts += [(program.neighbours[k], group.key + _FRAME + f) for k, f in node.outgoing]
        node.outgoing.clear()
        if not self._undecided or not (node.failure or node.stage):
            return
        if self.posts:  # these go first, since others wait for them and planning takes time
            self._hurry = True
        elif node.failure:
            self._go_alone(node.failure.public, now)
        elif proposal := self._home.proposal(program, group):
            self._undecided, self.problem = False, None
            self._drafts = [Shown(draft, group.root, 0.0) for draft in proposal]
            self.keeper.propose(proposal[0].plan, proposal[1].plan, group.parent, group.children)
        else:
            self._go_alone("the group has found no equilibrium", now)

    def _hold_up(self, now: float) -> str | None:
        return (
            self._attempt and f"the group ran out of time: {self._attempt.node.describe_wait(now)}"
        )

    def _go_alone(self, problem: str | None, now: float) -> None:
        if self._undecided:
            draft = self._home.alone()
            self._undecided, self.problem = False, problem
            self._drafts = [*self._drafts[-1:], Shown(draft, self._home.name, 0.0)]
            self.keeper.alone(draft.plan)

    # Outputs

    def _repeat(self, now: float) -> None:
        self._repeat_at = now + self._table.pause
        muster, attempt, slot = self._muster, self._attempt, self._slot
        if self.keeper.undecided and slot is not None:
            self._said = []
            self._published.pop(slot, None)
        if not (muster and slot is not None and self._undecided and self._home.fit):
            return
        # A group is announced until all are in it, which the end of its set-up shows.
        if muster.members is None or (muster.leads and not (attempt and attempt.program.progress)):
            group = dict(muster.members) if muster.members else None
            own = dict(muster.own)
            self.calls.append(
                Call(**own, slot=slot, time=now, horizon=self._home.horizon, group=group)
            )

    def _show(self, current: int, now: float) -> None:
        public = {
            slot: plan for slot, plan in self.keeper.public.items() if 0 <= slot - current <= 1
        }
        if public != self._published:  # all of them, since the broker retains only the last
            self.plans += list(self._from_first_change(public))
            self._published = public
        for shown in [one for one in self._drafts if one.draft.plan in public.values()]:
            self._drafts.remove(shown)
            self.shown.append(shown._replace(seconds=now - self._began))
        if (plan := public.get(current)) and plan != self._carried_out:
            self._carried_out = plan
            self.in_force.append(plan)
        if self._attempt and (words := self.keeper.words()) != self._said:
            key = self._attempt.group.key
            self.posts += [(to, key + word) for to, word in words if (to, word) not in self._said]
            self._said = words

    def _from_first_change(self, public: dict[int, Plan]) -> Iterator[Plan]:
        changed = (slot for slot, plan in public.items() if self._published.get(slot) != plan)
        first = min(changed, default=math.inf)
        return (plan for slot, plan in sorted(public.items()) if slot >= first)
