"""An event loop whose clock skips all waiting, so that a real node runs for hours in a second.

Sockets on loopback are real. The broker is replaced by one in memory, which serves a single node.
"""

import asyncio
import selectors
import sys
import time
from contextlib import ExitStack
from unittest import mock

from nashmesh.mqtt.transport import Connection

_PACKAGES = tuple(f"nashmesh.{name}" for name in ("integrations", "live", "mqtt", "runtime"))


class _SkippingSelector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        if not (events := super().select(0)):
            assert timeout is not None, "nothing is left that could happen"
            self.now += timeout
        return events


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_SkippingSelector())

    def time(self):
        return self._selector.now

    def run_in_executor(self, executor, func, *args):
        done = self.create_future()
        try:
            done.set_result(func(*args))
        except Exception as error:
            done.set_exception(error)
        return done


class _EchoClient:
    refused = ()
    heard = property(lambda _: True, lambda *_: None)

    def __init__(self, session):
        self._session = session

    def publish(self, messages, retain=False):
        for topic, payload in messages:
            if any(_matches(one, topic) for one in self._session.filters):
                asyncio.get_running_loop().call_soon(
                    self._session.on_message, topic, payload, False
                )

    def ping(self):
        """It has always been heard."""

    async def lost(self):
        await asyncio.Future()

    async def unsubscribe(self):
        """There is nobody to tell."""

    close = unsubscribe


def _matches(pattern, topic):
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        a in ("+", b) for a, b in zip(wanted, levels, strict=True)
    )


def run(main, begins):
    """Run the coroutine function from the Unix time `begins`. It is given the clock."""

    async def connect(_connection, session, timeout):
        return _EchoClient(session)

    with asyncio.Runner(loop_factory=_VirtualLoop) as runner, ExitStack() as patches:
        steady = runner.get_loop().time

        def now():
            return begins + steady()

        patches.enter_context(mock.patch.object(Connection, "open", connect))
        patches.enter_context(mock.patch("nashmesh.mqtt.transport.BEAT_SECONDS", 60.0))
        patches.enter_context(mock.patch("nashmesh.live.io.service._STATUS_SECONDS", 30.0))
        patches.enter_context(mock.patch("nashmesh.live.io.service._LONGEST_SLEEP", 5.0))
        patches.enter_context(mock.patch("nashmesh.atomic._syncing", False))
        for module in [one for name, one in sys.modules.items() if name.startswith(_PACKAGES)]:
            for real, virtual in ((time.time, now), (time.monotonic, steady)):
                if getattr(module, real.__name__, None) is real:
                    patches.enter_context(mock.patch.object(module, real.__name__, virtual))
        return runner.run(main(now))
