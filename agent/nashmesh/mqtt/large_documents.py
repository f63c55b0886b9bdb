"""Documents of any size on a topic: a small one as it is, a large one compressed and in pieces."""

import zlib

from nashmesh.protocol import pieces
from nashmesh.protocol.frames import BadFrameError

LARGEST = 2**26
_MARK = b"\0z"  # no text starts with these bytes


def pack(document: bytes) -> list[bytes]:
    if len(document) <= pieces.SIZE:
        return [document]
    return [_MARK + piece for piece in pieces.cut(zlib.compress(document, 1))]


class Unpacker:
    """Puts together the documents of one sender."""

    def __init__(self) -> None:
        self._reassembler = pieces.Reassembler()

    def add(self, payload: bytes) -> bytes | None:
        """The document that this payload completes, if any. Raises ValueError."""
        if not payload.startswith(_MARK):
            return payload
        try:
            packed = self._reassembler.add(pieces.Piece.decode(payload[len(_MARK) :], LARGEST))
            return packed and zlib.decompressobj().decompress(packed, LARGEST)
        except (BadFrameError, zlib.error) as error:
            raise ValueError("not a piece of a document") from error
