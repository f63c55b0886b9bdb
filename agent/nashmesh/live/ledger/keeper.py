"""From readings and set-points to a ledger's entries, one for each slot.

| for a time in which | the home's energy is |
| --- | --- |
| its meter's power is read | the sum of those readings |
| it is not | estimated from the forecast, the set-points and the chargers' meters |
| the node was down | estimated from the forecast, with its devices idle |

A meter's registers then correct all three. Chargers give totals, so their energy is exact however
often the node stops. A new process goes on from the entries that reached the disk.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from nashmesh.live.control.steps import DEVICE_TIMEOUT
from nashmesh.live.ledger.registers import REGISTERS, Register
from nashmesh.live.ledger.totals import Charged, month_of
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.charging import SessionReading
from nashmesh.records.ledger import LedgerEntry, SessionTotal

_LONGEST_GAP = 3_000  # slots that are estimated after a stop; a month of quarter-hours
_MOST_UNWRITTEN = 40_000  # entries that wait in memory for room on the disk
_MOST_SESSIONS = 2_000
_SILENCE = 2 * DEVICE_TIMEOUT  # heartbeats without a step, after which the node counts as down


class SlotTerms(NamedTuple):
    price: float = 0.0
    import_fee: float = 0.0
    peak_fee: float = 0.0
    idle: float = 0.0
    """The forecast of the home's power while its devices have no set-points."""
    planned: float = 0.0
    """What the slot's plan adds to that, without the chargers."""


class HomePower(NamedTuple):
    """It holds until the next."""

    power: float
    is_metered: bool
    """If not, `power` is an estimate that leaves out the chargers."""
    cars: Mapping[str, float]
    """Their set-points."""


@dataclass
class _OpenEntry:
    slot: int
    terms: SlotTerms
    until: float
    is_guess: bool = False
    hours: float = 0.0
    estimated_hours: float = 0.0
    energy: dict[str, float] = field(default_factory=lambda: dict.fromkeys(REGISTERS, 0.0))
    sessions: dict[str, SessionTotal] = field(default_factory=dict)
    cars: dict[str, float] = field(default_factory=dict)


class LedgerKeeper:
    """A driver writes `unwritten`, and removes from it what has reached the disk.

    `past` are the entries there, from before this month on. `instance` names this process, and
    `with_chargers` are the cars whose sessions will be reported.
    """

    def __init__(
        self,
        table: Timetable,
        terms: Callable[[int], SlotTerms],
        past: Iterable[LedgerEntry],
        instance: str,
        now: Instant,
        last_alive: float | None = None,
        with_chargers: Collection[str] = (),
    ) -> None:
        self._table, self._terms, self._instance, self._count = table, terms, instance, 0
        self.unwritten: list[LedgerEntry] = []
        self.with_chargers = with_chargers
        self._sessions: dict[str, SessionTotal] = {}
        self._known_from, last = -math.inf, None
        self.charged: dict[str, Charged] = {}
        """By car, in this month."""
        self._month = month_of(now.wall, table.clock.zone)
        for entry in past:
            self._known_from, last = self._known_from if last else entry.begins, entry
            self._recall(entry)
        self._registers = {
            key: Register(last.registers.get(key) if last else None) for key in REGISTERS
        }
        self._held, self._at = HomePower(0.0, False, {}), now
        self._gap: list[_OpenEntry] = []
        """Of the time for which the node was down. They wait for the meters until a slot ends."""
        self._offered: dict[str, float] = {}
        """To each car, since that time."""
        self._corrected: set[str] = set()
        self._open = self._opened(table.slot_at(now.wall), now.wall)
        if last or last_alive:
            self._estimate_gap(last.until if last else last_alive or 0.0, now.wall, last_alive)

    def note(self, power: HomePower, now: Instant) -> None:
        """At each heartbeat, and whenever the power changes."""
        self._advance(now)
        self._held = power

    def read_register(self, key: str, reading: float, most_power: float, now: Instant) -> None:
        self._advance(now)
        table = self._table
        slack = most_power * table.clock.hours
        missing = self._registers[key].correction(reading, now.wall, slack / table.seconds, slack)
        if missing is None:
            return
        entries = self._gap if self._gap and key not in self._corrected else [self._open]
        hours = sum(one.hours for one in entries)
        for one in entries:
            one.energy[key] += missing * (one.hours / hours if hours else 1 / len(entries))
            one.is_guess = False
        self._corrected.add(key)
        if key == "imported":
            self._open.estimated_hours = 0.0

    def read_session(self, reading: SessionReading, now: Instant) -> None:
        self._advance(now)
        known = self._sessions.get(reading.session)
        if known is None and reading.has_ended and reading.time < self._known_from:
            return  # it is in an older file
        before_start = reading.energy - self._offered.get(reading.car, 0.0)
        was_running = self._gap and reading.began < self._gap[-1].until
        if was_running and before_start > (known.energy if known else 0.0):
            entry = next(one for one in self._gap if reading.began < one.until)
            self._book_session(reading._replace(energy=before_start), entry, not entry.is_guess)
        self._book_session(reading, self._open, self._held.is_metered)

    def close(self, now: Instant) -> None:
        """Before the process ends."""
        self._advance(now)
        self._close(self._open.slot, now.wall)

    # Time

    def _advance(self, now: Instant) -> None:
        """The steady clock says how long a power has lasted, and the other which slot it is."""
        table, seconds, self._at = self._table, now.steady - self._at.steady, now
        since = now.wall - seconds
        if seconds > _SILENCE * table.heartbeat:
            idle_from = since + DEVICE_TIMEOUT * table.heartbeat
            self._book(since, idle_from)
            self._close(table.slot_at(now.wall), now.wall)
            self._estimate_gap(idle_from, now.wall, None)
        else:
            self._book(since, now.wall)

    def _book(self, since: float, until: float) -> None:
        power, is_metered, cars = self._held
        for slot, hours, ends in self._by_slot(since, until):
            if slot != self._open.slot:
                self._close(slot, ends)
            entry = self._open
            entry.until, entry.hours = ends, entry.hours + hours
            entry.estimated_hours += 0.0 if is_metered else hours
            self._add(entry, power * hours)
            for car, setpoint in cars.items():
                self._offered[car] = self._offered.get(car, 0.0) + setpoint * hours
                if setpoint and car not in self.with_chargers:
                    entry.cars[car] = entry.cars.get(car, 0.0) + setpoint * hours
                    self._count_charging(car, setpoint * hours, entry, True)

    def _by_slot(self, since: float, until: float) -> Iterable[tuple[int, float, float]]:
        """Each slot between two times, the game's hours in it, and where those end."""
        table = self._table
        for slot in range(table.slot_at(since), table.slot_at(until) + 1):
            begins, ends = max(since, table.begins(slot)), min(until, table.begins(slot + 1))
            if ends > begins:
                yield slot, table.clock.hours * (ends - begins) / table.seconds, ends

    def _estimate_gap(self, since: float, until: float, last_alive: float | None) -> None:
        """A node that was killed has followed its plan until some time after `last_alive`."""
        table, self._offered, self._corrected = self._table, {}, set()
        died = -math.inf
        if last_alive is not None and last_alive > since:
            died = (last_alive + min(table.begins(table.slot_at(last_alive) + 1), until)) / 2
        for slot, hours, ends in self._by_slot(
            max(since, until - _LONGEST_GAP * table.seconds), until
        ):
            entry = _OpenEntry(slot, self._terms(slot), ends, True, hours, hours)
            down = table.clock.hours * max(ends - died, 0.0) / table.seconds
            self._add(entry, entry.terms.idle * hours + entry.terms.planned * max(hours - down, 0))
            self._gap.append(entry)

    # Entries

    def _add(self, entry: _OpenEntry, energy: float) -> None:
        key = "imported" if energy > 0 else "exported"
        entry.energy[key] += abs(energy)
        self._registers[key].booked += abs(energy)

    def _book_session(self, reading: SessionReading, entry: _OpenEntry, is_metered: bool) -> None:
        """With `is_metered`, the home's own meter has counted the energy already."""
        known = self._sessions.get(reading.session)
        had = known.energy if known else 0.0
        changes = {"began": round(reading.began, 1), "time": round(reading.time, 1)}
        changes["energy"] = round(max(reading.energy, had), 6)
        total = SessionTotal.model_validate(reading._asdict() | changes)
        if known and known.has_ended and total.energy == had:
            return
        if known and total.model_copy(update={"time": known.time}) == known:
            return
        entry.sessions[total.session] = total
        self._count_charging(total.car, self._note_session(total), entry, total.is_estimated)
        if not is_metered:
            self._add(entry, total.energy - had)

    def _note_session(self, total: SessionTotal) -> float:
        """Returns the energy that is new."""
        known, self._sessions[total.session] = self._sessions.get(total.session), total
        if len(self._sessions) > _MOST_SESSIONS:
            oldest = min(self._sessions.values(), key=lambda one: one.time)
            self._known_from = max(self._known_from, oldest.time + 1)
            del self._sessions[oldest.session]
        return max(total.energy - (known.energy if known else 0.0), 0.0)

    def _count_charging(
        self, car: str, energy: float, entry: _OpenEntry, is_estimated: bool
    ) -> None:
        cost = energy * (entry.terms.price + entry.terms.import_fee)
        self.charged.setdefault(car, Charged()).add(energy, cost, is_estimated)

    def _recall(self, entry: LedgerEntry) -> None:
        parts = [(one.car, self._note_session(one), one.is_estimated) for one in entry.sessions]
        parts += [(car, energy, True) for car, energy in entry.cars.items()]
        if parts and month_of(entry.begins, self._table.clock.zone) == self._month:
            for car, energy, is_estimated in parts:
                cost = energy * (entry.price + entry.import_fee)
                self.charged.setdefault(car, Charged()).add(energy, cost, is_estimated)

    def _opened(self, slot: int, now: float) -> _OpenEntry:
        return _OpenEntry(slot, self._terms(slot), now)

    def _close(self, next_slot: int, now: float) -> None:
        """Each entry says how the registers stood after it, since the next may be lost."""
        closed = [one for one in (*self._gap, self._open) if one.hours or one.sessions]
        later = {key: sum(one.energy[key] for one in closed) for key in REGISTERS}
        for one in closed:
            states = {}
            for key, register in self._registers.items():
                later[key] -= one.energy[key]
                if state := register.state:
                    booked = round(state.booked - later[key], 6) + 0.0
                    states[key] = state.model_copy(update={"booked": booked})
            self._count += 1
            entry = self._entry(one, f"{self._instance}-{self._count}")
            self.unwritten.append(entry.model_copy(update={"registers": states}))
        del self.unwritten[_MOST_UNWRITTEN:]
        self._gap, self._open = [], self._opened(next_slot, now)
        month = month_of(self._table.begins(next_slot), self._table.clock.zone)
        if month != self._month:
            self._month, self.charged = month, {}

    def _entry(self, one: _OpenEntry, name: str) -> LedgerEntry:
        return LedgerEntry(
            id=name,
            begins=self._table.begins(one.slot),
            seconds=self._table.seconds,
            hours=round(one.hours, 9),
            until=round(one.until, 3),
            imported=round(one.energy["imported"], 6),
            exported=round(one.energy["exported"], 6),
            price=round(one.terms.price, 9),
            import_fee=one.terms.import_fee,
            peak_fee=one.terms.peak_fee,
            estimated=round(one.estimated_hours / one.hours, 3) if one.hours else 0.0,
            is_guess=one.is_guess,
            sessions=list(one.sessions.values()),
            cars={car: round(energy, 6) for car, energy in one.cars.items()},
        )
