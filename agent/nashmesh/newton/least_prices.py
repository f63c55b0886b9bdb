"""Finds the least prices that support a schedule, where many do.

An interior-point method ends in the middle of that set, which may have no upper end. The least
multipliers m minimise Σ size × |m| over it. That is the dual of a problem in the directions
d in which the schedule could move, and in which each shared row may be missed by e:

    minimise gradientᵀd + referenceᵀe   subject to  Gd = 0,  ΣAd = e,  |e| ≤ size

It has the form and the sparsity of the game itself, so the same method solves it.
"""

from dataclasses import replace

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.sparse import Sparse
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.path import EvaluatedPoint, solve_auxiliary
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.tolerances import ACCURACY
from nashmesh.protocol.rounds import Rounds


def with_least_prices(
    local: LocalProblem, solution: EvaluatedPoint, reference: Array, channel: SumChannel
) -> Rounds[EvaluatedPoint]:
    """Return the solution with its least multipliers.

    `reference` is each row's price without a multiplier. Only the root needs to know it.
    """
    p, scales, v = local.structure.problem, local.scales, solution.v
    near = ACCURACY * scales.size
    at_lower, at_upper = v - p.lower <= near, p.upper - v <= near
    # What is left of the residual is taken out of the cost, so the solution's own prices qualify.
    gradient = local.residuals(np.concatenate([v, solution.y, solution.lam]))[0][local.v]
    residual = gradient * ~np.where(gradient > 0, at_lower, at_upper)
    cone = replace(
        p,
        H=Sparse.zeros(p.size, p.size),
        c=p.H @ v + p.c - residual,
        lower=np.where(at_lower, 0.0, -np.inf),
        upper=np.where(at_upper, 0.0, np.inf),
        h=np.zeros(len(p.h)),
        offset=np.zeros(len(p.offset)),
    )
    size, force, shared = scales.size, scales.force, scales.shared
    if channel.root:
        minus = Sparse.diagonal(-np.ones(len(p.offset)))
        cone = cone.with_variables(-shared.size, shared.size, c=reference, A=minus)
        size, force = np.append(size, shared.size), np.append(force, shared.price)
    cone_scales = scales._replace(size=size[cone.moving], force=force[cone.moving])
    problem = LocalProblem(KktStructure(cone.without_fixed()), cone_scales)
    found = yield from solve_auxiliary(problem, channel)
    return solution._replace(y=found.y, lam=found.lam)
