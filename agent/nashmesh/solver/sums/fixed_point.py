"""Numbers as 64-bit words whose sum is exact, whatever the order and whatever masks cancel in it.

A number is a few signed digits of 46 bits, one to a word. The spare bits take the sum of 65,535
addends, so nothing is ever carried.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nashmesh.game.arrays import Array, Indices

Words = NDArray[np.uint64]
WORD = np.dtype("<u8")
LEVELS = 256
_BITS = 46


class Format(NamedTuple):
    digits: int
    top: int
    """Numbers lie below 2 to this power."""

    def fits(self, values: Array) -> bool:
        return bool(np.abs(values).max(initial=0.0) < 2.0**self.top)

    def words(self, values: Array) -> Words:
        """Each row of numbers becomes a longer row of digits."""
        leading = np.trunc(values[..., None] * self._shifts)
        leading[..., 1:] -= leading[..., :-1] * 2.0**_BITS
        return (
            leading.astype(np.int64, order="C")
            .view(np.uint64)
            .reshape(len(values), values.shape[1] * self.digits)
        )

    def values(self, words: Words) -> Array:
        digits = words.view(np.int64).reshape(
            len(words), words.shape[1] // self.digits, self.digits
        )
        return np.asarray((digits / self._shifts).sum(axis=-1))

    @property
    def _shifts(self) -> Array:
        return np.ldexp(1.0, _BITS * np.arange(1, self.digits + 1) - self.top)


ANY = Format(16, 368)
"""For a number of unknown size."""
ROUGHLY_ONE = Format(5, 100)
NEARLY_ONE = Format(3, 52)


def marks(levels: Indices) -> Words:
    """For each level, counters of 16 bits with a 1 at it. Their sum shows the least of them."""
    counters = np.zeros((len(levels), LEVELS), "<u2")
    counters[np.arange(len(levels)), levels] = 1
    return counters.view(WORD).ravel()


def least_marks(words: Words) -> Indices:
    return np.asarray((words.astype(WORD).view("<u2").reshape(-1, LEVELS) > 0).argmax(axis=1))
