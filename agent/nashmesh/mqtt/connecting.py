"""Making and ending one connection to one address, and saying why that failed."""

import asyncio
import importlib.util
import os
import socket
import ssl
from collections.abc import Callable

from nashmesh.errors import InputError, RefusedError, UnreachableError, import_extra
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Client, Session

CONNECT_SECONDS = 10.0
LEAVE_SECONDS = 5.0


class HungUpError(UnreachableError):
    """The broker is there, but hung up before it had accepted the connection."""


class SilenceError(UnreachableError):
    """The broker did not answer in time."""


def client_name() -> str:
    """gmqtt if the `fast` extra is installed, unless NASHMESH_CLIENT says otherwise."""
    fast = importlib.util.find_spec("gmqtt") is not None
    name = os.environ.get("NASHMESH_CLIENT") or ("gmqtt" if fast else "aiomqtt")
    if name not in ("gmqtt", "aiomqtt"):
        raise InputError(f"NASHMESH_CLIENT is {name!r}; it must be aiomqtt or gmqtt")
    return name


def client_class(broker: Broker) -> Callable[[Broker, Session], Client]:
    if client_name() == "gmqtt" and not broker.path:  # gmqtt speaks no WebSocket
        import_extra("gmqtt", "fast")
        from nashmesh.mqtt.gmqtt_client import GmqttClient

        return GmqttClient
    from nashmesh.mqtt.aiomqtt_client import AiomqttClient

    return AiomqttClient


async def connect(broker: Broker, session: Session, seconds: float = CONNECT_SECONDS) -> Client:
    """One attempt. Raises RefusedError, or UnreachableError where another attempt may work."""
    client = client_class(broker)(broker, session)
    try:
        try:
            async with asyncio.timeout(seconds):
                await client.open()
            may_be_refused = len(session.filters) - 1 if session.any_filter else 0
            if len(client.refused) > may_be_refused:
                raise RefusedError(
                    f"the broker at {broker.url} does not let us read {client.refused[0]}; "
                    "if it allows only some topics, give --topic-prefix"
                )
        except BaseException:
            await client.close()
            raise
    except ssl.SSLCertVerificationError as error:
        raise _certificate_error(broker, error) from error
    except OSError as error:
        if isinstance(error, ssl.SSLError) and "ALERT" in (error.reason or ""):
            raise RefusedError(
                f"the broker at {broker.url} refused our TLS client certificate, or wants one "
                f"({_words(error.reason)})"
            ) from error
        raise _error_class(error)(
            f"cannot reach the broker at {broker.url}: {_cause(broker, error)}"
        ) from error
    return client


async def leave(client: Client) -> None:
    """Close once the broker has read everything from us and has nothing more for us.

    If Mosquitto writes to a socket that we have closed, it drops our unread messages and sends our
    will.
    """
    ends = [asyncio.create_task(client.lost()), asyncio.create_task(client.unsubscribe())]
    try:
        await asyncio.wait(ends, timeout=LEAVE_SECONDS, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in ends:
            task.cancel()
        await asyncio.gather(*ends, return_exceptions=True)
        await client.close()


def _certificate_error(broker: Broker, error: ssl.SSLCertVerificationError) -> UnreachableError:
    problem = (
        f"the certificate of the broker at {broker.url} is not trusted: {error.verify_message}"
    )
    if "not yet valid" in error.verify_message:  # as on a Pi that has not set its clock yet
        return UnreachableError(f"{problem}; check this machine's clock")
    return RefusedError(f"{problem}; check --ca-file and the host's name")


def _words(reason: str | None) -> str:
    return (reason or "unknown").lower().replace("_", " ")


def _error_class(error: OSError) -> type[UnreachableError]:
    if isinstance(error, TimeoutError):
        return SilenceError
    hung_up = isinstance(error, ConnectionError) and not isinstance(error, ConnectionRefusedError)
    return HungUpError if hung_up else UnreachableError


def _cause(broker: Broker, error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror):
        return "its host name is unknown"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({_words(error.reason)}); is this a TLS port?"
    if "WebSocket" in str(error):
        return "it does not speak WebSocket there; check the port, the path and ws:// or wss://"
    if isinstance(error, ConnectionResetError | BrokenPipeError):
        hint = (
            "not speak TLS here, or reject our client certificate"
            if broker.tls
            else "want TLS, or ws://"
        )
        return f"it closed the connection; it may {hint}"
    return os.strerror(error.errno).lower() if error.errno else str(error)
