"""A run at a glance, live or finished. The terminal, the web page and the exports all show this."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field, computed_field, field_serializer

from nashmesh.game.player import Sense
from nashmesh.records.result import averaged, conflict_of, cost_of, in_order, markets_of, natural
from nashmesh.records.status import (
    Decisions,
    Ending,
    MarketClock,
    MarketState,
    OnOffSearch,
    Record,
    State,
    Status,
)
from nashmesh.report.community import SERVING, Community, SiteHistory
from nashmesh.report.markets import periods_of
from nashmesh.report.summary import Site, Summary
from nashmesh.report.wording import Units, amount, beginning, date_and_time, during
from nashmesh.results import Solution
from nashmesh.words import listed, quoted

_UNFINISHED = "This may be no equilibrium. `nashmesh check` says which algorithms suit the game."
_REMEDIES: dict[Ending | None, str] = {
    "max_iterations": _UNFINISHED,
    "diverged": _UNFINISHED,
    "infeasible": "There is no schedule and no bill. Raise a limit, or ask less of the players.",
    "no_schedule": "One may yet exist. Raise a limit, or give devices a `shortfall_cost`.",
}

_WITHOUT_RESIDUAL = "infeasible", "unbounded", "no_schedule"
"""These runs have found no equilibrium to measure a distance from."""


class ResidualHistory(Record):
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
    allowance: dict[str, float] | None = None
    shortfall: float | None = None

    @classmethod
    def of(cls, status: Status) -> "PlayerRow":
        fields = {**dict(status), **dict(status.live or ()), "name": status.player}
        if status.live and status.state not in SERVING:  # what it last planned no longer happens
            fields |= dict.fromkeys(["decisions", "allowance", "shortfall"])
        return cls(**{key: value for key, value in fields.items() if key in cls.model_fields})

    @field_serializer("decisions")
    def _once(self, own: Decisions | None) -> Any:
        """Leave x out where the schedule repeats it, since a page may hold thousands of players."""
        return own and own.model_dump(
            exclude={"labels", "x", "use", "x_error"} if own.buys else None
        )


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
    """Whether it is a Cournot game. A game of devices has `markets`."""
    players: list[PlayerRow]
    shared: list[SharedRow]
    series: ResidualHistory
    markets: dict[str, MarketState] = Field(default_factory=dict)
    hours: float = 1.0
    times: list[str] = Field(default_factory=list)
    """When each period begins, if the game has a `start`."""
    cost: float | None = None
    conflict: str | None = None
    """Which limits make the game infeasible."""
    conflict_periods: dict[str, list[int]] = Field(default_factory=dict)
    on_off: OnOffSearch | None = None
    units: Units = Field(default_factory=Units)
    summary: Summary | None = None
    """For a game of devices."""
    community: Community | None = None
    """In live operation. `markets` are then those of the largest group's latest plan."""
    planned_for: str | None = None
    """The members of that group, unless it holds everybody."""
    broker_problem: str | None = None
    """Why the observer cannot see the run just now."""
    game: str | None = None
    """The name of the game's file."""
    saved: str | None = None
    """When a finished run was saved, by the game's clock."""
    cautions: list[str] = Field(default_factory=list)
    """What to know before passing on the report of a finished run."""

    @classmethod
    def of(
        cls,
        statuses: Sequence[Status],
        series: ResidualHistory,
        run_id: str | None = None,
        ending: Ending | None = None,
        history: SiteHistory | None = None,
    ) -> "Overview":
        """`ending` is for a run that is known to be over, although some statuses may be missing."""
        ahead = max(
            statuses, key=lambda one: one.iteration, default=Status(player="", state="offline")
        )
        unheard = {name for one in statuses for name in one.neighbours} - {
            one.player for one in statuses
        }
        everybody = len(statuses) == ahead.players
        if ending:  # the others are not offline; their results are only somewhere else
            unheard = set()
        started = all(one.algorithm for one in statuses)
        if everybody and all(one.state == "done" for one in statuses):
            ending = ending or ahead.ending
        community, planners = Community.of(statuses, history), statuses
        if community:
            statuses = _of_members(statuses, community)
            unheard = {one.name for one in community.absent} - {one.player for one in statuses}
        if community and community.groups:
            members = set(community.groups[0].members)
            planners = [one for one in statuses if one.player in members]
            planners = [one for one in planners if one.state in SERVING] or planners
        markets = markets_of(planners)
        clock = next((one.clock for one in in_order(planners) if one.clock), MarketClock(hours=1.0))
        units = Units.of(next((one.units for one in statuses if one.units), {}))
        conflict = conflict_of(statuses)
        site = Site(statuses, markets, clock, units, ending, conflict, community)
        return cls(
            run_id=run_id,
            algorithm=ahead.algorithm,
            tolerance=ahead.tolerance,
            iteration=ahead.iteration,
            messages=sum(one.messages for one in statuses),
            residual=None if ending in _WITHOUT_RESIDUAL else ahead.residual,
            ending=ending,
            is_market=any(one.decisions and one.decisions.prices for one in statuses),
            players=[PlayerRow.of(one) for one in statuses]
            + [PlayerRow(name=name, state="offline") for name in sorted(unheard)],
            shared=[] if markets else _shared(statuses, everybody and started),
            series=series,
            markets=markets,
            hours=clock.hours,
            times=_times(clock, periods_of(markets)),
            cost=None if community else cost_of(statuses),
            community=community,
            planned_for=_planned_for(community, len(statuses) + len(unheard)),
            conflict=_conflict(conflict, clock if markets else None, ending),
            conflict_periods=conflict,
            on_off=ahead.on_off,
            units=units,
            summary=site.summary() if markets or community else None,
        )

    @classmethod
    def of_solution(cls, solution: Solution) -> "Overview":
        history = solution.history
        series = ResidualHistory(
            iterations=history.iterations,
            residual=history.residual,
            multipliers=history.mean_multipliers(),
        )
        zone = next((one.clock.timezone for one in solution.statuses if one.clock), None)
        about = {
            "game": solution.game,
            "saved": solution.saved and date_and_time(solution.saved, zone),
            "cautions": list(_cautions(solution)),
        }
        return cls.of(solution.statuses, series, ending=solution.status).model_copy(update=about)

    @property
    def periods(self) -> int:
        return periods_of(self.markets)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def has_no_answer(self) -> bool:
        """Whether it has ended so that its decisions and prices mean nothing."""
        return self.ending in ("infeasible", "unbounded", "no_schedule", "diverged")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def remarks(self) -> list[str]:
        """What a reader must know before trusting the numbers."""
        remarks = [_REMEDIES[self.ending]] if self.ending in _REMEDIES else []
        if self.ending == "converged" and self.on_off and self.on_off.above_bound is not None:
            remarks.append(
                "The schedule keeps all on/off rules. It costs at most "
                f"{amount(self.on_off.above_bound, self.units.money)} more than the best one."
            )
        return remarks

    @property
    def headline(self) -> str:
        if self.community:
            return self.community.headline
        residual = "" if self.residual is None else f", residual {self.residual:.1e}"
        cost = f"{self.messages:,} messages{residual}"
        course = f"{self.iteration:,} iterations of {self.algorithm} ({cost})"
        return {
            "converged": f"converged after {course}",
            "max_iterations": f"NOT converged: reached max_iterations after {course}",
            "diverged": f"NOT converged: diverged after {course}",
            "infeasible": f"infeasible: the constraints cannot all be met; proven after {course}",
            "no_schedule": f"no schedule found that keeps the on/off rules, after {course}",
            "unbounded": f"no equilibrium: players can gain without limit; found after {course}",
            None: f"iteration {self.iteration:,}{residual}" if self.iteration else "setting up",
        }[self.ending]


def _cautions(solution: Solution) -> Iterator[str]:
    statuses, private = solution.statuses, set(solution.private)
    shown = sorted((one.player for one in statuses if one.decisions), key=natural)
    if statuses and len(statuses) < (players := statuses[0].players or 0):
        names = listed(sorted((one.player for one in statuses), key=natural))
        yield (
            f"This is only the part of {names} in a game of {players:,} players, with decisions "
            "that may be private. For the whole run, use `nashmesh watch --out`."
        )
    elif hidden := [name for name in shown if name in private]:
        yield (
            f"This report shows the decisions of {listed(hidden)}, for whom `share_decisions` is "
            "off. Take care whom you give it to."
        )


def _of_members(statuses: Sequence[Status], community: Community) -> list[Status]:
    """Without former members that have stopped."""
    absent = {one.name for one in community.absent}
    return [one for one in statuses if one.state in SERVING or one.player in absent]


def _times(clock: MarketClock, periods: int) -> list[str]:
    """In ISO 8601, on the local clock."""
    times = [beginning(clock, period) for period in range(periods)]
    return [time.isoformat() for time in times if time] if all(times) else []


def _conflict(
    conflict: Mapping[str, Sequence[int]], clock: MarketClock | None, ending: Ending | None
) -> str | None:
    names = sorted(conflict, key=natural)
    if not names:
        return None
    if clock is None:
        return f"what cannot be met: {listed([quoted(name) for name in names])}"
    preposition = "from" if beginning(clock, 0) else "in"
    places = [f"{quoted(name)} {preposition} {during(clock, conflict[name])}" for name in names]
    if ending == "no_schedule":
        return f"the best schedule found exceeds the limits of the market {listed(places)}"
    return f"the limits that cannot be met are those of the market {listed(places)}"


def _planned_for(community: Community | None, players: int) -> str | None:
    if community is None or not community.groups:
        return None
    if max(community.groups[0].size, len(community.groups[0].members)) >= players:
        return None
    return listed(community.groups[0].members)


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
