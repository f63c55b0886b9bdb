"""Everything that one player knows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.costs import Cost
from nashmesh.game.curves import Curve
from nashmesh.game.local_set import LocalSet, room

Sense = Literal["at_most", "at_least", "equals", "total"]
"""A "total" is a market's: its multiplier is the price that it causes, and `bound` the slope."""


@dataclass(frozen=True)
class Constraint:
    """A shared constraint that this player uses: Σ row·x over all users, against `bound`.

    With a `curve` the row is zero. The curve is then this player's addend; or, if it takes several
    players' decisions, the constraint's whole left side.
    """

    sense: Sense
    bound: float
    row: Array
    curve: Curve | None = None
    binds: tuple[str, ...] | None = None
    """The players who must keep it, if not all its users must."""

    @property
    def is_plain(self) -> bool:
        return self.curve is None and self.binds is None

    @property
    def is_joint(self) -> bool:
        """Whether it is one function of several players' decisions."""
        return bool(self.curve and self.curve.players)

    def is_kept_by(self, player: str) -> bool:
        return self.binds is None or player in self.binds

    @property
    def convex_signs(self) -> tuple[float, ...]:
        """The factors with which its function must be convex."""
        return (1.0, -1.0) if self.sense == "equals" else (self.sign,)

    def facts(self) -> dict[str, object]:
        curve = self.curve and self.curve.facts()
        more = {} if self.is_plain else {"curve": curve, "binds": self.binds}
        return {"sense": self.sense, "bound": self.bound, "row": self.row, **more}

    @property
    def sign(self) -> float:
        """The factor that turns it into the form ≤ (or =)."""
        return -1.0 if self.sense == "at_least" else 1.0


def value_names(constraint: str, count: int) -> list[str]:
    """What results call the multipliers of a constraint whose function has this many values."""
    return [constraint] if count == 1 else [f"{constraint}[{k}]" for k in range(count)]


@dataclass(frozen=True)
class Dependency:
    """The part of another player's decision that this player reads."""

    labels: tuple[str, ...] | None = None
    """Which of its variables; None for all of them."""
    size: int | None = None
    """How many variables it has in all, where this player's file implies that."""
    in_cost: bool = True
    """False if only a constraint's function reads it."""


@dataclass(frozen=True)
class Demand:
    """The expected price line of each market that a Cournot company sells in."""

    intercept: Array
    slope: Array


@dataclass(frozen=True)
class WarmStart:
    """What an earlier result holds of one player."""

    x: Mapping[str, float]
    """By label."""
    multipliers: Mapping[str, float]
    auxiliary: Mapping[str, float]
    """The paper's z, for each constraint."""


@dataclass(frozen=True)
class Player:
    name: str
    labels: tuple[str, ...]
    """A name for each variable: a company's markets, the user's names, or else "1", "2", ..."""
    cost: Cost
    local: LocalSet
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    reads: Mapping[str, Dependency] = field(default_factory=dict)
    """Whose decisions it reads. Joined in this order, they make the vector `others`."""
    offers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Who may read which of this player's variables."""
    dual: Mapping[str, float] = field(default_factory=dict)
    """Neighbours in the dual graph, with weights."""
    demand: Demand | None = None
    share_decisions: bool = False
    """Whether an observer may see x."""
    numbered: bool = False
    """Whether others know its variables as "1", "2", ..., whatever their labels."""
    accounts: Accounts | None = None
    """Only in a market game."""
    code_digests: tuple[str, ...] = ()
    """Hashes of the user's code in its constraints and its set."""
    warm_start: WarmStart | None = None

    @property
    def size(self) -> int:
        return len(self.labels)

    def index(self, label: str) -> int:
        """Of the variable that others know by this label."""
        return int(label) - 1 if self.numbered else self.labels.index(label)

    @property
    def code(self) -> str:
        """A hash of the user's code that it runs."""
        return self.cost.digest + "".join(self.code_digests)

    @property
    def has_functions(self) -> bool:
        """Whether its set or its constraints are given by the user's code."""
        return bool(self.code_digests)

    @property
    def has_plain_constraints(self) -> bool:
        """Whether its shared constraints are all linear, and bind all their users."""
        return all(one.is_plain for one in self.constraints.values())

    def facts(self) -> dict[str, object]:
        """The data that define it. Stored runs hold a hash of these, so the keys never change."""
        return {
            **({"warm start": vars(self.warm_start)} if self.warm_start else {}),
            "name": self.name,
            "labels": self.labels,
            "cost": self.cost.facts(),
            "local": self.local.facts(),
            "constraints": {name: one.facts() for name, one in self.constraints.items()},
            "reads": {
                name: {"labels": one.labels, "size": one.size} for name, one in self.reads.items()
            },
            "offers": self.offers,
            "dual": self.dual,
        }

    @cached_property
    def widths(self) -> Array:
        """How far each variable can range, going by the local and the shared constraints."""
        shared = [one for one in self.constraints.values() if one.sense != "total"]
        rows = np.array([one.row for one in shared]).reshape(-1, self.size)
        sizes = room(rows, np.array([one.bound for one in shared]))
        return np.minimum(self.local.widths(), sizes)

    def start(self) -> Array:
        """The first iterate. User code starts off the bounds, where it is often undefined."""
        guess = np.zeros(self.size)
        if self.cost.slopes is None or self.has_functions:
            guess = self.local.middle(self.widths)
        guess = guess if self.cost.start is None else self.cost.start
        if warm := self.warm_start:
            guess = np.array([warm.x.get(*pair) for pair in zip(self.labels, guess, strict=True)])
        usable = np.isfinite(self.widths) & (self.widths > 0)
        return self.local.project(guess, np.where(usable, self.widths, 1.0) ** -2)

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        """Everybody it talks to, in the fixed order in which their terms are summed."""
        return tuple(sorted({*self.reads, *self.offers, *self.dual}))
