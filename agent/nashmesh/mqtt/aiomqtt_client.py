"""The transport on aiomqtt, which also speaks WebSocket."""

import asyncio
import logging
import math
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, cast

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import PINGREQ
from paho.mqtt.enums import MQTTErrorCode

from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import (
    KEEPALIVE,
    Acknowledger,
    Session,
    finishes_before,
    refusal,
)

_quiet = logging.getLogger("nashmesh.paho")
_quiet.setLevel(logging.CRITICAL)  # we report its failures ourselves


class AiomqttClient:
    def __init__(self, broker: Broker, session: Session) -> None:
        owner = self

        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Hands each message straight on, which saves a task per message."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                owner.heard = True
                session.on_message(item.topic.value, item.payload, item.retain)

        self._broker, self._session = broker, session
        self._client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=session.client_id,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            will=aiomqtt.Will(*session.will, retain=session.retain_will) if session.will else None,
            keepalive=KEEPALIVE,
            queue_type=Direct,
            logger=_quiet,
            transport="websockets" if broker.path else "tcp",
            websocket_path=broker.path,
        )
        # aiomqtt's publish waits for each message to leave; its paho client only queues it.
        self._paho = self._client._client
        self._paho.connect_timeout = 3.0
        self._open = self.heard = False
        self.refused: Sequence[str] = ()
        self._loop = asyncio.get_running_loop()

    async def open(self) -> None:
        try:
            await self._enter()
            self._open = True
            wire = self._paho.socket()
            sock = cast(socket.socket, getattr(wire, "_socket", wire))  # under a WebSocket
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._acknowledger = Acknowledger(sock)
            self._paho._handle_pingresp = self._hear_pong  # type: ignore[method-assign]
            self._paho.on_socket_register_write = self._wants_to_write
            granted = await self._subscribe()
        except MqttConnectError as error:
            raise refusal(self._broker, self._session, getattr(error.rc, "value", 0)) from error
        except aiomqtt.MqttError as error:
            cause = error.__context__
            raise (cause if isinstance(cause, OSError) else ConnectionError(error)) from None
        codes = zip(self._session.filters, granted, strict=False)
        self.refused = [topic for topic, code in codes if getattr(code, "is_failure", False)]

    async def _subscribe(self) -> Sequence[object]:
        """Subscribe, or return nothing if the broker hangs up, without aiomqtt's long timeout."""
        filters = [(topic, 0) for topic in self._session.filters]
        asked = asyncio.create_task(self._client.subscribe(filters))
        either: list[asyncio.Future[Any]] = [asked, self._client._disconnected]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            return asked.result() if asked.done() else ()
        finally:
            asked.cancel()

    async def _enter(self) -> None:
        """Connect. aiomqtt alone would wait out its timeout if the broker just hangs up."""
        hung_up = asyncio.Event()
        errors: list[OSError] = [ConnectionResetError()]
        receive, on_disconnect = self._paho._sock_recv, self._paho.on_disconnect

        def remember_alert(size: int) -> bytes:
            try:
                return receive(size)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                raise
            except ssl.SSLError as error:
                errors.append(error)
                raise

        def notice(*_: object) -> None:
            self._loop.call_soon_threadsafe(hung_up.set)

        self._paho._sock_recv = remember_alert  # type: ignore[method-assign, assignment]
        self._paho.on_disconnect = notice
        try:
            if not await finishes_before(self._client.__aenter__(), hung_up) or hung_up.is_set():
                raise errors[-1]
        finally:
            self._paho._sock_recv = receive  # type: ignore[method-assign]
            self._paho.on_disconnect = on_disconnect

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None:
        for topic, payload in messages:
            self._paho.publish(topic, payload, retain=retain)

    def ping(self) -> None:
        self._paho._send_simple_command(PINGREQ)

    def _hear_pong(self) -> MQTTErrorCode:
        self.heard = True
        return type(self._paho)._handle_pingresp(self._paho)

    def _wants_to_write(self, *_: object) -> None:
        """Replaces aiomqtt's callback, which may register a socket that has closed meanwhile."""
        self._loop.call_soon(self._write)  # inside one of its callbacks, paho would deadlock

    def _write(self) -> None:
        self._paho.loop_write()
        if sock := self._paho.socket():
            self._acknowledger.after_writing()
            if self._paho.want_write():
                self._loop.add_writer(sock.fileno(), self._write)

    async def lost(self) -> None:
        with suppress(aiomqtt.MqttError):
            await anext(self._client.messages)  # `Direct` keeps it empty, so this only ever raises

    async def unsubscribe(self) -> None:
        with suppress(aiomqtt.MqttError):
            await self._client.unsubscribe(list(self._session.filters), timeout=math.inf)

    async def close(self) -> None:
        if self._open:
            with suppress(aiomqtt.MqttError, OSError):
                async with asyncio.timeout(1):
                    await self._client.__aexit__(None, None, None)
        if (ended := self._client._disconnected).done() and not ended.cancelled():
            ended.exception()  # or asyncio would log it as never retrieved
        self._paho._sock_close()
