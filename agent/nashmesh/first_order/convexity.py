"""Whether a cost given as code curves downwards at a point. Only a gradient that falls is proof."""

from functools import partial

import numpy as np

from nashmesh.first_order.code_oracle import CodeOracle
from nashmesh.first_order.jacobian import differences, probe_steps
from nashmesh.game.arrays import Array
from nashmesh.game.costs import UserCodeError
from nashmesh.game.player import Player

_MOVES = 1e-3, -1e-3, 0.03, -0.03  # the wide ones see a maximum that is flat on top
_ROUNDING, _STANDARD_ERRORS = 1e-6, 6


def curves_down(player: Player, oracle: CodeOracle, x: Array, stiffness: Array) -> bool:
    others, here = oracle.others, oracle.probe_chunks(x, oracle.others)
    unit = np.abs(probe_steps(player, x, 1e-3)) / 1e-3
    project = player.local.descent(np.where(unit > 0, unit, 1.0) ** -2)
    for direction in _directions(player, oracle, x, unit):
        for length in _MOVES:
            move = (there := project(x + length * direction, 0 * x, 0.0)) - x
            if not (np.abs(move) > _ROUNDING * unit).any():
                continue
            try:
                rises = (oracle.probe_chunks(there, others) - here) @ move
            except UserCodeError:  # the run itself never went there
                continue
            noise = _STANDARD_ERRORS * rises.std() / np.sqrt(len(rises))
            rounding = _ROUNDING * (stiffness @ move**2 + np.abs(here.mean(axis=0)) @ np.abs(move))
            if rises.mean() < -noise - rounding:
                return True
    return False


def _directions(player: Player, oracle: CodeOracle, x: Array, unit: Array) -> list[Array]:
    """Each variable alone, and the direction of least curvature within the player's equalities."""
    local, gradient = player.local, partial(oracle.probe, others=oracle.others)
    hessian = differences(gradient, x, probe_steps(player, x)) * np.outer(unit, unit)
    sizes = np.sqrt(np.abs(hessian).max(axis=1))
    sizes = np.where(sizes > 0, sizes, 1.0)
    rows = local.rows[local.row_lower == local.row_upper] * unit / sizes
    within = np.eye(len(x)) - np.linalg.pinv(rows) @ rows
    _, vectors = np.linalg.eigh(within @ ((hessian + hessian.T) / np.outer(sizes, sizes)) @ within)
    least = vectors[:, 0] / sizes
    return [*np.diag(unit), unit * least / np.abs(least).max()]
