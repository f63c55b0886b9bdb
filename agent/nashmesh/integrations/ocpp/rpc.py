"""OCPP's calls and results over a WebSocket.

The library's own `ChargePoint` is not used, since it keeps every result that nobody asked for, and
refuses a whole message for one field that breaks the schema.
"""

import asyncio
import json
import math
import re
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from itertools import count
from time import time
from typing import Any

from websockets.asyncio.connection import Connection
from websockets.typing import Subprotocol

SUBPROTOCOL = Subprotocol("ocpp1.6")
LARGEST = 2**23
"""The bytes of a message. A StopTransaction may bring all the samples of a night."""
_LARGEST_KEPT = 2**20  # bytes; of a longer message the samples are not read
_LONGEST_ID = 200
CALL, RESULT, ERROR = 2, 3, 4
_HEAD = re.compile(rf'\s*\[\s*([234])\s*,\s*"([^"\\]{{0,{_LONGEST_ID}}})"\s*,')
_REPAIRS = (
    (re.compile(r'":\s*(?=[,}])'), '":null'),  # a key without a value
    (re.compile(r",\s*(?=[]}])"), ""),  # a comma too many
)

Payload = dict[str, Any]


def timestamp(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def unix_time(text: str | None) -> float | None:
    """None for one that cannot be read, as from a charger whose clock was never set."""
    try:
        when = datetime.fromisoformat(text or "")
    except ValueError:
        return None
    if not 1970 <= when.year < 3000:
        return None
    return (when if when.tzinfo else when.replace(tzinfo=UTC)).timestamp()


class RpcEndpoint:
    """`handlers` answer calls, by action. `on_junk` is told why a message was refused."""

    def __init__(
        self,
        socket: Connection,
        handlers: Mapping[str, Callable[[Payload], Payload]],
        on_junk: Callable[[str], None],
        timeout: float,
        before_answer: Callable[[str], Awaitable[None]] | None = None,
    ) -> None:
        self._socket, self._handlers, self._on_junk = socket, handlers, on_junk
        self._timeout, self._before_answer, self._ids = timeout, before_answer, count(1)
        self._awaited: dict[str, asyncio.Future[Payload | None]] = {}
        self.heard_at = -math.inf

    async def listen(self) -> None:
        """Until it raises ConnectionClosed."""
        while True:
            frame = await self._socket.recv(decode=False)  # its text may be no valid UTF-8
            self.heard_at = time()
            await self._take(frame.decode(errors="replace"))

    async def call(self, action: str, payload: Payload) -> Payload | None:
        """None for an error, and TimeoutError for silence. Make only one call at a time."""
        number = str(next(self._ids))
        answer = self._awaited[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(self._timeout):
                await self._send([CALL, number, action, payload])
                result: Payload | None = await answer
                return result
        finally:
            del self._awaited[number]

    async def _send(self, message: list[Any]) -> None:
        await self._socket.send(json.dumps(message))

    def _parsed(self, text: str) -> Any:
        """None if it is no JSON, even with the usual slips repaired."""
        is_long = len(text) > _LARGEST_KEPT
        for repairs in ((), _REPAIRS):
            for slip, repair in repairs:
                text = slip.sub(repair, text)
            try:
                hook = _without_samples if is_long else None
                return json.loads(text.rstrip("\0"), strict=False, object_hook=hook)
            except (ValueError, RecursionError):
                continue
        return None

    async def _take(self, text: str) -> None:
        match self._parsed(text):
            case [2, str() | int() as number, str(action), *rest] if (
                len(str(number)) <= _LONGEST_ID
            ):
                await self._answer(number, action, rest[0] if rest else None)
            case [3, str() | int() as number, *rest]:
                self._resolve(str(number), rest[0] if rest and isinstance(rest[0], dict) else {})
            case [4, str() | int() as number, *_]:
                self._resolve(str(number), None)
            case _:
                self._on_junk("it is no OCPP message")
                # Neither side should wait for what has come already.
                if (head := _HEAD.match(text)) and head[1] == str(CALL):
                    await self._send([ERROR, head[2], "FormationViolation", "it is no JSON", {}])
                elif head and head[2] in self._awaited:
                    self._resolve(head[2], None)

    async def _answer(self, number: str | int, action: str, payload: Any) -> None:
        if action not in self._handlers:
            self._on_junk(f"{action[:40]}: the action is unknown")
            await self._send([ERROR, number, "NotImplemented", "the action is unknown", {}])
            return
        result = self._handlers[action](payload if isinstance(payload, dict) else {})
        if self._before_answer:
            await self._before_answer(action)
        await self._send([RESULT, number, result])

    def _resolve(self, number: str, result: Payload | None) -> None:
        answer = self._awaited.get(number)
        if answer is None or answer.done():
            self._on_junk("it answers no call, or comes too late")
        else:
            answer.set_result(result)


def _without_samples(fields: Payload) -> Payload | None:
    """So that a long message takes little memory."""
    return None if "value" in fields or "sampledValue" in fields else fields
