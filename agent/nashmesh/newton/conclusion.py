"""What follows an iteration: go on, take new scales, or end with a proof.

| the path is | then |
| --- | --- |
| solved | Scales are taken from its solution. It is `converged` if it is optimal on those. |
| solved, but not optimal | It goes on with those scales; or, the second time, starts again. |
| stalled, or long | It is `infeasible` or `unbounded` if that is proven, or else goes on. |
| failed | The same, but it starts again with scales from where it ended. |

Every player draws the same conclusion, from numbers that all have heard.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from nashmesh.newton import certificates, diagnosis, tolerances
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.least_prices import with_least_prices
from nashmesh.newton.path import CentralPath
from nashmesh.newton.progress import NewtonProgress, SolveState
from nashmesh.newton.scaling import agree_on_scales
from nashmesh.newton.standard_form import StandardForm
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends, Answer
from nashmesh.protocol.rounds import Rounds
from nashmesh.records.status import Ending
from nashmesh.settings import Settings

P = TypeVar("P", bound=NewtonProgress)
Conclusion = tuple[SolveState, Ending | None]


def start_solve(structure: KktStructure, channel: SumChannel) -> Rounds[SolveState]:
    scales = yield from agree_on_scales(structure.problem, channel)
    local = LocalProblem(structure, scales)
    return SolveState(scales, CentralPath.start(local, channel))


def conclude(
    state: P, form: StandardForm, channel: SumChannel, settings: Settings, least_prices: bool = True
) -> Rounds[P]:
    solve, endless = state.solve, settings.tolerance == 0
    iterations, path = state.iteration - solve.first_iteration, solve.path
    ending: Ending | None = None
    if (
        iterations == 1
        and state.census.cautious
        and (yield from channel.anybody(form.crossed.any()))
    ):
        solve, ending = solve._replace(conflict=np.flatnonzero(form.crossed)), "infeasible"
    elif path.verdict == "solved" and solve.trial_accuracy:
        ending = "converged"
    elif path.verdict == "solved" and not endless:
        solve, ending = yield from _certify(solve, form, channel, least_prices)
    elif path.verdict != "solved":
        solve, ending = yield from _recover(solve, form, channel)
    hopeless = solve.path.verdict or iterations >= tolerances.MOST_ITERATIONS
    if not ending and ((hopeless and not endless) or state.iteration >= settings.max_iterations):
        ending = "max_iterations"
    if ending:
        _, (totals,) = yield from channel.sums.sweep(
            Addends(), lambda _: Answer(rows=form.totals(solve.path.best.v)[None, :])
        )
        solve = solve._replace(totals=totals)
    return replace(state, solve=solve, ending=ending)


def _certify(
    solve: SolveState, form: StandardForm, channel: SumChannel, least_prices: bool
) -> Rounds[Conclusion]:
    path, best = solve.path, solve.path.best
    local = yield from _rescaled(solve, form, channel)
    if not (yield from certificates.is_optimal(local, best, channel)):
        if solve.rescalings:
            return _started_again(solve, local, channel), None
        return solve._replace(scales=local.scales, path=path.reopened(), rescalings=1), None
    if least_prices and not path.prices_unique:
        least = yield from with_least_prices(local, best, form.prices_by_slope(best.v), channel)
        if (yield from certificates.is_optimal(local, least, channel)):
            solve = solve._replace(path=path._replace(best=least))
    return solve, "converged"


def _recover(solve: SolveState, form: StandardForm, channel: SumChannel) -> Rounds[Conclusion]:
    path = solve.path
    in_doubt = path.verdict or path.iterations >= tolerances.ITERATIONS_BEFORE_DIAGNOSIS
    if in_doubt and not solve.diagnosed:
        local = LocalProblem(form.structure, solve.scales)
        if (rows := diagnosis.local_conflict(local)) is not None:
            raise form.empty_set_error(rows)
        if found := (yield from diagnosis.diagnose(local, channel)):
            return solve._replace(conflict=found.conflict), found.ending
        solve = solve._replace(diagnosed=True)
    if path.verdict == "failed" and solve.rescalings < tolerances.MOST_RESCALINGS:
        if path.residuals_left < tolerances.NEAR_SOLUTION:
            local = yield from _rescaled(solve, form, channel)
        else:
            local = LocalProblem(form.structure, solve.scales).widened()
        solve = _started_again(solve, local, channel)
    return solve, None


def _rescaled(solve: SolveState, form: StandardForm, channel: SumChannel) -> Rounds[LocalProblem]:
    problem, near = form.structure.problem, solve.path.best.settled()
    scales = yield from agree_on_scales(problem, channel, near, solve.scales.size)
    return LocalProblem(form.structure, scales)


def _started_again(solve: SolveState, local: LocalProblem, channel: SumChannel) -> SolveState:
    """Start a new path on new scales.

    After too many starts, keep the ended path, so the solve ends.
    """
    if solve.rescalings >= tolerances.MOST_RESCALINGS:
        return solve
    path = CentralPath.start(local, channel)
    return solve._replace(
        scales=local.scales, path=path, rescalings=solve.rescalings + 1, diagnosed=False
    )
