"""The proofs behind every verdict, checked on the players' own data.

Each proof is one sweep, and none trusts how its candidate was found. A player checks its own rows
and variables, and the root checks the sums. Scales say only what counts as rounding.
"""

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.newton import tolerances
from nashmesh.newton.path import EvaluatedPoint
from nashmesh.newton.step import LocalProblem, largest, row_errors
from nashmesh.newton.sum_channel import SumChannel
from nashmesh.newton.sums.sweeps import Addends
from nashmesh.protocol.rounds import Rounds


def is_feasible(local: LocalProblem, v: Array, channel: SumChannel) -> Rounds[bool]:
    """Whether v meets every row. The caller has kept v within its bounds."""
    residual, terms = local.residuals(np.concatenate([v, np.zeros(local.lam.stop - len(v))]))
    error = largest(row_errors(residual[local.y], terms[local.y], local.scales.local))
    own = Addends(_failures(error <= tolerances.ACCURACY), _shared_rows(local, residual, terms))
    return (
        yield from channel.holds(
            own, lambda totals: totals.numbers[0] == 0 and _rows_are_met(local, totals)
        )
    )


def is_optimal(local: LocalProblem, point: EvaluatedPoint, channel: SumChannel) -> Rounds[bool]:
    """Whether the reported point meets the KKT conditions, with a small duality gap.

    The gap is measured against the costs alone, so huge multipliers cannot excuse an error.
    """
    p, scales, v = local.structure.problem, local.scales, point.v
    residual, terms = local.residuals(np.concatenate([v, point.y, point.lam]))
    gradient, size = residual[local.v], np.maximum(scales.size, np.abs(v))
    downhill_room = np.minimum(np.where(gradient > 0, v - p.lower, p.upper - v), size)
    stationarity = np.minimum(np.abs(gradient) / local.forces(v, terms), downhill_room / size)
    rows = row_errors(residual[local.y], terms[local.y], scales.local)
    error = max(largest(stationarity), largest(rows))

    gap = np.abs(gradient) @ downhill_room + abs(point.y @ residual[local.y])
    turnover = np.abs(v) @ (np.abs(p.c) + local.hessian_magnitudes @ np.abs(v))
    costs = turnover + np.minimum(size * scales.force, scales.cost_scale).sum()
    numbers = np.array([*_failures(error <= tolerances.ACCURACY), gap, costs])

    def test(totals: Addends) -> bool:
        failures, gap, costs = totals.numbers
        small_gap = gap + abs(point.lam @ totals.rows[0]) <= tolerances.ACCURACY * costs
        return failures == 0 and small_gap and _rows_are_met(local, totals)

    return (yield from channel.holds(Addends(numbers, _shared_rows(local, residual, terms)), test))


def proves_infeasible(
    local: LocalProblem, y: Array, lam: Array, near: Array, channel: SumChannel
) -> Rounds[bool]:
    """Farkas' lemma: the rows' residuals, weighted by y and λ, are positive all over the box.

    `near` is the point that comes nearest to meeting the rows.
    """
    p, scales = local.structure.problem, local.scales
    slope = p.G.T @ y + p.A.T @ lam
    terms = abs(p.G).T @ np.abs(y) + abs(p.A).T @ np.abs(lam)
    size = np.maximum(scales.size, np.abs(near))
    cancels = np.abs(slope) <= tolerances.PROOF_ROUNDING * terms
    reach = np.where(cancels, tolerances.PROOF_REACH * size, np.inf)
    lowest = np.where(slope > 0, np.maximum(p.lower, -reach), np.minimum(p.upper, reach))
    least = slope @ np.where(slope == 0, 0.0, lowest) - y @ p.h + lam @ p.offset
    rounding = terms @ size + np.abs(y) @ np.abs(p.h) + np.abs(lam) @ np.abs(p.offset)
    # A row whose variables are all fixed may hold nothing but rounding.
    rows = np.abs(y) @ scales.local.size + channel.root * (np.abs(lam) @ scales.shared.size)
    rounding += tolerances.VANISHING_FLOOR * rows
    finite = np.isfinite(least)
    own = Addends(np.array([*_failures(finite), least if finite else 0.0, rounding]))

    def test(totals: Addends) -> bool:
        failures, least, rounding = totals.numbers
        return bool(failures == 0 and least > tolerances.LEAST_VIOLATION * rounding)

    return (yield from channel.holds(own, test))


def proves_unbounded(local: LocalProblem, ray: Array, channel: SumChannel) -> Rounds[bool]:
    """Whether the cost falls along a direction that no bound, row or curvature stops."""
    p = local.structure.problem

    def vanishes(total: Array, terms: Array) -> bool:
        return bool((np.abs(total) <= tolerances.PROOF_ROUNDING * terms).all())

    blocked = np.isfinite(np.where(ray > 0, p.upper, p.lower))[ray != 0].any()
    free = all(vanishes(rows @ ray, abs(rows) @ np.abs(ray)) for rows in (p.G, p.H))
    costs = np.maximum(np.abs(p.c), local.scales.force) @ np.abs(ray)
    numbers = np.array([*_failures(free and not blocked), p.c @ ray, costs])
    own = Addends(numbers, np.array([p.A @ ray, abs(p.A) @ np.abs(ray)]))

    def test(totals: Addends) -> bool:
        failures, cost, costs = totals.numbers
        return failures == 0 and cost < -tolerances.LEAST_GAIN * costs and vanishes(*totals.rows)

    return (yield from channel.holds(own, test))


def _failures(passed: object) -> Array:
    return np.array([0.0 if passed else 1.0])


def _shared_rows(local: LocalProblem, residual: Array, terms: Array) -> Array:
    return np.array([residual[local.lam], terms[local.lam]])


def _rows_are_met(local: LocalProblem, totals: Addends) -> bool:
    residual, activity = totals.rows
    return largest(row_errors(residual, activity, local.scales.shared)) <= tolerances.ACCURACY
