"""Handing alerts to an operator's command or webhook. Neither can hold anything else up."""

import asyncio
import json
import logging
import os
import shlex
import shutil
import signal
import urllib.request
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from http.client import HTTPException
from threading import Thread
from typing import NoReturn
from urllib.error import HTTPError
from urllib.parse import urlsplit

from nashmesh.errors import InputError
from nashmesh.records.alerts import Alert
from nashmesh.report.alerts import sentence
from nashmesh.words import quoted

log = logging.getLogger(__name__)

_TIMEOUT, _PAUSES = 10.0, (0.0, 5.0, 30.0)  # seconds: for a try, and before each
_MOST_WAITING = 1_000


class _NotDeliveredError(Exception):
    pass


class Notifier:
    """It hands alerts on in their order, and tries each three times."""

    def __init__(self, name: str, deliver: Callable[[Alert], Awaitable[None]]) -> None:
        self._name, self._deliver = name, deliver
        self._waiting: deque[Alert] = deque(maxlen=_MOST_WAITING)
        self._has_work = asyncio.Event()

    @classmethod
    def by_command(cls, command: str) -> "Notifier":
        """It is split as a shell would, but no shell runs it, and no alert is a part of it."""
        try:
            words = shlex.split(command)
        except ValueError as error:
            raise InputError(f"--alert-command: {str(error).lower()}") from None
        if not (words and shutil.which(words[0])):
            raise InputError(f"--alert-command: no program {quoted(''.join(words[:1]))} is found")
        return cls("--alert-command", partial(_run, words))

    @classmethod
    def by_webhook(cls, url: str) -> "Notifier":
        """A webhook's address is often its secret, so no message repeats it."""
        with suppress(ValueError):
            parts = urlsplit(url)
            is_plain = url.isascii() and url.isprintable() and not {" ", "@"} & set(parts.netloc)
            if (
                parts.scheme in ("http", "https")
                and parts.hostname
                and parts.port != 0
                and is_plain
            ):
                return cls("--alert-webhook", partial(_post, url))
        raise InputError("--alert-webhook: give a URL such as https://HOST/PATH, without a login")

    def tell(self, alert: Alert) -> None:
        self._waiting.append(alert)
        self._has_work.set()

    async def run(self) -> NoReturn:
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            while self._waiting:
                await self._try(self._waiting.popleft())

    async def _try(self, alert: Alert) -> None:
        for pause in _PAUSES:
            await asyncio.sleep(pause)
            try:
                async with asyncio.timeout(_TIMEOUT):
                    await self._deliver(alert)
                return
            except TimeoutError:
                log.warning("%s did not finish in %g s", self._name, _TIMEOUT)
            except _NotDeliveredError as error:
                log.warning("%s failed: %s", self._name, error)
        log.warning("%s has missed this alert: %s", self._name, sentence(alert))


def _document(alert: Alert) -> bytes:
    """Many chat services show `text`."""
    return json.dumps(alert.model_dump() | {"text": sentence(alert)}).encode() + b"\n"


async def _run(words: list[str], alert: Alert) -> None:
    text = sentence(alert).replace("\0", "").encode(errors="replace")
    try:
        process = await asyncio.create_subprocess_exec(
            *words,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.DEVNULL,
            env=os.environ | {"NASHMESH_ALERT": os.fsdecode(text)},
            start_new_session=True,
        )
    except OSError as error:
        raise _NotDeliveredError(error.strerror) from error
    try:
        await process.communicate(_document(alert))
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    if process.returncode:
        raise _NotDeliveredError(f"it ended with code {process.returncode}")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would turn the POST into a GET, and lose the alert."""

    def redirect_request(self, *_: object) -> None:
        return None


async def _post(url: str, alert: Alert) -> None:
    """In a thread that does not keep the process from ending."""
    loop, headers = asyncio.get_running_loop(), {"Content-Type": "application/json"}
    outcome: asyncio.Queue[str | None] = asyncio.Queue()

    def post() -> None:
        problem = None
        try:
            request = urllib.request.Request(url, _document(alert), headers)
            urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT).close()
        except HTTPError as error:
            problem = f"it answered with status {error.code}"
            error.close()
        except OSError as error:
            problem = str(getattr(error, "reason", error))
        except (HTTPException, ValueError):
            problem = "its address or its answer is not valid HTTP"
        with suppress(RuntimeError):  # the loop has ended meanwhile
            loop.call_soon_threadsafe(outcome.put_nowait, problem)

    Thread(target=post, daemon=True).start()
    if problem := await outcome.get():
        raise _NotDeliveredError(problem)
