"""A connection to a broker that reconnects by itself, and knows when the broker is at fault."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from time import monotonic
from typing import NoReturn

from nashmesh.errors import RefusedError, UnreachableError
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import KEEPALIVE, Client, Session
from nashmesh.mqtt.connecting import CONNECT_SECONDS, HungUpError, SilenceError, connect, leave

log = logging.getLogger(__name__)

BEAT_SECONDS = 1.0
"""How often we look whether the broker has said anything."""
# After this many silent beats we report it, try the next address, or reconnect to the only one.
_BEATS_TO_REPORT, _BEATS_TO_FAIL_OVER, _BEATS_TO_RECONNECT = 2, 4, 15
_FIRST_TRY_SECONDS = 3.0  # for each of several addresses
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_STEADY_SECONDS = 8.0  # more than the longest pause, or two who evict each other would seem steady
_AT_ONCE = 2.0  # seconds; a connection that ends sooner may have been refused something
_MANY_DROPS = 3


class Connection:
    """Stays connected. What is published while the broker is away is lost, as on any network."""

    def __init__(
        self, broker: Broker, session: Session, on_connect: Callable[[], None] = lambda: None
    ) -> None:
        self.session = session
        """What to connect with. A change takes effect with the next connection."""
        self.losses = 0
        """How many connections have ended so far."""
        self._addresses = deque([broker, *broker.fallbacks])
        self._on_connect = on_connect
        self._client: Client | None = None
        self._since = monotonic()
        """When we last connected, or began to try."""
        self._failures: dict[str, UnreachableError] = {}
        self._quiet = self._drops = self._largest = 0
        self._may_retain = self._retaining = True

    @property
    def broker(self) -> Broker:
        """The address in use, or the one being tried."""
        return self._addresses[0]

    @property
    def connected(self) -> bool:
        return self._client is not None

    @property
    def problem(self) -> str | None:
        """What is wrong with the broker, if anything."""
        url, age = self.broker.url, monotonic() - self._since
        if self._failures:
            return "; ".join(map(str, self._failures.values()))
        if self._quiet >= _BEATS_TO_REPORT:
            return f"the broker at {url} has stopped answering"
        if self._drops >= _MANY_DROPS and not (self.connected and age > _STEADY_SECONDS):
            return (
                f"the broker at {url} keeps dropping the connection: another client may have the "
                "same client id or login, its packet limit may be too low (we have sent "
                f"{self._largest:,} bytes at once, and need 16 KB), or it may forbid our topics"
            )
        if not self.connected and age > BEAT_SECONDS / 2:
            return f"cannot reach the broker at {url}: no answer"
        return None

    def publish(self, messages: Sequence[tuple[str, bytes]], retain: bool = False) -> None:
        """On a broker that retains nothing, `retain` is ignored."""
        if self._client is not None:
            self._client.publish(messages, retain and self._retaining)
            if self._drops:
                self._largest = max([self._largest, *(len(a) + len(b) for a, b in messages)])

    async def reach(self, timeout: float) -> None:
        """Make the first connection now, to fail early. `maintain` carries on with it."""
        self._client = await self.open(self.session, timeout)

    async def maintain(self, timeout: float) -> NoReturn:
        """Run until cancelled, refused, or without a broker for `timeout` seconds."""
        while True:
            client = self._client = self._client or await self.open(self.session, timeout)
            try:
                self._on_connect()
                await self._keep_alive(client, min(BEAT_SECONDS, timeout / 5))
            except BaseException:
                self._client = None
                await (client.close() if self._quiet >= _BEATS_TO_REPORT else leave(client))
                raise
            self._client = None
            pause = self._note_loss()
            await client.close()
            await _sleep_with_jitter(pause)

    async def _keep_alive(self, client: Client, beat: float) -> None:
        """Return once the connection is lost or silent. Our own stall counts as one check."""
        most = _BEATS_TO_FAIL_OVER if len(self._addresses) > 1 else _BEATS_TO_RECONNECT
        lost, pinged_at = asyncio.create_task(client.lost()), monotonic()
        try:
            while self._quiet < most and not (await asyncio.wait([lost], timeout=beat))[0]:
                self._quiet = 0 if client.heard else self._quiet + 1
                client.heard = False
                if self._quiet == 1 or monotonic() > pinged_at + KEEPALIVE / 2:
                    pinged_at = monotonic()
                    client.ping()
        finally:
            lost.cancel()

    def _note_loss(self) -> float:
        """Note a lost connection, and return how long to wait before the next attempt."""
        url, lasted = self.broker.url, monotonic() - self._since
        silent = self._quiet >= _BEATS_TO_REPORT
        self._drops = 0 if silent or lasted > _STEADY_SECONDS else self._drops + 1
        if silent:
            self._failures[url] = SilenceError(self.problem or "")
        if self._drops <= _MANY_DROPS:
            why = f": {self.problem}" if silent or self._drops == _MANY_DROPS else ""
            log.info("lost the broker at %s; connecting again%s", url, why)
        if silent or self._drops > 1:
            self._addresses.rotate(-1)
        # Some brokers take a retained will, and hang up on the first retained message.
        # So after every third quick drop we try without retaining.
        self._retaining = self._may_retain and not (lasted < _AT_ONCE and self._drops % 3 == 2)
        self._quiet, self._since, self.losses = 0, monotonic(), self.losses + 1
        return min(_SHORTEST_PAUSE * 2.0 ** min(self._drops - 1, 10), _LONGEST_PAUSE)

    async def open(self, session: Session, timeout: float) -> Client:
        """Connect to the first address that accepts us. Each address is tried at least once."""
        started, several = monotonic(), len(self._addresses) > 1
        for attempt in count(1):
            per_address = (
                min(attempt * _FIRST_TRY_SECONDS, CONNECT_SECONDS) if several else CONNECT_SECONDS
            )
            for _ in range(len(self._addresses)):
                seconds = min(per_address, max(started + timeout - monotonic(), 1.0))
                try:
                    client = await self._connect(session, seconds)
                except UnreachableError as error:
                    self._note_failure(error)
                else:
                    self._failures, self._since = {}, monotonic()
                    return client
            if all(isinstance(error, RefusedError) for error in self._failures.values()):
                raise RefusedError(self.problem or "")
            if (waited := monotonic() - started) >= timeout:
                break
            await _sleep_with_jitter(
                min(max(waited / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE, timeout - waited)
            )
        raise UnreachableError(f"{self.problem} (tried for {timeout:g} s)")

    def _note_failure(self, error: UnreachableError) -> None:
        url = self.broker.url
        earlier = self._failures.get(url)  # "has stopped answering" says more than "no answer"
        if not (isinstance(error, SilenceError) and isinstance(earlier, SilenceError)):
            self._failures[url] = error
        if len(self._failures) == len(self._addresses):  # it is down, and is not refusing us
            self._drops, self._retaining = 0, self._may_retain
        self._addresses.rotate(-1)

    async def _connect(self, session: Session, seconds: float) -> Client:
        """A broker that retains nothing just hangs up on a retained will."""
        broker, unretained = self.broker, replace(session, retain_will=False)
        if not (session.will and self._retaining):
            return await connect(broker, unretained, seconds)
        with suppress(HungUpError):
            return await connect(broker, session, seconds)
        await leave(await connect(broker, replace(unretained, on_message=lambda *_: None), seconds))
        with suppress(HungUpError):  # it may only have been starting
            return await connect(broker, session, seconds)
        log.info("the broker at %s retains nothing, so observers must join in time", broker.url)
        self._may_retain = self._retaining = False
        return await connect(broker, unretained, seconds)


async def _sleep_with_jitter(seconds: float) -> None:
    """Sleep a little less, by chance, so that all clients do not come back at once."""
    await asyncio.sleep(seconds * random.SystemRandom().uniform(0.7, 1.0))
