"""The named arrays of a `Send`, as bytes and back.

A body is a line of JSON with each array's name, type and shape, and then the arrays themselves.
An empty body stands for no message.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeInt, TypeAdapter

from nashmesh.first_order.payloads import Sent
from nashmesh.game.arrays import Array
from nashmesh.protocol.rounds import Round, each
from nashmesh.solver.exchange import WIRE_FLOAT, encode

Named = Mapping[str, NDArray[Any]]
LARGEST_MESSAGE = 2**21  # bytes
_TYPES = {
    np.dtype(kind).newbyteorder("<").str
    for kind in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
}
_HEADER = TypeAdapter(list[tuple[str, str, list[NonNegativeInt]]])


def can_be_sent(array: NDArray[Any]) -> bool:
    return array.dtype.newbyteorder("<").str in _TYPES


def body_of(arrays: Named) -> bytes:
    if not arrays:
        return b""
    little = {name: one.astype(one.dtype.newbyteorder("<")) for name, one in arrays.items()}
    header = json.dumps([[name, one.dtype.str, one.shape] for name, one in little.items()])
    return b"".join([header.encode(), b"\n", *(one.tobytes() for one in little.values())])


def arrays_of(body: bytes) -> dict[str, Array]:
    """Decode a body. Raises ValueError if the bytes are malformed."""
    header, _, data = body.partition(b"\n")
    arrays, offset = {}, 0
    for name, kind, shape in _HEADER.validate_json(header):
        if kind not in _TYPES or math.prod(shape) > len(data):
            raise ValueError("not an array of numbers")
        array = np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape)
        if not np.isfinite(array).all():
            raise ValueError("not finite")
        arrays[name], offset = array.astype(array.dtype.newbyteorder("=")), offset + array.nbytes
    return arrays


def sent_in(messages: Sequence[Named]) -> Sent:
    size = sum(array.nbytes for message in messages for array in message.values())
    return Sent(sum(map(bool, messages)), size)


def round_of(messages: Sequence[Named], measured: Array, stamp: bytes) -> Round:
    """A round on every link, since the stopping rule's measurements must spread even in silence.

    The round gives each neighbour's measurements and body, or None if a neighbour is in another
    exchange.
    """
    head = stamp + encode(measured)

    def parse(payload: bytes) -> tuple[Array, bytes] | None:
        if not payload.startswith(stamp):
            return None
        theirs = np.frombuffer(payload, WIRE_FLOAT, len(measured), len(stamp))
        if not np.isfinite(theirs).all():
            raise ValueError("not finite")
        if body := payload[len(head) :]:
            arrays_of(body)
        return theirs, body

    payloads = [head + body_of(one) for one in messages]
    return Round.exchange(range(len(messages)), payloads, each(parse))
