"""Confirms convergence where it rests on samples, or on a user's algorithm.

The confirmation is a second run from the same point, by a built-in algorithm, on an affine model of
the game without noise. It shows what noise can hide: a slow drift, or constraints that cannot
quite be met.
"""

from dataclasses import replace

import numpy as np

from nashmesh.first_order import tuning
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.backtracking import BacktrackingState
from nashmesh.first_order.code_oracle import CodeOracle
from nashmesh.first_order.oracle import AffineOracle, Oracle, SampleStatistics
from nashmesh.first_order.progress import Confirmation, FirstOrderProgress
from nashmesh.first_order.stopping import CommonScale, Snapshot
from nashmesh.game.costs import AffineCost
from nashmesh.game.player import Player
from nashmesh.game.uncertainty import Uncertain
from nashmesh.protocol.rounds import Rounds
from nashmesh.settings import Settings
from nashmesh.settings.solver import OwnAlgorithm
from nashmesh.solver.exchange import largest

_BUILT_IN = {"plain": "sprg", "preconditioned": "spprg", "edge": "spprg-edge"}
_NEAR = 4  # how many tolerances apart the two runs may end


def begin(player: Player, state: FirstOrderProgress, oracle: Oracle) -> Rounds[Confirmation]:
    """Linearise the gradient where the run stands, and start a second run from there."""
    now, slopes = state.now, None
    if isinstance(oracle, CodeOracle):
        Q, C = slopes = yield from tuning.user_jacobian(player, state.layout, oracle, now.x)
        constant = oracle.value - Q @ oracle.x - C @ oracle.others
    else:
        assert isinstance(oracle, AffineOracle)
        constant = oracle.best_constant()
    progress = replace(
        state,
        tuning=replace(state.tuning, adaptation=np.ones(len(now.lam))),  # it was fitted to noise
        iteration=0,
        before=now,
        previous=None,
        backtracking=BacktrackingState(),
        history=(Snapshot(0, now.x, now.lam),),
        verdicts=(),
        last_feasibility_test=FirstOrderProgress.last_feasibility_test,
        next_tuning=0,
        statistics=SampleStatistics(0, 0 * now.x, 0 * now.x, 0.0),
        window=None,
        next_confirmation=0,
        memory={},
        kinked=0,
    )
    return Confirmation(constant, slopes, progress)


def model(player: Player, settings: Settings, state: FirstOrderProgress) -> tuple[Player, Settings]:
    """The noise-free game. If it needs over twice the run's iterations, the run was too short."""
    assert state.confirmation is not None
    slopes = state.confirmation.slopes or player.cost.slopes
    assert slopes is not None
    own = isinstance(settings.algorithm, OwnAlgorithm)
    return (
        replace(player, cost=AffineCost(*slopes, Uncertain(state.confirmation.constant))),
        settings.overridden(
            algorithm=_BUILT_IN[chosen(settings).splitting] if own else None,
            max_iterations=min(2 * state.iteration + 100, 10**9),
            exact=True,
        ),
    )


def confirms(
    state: FirstOrderProgress, ended: FirstOrderProgress, scale: CommonScale, tolerance: float
) -> Rounds[bool]:
    """Whether the confirmation converged, and close to where the run stands."""
    if ended.ending != "converged":
        return False
    ends = [Snapshot(0, one.now.x, one.now.lam) for one in (state, ended)]
    links, diameter = len(state.layout.edges), state.layout.diameter
    (distance,) = yield from largest(np.array([scale.motion(ends)]), links, diameter)
    return bool(distance <= _NEAR * tolerance)
