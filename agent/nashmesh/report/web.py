"""The live page's routes. They need the `web` extra."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

from aiohttp import web

from nashmesh.report.exports import page
from nashmesh.web import listening


def serving(
    overview: Callable[[], str], host: str, port: int, names: Sequence[str] = ()
) -> AbstractAsyncContextManager[str]:
    """Serve the page, and the JSON that `overview` gives. It yields the page's URL."""
    html = page()

    async def index(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def state(_: web.Request) -> web.Response:
        return web.Response(text=overview(), content_type="application/json")

    return listening([web.get("/", index), web.get("/overview.json", state)], host, port, names)
