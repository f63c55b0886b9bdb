"""From an agent's place in the graph to its first iterate and its steps; and new steps later."""

import numpy as np

from nashmesh.first_order import functions, jacobian, steps, stopping, tuning, warm_start
from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.backtracking import BacktrackingState
from nashmesh.first_order.curvature import Curvature
from nashmesh.first_order.layout import Features
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.first_order.stopping import Measurements, Snapshot
from nashmesh.game.arrays import Array, Mask
from nashmesh.protocol.rounds import Rounds

_SOFTENING = 100  # a constraint that becomes this much softer has its multiplier reset
_FIRST_RETUNING, _FIRST_PROBING = 16, 6  # iterations until the steps are first estimated again
_MOST_ADAPTING = 2_000  # players; in a larger batch, new steps cost thousands of iterations
_CURVED_SPACING = 1.25  # tangents are drawn again whenever the run has grown by this factor
# λ stiffens its users, so longer steps for it would feed on themselves.
_CURVED_ADAPTATION = 0.1, 100


def first_progress(stepper: Stepper, features: Features, x: Array) -> Rounds[FirstOrderProgress]:
    player, layout, remainder = stepper.player, stepper.layout, stepper.oracle.remainder
    zeros = np.zeros(len(layout.held))
    lam = (yield from warm_start.warm_multipliers(player, layout)) if features.warm else zeros
    start = Iterate(x, zeros, lam)
    bounds = yield from _curvature(stepper, start, curved=features.curved, tight=False)
    if features.warm:
        use = remainder.tangent.use if remainder else stepper.A @ x
        on_edges = stepper.algorithm.on_edges
        start = yield from warm_start.with_auxiliary(player, layout, start, use, on_edges)
    tuned = yield from _steps(stepper, bounds, np.ones_like(zeros), features.costless)
    return FirstOrderProgress(
        layout=layout,
        tuning=tuned,
        now=start,
        before=start,
        statistics=stepper.oracle.statistics,
        backtracking=BacktrackingState(),
        others=np.zeros(0),
        x_error=np.zeros(player.size),
        measured=np.array(Measurements()),
        next_tuning=first_retuning(stepper, features.curved),
        history=(Snapshot(0, start.x, start.lam),),
        costless=features.costless,
        curved=features.curved,
        tangent=remainder.tangent if remainder else None,
        restarts="when slow" if features.all_current else "never",
    )


def is_probed(stepper: Stepper, curved: bool) -> bool:
    """Whether the game's Jacobian is known only by differences, and only where they were taken."""
    return curved or stepper.player.cost.slopes is None


def first_retuning(stepper: Stepper, curved: bool) -> int:
    layout, probed = stepper.layout, is_probed(stepper, curved)
    adapts = stepper.algorithm.on_edges and layout.constraints and layout.players <= _MOST_ADAPTING
    if not (probed or adapts):
        return stepper.settings.max_iterations
    return (_FIRST_PROBING if probed else _FIRST_RETUNING) + 2 * layout.widest


def retune(stepper: Stepper, state: FirstOrderProgress) -> Rounds[None]:
    """Estimate the steps again. This happens ever more rarely, at the same time everywhere."""
    old, tight = state.tuning, state.restarts == "circling"
    bounds, adaptation = old.curvature, old.adaptation
    if is_probed(stepper, state.curved) or tight or not state.iteration:
        bounds = yield from _curvature(stepper, state.now, curved=state.curved, tight=tight)
    if stepper.algorithm.on_edges and state.iteration:
        window = stopping.later_half(state.history)
        use = np.ptp([stepper.A @ one.x for one in window], axis=0)
        price = np.ptp([one.lam for one in window], axis=0)
        adaptation = steps.adapted(adaptation, old.response, use, price)
        if remainder := stepper.oracle.remainder:
            limited = np.clip(adaptation, *_CURVED_ADAPTATION)
            adaptation = np.where(remainder.curved, limited, adaptation)
    state.tuning = yield from _steps(stepper, bounds, adaptation, state.costless)
    stale = state.tuning.steps.softness > _SOFTENING * old.steps.softness
    if stale.any() and state.iteration:
        state.now, state.before = (
            _with_duals_reset(one, stale) for one in (state.now, state.before)
        )
    state.backtracking, state.window = BacktrackingState(), None
    if state.flows is not None:  # what was sent before holds the flows in units of the old steps
        state.backlogs = {}
    later = int(_CURVED_SPACING * state.iteration) + 4 if state.curved else 2 * state.iteration
    state.next_tuning = later if state.iteration else first_retuning(stepper, state.curved)
    stepper.rebuild(state)


def _curvature(stepper: Stepper, at: Iterate, *, curved: bool, tight: bool) -> Rounds[Curvature]:
    player, layout, oracle = stepper.player, stepper.layout, stepper.oracle
    points = None
    if curved:
        points = yield from tuning.probe_points(player, layout, at.x)
        others = points[0, player.size :]
        yield from functions.linearise(player, layout, oracle.remainder, at.x, others)
        if oracle.remainder:
            oracle.remainder.lam = at.lam
    return (yield from tuning.measure_curvature(player, layout, oracle, at.x, points, tight=tight))


def _steps(
    stepper: Stepper, bounds: Curvature, adaptation: Array, costless: bool
) -> Rounds[tuning.Tuning]:
    player, remainder = stepper.player, stepper.oracle.remainder
    bends = None
    if remainder:
        moves = jacobian.probe_steps(player, remainder.tangent.x, 1e-3)
        bends = steps.Bends(remainder.curved, remainder.spare_slopes(moves))
    return (
        yield from tuning.choose_steps(
            player, stepper.settings, stepper.layout, stepper.A, bounds, adaptation, costless, bends
        )
    )


def _with_duals_reset(iterate: Iterate, stale: Mask) -> Iterate:
    """Resets multipliers that grew while costs were far steeper, since they would fall slowly."""
    return Iterate(iterate.x, np.where(stale, 0.0, iterate.z), np.where(stale, 0.0, iterate.lam))
