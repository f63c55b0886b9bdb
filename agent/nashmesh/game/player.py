"""Everything that one player knows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from nashmesh.game.accounts import Accounts
from nashmesh.game.arrays import Array
from nashmesh.game.costs import Cost
from nashmesh.game.local_set import LocalSet, room

Sense = Literal["at_most", "at_least", "equals"]


@dataclass(frozen=True)
class Constraint:
    """A shared constraint that this player uses: Σ row·x over all users, against `bound`."""

    sense: Sense
    bound: float
    row: Array

    @property
    def sign(self) -> float:
        """The factor that turns it into the form ≤ (or =)."""
        return -1.0 if self.sense == "at_least" else 1.0


@dataclass(frozen=True)
class Dependency:
    """The part of another player's decision that enters this player's cost."""

    labels: tuple[str, ...] | None = None
    """Which of its variables; None for all of them."""
    size: int | None = None
    """How many variables it has in all, where this player's file implies that."""


@dataclass(frozen=True)
class Demand:
    """The expected price line of each market that a Cournot company sells in."""

    intercept: Array
    slope: Array


@dataclass(frozen=True)
class Player:
    name: str
    labels: tuple[str, ...]
    """A name for each variable: a company's markets, the user's names, or else "1", "2", ..."""
    cost: Cost
    local: LocalSet
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    reads: Mapping[str, Dependency] = field(default_factory=dict)
    """Whose decisions enter the cost. Joined in this order, they make the vector `others`."""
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

    @property
    def size(self) -> int:
        return len(self.labels)

    def index(self, label: str) -> int:
        """Of the variable that others know by this label."""
        return int(label) - 1 if self.numbered else self.labels.index(label)

    @property
    def code(self) -> str:
        """A hash of the user's code that it runs."""
        return self.cost.digest

    def facts(self) -> dict[str, object]:
        """The data that define it. Stored runs hold a hash of these, so the keys never change."""
        local = self.local
        return {
            "name": self.name,
            "labels": self.labels,
            "cost": self.cost.facts(),
            "local": {
                "lower": local.lower,
                "upper": local.upper,
                "rows": local.rows,
                "row_lower": local.row_lower,
                "row_upper": local.row_upper,
            },
            "constraints": {
                name: {"sense": one.sense, "bound": one.bound, "row": one.row}
                for name, one in self.constraints.items()
            },
            "reads": {
                name: {"labels": one.labels, "size": one.size} for name, one in self.reads.items()
            },
            "offers": self.offers,
            "dual": self.dual,
        }

    @cached_property
    def widths(self) -> Array:
        """How far each variable can range, going by the local and the shared constraints."""
        shared = self.constraints.values()
        rows = np.array([one.row for one in shared]).reshape(-1, self.size)
        sizes = room(rows, np.array([one.bound for one in shared]))
        return np.minimum(self.local.widths(), sizes)

    def start(self) -> Array:
        """The first iterate. User code starts off the bounds, where it is often undefined."""
        guess = np.zeros(self.size)
        if self.cost.slopes is None:
            lower, upper = self.local.lower, self.local.upper
            nearest = self.local.clip(guess)
            away = np.where(np.isfinite(self.widths), self.widths / 2, np.maximum(abs(nearest), 1))
            with np.errstate(invalid="ignore"):
                guess = np.select(
                    [lower >= 0, upper <= 0, np.isfinite(upper - lower)],
                    [lower + away, upper - away, (lower + upper) / 2],
                )
        guess = guess if self.cost.start is None else self.cost.start
        usable = np.isfinite(self.widths) & (self.widths > 0)
        return self.local.project(guess, np.where(usable, self.widths, 1.0) ** -2)

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        """Everybody it talks to, in the fixed order in which their terms are summed."""
        return tuple(sorted({*self.reads, *self.offers, *self.dual}))
