"""Which sums pass through a player, and who its partners are in each.

Those who add to a sum form a ring, in the tree's depth-first order and with the root in every
ring. Each adds a stream that the next subtracts, so the masks cancel only at the root. To close
the rings, a subtree need only name its first and last member of each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Indices
from nashmesh.newton.sums.tree import Tree, pack, parser
from nashmesh.protocol.rounds import Rounds, each
from nashmesh.records.schema import ARRAY, BYTES, FLAG, INTEGER, Fields, Many, Maybe

Places = Indices | None
"""Indices into the sums of a subtree. None stands for all of those sums."""


class Partner(NamedTuple):
    key: bytes
    adds: bool
    """Whether we add the stream, or subtract it."""
    places: Places


class RingLayout(NamedTuple):
    size: int
    """How many sums our subtree adds to."""
    own: Places
    children: tuple[Places, ...]
    partners: tuple[Partner, ...]
    ids: Indices | None = None
    """The ids of all the sums. Only the root keeps them."""


CHANNEL = Fields(
    RingLayout,
    size=INTEGER,
    own=Maybe(ARRAY),
    children=Many(Maybe(ARRAY)),
    partners=Many(Fields(Partner, key=BYTES, adds=FLAG, places=Maybe(ARRAY))),
    ids=Maybe(ARRAY),
)


class _Ends(NamedTuple):
    """Upwards, each ring's first and last member in a subtree; downwards, those just outside."""

    ids: Indices
    keys: tuple[bytes, ...]
    members: Indices
    """Two rows of indices into `keys`; a single column if that holds for all the sums."""


_ENDS = Many(Fields(_Ends, ids=ARRAY, keys=Many(BYTES), members=ARRAY))


def open_channels(tree: Tree, key: bytes, wanted: Sequence[Indices]) -> Rounds[list[RingLayout]]:
    """One channel for each sorted array of the sums that we add to."""
    below: list[Sequence[_Ends]] = yield from tree.gather(each(parser(_ENDS)))
    rings = [
        _Rings(key, ids, [child[k] for child in below], tree.parent is None)
        for k, ids in enumerate(wanted)
    ]
    outside: Sequence[_Ends | None] = [None] * len(rings)
    if tree.parent is not None:
        yield from tree.report(pack(_ENDS, [ring.ends() for ring in rings]))
        outside = yield from tree.hear(parser(_ENDS))
    closed = [ring.close(ends) for ring, ends in zip(rings, outside, strict=True)]
    yield from tree.tell([pack(_ENDS, [ends[k] for _, ends in closed]) for k in range(len(below))])
    return [channel for channel, _ in closed]


class _Rings:
    """The stretches of all rings within a subtree: ourselves, and then each child's."""

    def __init__(self, key: bytes, own: Indices, children: Sequence[_Ends], root: bool) -> None:
        self._root, self._keys = root, {key: 0}
        same = all(np.array_equal(own, child.ids) for child in children)
        self._ids = own if same else np.unique(np.concatenate([own, *(c.ids for c in children)]))
        self._own = self._places(own)
        self._children = [self._places(child.ids) for child in children]
        ourselves = np.zeros((2, 1), np.intp)
        self._stretches = [(None if root else self._own, ourselves)]
        self._stretches += zip(self._children, map(self._members, children), strict=True)

    def ends(self) -> _Ends:
        return self._named(self._ids, self._first_and_last())

    def close(self, outside: _Ends | None) -> tuple[RingLayout, list[_Ends]]:
        """Our channel, and for each child who comes before and after its stretch."""
        ends = self._first_and_last()[::-1] if outside is None else self._members(outside)
        before, after = np.broadcast_to(ends, (2, len(self._ids))).copy()
        befores, afters = [], []
        for places, (_, last) in self._stretches:
            befores.append(before[pick(places)].copy())
            before[pick(places)] = last
        for places, (first, _) in reversed(self._stretches):
            afters.append(after[pick(places)].copy())
            after[pick(places)] = first
        ours, *theirs = (np.array(pair) for pair in zip(befores, afters[::-1], strict=True))
        keys, mine = list(self._keys), np.arange(len(self._ids))[pick(self._stretches[0][0])]
        partners = tuple(
            Partner(keys[number], adds, self._places(self._ids[mine[members == number]]))
            for adds, members in zip((False, True), ours, strict=True)
            for number in np.unique(members[members > 0])
        )
        ids = self._ids if self._root else None
        channel = RingLayout(len(self._ids), self._own, tuple(self._children), partners, ids)
        return channel, [self._named(self._ids[:0], members) for members in theirs]

    def _first_and_last(self) -> Indices:
        ends = np.zeros((2, len(self._ids)), np.intp)
        for places, members in reversed(self._stretches):
            ends[0, pick(places)] = members[0]
        for places, members in self._stretches:
            ends[1, pick(places)] = members[1]
        return ends

    def _places(self, ids: Indices) -> Places:
        return None if len(ids) == len(self._ids) else np.searchsorted(self._ids, ids)

    def _members(self, ends: _Ends) -> Indices:
        numbers = [self._keys.setdefault(key, len(self._keys)) for key in ends.keys]
        return np.array(numbers, np.intp)[ends.members]

    def _named(self, ids: Indices, members: Indices) -> _Ends:
        members = members[:, :1] if (members == members[:, :1]).all() else members
        used, keys = np.unique(members), list(self._keys)
        return _Ends(ids, tuple(keys[k] for k in used), np.searchsorted(used, members))


def pick(places: Places) -> Indices | slice:
    return slice(None) if places is None else places
