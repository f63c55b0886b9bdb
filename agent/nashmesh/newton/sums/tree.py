"""A player's links as a spanning tree, and one sweep up and down it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import msgpack

from nashmesh.protocol.rounds import Reader, Round, Rounds, each
from nashmesh.records.schema import FLAG, INTEGER, TEXT, Fields, Schema

T = TypeVar("T")


class Tree(NamedTuple):
    """A player's parent and children, as indices into its neighbours."""

    parent: int | None = None
    children: tuple[int, ...] = ()

    def gather(self, read: Reader) -> Rounds[Any]:
        """What `read` makes of a payload from each child."""
        return (yield Round(senders=self.children, read=read)) if self.children else read([])

    def report(self, payload: bytes) -> Rounds[None]:
        assert self.parent is not None
        yield Round([self.parent], [payload])

    def hear(self, parse: Callable[[bytes], T]) -> Rounds[T]:
        assert self.parent is not None
        heard: list[T] = yield Round(senders=[self.parent], read=each(parse))
        return heard[0]

    def tell(self, payloads: Sequence[bytes]) -> Rounds[None]:
        if self.children:
            yield Round(self.children, payloads)


def pack(schema: Schema, value: object) -> bytes:
    return bytes(msgpack.packb(schema.write(value)))


def parser(schema: Schema) -> Callable[[bytes], Any]:
    def parse(payload: bytes) -> Any:
        try:
            return schema.read(msgpack.unpackb(payload, use_list=False))
        except (TypeError, KeyError, msgpack.UnpackException) as error:
            raise ValueError from error

    return parse


class _Candidacy(NamedTuple):
    rank: int
    root: str
    """The best candidate that the sender has heard of."""
    child: bool = False
    """Whether the sender heard of that candidate from the receiver."""
    settled: bool = False
    """Whether all players below the sender, and their neighbours, have the same candidate."""
    last: bool = False


_BALLOT = Fields(_Candidacy, rank=INTEGER, root=TEXT, child=FLAG, settled=FLAG, last=FLAG)


def elect(name: str, rank: int, links: int) -> Rounds[Tree]:
    """Find the breadth-first tree from the player of lowest rank and name, in a connected graph.

    Each player passes on the best candidate that it has heard of. So only the best of all ever
    hears that every player has settled on it.
    """
    best, parent, settled, everybody = (rank, name), None, False, range(links)
    read = each(parser(_BALLOT))

    def ballots(last: bool) -> list[bytes]:
        return [pack(_BALLOT, _Candidacy(*best, k == parent, settled, last)) for k in everybody]

    heard: list[_Candidacy] = []
    while not (any(one.last for one in heard) or (settled and parent is None)):
        heard = yield Round.exchange(everybody, ballots(last=False), read)
        for link, one in enumerate(heard):
            if one[:2] < best:
                best, parent = one[:2], link
        settled = all(one[:2] == best and (one.settled or not one.child) for one in heard)
    tree = Tree(parent, tuple(link for link, one in enumerate(heard) if one.child))
    yield Round(everybody, ballots(last=True))
    talking = [link for link, one in enumerate(heard) if not one.last]
    while talking:
        heard = yield Round(senders=talking, read=read)
        talking = [link for link, one in zip(talking, heard, strict=True) if not one.last]
    return tree
