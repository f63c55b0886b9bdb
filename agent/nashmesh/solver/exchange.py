"""Rounds in which all neighbours trade arrays of floats."""

from collections.abc import Sequence

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.protocol.rounds import BadPayloadError, Round, Rounds

WIRE_FLOAT = np.dtype("<f8")
ABSENT = -1e300
"""Stands for "no value" in a search for the largest, since messages must be finite."""


def encode(values: Array) -> bytes:
    return values.astype(WIRE_FLOAT, copy=False).tobytes()


def decode(payloads: Sequence[bytes], lengths: list[int]) -> Array:
    """All of a round's numbers in one array. `lengths` has each payload's size in bytes."""
    data = b"".join(payloads)
    # The usual case, without NumPy: no float is infinite or NaN if none has its top byte full.
    top_bytes = data[7::8]
    if list(map(len, payloads)) != lengths or 0x7F in top_bytes or 0xFF in top_bytes:
        for position, (payload, length) in enumerate(zip(payloads, lengths, strict=True)):
            if len(payload) != length:
                raise BadPayloadError(position, "malformed")
            if not np.isfinite(np.frombuffer(payload, WIRE_FLOAT)).all():
                raise BadPayloadError(position, "non_finite")
    return np.frombuffer(data, WIRE_FLOAT)


def swap(outgoing: Sequence[Array], sizes: Sequence[int]) -> Rounds[list[Array]]:
    """Send each neighbour an array, and get one of the given size from each."""
    if not all(np.isfinite(values).all() for values in outgoing):
        raise InputError("the game's numbers are too far apart in size: their ratios overflow")
    lengths = [WIRE_FLOAT.itemsize * size for size in sizes]
    payloads = [encode(values) for values in outgoing]
    heard = yield Round.exchange(range(len(sizes)), payloads, lambda got: decode(got, lengths))
    return np.split(heard, np.cumsum(sizes)[:-1]) if sizes else []


def largest(values: Array, links: int, diameter: int) -> Rounds[Array]:
    """The entrywise maximum over all players, which everybody has after `diameter` rounds."""
    lengths = [WIRE_FLOAT.itemsize * values.size] * links
    for _ in range(diameter):
        heard = yield Round.exchange(
            range(links), [encode(values)] * links, lambda got: decode(got, lengths)
        )
        values = np.maximum(values, heard.reshape(links, *values.shape).max(axis=0))
    return values
