"""Asking the broker whether we may write to a topic.

MQTT reports a denial only in version 5 and at QoS 1, so this uses a connection of its own.
"""

import asyncio
import os
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

import paho.mqtt.client as paho
from paho.mqtt import MQTTException
from paho.mqtt.enums import CallbackAPIVersion

from nashmesh.errors import RefusedError
from nashmesh.protocol import frames
from nashmesh.runtime.broker import Broker

_NOT_AUTHORISED = 0x87
_SECONDS = 2.0


async def require_write_access(broker: Broker, edge_topics: Sequence[str]) -> None:
    """Raises RefusedError if the broker says no. A broker that does not say passes."""
    if denied := await asyncio.to_thread(_denied, broker, edge_topics):
        who = f"user {broker.username!r}" if broker.username else "an anonymous client"
        raise RefusedError(
            f"the broker at {broker.url} does not authorise {who} to write to {denied[0]}: "
            "its ACL denies it. Are these this player's own credentials?"
        )


def _denied(broker: Broker, edge_topics: Sequence[str]) -> list[str]:
    client = paho.Client(
        CallbackAPIVersion.VERSION2, f"nm{os.urandom(8).hex()}", protocol=paho.MQTTv5
    )
    client.connect_timeout = _SECONDS
    if broker.username is not None:
        client.username_pw_set(broker.username, broker.password)
    if broker.tls:
        client.tls_set_context(broker.tls)
    codes: dict[int, int] = {}
    client.on_publish = lambda _client, _data, number, code, _more: codes.update(
        {number: code.value}
    )
    harmless = frames.encode(frames.Kind.PONG, 1, 0, 0, 0, b"")
    sent: dict[int, str] = {}
    with suppress(OSError, MQTTException, ValueError, KeyError):
        client.connect(broker.host, broker.port, keepalive=int(_SECONDS))
        deadline = monotonic() + _SECONDS
        while len(codes) < len(edge_topics) and monotonic() < deadline and not client.loop(0.1):
            if client.is_connected() and not sent:
                sent = {client.publish(topic, harmless, qos=1).mid: topic for topic in edge_topics}
        client.disconnect()
    return [topic for number, topic in sent.items() if codes.get(number) == _NOT_AUTHORISED]
