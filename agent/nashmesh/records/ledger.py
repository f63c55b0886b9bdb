"""The lines of a node's ledger. Times are Unix, and energies and prices are in the game's units."""

from datetime import timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from nashmesh.records.base import Record


class LedgerHeader(Record):
    """It holds for the lines that follow it."""

    format: Literal[1]
    player: str
    timezone: str | None = None
    utc_offset: float = 0.0
    """In seconds, for a game that has no time zone."""
    units: dict[str, str] = Field(default_factory=dict)

    @property
    def zone(self) -> tzinfo:
        if self.timezone:
            return ZoneInfo(self.timezone)
        return timezone(timedelta(seconds=self.utc_offset))


class SessionTotal(Record):
    """A charging session as it stood at the end of an entry."""

    session: str
    car: str
    charger: str
    card: str = ""
    began: float
    time: float
    """Of its last reading."""
    energy: float
    """Since it began. An entry's part is what no earlier entry has."""
    is_estimated: bool = False
    has_ended: bool = False


class RegisterState(Record):
    """One of the energy registers of a home's meter."""

    reading: float
    time: float
    booked: float = 0.0
    """What the ledger has counted since that reading."""


class LedgerEntry(Record):
    """A slot, or the part of one that a single process has seen. Entries add up."""

    id: str
    """A line that is written twice counts once."""
    begins: float
    seconds: float
    """Both are those of the whole slot."""
    hours: float
    """How much of the game's time the entry covers."""
    until: float
    """The end of what it covers."""
    imported: float = 0.0
    exported: float = 0.0
    price: float = 0.0
    import_fee: float = 0.0
    peak_fee: float = 0.0
    estimated: float = 0.0
    """The part of `hours`, from 0 to 1, for which no meter was read."""
    is_guess: bool = False
    """Its node was down, and no register has confirmed the estimate."""
    sessions: list[SessionTotal] = Field(default_factory=list)
    cars: dict[str, float] = Field(default_factory=dict)
    """What cars without a charger of ours were told to draw."""
    registers: dict[str, RegisterState] = Field(default_factory=dict)
