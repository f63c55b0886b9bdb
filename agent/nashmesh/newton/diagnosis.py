"""Finds why a path does not converge. Each question is a problem that always has a solution.

| question | problem | its solution is a candidate for |
| --- | --- | --- |
| can the rows be met? | the least total violation | a feasible point, or Farkas' certificate |
| is there no end to the gains? | the steepest direction that nothing stops | a ray |

A candidate counts only once `certificates` has checked it.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from nashmesh.game.arrays import Indices
from nashmesh.game.sparse import Sparse
from nashmesh.newton import certificates
from nashmesh.newton.elimination import KktStructure
from nashmesh.newton.path import EvaluatedPoint, solve_auxiliary
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.scales import RowScales, Scales
from nashmesh.newton.step import LocalProblem
from nashmesh.newton.sum_channel import SumChannel, at_once
from nashmesh.newton.tolerances import MULTIPLIER_CUTOFFS
from nashmesh.protocol.rounds import Rounds


class Diagnosis(NamedTuple):
    ending: Literal["infeasible", "unbounded"]
    conflict: Indices | None = None
    """Which of the player's shared rows are in the proof of infeasibility."""


def diagnose(local: LocalProblem, channel: SumChannel) -> Rounds[Diagnosis | None]:
    """Prove the game infeasible or unbounded. Returns None if neither can be proven."""
    nearest = yield from _least_violation(local, channel)
    if (conflict := (yield from _conflict(local, nearest, channel))) is not None:
        return Diagnosis("infeasible", conflict)
    feasible = yield from certificates.is_feasible(local, nearest.v, channel)
    return Diagnosis("unbounded") if feasible and (yield from _has_ray(local, channel)) else None


def local_conflict(local: LocalProblem) -> Indices | None:
    """The local rows that cannot be met within the player's own bounds, if that is proven."""
    p, scales = local.structure.problem, local.scales
    if not len(p.h):
        return None
    no_cost, no_rows = Sparse.zeros(p.size, p.size), Sparse.zeros(0, p.size)
    structure = KktStructure(replace(p, H=no_cost, G=no_rows, h=p.h[:0], A=p.G, offset=-p.h))
    scales = scales._replace(local=RowScales(*np.zeros((2, 0))), shared=scales.local)
    alone, channel = LocalProblem(structure, scales), SumChannel.alone(structure)
    nearest = at_once(_least_violation(alone, channel))
    return at_once(_conflict(alone, nearest, channel))


def _least_violation(local: LocalProblem, channel: SumChannel) -> Rounds[EvaluatedPoint]:
    """Minimise the violation of the shared rows. Missing a row by its own size costs 1."""
    p, scales = local.structure.problem, local.scales
    elastic, sizes = replace(p, H=Sparse.zeros(p.size, p.size), c=np.zeros(p.size)), scales.size
    if channel.root:
        every = np.ones(len(p.offset), dtype=bool)
        elastic = elastic.with_overruns(1 / scales.shared.size, every, every)
        sizes = np.concatenate([sizes, scales.shared.size, scales.shared.size])
    own, shared = (rows._replace(price=1 / rows.size) for rows in (scales.local, scales.shared))
    problem = LocalProblem(KktStructure(elastic), Scales(sizes, 1 / sizes, own, shared, 1.0))
    found = yield from solve_auxiliary(problem, channel)
    return found._replace(v=found.v[: p.size])


def _conflict(
    local: LocalProblem, nearest: EvaluatedPoint, channel: SumChannel
) -> Rounds[Indices | None]:
    scales = local.scales
    for cutoff in MULTIPLIER_CUTOFFS:
        y = nearest.y * (np.abs(nearest.y) * scales.local.size > cutoff)
        lam = nearest.lam * (np.abs(nearest.lam) * scales.shared.size > cutoff)
        if (yield from certificates.proves_infeasible(local, y, lam, nearest.v, channel)):
            return np.flatnonzero(lam)
    return None


def _has_ray(local: LocalProblem, channel: SumChannel) -> Rounds[bool]:
    """Minimise cᵀd plus a norm of d over the recession cone, with Hd = 0."""
    p, scales = local.structure.problem, local.scales
    lower, upper = (np.where(np.isfinite(bound), 0.0, bound) for bound in (p.lower, p.upper))
    coupled = np.unique(p.H.rows[p.H.rows != p.H.columns])
    curved = np.setdiff1d(np.flatnonzero(local.structure.hessian_diagonal), coupled)
    lower[curved] = upper[curved] = 0.0
    G = Sparse.stacked(p.size, [p.G, p.H.part(coupled)])
    cone: QuadraticProgram = replace(
        p,
        H=Sparse.diagonal(scales.force / scales.size),
        lower=lower,
        upper=upper,
        G=G,
        h=np.zeros(G.shape[0]),
        offset=np.zeros(len(p.offset)),
    )
    flat = RowScales((abs(p.H) @ scales.size)[coupled], scales.size[coupled])
    cone_scales = scales._replace(
        size=scales.size[cone.moving],
        force=scales.force[cone.moving],
        local=RowScales(*np.hstack([scales.local, flat])),
    )
    problem = LocalProblem(KktStructure(cone.without_fixed()), cone_scales)
    found = yield from solve_auxiliary(problem, channel)
    for cutoff in MULTIPLIER_CUTOFFS:
        ray = cone.whole(found.v)
        ray *= np.abs(ray) > cutoff * scales.size
        if (yield from certificates.proves_unbounded(local, ray, channel)):
            return True
    return False
