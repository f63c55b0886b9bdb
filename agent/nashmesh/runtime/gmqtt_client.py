"""The transport on gmqtt, which the `fast` extra installs."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gmqtt
from gmqtt.mqtt.constants import MQTTv311
from gmqtt.mqtt.handler import MQTTConnectError
from gmqtt.mqtt.utils import pack_variable_byte_integer

from nashmesh.errors import RefusedError
from nashmesh.runtime.broker import Broker
from nashmesh.runtime.transport import (
    KEEPALIVE,
    Session,
    acknowledge_at_once,
    finishes_before,
    refusal,
)

logging.getLogger("gmqtt").setLevel(logging.CRITICAL)  # we report its failures ourselves
_MOST_QUEUED = 16 * 2**20


class _OneConnection(gmqtt.Client):  # type: ignore[misc]
    async def reconnect(self, delay: bool = False) -> None:
        """Do nothing: `Connection` makes a new client for each attempt."""


class GmqttClient:
    def __init__(self, broker: Broker, session: Session) -> None:
        self._broker, self._session = broker, session
        will = session.will and gmqtt.Message(*session.will, retain=True)
        self._client = _OneConnection(session.client_id, will_message=will)
        if broker.username is not None:
            self._client.set_auth_credentials(broker.username, broker.password)
        self._lost = asyncio.Event()
        self._granted: asyncio.Future[Sequence[int]] = asyncio.get_running_loop().create_future()
        self._client.on_disconnect = lambda *_: self._lost.set()
        self._client.on_subscribe = lambda _, __, granted, ___: self._granted.set_result(granted)
        self._client.on_message = self._on_message

    async def open(self) -> None:
        if not await finishes_before(self._open(), self._lost):
            await self._client._connection._protocol.closed  # raises the TLS alert, if any
            raise ConnectionResetError

    async def _open(self) -> None:
        broker = self._broker
        try:
            await self._client.connect(broker.host, broker.port, broker.tls, KEEPALIVE, MQTTv311)
        except MQTTConnectError as error:
            raise refusal(broker, error._code) from error
        self._wire = self._client._connection
        self._socket = self._wire._transport.get_extra_info("socket")
        self._client.subscribe([gmqtt.Subscription(topic) for topic in self._session.filters])
        for topic, granted in zip(self._session.filters, await self._granted, strict=False):
            if granted >= 0x80:
                raise RefusedError(f"the broker at {broker.url} does not let us read {topic}")

    def _on_message(self, _: Any, topic: str, payload: bytes, __: int, flags: Any) -> None:
        self._session.on_message(topic, payload, flags["retain"])

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None:
        # gmqtt's own publish makes a system call per message. A round needs only one.
        if self._wire.is_closing() or self._wire._transport.get_write_buffer_size() > _MOST_QUEUED:
            return
        packets = bytearray()
        for topic, payload in messages:
            name = topic.encode()
            packets.append(0x30 | retain)
            packets += pack_variable_byte_integer(2 + len(name) + len(payload))
            packets += len(name).to_bytes(2) + name + payload
        self._wire.send_package(packets)
        acknowledge_at_once(self._socket)

    async def lost(self) -> None:
        await self._lost.wait()

    async def close(self) -> None:
        if (wire := self._client._connection) is None:
            return
        with suppress(OSError):
            async with asyncio.timeout(1):
                await self._client.disconnect()
        wire._transport.abort()
        if wire._protocol.closed.done() and not wire._protocol.closed.cancelled():
            wire._protocol.closed.exception()  # or asyncio would log it as never retrieved
