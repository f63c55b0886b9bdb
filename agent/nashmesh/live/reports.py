"""What a live player tells observers. A total over one player is its plan, and so is left out."""

from collections import deque
from typing import Any

import numpy as np

from nashmesh.live.planner import Shown
from nashmesh.records.live import Live, MarketReading, SlotRecord
from nashmesh.records.status import Decisions
from nashmesh.solver import markets

_RECENT = 24  # slots


class Reports:
    def __init__(self, slot_seconds: float, shares: bool) -> None:
        self._seconds, self._shares = slot_seconds, shares
        self._recent: deque[SlotRecord] = deque(maxlen=_RECENT)
        self.fields: dict[str, Any] = {"live": Live(slot_seconds=slot_seconds)}
        """Of a Status."""

    def add(self, shown: Shown) -> None:
        (plan, accounts, standing, users), root, seconds = shown
        fields = markets.public(accounts, standing)
        states = fields["markets"]
        visible = {name: states[name] for name in states if self._shares or users.get(name, 1) > 1}
        readings = {
            name: MarketReading(
                limit=float(one.upper[0]) if one.upper[0] < np.inf else None,
                total=float(standing.totals[name][0]) if name in visible else None,
                price=plan.prices[name][0] if name in visible else None,
            )
            for name, one in accounts.markets.items()
        }
        if self._recent and self._recent[-1].slot == plan.slot:
            self._recent.pop()
        self._recent.append(
            SlotRecord(
                slot=plan.slot,
                begins=plan.begins,
                state=plan.state,
                group=plan.group,
                root=root,
                seconds=round(seconds, 3),
                markets=readings,
            )
        )
        live = Live(slot_seconds=self._seconds, recent=list(self._recent))
        self.fields = fields | {"markets": visible, "live": live}
        if self._shares:
            schedule = markets.private(accounts, standing, states)
            self.fields["decisions"] = Decisions(labels=[], x=[], use={}, **schedule)
            own = {"allowance": plan.allowance, "shortfall": plan.shortfall}
            self.fields["live"] = live.model_copy(update=own)
