"""A player's progress as others see it: its status, and at the end its solution."""

from typing import Any, NamedTuple

from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost
from nashmesh.protocol.solver import Progress, Solver
from nashmesh.protocol.status import Decisions, Limit, State, Status
from nashmesh.results import History, PlayerHistory, PlayerResult, Result, Solution


class Traffic(NamedTuple):
    """What a fault-free run would have taken so far."""

    rounds: int = 0
    messages: int = 0


def status(
    solver: Solver, traffic: Traffic, state: State, *, decisions: bool, **more: Any
) -> Status:
    player, settings, progress = solver.player, solver.settings, solver.progress
    multipliers = _multipliers(solver, progress, progress.now.lam) if progress else {}
    if progress:
        more |= {
            "session": progress.layout.session,
            "players": progress.layout.players,
            "iteration": progress.iteration,
            "residual": _residual(progress),
            "ending": progress.ending,
            "decisions": _decisions(solver, progress) if decisions else None,
        }
    return Status(
        player=player.name,
        state=state,
        neighbours=list(player.neighbours),
        algorithm=settings.algorithm,
        tolerance=settings.tolerance,
        exact=settings.exact,
        rounds=traffic.rounds,
        messages=traffic.messages,
        constraints={
            name: Limit(sense=one.sense, bound=one.bound, multiplier=multipliers.get(name, 0.0))
            for name, one in player.constraints.items()
        },
        **more,
    )


def solution(solver: Solver, traffic: Traffic, **more: Any) -> Solution:
    """The finished player's own part of the solution. `more` goes into its status."""
    progress, name = solver.progress, solver.player.name
    assert progress is not None and progress.ending is not None
    last = status(solver, traffic, "done", decisions=True, **more)
    prices = [_multipliers(solver, progress, one.lam) for one in progress.history]
    path = PlayerHistory(
        x=[one.x.tolist() for one in progress.history],
        multipliers={key: [one[key] for one in prices] for key in solver.player.constraints},
    )
    agreed = {verdict.iteration: verdict.gauge.residual for verdict in progress.verdicts}
    iterations = [one.iteration for one in progress.history]
    history = History(
        iterations=iterations, residual=[agreed.get(k) for k in iterations], players={name: path}
    )
    return Solution(result_of([last]), history, [last])


def result_of(statuses: list[Status]) -> Result:
    """The result that finished players' statuses amount to. Those who keep x private have none."""
    first = statuses[0]
    assert first.ending is not None and first.algorithm is not None
    return Result(
        status=first.ending,
        algorithm=first.algorithm,
        iterations=first.iteration,
        messages=sum(one.messages for one in statuses),
        rounds=first.rounds,
        residual=first.residual,
        tolerance=first.tolerance,
        exact=first.exact,
        players={one.player: _player_result(one) for one in statuses},
    )


def _player_result(status: Status) -> PlayerResult:
    multipliers = {name: limit.multiplier for name, limit in status.constraints.items()}
    if (own := status.decisions) is None:
        return PlayerResult(x=[], multipliers=multipliers)
    return PlayerResult(x=own.x, multipliers=multipliers, samples=own.samples, x_error=own.x_error)


def _residual(progress: Progress) -> float | None:
    return progress.verdicts[-1].gauge.residual if progress.verdicts else None


def _multipliers(solver: Solver, progress: Progress, lam: Array) -> dict[str, float]:
    held = dict(zip(progress.layout.held, lam.tolist(), strict=True))
    return {name: held[name] + 0.0 for name in solver.player.constraints}  # + 0.0 drops a "-0"


def _decisions(solver: Solver, progress: Progress) -> Decisions:
    player, x, prices = solver.player, progress.now.x, None
    if player.demand and isinstance(player.cost, AffineCost) and progress.iteration:
        expected = (
            player.demand.intercept - player.demand.slope * x - player.cost.C @ progress.others
        )
        prices = dict(zip(player.labels, expected.tolist(), strict=True))
    return Decisions(
        labels=list(player.labels),
        x=(x + 0.0).tolist(),
        use={name: float(one.row @ x) for name, one in player.constraints.items()},
        prices=prices,
        samples=progress.samples,
        x_error=progress.x_error.tolist() if progress.samples else None,
    )
