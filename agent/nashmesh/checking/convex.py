"""Sparse convex quadratic programs, by Clarabel."""

import clarabel
import numpy as np
from scipy import sparse

from nashmesh.checking import tolerances
from nashmesh.checking.polyhedron import Matrix, NoSolutionError, Polyhedron
from nashmesh.game.arrays import Array


def minimise(
    P: Matrix, q: Array, region: Polyhedron, unit: Array, coupling: Matrix | None = None
) -> tuple[Array, Array]:
    """The least ½xᵀPx + ½|coupling @ x|² + qᵀx, and the rows' multipliers.

    `unit` is a typical size of each variable. Raises NoSolutionError.
    """
    size, scaling, (own, norms) = len(q), sparse.diags_array(unit), region.scaled(unit)
    P, q = Matrix(scaling @ P @ scaling), unit * q
    coupling = Matrix((0, size)) if coupling is None else Matrix(coupling @ scaling)
    sizes = np.abs(q) + P.diagonal() + coupling.power(2).sum(axis=0)
    cost_scale = float(sizes[sizes > 0].mean()) if sizes.any() else 1.0

    identity = Matrix(sparse.eye_array(size))
    rows = Matrix(sparse.vstack([own.rows, identity, -identity]))
    bounds, fixed = np.concatenate([own.bounds, own.upper, -own.lower]), own.lower == own.upper
    equal = np.concatenate([own.equal, fixed, np.zeros(size, dtype=bool)])
    loose = ~equal & (bounds < tolerances.FAR_LIMIT) & ~np.concatenate([own.equal, fixed, fixed])
    order = np.concatenate([np.flatnonzero(equal), np.flatnonzero(loose)])

    # Each row of `coupling` gets a variable, since its square would be dense.
    more = sparse.eye_array(coupling.shape[0])
    padded = sparse.hstack([rows[order], Matrix((len(order), more.shape[0]))])
    matrix = sparse.vstack([sparse.hstack([coupling / np.sqrt(cost_scale), -more]), padded])
    problem = (
        sparse.csc_matrix(sparse.block_diag([sparse.triu(P) / cost_scale, more])),
        np.concatenate([q / cost_scale, np.zeros(more.shape[0])]),
        sparse.csc_matrix(matrix),
        np.concatenate([np.zeros(more.shape[0]), bounds[order]]),
        [clarabel.ZeroConeT(more.shape[0] + equal.sum()), clarabel.NonnegativeConeT(loose.sum())],
    )
    attempts = (
        clarabel.DefaultSolver(*problem, _settings(*one)).solve()
        for one in tolerances.CLARABEL_ATTEMPTS
    )
    if not (found := next((one for one in attempts if str(one.status).endswith("Solved")), None)):
        raise NoSolutionError("the central solver found no equilibrium; the game may have none")
    multipliers = np.zeros(len(bounds))
    multipliers[order] = found.z[more.shape[0] :]
    x = np.clip(unit * found.x[:size], region.lower, region.upper)
    return x, multipliers[: len(norms)] * cost_scale / norms


def _settings(tolerance: float, regularisation: float) -> object:
    """Clarabel aims for `tolerance`, and reports "AlmostSolved" if it meets only `ACCURACY`."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    feasibility = max(tolerance, tolerances.CLARABEL_FEASIBILITY)
    settings.tol_feas = settings.tol_infeas_abs = settings.tol_infeas_rel = feasibility
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = tolerances.ACCURACY
    settings.reduced_tol_feas = tolerances.ACCURACY
    settings.static_regularization_constant = regularisation
    settings.iterative_refinement_abstol = tolerances.CLARABEL_REFINEMENT
    settings.iterative_refinement_reltol = tolerances.CLARABEL_REFINEMENT
    return settings
