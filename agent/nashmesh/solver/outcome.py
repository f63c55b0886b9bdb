"""A player's progress as others see it: its status, and at the end its outcome."""

from typing import Any

from nashmesh.protocol.rounds import Traffic
from nashmesh.records.result import History, Outcome, PlayerHistory, result_of
from nashmesh.records.status import Decisions, State, Status
from nashmesh.solver import markets
from nashmesh.solver.base import AnySolver, SolverView


def status(
    solver: AnySolver, traffic: Traffic, state: State, *, decisions: bool, **more: Any
) -> Status:
    settings, progress, standing = solver.settings, solver.progress, solver.standing()
    if progress:
        more |= {
            "iteration": progress.iteration,
            "residual": progress.residual,
            "ending": progress.ending,
            "gap": standing.gap,
            "conflict": {name: list(entries) for name, entries in standing.conflict.items()},
        }
        schedule = {}
        if accounts := solver.player.accounts:
            more |= markets.public(accounts, standing)
            if decisions:
                schedule = markets.private(accounts, standing, more["markets"])
            else:
                more["markets"] = markets.discreet(accounts, more["markets"])
        if decisions:
            more["decisions"] = _decisions(solver, standing, progress.samples, schedule)
    return Status(
        player=solver.name,
        state=state,
        session=standing.session,
        players=standing.players,
        neighbours=list(solver.neighbours),
        algorithm=settings.algorithm,
        tolerance=settings.tolerance,
        exact=settings.exact,
        rounds=traffic.rounds,
        messages=traffic.messages,
        constraints=dict(standing.limits),
        **more,
    )


def finished(solver: AnySolver, traffic: Traffic, **more: Any) -> Outcome:
    """The finished player's own part of the outcome. `more` goes into its status."""
    last, trail = status(solver, traffic, "done", decisions=True, **more), solver.trail()
    path = PlayerHistory(
        x=[one.x.tolist() for one in trail],
        multipliers={key: [one.multipliers[key] for one in trail] for key in last.constraints},
    )
    history = History(
        iterations=[one.iteration for one in trail],
        residual=[one.residual for one in trail],
        players={solver.name: path},
    )
    return Outcome(result_of([last]), history, [last])


def _decisions(
    solver: AnySolver, standing: SolverView, samples: int, schedule: dict[str, Any]
) -> Decisions:
    return Decisions(
        labels=list(solver.player.labels),
        x=(standing.x + 0.0).tolist(),
        use=dict(standing.use),
        prices=standing.prices,
        samples=samples,
        x_error=standing.x_error.tolist() if samples else None,
        **schedule,
    )
