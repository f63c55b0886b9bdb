"""One run, measured as it goes: its distance from the equilibrium against what it has spent."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.config.game import Game
from nashmesh.experiments.measures import Measures, Yardstick
from nashmesh.experiments.sweep import Case, Label
from nashmesh.first_order.payloads import Sent
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stopping import Snapshot
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.costs import InfiniteError
from nashmesh.game.trader import Member
from nashmesh.settings import Settings
from nashmesh.simulation.batch.members import Waypoint
from nashmesh.simulation.batch.runs import can_stack, finished_runs, starting_run
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.solver.outcome import without_garbage_collection

Budget = Literal["iterations", "messages", "samples"]
BUDGETS: tuple[Budget, ...] = ("iterations", "messages", "samples")
Tell = Callable[[int], None]
"""Is called often with the iteration that a run has reached."""


@dataclass(frozen=True)
class Trace:
    """One run, at each recorded iteration. `Measures` says what the measures are."""

    algorithm: str
    seed: int
    status: str
    iterations: list[int]
    messages: list[int]
    """What the algorithm sent. Under `newton`, that is every message."""
    samples: list[int]
    distance: list[float]
    """‖x − x*‖ / ‖x*‖"""
    residual: list[float]
    disagreement: list[float] = field(default_factory=list)
    violation: list[float] = field(default_factory=list)
    bytes: list[int] = field(default_factory=list)
    varied: Mapping[str, Label] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """What it shares with the runs that differ from it only in their seeds."""
        return ", ".join([self.algorithm, *(f"{key}={one}" for key, one in self.varied.items())])

    def spent(self, budget: Budget) -> list[int]:
        values: list[int] = getattr(self, budget)
        return values

    def needed(self, budget: Budget, distance: float) -> int | None:
        """What it had spent when it came within the distance and stayed there."""
        last_miss = max(
            (k for k, value in enumerate(self.distance) if not value <= distance), default=-1
        )
        return None if last_miss == len(self.distance) - 1 else self.spent(budget)[last_miss + 1]


def trace(game: Game, settings: Settings, solution: Array) -> Trace:
    """Of one run, agent by agent."""
    yardstick = Yardstick(game, exact=settings.exact, solution=solution)
    case = Case(game, settings, [settings.seed], {}, batch=False)
    return traces_of(case, yardstick, None, lambda _: None)[0]


def members_of(case: Case) -> tuple[Sequence[Member], bool]:
    """The players, and whether they can iterate all at once."""
    settings, game = case.settings, case.game
    batch = case.batch and not settings.is_asynchronous
    with without_garbage_collection():
        members = game.members(settings, batch=batch)
    return members, batch and can_stack(members, settings)


def traces_of(case: Case, yardstick: Yardstick, every: int | None, tell: Tell) -> list[Trace]:
    members, stackable = members_of(case)
    if stackable:
        try:
            return _all_at_once(case, members, yardstick, every, tell)
        except InfiniteError:
            pass  # one of the seeds has diverged, and only a run of its own shows which
    record = _by_sums if case.settings.by_sums else _agent_by_agent
    return [
        _trace(
            case,
            seed,
            *record(members, case.settings.overridden(seed=seed), yardstick, every, tell),
        )
        for seed in case.seeds
    ]


def _trace(case: Case, seed: int, status: str, path: Sequence[Waypoint[Measures]]) -> Trace:
    return Trace(
        algorithm=str(case.settings.algorithm),
        seed=seed,
        status=status,
        iterations=[one.iteration for one in path],
        messages=[one.sent.messages for one in path],
        samples=[one.samples for one in path],
        distance=[one.kept.error for one in path],
        residual=[one.kept.residual for one in path],
        disagreement=[one.kept.disagreement for one in path],
        violation=[one.kept.violation for one in path],
        bytes=[one.sent.bytes for one in path],
        varied=case.varied,
    )


def _decisions(members: Sequence[Member], yardstick: Yardstick) -> Indices:
    """Where the central game's variables lie among the agents', who may have more."""
    ends = np.cumsum([one.size for one in members])
    places = np.split(np.arange(ends[-1]), ends[:-1])
    return yardstick.whole.join({one.name: at for one, at in zip(members, places, strict=True)})  # type: ignore[return-value]


def _all_at_once(
    case: Case, members: Sequence[Member], yardstick: Yardstick, every: int | None, tell: Tell
) -> list[Trace]:
    with without_garbage_collection():
        start = starting_run(members, case.settings)
    decisions, held_at = _decisions(members, yardstick), start.game.held_at

    def measured(at: Snapshot) -> Measures:
        return yardstick.measures(at.iteration, at.x[decisions], at.lam, held_at)

    runs = finished_runs(start, case.seeds, every, lambda state: tell(state.iteration), measured)
    return [_trace(case, run.settings.seed, str(run.state.ending), run.waypoints) for run in runs]


class _AgentsPoint(NamedTuple):
    """One agent's share of a waypoint."""

    x: Array
    lam: Array
    held_at: Indices
    samples: int
    sent: Sent


class _Recorder:
    """Joins the agents' iterates, which need not reach an iteration in the same round."""

    def __init__(self, members: Sequence[Member], yardstick: Yardstick, every: int | None) -> None:
        self._yardstick, self._every, self._count = yardstick, every, len(members)
        self._decisions = _decisions(members, yardstick)
        self._parts: dict[int, dict[int, _AgentsPoint]] = {}
        self.path: list[Waypoint[Measures]] = []

    def look(self, states: Iterable[object], *, last: bool = False) -> None:
        for agent, state in enumerate(states):
            if isinstance(state, FirstOrderProgress) and (last or self._is_due(state)):
                self._take(agent, state)

    def _is_due(self, state: FirstOrderProgress) -> bool:
        if self._every:
            return state.iteration % self._every == 0
        return state.iteration == state.history[-1].iteration

    def _take(self, agent: int, state: FirstOrderProgress) -> None:
        iteration, (x, _, lam) = state.iteration, state.now
        if self.path and iteration <= self.path[-1].iteration:
            return
        found = self._parts.setdefault(iteration, {})
        found[agent] = _AgentsPoint(x, lam, state.layout.held_at, state.samples, state.sent)
        if len(found) < self._count:
            return
        xs, lams, places, samples, sent = zip(*map(found.get, range(self._count)), strict=True)
        del self._parts[iteration]
        measures = self._yardstick.measures(
            iteration, np.hstack(xs)[self._decisions], np.hstack(lams), np.hstack(places)
        )
        total = Sent(*map(sum, zip(*sent, strict=True)))
        self.path.append(Waypoint(iteration, measures, sum(samples), total))


def _agent_by_agent(
    members: Sequence[Member],
    settings: Settings,
    yardstick: Yardstick,
    every: int | None,
    tell: Tell,
) -> tuple[str, list[Waypoint[Measures]]]:
    lockstep, recorder = Lockstep(members, settings), _Recorder(members, yardstick, every)

    def look(_: Lockstep) -> None:
        recorder.look(one.progress for one in lockstep.solvers)
        if state := lockstep.solvers[0].progress:
            tell(state.iteration)

    try:
        status: str = lockstep.run(look).status
    except InfiniteError:
        if not recorder.path:
            raise  # at the start already, so no run could get past it
        status = "diverged"
    recorder.look((one.progress for one in lockstep.solvers), last=True)
    return status, recorder.path


def _by_sums(
    members: Sequence[Member],
    settings: Settings,
    yardstick: Yardstick,
    every: int | None,
    tell: Tell,
) -> tuple[str, list[Waypoint[Measures]]]:
    """All players have the same multipliers, and the history has every iterate."""
    spent = {0: (0, Sent())}

    def look(lockstep: Lockstep) -> None:
        state = lockstep.solvers[0].progress
        if state and state.iteration not in spent:
            samples = sum(one.progress.samples for one in lockstep.solvers if one.progress)
            spent[state.iteration] = samples, Sent(sum(lockstep.messages), lockstep.bytes)
            tell(state.iteration)

    run = Lockstep(members, settings).run(look)
    points = yardstick.whole.join({one.name: run.trajectory(one.name) for one in members})
    nothing = np.zeros(0), np.zeros(0, np.intp)
    return run.status, [
        Waypoint(k, yardstick.measures(k, x, *nothing), *spent[k])
        for k, x in zip(run.history.iterations, points, strict=True)
        if k % (every or 1) == 0 or k == run.iterations
    ]
