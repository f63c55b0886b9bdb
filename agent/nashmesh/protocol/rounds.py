"""Synchronous rounds, as an agent's program sees them: send to neighbours, then hear from all."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array

T = TypeVar("T")

WIRE_FLOAT = np.dtype("<f8")
ABSENT = -1e300
"""Stands for "no value" in a search for the largest, since messages must be finite."""


class BadPayloadError(Exception):
    """One of a round's payloads does not fit the round."""

    def __init__(self, position: int, cause: str) -> None:
        self.position, self.cause = position, cause


class Round(NamedTuple):
    links: Sequence[int]
    """Indices into the player's neighbours. Each gets one payload and sends one."""
    payloads: Sequence[bytes]
    read: Callable[[Sequence[bytes]], Any]
    """Decodes the neighbours' payloads, or raises BadPayloadError. It changes nothing."""


Program = Generator[Round, Any, T]
"""Yields rounds, and is sent what `read` makes of each."""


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


def swap(outgoing: Sequence[Array], sizes: Sequence[int]) -> Program[list[Array]]:
    """Send each neighbour an array, and get one of the given size from each."""
    if not all(np.isfinite(values).all() for values in outgoing):
        raise InputError("the game's numbers are too far apart in size: their ratios overflow")
    lengths = [WIRE_FLOAT.itemsize * size for size in sizes]
    payloads = [encode(values) for values in outgoing]
    heard = yield Round(range(len(sizes)), payloads, lambda got: decode(got, lengths))
    return np.split(heard, np.cumsum(sizes)[:-1]) if sizes else []


def largest(values: Array, links: int, diameter: int) -> Program[Array]:
    """The entrywise maximum over all players, which everybody has after `diameter` rounds."""
    lengths = [WIRE_FLOAT.itemsize * values.size] * links
    for _ in range(diameter):
        heard = yield Round(
            range(links), [encode(values)] * links, lambda got: decode(got, lengths)
        )
        values = np.maximum(values, heard.reshape(links, *values.shape).max(axis=0))
    return values


def each(parse: Callable[[bytes], T]) -> Callable[[Sequence[bytes]], list[T]]:
    """A `read` that parses payload by payload. `parse` raises ValueError."""

    def read(payloads: Sequence[bytes]) -> list[T]:
        parsed = []
        for position, payload in enumerate(payloads):
            try:
                parsed.append(parse(payload))
            except ValueError as error:
                raise BadPayloadError(position, "malformed") from error
        return parsed

    return read
