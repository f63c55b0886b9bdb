"""The two phases that keep the promise: allowances never add up to more than the limit.

A player votes only once everybody can see it hold to the lesser of its share and its new
allowance. So when all of a group have voted, none is above its new allowance, and any may rise to
it; until then, none is above its share. A player has one group for a slot, and so lends its share
but once.
"""

from collections.abc import Collection, Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

VOTE, COMMIT = b"V", b"C"
"""A vote goes up the tree once all below have voted. A commit goes down once all have."""

_KEPT_PLANS, _KEPT_VOTES = 3, 16


class _ForASlot(Protocol):
    @property
    def slot(self) -> int: ...


P = TypeVar("P", bound=_ForASlot)


class Promises(NamedTuple, Generic[P]):
    """The part of the two-phase commit that must outlast a crash."""

    plans: Mapping[int, P]
    voted: tuple[int, ...] = ()
    """The last slots for which we may have voted. Those slots get no new plan."""


class _Proposal(NamedTuple, Generic[P]):
    pending: P
    agreed: P
    parent: str | None
    children: frozenset[str]
    missing: frozenset[str]
    """Children whose votes have not come."""
    seen: bool = False
    """Whether the pending plan has come back from the broker."""
    committed: bool = False


class TwoPhaseCommit(Generic[P]):
    """A driver saves `promises` and calls `saved`. It publishes `public`, and sends `messages`.

    Plans and messages may be lost, repeated or delayed at will.
    """

    def __init__(self, promises: Promises[P]) -> None:
        self.promises = self._saved = promises
        self._proposal: _Proposal[P] | None = None

    @property
    def unsaved(self) -> bool:
        return self.promises != self._saved

    @property
    def public(self) -> Mapping[int, P]:
        return self._saved.plans

    @property
    def undecided(self) -> bool:
        return self._proposal is not None and not self._proposal.committed

    @property
    def awaits_echo(self) -> bool:
        return self._proposal is not None and not self._proposal.seen

    def saved(self, promises: Promises[P]) -> None:
        self._saved = promises

    def may_plan(self, slot: int) -> bool:
        return slot not in self.promises.voted and slot not in self.promises.plans

    def note_vote(self, slot: int) -> None:
        """Note that we have voted for the slot, or that somebody has planned it in our name."""
        voted = (*self.promises.voted, slot)[-_KEPT_VOTES:]
        self.promises = self.promises._replace(voted=voted)

    def plan_alone(self, plan: P) -> None:
        """Publish a plan that was made without a group, and so stays within the player's share."""
        if self.may_plan(plan.slot):
            self._hold(plan)

    def propose(self, pending: P, agreed: P, parent: str | None, children: Collection[str]) -> None:
        if self.may_plan(pending.slot):
            self._hold(pending)
            self.note_vote(pending.slot)
            self._proposal = _Proposal(
                pending, agreed, parent, frozenset(children), frozenset(children)
            )

    def abandon(self) -> None:
        """Give up on the vote. The pending plan then stands."""
        self._proposal = None

    def echoed(self, plan: P) -> None:
        if self._proposal and plan == self._proposal.pending:
            self._update(self._proposal._replace(seen=True))

    def hear(self, sender: str, message: bytes) -> None:
        """Take a message from a member of the group of the last proposal."""
        if (proposal := self._proposal) and message == VOTE:
            self._update(proposal._replace(missing=proposal.missing - {sender}))
        elif proposal and message == COMMIT and sender == proposal.parent:
            self._commit(proposal)

    def messages(self) -> list[tuple[str, bytes]]:
        if (proposal := self._proposal) and proposal.committed:
            return [(child, COMMIT) for child in sorted(proposal.children)]
        if proposal and proposal.parent and proposal.seen and not proposal.missing:
            return [(proposal.parent, VOTE)]
        return []

    def _update(self, proposal: _Proposal[P]) -> None:
        self._proposal = proposal
        if proposal.parent is None and proposal.seen and not proposal.missing:
            self._commit(proposal)

    def _commit(self, proposal: _Proposal[P]) -> None:
        self._proposal = proposal._replace(committed=True)
        self._hold(proposal.agreed)

    def _hold(self, plan: P) -> None:
        plans = {**self.promises.plans, plan.slot: plan}
        nearest = sorted(plans, key=lambda slot: abs(slot - plan.slot))[:_KEPT_PLANS]
        self.promises = self.promises._replace(
            plans={slot: plans[slot] for slot in sorted(nearest)}
        )
