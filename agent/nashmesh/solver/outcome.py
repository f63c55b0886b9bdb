"""A player's progress as others see it: its status, and at the end its outcome."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nashmesh.game.trader import Member
from nashmesh.protocol.rounds import Traffic
from nashmesh.records.result import History, Outcome, PlayerHistory, result_of
from nashmesh.records.status import Decisions, State, Status
from nashmesh.solver import markets
from nashmesh.solver.base import AnySolver, SolverView


def status(
    solver: AnySolver, traffic: Traffic, state: State, *, decisions: bool, **more: Any
) -> Status:
    fields = _of_the_run(solver, traffic, state) | more
    return _status(solver, solver.player, solver.standing(), decisions, fields)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would double the time to build a batch's outcome."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@without_garbage_collection()
def finished(solver: AnySolver, traffic: Traffic, **more: Any) -> Outcome:
    """The outcome for a finished solver's players. `more` goes into the first player's status.

    In a batch, the first player also stands for the links and their traffic.
    """
    trail, statuses, paths = solver.trail(), list[Status](), {}
    xs = np.array([one.x for one in trail])
    fields = _of_the_run(solver, traffic, "done")
    of_the_first, of_the_rest = fields | more, fields | {"messages": 0, "neighbours": []}
    for player, at, view in solver.views():
        statuses.append(
            _status(solver, player, view, True, of_the_rest if statuses else of_the_first)
        )
        if xs.shape[1] == solver.player.size:  # a very large batch keeps no history of x
            multipliers = {key: [one.multipliers[key] for one in trail] for key in view.limits}
            paths[player.name] = PlayerHistory(
                x=xs[:, at].tolist(), multipliers=multipliers, auxiliary=dict(view.auxiliary)
            )
    history = History(
        iterations=[one.iteration for one in trail],
        residual=[one.residual for one in trail],
        players=paths,
    )
    return Outcome(result_of(statuses), history, statuses)


def _of_the_run(solver: AnySolver, traffic: Traffic, state: State) -> dict[str, Any]:
    settings, progress = solver.settings, solver.progress
    return {
        "state": state,
        "neighbours": list(solver.neighbours),
        "algorithm": settings.algorithm,
        "tolerance": settings.tolerance,
        "exact": settings.exact,
        "rounds": traffic.rounds,
        "messages": traffic.messages,
        "iteration": progress.iteration if progress else 0,
        "residual": progress and progress.residual,
        "ending": progress and progress.ending,
    }


def _status(
    solver: AnySolver, player: Member, view: SolverView, decisions: bool, fields: dict[str, Any]
) -> Status:
    own: dict[str, Any] = {}
    if progress := solver.progress:
        own["conflict"] = {name: list(entries) for name, entries in view.conflict.items()}
        schedule: dict[str, Any] = {}
        if accounts := player.accounts:
            shown, schedule = markets.status_fields(accounts, view, progress.ending, decisions)
            own |= shown
        if decisions:
            own["decisions"] = _decisions(player, view, progress.samples, schedule)
    return Status(
        player=player.name,
        session=view.session,
        players=view.players,
        gap=view.gap,
        constraints=dict(view.limits),
        **fields | own,
    )


def _decisions(
    player: Member, view: SolverView, samples: int, schedule: dict[str, Any]
) -> Decisions:
    return Decisions(
        labels=list(player.labels),
        x=(view.x + 0.0).tolist(),
        use=dict(view.use),
        prices=view.prices,
        samples=samples,
        x_error=view.x_error.tolist() if samples else None,
        **schedule,
    )
