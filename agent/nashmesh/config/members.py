"""Who takes part in a live community, through all its splits.

A node that was switched off may hold the portion of any earlier split, so the history is kept.
"""

import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field

from nashmesh.config.tables import MAX_PLAYERS, Name
from nashmesh.settings import Table

MAX_VERSIONS = 1_000


class Membership(Table):
    """A player's `share`, and the markets in which it counts. Without markets, it has left."""

    share: Annotated[float, Field(ge=1e-12, le=1e12)] = 1.0
    markets: list[Name] = Field(default_factory=list)


Changes = Annotated[dict[Name, Membership], Field(max_length=MAX_PLAYERS)]
PortionTable = dict[str, dict[str, float]]
"""By market and player."""


class Roster(Table):
    format: Literal[1] = 1
    changes: Annotated[list[Changes], Field(min_length=1, max_length=MAX_VERSIONS)]
    """The members of the first split, and then what each later split has changed."""
    gone: list[Name] = Field(default_factory=list)
    """Former members whose devices are off the connection, by the operator's word."""

    @property
    def version(self) -> int:
        return len(self.changes)

    @property
    def members(self) -> dict[str, Membership]:
        latest = {name: one for changes in self.changes for name, one in changes.items()}
        return {name: one for name, one in latest.items() if one.markets}

    @property
    def former(self) -> list[str]:
        """Those who have left, and may not know it yet."""
        ever = {name for changes in self.changes for name in changes}
        return sorted(ever - self.members.keys() - set(self.gone))

    @cached_property
    def portions(self) -> list[PortionTable]:
        """For each version."""
        members: dict[str, Membership] = {}
        tables = []
        for changes in self.changes:
            members |= changes
            shares: PortionTable = {}
            for name, one in members.items():
                for market in one.markets:
                    shares.setdefault(market, {})[name] = one.share
            tables.append({market: _normalised(some) for market, some in shares.items()})
        return tables

    def history(self, market: str, player: str, since: int = 1) -> list[float]:
        """The player's portion in each version from `since` on."""
        return [table.get(market, {}).get(player, 0.0) for table in self.portions[since - 1 :]]

    def digest(self, version: int) -> str:
        """The same for two rosters only if they agree up to that version."""
        rows = [
            sorted((name, one.share, one.markets) for name, one in changes.items())
            for changes in self.changes[:version]
        ]
        return hashlib.sha256(repr(rows).encode()).hexdigest()[:16]

    def continues(self, other: "Roster") -> bool:
        return self.changes[: other.version] == other.changes

    def with_members(self, members: Mapping[str, Membership]) -> Self:
        """The next version; or this one, if nothing changes."""
        before = self.members
        changes = {name: one for name, one in members.items() if before.get(name) != one}
        changes |= {name: Membership() for name in before if name not in members}
        if not changes:
            return self
        gone = [name for name in self.gone if name not in members]
        return type(self)(changes=[*self.changes, changes], gone=gone)


def _normalised(shares: Mapping[str, float]) -> dict[str, float]:
    total = math.fsum(shares.values())
    return {name: share / total for name, share in shares.items()}
