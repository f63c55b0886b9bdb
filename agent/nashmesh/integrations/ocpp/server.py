"""The WebSocket server, which admits a home's own chargers and counts what it refuses."""

import base64
import hmac
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.exceptions import ConnectionClosed, NegotiationError
from websockets.frames import CloseCode
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from nashmesh.endpoint import Endpoint
from nashmesh.errors import InputError
from nashmesh.integrations.ocpp.charge_point import ChargePoint
from nashmesh.integrations.ocpp.rpc import LARGEST, SUBPROTOCOL
from nashmesh.words import quoted

log = logging.getLogger(__name__)
_SUBPROTOCOLS = "Sec-WebSocket-Protocol"
_library_log = logging.Logger("websockets", logging.CRITICAL)  # it has a traceback for all junk


class ChargerServer:
    """`refuse` is called with a counter's name and a sentence.

    A charger that `passwords` leaves out needs none.
    """

    def __init__(
        self,
        chargers: Mapping[str, ChargePoint],
        passwords: Mapping[str, str],
        refuse: Callable[[str, str], None],
        say: Callable[[str], None],
    ) -> None:
        self._chargers, self._passwords, self._refuse, self._say = chargers, passwords, refuse, say

    async def listen(self, endpoint: Endpoint) -> Server:
        refuse = self._refuse

        class CountingConnection(ServerConnection):
            def connection_lost(self, exc: Exception | None) -> None:
                if self.protocol.handshake_exc:
                    refuse("ocpp_junk", f"a connection: {self.protocol.handshake_exc}")
                super().connection_lost(exc)

        try:
            return await serve(
                self._serve,
                endpoint.host,
                endpoint.port,
                select_subprotocol=_subprotocol,
                process_request=self._check_login,
                create_connection=CountingConnection,
                compression=None,
                max_size=LARGEST,
                max_queue=2,
                ping_timeout=None,  # not every charger answers pings; TCP still notices a loss
                close_timeout=1,
                server_header=None,
                logger=_library_log,
            )
        except OSError as error:
            cause = str(error.strerror or error).rpartition(": ")[2]  # asyncio repeats the address
            raise InputError(f"--ocpp: cannot listen on {endpoint.url}: {cause}") from error

    def _check_login(self, socket: ServerConnection, request: Request) -> Response | None:
        charger = _charger_in(request)
        if charger not in self._chargers:
            self._refuse("ocpp_unknown", f"the charger {quoted(charger[:60])}: no car names it")
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger\n")
        if not "".join(request.headers.get_all(_SUBPROTOCOLS)).strip():
            request.headers.pop(_SUBPROTOCOLS, None)  # an empty one would be refused
        password = self._passwords.get(charger)
        if password and not _has_password(request, charger, password):
            self._refuse("ocpp_wrong_password", f"the charger {charger}: wrong or no password")
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong password\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="nashmesh"'
            return response
        return None

    async def _serve(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        name = _charger_in(socket.request)
        charger = self._chargers[name]
        if charger.socket:  # after a power cut, its old connection still seems to be open
            charger.socket.transport.abort()
        self._say(f"the charger {name} has connected")
        try:
            await charger.serve(socket, partial(self._refuse_message, name, "ocpp_junk"))
        except ConnectionClosed as closed:
            code = closed.sent.code if closed.sent and not closed.rcvd_then_sent else None
            if code == CloseCode.MESSAGE_TOO_BIG:
                self._refuse_message(name, "ocpp_oversized", f"it has over {LARGEST:,} bytes")
            elif code in (CloseCode.PROTOCOL_ERROR, CloseCode.INVALID_DATA):
                self._refuse_message(name, "ocpp_junk", "it is no WebSocket frame of text")
            self._say(f"the charger {name} has disconnected")
        except Exception as error:
            log.error("hung up on the charger %s, after %r", name, error)

    def _refuse_message(self, charger: str, counter: str, why: str) -> None:
        self._refuse(counter, f"a message from the charger {charger}: {why}")


def _subprotocol(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """Some chargers offer none, or spell it in their own way."""
    if found := [one for one in offered if one.lower().startswith(SUBPROTOCOL)]:
        return SUBPROTOCOL if SUBPROTOCOL in found else found[0]
    if offered:
        raise NegotiationError(f"it offers {', '.join(offered)[:60]}, but must speak {SUBPROTOCOL}")
    return None


def _charger_in(request: Request) -> str:
    """A charger appends its id to whatever path it was given."""
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _has_password(request: Request, charger: str, password: str) -> bool:
    """A charger may send a hexadecimal password as it is, or the bytes that it spells."""
    try:
        scheme, token = "".join(request.headers.get_all("Authorization")[:1]).split()
        given = base64.b64decode(token, validate=True)
    except ValueError:
        return False
    forms = [password.encode()]
    with suppress(ValueError):
        forms.append(bytes.fromhex(password))
    logins = (f"{charger}:".encode() + form for form in forms)
    return scheme.lower() == "basic" and any(hmac.compare_digest(given, one) for one in logins)
