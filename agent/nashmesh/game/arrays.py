"""The array types used throughout. Arrays are never changed in place once they are shared."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


def ratio(top: Array | float, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    out = np.full(np.broadcast(top, bottom).shape, otherwise)
    np.divide(top, bottom, out=out, where=bottom > 0)
    return out


def is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)))


def is_convex(Q: Array) -> bool:
    """Whether a symmetric matrix has no negative eigenvalue beyond rounding, in any units."""
    if is_diagonal(Q):
        return bool((np.diag(Q) >= 0).all())
    scale = np.sqrt(np.abs(np.diag(Q)))
    if Q[scale == 0].any():
        return False
    scale = np.where(scale > 0, scale, 1.0)
    return bool(np.linalg.eigvalsh(Q / np.outer(scale, scale))[0] > -1e-9)
