"""The hello that answers a PING, in as many PONGs as it takes."""

from nashmesh.protocol import frames, pieces
from nashmesh.protocol.frames import Frame, Kind
from nashmesh.protocol.link import LARGEST_PAYLOAD


def pongs(hello: bytes, sender: int, receiver: int) -> list[bytes]:
    large = len(hello) > pieces.SIZE
    bodies = pieces.cut(hello) if large else [hello]
    return [frames.encode(Kind.PONG, sender, receiver, large, 0, body) for body in bodies]


def hello_in(pong: Frame, reassembler: pieces.Reassembler) -> bytes | None:
    """Return the hello in a PONG, or None while some of its pieces are missing."""
    if not pong.number:  # this PONG holds the whole hello
        return pong.body
    return reassembler.add(pieces.Piece.decode(pong.body, LARGEST_PAYLOAD))
