"""The transport on gmqtt, which the `fast` extra installs."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gmqtt
from gmqtt.mqtt.constants import MQTTv311
from gmqtt.mqtt.handler import MQTTConnectError
from gmqtt.mqtt.package import Package

from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import (
    KEEPALIVE,
    OVERSIZED,
    Acknowledger,
    Handler,
    Session,
    finishes_before,
    refusal,
)
from nashmesh.mqtt.packets import PUBLISH, RETAIN, extent, publish_head

logging.getLogger("gmqtt").setLevel(logging.CRITICAL)  # we report its failures ourselves
_MOST_QUEUED, _LARGEST_PACKET = 16 * 2**20, 5 * 2**20


class _OneConnection(gmqtt.Client):  # type: ignore[misc]
    async def reconnect(self, delay: bool = False) -> None:
        """Do nothing: `Connection` makes a new client for each attempt."""


class _FastReceiver(asyncio.Protocol):
    """Hands messages straight on, since gmqtt's own path is slow. Other packets go to gmqtt."""

    def __init__(self, owner: "GmqttClient", wire: Any, on_message: Handler) -> None:
        self._owner, self._wire, self._on_message = owner, wire, on_message
        self._rest = b""
        self._skip = 0

    def data_received(self, data: bytes) -> None:
        data, at, self._owner.heard = self._rest + data, self._skip, True
        while at < len(data) and (found := extent(data, at)):
            (start, end), kind = found, data[at]
            if end - start > _LARGEST_PACKET:
                self._on_message(OVERSIZED, b"", False)  # it is skipped as it comes, never held
            elif end > len(data):
                break  # the rest is still to come
            elif kind & ~RETAIN == PUBLISH:
                body = start + 2 + int.from_bytes(data[start : start + 2])
                topic = data[start + 2 : body].decode(errors="replace")
                self._on_message(topic, data[body:end], kind != PUBLISH)
            else:
                self._wire.put_package(Package(kind, data[start:end]))
            at = end
        self._rest, self._skip = data[at:], max(0, at - len(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self._wire._protocol.connection_lost(exc)


class GmqttClient:
    def __init__(self, broker: Broker, session: Session) -> None:
        self._broker, self._session = broker, session
        self.refused: Sequence[str] = ()
        self.heard = False
        will = session.will and gmqtt.Message(*session.will, retain=session.retain_will)
        self._client = _OneConnection(session.client_id, will_message=will)
        if broker.username is not None:
            self._client.set_auth_credentials(broker.username, broker.password)
        self._lost = asyncio.Event()
        self._granted: asyncio.Future[Sequence[int]] = asyncio.get_running_loop().create_future()
        self._client.on_disconnect = lambda *_: self._lost.set()
        self._client.on_subscribe = lambda _, __, granted, ___: self._granted.set_result(granted)

    async def open(self) -> None:
        if not await finishes_before(self._open(), self._lost):
            await self._client._connection._protocol.closed  # raises the TLS alert, if any
            raise ConnectionResetError

    async def _open(self) -> None:
        broker = self._broker
        try:
            await self._client.connect(broker.host, broker.port, broker.tls, KEEPALIVE, MQTTv311)
        except MQTTConnectError as error:
            raise refusal(broker, self._session, error._code) from error
        self._wire = self._client._connection
        self._transport = self._wire._transport
        self._acknowledger = Acknowledger(self._transport.get_extra_info("socket"))
        self._transport.set_protocol(_FastReceiver(self, self._wire, self._session.on_message))
        self._wire._keep_connection_callback.cancel()  # it takes 30 s to close a dead TLS link
        self._client.subscribe([gmqtt.Subscription(topic) for topic in self._session.filters])
        codes = zip(self._session.filters, await self._granted, strict=False)
        self.refused = [topic for topic, code in codes if code >= 0x80]

    def ping(self) -> None:
        self._wire._send_ping_request()

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None:
        # gmqtt's own publish makes a system call per message. A round needs only one.
        if self._transport.is_closing() or self._transport.get_write_buffer_size() > _MOST_QUEUED:
            return
        parts: list[bytes] = []
        for topic, payload in messages:
            parts += publish_head(topic, len(payload), retain), payload
        self._transport.write(b"".join(parts))
        self._acknowledger.after_writing()

    async def lost(self) -> None:
        await self._lost.wait()

    async def unsubscribe(self) -> None:
        confirmed = asyncio.Event()
        self._client.on_unsubscribe = lambda *_: confirmed.set()
        self._client.unsubscribe(list(self._session.filters))
        await confirmed.wait()

    async def close(self) -> None:
        if (wire := self._client._connection) is None:
            return
        with suppress(OSError):
            async with asyncio.timeout(1):
                await self._client.disconnect()
        wire._transport.abort()
        if wire._protocol.closed.done() and not wire._protocol.closed.cancelled():
            wire._protocol.closed.exception()  # or asyncio would log it as never retrieved
