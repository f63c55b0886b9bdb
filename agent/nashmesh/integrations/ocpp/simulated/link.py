"""A simulated charger's end of the connection. It holds all that it gets to OCPP's schemas."""

import json
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from ocpp.messages import get_validator
from websockets.asyncio.connection import Connection

from nashmesh.integrations.ocpp.rpc import CALL, ERROR, RESULT, Payload, RpcEndpoint
from nashmesh.integrations.ocpp.simulated.deviations import Deviations

_ANSWER_SECONDS = 30.0
_UNANSWERED = ("GetConfiguration", "TriggerMessage")


class StrictEndpoint(RpcEndpoint):
    def __init__(
        self,
        socket: Connection,
        handlers: Mapping[str, Callable[[Payload], Payload]],
        on_violation: Callable[[str], None],
        deviations: Deviations,
    ) -> None:
        super().__init__(socket, handlers, on_violation, _ANSWER_SECONDS)
        self._deviations = deviations

    async def call(self, action: str, payload: Payload) -> Payload | None:
        result = await super().call(action, payload)
        return result if result is not None and self._fits(RESULT, action, result) else None

    def _parsed(self, text: str) -> Any:
        try:
            return json.loads(text, parse_float=Decimal)  # for the schemas' multipleOf 0.1
        except ValueError:
            return None

    async def _answer(self, number: str | int, action: str, payload: Any) -> None:
        if self._deviations.no_answers and action in _UNANSWERED:
            return
        if self._deviations.sloppy_json and action == "GetConfiguration":
            await self._socket.send(f'[3,"{number}",{{"configurationKey":[]')
        elif action not in self._handlers or self._fits(CALL, action, payload):
            await super()._answer(number, action, payload)
        else:
            await self._send([ERROR, number, "PropertyConstraintViolation", "", {}])

    async def _send(self, message: list[Any]) -> None:
        """A `transactionId` of None is written with no value at all."""
        text = json.dumps(message).replace('"transactionId": null', '"transactionId":')
        await self._socket.send(text)

    def _fits(self, kind: int, action: str, payload: Any) -> bool:
        error = next(get_validator(kind, action, "1.6", Decimal).iter_errors(payload), None)
        if error is not None:
            self._on_junk(f"{action}: {error.message[:200]}")
        return error is None
