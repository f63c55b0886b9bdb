"""Confirms convergence where it rests on samples, a user's algorithm, or stale values.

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
from nashmesh.first_order.consensus import largest_of_all, mean_over_holders
from nashmesh.first_order.oracle import AffineOracle, Oracle, SampleStatistics
from nashmesh.first_order.progress import Confirmation, FirstOrderProgress
from nashmesh.first_order.stopping import CommonScale, Snapshot
from nashmesh.game.costs import AffineCost
from nashmesh.game.player import Player
from nashmesh.game.uncertainty import Uncertain
from nashmesh.protocol.rounds import Rounds
from nashmesh.settings import Settings
from nashmesh.settings.solver import SYNCHRONOUS, OwnAlgorithm

_BUILT_IN = {"plain": "sprg", "preconditioned": "spprg", "edge": "spprg-edge"}
_NEAR = 4  # how many tolerances apart the two runs may end


def begin(
    player: Player, state: FirstOrderProgress, oracle: Oracle, *, balance: bool = False
) -> Rounds[Confirmation]:
    """Linearise the gradient where the run stands, and start a second run from there.

    With `balance`, z holds net flows that need not add up to zero, as they must.
    """
    now, slopes = state.now, None
    if balance:
        now = now._replace(z=now.z - (yield from mean_over_holders(state.layout, now.z)))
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
        now=now,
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
        samples=0,
        drawn=0,
        sends_arrays=False,
        backlogs={},
        flows=None,
    )
    return Confirmation(constant, slopes, progress)


def model(player: Player, settings: Settings, state: FirstOrderProgress) -> tuple[Player, Settings]:
    """The noise-free game. If that takes over twice the run's iterations, the run goes on."""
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
            **SYNCHRONOUS,
        ),
    )


def confirms(
    state: FirstOrderProgress, ended: FirstOrderProgress, scale: CommonScale, tolerance: float
) -> Rounds[bool]:
    """Whether the confirmation converged, and close to where the run stands."""
    if ended.ending != "converged":
        return False
    ends = [Snapshot(0, one.now.x, one.now.lam) for one in (state, ended)]
    (distance,) = yield from largest_of_all(state.layout, np.array([scale.motion(ends)]))
    return bool(distance <= _NEAR * tolerance)
