"""The functions of power_control.toml. They are plain NumPy, which nashmesh differentiates."""

from collections.abc import Mapping

import numpy as np

from nashmesh.game.arrays import Array


def power(x: Array, others: Mapping[str, Array], xi: None) -> np.floating:
    return np.sum(x)


def rate(
    x: Mapping[str, Array], link: str, gains: Mapping[str, list[float]], noise: float
) -> np.floating:
    """Shannon's rate of one link over all channels, in bits. It is concave in that link's power."""
    received = {name: np.array(gains[name]) * sent for name, sent in x.items()}
    interference = sum(one for name, one in received.items() if name != link)
    bits: np.floating = np.sum(np.log2(1 + received[link] / (noise + interference)))
    return bits
