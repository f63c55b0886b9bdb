"""What a finished run amounts to: its result and its history."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import Field

from nashmesh.records.status import (
    Ending,
    MarketState,
    OnOffSearch,
    Record,
    Schedule,
    SparseRecord,
    Status,
)


class PlayerResult(Schedule):
    x: list[float]
    multipliers: dict[str, float] = Field(default_factory=dict)
    """This player's copy of the multiplier of each constraint that it uses."""
    samples: int = 0
    x_error: list[float] | None = None
    """The standard error that sampling leaves in each entry of x; None without samples."""


class Result(SparseRecord):
    optional = ("gap", "conflict", "cost", "shortfall", "on_off", "units", "markets")

    format: Literal[1] = 1
    status: Ending
    algorithm: str
    iterations: int
    messages: int
    rounds: int = 0
    residual: float | None = None
    tolerance: float | None = None
    exact: bool = False
    gap: float | None = None
    """Under `newton`, a bound on what the players together could still save."""
    conflict: dict[str, list[int]] = Field(default_factory=dict)
    """If infeasible: the constraints or markets that cannot be met, and in which periods."""
    cost: float | None = None
    """In a market game, that of everybody's devices and fees, if all are known."""
    shortfall: float | None = None
    """The energy that everybody's devices go without, if any may and all are known."""
    on_off: OnOffSearch | None = None
    units: dict[str, str] = Field(default_factory=dict)
    markets: dict[str, MarketState] = Field(default_factory=dict)
    players: dict[str, PlayerResult]

    @property
    def exit_code(self) -> int:
        return 0 if self.status == "converged" else 1

    @property
    def multipliers(self) -> dict[str, float]:
        """Each constraint's multiplier, averaged over its users' copies."""
        return averaged(player.multipliers for player in self.players.values())


def averaged(copies: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """For each name, the mean over the copies that have it."""
    values: dict[str, list[float]] = {}
    for copy in copies:
        for name, value in copy.items():
            values.setdefault(name, []).append(value)
    return {name: sum(one / len(some) for one in some) for name, some in values.items()}


class PlayerHistory(SparseRecord):
    """`x` and `multipliers` have one entry for each of `History.iterations`."""

    optional = ("auxiliary",)

    x: list[list[float]]
    multipliers: dict[str, list[float]]
    auxiliary: dict[str, float] = Field(default_factory=dict)
    """The paper's z at the end, for each constraint. A warm start needs it."""


class History(Record):
    """Snapshots of a run: every iteration at first, then about 3% apart, and the last one."""

    format: Literal[1] = 1
    iterations: list[int]
    residual: list[float | None]
    players: dict[str, PlayerHistory]
    multipliers: dict[str, list[float | None]] = Field(default_factory=dict)
    """Only in an observer's history, which has no players: the mean of their copies."""

    def mean_multipliers(self) -> dict[str, list[float | None]]:
        """Each constraint's multiplier at each of `iterations`."""
        if self.multipliers:
            return self.multipliers
        paths = [player.multipliers for player in self.players.values()]
        means = [
            averaged(
                {name: row[at] for name, row in path.items() if at < len(row)} for path in paths
            )
            for at in range(len(self.iterations))
        ]
        names = means[0] if means else {}
        return {name: [one.get(name) for one in means] for name in names}


@dataclass(frozen=True, repr=False)
class Outcome:
    """The end of a run, for one player or for all."""

    result: Result
    history: History
    statuses: Sequence[Status]
    """Each player's last status, decisions included."""

    @classmethod
    def joined(cls, parts: Iterable["Outcome"]) -> Self:
        """The whole run's, from those of its players."""
        first, *_ = parts = list(parts)
        statuses = [status for part in parts for status in part.statuses]
        paths = {name: one for part in parts for name, one in part.history.players.items()}
        return cls(
            result_of(statuses), first.history.model_copy(update={"players": paths}), statuses
        )


def result_of(statuses: Sequence[Status]) -> Result:
    """The result that finished players' statuses amount to. Those who keep x private have none."""
    first = statuses[0]
    assert first.ending is not None and first.algorithm is not None
    return Result(
        status=first.ending,
        algorithm=first.algorithm,
        iterations=first.iteration,
        messages=sum(one.messages for one in statuses),
        rounds=max(one.rounds for one in statuses),
        residual=first.residual,
        tolerance=first.tolerance,
        exact=first.exact,
        gap=first.gap,
        conflict=conflict_of(statuses),
        cost=cost_of(statuses),
        shortfall=shortfall_of(statuses),
        on_off=first.on_off,
        units=first.units,
        markets=markets_of(statuses),
        players={one.player: _player_result(one) for one in statuses},
    )


def conflict_of(statuses: Sequence[Status]) -> dict[str, list[int]]:
    entries: dict[str, set[int]] = {}
    for name, some in (pair for status in statuses for pair in status.conflict.items()):
        entries.setdefault(name, set()).update(some)
    return {name: sorted(some) for name, some in entries.items()}


def cost_of(statuses: Sequence[Status]) -> float | None:
    costs = [own.cost for one in statuses if (own := one.decisions) and own.cost is not None]
    return math.fsum(costs) if costs and len(costs) == statuses[0].players else None


def shortfall_of(statuses: Sequence[Status]) -> float | None:
    known = [one.decisions for one in statuses if one.decisions]
    some = [own.shortfall for own in known if own.shortfall is not None]
    return math.fsum(some) if some and len(known) == statuses[0].players else None


def in_order(statuses: Sequence[Status]) -> list[Status]:
    """The most advanced first."""

    def lag(one: Status) -> tuple[int, int, str]:
        slot = one.live.recent[-1].slot if one.live and one.live.recent else 0
        return -slot, -one.iteration, one.player

    return sorted(statuses, key=lag)


def markets_of(statuses: Sequence[Status]) -> dict[str, MarketState]:
    """Each market as its most advanced user sees it. Purchases are summed if all are shared."""
    markets: dict[str, MarketState] = {}
    buys: dict[str, list[list[float] | None]] = {}
    for status in in_order(statuses):
        for name, market in status.markets.items():
            markets.setdefault(name, market)
            own = status.decisions
            buys.setdefault(name, []).append(own.buys.get(name) if own else None)
    if all(one.markets and one.players == len(statuses) and not one.live for one in statuses):
        for name, parts in buys.items():
            periods = len(markets[name].price)
            known = [part for part in parts if part and len(part) == periods]
            if len(known) == len(parts):
                total = list(map(sum, zip(*known, strict=True)))
                markets[name] = markets[name].model_copy(update={"total": total})
    return {name: markets[name] for name in sorted(markets, key=natural)}


def natural(name: str) -> list[str]:
    """A sort key that puts m2 before m10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _player_result(status: Status) -> PlayerResult:
    multipliers = {name: limit.multiplier for name, limit in status.constraints.items()}
    if (own := status.decisions) is None:
        return PlayerResult(x=[], multipliers=multipliers)
    shown = {key: getattr(own, key) for key in ("x", "samples", "x_error", *Schedule.optional)}
    return PlayerResult.model_construct(multipliers=multipliers, **shown)  # without copies
