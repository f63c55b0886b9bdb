"""The little that nashmesh needs of an MQTT client, and what its two clients share."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from nashmesh.errors import RefusedError
from nashmesh.mqtt.broker import Broker

KEEPALIVE = 10
_ID_REFUSALS, _LOGIN_REFUSALS = (
    {2, 133},
    {4, 5, 134, 135},
)  # in MQTT 3.1.1, and as paho renumbers them

OVERSIZED = "#"
"""Given as the topic of a message that was too large to read. No real topic can be this."""

Handler = Callable[[str, bytes, bool], None]
"""Called with a topic, its payload, and whether the broker had retained it."""


@dataclass(frozen=True)
class Session:
    """A client's identity and subscriptions. The will is a topic and a payload."""

    client_id: str
    filters: Sequence[str]
    on_message: Handler
    will: tuple[str, bytes] | None = None
    retain_will: bool = True
    any_filter: bool = False
    """Whether it is enough that the broker grants one of the filters."""


class Client(Protocol):
    """One connection, used once. All messages go at QoS 0."""

    refused: Sequence[str]
    """The filters that the broker did not grant."""
    heard: bool
    """Set whenever something comes from the broker."""

    async def open(self) -> None:
        """Connect and subscribe. Raises OSError or RefusedError."""

    def ping(self) -> None: ...

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None: ...

    async def lost(self) -> None:
        """Return when the connection has ended."""

    async def unsubscribe(self) -> None:
        """Return once the broker confirms, which shows that it has read all that we sent."""

    async def close(self) -> None:
        """Hang up, asking the broker to send no will. See `leave` for the careful way."""


def refusal(broker: Broker, session: Session, code: int) -> Exception:
    """The error for a CONNACK that says no. Mosquitto has one code for a bad login and a bad id."""
    bad_id = f"the client id {session.client_id!r} (see --client-id)"
    if code in _ID_REFUSALS:
        what = bad_id
    elif code not in _LOGIN_REFUSALS:
        return ConnectionError(f"it answered with MQTT code {code}")
    elif broker.username:
        what = (
            f"user {broker.username!r}: wrong username or password, or it does not allow {bad_id}"
        )
    else:
        flag = broker.username_flag
        what = f"a login without a username: it wants {flag}, or does not allow {bad_id}"
    return RefusedError(f"the broker at {broker.url} refused {what}")


class Acknowledger:
    """Acknowledges TCP packets at once, for a broker that lacks TCP_NODELAY.

    Such a broker holds each message until we acknowledge the one before, and Linux delays that by
    40 ms. Quick acknowledgements cost packets, so we ask for them only after such a pause.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._written_at, self._eager = sock, 0.0, 0

    def after_writing(self) -> None:
        now = time.monotonic()
        if now > self._written_at + 0.035 and hasattr(socket, "TCP_QUICKACK"):
            self._eager = 100
        self._written_at = now
        if self._eager:
            self._eager -= 1
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


async def finishes_before(work: Awaitable[object], hung_up: asyncio.Event) -> bool:
    """Await `work`, and raise what it raises; or give up on it once the broker has hung up."""
    task, waiting = asyncio.ensure_future(work), asyncio.ensure_future(hung_up.wait())
    try:
        await asyncio.wait([task, waiting], return_when=asyncio.FIRST_COMPLETED)
        if not task.done():
            await asyncio.wait([task], timeout=0.05)  # a refusal may be about to surface
        if task.done():
            task.result()
        return task.done()
    finally:
        task.cancel()
        waiting.cancel()
