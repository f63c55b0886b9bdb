"""Finds who pools shares for a slot: players who hear each other in time, and share a market.

Every player sends a call, and the first by name announces the group. On a bad network, players may
disagree on who is in the group. That group then fails and its members plan alone, so the limit is
kept whatever happens here.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Annotated, NamedTuple

from pydantic import Field

from nashmesh.config.tree import free_tree
from nashmesh.records.base import Record
from nashmesh.words import listed

MAX_MEMBERS = 2_000
CALL_FORMAT = 3
"""Players form a group only if their calls have the same format."""
_WHOLE = 1e-9  # how near to 1 the portions of all a market's players add up
_MISSING = 2 * _WHOLE
"""The least portion that shows, despite rounding, that a player has not called."""

Portions = dict[str, Annotated[float, Field(gt=0, le=1)]]


class Presence(Record):
    nonce: str = Field(max_length=64)
    """The nonce is new for each slot and start, so a restarted player joins no old group."""
    portions: Portions
    """The caller's part of the limits of each market that it uses."""
    data: dict[str, Annotated[str, Field(max_length=64)]] = Field(default_factory=dict)
    """For each of those markets, a digest of the prices and limits that the caller plans with."""
    batch: str | None = Field(default=None, max_length=64)
    """An id that is the same for all players whom one process solves for together."""


class Call(Presence):
    format: int = CALL_FORMAT
    version: str = Field(default="0.1.0", max_length=32)
    """The caller's version of nashmesh. The first release sent none."""
    slot: int
    time: float
    """When the call was sent, by the caller's clock."""
    horizon: tuple[float, int, float]
    """A slot's seconds, the periods and their hours."""
    group: dict[str, Presence] | None = Field(default=None, max_length=MAX_MEMBERS)
    root: str | None = None
    """The root of that group's tree, if the game names one."""


class Group(NamedTuple):
    """A group as one of its members sees it."""

    key: bytes
    size: int
    root: str
    parent: str | None
    children: tuple[str, ...]
    portions: Mapping[str, float]
    """The portions of all members together."""
    batch: tuple[str, ...] = ()
    """The players of our batch, if any. The first solves for all, and is the others' parent."""

    @classmethod
    def of(cls, name: str, members: Mapping[str, Presence], root: str | None = None) -> "Group":
        batches = _batches(members, root)
        stakes = {
            first: sorted({market for key in batch for market in members[key].portions})
            for first, batch in batches.items()
        }
        parents = free_tree(stakes, root)
        parents |= {key: first for first, batch in batches.items() for key in batch[1:]}
        ours = next(batch for batch in batches.values() if name in batch)
        nonces = repr(sorted((key, one.nonce) for key, one in members.items()))
        return cls(
            key=hashlib.sha256(nonces.encode()).digest()[:12],
            size=len(members),
            root=next(key for key, parent in parents.items() if parent is None),
            parent=parents[name],
            children=tuple(sorted(key for key, parent in parents.items() if parent == name)),
            portions=_pooled(members),
            batch=tuple(ours) if len(ours) > 1 else (),
        )

    @property
    def overdrawn(self) -> list[str]:
        """Markets whose portions add up to more than 1, as with files from different splits."""
        return [market for market, portion in self.portions.items() if portion > 1 + _WHOLE]


class GroupFormation:
    """Forms the group of one slot. `root` is the player whom the game names as the tree's root."""

    def __init__(self, name: str, own: Presence, root: str | None = None) -> None:
        self._name, self.own, self.root = name, own, root
        self._present = {name: own}
        self._placed: set[str] = set()
        self._unheard = {market: 1 - portion for market, portion in own.portions.items()}
        """In each of our markets, the portions of the players who have not called."""
        self.members: Mapping[str, Presence] | None = None
        self.leads = False

    def hear(self, sender: str, call: Call) -> None:
        before = self._present.get(sender)
        if len(self._present) < MAX_MEMBERS and not (before and before.nonce == call.nonce):
            self._present[sender] = Presence(
                nonce=call.nonce, portions=call.portions, data=call.data, batch=call.batch
            )
            for market in self._unheard:
                counted = before.portions.get(market, 0.0) if before else 0.0
                self._unheard[market] += counted - call.portions.get(market, 0.0)
        if self.members is not None or not call.group:
            return
        if call.group.get(self._name) == self.own:
            self.members, self.root = call.group, call.root
        else:
            self._placed |= call.group.keys() - {self._name}

    @property
    def lacks_callers(self) -> bool:
        return self.members is None and max(self._unheard.values(), default=0.0) > _MISSING

    def close(self, *, wait: bool) -> None:
        """Announce the group if we lead it. With `wait`, only if nobody is missing."""
        if self.members is not None or (wait and self.lacks_callers):
            return
        free = {name: one for name, one in self._present.items() if name not in self._placed}
        if self.root in free and not free[self.root].portions:
            # A root without devices has no market to be found by, so it leads the first group.
            first = min((name for name in free if free[name].portions), default=self.root)
            leader, members = self.root, _connected(first, free) | {self.root: free[self.root]}
        else:
            members = _connected(self._name, free)
            leader = min(members)
        pooled = _pooled(members).values()
        is_whole = bool(pooled) and all(portion > 1 - _WHOLE for portion in pooled)
        has_heard_root = self.root is None or self.root in self._present
        if leader == self._name and ((is_whole and has_heard_root) or not wait):
            self.members, self.leads = members, True

    def other_data(self) -> str | None:
        """Return a warning if our prices or limits differ from those of most callers."""
        for market, digest in self.own.data.items():
            theirs = {name: one.data.get(market) for name, one in self._present.items()}
            differing = sorted(name for name in theirs if theirs[name] not in (None, digest))
            if len(differing) >= list(theirs.values()).count(digest):
                return (
                    f"its prices or limits of {market} differ from those of {listed(differing)}: "
                    "announce them again, or give all the same files"
                )
        return None


def _batches(members: Mapping[str, Presence], root: str | None) -> dict[str, list[str]]:
    """The batches, each under its first player, or under the root if that is a member.

    A player who is in no batch forms a batch of one.
    """
    batches: dict[object, list[str]] = {}
    for name in sorted(members, key=lambda name: (name != root, name)):
        batches.setdefault(members[name].batch or (name,), []).append(name)
    return {batch[0]: batch for batch in batches.values()}


def _connected(first: str, present: Mapping[str, Presence]) -> dict[str, Presence]:
    """The players whom a chain of common markets, with equal data, joins to the first player."""
    members, markets = {first: present[first]}, set(present[first].portions)
    data, size = dict(present[first].data), 0
    while size < len(members):
        size = len(members)
        for name, one in present.items():
            if name in members or markets.isdisjoint(one.portions):
                continue
            if all(data.get(market, digest) == digest for market, digest in one.data.items()):
                members[name] = one
                markets.update(one.portions)
                data |= one.data
    return members


class ClockOffsets:
    """How far the others' clocks are from ours, by the least delayed of their recent calls."""

    def __init__(self, skew: float) -> None:
        self._skew = skew
        self._offsets: dict[str, tuple[int, float]] = {}

    def agrees(self, sender: str, offset: float, slot: int) -> bool:
        when, best = self._offsets.get(sender, (slot, offset))
        if sender in self._offsets or len(self._offsets) < MAX_MEMBERS:
            self._offsets[sender] = slot, min(offset, best, key=abs) if when == slot else offset
        return abs(offset) <= self._skew

    def complaint(self, slot: int) -> str | None:
        """Return a warning if our clock is the odd one, or if nobody can tell whose is."""
        self._offsets = {k: one for k, one in self._offsets.items() if abs(slot - one[0]) <= 1}
        off = sorted(offset for _, offset in self._offsets.values() if abs(offset) > self._skew)
        if 2 * len(off) <= len(self._offsets):
            return None
        usual = off[len(off) // 2]
        side = "behind" if usual > 0 else "ahead of"
        return (
            f"this clock is {abs(usual):.3g} s {side} the others', "
            f"and {self._skew:.3g} s is allowed: keeping to our share"
        )


def _pooled(members: Mapping[str, Presence]) -> dict[str, float]:
    portions: dict[str, list[float]] = {}
    for one in members.values():
        for market, portion in one.portions.items():
            portions.setdefault(market, []).append(portion)
    return {market: math.fsum(some) for market, some in portions.items()}
