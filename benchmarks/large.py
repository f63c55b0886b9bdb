"""One large payload on one link, through a real broker."""

import asyncio
import os
from collections.abc import Sequence
from time import monotonic
from types import SimpleNamespace

from harness import table
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.mqtt.transport import Connection
from nashmesh.protocol.node import Node
from nashmesh.protocol.rounds import Round, Rounds
from nashmesh.runtime import loop


class End:
    """a sends the payload, and b receives it."""

    def __init__(self, name: str, other: str, payload: bytes, port: int) -> None:
        def run(_nonce: int) -> Rounds[None]:
            yield Round.exchange([0], [b"hello"], tuple)
            got: Sequence[bytes] = (
                yield Round([0], [payload]) if name == "a" else Round(senders=[0])
            )
            self.arrived.set_result(all(one == payload for one in got))

        program = SimpleNamespace(
            name=name, neighbours=[other], progress=None, run=run, greet=lambda *_: None
        )
        self.arrived: asyncio.Future[bool] = asyncio.Future()
        self.node, self._other = Node(program, ord(name), None, now=monotonic(), timeout=60), other
        session = Session(name, [name], lambda _topic, frame, _retained: self.work(frame))
        self.connection = Connection(Broker("127.0.0.1", port), session)

    def work(self, frame: bytes | None = None) -> None:
        node = self.node
        if frame:
            node.receive(0, frame, monotonic())
        node.tick(monotonic())
        while node.ready:
            node.advance(monotonic())
        outgoing, node.outgoing = node.outgoing, []
        self.connection.publish([(self._other, one) for _, one in outgoing])


async def _carry(payload: bytes, port: int) -> list[object]:
    ends = End("a", "b", payload, port), End("b", "a", payload, port)
    for end in ends:
        await end.connection.reach(10)
    tasks = [asyncio.create_task(end.connection.maintain(60)) for end in ends]
    started = monotonic()
    ends[0].node.connected(started)
    while not ends[1].arrived.done():
        for end in ends:
            end.work()
        await asyncio.wait([ends[1].arrived], timeout=0.05)
    seconds = monotonic() - started
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    same = "yes" if ends[1].arrived.result() else "NO"
    return [f"{seconds:.2f} s", ends[0].node.counters["resent"], same]


def payloads() -> None:
    rows = []
    with LocalBroker("mosquitto") as broker:
        for client in ("gmqtt", "aiomqtt"):
            os.environ["NASHMESH_CLIENT"] = client
            for megabytes in (3, 256):
                carried = loop.run(_carry(os.urandom(megabytes * 2**20), broker.port))
                rows.append([client, f"{megabytes} MB", *carried])
    del os.environ["NASHMESH_CLIENT"]
    header = ["client", "payload", "time", "sent again", "same bytes"]
    table("One payload through Mosquitto, both ends in one process", header, rows)
