"""Publishing announcements and forecasts, and making sure that the broker has taken them."""

import asyncio
import json
import math
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from time import time

from nashmesh.config.documents import require_known
from nashmesh.config.members import Roster
from nashmesh.errors import InputError, RefusedError, UnreachableError
from nashmesh.live.agreement.membership import ShareStatement
from nashmesh.live.model.news import MAX_VALUES, Announcement
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.records.status import Status
from nashmesh.words import listed

_CONNECT_SECONDS, _ECHO_SECONDS, _RETAINED_SECONDS = 5.0, 3.0, 0.3
_ANSWER_SECONDS = 3.0
_WITHDRAWN = b'{"withdrawn": true}'


class Announcer:
    """The connection of an operator, or else of a `home`. `heard` has each topic's last payload."""

    def __init__(self, broker: Broker, run_id: str, home: str | None = None) -> None:
        self.topics, self._home = Topics(run_id, broker.topic_prefix), home
        self.heard: dict[str, bytes] = {}
        of = self.topics.of
        filters = [of("market", None, None), of("members"), of("share", None), of("status", None)]
        if home is not None:
            filters = [of("input", home, None, None)]
        session = Session(broker.own_id(), filters, self._hear, any_filter=True)
        self._connection = Connection(broker, session)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        await self._connection.reach(_CONNECT_SECONDS)
        staying = asyncio.create_task(self._connection.maintain(_CONNECT_SECONDS))
        try:
            await asyncio.sleep(_RETAINED_SECONDS)
            yield
        finally:
            staying.cancel()
            await asyncio.gather(staying, return_exceptions=True)

    def markets(self) -> set[str]:
        """Those that serving players have told of in their statuses."""
        found: set[str] = set()
        for payload in self._under("status"):
            with suppress(ValueError):
                if live := Status.model_validate_json(payload).live:
                    found.update(live.markets, *(record.markets for record in live.recent))
        return found

    def chosen_market(self, market: str | None, known: Collection[str]) -> str:
        """It may be left out if there is only one. Without any `known`, the players' count."""
        names = sorted(known or self.markets())
        if market is None:
            if len(names) != 1:
                raise InputError(f"name the market{f': {listed(names)}' if names else ''}")
            return names[0]
        if names:
            require_known((), "market", [market], dict.fromkeys(names))
        return market

    async def announce_members(self, roster: Roster) -> list[str]:
        """Returns the members, present and former, who have not answered in time."""

        def silent() -> list[str]:
            everybody = [*roster.members, *roster.former]
            return [one for one in everybody if not self.has_statement(one, roster.version)]

        await self.publish(self.topics.of("members"), roster.model_dump_json().encode())
        await wait_until(lambda: not silent(), _ANSWER_SECONDS)
        return silent()

    def has_statement(self, player: str, version: int) -> bool:
        with suppress(KeyError, ValueError):
            payload = self.heard[self.topics.of("share", player)]
            return ShareStatement.model_validate_json(payload).version >= version
        return False

    async def announce(self, market: str, key: str, news: Announcement | None) -> None:
        topic = self.topics.of("market", market, key)
        await self.publish(topic, self._joined_payload(topic, news))

    async def give_input(
        self, device: str, key: str, value: Announcement | None, is_write_only: bool
    ) -> None:
        """To the home. A login that `is_write_only` may send inputs, but does not hear them back.

        A series is retained, so that a node that is off gets it later. A number has no time.
        """
        topic = self.topics.of("input", self._home, device, key)
        payload, retain = self._joined_payload(topic, value), not value or value.begins is not None
        if not retain:  # or the series that the number replaces would come back with a restart
            self._connection.publish([(topic, _WITHDRAWN)], retain=True)
        if not is_write_only:
            await self.publish(topic, payload, retain)
            return
        self._connection.publish([(topic, payload)], retain)
        await asyncio.sleep(_RETAINED_SECONDS)
        if self._connection.losses:
            raise UnreachableError(f"the broker at {self._connection.broker.url} hung up")

    def _joined_payload(self, topic: str, news: Announcement | None) -> bytes:
        """A series is joined to the one before it, since the broker retains only the last."""
        if news and news.begins is not None:
            with suppress(InputError):
                news = _joined(Announcement.read(self.heard.get(topic, b""), time(), UTC), news)
        return payload_of(news)

    async def publish(self, topic: str, payload: bytes, retain: bool = True) -> None:
        """Raises RefusedError unless it comes back, since an access list drops it silently."""
        self.heard.pop(topic, None)
        self._connection.publish([(topic, payload)], retain)
        if not await wait_until(lambda: self.heard.get(topic) == payload, _ECHO_SECONDS):
            folder = "`operator`" if self._home is None else f"`homes` for {self._home}"
            raise RefusedError(
                f"the broker at {self._connection.broker.url} did not take {topic}: "
                f"with --secure, only the login in the site's folder {folder} may announce that"
            )

    def _hear(self, topic: str, payload: bytes, _retained: bool) -> None:
        self.heard[topic] = payload

    def _under(self, kind: str) -> list[bytes]:
        start = self.topics.of(kind, "")
        return [payload for topic, payload in self.heard.items() if topic.startswith(start)]


async def wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():
                await asyncio.sleep(0.02)
    return condition()


def _joined(before: Announcement | None, news: Announcement) -> Announcement:
    """With what is still to come of the earlier series in front, if that leads up to it."""
    assert news.begins is not None
    steps = math.ceil((news.begins - time()) / news.seconds) + 1
    earlier: list[float] = []
    if before and before.begins is not None:
        for step in range(1, min(steps, MAX_VALUES - len(news.values)) + 1):
            if (value := before.at(news.begins - (step - 0.5) * news.seconds)) is None:
                break
            earlier.append(value)
    if not before or before.seconds < news.seconds:  # its shorter steps would be lost
        return news
    begins = news.begins - len(earlier) * news.seconds
    return Announcement(values=earlier[::-1] + news.values, begins=begins, seconds=news.seconds)


def payload_of(news: Announcement | None) -> bytes:
    if news is None:
        return _WITHDRAWN
    if news.begins is None:
        return json.dumps(news.values[0]).encode()
    begins = datetime.fromtimestamp(news.begins, UTC).isoformat()
    return json.dumps({"from": begins, "seconds": news.seconds, "values": news.values}).encode()
