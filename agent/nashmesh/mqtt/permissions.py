"""Asking the broker whether we may write to a topic.

MQTT reports a denial only in the PUBACK of version 5. aiomqtt and gmqtt both drop that reason, and
paho would cost an agent 2 MB, so this speaks the few packets itself on a connection of its own.
"""

import asyncio
from collections.abc import Sequence
from contextlib import closing, suppress

from nashmesh.errors import RefusedError
from nashmesh.mqtt.broker import Broker, spare_id
from nashmesh.mqtt.packets import (
    AT_QOS_1,
    CONNACK,
    CONNECT,
    DISCONNECT,
    PUBACK,
    PUBLISH,
    extent,
    packet,
    text,
)
from nashmesh.protocol import frames

_USERNAME, _PASSWORD, _CLEAN_START = 0x80, 0x40, 0x02
_NO_PROPERTIES, _NOT_AUTHORISED = b"\0", b"\x87"
_SECONDS = 2.0


async def require_write_access(broker: Broker, edge_topics: Sequence[str]) -> None:
    """Raise RefusedError if the broker denies the write.

    A broker that gives no reason passes. So does a broker behind a WebSocket, which is not asked.
    """
    if not broker.path and (denied := await _first_denied(broker, edge_topics)):
        who = f"user {broker.username!r}" if broker.username else "an anonymous client"
        raise RefusedError(
            f"the broker at {broker.url} does not authorise {who} to write to {denied}: "
            "its ACL denies it. Are these this player's own credentials and --topic-prefix?"
        )


async def _first_denied(broker: Broker, edge_topics: Sequence[str]) -> str | None:
    harmless = frames.encode(frames.Kind.PONG, 1, 0, 0, 0, b"")
    with suppress(OSError, EOFError):
        opening = asyncio.open_connection(broker.host, broker.port, ssl=broker.tls)
        reader, writer = await asyncio.wait_for(opening, _SECONDS)
        with closing(writer):
            writer.write(_login(broker))
            if (await _reply(reader, CONNACK))[1:2] != b"\0":
                return None
            for number, topic in enumerate(edge_topics, 1):
                head = text(topic) + number.to_bytes(2) + _NO_PROPERTIES
                writer.write(packet(PUBLISH | AT_QOS_1, head + harmless))
                if (await _reply(reader, PUBACK))[2:3] == _NOT_AUTHORISED:
                    return topic
            writer.write(packet(DISCONNECT, b""))
    return None


def _login(broker: Broker) -> bytes:
    flags, fields = _CLEAN_START, text(spare_id(broker.client_id))
    for flag, value in ((_USERNAME, broker.username), (_PASSWORD, broker.password)):
        if value is not None:
            flags, fields = flags | flag, fields + text(value)
    version, keepalive = 5, (10).to_bytes(2)
    head = text("MQTT") + bytes([version, flags]) + keepalive + _NO_PROPERTIES
    return packet(CONNECT, head + fields)


async def _reply(reader: asyncio.StreamReader, kind: int) -> bytes:
    """The body of the next packet, which must be of this kind and under 16 KB."""
    async with asyncio.timeout(_SECONDS):
        head = await reader.readexactly(2)
        while not (body := extent(head)):
            head += await reader.readexactly(1)
        if head[0] != kind or body[1] > 2**14:
            raise ConnectionError
        return await reader.readexactly(body[1] - body[0])
