"""The functions of robots.toml. They are plain NumPy, which nashmesh differentiates."""

from collections.abc import Mapping

import numpy as np

from nashmesh.game.arrays import Array


def cost(x: Array, others: Mapping[str, Array], xi: Array, closeness: float) -> np.floating:
    """The squared distance to a target that it sees with noise, and a pull to its neighbours."""
    to_target = np.mean(np.sum((x - xi) ** 2, axis=1))
    to_others = sum(np.sum((x - one) ** 2) for one in others.values())
    total: np.floating = to_target + closeness * to_others
    return total


def squared_distance(x: Mapping[str, Array]) -> np.floating:
    """A function of several players gets their decisions by name, in the order of `players`."""
    one, other = x.values()
    return np.sum((one - other) ** 2)
