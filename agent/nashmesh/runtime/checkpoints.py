"""A checkpoint as bytes: versioned, checksummed, and plain data that can never run code."""

import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import msgpack
import numpy as np

from nashmesh.algorithms.curvature import Curvature
from nashmesh.algorithms.guard import Caution
from nashmesh.algorithms.iteration import Iterate
from nashmesh.algorithms.oracle import Tally
from nashmesh.algorithms.steps import Steps
from nashmesh.algorithms.stopping import Gauge, Snapshot, Verdict
from nashmesh.errors import StateError
from nashmesh.protocol.ledger import Checkpoint
from nashmesh.protocol.link import Position, SavedLink
from nashmesh.protocol.outcome import Traffic
from nashmesh.protocol.solver import Progress
from nashmesh.protocol.survey import Edge, Layout
from nashmesh.protocol.tuning import Tuning

FORMAT = 1
_MAGIC = b"nashmesh state\n"
_DIGEST = hashlib.sha256().digest_size


@dataclass(frozen=True)
class SavedState:
    salt: bytes
    """Random, from the first start. With the fingerprint it makes the agent's epoch."""
    fingerprint: dict[str, str]
    """What the checkpoint was computed from."""
    checkpoint: Checkpoint | None = None


# The names of these classes and of their fields are the format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(SavedState, Checkpoint, SavedLink, Position, Traffic, Progress, Layout, Edge, Tuning),
        *(Curvature, Steps, Iterate, Tally, Caution, Snapshot, Verdict, Gauge),
    )
}


def encode(state: SavedState) -> bytes:
    return b"".join(pieces(state))


def pieces(state: SavedState) -> Iterator[bytes]:
    """The bytes a link at a time, since all of them at once would be an agent's peak of memory."""
    packer = msgpack.Packer(default=_flatten, strict_types=True)
    digest = hashlib.sha256()
    for piece in chain([_MAGIC, FORMAT.to_bytes(2, "little")], _packed(packer, state, depth=3)):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _packed(packer: msgpack.Packer, value: Any, depth: int) -> Iterator[bytes]:
    """What `packer.pack(value)` gives, with the outer levels taken apart."""
    parts: Iterable[object]
    if depth and type(value) is tuple:
        yield packer.pack_array_header(len(value))
        parts = value
    elif depth and dataclasses.is_dataclass(value):
        yield packer.pack_map_header(len(table := _table(value)))
        parts = chain.from_iterable(table.items())
    else:
        yield packer.pack(value)
        return
    for part in parts:
        yield from _packed(packer, part, depth - 1)


def decode(data: bytes) -> SavedState:
    content, digest = data[:-_DIGEST], data[-_DIGEST:]
    if not content.startswith(_MAGIC) or hashlib.sha256(content).digest() != digest:
        raise StateError("the checkpoint is damaged: its checksum is wrong")
    content = content.removeprefix(_MAGIC)
    if (version := int.from_bytes(content[:2], "little")) != FORMAT:
        raise StateError(
            f"the checkpoint has format {version}; this nashmesh reads format {FORMAT}"
        )
    try:
        state = msgpack.unpackb(content[2:], object_hook=_rebuild, use_list=False)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException) as error:
        raise StateError("the checkpoint is damaged: its content makes no sense") from error
    if not isinstance(state, SavedState):
        raise StateError("the checkpoint is damaged: it holds no state")
    return state


def _flatten(value: Any) -> object:
    if isinstance(value, np.ndarray):
        kind = "<f8" if value.dtype.kind == "f" else "<i8"
        return {"": kind, "shape": list(value.shape), "data": value.astype(kind).tobytes()}
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is tuple:
        return list(value)
    if type(value) is int:  # too large for MessagePack, as a count of samples can be
        return {"": "int", "digits": str(value)}
    return _table(value)


def _table(value: Any) -> dict[str, object]:
    fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
    return {"": type(value).__name__, **fields}


def _rebuild(table: dict[str, Any]) -> object:
    match kind := table.pop("", None):
        case None:
            return table
        case "int":
            return int(table["digits"])
        case "<f8" | "<i8":
            native = np.float64 if kind == "<f8" else np.intp
            return np.frombuffer(table["data"], kind).reshape(table["shape"]).astype(native)
    return _RECORDS[kind](**table)
