"""`agent --check`: try the broker and every edge, without starting or disturbing a run."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import NamedTuple

from nashmesh.errors import MismatchError, NashmeshError, RefusedError, UnreachableError
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Client, Session
from nashmesh.mqtt.connecting import connect, leave
from nashmesh.mqtt.dots import spelling
from nashmesh.mqtt.permissions import require_write_access
from nashmesh.mqtt.topics import Topics
from nashmesh.protocol import frames
from nashmesh.protocol.checks import hello_in, pongs
from nashmesh.protocol.frames import BadFrameError, Kind, VersionError
from nashmesh.protocol.pieces import Reassembler
from nashmesh.protocol.rounds import Program

_PING_SECONDS = 0.25


class Finding(NamedTuple):
    subject: str
    text: str
    exit_code: int = 0

    @classmethod
    def failed(cls, subject: str, error: NashmeshError) -> "Finding":
        return cls(subject, str(error), error.exit_code)


class Preflight:
    """Neighbours answer if they are running, or are being checked at the same time."""

    def __init__(self, player: Program, broker: Broker, run_id: str) -> None:
        self._player, self._broker = player, broker
        self._topics = Topics(run_id, broker.topic_prefix)
        self._out: dict[str, str] = {}
        self._in: dict[str, str] = {}
        self._nonce = int.from_bytes(os.urandom(7)) + 1
        self._answers: dict[str, Finding] = {}
        self._hellos = {name: Reassembler() for name in player.neighbours}
        self._client: Client | None = None

    async def findings(self, seconds: float) -> AsyncIterator[Finding]:
        """Try every address, and then the neighbours through the first address that works."""
        working = []
        for broker in (self._broker, *self._broker.fallbacks):
            findings = await self._try(broker, seconds)
            for finding in findings:
                yield finding
            working += [broker] * (not findings[-1].exit_code)
        if not working:
            return
        await self._ping(working[0], seconds)
        silence = UnreachableError(
            "no answer: not started, another --run-id or --topic-prefix, or kept out by the ACL"
        )
        for name in self._player.neighbours:
            yield self._answers.get(name) or Finding.failed(f"neighbour {name}", silence)

    async def _try(self, broker: Broker, seconds: float) -> list[Finding]:
        findings = [Finding("broker", f"{broker.url} answers")]
        try:
            await self._spell(broker, seconds)
            await leave(await connect(broker, self._session(), seconds))
        except UnreachableError as error:
            refused = isinstance(error, RefusedError)
            about_tls = "certificate" in str(error) or "TLS" in str(error)
            subject = "TLS" if about_tls else "login" if refused else "broker"
            return [*findings * refused, Finding.failed(subject, error)]
        findings += [
            Finding("TLS", "its certificate is trusted" if broker.tls else "not in use"),
            Finding("login", f"accepted as {broker.username or 'anonymous'}"),
        ]
        try:
            await require_write_access(broker, list(self._out.values()))
        except RefusedError as error:
            findings.append(Finding.failed("ACL", error))
        return findings

    async def _spell(self, broker: Broker, seconds: float) -> None:
        name, others = self._player.name, self._player.neighbours
        topics = self._topics = await spelling(
            self._topics,
            name,
            others,
            broker.shared().own_id(),
            partial(connect, broker, seconds=seconds),
        )
        self._out = {other: topics.edge(name, other) for other in others}
        self._in = {topics.edge(other, name): other for other in others}

    def _session(self) -> Session:
        edges = self._topics.edge(None, self._player.name)
        return Session(self._broker.shared().own_id(), [edges], self._on_message)

    async def _ping(self, broker: Broker, seconds: float) -> None:
        self._client = await connect(broker, self._session(), seconds)
        deadline = monotonic() + seconds
        try:
            while (silent := self._out.keys() - self._answers.keys()) and monotonic() < deadline:
                for name in silent:
                    self._send(name, [frames.encode(Kind.PING, self._nonce, 0, 0, 0, b"")])
                await asyncio.sleep(_PING_SECONDS)
            await asyncio.sleep(2 * _PING_SECONDS)  # a neighbour's own check may still be asking
        finally:
            await leave(self._client)

    def _send(self, name: str, messages: Iterable[bytes]) -> None:
        if self._client:
            self._client.publish([(self._out[name], message) for message in messages])

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if (name := self._in.get(topic)) is None:
            return
        subject = f"neighbour {name}"
        with suppress(BadFrameError, ValueError):
            try:
                frame = frames.decode(payload)
                if frame.kind == Kind.PING:
                    self._send(name, pongs(self._player.hello(name), self._nonce, frame.sender))
                elif (frame.kind, frame.receiver) == (Kind.PONG, self._nonce) and (
                    hello := hello_in(frame, self._hellos[name])
                ):
                    self._player.greet(name, hello)
                    self._answers[name] = Finding(subject, "answers, and its settings agree")
            except MismatchError as error:
                self._answers[name] = Finding.failed(subject, error)
            except VersionError as error:
                self._answers[name] = Finding(subject, f"speaks protocol version {error}", 2)
