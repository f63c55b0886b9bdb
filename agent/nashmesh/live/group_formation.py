"""Who pools shares for a slot: those who hear each other in time, and share a market.

Everybody calls, and the first by name announces the group. Views may differ on a bad network.
Then a group fails and its members plan alone, so nothing here bears on the promise.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from nashmesh.config.tree import free_tree
from nashmesh.records.base import Record

MAX_MEMBERS = 2_000
_WHOLE = 1e-9  # how near to 1 the portions of all a market's players add up

Portions = dict[str, Annotated[float, Field(gt=0, le=1)]]


class Presence(Record):
    nonce: str = Field(max_length=64)
    """New for each slot and each start, so that a restarted player joins no group of its past."""
    portions: Portions
    """Its part of the limits of each market that it uses."""


class Call(Presence):
    format: Literal[1] = 1
    slot: int
    time: float
    """By the caller's clock."""
    horizon: tuple[float, int, float]
    """A slot's seconds, the periods and their hours."""
    group: dict[str, Presence] | None = Field(default=None, max_length=MAX_MEMBERS)


class Group(NamedTuple):
    """As one member sees it."""

    key: bytes
    size: int
    root: str
    parent: str | None
    children: tuple[str, ...]
    portions: Mapping[str, float]
    """Those of all members together."""

    @classmethod
    def of(cls, name: str, members: Mapping[str, Presence]) -> "Group":
        parents = free_tree({key: list(one.portions) for key, one in members.items()})
        nonces = repr(sorted((key, one.nonce) for key, one in members.items()))
        return cls(
            key=hashlib.sha256(nonces.encode()).digest()[:12],
            size=len(members),
            root=next(key for key, parent in parents.items() if parent is None),
            parent=parents[name],
            children=tuple(sorted(key for key, parent in parents.items() if parent == name)),
            portions=_pooled(members),
        )

    @property
    def overdrawn(self) -> list[str]:
        """Markets whose portions add up to more than 1, as with files from different splits."""
        return [market for market, portion in self.portions.items() if portion > 1 + _WHOLE]


class GroupFormation:
    def __init__(self, name: str, own: Presence) -> None:
        self._name, self.own = name, own
        self._present = {name: own}
        self._placed: set[str] = set()
        self.members: Mapping[str, Presence] | None = None
        self.leads = False

    def hear(self, sender: str, call: Call) -> None:
        if self.members is not None:
            return
        if call.group and call.group.get(self._name) == self.own:
            self.members = call.group
        elif call.group:
            self._placed |= call.group.keys() - {self._name}
        elif len(self._present) < MAX_MEMBERS:
            self._present[sender] = Presence(nonce=call.nonce, portions=call.portions)

    def close(self, *, wait: bool) -> None:
        """Announce the group if we lead it. With `wait`, only if nobody is missing."""
        if self.members is not None:
            return
        members = self._connected()
        whole = all(portion > 1 - _WHOLE for portion in _pooled(members).values())
        if min(members) == self._name and (whole or not wait):
            self.members, self.leads = members, True

    def _connected(self) -> dict[str, Presence]:
        """Those whom a chain of common markets joins to us."""
        free = {name: one for name, one in self._present.items() if name not in self._placed}
        markets, members = set(self.own.portions), {self._name: self.own}
        while joining := {
            name: one
            for name, one in free.items()
            if name not in members and not markets.isdisjoint(one.portions)
        }:
            members |= joining
            markets.update(*(one.portions for one in joining.values()))
        return members


class Clocks:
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
        """If ours is the odd one, or nobody can tell."""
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
