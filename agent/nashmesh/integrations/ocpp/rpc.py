"""OCPP's calls and results over a WebSocket. All that arrives is checked against the schemas.

The library's own `ChargePoint` is not used, since it keeps every result that nobody asked for, and
tells nobody of a malformed message.
"""

import asyncio
import json
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from decimal import Decimal
from itertools import count
from typing import Any

from ocpp.messages import MessageType, get_validator
from websockets.asyncio.connection import Connection
from websockets.typing import Subprotocol

SUBPROTOCOL = Subprotocol("ocpp1.6")
LARGEST = 2**16
"""The bytes of a message."""
_LONGEST_ID = 36
_ERROR_CODES = {
    "required": "ProtocolError",
    "type": "TypeConstraintViolation",
    "additionalProperties": "FormationViolation",
}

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
    ) -> None:
        self._socket, self._handlers, self._on_junk = socket, handlers, on_junk
        self._timeout, self._ids = timeout, count(1)
        self._awaited: dict[str, asyncio.Future[Payload | None]] = {}
        self.is_silent = False
        """Whether a call has gone unanswered, and nothing has come since."""

    async def listen(self) -> None:
        """Until it raises ConnectionClosed."""
        while True:
            if reply := self._take(await self._socket.recv()):
                await self._socket.send(json.dumps(reply))

    async def call(self, action: str, payload: Payload) -> Payload | None:
        """None for an error, and TimeoutError for silence. Make only one call at a time."""
        number = str(next(self._ids))
        answer = self._awaited[number] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(self._timeout):
                await self._socket.send(json.dumps([MessageType.Call, number, action, payload]))
                result: Payload | None = await answer
        except TimeoutError:
            self.is_silent = True
            raise
        finally:
            del self._awaited[number]
        if result is not None and (error := _violation(MessageType.CallResult, action, result)):
            self._on_junk(f"its answer to {action} is invalid: {error[1]}")
            return None
        return result

    def _take(self, frame: str | bytes) -> list[Any] | None:
        """Returns the reply, if one is due."""
        self.is_silent = False
        try:
            message = json.loads(frame, parse_float=Decimal)  # for the schemas' multipleOf 0.1
        except (ValueError, RecursionError, ArithmeticError):
            message = None
        match message:
            case [MessageType.Call, str(number), str(action), payload] if (
                len(number) <= _LONGEST_ID
            ):
                return self._answer(number, action, payload)
            case [MessageType.CallResult, str(number), dict(payload)]:
                self._resolve(number, payload)
            case [MessageType.CallError, str(number), *_]:
                self._resolve(number, None)
            case _:
                self._on_junk("it is no OCPP message")
        return None

    def _answer(self, number: str, action: str, payload: Any) -> list[Any]:
        error: tuple[str, str] | None = "NotImplemented", "the action is unknown"
        if action in self._handlers:
            error = _violation(MessageType.Call, action, payload)
        if error is None:
            return [MessageType.CallResult, number, self._handlers[action](payload)]
        self._on_junk(f"{action[:40]}: {error[1]}")
        return [MessageType.CallError, number, *error, {}]

    def _resolve(self, number: str, result: Payload | None) -> None:
        answer = self._awaited.get(number)
        if answer is None or answer.done():
            self._on_junk("it answers no call, or comes too late")
        else:
            answer.set_result(result)


def _violation(kind: int, action: str, payload: Any) -> tuple[str, str] | None:
    """OCPP's error code and a description, if the payload does not fit its schema."""
    try:
        errors = get_validator(kind, action, "1.6", Decimal).iter_errors(payload)
        error = next(errors, None)
    except RecursionError:
        return "FormationViolation", "it is nested too deeply"
    if error is None:
        return None
    return _ERROR_CODES.get(error.validator, "PropertyConstraintViolation"), error.message[:200]
