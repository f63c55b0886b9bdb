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
    """Our variables that the neighbour reads."""
    takes: int
    """How many of the neighbour's variables we read."""
    slots: Indices
    """The constraints, among those we hold, that the neighbour holds too."""
    weight: float
    """The edge's weight, which is zero if no multipliers cross it."""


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
    """How many constraints the game has."""
    held: tuple[str, ...]
    """The constraints whose multiplier this agent copies, each repeated for each of its values."""
    held_at: Indices
    """The places of the held constraints among all constraints, in order of name."""
    share: Array
    """The agent's share of each held constraint's bound, in the form ≤."""
    equality: Array
    """1 for each held constraint that is an equality, and otherwise 0."""
    spans: Array
    """The diameter of the graph over which each multiplier is agreed."""
    widest: int
    """The largest such diameter in the game."""
    edges: tuple[Edge, ...]
    leak: Array | None = None
    """Under `spprg-tracking`: 1 / (players × slope) for each total, and 0 for each constraint."""
    in_batch: bool = False
    """Whether a batch answers at once what would take agents many rounds. This is never stored."""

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
        """For each player whom the agent reads, where its decision lies in the vector `others`."""
        ends = accumulate(edge.takes for edge in self.edges)
        return {
            name: slice(end - edge.takes, end)
            for name, edge, end in zip(player.neighbours, self.edges, ends, strict=True)
            if name in player.reads
        }


class Features(NamedTuple):
    """Features that every agent must take part in if any one player needs them."""

    costless: bool
    """Whether anybody has a variable that only the shared constraints give a scale to."""
    curved: bool = False
    """Whether anybody has a curved constraint or set, or a constraint that binds only some."""
    warm: bool = False
    all_current: bool = True
    """False if an agent of an older version takes part."""
