"""Set-up for constraints that are functions: how many values each has, and its tangents."""

from dataclasses import replace

import numpy as np

from nashmesh.errors import MismatchError
from nashmesh.first_order.consensus import largest_of_all
from nashmesh.first_order.layout import Layout
from nashmesh.first_order.remainder import Linearisation, Remainder
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.curves import NOT_JOINTLY, Point, chords, not_convex, scattered
from nashmesh.game.player import Constraint, Player
from nashmesh.protocol.rounds import Rounds
from nashmesh.solver.exchange import ABSENT, swap

_TEST_POINTS = 48


def shown(layout: Layout, own: Array) -> Rounds[Array]:
    """Send rows of numbers to the players who read x, and return their rows for `others`."""
    heard = yield from swap(
        [own[:, edge.gives] for edge in layout.edges],
        [len(own) * edge.takes for edge in layout.edges],
    )
    return np.hstack([own[:, :0], *(values.reshape(len(own), -1) for values in heard)])


def with_all_values(player: Player, layout: Layout, x: Array) -> Rounds[Layout]:
    """Gives each value of a function its own multiplier, once the function is found convex."""
    # Each player draws different points, or all would move alike.
    points = scattered(player.local.lower, player.local.upper, x, _TEST_POINTS, layout.rank)
    own = np.vstack([x, points])
    others, places = (yield from shown(layout, own)), layout.places(player)
    named = [{name: row[at] for name, at in places.items()} for row in others]
    counts = np.full((2, layout.constraints), ABSENT)
    for name, constraint in player.constraints.items():
        count = len(constraint.curve.values(x, named[0])) if constraint.curve else 1
        counts[:, layout.held_at[layout.held.index(name)]] = count, -count
        if constraint.is_joint:
            _require_convex(constraint, points, [*zip(points, named[1:], strict=True)])
    most, fewest = yield from largest_of_all(layout, counts)
    for name, at in zip(layout.held, layout.held_at, strict=True):
        if most[at] != -fewest[at]:
            raise MismatchError(f"the players' functions for {name} return different shapes")
    return _repeated(layout, most.astype(np.intp))


def _require_convex(constraint: Constraint, own: Array, points: list[Point]) -> None:
    curve, signs = constraint.curve, constraint.convex_signs
    assert curve is not None
    alone = (
        ((near, others), (far, others))
        for (near, far), (_, others) in zip(chords(own), points * len(own[0]), strict=False)
    )
    if curve.bends_wrongly(signs, alone):
        raise not_convex(curve, signs, f", in the decision of {curve.owner}")
    together = zip(points[::2], points[1::2], strict=True)
    if constraint.binds is None and curve.bends_wrongly(signs, together):
        raise not_convex(curve, signs, NOT_JOINTLY)


def _repeated(layout: Layout, counts: Indices) -> Layout:
    held = counts[layout.held_at]
    of = np.repeat(np.arange(len(held)), held)
    within = np.arange(len(of)) - (np.cumsum(held) - held)[of]
    return replace(
        layout,
        constraints=int(counts.sum()),
        held=tuple(layout.held[k] for k in of),
        held_at=(np.cumsum(counts) - counts)[layout.held_at][of] + within,
        share=layout.share[of],
        equality=layout.equality[of],
        spans=layout.spans[of],
        leak=None if layout.leak is None else layout.leak[of],
        edges=tuple(
            replace(edge, slots=np.flatnonzero(np.isin(of, edge.slots))) for edge in layout.edges
        ),
    )


def linearise(
    player: Player, layout: Layout, remainder: Remainder | None, x: Array, others: Array
) -> Rounds[None]:
    """Draw new tangents. Players who share a function tell each other their tangents."""
    A = remainder.rows(x, others) if remainder else np.zeros((len(layout.held), len(x)))
    common = [np.zeros(len(A), dtype=bool) for _ in layout.edges]
    for term in remainder.terms if remainder else ():
        one = term.constraint
        for name, slots in zip(player.neighbours, common, strict=True):
            slots[term.slots] = bool(
                one.curve and name in one.curve.players and one.is_kept_by(name)
            )
    heard = yield from swap(
        [A[slots] for slots in common],
        [slots.sum() * edge.takes for slots, edge in zip(common, layout.edges, strict=True)],
    )
    if remainder is None:
        return
    theirs, places = np.zeros((len(A), len(others))), layout.places(player)
    for name, slots, rows in zip(player.neighbours, common, heard, strict=True):
        if slots.any():
            theirs[slots, places[name]] = rows.reshape(slots.sum(), -1)
    remainder.tangent = Linearisation(A, theirs, x, others, remainder.parts(x, others))
