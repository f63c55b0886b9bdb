"""From players and seeds to finished runs."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from nashmesh.first_order import confirmation, judging, set_up
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.own_algorithm import described
from nashmesh.first_order.program import FirstOrder
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.first_order.stopping import Snapshot
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCodeError
from nashmesh.game.player import Player
from nashmesh.game.trader import Member
from nashmesh.game.uncertainty import Uncertain
from nashmesh.protocol.rounds import Rounds, Traffic
from nashmesh.records.result import Outcome
from nashmesh.records.status import Ending
from nashmesh.results import Solution
from nashmesh.settings import Settings
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.simulation.batch import joining
from nashmesh.simulation.batch.members import StackedRun
from nashmesh.simulation.batch.stack import Stack
from nashmesh.simulation.batch.stacked_game import StackedGame
from nashmesh.simulation.batch.survey import survey
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.solver import outcome

Tell = Callable[[FirstOrderProgress], None]
"""Is called after each iteration with the progress of one of the runs."""

_LONGEST_HISTORY = 20_000  # variables and multipliers; a larger run keeps only its last iterate
_WIDEST_STACK = 200_000  # the same, of all seeds that iterate together
_TRIED_ITERATIONS = 4


def can_stack(players: Sequence[Member], settings: Settings) -> bool:
    """Otherwise the agents iterate one by one, since a user's code would take most of the time."""
    if settings.by_sums or settings.is_asynchronous:
        return False
    if isinstance(settings.algorithm, OwnAlgorithm) and not chosen(settings).stackable:
        return False
    return all(
        isinstance(one, Player)
        and one.cost.slopes
        and one.has_plain_constraints
        and not one.has_functions
        for one in players
    )


def solve_stacked(
    players: Sequence[Member], settings: Settings, tell: Tell = lambda _: None
) -> Solution:
    with outcome.without_garbage_collection():
        start = starting_run(players, settings)
        large = start.game.size + start.game.copies > _LONGEST_HISTORY
        (run,) = finished_runs(start, [settings.seed], 0 if large else None, tell)
        return Solution.joined(_outcomes(run))


@np.errstate(all="ignore")
def starting_run(members: Sequence[Member], settings: Settings) -> StackedRun:
    """After the set-up, which no seed changes."""
    players = [one for one in members if isinstance(one, Player)]
    layouts, features = survey(players, settings)
    game = StackedGame(players, layouts)
    run = StackedRun(game, settings, players, game.law)
    programs = [
        set_up.first_progress(run.stepper(agent), features, player.start())
        for agent, player in enumerate(players)
    ]
    states = run.together(programs)
    run.take(states, states[0])
    run.feasible = game.is_met_at(run.state.now.x)
    if isinstance(settings.algorithm, OwnAlgorithm):
        _require_stackable(run)
    return run


@np.errstate(all="ignore")
def finished_runs(
    start: StackedRun,
    seeds: Sequence[int],
    every: int | None,
    tell: Tell = lambda _: None,
    keep: Callable[[Snapshot], object] = lambda at: at,
) -> list[StackedRun]:
    """`every` says which iterations get a waypoint, as in `Stack.advance`."""
    runs = [_copy(start, seed=seed) for seed in seeds]
    for run in runs:
        run.keep = keep
        run.record(run.state.history[0], 0, run.state.sent)
    # Each run restarts from its mean at its own times, so such runs cannot share a stack.
    alone = start.state.costless or start.settings.exact or not start.law.noise
    width = 1 if alone else max(1, _WIDEST_STACK // (start.game.size + start.game.copies))
    for first in range(0, len(runs), width):
        _iterate(runs[first : first + width], every, tell)
    for run in runs:
        while run.second:
            _confirm(run, run.second, tell)
            _iterate([run], every, tell)
        run.record(run.state.history[-1], run.state.samples, run.state.sent)
    return runs


def _copy(run: StackedRun, **changes: object) -> StackedRun:
    other = copy(run)
    other.settings, other.state = run.settings.overridden(**changes), run.state.copy()
    other.exchanges, other.waypoints = replace(run.exchanges), list(run.waypoints)
    return other


def _iterate(runs: Sequence[StackedRun], every: int | None, tell: Tell) -> None:
    """Until each has ended, or is to be confirmed."""
    while runs := [run for run in runs if not (run.state.ending or run.second)]:
        if runs[0].state.iteration >= runs[0].state.next_tuning:
            for run in runs:
                members, _ = run.each_member(lambda one, state, _: set_up.retune(one, state))
                run.take(members, run.state)
        Stack(runs).advance(_conclude, every, tell)


def _conclude(run: StackedRun, constant: Array) -> None:
    def conclude(stepper: Stepper, state: FirstOrderProgress, _: int) -> Rounds[Ending | None]:
        stepper.oracle.calls = 1  # the stack has evaluated its gradient
        return judging.conclude(stepper, state)

    members, endings = run.each_member(conclude)
    joining.copy_fields(joining.OF_A_RUN, members[0], run.state)
    run.state.ending, run.conflicts = endings[0], [one.conflict for one in members]
    if not members[0].confirmation:
        return
    players, seconds = list[Player](), list[FirstOrderProgress]()
    for agent, state in enumerate(members):
        assert state.confirmation is not None
        state.confirmation = state.confirmation._replace(constant=constant[run.game.x_of(agent)])
        player, settings = confirmation.model(run.players[agent], run.settings, state)
        players.append(player)
        seconds.append(state.confirmation.progress)
    run.second = StackedRun(run.game, settings, players, Uncertain(constant), feasible=run.feasible)
    run.second.take(seconds, seconds[0])
    run.second.state.others = run.state.others


def _confirm(run: StackedRun, second: StackedRun, tell: Tell) -> None:
    def finish(stepper: Stepper, state: FirstOrderProgress, agent: int) -> Rounds[None]:
        return judging.after_confirmation(stepper, state, second.member(agent))

    _iterate([second], 0, lambda _: tell(run.state))
    members, _ = run.each_member(finish)
    joining.copy_fields(joining.OF_A_RUN, members[0], run.state)
    run.conflicts, run.second = [one.conflict for one in members], None
    run.exchanges.add(second.exchanges)


def _require_stackable(start: StackedRun) -> None:
    """Its first iterations, with exact gradients, must be those of the agents one by one."""
    trial = _copy(start, exact=True, tolerance=0, max_iterations=_TRIED_ITERATIONS)
    apart = np.hstack(list(Lockstep(trial.players, trial.settings).run().x.values()))
    said = f"{described(chosen(trial.settings))} says that it is stackable, but"
    try:
        (run,) = finished_runs(trial, [trial.settings.seed], 0)
    except UserCodeError as error:
        raise UserCodeError(f"{said} fails on all agents at once", f": {error}") from error
    if not np.allclose(run.state.now.x, apart, rtol=1e-7, atol=1e-9 * np.abs(apart).max()):
        raise UserCodeError(
            f"{said} its iterates differ from those of the agents one by one. "
            "A norm, a sum or a random number does that: leave out stackable=True"
        )


def _outcomes(run: StackedRun) -> Iterator[Outcome]:
    game, made = run.game, run.exchanges
    messages = made.on_all_links * game.links(dual=False) + made.on_dual_links * game.links(
        dual=True
    )
    whole = run.state.copy()
    whole.history = tuple(one.kept for one in run.waypoints)
    for agent, count in enumerate(messages.tolist()):
        solver = FirstOrder(run.players[agent], run.settings, run.member(agent, whole))
        yield outcome.finished(solver, Traffic(made.on_all_links + made.on_dual_links, count))
