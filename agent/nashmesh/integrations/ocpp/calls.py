"""The node's calls to one charger, which may not answer some of them, or hang up on them."""

import math
from collections import defaultdict
from time import time

from nashmesh.integrations.ocpp import fields
from nashmesh.integrations.ocpp.clock import Pace
from nashmesh.integrations.ocpp.rpc import Payload, RpcEndpoint

_ALWAYS_ASKED = ("SetChargingProfile", "RemoteStartTransaction")


class Backoff:
    """Waits between tries that double each time. Both limits are in beats."""

    def __init__(self, pace: Pace, first: float = 3, longest: float = 48) -> None:
        self._first, self._longest = first * pace.beat, longest * pace.beat
        self._wait, self._tried_at = 0.0, -math.inf

    def reset(self) -> None:
        self._wait, self._tried_at = 0.0, -math.inf

    def is_due(self, now: float) -> bool:
        return not self._tried_at <= now < self._tried_at + self._wait

    def note(self, now: float) -> None:
        self._wait, self._tried_at = min(2 * self._wait or self._first, self._longest), now

    def take(self, now: float) -> bool:
        """Whether a try is due, which then counts as made."""
        if is_due := self.is_due(now):
            self.note(now)
        return is_due


class Caller:
    """It outlasts the connections. Offers wait while a call does, so an action that the charger
    has never answered is left out for a while.
    """

    def __init__(self, pace: Pace) -> None:
        self.rpc: RpcEndpoint | None = None
        self._answered: set[str] = set()
        self._tries: dict[str, Backoff] = defaultdict(lambda: Backoff(pace, 60, 8640))
        self._missed_at = -math.inf

    @property
    def is_silent(self) -> bool:
        """Whether it is gone, or has sent nothing since a call that it usually answers."""
        return self.rpc is None or self.rpc.heard_at < self._missed_at

    def connected(self, rpc: RpcEndpoint | None) -> None:
        self.rpc, self._missed_at = rpc, -math.inf

    def may_ask(self, action: str) -> bool:
        is_usual = action in self._answered or action in _ALWAYS_ASKED
        return is_usual or self._tries[action].is_due(time())

    async def ask(self, action: str, payload: Payload) -> Payload:
        """Empty if the charger does not know the action, or does not answer."""
        return (await self._call(action, payload) if self.may_ask(action) else None) or {}

    async def set_profile(self, request: Payload) -> bool | None:
        """Whether it was accepted, or None for silence."""
        answer = await self._call("SetChargingProfile", request)
        return None if answer is None else is_accepted(answer)

    async def _call(self, action: str, payload: Payload) -> Payload | None:
        assert self.rpc is not None
        self._tries[action].note(asked_at := time())
        try:
            answer = await self.rpc.call(action, payload)
        except TimeoutError:
            if action in self._answered or action in _ALWAYS_ASKED:
                self._missed_at = asked_at
            return None
        self._answered.add(action)
        return answer or {}


def is_accepted(answer: Payload) -> bool:
    return fields.word(answer.get("status"), ["Accepted"]) is not None
