"""What a live player tells observers. A total over one player is its plan, and so is left out."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from nashmesh import __version__
from nashmesh.live.agreement.planner import PublishedPlan
from nashmesh.live.node import LiveNode
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.alerts import PRIVATE_KINDS
from nashmesh.records.live import Live, MarketNow, MarketReading, SlotRecord
from nashmesh.records.status import Decisions, State, Status
from nashmesh.solver import markets
from nashmesh.words import listed

_RECENT = 24  # slots
_MOST_QUIET = 50
_GROUP_FAILED = "a group could not finish its plan, so its members planned that slot alone"


class StatusReport:
    def __init__(
        self, timetable: Timetable, shares_decisions: bool, neighbours: Sequence[str] = ()
    ) -> None:
        """From all players' `neighbours`, an observer learns of those who have never started."""
        self._neighbours = neighbours
        self._table, self._shares_decisions = timetable, shares_decisions
        self._recent: deque[SlotRecord] = deque(maxlen=_RECENT)
        self._of_plan: dict[str, Any] = {}
        self._of_own_plan: dict[str, Any] = {}

    def add_plan(self, published: PublishedPlan) -> None:
        (plan, accounts, standing, users), root, seconds = published
        # Observers see the tariff. A plan's prices also have the penalty for missing energy.
        standing = standing._replace(multipliers={})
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
                price=states[name].price[0] if name in visible else None,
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
            self._of_own_plan = plan.model_dump(include={"shortfall", "shortfalls"})

    def add_reading(self, market: str, total: float, slot: int, limit: float | None = None) -> None:
        """Each slot's record keeps the one that came nearest to the limit of its moment."""
        if (kept := self._reading(slot, market)) is None:
            return
        above = total - (limit or 0.0)
        if kept.measured is None or above > kept.measured - (kept.at_most or 0.0):
            self._change(slot, market, measured=total, at_most=limit)

    def _note_limits(self, node: LiveNode, now: Instant) -> None:
        slot = self._table.slot_at(now.wall)
        for number, time in ((slot, now.wall), (slot + 1, self._table.begins(slot + 1))):
            for market, limit in node.limits(time).items():
                if (kept := self._reading(number, market)) and kept.measured is None:
                    earlier = [kept.at_most] if number == slot and kept.at_most is not None else []
                    self._change(number, market, at_most=min([limit.in_force, *earlier]))

    def _reading(self, slot: int, market: str) -> MarketReading | None:
        return next((one.markets.get(market) for one in self._recent if one.slot == slot), None)

    def _change(self, slot: int, market: str, **changes: float | None) -> None:
        place, record = next(pair for pair in enumerate(self._recent) if pair[1].slot == slot)
        changed = {market: record.markets[market].model_copy(update=changes)}
        self._recent[place] = record.model_copy(update={"markets": record.markets | changed})

    def status(
        self,
        node: LiveNode,
        warnings: list[str],
        now: Instant,
        state: State | None = None,
        **more: Any,
    ) -> Status:
        trouble = node.home.trouble and node.home.trouble.partition(":")[0]  # the rest is private
        reason, roster = _own_problem(node) or trouble, node.home.shares.state.roster
        return Status(
            player=node.home.name,
            state=state or ("waiting" if reason else "running"),
            reason=reason or node.planner.other_versions,
            algorithm="newton",
            rounds=node.planner.rounds,
            neighbours=[] if roster else list(self._neighbours),
            **self.fields(node, warnings, now),
            **more,
        )

    def fields(self, node: LiveNode, warnings: list[str], now: Instant) -> dict[str, Any]:
        """Of a Status."""
        self._note_limits(node, now)
        planner, loop, roster = node.planner, node.fast_loop, node.home.shares.state.roster
        warnings = [*warnings, *node.warnings(now), *node.home.warnings]
        if awaited := node.home.shares.awaited(self._table.slot_at(now.wall)):
            warnings.append(f"shares rise once {listed(awaited)} have heard of the new members")
        if planner.has_group_failed:
            warnings.append(_GROUP_FAILED)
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
                    portion=limits[name].portion,
                    excess=report.excess,
                    cut=report.cut,
                    power=loop.power(name, now) if self._shares_decisions else None,
                )
                for name, report in loop.reports.items()
                if name in limits
            },
            left_out=_own_problem(node) or planner.other_versions,
            allowance=loop.allowance if self._shares_decisions else None,
            quiet=dict(sorted(loop.peers.quiet(now).items())[:_MOST_QUIET]),
            members=list(roster.members) if roster else None,
            warnings=warnings,
            alerts=[
                one
                for one in node.alerts.active.values()
                if self._shares_decisions or one.kind not in PRIVATE_KINDS
            ],
            **self._of_own_plan,
        )
        return self._of_plan | {"live": live}


def _own_problem(node: LiveNode) -> str | None:
    planner = node.planner
    return node.disk_problem or (None if planner.has_group_failed else planner.problem)
