"""A player's set and the kinks of its cost, known only by the user's proximal map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCode, UserCodeError
from nashmesh.game.local_set import Descent, LocalSet

_NO_STEP = 1e-20  # a step so short that the map only projects; the user's code may divide by it
_FAR, _ROUNDING = 1e9, 1e-6


@dataclass(frozen=True)
class ProxSet(LocalSet):
    """`code(v, step)` minimises h(x) + ‖x − v‖² / (2 step). The cost includes `weight` × h."""

    code: UserCode
    weight: float = 1.0

    @property
    def is_polyhedron(self) -> bool:
        return False

    @property
    def needs_one_step(self) -> bool:
        return True

    def facts(self) -> dict[str, object]:
        return super().facts() | {"prox": [self.code.params, self.weight]}

    def prox(self, v: Array, step: float) -> Array:
        if not np.isfinite(v).all():  # a diverging run, which its caller reports
            return v
        x = self.code.real(self.code.call(v.copy(), self.weight * step))
        if x.shape != v.shape:
            raise self.code.wrong_shape(x, f"one number for each of the {len(v)} variable(s)")
        return self.code.finite(x, v)

    def project(self, x: Array, weights: Array | None = None) -> Array:
        return self.prox(x, _NO_STEP)

    def descent(self, metric: Array) -> Descent:
        """The map takes one step for all variables, so `metric` must have equal entries."""
        length = 1 / float(metric.max())

        def step(x: Array, gradient: Array, charge: float = 1.0) -> Array:
            return self.prox(x - length * gradient, length * max(charge, _NO_STEP))

        return step

    def widths(self) -> Array:
        return self._widths

    @cached_property
    def _widths(self) -> Array:
        try:
            ends = [
                self.project(far) - self.project(-far) for far in _FAR * np.eye(len(self.lower))
            ]
        except UserCodeError:
            return super().widths()
        widths = np.diagonal(ends)
        return np.where((widths > 0) & (widths < 0.01 * _FAR), widths, np.inf)

    def require_convex(self, near: Array, step: float) -> None:
        """The map of a convex function is firmly nonexpansive, which that of others is not."""
        rng, size = np.random.default_rng(0), float(np.abs(near).max()) or 1.0
        for spread in size * np.repeat(10.0 ** np.arange(-3, 3), 8):
            one, other = near + spread * rng.standard_normal((2, len(near)))
            for length in (step, 100 * step, step / 100):
                try:
                    moved = self.prox(one, length) - self.prox(other, length)
                except UserCodeError:  # the run itself may never go there
                    continue
                if moved @ moved > moved @ (one - other) + _ROUNDING * spread * (spread + size):
                    raise UserCodeError(
                        f"{self.code.source} is not the proximal map of a convex function: "
                        "it moves two points apart"
                    )
