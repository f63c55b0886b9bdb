"""From a `quadratic` or `python` player's tables to its own set and its shared constraints."""

import math
from collections.abc import Mapping

import numpy as np

from nashmesh.config.code import Code
from nashmesh.config.kinds.general_tables import (
    FunctionTable,
    General,
    LocalRow,
    SharedConstraint,
)
from nashmesh.game.convex_set import Ball, ConvexSet, CurvedLimit, FunctionLimit
from nashmesh.game.costs import UserCode
from nashmesh.game.curves import NOBODY, Curve, chords, convex_signs, not_convex, scattered
from nashmesh.game.local_set import LocalSet
from nashmesh.game.player import Constraint
from nashmesh.game.prox_set import ProxSet
from nashmesh.words import quoted

HasFunction = FunctionTable | LocalRow | SharedConstraint
_TEST_POINTS = 48


class SetBuilder:
    """Loads one player's functions, and tests those of its own decision for convexity."""

    def __init__(self, name: str, own: General, code: Code, python_path: str) -> None:
        self._name, self._own, self._code, self._python_path = name, own, code, python_path
        self.lower = np.array(own.lower or [-math.inf] * own.size)
        self.upper = np.array(own.upper or [math.inf] * own.size)
        self.digests: list[str] = []

    def local_set(self) -> LocalSet:
        own = self._own
        linear = [one for one in own.local if one.row is not None]
        flat = (
            *(self.lower, self.upper),
            np.array([one.row for one in linear]).reshape(-1, own.size),
            np.array([one.lower for one in linear]),
            np.array([one.upper for one in linear]),
        )
        if own.prox:
            proximal = ProxSet(*flat, self._loaded(own.prox, "prox"), own.weight)
            proximal.require_convex(np.array(own.start or [0.0] * own.size), 1.0)
            return proximal
        if len(linear) == len(own.local) and not any(own.l1 or ()):
            return LocalSet(*flat)
        limits: list[CurvedLimit] = [Ball(one.upper) for one in own.local if one.norm == 2]
        for index, one in enumerate(own.local):
            if one.function:
                signs = convex_signs(one.lower, one.upper)
                curve = self._own_curve(one, f"local[{index}]", signs, one_number=False)
                limits.append(FunctionLimit(curve, one.lower, one.upper))
        size = min((one.upper for one in own.local if one.norm == 1), default=math.inf)
        if any(one.norm and one.upper == 0 for one in own.local):  # no tangent describes a point
            size, limits = 0.0, [one for one in limits if not isinstance(one, Ball)]
        fee = own.weight * np.array(own.l1 or [0.0] * own.size)
        return ConvexSet(*flat, tuple(limits), fee, size)

    def constraints(self, tables: Mapping[str, SharedConstraint]) -> dict[str, Constraint]:
        found = {}
        for name, table in tables.items():
            use, place = self._own.uses.get(name), f"constraint {quoted(name)}"
            row = np.array(use if isinstance(use, list) else [0.0] * self._own.size)
            binds = tuple(sorted(table.binds)) if table.binds else None
            plain, curve = Constraint(table.sense, table.bound, row), None
            if table.players and self._name in table.keepers:
                code = self._loaded(table, place)
                curve = Curve(code, self._name, self.lower, self.upper, tuple(table.players))
            elif isinstance(use, FunctionTable):
                signs = plain.convex_signs if binds is None or self._name in binds else ()
                curve = self._own_curve(use, place, signs, one_number=True)
            if curve or use is not None:
                found[name] = Constraint(table.sense, table.bound, row, curve, binds)
        return found

    def _loaded(self, table: HasFunction, place: str) -> UserCode:
        assert table.function is not None
        path = table.python_path or self._python_path
        function, source, digest = self._code.function(table.function, path)
        self.digests.append(digest)
        return UserCode(function, f"{source} in {place}", table.params)

    def _own_curve(
        self, table: HasFunction, place: str, signs: tuple[float, ...], *, one_number: bool
    ) -> Curve:
        curve = Curve(
            self._loaded(table, place), self._name, self.lower, self.upper, (), one_number
        )
        box = LocalSet.box(self.lower, self.upper)
        near = box.clip(np.array(self._own.start)) if self._own.start else box.middle(box.widths())
        points = scattered(self.lower, self.upper, near, _TEST_POINTS)
        if curve.bends_wrongly(signs, (((a, NOBODY), (b, NOBODY)) for a, b in chords(points))):
            raise not_convex(curve, signs)
        return curve
