"""A player who meets the others only in sums, and so need not know who they are."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.on_off_rules import LeastPower, LeastRun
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
    """A player adds A @ x + offset to a total. A batch has these rows for each of its users."""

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

    @property
    def count(self) -> int:
        """How many players' addends the stake holds."""
        return len(self.offset) // self.total.size

    def summed(self, values: Array) -> Array:
        """Add up `values` over the players whose addends the stake holds."""
        return values if self.count == 1 else values.reshape(self.count, -1).sum(axis=0)

    def addend(self, x: Array) -> Array:
        return self.summed(self.A @ x + self.offset)


class Place(NamedTuple):
    """A player's place in a tree that was laid out beforehand."""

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
    """Whether the player counts its own effect on prices."""
    neighbours: tuple[str, ...] = ()
    """In order of name."""
    place: Place | None = None
    """Without a place, the players find a tree among their neighbours."""
    demand: Demand | None = None
    share_decisions: bool = False
    code: str = ""
    overrun_price: float = 0.0
    """If any player gives one, limits give way at the highest, so that there is always a plan."""
    accounts: Accounts | None = None
    """Only in a market game."""
    secret: bytes = field(default=b"", repr=False)
    """Random bytes for `secret_seed`. They are empty only under `simulate` and `run`."""
    members: tuple["Trader", ...] = ()
    """In a batch, the players whose variables these are, end to end."""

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

    @property
    def players(self) -> tuple["Trader", ...]:
        return self.members or (self,)

    def with_variables(self) -> Iterator[tuple["Trader", slice]]:
        """Each of `players`, and where its variables are in x."""
        first = 0
        for player in self.players:
            yield player, slice(first, first := first + player.size)

    def secret_seed(self, seed: int) -> int:
        """The seed of the player's secret path, from its `secret` and all of its data.

        The player's place in the tree does not enter, so every tree gives the same bits.
        """
        data = digest(self.facts() | {"tree": None})
        return int.from_bytes(hashlib.sha256(f"{seed}/{data}/".encode() + self.secret).digest())

    def facts(self) -> dict[str, object]:
        """The player's data. Stored runs hold a hash of these, so the keys never change."""
        rules = [rule for one in self.players if one.accounts for rule in one.accounts.rules]
        least_powers = [(r.variables, r.min_power) for r in rules if isinstance(r, LeastPower)]
        runs = [(r.variables, r.runs) for r in rules if isinstance(r, LeastRun)]
        return {
            **({"on_off": least_powers} if least_powers else {}),
            **({"runs": runs} if runs else {}),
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


def digest(facts: Mapping[str, object]) -> str:
    """A hash of a player's `facts`."""

    def plain(value: object) -> str:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()
        return type(value).__name__

    return hashlib.sha256(json.dumps(facts, default=plain, sort_keys=True).encode()).hexdigest()


Member = Player | Trader
"""What an agent is given: the first for a first-order algorithm, the second for `newton`."""
