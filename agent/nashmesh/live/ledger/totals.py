"""A ledger's entries, added up for a span of time."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo

from nashmesh.records.ledger import LedgerEntry, SessionTotal

Month = tuple[int, int]
"""A year, and a month from 1 to 12."""


@dataclass
class Charged:
    energy: float = 0.0
    cost: float = 0.0
    is_estimated: bool = False

    def add(self, energy: float, cost: float, is_estimated: bool) -> None:
        self.energy, self.cost = self.energy + energy, self.cost + cost
        self.is_estimated |= is_estimated and energy > 0


@dataclass
class HomeTotals:
    imported: float = 0.0
    exported: float = 0.0
    cost: float = 0.0
    hours: float = 0.0
    estimated_hours: float = 0.0
    first: float = math.inf
    last: float = -math.inf
    sessions: dict[str, tuple[SessionTotal, Charged]] = field(default_factory=dict)
    """Each as it last stood, and its part of the span."""
    cars: dict[str, Charged] = field(default_factory=dict)


def month_of(time: float, zone: tzinfo | None) -> Month:
    local = datetime.fromtimestamp(time, zone or UTC)
    return local.year, local.month


def beginning_of_month(time: float, zone: tzinfo | None) -> float:
    return datetime(*month_of(time, zone), 1, tzinfo=zone or UTC).timestamp()


def added_up(
    entries: Iterable[LedgerEntry], zone: tzinfo | None, month: Month | None = None
) -> HomeTotals:
    """Give it the entries before the month too, which say what its sessions had had by then."""
    totals, had, peaks = HomeTotals(), dict[str, float](), dict[Month, float]()
    for entry, weight in _once_each(entries):
        own_month = month_of(entry.begins, zone)
        counts, price = month in (None, own_month), entry.price + entry.import_fee
        for session in entry.sessions:
            before = had.get(session.session, 0.0)
            energy = max(session.energy - before, 0.0)
            had[session.session] = before + energy
            if counts:
                _, charged = totals.sessions.get(session.session, (None, Charged()))
                totals.sessions[session.session] = session, charged
                for one in (charged, totals.cars.setdefault(session.car, Charged())):
                    one.add(energy, energy * price, session.is_estimated)
        if not counts:
            continue
        for car, energy in entry.cars.items():
            totals.cars.setdefault(car, Charged()).add(energy, energy * price, True)
        totals.imported += weight * entry.imported
        totals.exported += weight * entry.exported
        totals.cost += weight * (entry.imported * price - entry.exported * entry.price)
        totals.hours += weight * entry.hours
        totals.estimated_hours += weight * entry.hours * entry.estimated
        totals.first, totals.last = min(totals.first, entry.begins), max(totals.last, entry.until)
        if entry.peak_fee and entry.until - entry.begins >= entry.seconds / 2 and entry.hours:
            due = entry.peak_fee * entry.imported / entry.hours
            peaks[own_month] = max(peaks.get(own_month, 0.0), due)
    totals.cost += sum(peaks.values())
    return totals


def _once_each(entries: Iterable[LedgerEntry]) -> list[tuple[LedgerEntry, float]]:
    """Each with its weight. A wrong clock makes guesses for slots that later come again.

    Where the meter has registers, a later entry has already made up for such a guess.
    """
    unique = list({one.id: one for one in entries}.values())
    latest: dict[float, float] = {}
    """By slot, the earliest time from which a later entry covers it."""
    weighted = []
    for one in reversed(unique):
        is_covered = one.is_guess and latest.get(one.begins, math.inf) <= one.until
        weighted.append((one, 0.0 if is_covered and not one.registers else 1.0))
        latest[one.begins] = min(latest.get(one.begins, math.inf), one.until)
    return weighted[::-1]
