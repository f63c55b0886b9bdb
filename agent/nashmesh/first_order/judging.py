"""An agent's part in the decision to stop: when it measures, and what follows from a verdict."""

import numpy as np

from nashmesh.errors import InputError
from nashmesh.first_order import averaging, confirmation, set_up, soundness, stopping
from nashmesh.first_order.consensus import largest_of_all
from nashmesh.first_order.functions import shown
from nashmesh.first_order.infeasibility import conflict, feasibility_test_due
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stepping import Stepper
from nashmesh.first_order.stopping import (
    CommonScale,
    Measurements,
    PerVariableScale,
    Snapshot,
    Verdict,
)
from nashmesh.protocol.rounds import Rounds
from nashmesh.records.status import Ending

SNAPSHOT_SPACING = 1.03  # the history gets a point whenever the run has grown by 3%
_MUCH_SHORTENED = 1 / 16


def check(stepper: Stepper, state: FirstOrderProgress) -> Rounds[None]:
    """Measure now and then. One diameter later, everybody holds the same largest values."""
    last_iteration = state.iteration >= stepper.settings.max_iterations
    due = last_iteration or state.iteration >= SNAPSHOT_SPACING * state.history[-1].iteration
    if state.checking is not None and state.iteration >= state.checking + state.layout.diameter:
        state.verdicts += (Verdict(state.checking, Measurements(*state.measured.tolist())),)
        state.checking = None
        state.ending = yield from conclude(stepper, state)
    if last_iteration and not (state.ending or state.confirmation):
        state.ending = "max_iterations"
    if due or state.ending or state.confirmation:
        measure(stepper, state)


def measure(stepper: Stepper, state: FirstOrderProgress) -> None:
    now = state.now
    state.history += (Snapshot(state.iteration, now.x, now.lam),)
    if state.checking is not None and not state.ending:
        return
    history, scale = state.history, scale_of(stepper, state)
    noise, own = stepper.oracle.standard_error(), state.tuning.curvature.own
    direct = stopping.sampling_error(history, scale, noise, own)
    measured = stopping.measure(history, scale, direct, stepper.player.local)
    residual = _residual(stepper, state, scale)
    state.measured = np.array(measured._replace(residual=residual, overflowed=state.overflowed))
    state.x_error, state.checking = stopping.remaining_error(history, direct), state.iteration


def _residual(stepper: Stepper, state: FirstOrderProgress, scale: CommonScale) -> float:
    """The residual, also at the full step, since a much shortened step can vanish in rounding."""
    factor, trial = state.backtracking.factor, stepper.trial
    residual = float(scale.residual(state.before, trial, stepper.degree, factor))
    if factor >= _MUCH_SHORTENED or not stepper.backtracking or state.format_1_rules:
        return residual
    whole = trial._replace(x=state.before.x + stepper.backtracking.unshortened_move())
    return max(residual, float(scale.residual(state.before, whole, stepper.degree, 1.0)))


def scale_of(stepper: Stepper, state: FirstOrderProgress) -> CommonScale:
    basis, tolerance = (
        (state.tuning.steps, state.history, state.verdicts),
        stepper.settings.tolerance,
    )
    if state.format_1_rules or not tolerance:
        return CommonScale(*basis)
    return PerVariableScale(
        *basis,
        curvature=state.tuning.curvature.own,
        widths=stepper.player.widths,
        A=stepper.A,
        share=state.layout.share,
        spread=state.statistics.standard_error(1),
        tolerance=tolerance,
    )


def conclude(stepper: Stepper, state: FirstOrderProgress) -> Rounds[Ending | None]:
    """Every agent calls this with the same verdicts."""
    (iteration, measured), tolerance = state.verdicts[-1], stepper.settings.tolerance
    ending = stopping.judge(state.verdicts, tolerance)
    if ending is None and stepper.algorithm.on_edges and stepper.may_restart:
        averaging.begin_if_slow(state)
    exploded = ending == "diverged" and state.curved and state.layout.constraints > 0
    if exploded or (ending is None and feasibility_test_due(state, tolerance)):
        A, share, provable = stepper.outer_constraints()
        scale = scale_of(stepper, state)
        names = yield from conflict(stepper.player, state, A, scale, share, provable)
        state.conflict = names or ()
        return ending if names is None else "infeasible"
    if ending != "converged":
        return ending
    probed = set_up.is_probed(stepper, state.curved)
    if probed and iteration <= set_up.first_retuning(stepper, state.curved):
        return None  # the only curvature that we know is that of the starting point
    if iteration < state.next_confirmation:
        return None
    if not state.layout.all_convex:
        raise InputError(
            "a player's cost is not convex in its own decision (Q has a negative eigenvalue), "
            "so the point reached need not be an equilibrium; `nashmesh check` names the player"
        )
    if state.sends_arrays:
        (state.others,) = yield from shown(state.layout, state.now.x[None, :])
    if stepper.users_algorithm and (state.sends_arrays or not stepper.oracle.calls):
        stepper.evaluate(state)  # the tests below need the gradient where the run really stands
    if probed and not state.format_1_rules:
        soundness.require_sound_ending(stepper, state)
        # Nobody may finish while another may still object.
        yield from largest_of_all(state.layout, np.zeros(1))
    unbalanced = state.sends_arrays or stepper.settings.is_asynchronous
    if state.format_1_rules or not (measured.sampling or stepper.users_algorithm or unbalanced):
        return ending
    state.confirmation = yield from confirmation.begin(
        stepper.player, state, stepper.oracle, balance=unbalanced and stepper.algorithm.on_edges
    )
    return None


def after_confirmation(
    stepper: Stepper, state: FirstOrderProgress, ended: FirstOrderProgress
) -> Rounds[None]:
    settings, scale = stepper.settings, scale_of(stepper, state)
    state.confirmation, state.next_confirmation = None, 3 * state.iteration // 2
    if ended.ending == "infeasible":
        state.ending, state.conflict = ended.ending, ended.conflict
    elif (yield from confirmation.confirms(state, ended, scale, settings.tolerance)):
        state.ending = "converged"
    elif state.iteration >= settings.max_iterations:
        state.ending = "max_iterations"
