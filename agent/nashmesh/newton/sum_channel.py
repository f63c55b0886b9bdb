"""A player's channel to the others: the sums, and where its own rows and pairs lie in them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.secret_path import SecretPath
from nashmesh.newton.sums.masks import Keys
from nashmesh.newton.sums.rings import open_channels
from nashmesh.newton.sums.sweeps import Addends, Answer, SumLayout, Sums
from nashmesh.newton.sums.tree import Tree
from nashmesh.protocol.rounds import Rounds

T = TypeVar("T")


class Pairs(NamedTuple):
    """The two rows of each entry that a player computes, and where it goes among those it sends."""

    first: Indices
    second: Indices
    places: Indices | None
    """None if each entry is sent in its own place.

    An entry that is always zero may have the place one past the end.
    """
    size: int


class SumChannel(NamedTuple):
    sums: Sums
    structure: KktStructure
    """The structure of the problem that the channel was opened for."""
    starts: Indices | None = None
    """At the root, the first row of each total. None if there is nobody to hide anything from."""
    secret_path: SecretPath = SecretPath()

    @classmethod
    def alone(cls, structure: KktStructure) -> "SumChannel":
        """A channel for a problem that a player solves by itself."""
        rows = np.arange(len(structure.problem.offset))
        layout = at_once(lay_out_sums(Tree(), b"", b"", structure, rows, len(rows)))
        return cls(Sums(layout, Keys(None)), structure)

    @property
    def root(self) -> bool:
        return self.sums.layout.tree.parent is None

    def pairs(self, structure: KktStructure) -> Pairs:
        """The pairs of a problem that joins no more rows than the channel's own problem does."""
        first, second = structure.pairs()
        if structure.sends_all_pairs:
            return Pairs(first, second, None, len(first))
        rows = np.arange(len(structure.problem.offset))
        sent, own = _pair_ids(self.structure, rows, len(rows)), first * len(rows) + second
        places = np.where(np.isin(own, sent), np.searchsorted(sent, own), len(sent))
        return Pairs(first, second, places, len(sent))

    def holds(self, addends: Addends, test: Callable[[Addends], object]) -> Rounds[bool]:
        """Whether the totals pass a test. Only the root sees them."""
        answer = yield from self.sums.sweep(
            addends, lambda totals: Answer(np.array([float(bool(test(totals)))]))
        )
        return bool(answer.numbers[0])

    def anybody(self, says: object) -> Rounds[bool]:
        own = Addends(np.array([float(bool(says))]))
        return (yield from self.holds(own, lambda totals: totals.numbers[0] > 0))

    def coarse(self, value: float, *, at_least: bool = False) -> float:
        """Round a number that the others need only roughly, so that the root gives less away."""
        if self.starts is None:
            return value
        return float(nearest_power_of_four(np.array(2 * value if at_least else value)))

    def coarse_rows(self, values: Array) -> Array:
        """Round each row's value. All periods of a total get the largest, to hide their shape."""
        if self.starts is None or not len(values):
            return values
        largest = np.maximum.reduceat(values, self.starts)
        return np.repeat(nearest_power_of_four(largest), np.diff(self.starts, append=len(values)))


def nearest_power_of_four(values: Array) -> Array:
    """Round without a logarithm, whose last bit differs between machines. Zero stays zero."""
    fraction, exponent = np.frexp(values)
    return np.where(np.isfinite(values), np.ldexp(np.sign(fraction), exponent // 2 * 2), values)


def lay_out_sums(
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
    ids = rows[first] * count + rows[second]
    return ids if structure.sends_all_pairs else np.union1d(ids, rows * (count + 1))
