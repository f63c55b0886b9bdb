"""The event loop: uvloop where the `fast` extra has brought it, and one that aiomqtt can use."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from nashmesh.runtime.transport import client_name

T = TypeVar("T")


def loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    if client_name() == "gmqtt":
        with suppress(ImportError):
            import uvloop

            return uvloop.new_event_loop
    return asyncio.SelectorEventLoop  # not the default on Windows


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        return runner.run(main)


def on_termination(action: Callable[[], object]) -> None:
    """Call `action` on SIGTERM or Ctrl-C, in place of ending the process."""
    with suppress(NotImplementedError):  # Windows, where Ctrl-C cancels the main task
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, action)
