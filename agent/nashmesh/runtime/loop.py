"""The event loop: uvloop where the `fast` extra has brought it, and one that aiomqtt can use."""

import asyncio
import os
import signal
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from nashmesh.mqtt.connecting import client_name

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


def yield_to_the_broker() -> None:
    """Keep an arriving message from interrupting another process, such as the broker.

    That keeps caches warm on a shared machine, and does not lower this process's share of the CPU.
    """
    with suppress(AttributeError, OSError):  # Linux only
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def interrupt_on_termination() -> None:
    """Make SIGTERM and a hang-up act like Ctrl-C, so that what we started is cleaned up."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a script's `&` has it ignored
    hangup = getattr(signal, "SIGHUP", None)
    nohup = hangup is None or signal.getsignal(hangup) == signal.SIG_IGN
    for number in filter(None, [signal.SIGTERM, None if nohup else hangup]):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))


def on_termination(*actions: Callable[[], object]) -> None:
    """Call these on SIGTERM or Ctrl-C, in place of ending the process."""

    def act() -> None:
        for action in actions:
            action()

    with suppress(NotImplementedError):  # Windows, where Ctrl-C cancels the main task
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, act)
