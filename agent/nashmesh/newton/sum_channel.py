"""A player's line to the others: the sums, and where its own rows and pairs lie in them."""

from typing import NamedTuple, TypeVar

import numpy as np

from nashmesh.game.arrays import Indices
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.sums.masks import Keys
from nashmesh.newton.sums.rings import open_channels
from nashmesh.newton.sums.sweeps import SumLayout, Sums
from nashmesh.newton.sums.tree import Tree
from nashmesh.protocol.rounds import Rounds

T = TypeVar("T")


class Pairs(NamedTuple):
    """The two rows of each entry that a player computes, and where it goes among those it sends."""

    first: Indices
    second: Indices
    places: Indices | None
    """None if the two are the same. An entry that is always zero may go one past the end."""
    size: int


class SumChannel(NamedTuple):
    sums: Sums
    structure: KktStructure
    """Of the problem that the line was opened for."""

    @classmethod
    def alone(cls, structure: KktStructure) -> "SumChannel":
        """For a problem that a player solves by itself."""
        rows = np.arange(len(structure.problem.offset))
        wiring = at_once(wire(Tree(), b"", b"", structure, rows, len(rows)))
        return cls(Sums(wiring, Keys(None)), structure)

    @property
    def root(self) -> bool:
        return self.sums.wiring.tree.parent is None

    def pairs(self, structure: KktStructure) -> Pairs:
        """For that problem, or another in which no more of its rows are joined."""
        first, second = structure.pairs()
        rows = np.arange(len(structure.problem.offset))
        sent, own = _pair_ids(self.structure, rows, len(rows)), first * len(rows) + second
        if np.array_equal(sent, own):
            return Pairs(first, second, None, len(sent))
        places = np.where(np.isin(own, sent), np.searchsorted(sent, own), len(sent))
        return Pairs(first, second, places, len(sent))


def wire(
    tree: Tree, key: bytes, run: bytes, structure: KktStructure, rows: Indices, count: int
) -> Rounds[SumLayout]:
    """`rows` are the player's own, in order, among the `count` rows of the game."""
    wanted = np.zeros(1, np.intp), rows, _pair_ids(structure, rows, count)
    return SumLayout(tree, tuple((yield from open_channels(tree, key, wanted))), run)


def at_once(rounds: Rounds[T]) -> T:
    """The result of a program that talks to nobody."""
    try:
        next(rounds)
    except StopIteration as done:
        result: T = done.value
        return result
    raise AssertionError("it has links")


def _pair_ids(structure: KktStructure, rows: Indices, count: int) -> Indices:
    first, second = structure.pairs()
    return np.union1d(rows[first] * count + rows[second], rows * (count + 1))
