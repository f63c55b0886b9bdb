"""A connection to a broker that mends itself."""

import asyncio
import importlib.util
import logging
import os
import socket
import ssl
import time
from collections.abc import Callable, Sequence
from typing import NoReturn

from nashmesh.errors import InputError, RefusedError, UnreachableError, import_extra
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Client, Session

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10.0
LEAVE_SECONDS = 5.0


def client_name() -> str:
    """gmqtt if the `fast` extra is installed, unless NASHMESH_CLIENT says otherwise."""
    fast = importlib.util.find_spec("gmqtt") is not None
    name = os.environ.get("NASHMESH_CLIENT") or ("gmqtt" if fast else "aiomqtt")
    if name not in ("gmqtt", "aiomqtt"):
        raise InputError(f"NASHMESH_CLIENT is {name!r}; it must be aiomqtt or gmqtt")
    return name


def client_class() -> Callable[[Broker, Session], Client]:
    if client_name() == "gmqtt":
        import_extra("gmqtt", "fast")
        from nashmesh.mqtt.gmqtt_client import GmqttClient

        return GmqttClient
    from nashmesh.mqtt.aiomqtt_client import AiomqttClient

    return AiomqttClient


async def connect(broker: Broker, session: Session, seconds: float = CONNECT_SECONDS) -> Client:
    """One attempt. Raises RefusedError, or UnreachableError where another attempt may work."""
    client = client_class()(broker, session)
    try:
        try:
            async with asyncio.timeout(seconds):
                await client.open()
        except BaseException:
            await client.close()
            raise
    except ssl.SSLCertVerificationError as error:
        raise _distrust(broker, error) from error
    except OSError as error:
        if isinstance(error, ssl.SSLError) and "ALERT" in (error.reason or ""):
            raise RefusedError(
                f"the broker at {broker.url} refused our TLS client certificate, or wants one "
                f"({_words(error.reason)})"
            ) from error
        raise UnreachableError(
            f"cannot reach the broker at {broker.url}: {_cause(broker, error)}"
        ) from error
    return client


async def leave(client: Client) -> None:
    """Close once the broker has read everything from us and has nothing more for us.

    If its write finds our socket closed, Mosquitto drops what it has not read and sends our will.
    """
    # In this order: `lost` may send a ping, and the confirmation must be the broker's last word.
    ends = [asyncio.create_task(client.lost()), asyncio.create_task(client.unsubscribe())]
    try:
        await asyncio.wait(ends, timeout=LEAVE_SECONDS, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in ends:
            task.cancel()
        await asyncio.gather(*ends, return_exceptions=True)
        await client.close()


def _distrust(broker: Broker, error: ssl.SSLCertVerificationError) -> UnreachableError:
    problem = (
        f"the certificate of the broker at {broker.url} is not trusted: {error.verify_message}"
    )
    if "not yet valid" in error.verify_message:  # as on a Pi that has not set its clock yet
        return UnreachableError(f"{problem}; check this machine's clock")
    return RefusedError(f"{problem}; check --ca-file and the host's name")


def _words(reason: str | None) -> str:
    return (reason or "unknown").lower().replace("_", " ")


def _cause(broker: Broker, error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror):
        return "its host name is unknown"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({_words(error.reason)}); is this a TLS port?"
    if isinstance(error, ConnectionResetError | BrokenPipeError):
        hint = "not speak TLS here, or reject our client certificate" if broker.tls else "want TLS"
        return f"it closed the connection; it may {hint}"
    return os.strerror(error.errno).lower() if error.errno else str(error)


class Connection:
    """Stays connected. What is published while the broker is away is lost, as on any network."""

    def __init__(
        self, broker: Broker, session: Session, on_connect: Callable[[], None] = lambda: None
    ) -> None:
        self.broker = broker
        self._session = session
        self._on_connect = on_connect
        self._client: Client | None = None
        self.problem: str | None = None
        """Why the last attempt failed, while there is no connection."""

    @property
    def connected(self) -> bool:
        return self._client is not None

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None:
        if self._client is not None:
            self._client.publish(messages, retain)

    async def reach(self, timeout: float) -> None:
        """Make the first connection now, to fail early. `maintain` carries on with it."""
        self._client = await self._reconnect(timeout)

    async def maintain(self, timeout: float) -> NoReturn:
        """Run until cancelled, refused, or without a broker for `timeout` seconds."""
        while True:
            client = self._client = self._client or await self._reconnect(timeout)
            try:
                self._on_connect()
                await client.lost()
            except BaseException:
                self._client = None
                await leave(client)
                raise
            self._client = None
            await client.close()
            log.info("lost the broker at %s; connecting again", self.broker.url)
            await asyncio.sleep(0.1)

    async def _reconnect(self, timeout: float) -> Client:
        deadline, pause = time.monotonic() + timeout, 0.05
        while True:
            seconds = min(CONNECT_SECONDS, max(deadline - time.monotonic(), 1.0))
            try:
                client = await connect(self.broker, self._session, seconds)
            except RefusedError:
                raise
            except UnreachableError as error:
                self.problem = str(error)
                if time.monotonic() >= deadline:
                    raise UnreachableError(f"{error} (tried for {timeout:g} s)") from error
                await asyncio.sleep(pause)
                pause = min(1.5 * pause, 1.0)
            else:
                self.problem = None
                return client
