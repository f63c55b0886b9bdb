"""The live page's server. It needs the `web` extra."""

import ipaddress
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from aiohttp import web

from nashmesh.errors import InputError
from nashmesh.report.exports import page


@asynccontextmanager
async def serving(
    overview: Callable[[], str], host: str, port: int, names: Sequence[str] = ()
) -> AsyncIterator[str]:
    """Serve the page, and the JSON that `overview` gives. Yields the page's URL.

    It answers to addresses, to `names` and to this machine's own: another site could otherwise
    point its name at us, and read the page in a visitor's browser.
    """
    html, machine = page(), socket.gethostname()
    own = [] if _is_loopback(host) else [host, machine, f"{machine}.local"]
    known = {name.lower() for name in ("localhost", *own, *names)}

    @web.middleware
    async def guard(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        asked = request.url.host or ""
        if not (asked in known or _address(asked)):
            raise web.HTTPForbidden(
                text="this page is not served under that name: see --allow-host"
            )
        response = await handler(request)
        response.headers.update({"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"})
        return response

    async def index(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def state(_: web.Request) -> web.Response:
        return web.Response(text=overview(), content_type="application/json")

    application = web.Application(middlewares=[guard])
    application.add_routes([web.get("/", index), web.get("/overview.json", state)])
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(
                f"cannot serve on {host}:{port}: {error.strerror}; try --port"
            ) from error
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    return address.is_loopback if (address := _address(host)) else host == "localhost"
