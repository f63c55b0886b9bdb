"""What a live player tells observers. A total over one player is its plan, and so is left out."""

from collections import deque
from typing import Any

import numpy as np

from nashmesh import __version__
from nashmesh.live.agreement.planner import PublishedPlan
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.live import Live, MarketNow, MarketReading, SlotRecord
from nashmesh.records.status import Decisions
from nashmesh.solver import markets
from nashmesh.words import listed

_RECENT = 24  # slots


class StatusReport:
    def __init__(self, timetable: Timetable, shares_decisions: bool) -> None:
        self._table, self._shares_decisions = timetable, shares_decisions
        self._recent: deque[SlotRecord] = deque(maxlen=_RECENT)
        self._of_plan: dict[str, Any] = {}
        self._of_own_plan: dict[str, Any] = {}

    def add_plan(self, published: PublishedPlan) -> None:
        (plan, accounts, standing, users), root, seconds = published
        fields = markets.public(accounts, standing)
        states = fields["markets"]
        visible = {
            name: states[name]
            for name in states
            if self._shares_decisions or users.get(name, 1) > 1
        }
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
        self._of_plan = fields | {"markets": visible}
        if self._shares_decisions:
            schedule = markets.private(accounts, standing, states)
            self._of_plan["decisions"] = Decisions(labels=[], x=[], use={}, **schedule)
            self._of_own_plan = plan.model_dump(include={"allowance", "shortfall", "shortfalls"})

    def add_reading(self, market: str, total: float, slot: int) -> None:
        """Each slot's record keeps the highest."""
        for place, record in enumerate(self._recent):
            reading = record.markets.get(market) if record.slot == slot else None
            if reading and (reading.measured is None or total > reading.measured):
                higher = {market: reading.model_copy(update={"measured": total})}
                self._recent[place] = record.model_copy(update={"markets": record.markets | higher})
                return

    def fields(self, node: LiveNode, warnings: list[str], now: Instant) -> dict[str, Any]:
        """Of a Status."""
        planner, loop = node.planner, node.fast_loop
        warnings = [*warnings, *node.home.warnings]
        if awaited := node.home.shares.awaited(self._table.slot_at(now.wall)):
            warnings.append(f"shares rise once {listed(awaited)} have heard of the new members")
        limits = node.limits(now.wall)
        live = Live(
            slot_seconds=self._table.seconds,
            recent=list(self._recent),
            version=__version__,
            heartbeat=self._table.heartbeat,
            markets={
                name: MarketNow(
                    limit=limits[name].in_force,
                    dimmed=report.dimmed_to is not None,
                    measured=loop.total(name, now),
                    portion=report.portion,
                    excess=report.excess,
                    cut=report.cut,
                    power=loop.meter.latest(now.steady) if self._shares_decisions else None,
                )
                for name, report in loop.reports.items()
                if name in limits
            },
            left_out=node.disk_problem or planner.problem or planner.other_versions,
            warnings=warnings,
            **self._of_own_plan,
        )
        return self._of_plan | {"live": live}
