"""`agent --check`: try the broker and every edge, without starting or disturbing a run."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from nashmesh.errors import MismatchError, NashmeshError, RefusedError, UnreachableError
from nashmesh.mqtt import topics
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Client, Session
from nashmesh.mqtt.permissions import require_write_access
from nashmesh.mqtt.transport import connect, leave
from nashmesh.protocol import frames
from nashmesh.protocol.checks import hello_in, pongs
from nashmesh.protocol.frames import BadFrameError, Kind, VersionError
from nashmesh.protocol.pieces import Puzzle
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
        self._filter = topics.edges_to(run_id, player.name)
        self._out = {name: topics.edge(run_id, player.name, name) for name in player.neighbours}
        self._in = {topics.edge(run_id, name, player.name): name for name in player.neighbours}
        self._nonce = int.from_bytes(os.urandom(7)) + 1
        self._answers: dict[str, Finding] = {}
        self._hellos = {name: Puzzle() for name in player.neighbours}
        self._client: Client | None = None

    async def findings(self, seconds: float) -> AsyncIterator[Finding]:
        broker = self._broker
        session = Session(f"nm{self._nonce:x}", [self._filter], self._on_message)
        try:
            self._client = await connect(broker, session, seconds)
        except UnreachableError as error:
            refused = isinstance(error, RefusedError)
            if refused:
                yield Finding("broker", f"{broker.url} answers")
            about_tls = "certificate" in str(error) or "TLS" in str(error)
            yield Finding.failed("TLS" if about_tls else "login" if refused else "broker", error)
            return
        try:
            yield Finding("broker", f"{broker.url} answers")
            yield Finding("TLS", "its certificate is trusted" if broker.tls else "not in use")
            yield Finding("login", f"accepted as {broker.username or 'anonymous'}")
            try:
                await require_write_access(broker, list(self._out.values()))
            except RefusedError as error:
                yield Finding.failed("ACL", error)
                return
            await self._ping(seconds)
        finally:
            await leave(self._client)
        silence = UnreachableError(
            "no answer: not started, another --run-id, or kept out by the ACL"
        )
        for name in self._player.neighbours:
            yield self._answers.get(name) or Finding.failed(f"neighbour {name}", silence)

    async def _ping(self, seconds: float) -> None:
        deadline = monotonic() + seconds
        while (silent := self._out.keys() - self._answers.keys()) and monotonic() < deadline:
            for name in silent:
                self._send(name, [frames.encode(Kind.PING, self._nonce, 0, 0, 0, b"")])
            await asyncio.sleep(_PING_SECONDS)
        await asyncio.sleep(2 * _PING_SECONDS)  # a neighbour's own check may still be asking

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
