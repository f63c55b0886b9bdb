"""Cutting what is too large for one packet, and putting it together again."""

import struct
from collections import Counter
from typing import NamedTuple
from zlib import crc32

from nashmesh.protocol.frames import BadFrameError

SIZE = 12_000
"""With its headers and the longest topic, this much fits a packet of 16,000 bytes."""
_HEADER = struct.Struct("<IHH")


class Piece(NamedTuple):
    tag: int
    """A number that is the same in all pieces of one payload."""
    place: int
    total: int
    data: bytes

    @staticmethod
    def of(whole: bytes, place: int, tag: int = 0) -> "Piece":
        return Piece(tag, place, count(len(whole)), whole[place * SIZE : (place + 1) * SIZE])

    def encode(self) -> bytes:
        return _HEADER.pack(self.tag, self.place, self.total) + self.data

    @staticmethod
    def decode(body: bytes, largest: int) -> "Piece":
        """Read a piece of a payload that has at most `largest` bytes."""
        if not _HEADER.size < len(body) <= _HEADER.size + SIZE:
            raise BadFrameError("malformed")
        tag, place, total = _HEADER.unpack_from(body)
        if place >= total:
            raise BadFrameError("malformed")
        if total > count(largest):
            raise BadFrameError("oversized")
        return Piece(tag, place, total, body[_HEADER.size :])


def count(size: int) -> int:
    return -(-size // SIZE)


def cut(whole: bytes) -> list[bytes]:
    tag = crc32(whole)
    return [Piece.of(whole, place, tag).encode() for place in range(count(len(whole)))]


class Reassembler:
    """Joins pieces, which may come in any order, twice, or mixed with another payload's."""

    def __init__(self) -> None:
        self._pieces: dict[int, Piece] = {}
        self._found: Counter[tuple[int, int]] = Counter()

    def __contains__(self, place: int) -> bool:
        return place in self._pieces

    def add(self, piece: Piece) -> bytes | None:
        """Return the whole payload if this piece completes it, and then start afresh."""
        if old := self._pieces.get(piece.place):
            self._found -= Counter([(old.tag, old.total)])
        self._pieces[piece.place] = piece
        self._found[piece.tag, piece.total] += 1
        if self._found[piece.tag, piece.total] < piece.total:
            return None
        whole = b"".join(self._pieces[place].data for place in range(piece.total))
        self._pieces.clear()
        self._found.clear()
        return whole
