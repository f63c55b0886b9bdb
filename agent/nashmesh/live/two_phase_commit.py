"""The two phases that keep the promise: allowances never add up to more than the limit.

A player votes only once everybody can see it hold to the lesser of its share and its new
allowance. So when all of a group have voted, none is above its new allowance, and any may rise to
it; until then, none is above its share. A player has one group for a slot, and so lends its share
but once.
"""

from collections.abc import Collection, Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

VOTE, COMMIT = b"V", b"C"
"""Up the tree: all below have voted. Down it: all have."""

_KEPT = 3  # plans


class _ForASlot(Protocol):
    @property
    def slot(self) -> int: ...


P = TypeVar("P", bound=_ForASlot)


class Promises(NamedTuple, Generic[P]):
    """What must outlast a crash."""

    plans: Mapping[int, P]
    settled: int
    """No slot up to this one gets a new plan, since we may have voted for it."""


class _Transaction(NamedTuple, Generic[P]):
    pending: P
    agreed: P
    parent: str | None
    children: frozenset[str]
    missing: frozenset[str]
    """Children whose votes have not come."""
    seen: bool = False
    """Whether the pending plan has come back from the broker."""
    carried: bool = False


class TwoPhaseCommit(Generic[P]):
    """A driver saves `promises` and then calls `saved`. It publishes `public`, and sends `words`.

    Both may be lost, repeated or delayed at will.
    """

    def __init__(self, promises: Promises[P]) -> None:
        self.promises = self._saved = promises
        self._ballot: _Transaction[P] | None = None

    @property
    def unsaved(self) -> bool:
        return self.promises != self._saved

    @property
    def public(self) -> Mapping[int, P]:
        return self._saved.plans

    @property
    def undecided(self) -> bool:
        return self._ballot is not None and not self._ballot.carried

    def saved(self, promises: Promises[P]) -> None:
        self._saved = promises

    def may_plan(self, slot: int) -> bool:
        return slot > self.promises.settled and slot not in self.promises.plans

    def keep_out(self, slot: int) -> None:
        """Somebody else has planned it in our name."""
        self.promises = self.promises._replace(settled=max(slot, self.promises.settled))

    def alone(self, plan: P) -> None:
        """Its allowance is the share."""
        if self.may_plan(plan.slot):
            self._hold(plan)

    def propose(self, pending: P, agreed: P, parent: str | None, children: Collection[str]) -> None:
        if self.may_plan(pending.slot):
            self._hold(pending)
            self.keep_out(pending.slot)
            self._ballot = _Transaction(
                pending, agreed, parent, frozenset(children), frozenset(children)
            )

    def adjourn(self) -> None:
        """What is pending then stands."""
        self._ballot = None

    def echoed(self, plan: P) -> None:
        if self._ballot and plan == self._ballot.pending:
            self._count(self._ballot._replace(seen=True))

    def hear(self, sender: str, word: bytes) -> None:
        """From a member of the group of the last proposal."""
        if (ballot := self._ballot) and word == VOTE:
            self._count(ballot._replace(missing=ballot.missing - {sender}))
        elif ballot and word == COMMIT and sender == ballot.parent:
            self._carry(ballot)

    def words(self) -> list[tuple[str, bytes]]:
        if (ballot := self._ballot) and ballot.carried:
            return [(child, COMMIT) for child in sorted(ballot.children)]
        if ballot and ballot.parent and ballot.seen and not ballot.missing:
            return [(ballot.parent, VOTE)]
        return []

    def _count(self, ballot: _Transaction[P]) -> None:
        self._ballot = ballot
        if ballot.parent is None and ballot.seen and not ballot.missing:
            self._carry(ballot)

    def _carry(self, ballot: _Transaction[P]) -> None:
        self._ballot = ballot._replace(carried=True)
        self._hold(ballot.agreed)

    def _hold(self, plan: P) -> None:
        plans = {**self.promises.plans, plan.slot: plan}
        nearest = sorted(plans, key=lambda slot: abs(slot - plan.slot))[:_KEPT]
        self.promises = self.promises._replace(
            plans={slot: plans[slot] for slot in sorted(nearest)}
        )
