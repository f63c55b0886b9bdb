"""Tests of a user's code where the run stands, without which a small residual proves nothing."""

from functools import partial

import numpy as np

from nashmesh.first_order.code_oracle import CodeOracle
from nashmesh.first_order.convexity import curves_down
from nashmesh.first_order.jacobian import probe_steps
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.game import kinks
from nashmesh.game.arrays import Array
from nashmesh.game.convex_set import ConvexSet, FunctionLimit
from nashmesh.game.costs import UserCodeError
from nashmesh.game.curves import Curve, chords, convex_signs, not_convex, scattered
from nashmesh.game.prox_set import ProxSet

# A tuning at a kink counts two, and any other takes one off. A run that only passes through a kink
# leaves it before the count reaches this.
_STUCK = 6
_NEAR, _TEST_POINTS = 1e-4, 16


def require_sound_ending(stepper: Stepper, state: FirstOrderProgress) -> None:
    player, oracle, x = stepper.player, stepper.oracle, state.now.x
    if error := kink_near(stepper, state):
        raise error
    if isinstance(oracle, CodeOracle) and curves_down(
        player, oracle, x, state.tuning.curvature.stiffness
    ):
        raise UserCodeError(
            "its cost is not convex in its own decision where the run ended, "
            "so that point need not be an equilibrium"
        )
    local, curves = player.local, list[tuple[Curve, tuple[float, ...]]]()
    if isinstance(local, ProxSet):
        local.require_convex(x, 1 / float(state.tuning.steps.metric.max()))
    for limit in local.limits if isinstance(local, ConvexSet) else ():
        if isinstance(limit, FunctionLimit):
            curves.append((limit.curve, convex_signs(limit.floor, limit.ceiling)))
    for one in player.constraints.values():
        if one.curve and one.is_kept_by(player.name):
            curves.append((one.curve, one.convex_signs))
    others = oracle.remainder.named(state.others) if oracle.remainder else {}
    for curve, signs in curves:
        pairs = chords(scattered(local.lower, local.upper, x, _TEST_POINTS))
        if curve.bends_wrongly(signs, (((a, others), (b, others)) for a, b in pairs)):
            raise not_convex(curve, signs, ", near where the run ended")


def require_no_lasting_kink(stepper: Stepper, state: FirstOrderProgress) -> None:
    """Call at each tuning. Steps shrink to nothing at a kink, so a run that stays there is lost."""
    error = kink_near(stepper, state) if state.iteration and not state.format_1_rules else None
    state.kinked = state.kinked + 2 if error else max(0, state.kinked - 1)
    if error and state.kinked >= _STUCK:
        raise error


def kink_near(stepper: Stepper, state: FirstOrderProgress) -> UserCodeError | None:
    player, oracle, (x, _, lam), others = stepper.player, stepper.oracle, state.now, state.others
    if not (isinstance(oracle, CodeOracle) or oracle.remainder):
        return None
    if len(others) != sum(edge.takes for edge in state.layout.edges):
        return None  # a user's algorithm has heard nobody's decision yet
    ends = _segment_through(stepper, state)
    # Differences of a cost are good to about 10⁻¹⁰ of its terms, which may cancel in the gradient.
    noise = 1e-8 * state.tuning.curvature.stiffness * np.abs(x)
    where = f" at x = {np.array2string(x, threshold=8, precision=6, separator=', ')}"
    if isinstance(oracle, CodeOracle):
        jump = kinks.jump_between(partial(oracle.probe, others=others), *ends, noise)
        if jump and kinks.is_the_same_jump(
            oracle.probe_chunks(jump[1], others) - oracle.probe_chunks(jump[0], others)
        ):
            return UserCodeError(
                f"{player.cost.source} has a kink: {kinks.IN_A_COST}", f". It is{where}"
            )
    for term in oracle.remainder.terms if oracle.remainder else ():
        assert oracle.remainder is not None
        push = partial(oracle.remainder.push_of, term, others=others, lam=lam)
        if (curve := term.constraint.curve) and kinks.jump_between(push, *ends, noise):
            return UserCodeError(
                f"{curve.source} has a kink: {kinks.IN_A_CONSTRAINT}", f". It is{where}"
            )
    return None


def _segment_through(stepper: Stepper, state: FirstOrderProgress) -> tuple[Array, Array]:
    """A short segment within the bounds, in a direction that crosses any kink nearby."""
    player, x = stepper.player, state.now.x
    peak = np.abs([one.x for one in state.history]).max(axis=0)
    reach = np.maximum(
        _NEAR * np.maximum(np.abs(x), peak / 100), 4 * np.abs(probe_steps(player, x))
    )
    rng = np.random.default_rng(0)
    move = reach * rng.uniform(0.5, 1.0, len(x)) * rng.choice([-1.0, 1.0], len(x))
    one, other = player.local.clip(x - move), player.local.clip(x + 0.77 * move)
    return one + 1e-3 * (other - one), other - 1e-3 * (other - one)
