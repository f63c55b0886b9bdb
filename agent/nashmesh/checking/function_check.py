"""Tests of users' functions that need the whole game: joint convexity, and kinks."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from nashmesh.checking.central import CentralGame
from nashmesh.checking.curved import CurvedGame
from nashmesh.checking.rules import Rule
from nashmesh.game import kinks
from nashmesh.game.arrays import Array
from nashmesh.game.curves import NOT_JOINTLY, chords, not_convex, scattered

_TEST_POINTS = 96


def require_convex_functions(game: CurvedGame) -> None:
    """Those of several players. Each player tests its own when it is built."""
    points = scattered(game.region.lower, game.region.upper, game.start, _TEST_POINTS)
    pairs = [(game.split(near), game.split(far)) for near, far in chords(points)]
    for rule in game.rules:
        constraint = game.constraints[rule.name] if rule.joint else None
        for name in rule.keepers if constraint else ():
            assert constraint is not None
            curve, signs = rule.curves[name], constraint.convex_signs
            if curve.bends_wrongly(signs, (((a[name], a), (b[name], a)) for a, b in pairs)):
                raise not_convex(curve, signs, f", in the decision of {name}")
            together = (((a[name], a), (b[name], b)) for a, b in pairs)
            if constraint.binds is None and curve.bends_wrongly(signs, together):
                raise not_convex(curve, signs, NOT_JOINTLY)


def kinks_among(game: CentralGame, points: Sequence[Array]) -> list[str]:
    """A sentence for each cost or shared function with a kink between some of these points."""
    segments = list(pairwise(points))
    return [*_in_costs(game, segments), *_in_constraints(game, segments)]


def _in_costs(game: CentralGame, segments: Sequence[tuple[Array, Array]]) -> Iterator[str]:
    for name, player in game.players.items():
        batches = game.few_batches(name)
        gradients = [partial(game.own_gradient, name, batch=batch) for batch in batches]
        for ends in () if player.cost.slopes else segments:
            jump = kinks.jump_between(gradients[0], *ends, 0.0)
            if jump and kinks.is_the_same_jump(
                np.array([g(jump[1]) - g(jump[0]) for g in gradients])
            ):
                yield f"{name}: {player.cost.source} has a kink: {kinks.IN_A_COST}"
                break


def _in_constraints(game: CentralGame, segments: Sequence[tuple[Array, Array]]) -> Iterator[str]:
    def slopes(rule: Rule, name: str, x: Array) -> Array:
        return np.asarray(rule.slopes(name, game.split(x), np.ones((1, rule.count)))[0])

    for rule in game.rules if isinstance(game, CurvedGame) else ():
        for name, curve in rule.curves.items() if rule.shared else ():
            if any(kinks.jump_between(partial(slopes, rule, name), *one, 0.0) for one in segments):
                yield f"{curve.source} has a kink: {kinks.IN_A_CONSTRAINT}"
                break
