"""The set over which a central solver works."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from nashmesh.checking import tolerances
from nashmesh.errors import NashmeshError
from nashmesh.game.arrays import Array, Indices, Mask

Matrix = sparse.csr_array
NOT_FOUND = "the central solver found no equilibrium; the game may have none, or not be monotone"


class NoSolutionError(NashmeshError):
    """The central solver found no equilibrium."""

    exit_code = 1


@dataclass(frozen=True)
class Polyhedron:
    """lower ≤ x ≤ upper, and rows @ x ≤ bounds, with equality where `equal` is set."""

    lower: Array
    upper: Array
    rows: Matrix
    bounds: Array
    equal: Mask

    def scaled(self, unit: Array) -> tuple["Polyhedron", Array]:
        """The same set for x / unit, with rows of size 1; and what each row was divided by."""
        rows = self.rows @ sparse.diags_array(unit)
        norms = np.sqrt(np.asarray(rows.power(2).sum(axis=1)))
        norms = np.where(norms > 0, norms, 1.0)
        rows = Matrix(sparse.diags_array(1 / norms) @ rows) if len(norms) else self.rows
        lower, upper = self.lower / unit, self.upper / unit
        return replace(self, lower=lower, upper=upper, rows=rows, bounds=self.bounds / norms), norms

    def around(self, x: Array) -> "Polyhedron":
        """The moves from x that stay in the set."""
        bounds = self.bounds - self.rows @ x
        return replace(self, lower=self.lower - x, upper=self.upper - x, bounds=bounds)

    def within(self, x: Array, radius: Array) -> "Polyhedron":
        lower, upper = np.maximum(self.lower, x - radius), np.minimum(self.upper, x + radius)
        leeway = tolerances.BOX_LEEWAY * (abs(self.rows) @ radius) * ~self.equal
        return replace(self, lower=lower, upper=upper, bounds=self.bounds + leeway)

    def without_first(self, count: int) -> "Polyhedron":
        rows, bounds, equal = self.rows[count:], self.bounds[count:], self.equal[count:]
        return replace(self, rows=Matrix(rows), bounds=bounds, equal=equal)

    def is_empty(self, unit: Array) -> bool:
        own, _ = self.scaled(unit)
        if not len(unit) or (own.lower > own.upper).any():
            return bool(len(unit) or (np.where(own.equal, -abs(own.bounds), own.bounds) < 0).any())
        found = linprog(  # type: ignore[call-overload]
            np.zeros(len(unit)),
            own.rows[~own.equal],
            own.bounds[~own.equal],
            own.rows[own.equal],
            own.bounds[own.equal],
            np.column_stack([own.lower, own.upper]),
            options={"primal_feasibility_tolerance": tolerances.LP_FEASIBILITY},
        )
        return bool(found.status == 2)

    def conflicting_rows(self, unit: Array, count: int) -> Indices:
        """Those of the first `count` rows that resist, when their total excess is minimised."""
        own, _ = self.scaled(unit)
        excess = sparse.eye_array(len(own.bounds), count)
        rows = Matrix(sparse.hstack([own.rows, -excess, excess]))
        found = linprog(  # type: ignore[call-overload]
            np.append(np.zeros(len(unit)), np.ones(2 * count)),
            rows[~own.equal],
            own.bounds[~own.equal],
            rows[own.equal],
            own.bounds[own.equal],
            np.vstack(
                [np.column_stack([own.lower, own.upper]), np.tile([0, np.inf], (2 * count, 1))]
            ),
        )
        multipliers = np.zeros(len(own.bounds))
        if found.status == 0:
            multipliers[~own.equal] = found.ineqlin.marginals
            multipliers[own.equal] = found.eqlin.marginals
        return np.flatnonzero(np.abs(multipliers[:count]) > tolerances.CONFLICTING)
