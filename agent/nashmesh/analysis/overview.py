"""A run at a glance, live or finished. The terminal, the web page and the exports all show this."""

import math
import re
from collections.abc import Sequence

from pydantic import Field

from nashmesh.game.player import Sense
from nashmesh.records.result import averaged
from nashmesh.records.status import Decisions, Ending, Record, State, Status
from nashmesh.results import Solution


class Series(Record):
    iterations: list[int] = Field(default_factory=list)
    residual: list[float | None] = Field(default_factory=list)
    multipliers: dict[str, list[float | None]] = Field(default_factory=dict)


class PlayerRow(Record):
    name: str
    state: State
    iteration: int = 0
    neighbours: list[str] = Field(default_factory=list)
    waiting_for: list[str] = Field(default_factory=list)
    reason: str | None = None
    decisions: Decisions | None = None


class SharedRow(Record):
    """A shared constraint, or a market, which may have no capacity."""

    name: str
    sense: Sense | None
    bound: float | None
    multiplier: float | None
    use: float | None
    """None unless all its users share their decisions."""
    price: float | None


class Overview(Record):
    run_id: str | None
    algorithm: str | None
    tolerance: float | None
    iteration: int
    messages: int
    residual: float | None
    ending: Ending | None
    """Set once every player has finished."""
    is_market: bool
    players: list[PlayerRow]
    shared: list[SharedRow]
    series: Series
    broker_problem: str | None = None
    """Why the observer cannot see the run just now."""

    @classmethod
    def of(
        cls, statuses: Sequence[Status], series: Series, run_id: str | None = None
    ) -> "Overview":
        ahead = max(
            statuses, key=lambda one: one.iteration, default=Status(player="", state="offline")
        )
        fields = set(PlayerRow.model_fields) - {"name"}
        rows = [
            PlayerRow(name=one.player, **{k: getattr(one, k) for k in fields}) for one in statuses
        ]
        unheard = {name for one in statuses for name in one.neighbours} - {
            one.player for one in statuses
        }
        everybody = len(statuses) == ahead.players
        done = everybody and all(one.state == "done" for one in statuses)
        return cls(
            run_id=run_id,
            algorithm=ahead.algorithm,
            tolerance=ahead.tolerance,
            iteration=ahead.iteration,
            messages=sum(one.messages for one in statuses),
            residual=ahead.residual,
            ending=ahead.ending if done else None,
            is_market=any(one.decisions and one.decisions.prices for one in statuses),
            players=rows + [PlayerRow(name=name, state="offline") for name in sorted(unheard)],
            shared=_shared(statuses, everybody and all(one.algorithm for one in statuses)),
            series=series,
        )

    @classmethod
    def of_solution(cls, solution: Solution) -> "Overview":
        history = solution.history
        series = Series(
            iterations=history.iterations,
            residual=history.residual,
            multipliers=history.mean_multipliers(),
        )
        return cls.of(solution.statuses, series).model_copy(update={"ending": solution.status})

    @property
    def headline(self) -> str:
        residual = "" if self.residual is None else f", residual {self.residual:.1e}"
        cost = f"{self.messages:,} messages{residual}"
        course = f"{self.iteration:,} iterations of {self.algorithm} ({cost})"
        return {
            "converged": f"converged after {course}",
            "max_iterations": f"NOT converged: reached max_iterations after {course}",
            "diverged": f"NOT converged: diverged after {course}",
            "infeasible": f"infeasible: the constraints cannot all be met; proven after {course}",
            None: f"iteration {self.iteration:,}{residual}" if self.iteration else "setting up",
        }[self.ending]


def multipliers_of(statuses: Sequence[Status]) -> dict[str, float]:
    return averaged(
        {name: limit.multiplier for name, limit in status.constraints.items()}
        for status in statuses
        if status.iteration
    )


def _shared(statuses: Sequence[Status], complete: bool) -> list[SharedRow]:
    limits = {name: limit for status in statuses for name, limit in status.constraints.items()}
    uses: dict[str, list[float | None]] = {}
    prices = averaged(one.decisions.prices or {} for one in statuses if one.decisions)
    for status in statuses:
        own = status.decisions
        parts = {name: own.use.get(name) if own else None for name in status.constraints}
        if own and own.prices:
            parts |= dict(zip(own.labels, own.x, strict=False))
        for name, part in parts.items():
            uses.setdefault(name, []).append(part)
    multipliers, all_share = multipliers_of(statuses), all(status.decisions for status in statuses)
    rows = []
    for name in sorted(uses, key=natural):
        limit, known = limits.get(name), [part for part in uses[name] if part is not None]
        whole = complete and len(known) == len(uses[name]) and (limit is not None or all_share)
        rows.append(
            SharedRow(
                name=name,
                sense=limit.sense if limit else None,
                bound=limit.bound if limit else None,
                multiplier=multipliers.get(name),
                use=sum(known) if whole and math.isfinite(sum(known)) else None,
                price=prices.get(name),
            )
        )
    return rows


def natural(name: str) -> list[str]:
    """A sort key that puts m2 before m10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
