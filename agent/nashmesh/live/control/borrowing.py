"""Borrowing what other homes leave unused, from one heartbeat to the next.

A home whose devices lack power says how much it wants. The others then say what they have spare,
and for whom. All who want do the same sum: the spare first covers any excess, then the urgent
homes, then the rest, each in the order of their names. A lender's own devices always come first.
"""

from collections.abc import Mapping

from nashmesh.live.control.heartbeats import MarketReport


def askers(reports: Mapping[str, MarketReport]) -> dict[str, float]:
    """Who wants to borrow, and how much. `reports` are the reliable players' on one market."""
    return {name: report.wants for name, report in reports.items() if report.wants}


def borrowed(
    name: str, wants: float, can_wait: bool, excess: float, reports: Mapping[str, MarketReport]
) -> float:
    """What this home gets of the others' spare power.

    Spare that is also offered to a player whom we do not hear is left alone.
    """
    spare = sum(
        report.spare
        for report in reports.values()
        if name in report.asked_by and all(one == name or one in reports for one in report.asked_by)
    )
    before_us = sum(
        report.wants
        for other, report in reports.items()
        if (report.can_wait, other) < (can_wait, name)
    )
    return min(max(spare - excess - before_us, 0.0), wants)
