"""A verdict that rests on samples, or on a user's algorithm, must be borne out by a rehearsal.

That is a run from the same point, by one of our algorithms, on an affine model of the game that
has no noise. What noise hid shows there: a slow drift, or constraints that cannot quite be met.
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

_STAND_INS = {"plain": "sprg", "preconditioned": "spprg", "edge": "spprg-edge"}
_NEAR = 4  # tolerances


def begin(player: Player, state: FirstOrderProgress, oracle: Oracle) -> Rounds[Confirmation]:
    now, slopes = state.now, None
    if isinstance(oracle, CodeOracle):
        Q, C = slopes = yield from tuning.jacobian(player, state.layout, oracle, now.x)
        constant = oracle.value - Q @ oracle.x - C @ oracle.others
    else:
        assert isinstance(oracle, AffineOracle)
        constant = oracle.best_constant()
    progress = replace(
        state,
        tuning=replace(state.tuning, adaptation=np.ones(len(now.lam))),  # noise has bent it
        iteration=0,
        before=now,
        previous=None,
        caution=BacktrackingState(),
        history=(Snapshot(0, now.x, now.lam),),
        verdicts=(),
        last_inquest=FirstOrderProgress.last_inquest,
        next_tuning=0,
        tally=SampleStatistics(0, 0 * now.x, 0 * now.x, 0.0),
        window=None,
        next_rehearsal=0,
        memory={},
    )
    return Confirmation(constant, slopes, progress)


def model(player: Player, settings: Settings, state: FirstOrderProgress) -> tuple[Player, Settings]:
    """It gets twice the iterations of the run: what takes longer has not shown its noise yet."""
    assert state.rehearsal is not None
    slopes = state.rehearsal.slopes or player.cost.slopes
    assert slopes is not None
    own = isinstance(settings.algorithm, OwnAlgorithm)
    return (
        replace(player, cost=AffineCost(*slopes, Uncertain(state.rehearsal.constant))),
        settings.overridden(
            algorithm=_STAND_INS[chosen(settings).splitting] if own else None,
            max_iterations=min(2 * state.iteration + 100, 10**9),
            exact=True,
        ),
    )


def bears_out(
    state: FirstOrderProgress, ended: FirstOrderProgress, yardstick: CommonScale, tolerance: float
) -> Rounds[bool]:
    if ended.ending != "converged":
        return False
    ends = [Snapshot(0, one.now.x, one.now.lam) for one in (state, ended)]
    links, diameter = len(state.layout.edges), state.layout.diameter
    (distance,) = yield from largest(np.array([yardstick.motion(ends)]), links, diameter)
    return bool(distance <= _NEAR * tolerance)
