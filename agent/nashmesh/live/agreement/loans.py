"""What a player has borrowed or lent for the coming slots, as parts of each limit.

A player holds its portion plus its loan. It keeps that when it hears nobody, so a lender must
never take a loan back by itself. Loans change only by a two-phase commit, in which a group pools
what its members hold. A group of all members has the whole limit again.

A player who cannot be sure which slot it is, or what it has lent, holds the least that it may have.
"""

from collections.abc import Iterable, Mapping

from nashmesh.records.live import Plan

WHOLE = 1 - 1e-9
"""Portions that add up to this much are those of all members."""
_EVERYTHING = -1.0
_MARGIN = 2  # slots: the one that is running, and one that may be planned already


class Loans:
    """`ahead` is for how many slots after its own a plan can have loans."""

    def __init__(self, markets: Iterable[str], ahead: int) -> None:
        self._markets, self.ahead = list(markets), ahead
        self._by_slot: dict[int, dict[str, float]] = {}

    def held(self, market: str, slot: int, portion: float) -> float:
        """The player's part of the limit. A former member has none, and a sole member has all."""
        if not 0 < portion < WHOLE:
            return portion
        return min(max(portion + self._loan(market, slot), 0.0), 1.0)

    def take(self, plan: Plan) -> None:
        """Take the loans from a plan that the player has just made, or its group has agreed on."""
        self._by_slot = {k: one for k, one in self._by_slot.items() if k >= plan.slot - _MARGIN}
        for market, loans in plan.loans.items():
            for slot, loan in enumerate(loans, plan.slot):
                self._by_slot[slot] = self._by_slot.get(slot, {}) | {market: loan}

    def doubt(self, slot: int, plans: Iterable[Plan] = ()) -> None:
        """Assume that any known debt may be due, as after a start or a jump of the clock.

        `slot` is the running slot by the clock as it now is. The debts run out in real time. If the
        clock has gone back a little, they also last until the slots that they were agreed for.
        """
        lowest = dict.fromkeys(self._markets, 0.0)
        loans = [(k, *pair) for k, one in self._by_slot.items() for pair in one.items()]
        for plan in plans:
            for market, some in plan.loans.items():
                loans += [(k, market, loan) for k, loan in enumerate(some, plan.slot)]
        for _, market, loan in loans:
            lowest[market] = min(lowest.get(market, 0.0), loan)
        span = self.ahead + _MARGIN
        near = (k for k, _, loan in loans if loan < 0 and k <= slot + 2 * span)
        self._owe(slot, max([slot + span, *near]), lowest)

    def forget(self, slot: int) -> None:
        """Assume that the player has lent all that it has, since its state folder is empty."""
        self._owe(slot, slot + self.ahead + _MARGIN, dict.fromkeys(self._markets, _EVERYTHING))

    def recall(self, unplanned: int, retained: Plan | None) -> None:
        """Undo `forget` with the last plan that the broker has kept, or because there was none."""
        planned = {k: one for k, one in self._by_slot.items() if k < unplanned}
        self._by_slot = {}
        self.doubt(unplanned - 1, [retained] if retained else [])
        self._by_slot |= planned

    def first_repaid(self, portions: Mapping[str, float], slot: int) -> int:
        """The first slot from `slot` on after which the player owes at most these portions."""
        owing = [
            k
            for k, loans in self._by_slot.items()
            if any(portion + loans.get(market, 0.0) < 0 for market, portion in portions.items())
        ]
        return max([slot, *(k + 1 for k in owing)])

    def _loan(self, market: str, slot: int) -> float:
        return loans.get(market, 0.0) if (loans := self._by_slot.get(slot)) else 0.0

    def _owe(self, slot: int, last: int, loans: dict[str, float]) -> None:
        self._by_slot = dict.fromkeys(range(slot - 1, last + 1), loans)
