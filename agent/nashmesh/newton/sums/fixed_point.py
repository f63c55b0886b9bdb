"""Numbers as 64-bit words whose sum is exact, whatever the order and whatever masks cancel in it.

A number is a few signed digits of 46 bits, one to a word. The spare bits take the sum of 65,535
addends, so nothing is ever carried.
"""

import numpy as np
from numpy.typing import NDArray

from nashmesh.game.arrays import Array, Indices

Words = NDArray[np.uint64]
WORD = np.dtype("<u8")
LEVELS = 256
MAX_ADDENDS = 65_535
_BITS = 46
_MARKS = np.eye(LEVELS, dtype="<u2").view(WORD)


class Format:
    """A layout of digits for numbers below 2 to the power `top`."""

    def __init__(self, digits: int, top: int) -> None:
        self.digits, self._limit = digits, 2.0**top
        self._shifts = np.ldexp(1.0, _BITS * np.arange(1, digits + 1) - top)

    def words(self, values: Array) -> Words:
        """Each row of numbers becomes a longer row of digits. Raises OverflowError."""
        if not np.abs(values).max(initial=0.0) < self._limit:
            raise OverflowError
        leading = np.trunc(np.multiply.outer(self._shifts, values))
        leading[1:] -= leading[:-1] * 2.0**_BITS
        digits = leading.transpose(1, 2, 0).astype(np.int64, order="C")
        return digits.view(np.uint64).reshape(len(values), values.shape[1] * self.digits)

    def values(self, words: Words) -> Array:
        shape = len(words), words.shape[1] // self.digits, self.digits
        return np.asarray((words.view(np.int64).reshape(shape) / self._shifts).sum(axis=-1))


ANY = Format(16, 368)
"""The format of a number of unknown size."""
SCALED_ROW = Format(5, 100)
"""The format of a vector's entry, divided by its row's typical size."""
SCALED_PAIR = Format(3, 52)
"""The format of a matrix's entry, scaled by the last diagonal."""


def marks(levels: Indices) -> Words:
    """Mark each level with a 1 in a row of 16-bit counters. Summed rows show the least level."""
    return _MARKS[levels].ravel()


def least_marks(words: Words) -> Indices:
    return np.asarray((words.astype(WORD).view("<u2").reshape(-1, LEVELS) > 0).argmax(axis=1))
