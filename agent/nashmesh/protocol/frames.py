"""The bytes on an edge topic. docs/protocol.md has the layout."""

import struct
from enum import IntEnum
from typing import NamedTuple
from zlib import crc32

import msgpack
from pydantic import ConfigDict, TypeAdapter

VERSION = 1
MAX_FRAME = 4 * 2**20
_MAGIC = b"nm"
_HEADER = struct.Struct("<2sBBQQII")
_CHECKSUM = 4


class Kind(IntEnum):
    DATA = 0
    """One round's entry."""
    ASK = 1
    """Asks for what the sender lacks. Sent to an unknown receiver, it also opens the edge."""
    ANSWER = 2
    REFUSE = 3
    """Says that the sender is in a run with another agent of the receiver's name."""
    ABORT = 4
    """Says that the run cannot go on, for the reason in the body."""
    PING = 5
    """Comes from `agent --check`, outside any run."""
    PONG = 6
    """A hello; or, if `number` is 1, a piece of one."""
    PIECE = 7
    """Part of an entry that is too large for DATA."""
    PULL = 8
    """Asks for certain pieces of a large entry."""


ONLY_TELL = 1
"""As the number of an ASK without entries, this asks what was sent, and for no resend."""
_LAST_KIND = int(max(Kind))


class BadFrameError(Exception):
    """A frame that is dropped. The argument names the counter to raise."""


class VersionError(Exception):
    """An intact frame of another protocol version, which is its argument."""


class Frame(NamedTuple):
    kind: int
    sender: int
    """The sender's epoch: a random number that lasts as long as its state does."""
    receiver: int
    """The receiver's epoch, or 0 if the sender has not heard from it."""
    number: int
    """The number on this edge of the first entry carried. In an ASK, see `ONLY_TELL`."""
    durable: int
    """How many of the receiver's entries the sender's checkpoint has passed."""
    body: bytes


class Note(NamedTuple):
    """The body of ASK and ANSWER: where the sender stands on this edge."""

    have: int
    sent: int
    oldest: int
    """The first entry that the sender can still resend."""
    stage: int
    stamp: float
    """The asker's clock, which the answer echoes."""
    silent: list[str]
    """The players that the sender is ultimately waiting for."""
    entries: list[bytes]

    def encode(self) -> bytes:
        return bytes(msgpack.packb(self))

    @staticmethod
    def decode(body: bytes) -> "Note":
        try:
            note = Note(*_NOTE.validate_python(tuple(msgpack.unpackb(body, max_array_len=1024))))
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise BadFrameError("malformed") from error
        counts_fit = 0 <= note.oldest <= note.sent < 2**32 and 0 <= note.have < 2**32
        if not (counts_fit and 0 <= note.stage <= 2):
            raise BadFrameError("malformed")
        return note._replace(silent=[name[:100] for name in note.silent[:5]])


_NOTE = TypeAdapter(
    tuple[int, int, int, int, float, list[str], list[bytes]],
    config=ConfigDict(strict=True, allow_inf_nan=False),
)


def encode(kind: int, sender: int, receiver: int, number: int, durable: int, body: bytes) -> bytes:
    data = _HEADER.pack(_MAGIC, VERSION, kind, sender, receiver, number, durable) + body
    return data + crc32(data).to_bytes(_CHECKSUM, "little")


def decode(data: bytes) -> Frame:
    if len(data) > MAX_FRAME:
        raise BadFrameError("oversized")
    # The CRC-32 of any data followed by its own CRC-32 is this constant.
    if len(data) < _HEADER.size + _CHECKSUM or crc32(data) != 0x2144DF1C:
        raise BadFrameError("malformed")
    magic, version, kind, sender, receiver, number, durable = _HEADER.unpack_from(data)
    if magic == _MAGIC and version != VERSION:
        raise VersionError(version)
    if magic != _MAGIC or kind > _LAST_KIND or not sender:
        raise BadFrameError("malformed")
    return Frame(kind, sender, receiver, number, durable, data[_HEADER.size : -_CHECKSUM])
