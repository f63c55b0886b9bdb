"""A checkpoint as bytes: versioned, checksummed, and plain data that can never run code."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import msgpack

from nashmesh.errors import StateError
from nashmesh.methods import PROGRESS
from nashmesh.protocol.ledger import Checkpoint, Stage
from nashmesh.protocol.link import SavedLink, StreamPosition
from nashmesh.protocol.rounds import Traffic
from nashmesh.records.schema import BYTES, INTEGER, TEXT, ByName, Fields, Many, Maybe

FORMAT = 5
_MAGIC = b"nashmesh state\n"
_DIGEST = hashlib.sha256().digest_size


@dataclass(frozen=True)
class SavedState:
    salt: bytes
    """Drawn at the first start. The agent's epoch, keys and secret path derive from it."""
    fingerprint: dict[str, str]
    """What the checkpoint was computed from."""
    checkpoint: Checkpoint | None = None


_LINK = Fields(
    SavedLink,
    peer=INTEGER,
    position=Fields(StreamPosition, used=INTEGER, used_sum=INTEGER, sent=INTEGER, sent_sum=INTEGER),
    outbox=Many(BYTES),
)
_CHECKPOINT = Fields(
    Checkpoint,
    progress=PROGRESS,
    traffic=Fields(Traffic, rounds=INTEGER, messages=INTEGER),
    links=Many(_LINK),
    stage=INTEGER,
)
_STATE = Fields(SavedState, salt=BYTES, fingerprint=ByName(TEXT), checkpoint=Maybe(_CHECKPOINT))


def encode(state: SavedState) -> bytes:
    return b"".join(pieces(state))


def pieces(state: SavedState) -> Iterator[bytes]:
    """Encode one link at a time, since the whole file would be an agent's peak of memory."""
    digest, body = hashlib.sha256(), _packed(msgpack.Packer(), _STATE.write(state), depth=3)
    for piece in chain([_MAGIC, FORMAT.to_bytes(2, "little")], body):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _packed(packer: msgpack.Packer, value: Any, depth: int) -> Iterator[bytes]:
    """What `packer.pack(value)` gives, with the outer levels taken apart."""
    parts: Iterable[object]
    if depth and isinstance(value, tuple):
        yield packer.pack_array_header(len(value))
        parts = value
    elif depth and isinstance(value, dict):
        yield packer.pack_map_header(len(value))
        parts = chain.from_iterable(value.items())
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
    if (version := int.from_bytes(content[:2], "little")) not in range(1, FORMAT + 1):
        raise StateError(
            f"the checkpoint has format {version}; this nashmesh reads formats 1 to {FORMAT}"
        )
    hook = _from_format_1 if version == 1 else None
    try:
        stored = msgpack.unpackb(content[2:], object_hook=hook, use_list=False)
        stored = _from_format_2(stored) if version == 2 else stored
        stored = _from_format_3(stored) if version <= 3 else stored
        state: SavedState = _STATE.read(_from_format_4(stored) if version <= 4 else stored)
    except (ValueError, TypeError, KeyError, msgpack.UnpackException) as error:
        raise StateError("the checkpoint is damaged: its content makes no sense") from error
    return state


def _from_format_4(stored: dict[str, Any]) -> dict[str, Any]:
    """Up to format 4, the seed of a `newton` player's path did not depend on the salt.

    A checkpoint holds that seed, so its run goes on. A player without a checkpoint would now send
    other numbers under the masks that it has already used, so it gets a new salt and new keys.
    """
    if stored["checkpoint"] is None and stored["fingerprint"]["algorithm"] == '"newton"':
        return stored | {"salt": hashlib.sha256(stored["salt"]).digest()}
    return stored


def _from_format_3(stored: dict[str, Any]) -> dict[str, Any]:
    checkpoint = stored["checkpoint"]
    if checkpoint is None or checkpoint["progress"]["solver"] != "first-order":
        return stored
    from nashmesh.first_order.progress import from_format_3

    return stored | {"checkpoint": checkpoint | {"progress": from_format_3(checkpoint["progress"])}}


def _from_format_2(stored: dict[str, Any]) -> dict[str, Any]:
    """`newton` had other arithmetic then, so a run that has not ended starts again as a new one."""
    checkpoint = stored["checkpoint"]
    if checkpoint is None or checkpoint["progress"]["solver"] != "newton":
        return stored
    if checkpoint["stage"] == Stage.RUNNING:
        return stored | {"checkpoint": None, "salt": hashlib.sha256(stored["salt"]).digest()}
    from nashmesh.newton.progress import finished_from_format_2

    progress = finished_from_format_2(checkpoint["progress"]) | {"solver": "newton-2"}
    return stored | {"checkpoint": checkpoint | {"progress": progress}}


def _from_format_1(table: dict[str, Any]) -> object:
    """Format 1 had the same keys, and stored each table's type under the empty key."""
    match kind := table.pop("", None):
        case "int":
            return table["digits"]
        case "<f8" | "<i8":
            return table | {"type": kind}
        case "Progress":
            from nashmesh.first_order.progress import FORMAT_1

            return table | {"solver": "first-order"} | FORMAT_1
    return table
