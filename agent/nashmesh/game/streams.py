"""Whether this NumPy draws the samples that others do. It promises that only within a version."""

from collections.abc import Callable, Iterable
from functools import cache
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from nashmesh.game.uncertainty import Noise, Normal, Rows, Uniform

USUAL = "those of NumPy 2.4"
_LAWS = {
    Normal: ("normal",),
    Uniform: ("uniform", "binomial"),
    Rows: ("integer", "binomial", "multinomial"),
}
_Draw = Callable[["np.random.Generator"], NDArray[np.generic]]
_TRIALS: dict[str, tuple[_Draw, int]] = {
    "normal": (lambda rng: rng.standard_normal(50).astype("<f4"), 0x883231B7),
    "uniform": (lambda rng: rng.random(50).astype("<f8"), 0x72999616),
    "integer": (lambda rng: rng.integers(365, size=50).astype("<i8"), 0xAF2F6ABF),
    # NumPy 2.5 changed about one in 10,000 of these.
    "binomial": (lambda rng: rng.binomial(1000, 0.5, 5000).astype("<i8"), 0x958DCB25),
    "multinomial": (lambda rng: rng.multinomial(40, [0.125] * 8).astype("<i8"), 0x080A15CA),
}
"""For each stream, something to draw 20 times, and its usual checksum."""


def streams(noise: Iterable[Noise]) -> dict[str, str]:
    """For each stream that these sources use, words that are equal where its samples are."""
    return {name: _kind(name) for source in noise for name in _LAWS[type(source)]}


def try_all() -> None:
    """Now, so that processes forked from this one need not."""
    for name in _TRIALS:
        _kind(name)


@cache
def _kind(name: str) -> str:
    (draw, usual), rng, checksum = _TRIALS[name], np.random.Generator(np.random.Philox(0)), 0
    for _ in range(20):
        checksum = crc32(draw(rng).tobytes(), checksum)
    return USUAL if checksum == usual else f"those of another NumPy (checksum {checksum:08x})"
