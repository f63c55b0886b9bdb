"""A user's function in a constraint: its values, its slopes, and whether it is convex."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from types import MappingProxyType
from typing import Any

import numpy as np

from nashmesh.game import derivatives
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCode, UserCodeError

MAX_VALUES = 2_000
NOBODY: Mapping[str, Array] = MappingProxyType({})
NOT_JOINTLY = ", in all its players' decisions together. With binds it need only be in each one's"
_ROUNDING = 1e-9

Point = tuple[Array, Mapping[str, Array]]
"""A player's own decision, and the others' by name."""


@dataclass(frozen=True)
class Curve:
    """`function(x, **params)`, a number or a vector, as the player `owner` sees it."""

    code: UserCode
    owner: str
    lower: Array
    upper: Array
    """The owner's bounds. It is called only within them."""
    players: tuple[str, ...] = ()
    """If there are any, the function is given all their decisions, by name."""
    one_number: bool = False

    @property
    def source(self) -> str:
        return self.code.source

    def facts(self) -> dict[str, object]:
        return {"params": self.code.params, "players": self.players}

    def values(
        self, x: Array, others: Mapping[str, Array] = NOBODY, count: int | None = None
    ) -> Array:
        """`count` is how many there were in earlier calls."""
        values = self.code.real(self._call(x.copy(), others))
        if self.one_number and values.shape != (1,):
            raise self.code.wrong_shape(values, "one number")
        if values.ndim != 1 or not 1 <= len(values) <= MAX_VALUES:
            raise self.code.wrong_shape(values, f"a number, or a flat array of up to {MAX_VALUES}")
        if count not in (None, len(values)):
            raise self.code.wrong_shape(values, f"{count} number(s), as it did before")
        return self.code.finite(values, x)

    def slopes(self, x: Array, others: Mapping[str, Array], weights: Array) -> Array:
        """`weights` times the Jacobian in the owner's variables. It has a column for each value."""
        count = weights.shape[1]
        lower, upper = np.minimum(self.lower, x), np.maximum(self.upper, x)
        x = derivatives.inside(x, lower, upper)
        values = self.values(x, others, count)
        rows = derivatives.traced_rows(lambda at: self._call(at, others), x, values, weights)
        if rows is None:

            @cache
            def where_defined(point: bytes) -> Array:
                try:
                    return self.values(np.frombuffer(point), others, count)
                except UserCodeError:
                    return np.full(count, math.nan)

            def differenced(row: Array) -> Array:
                return derivatives.extrapolated(
                    lambda at: float(row @ where_defined(at.tobytes())),
                    *(x, float(row @ values), lower, upper),
                )

            rows = np.array([differenced(row) for row in weights])
        return self.code.finite(np.where(lower < upper, rows, 0.0), x, "has a slope of")

    def _call(self, x: Any, others: Mapping[str, Array]) -> Any:
        if not self.players:
            return self.code.call(x)
        return self.code.call(
            {name: x if name == self.owner else others[name].copy() for name in self.players}
        )

    def bends_wrongly(self, signs: Iterable[float], pairs: Iterable[tuple[Point, Point]]) -> bool:
        """Whether sign × the function lies above a chord between some pair, so is not convex."""
        for (x, others), (far_x, far_others) in pairs:
            between = {name: (others[name] + far_others[name]) / 2 for name in self._others}
            try:
                near = self.values(x, others)
                far = self.values(far_x, far_others, len(near))
                middle = self.values((x + far_x) / 2, between, len(near))
            except UserCodeError:  # the run itself may never go there
                continue
            rounding = _ROUNDING * (np.abs(near) + np.abs(far) + np.abs(middle))
            # Terms that cancel leave more rounding error than their sum shows.
            rounding += _ROUNDING * np.abs(far - near).max()
            if any((sign * (middle - (near + far) / 2) > rounding).any() for sign in signs):
                return True
        return False

    @property
    def _others(self) -> list[str]:
        return [name for name in self.players if name != self.owner]


def convex_signs(floor: float, ceiling: float) -> tuple[float, ...]:
    """The factors with which a function must be convex, to lie between these in a convex set."""
    return (*(1.0,) * (ceiling < math.inf), *(-1.0,) * (floor > -math.inf))


def not_convex(curve: Curve, signs: tuple[float, ...], hint: str = "") -> UserCodeError:
    one_sided: dict[tuple[float, ...], str] = {
        (1.0,): "convex, as it must be for at_most",
        (-1.0,): "concave, as it must be for at_least",
    }
    needed = one_sided.get(signs, "affine, as it must be for a convex set with two sides")
    return UserCodeError(f"{curve.source} is not {needed}{hint}")


def scattered(lower: Array, upper: Array, near: Array, count: int, seed: int = 0) -> Array:
    """Points within the bounds, a row for each, at many distances from `near`."""
    rng = np.random.default_rng(seed)
    size = np.where(near != 0, np.abs(near), 1.0)
    down = np.where(np.isfinite(lower), near - lower, 10 * size)
    up = np.where(np.isfinite(upper), upper - near, 10 * size)
    distance = np.repeat(np.resize([1.0, 0.3, 1.0, 0.03], (count + 1) // 2), 2)[:count, None]
    part = distance * rng.uniform(-0.98, 0.98, (count, len(near)))
    return np.asarray(near + part * np.where(part > 0, up, down))


def chords(points: Array) -> list[tuple[Array, Array]]:
    """Between pairs of these points, and along single variables, where the rest cannot hide it."""
    pairs = list(zip(points[::2], points[1::2], strict=False))
    size = points.shape[1]
    along = np.arange(max(size, len(pairs)))
    return pairs + [
        (near, np.where(np.arange(size) == k % size, far, near))
        for k, (near, far) in zip(along, pairs * len(along), strict=False)
    ]
