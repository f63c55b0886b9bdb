"""A player who meets the others only in sums, and so need not know who they are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.player import Constraint, Demand, Player
from nashmesh.game.sparse import Sparse
from nashmesh.game.uncertainty import Uncertain


@dataclass(frozen=True, slots=True)
class Total:
    """What all its users know of a sum: a shared constraint, or a market in each period."""

    slope: Array
    """A unit of it costs slope × the total, on top of what is in the player's own cost."""
    lower: Array
    upper: Array
    caution: float = 0.0
    """Limits move inwards by this many standard deviations of the total."""

    @classmethod
    def limited(cls, constraint: Constraint | None, slope: float = 0.0) -> "Total":
        sense, bound = (constraint.sense, constraint.bound) if constraint else ("", 0.0)
        lower = bound if sense in ("at_least", "equals") else -np.inf
        upper = bound if sense in ("at_most", "equals") else np.inf
        return cls(np.array([slope]), np.array([lower]), np.array([upper]))

    @property
    def size(self) -> int:
        return len(self.slope)

    def facts(self) -> list[object]:
        return [self.slope, self.lower, self.upper, self.caution]


@dataclass(frozen=True, slots=True)
class Stake:
    """A player adds A @ x + offset to a total."""

    total: Total
    A: Sparse
    offset: Array
    variance: Array
    """Of an offset that is uncertain."""
    users: int | None = None
    """How many add to the total, if this player's file says."""

    @classmethod
    def single(cls, total: Total, row: Array) -> "Stake":
        return cls(total, Sparse.of(row[None, :]), np.zeros(1), np.zeros(1))

    def addend(self, x: Array) -> Array:
        return self.A @ x + self.offset


class Place(NamedTuple):
    """In a tree that was laid out beforehand."""

    parent: str | None


@dataclass(frozen=True)
class Trader:
    """Its cost is ½xᵀQx + cᵀx, and for each stake, slope × the total × its own addend.

    Its set is lower ≤ x ≤ upper, row_lower ≤ rows @ x ≤ row_upper. It may have no variables.
    """

    name: str
    labels: tuple[str, ...]
    Q: Sparse
    c: Uncertain
    lower: Array
    upper: Array
    rows: Sparse
    row_lower: Array
    row_upper: Array
    stakes: Mapping[str, Stake] = field(default_factory=dict)
    strategic: bool = True
    """Whether it counts its own effect on prices."""
    neighbours: tuple[str, ...] = ()
    """In order of name."""
    place: Place | None = None
    """Without one, the players find a tree among their neighbours."""
    demand: Demand | None = None
    share_decisions: bool = False
    code: str = ""
    overrun_price: float = 0.0
    """If any player gives one, limits give way at the highest, so that there is always a plan."""
    accounts: Accounts | None = None
    """Only in a market game."""

    @classmethod
    def of(cls, player: Player, stakes: Mapping[str, Stake]) -> "Trader":
        """From a player with an affine cost that reads nobody."""
        slopes, law, local = player.cost.slopes, player.cost.law, player.local
        assert slopes is not None and law is not None
        return cls(
            name=player.name,
            labels=player.labels,
            Q=Sparse.of(slopes[0]),
            c=law,
            lower=local.lower,
            upper=local.upper,
            rows=Sparse.of(local.rows),
            row_lower=local.row_lower,
            row_upper=local.row_upper,
            stakes=stakes,
            demand=player.demand,
            share_decisions=player.share_decisions,
        )

    @property
    def size(self) -> int:
        return len(self.labels)

    def facts(self) -> dict[str, object]:
        """The data that define it. Stored runs hold a hash of these, so the keys never change."""
        return {
            "name": self.name,
            "labels": self.labels,
            "cost": [self.Q.facts(), self.c.facts(), self.strategic],
            "local": [self.lower, self.upper, self.rows.facts(), self.row_lower, self.row_upper],
            "stakes": {
                name: [one.total.facts(), one.A.facts(), one.offset, one.variance]
                for name, one in self.stakes.items()
            },
            "tree": [self.neighbours, self.place],
        }


Member = Player | Trader
"""What an agent is given: the first for a first-order algorithm, the second for `newton`."""
