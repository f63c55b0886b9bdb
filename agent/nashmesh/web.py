"""The server of the live page and of the residents' page. It needs the `web` extra."""

import asyncio
import base64
import hmac
import ipaddress
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from nashmesh.endpoint import Endpoint
from nashmesh.errors import InputError

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_LARGEST_REQUEST = 2**14
_WRONG_PASSWORD_SECONDS = 1.0
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def listening(
    routes: Sequence[web.RouteDef],
    host: str,
    port: int,
    names: Sequence[str] = (),
    password: str | None = None,
    flag: str = "--port",
) -> AsyncIterator[str]:
    """Yields the server's URL. `flag` is the one that chooses its port.

    It answers to addresses, to `names` and to this machine's own: another site could otherwise
    point its name at us, and read the page in a visitor's browser.
    """
    machine = socket.gethostname()
    own = [] if Endpoint(host, port).is_loopback else [host, machine, f"{machine}.local"]
    known = {name.lower() for name in ("localhost", *own, *names)}
    login = _Login(password) if password else None

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not ((asked := _host_of(request)) in known or _address(asked)):
            raise web.HTTPForbidden(
                text="this page is not served under that name: see --allow-host"
            )
        if request.method not in ("GET", "HEAD") and not _is_from_our_page(request):
            raise web.HTTPForbidden(text="only this page itself may send that, as JSON")
        if login:
            await login.require(request)
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    application = web.Application(middlewares=[guard], client_max_size=_LARGEST_REQUEST)
    application.add_routes(routes)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(
                f"cannot serve on {host}:{port}: {error.strerror}; try {flag}"
            ) from error
        yield f"http://{Endpoint(host, runner.addresses[0][1])}/"
    finally:
        await runner.cleanup()


class _Login:
    """HTTP's basic login, with any user name. It takes one wrong password a second."""

    def __init__(self, password: str) -> None:
        self._password, self._one_at_a_time = password.encode(), asyncio.Lock()

    async def require(self, request: web.Request) -> None:
        if header := request.headers.get("Authorization"):
            given = b""
            with suppress(ValueError):
                given = base64.b64decode(header.partition(" ")[2]).partition(b":")[2]
            async with self._one_at_a_time:
                if hmac.compare_digest(given, self._password):
                    return
                await asyncio.sleep(_WRONG_PASSWORD_SECONDS)
        raise web.HTTPUnauthorized(
            headers={"WWW-Authenticate": 'Basic realm="nashmesh", charset="UTF-8"'},
            text="this page needs its password",
        )


def _is_from_our_page(request: web.Request) -> bool:
    """A browser lets another site send JSON only after asking us, and it names that site."""
    origin = request.headers.get("Origin")
    is_ours = origin is None or origin.partition("://")[2].lower() == request.host.lower()
    site = request.headers.get("Sec-Fetch-Site", "same-origin")
    return is_ours and site == "same-origin" and request.content_type == "application/json"


def _host_of(request: web.Request) -> str:
    try:
        return request.url.host or ""
    except ValueError:
        return ""


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
