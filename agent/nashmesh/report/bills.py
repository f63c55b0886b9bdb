"""Bills from the ledgers of some nodes: for each home, each card and each charging session."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from nashmesh.errors import InputError
from nashmesh.live.ledger.totals import Charged, HomeTotals, Month, added_up
from nashmesh.records.ledger import LedgerEntry, LedgerHeader, SessionTotal
from nashmesh.records.result import natural
from nashmesh.report.exports import Cell, write_rows
from nashmesh.report.summary import Statement, TextTable
from nashmesh.report.table_page import table_page
from nashmesh.report.wording import Units, amount, counted, titled
from nashmesh.storage.ledger_files import LedgerFiles
from nashmesh.words import listed

_MOST_ROWS = 500
_NOTICEABLE = 0.005  # of a home's hours
NOT_CALIBRATED = "These are not legally calibrated readings."


class HomeBill(NamedTuple):
    header: LedgerHeader
    totals: HomeTotals

    @property
    def name(self) -> str:
        return self.header.player

    @property
    def estimated(self) -> float:
        return self.totals.estimated_hours / (self.totals.hours or 1.0)

    def local(self, time: float) -> datetime:
        return datetime.fromtimestamp(round(time), self.header.zone)


@dataclass
class Bills:
    homes: list[HomeBill]
    month: Month | None
    damaged: int
    """Lines that could not be read."""

    @classmethod
    def read(cls, states: Sequence[Path], month: Month | None) -> "Bills":
        """A folder may be a node's state folder, or hold several. Raises InputError."""
        ledgers: dict[str, tuple[LedgerHeader, list[LedgerEntry]]] = {}
        homes, damaged = [], 0
        for group in _by_player(states):
            ledgers.clear()
            for files in group:
                for header, entry in files.read():
                    entries = ledgers[header.player][1] if header.player in ledgers else []
                    entries.append(entry)
                    ledgers[header.player] = header, entries
                damaged += files.damaged
            for header, entries in ledgers.values():
                homes.append(HomeBill(header, added_up(entries, header.zone, month)))
        if len({tuple(sorted(one.header.units.items())) for one in homes}) > 1:
            raise InputError("the ledgers have different units: bill each site by itself")
        if not (homes := [one for one in homes if one.totals.hours or one.totals.sessions]):
            when = f" for {month[0]}-{month[1]:02}" if month else " yet"
            raise InputError(f"the ledgers have no entries{when}")
        return cls(sorted(homes, key=lambda one: natural(one.name)), month, damaged)

    @property
    def units(self) -> Units:
        return Units.of(self.homes[0].header.units)

    def sessions(self) -> list[tuple[HomeBill, SessionTotal, Charged]]:
        found = [(home, *one) for home in self.homes for one in home.totals.sessions.values()]
        return sorted(found, key=lambda one: one[1].began)

    def cards(self) -> list[tuple[str, int, Charged]]:
        """Each with its number of sessions. Those without a card are under an empty name."""
        cards: dict[str, tuple[int, Charged]] = {}
        for _, session, charged in self.sessions():
            count, total = cards.get(session.card, (0, Charged()))
            total.add(charged.energy, charged.cost, charged.is_estimated)
            cards[session.card] = count + 1, total
        return [(card, *cards[card]) for card in sorted(cards, key=natural)]

    # Files

    def write(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        page = folder / "bills.html"
        page.write_text(self.page(), encoding="utf-8", newline="\n")
        homes: list[Sequence[Cell]] = [
            (
                one.name,
                *_rounded(t.imported - t.exported, t.cost, t.imported, t.exported),
                *_rounded(sum(car.energy for car in t.cars.values()), t.hours, t.estimated_hours),
            )
            for one in self.homes
            if (t := one.totals)
        ]
        cards: list[Sequence[Cell]] = [
            (card, *_rounded(one.energy, one.cost), count, _yes(one.is_estimated))
            for card, count, one in self.cards()
        ]
        sessions: list[Sequence[Cell]] = [
            (
                *(home.name, one.car, one.card, one.charger),
                home.local(one.began).isoformat(),
                home.local(max(one.time, one.began + 1)).isoformat(),
                *_rounded(charged.energy, charged.cost),
                *(_yes(charged.is_estimated), _yes(one.has_ended)),
            )
            for home, one, charged in self.sessions()
        ]
        tables = {
            "homes": ("name energy cost imported exported charging hours estimated_hours", homes),
            "cards": ("card energy cost sessions estimated", cards),
            "sessions": (
                "name device card charger arrives leaves energy cost estimated ended",
                sessions,
            ),
        }
        written = (
            write_rows(folder / f"{name}.csv", header.split(), rows)
            for name, (header, rows) in tables.items()
        )
        return [page, *written]

    # Words

    @property
    def occasion(self) -> str:
        first = min(one.local(one.totals.first) for one in self.homes)
        last = max(one.local(one.totals.last) for one in self.homes)
        return f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"

    def findings(self) -> Iterator[Statement]:
        units, totals = self.units, [one.totals for one in self.homes]
        energy = _energy(sum(one.imported - one.exported for one in totals))
        yield Statement(
            tone="neutral",
            title=f"{amount(sum(one.cost for one in totals), units.money)} for "
            + f"{energy} {units.energy}".rstrip(),
            detail=f"{counted(len(totals), 'home')}, and "
            f"{counted(len(self.sessions()), 'charging session')}. {NOT_CALIBRATED}",
        )
        if guessed := [one.name for one in self.homes if one.estimated > _NOTICEABLE]:
            yield Statement(
                tone="doubtful",
                title="Some energy is estimated",
                detail=f"For a part of the time, no meter was read at {listed(guessed)}.",
            )
        if self.damaged:
            yield Statement(
                tone="doubtful",
                title=f"{counted(self.damaged, 'line')} of the ledgers could not be read",
                detail="A power cut or a full disk can tear a line. "
                "Its node then writes that slot again, or estimates it.",
            )

    def homes_table(self) -> TextTable:
        rows = [
            [
                one.name,
                _energy(t.imported - t.exported),
                amount(t.cost),
                _energy(sum(car.energy for car in t.cars.values())),
                f"{one.estimated:.0%}" if one.estimated > _NOTICEABLE else "none",
            ]
            for one in self.homes
            if (t := one.totals)
        ]
        header = ["home", *self._amounts, titled("charged in cars", self.units.energy)]
        note = "Energy is imports less exports. The cost is at each slot's tariff, with fees."
        return TextTable(
            header=[*header, "time estimated"], rows=rows, count=len(rows), notes=[note]
        )

    def page(self) -> str:
        cards = [
            [card or "no card", str(count), _charged(one), amount(one.cost)]
            for card, count, one in self.cards()
        ]
        every = self.sessions()
        sessions = [
            [
                f"{home.local(one.began):%Y-%m-%d %H:%M}",
                f"{home.local(one.time):%Y-%m-%d %H:%M}" if one.has_ended else "still there",
                *(home.name, one.charger, one.card or "no card"),
                *(_charged(charged), amount(charged.cost)),
            ]
            for home, one, charged in every[-_MOST_ROWS:]
        ]
        notes = ["The cost of charging is part of its home's cost."]
        notes += ["≈ marks an estimate."] * any(one.is_estimated for *_, one in every)
        notes += ["A session counts with its part in this month."] * bool(self.month)
        more = [f"These are the last {_MOST_ROWS}; sessions.csv has all."] * (
            len(every) > _MOST_ROWS
        )
        tables = {"homes": ("Homes", self.homes_table())}
        if every:
            header = ["card", "sessions", *self._amounts]
            tables["cards"] = (
                "Cards",
                TextTable(header=header, rows=cards, count=len(cards), notes=notes),
            )
            header = ["arrived", "left", "home", "charger", "card", *self._amounts]
            table = TextTable(header=header, words=5, rows=sessions, count=len(every), notes=more)
            tables["sessions"] = "Charging sessions", table
        return table_page("nashmesh bills", self.occasion, self.findings(), tables)

    @property
    def _amounts(self) -> list[str]:
        return [titled("energy", self.units.energy), titled("cost", self.units.money)]


def _by_player(states: Sequence[Path]) -> list[list[LedgerFiles]]:
    """Those of one player are read together, so that a copy counts once."""
    groups: dict[str, list[LedgerFiles]] = {}
    for state in states:
        if not state.is_dir():
            raise InputError(f"{state} is no folder: give a node's --state folder")
        folders = [state, *sorted(one.parent for one in state.glob("*/ledger"))]
        if not (found := [one for one in map(LedgerFiles, folders) if one.paths()]):
            raise InputError(
                f"{state} holds no ledger: give the --state folder of a node that has served "
                "for at least a slot"
            )
        for files in found:
            first = next(LedgerFiles(files.folder.parent).read(), None)
            groups.setdefault(first[0].player if first else "", []).append(files)
    return list(groups.values())


def _rounded(*values: float) -> list[float]:
    return [round(value, 4) + 0.0 for value in values]


def _yes(is_true: bool) -> str:
    return "yes" if is_true else "no"


def _energy(energy: float) -> str:
    return f"{round(energy, 2) + 0.0:,.2f}"


def _charged(one: Charged) -> str:
    return "≈ " * one.is_estimated + _energy(one.energy)
