"""A player's own feasible set, a box cut by linear rows, and projected steps within it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game import active_set
from nashmesh.game.arrays import Array, ratio

_EQUALITY = 5  # DAQP's mark for a constraint that always holds with equality
_NO_BOUND = 1e30


class Descent(Protocol):
    def __call__(self, x: Array, gradient: Array, charge: float = 1.0, /) -> Array:
        """The v in the set that minimises gradientᵀv + ½ (v − x)ᵀP(v − x), for a fixed metric P.

        Where the cost has a part with kinks (`l1` or `prox`), `charge` times that part is added.
        """


class EmptySetError(InputError):
    """No point meets a player's own limits."""


@dataclass(frozen=True)
class LocalSet:
    """{x : lower ≤ x ≤ upper, row_lower ≤ rows @ x ≤ row_upper}. Bounds may be infinite."""

    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "LocalSet":
        return cls(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))

    @property
    def is_polyhedron(self) -> bool:
        """False in the subclasses, whose steps also take curved limits or kinks of the cost."""
        return True

    @property
    def needs_one_step(self) -> bool:
        """Whether all variables must have the same step size."""
        return False

    def facts(self) -> dict[str, object]:
        keys = ("lower", "upper", "rows", "row_lower", "row_upper")
        return {key: getattr(self, key) for key in keys}

    def fees(self) -> Array:
        """The slope of the cost's kink at zero, for each variable."""
        return np.zeros(len(self.lower))

    def middle(self, widths: Array) -> Array:
        """A point off the bounds, where user code is often undefined. It may miss the rows."""
        lower, upper = self.lower, self.upper
        nearest = self.clip(np.zeros(len(lower)))
        away = np.where(np.isfinite(widths), widths / 2, np.maximum(abs(nearest), 1))
        with np.errstate(invalid="ignore"):
            return np.select(
                [lower >= 0, upper <= 0, np.isfinite(upper - lower)],
                [lower + away, upper - away, (lower + upper) / 2],
            )

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def widths(self) -> Array:
        """How far each variable can range, roughly; infinite where nothing holds it."""
        sides = np.abs([self.row_lower, self.row_upper])
        side = np.where(np.isfinite(sides), sides, 0.0).max(axis=0, initial=0.0)
        return np.minimum(self.upper - self.lower, room(self.rows, side))

    def meets_rows(self, x: Array) -> bool:
        values = self.rows @ x
        return bool(((self.row_lower <= values) & (values <= self.row_upper)).all())

    def project(self, x: Array, weights: Array | None = None) -> Array:
        """The nearest point of the set. Raises EmptySetError if there is none."""
        return self.descent(np.ones(len(x)) if weights is None else weights)(x, np.zeros(len(x)))

    def descent(self, metric: Array) -> Descent:
        """The projected step in a metric, given as its diagonal or as a whole matrix."""
        if metric.ndim == 2:
            return Projection(self, metric).solve
        if not len(self.rows):
            return lambda x, gradient, charge=1.0: self.clip(x - gradient / metric)
        program = Projection(self, np.diag(metric))

        def step(x: Array, gradient: Array, charge: float = 1.0) -> Array:
            clipped = self.clip(x - gradient / metric)
            return clipped if self.meets_rows(clipped) else program.solve(x, gradient)

        return step

    def lowest(self, direction: Array, near: Array, reach: Array, size: Array | None) -> float:
        """A lower bound on directionᵀx, with each missing bound put at `near` ± `reach`.

        It is tight if each variable's usual `size` is given, and otherwise rough.
        """
        lower = np.where(np.isfinite(self.lower), self.lower, near - reach)
        upper = np.where(np.isfinite(self.upper), self.upper, near + reach)
        if not self.is_polyhedron and direction.any():
            return self._lowest_by_steps(
                direction, near, lower, upper, reach if size is None else size
            )
        offset = 0.0
        if len(self.rows) and direction.any():
            # Any prices on the rows give a bound, by weak duality. Those of a nearly linear
            # program give a nearly tight one.
            width = np.where(upper > lower, upper - lower, reach)
            if size is not None:
                width = np.where(upper > lower, np.minimum(width, size), 1e-3 * size)
            metric = np.diag(1e-7 * np.abs(direction * width).max() / width**2)
            boxed = LocalSet(lower, upper, self.rows, self.row_lower, self.row_upper)
            program = Projection(boxed, metric)
            prices = program.row_prices(near, direction, steps=1 if size is None else 3)
            bounds = np.where(prices > 0, self.row_upper, self.row_lower)
            prices, bounds = (np.where(np.isfinite(bounds), v, 0.0) for v in (prices, bounds))
            direction, offset = direction + prices @ self.rows, float(prices @ bounds)
        return float(direction @ np.where(direction > 0, lower, upper)) - offset

    def _lowest_by_steps(
        self, direction: Array, x: Array, lower: Array, upper: Array, size: Array
    ) -> float:
        """After a step from x to v, no point of the set is lower than v along d + P(v − x)."""
        metric = 1e-3 * np.abs(direction * size).max() / size**2
        metric = np.full(len(x), metric.max()) if self.needs_one_step else metric
        step = self.descent(metric)
        try:
            for _ in range(6):
                before, x = x, step(x, direction, 0.0)
        except InputError:  # a user's function may fail so far from where the run has been
            return -np.inf
        left = 2 * np.abs(metric * (x - before)) + 1e-13 * np.abs(direction)
        return float(direction @ x - left @ np.maximum(np.abs(upper - x), np.abs(x - lower)))


def room(rows: Array, bounds: Array) -> Array:
    """How large each variable is when it alone uses up the tightest row; infinite if none."""
    sizes = ratio(np.abs(bounds)[:, None], np.abs(rows))
    return np.asarray(np.where(sizes > 0, sizes, np.inf).min(axis=0, initial=np.inf))


class Projection:
    """A projected step by DAQP, rescaled so that its absolute tolerances act as relative ones.

    Every solve starts cold, so that a restarted agent gets the same bits.
    """

    def __init__(self, local: LocalSet, metric: Array) -> None:
        self._local = local
        self._root = np.sqrt(np.diag(metric))
        self._hessian = metric / np.outer(self._root, self._root)
        rows = local.rows / self._root
        self._row_scale = ratio(1.0, np.linalg.norm(rows, axis=1), 1.0)
        self._rows = rows * self._row_scale[:, None]
        self._lower = np.concatenate([local.lower * self._root, local.row_lower * self._row_scale])
        self._upper = np.concatenate([local.upper * self._root, local.row_upper * self._row_scale])
        self._sense = np.where(self._lower == self._upper, _EQUALITY, 0).astype(np.intc)

    def solve(self, x: Array, gradient: Array, charge: float = 1.0) -> Array:
        return self.solve_with_prices(x, gradient)[0]

    def solve_with_prices(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The step, and the multipliers of the rows."""
        move, prices = self._solve(x, gradient)
        held, local = prices[: len(x)], self._local  # a bound that holds is met to the last bit
        point = np.where(
            held > 0, local.upper, np.where(held < 0, local.lower, x + move / self._root)
        )
        return local.clip(point), prices[len(x) :] * self._row_scale

    def row_prices(self, x: Array, gradient: Array, steps: int) -> Array:
        """In the last of several steps, each from where the one before ended."""
        try:
            for _ in range(steps - 1):
                x = self.solve(x, gradient)
            return self.solve_with_prices(x, gradient)[1]
        except InputError:
            return np.zeros(len(self._rows))

    def _solve(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The scaled move away from x, which keeps more digits than the new point would."""
        import daqp  # here, since an agent with a plain box never needs it

        linear, here = gradient / self._root, x * self._root
        levels = np.concatenate([here, self._rows @ here])
        lower, upper = self._lower - levels, self._upper - levels
        size = float(np.concatenate([abs(linear), abs(here), lower, -upper]).max()) or 1.0
        if not size < np.inf:  # a diverging run, which its caller reports
            return np.full(len(x), np.nan), np.zeros(len(levels))
        lower, upper = np.maximum(lower / size, -_NO_BOUND), np.minimum(upper / size, _NO_BOUND)
        for tolerance in (1e-14, 1e-12, 1e-9):
            move, _, flag, info = daqp.solve(
                self._hessian,
                linear / size,
                self._rows,
                upper,
                lower,
                self._sense.copy(),
                primal_tol=tolerance,
            )
            if flag > 0:
                return move * size, info["lam"] * size
        move, prices = self._solve_slowly(linear / size, lower, upper)
        return move * size, prices * size

    def _solve_slowly(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        try:
            back = np.linalg.inv(np.linalg.cholesky(self._hessian)).T
        except np.linalg.LinAlgError as error:
            raise InputError("its cost is too ill-conditioned for a projected step") from error
        limits = np.vstack([back, self._rows @ back])
        lengths = np.tile(ratio(1.0, np.linalg.norm(limits, axis=1), 1.0), 2)
        normals, floors = np.vstack([limits, -limits]), np.concatenate([lower, -upper])
        found = active_set.nearest(-linear @ back, normals * lengths[:, None], floors * lengths)
        if found is None:
            raise EmptySetError("no point meets both its bounds and its local rows")
        at_lower, at_upper = np.split(found[1] * lengths, 2)
        return back @ found[0], at_upper - at_lower
