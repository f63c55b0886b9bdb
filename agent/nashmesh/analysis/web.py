"""The live page's server. It needs the `web` extra."""

import ipaddress
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from nashmesh.analysis.exports import page
from nashmesh.errors import InputError


@asynccontextmanager
async def serving(overview: Callable[[], str], host: str, port: int) -> AsyncIterator[str]:
    """Serve the page, and the JSON that `overview` gives. Yields the page's URL."""
    html = page()

    @web.middleware
    async def guard(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        # Another site could otherwise point its own name at loopback and read the page.
        if _is_loopback(host) and not _is_loopback(request.url.host or ""):
            raise web.HTTPForbidden(text="this page is served to localhost only")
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


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
