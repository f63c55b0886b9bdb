"""A quick search for rows that no point can meet, so that an error can name their devices."""

import numpy as np

from nashmesh.game.arrays import Array, Indices
from nashmesh.game.sparse import Sparse

_PASSES, _ROUNDING = 4, 1e-9


def impossible_rows(rows: Sparse, sides: tuple[Array, Array], box: tuple[Array, Array]) -> Indices:
    """By tightening the bounds from each row in turn. Finding none proves nothing."""
    A = Sparse.stacked(rows.shape[1], [rows, rows.scaled(-1.0)]).tidied()
    most, (lower, upper) = np.append(sides[1], -sides[0]), (box[0].copy(), box[1].copy())
    rising = A.values > 0
    with np.errstate(invalid="ignore"):  # infinite bounds give NaN, which fmin and fmax pass over
        for _ in range(_PASSES):
            best = np.where(rising, lower[A.columns], upper[A.columns])
            terms = A.values * best
            least, size = (np.bincount(A.rows, one, len(most)) for one in (terms, abs(terms)))
            slack = most - least + _ROUNDING * (size + np.abs(most))
            if (slack < 0).any():
                return np.flatnonzero(slack < 0) % rows.shape[0]
            furthest = best + slack[A.rows] / A.values
            np.fmin.at(upper, A.columns[rising], furthest[rising])
            np.fmax.at(lower, A.columns[~rising], furthest[~rising])
    return np.zeros(0, np.intp)
