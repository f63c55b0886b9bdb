"""Set-up, part two: neighbours exchange scales, and each agent works out its own step sizes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nashmesh.first_order import asynchrony, curvature, jacobian, steps
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.code_oracle import CodeOracle
from nashmesh.first_order.consensus import largest_among_holders, largest_of_all, random_walk
from nashmesh.first_order.curvature import Curvature, Slopes
from nashmesh.first_order.functions import shown
from nashmesh.first_order.layout import Layout
from nashmesh.first_order.oracle import Oracle
from nashmesh.first_order.steps import Bends, Steps
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.player import Player
from nashmesh.protocol.rounds import Rounds
from nashmesh.settings import Settings
from nashmesh.solver.exchange import swap

_BALANCING_ROUNDS = 3


@dataclass(frozen=True)
class Tuning:
    curvature: Curvature
    steps: Steps
    adaptation: Array
    """Under `spprg-edge`, each hᵢⱼ as a multiple of its first estimate."""
    response: Array


def measure_curvature(
    player: Player,
    layout: Layout,
    oracle: Oracle,
    x: Array,
    points: Array | None = None,
    *,
    tight: bool = False,
) -> Rounds[Curvature]:
    """`points` are the `probe_points`, if the neighbours have already traded them."""
    if points is None and player.cost.slopes is None:
        points = yield from probe_points(player, layout, x)
    slopes = _slopes(player, oracle, x, points)
    linear = slopes.linear_stiffness(player)
    scale = curvature.first_scale(slopes, linear)
    for _ in range(_BALANCING_ROUNDS):
        theirs, column, _ = yield from _exchange_scales(layout, slopes, scale)
        scale = curvature.better_scale(slopes, linear, scale, theirs, column)
    widths = np.where(np.isfinite(player.widths) & (player.widths > 0), player.widths, 1.0)
    scale = np.where(scale > 0, scale, widths)
    theirs, column, given = yield from _exchange_scales(layout, slopes, scale)
    bounds = curvature.curvature(slopes, linear, scale, theirs, column, given)
    return (yield from _tightened(layout, slopes, bounds)) if tight else bounds


def _slopes(player: Player, oracle: Oracle, x: Array, points: Array | None) -> Slopes:
    """A user's function is probed, with each variable moved the way that its owner allows."""
    cost, size = player.cost, len(x)
    if cost.slopes and cost.law:
        Q, C = cost.slopes
        slopes = Slopes(Q @ x + cost.law.mean, Q, C)
    else:
        assert isinstance(oracle, CodeOracle) and points is not None
        if cost.lipschitz is None:
            rows = jacobian.jacobian(player, oracle, points)
        else:
            rows = np.zeros((size, points.shape[1]))
        gradient = oracle.probe(x, points[0, size:])
        slopes = Slopes(gradient, rows[:, :size], rows[:, size:], cost.lipschitz or 0.0)
    if (remainder := oracle.remainder) is None or points is None:
        return slopes
    rows = jacobian.differences(
        lambda joined: remainder.push(joined[:size], joined[size:], remainder.lam), *points[:2]
    )
    return replace(slopes, own=slopes.own + rows[:, :size], others=slopes.others + rows[:, size:])


def _tightened(layout: Layout, slopes: Slopes, bounds: Curvature) -> Rounds[Curvature]:
    """Schur's test once more, on the norms of the blocks between players.

    Sums of |M| are far above its norm where a block has mixed signs, as in a matrix game.
    """
    edges, part = layout.edges, curvature.coupling(slopes, bounds)
    unit = ratio(1.0, np.sqrt(part))
    (theirs,) = yield from shown(layout, unit[None, :])
    cuts = np.cumsum([edge.takes for edge in edges])[:-1]
    blocks = np.split(unit[:, None] * slopes.others * theirs, cuts, axis=1)[: len(edges)]
    rows = [np.array([np.linalg.norm(one, 2) if one.size else 0.0]) for one in blocks]
    columns = yield from swap(rows, [1] * len(edges))
    skew = np.linalg.norm(np.outer(unit, unit) * (slopes.own - slopes.own.T) / 2, 2)
    factor = float(skew + max(np.sum(rows), np.sum(columns))) + (slopes.lipschitz > 0)
    (worst,) = yield from largest_of_all(layout, np.array([factor]))
    if worst >= 1:
        return bounds
    return replace(bounds, bound=bounds.bound - np.diag((1 - factor) * part))


def user_jacobian(
    player: Player, layout: Layout, oracle: CodeOracle, x: Array
) -> Rounds[tuple[Array, Array]]:
    """The Jacobian of a user's gradient, by the player's own variables and by the others'."""
    rows = jacobian.jacobian(player, oracle, (yield from probe_points(player, layout, x)))
    return rows[:, : len(x)].copy(), rows[:, len(x) :].copy()


def probe_points(player: Player, layout: Layout, x: Array) -> Rounds[Array]:
    """The point and the steps for finite differences, in our variables and then in the others'."""
    own = jacobian.probe_point(player, x)
    return np.hstack([own, (yield from shown(layout, own))])


def _exchange_scales(
    layout: Layout, slopes: Slopes, scale: Array
) -> Rounds[tuple[Array, Array, Array]]:
    """Send our scales to those who read our x, and our column sums of |M| to those whose x we read.

    Returns the neighbours' scales, their sums for our columns, and the Lipschitz bounds that users
    gave for the gradients that read each of our variables.
    """
    if layout.leak is not None:  # nobody reads another's decision
        return np.zeros(0), np.zeros(len(scale)), np.full(len(scale), slopes.lipschitz)
    edges = layout.edges
    column_sums = np.split(scale @ np.abs(slopes.others), np.cumsum([edge.takes for edge in edges]))
    heard = yield from swap(
        [
            np.concatenate([scale[edge.gives], sums, [slopes.lipschitz if edge.takes else 0.0]])
            for edge, sums in zip(edges, column_sums, strict=False)
        ],
        [edge.takes + len(edge.gives) + 1 for edge in edges],
    )
    theirs, column = [np.zeros(0)], np.zeros(len(scale))
    given = np.full(len(scale), slopes.lipschitz)
    for edge, values in zip(edges, heard, strict=True):
        theirs.append(values[: edge.takes])
        column[edge.gives] += values[edge.takes : -1]
        given[edge.gives] += values[-1]
    return np.concatenate(theirs), column, given


def choose_steps(
    player: Player,
    settings: Settings,
    layout: Layout,
    A: Array,
    bounds: Curvature,
    adaptation: Array,
    costless: bool,
    bends: Bends | None = None,
) -> Rounds[Tuning]:
    algorithm, degree, tangent = chosen(settings), layout.degree, A
    if settings.is_asynchronous:
        algorithm = replace(algorithm, reach=algorithm.reach / asynchrony.shortening(settings))
    if bends:
        A = np.hypot(A, bends.spare)
    known = (yield from _propagated_stiffness(layout, A, bounds)) if costless else bounds.stiffness
    response = adaptation * steps.first_response(A, known, np.sign(player.widths))
    typical = np.zeros(len(A))
    if algorithm.on_edges:
        # A random walk keeps Σh, and spreads it in proportion to degree + 1.
        softer = response if layout.leak is None else response + layout.leak
        typical = yield from random_walk(layout, softer / (degree + 1))
    own = np.column_stack([typical, steps.own_softness(A, known)])
    agreed = yield from largest_among_holders(layout, own)
    softness = np.where(agreed[:, 1] > 0, agreed[:, 1], 1.0)
    typical = np.where(agreed[:, 0] > 0, agreed[:, 0], softness)
    stiffness = steps.fill_stiffness(A, known, softness)

    if algorithm.on_edges:
        sizes = steps.edge_steps(
            algorithm,
            settings.steps,
            tangent,
            bounds,
            stiffness,
            softness,
            response=response,
            typical=typical,
            degree=degree,
            diameter=layout.spans,
            bends=bends,
            flat=player.local.is_polyhedron and not bends,
            diagonal=settings.tracks and not len(player.local.rows),
            synchronous=not settings.is_asynchronous,
        )
    else:
        sizes = steps.paper_steps(
            algorithm,
            settings.steps,
            A,
            stiffness,
            softness,
            degree=math.fsum(edge.weight for edge in layout.edges),
            heaviest=layout.heaviest,
            players=layout.players,
        )
    if player.local.needs_one_step:
        sizes = steps.with_one_primal_step(sizes)
    return Tuning(bounds, sizes, adaptation, response)


def _propagated_stiffness(layout: Layout, A: Array, bounds: Curvature) -> Rounds[Array]:
    """Gives each costless variable a stiffness from its constraints, until all have one."""
    known = bounds.stiffness
    while True:
        softness = yield from largest_among_holders(layout, steps.own_softness(A, known))
        before, known = known, np.where(known > 0, known, steps.borrowed_stiffness(A, softness))
        news = np.array([(known != before).any()], dtype=float)
        if not (yield from largest_of_all(layout, news)):
            return known
