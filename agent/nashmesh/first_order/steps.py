"""Step sizes that nobody has to tune. docs/mathematics.md shows why each rule is safe."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nashmesh.first_order.algorithms import Algorithm
from nashmesh.first_order.curvature import Curvature
from nashmesh.game.arrays import Array, Mask, is_diagonal, ratio
from nashmesh.settings import StepSizes

_LARGEST_BLOCK = 64  # variables; beyond it a dense metric makes each projection too slow


@dataclass(frozen=True)
class Steps:
    """Every array but `metric` and `stiffness` has an entry for each constraint the agent holds."""

    metric: Array
    """α⁻¹, as its diagonal or as a matrix."""
    nu: Array
    """The step of z."""
    sigma: Array
    """The step of λ."""
    gain: Array
    """What the Laplacian is multiplied by."""
    stiffness: Array
    """For each variable, the price change that moves it by one unit."""
    softness: Array
    """The largest A²/stiffness among a constraint's users: how far its use moves with its price."""


class Bends(NamedTuple):
    """How a player's curved constraints depart from their tangents."""

    rows: Mask
    spare: Array
    """How far each slope may change from the tangent's."""


def own_softness(A: Array, stiffness: Array) -> Array:
    """For each constraint, the largest A²/stiffness among this player's variables."""
    return np.asarray(ratio(A**2, stiffness).max(axis=1, initial=0.0))


def borrowed_stiffness(A: Array, softness: Array) -> Array:
    """For each variable, the least stiffness that makes none of its constraints softer."""
    return np.asarray(ratio(A**2, softness[:, None]).max(axis=0, initial=0.0))


def fill_stiffness(A: Array, stiffness: Array, softness: Array) -> Array:
    """A variable that costs nothing is made as stiff as the others in its constraints."""
    borrowed = borrowed_stiffness(A, softness)
    return np.where(stiffness > 0, stiffness, np.where(borrowed > 0, borrowed, 1.0))


def paper_steps(
    algorithm: Algorithm,
    given: StepSizes,
    A: Array,
    stiffness: Array,
    softness: Array,
    *,
    degree: float,
    heaviest: float,
    players: int,
) -> Steps:
    """Row sums of the paper's operators, once variables, constraints and weights are rescaled."""
    factor = min(1.0, 2 / players**0.5) / np.sqrt(softness)
    if given.nu is not None or given.sigma is not None:  # these are meant for the paper's own L
        factor, heaviest = np.ones(len(A)), 1.0
    scaled = factor[:, None] * np.abs(A) / np.sqrt(stiffness)
    gain = 1 / (heaviest * factor**2)
    use, mix = scaled.sum(axis=1) / factor**2, 2 * degree * gain
    reach = algorithm.reach
    if algorithm.splitting == "plain":
        metric = stiffness * (1 + scaled.sum(axis=0)) / reach
        nu, sigma = reach * gain / (2 * degree or 1), reach * ratio(1.0, use + 2 * mix, 1.0)
    else:
        metric = stiffness * (scaled.sum(axis=0) + 1 / reach)
        nu, sigma = gain / (2 * degree or 1), ratio(1.0, use + mix + mix / reach, 1.0)
    return _overridden(Steps(metric, nu, sigma, gain, stiffness, softness), given)


def first_response(A: Array, stiffness: Array, movable: Array) -> Array:
    """hᵢⱼ for `spprg-edge`: how far a player's use of a constraint moves per unit of its price.

    A large h gives long primal steps and short dual ones.
    """
    return ratio(A**2, stiffness) @ movable


def adapted(adaptation: Array, response: Array, use_moved: Array, price_moved: Array) -> Array:
    """Move h part of the way to the response that was seen, within limits, since that is noisy."""
    # While the price stands still we learn little, and it may yet have to move.
    unpriced = np.where((use_moved > 0) & (adaptation < 100), np.inf, 1.0)
    expected = price_moved * response
    seen = np.where(expected > 0, ratio(1.5 * use_moved, expected), unpriced)
    return np.asarray(np.clip(adaptation * np.sqrt(np.clip(seen, 1e-3, 100)), 1e-10, 1e8))


def edge_steps(
    algorithm: Algorithm,
    given: StepSizes,
    A: Array,
    curvature: Curvature,
    stiffness: Array,
    softness: Array,
    *,
    response: Array,
    typical: Array,
    degree: Array,
    diameter: Array,
    bends: Bends | None = None,
    flat: bool = True,
    diagonal: bool = False,
    synchronous: bool = True,
) -> Steps:
    """Any positive h and ρ are safe. `typical` is about Σh / Σ(degree + 1) in each graph.

    If all that limits the player is `flat`, a variable with a linear cost may take very long steps.
    """
    used = A.any(axis=1) | (bends.rows if bends else False)
    # An h far below the others' would slow this player and hardly lengthen its dual step.
    response = np.where(used, np.maximum(response, 0.2 * typical * (degree + 1)), 0.0)
    metric = curvature.bound / algorithm.reach + A.T @ ratio(A, response[:, None])
    linear = stiffness - curvature.diagonal_bound
    metric = metric + np.diag(
        1e-6 * linear + 1e-8 * stiffness if flat else linear + 1e-8 * stiffness
    )
    if bends:  # the remainder is in the forward operator, so both of its steps need room
        scaled = bends.spare / np.sqrt(stiffness)
        metric = metric + np.diag(stiffness * (ratio(scaled.sum(axis=1), response) @ scaled))
        response = response * (1 + bends.rows)
    if diagonal or len(metric) > _LARGEST_BLOCK or is_diagonal(metric):
        root = np.sqrt(stiffness)
        metric = root * (np.abs(metric) @ (1 / root))
    rho = 0.7 * typical * np.maximum(1.0, 0.6 * diameter)  # the last factor stands for 1/√λ₂
    if given.nu is not None:
        rho = np.full(len(A), given.nu)
    spectrum = np.where((diameter == 1) & synchronous, degree + 1, 2 * degree)  # bounds L
    sigma = 0.99 * ratio(1.0, response + rho * spectrum, 1.0)
    return _overridden(Steps(metric, rho, sigma, np.ones(len(A)), stiffness, softness), given)


def with_one_primal_step(steps: Steps) -> Steps:
    """The longest step that is safe for all of a player's variables."""
    metric = steps.metric
    steepest = metric.max() if metric.ndim == 1 else np.linalg.eigvalsh(metric)[-1]
    return replace(steps, metric=np.full(len(metric), steepest))


def _overridden(steps: Steps, given: StepSizes) -> Steps:
    variables, constraints = np.ones(len(steps.stiffness)), np.ones(len(steps.nu))
    return replace(
        steps,
        metric=steps.metric if given.alpha is None else variables / given.alpha,
        nu=steps.nu if given.nu is None else constraints * given.nu,
        sigma=steps.sigma if given.sigma is None else constraints * given.sigma,
    )
