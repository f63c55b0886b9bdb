"""The little that an agent knows of the whole game, and of what crosses each of its edges."""

from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.game.player import Player, value_names


@dataclass(frozen=True)
class Edge:
    """What crosses the edge to one neighbour."""

    gives: Indices
    """Our variables that it reads."""
    takes: int
    """How many of its variables we read."""
    slots: Indices
    """The constraints, among those we hold, that it holds too."""
    weight: float
    """Zero if no multipliers cross."""


@dataclass(frozen=True)
class Layout:
    players: int
    rank: int
    """Our place among the players, by name."""
    diameter: int
    session: int
    all_convex: bool
    heaviest: float
    """The largest weight in the dual graph."""
    constraints: int
    """How many the game has."""
    held: tuple[str, ...]
    """The constraints whose multiplier this agent keeps a copy of; once for each of its values."""
    held_at: Indices
    """Their places among all constraints, by name."""
    share: Array
    """Its share of each one's bound, in the form ≤."""
    equality: Array
    """1 for each that is an equality, and otherwise 0."""
    spans: Array
    """The diameter of the graph over which each multiplier is agreed."""
    widest: int
    """The largest such diameter in the game."""
    edges: tuple[Edge, ...]
    leak: Array | None = None
    """Under `spprg-tracking`: 1 / (players × slope) for each total, and 0 for each constraint."""
    in_batch: bool = False
    """Whether a batch answers at once what would take agents many rounds. It is never stored."""

    @property
    def degree(self) -> Array:
        degree = np.zeros(len(self.held))
        for edge in self.edges:
            degree[edge.slots] += edge.weight
        return degree

    @property
    def labels(self) -> list[str]:
        """`held`, with a number for each value of a function that has several."""
        counts = Counter(self.held)
        return [label for name, count in counts.items() for label in value_names(name, count)]

    def slots_of(self, name: str) -> slice:
        return slice(first := self.held.index(name), first + self.held.count(name))

    def places(self, player: Player) -> dict[str, slice]:
        """Where the decision of each player whom it reads lies in the vector `others`."""
        ends = accumulate(edge.takes for edge in self.edges)
        return {
            name: slice(end - edge.takes, end)
            for name, edge, end in zip(player.neighbours, self.edges, ends, strict=True)
            if name in player.reads
        }


class Features(NamedTuple):
    """What any one player's game needs, and all must take part in."""

    costless: bool
    """A variable that only the shared constraints give a scale to."""
    curved: bool = False
    """A function in a constraint or a set, or a constraint that binds only some."""
    warm: bool = False
    all_current: bool = True
    """False if an agent of an older version takes part."""
