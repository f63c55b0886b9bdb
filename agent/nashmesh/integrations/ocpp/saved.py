"""`chargers.json`: what a node knows of its chargers' sessions after a restart."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from time import time
from typing import Any, Literal

from pydantic import ConfigDict, Field, model_validator

from nashmesh.atomic import write_atomically
from nashmesh.errors import InputError
from nashmesh.integrations.ocpp.transactions import Transaction
from nashmesh.records.base import Record
from nashmesh.results import read_record

_STEP = 0.02  # of a stay's energy


class SessionState(Record):
    """What outlasts a restart, of one connector. Energies are in kWh."""

    model_config = ConfigDict(frozen=False)

    is_plugged: bool = False
    wanted: float | None = None
    """In the whole stay. While no car is there, it is what an input has said of the next stay."""
    leaves: float | None = None
    delivered: float = 0.0
    """It changes together with the register of the open transaction."""
    card: str | None = None
    """The last that was shown in this stay."""
    stops_at_zero: bool = False
    """Whether the charger has been seen to end a transaction at 0 A."""
    transactions: list[Transaction] = Field(default_factory=list)
    """The latest, also of earlier stays."""

    @property
    def is_in_transaction(self) -> bool:
        return bool(self.transactions) and not self.transactions[-1].has_ended


class SavedSessions(Record):
    format: Literal[2] = 2
    cars: dict[str, SessionState] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, saved: Any) -> Any:
        is_old = isinstance(saved, dict) and saved.get("format") == 1
        if not (is_old and isinstance(cars := saved.get("cars", {}), dict)):
            return saved
        return {"cars": {car: _with_transactions(car, state) for car, state in cars.items()}}


class SessionFile:
    """Energies change with every reading, and the charger's register brings them back after a
    restart. So they alone are no reason to write, which spares an SD card.
    """

    def __init__(self, path: Path, complain: Callable[[str], None]) -> None:
        self._path, self._complain = path, complain
        self._saved = SavedSessions()
        self.is_behind = False
        """Whether the last write has failed."""
        if path.exists():
            try:
                self._saved = read_record(SavedSessions, path)
            except InputError as error:
                with suppress(OSError):
                    path.replace(path.with_name(path.name + ".damaged"))
                complain(f"{error}; set aside, so each car's stay begins anew")
        self._tried = _outline(self._saved.cars)

    def state_of(self, car: str) -> SessionState:
        return self._saved.cars.get(car, SessionState()).model_copy(deep=True)

    def has(self, name: str) -> bool:
        states = self._saved.cars.values()
        return any(one.name == name for state in states for one in state.transactions)

    async def save(self, states: Mapping[str, SessionState], with_energies: bool) -> None:
        outline = _outline(states)
        if not (with_energies or outline != self._tried):
            return
        self._tried = outline
        if states == self._saved.cars:
            return
        saved = SavedSessions(cars={car: one.model_copy(deep=True) for car, one in states.items()})
        data = saved.model_dump_json(exclude_none=True).encode()
        try:
            await asyncio.to_thread(write_atomically, self._path, data, private=True)
        except OSError as error:
            self.is_behind = True
            self._complain(f"cannot write {self._path}: {error.strerror}")
        else:
            self._saved, self.is_behind = saved, False


def _outline(states: Mapping[str, SessionState]) -> object:
    """All but the metered energies. A state of charge moves `wanted` a little at each percent."""
    return {
        car: (
            *(state.is_plugged, state.wanted and round(state.wanted), state.leaves, state.card),
            _estimated_steps(state),
            [
                (one.name, one.id, one.has_ended, one.is_stopped, one.meter.zeros[:3])
                for one in state.transactions
            ],
        )
        for car, state in states.items()
    }


def _estimated_steps(state: SessionState) -> int:
    """No reading brings back an energy that is only estimated, so that is saved as it grows."""
    last = state.transactions[-1] if state.transactions else None
    if last is None or not last.is_unmetered:
        return 0
    return int(last.unmetered / (_STEP * max(state.wanted or 0.0, 1.0)))


def _with_transactions(car: str, state: Any) -> Any:
    """Format 1 had one transaction, and the register's reading up to which `delivered` counted."""
    if not (isinstance(state, dict) and state.get("is_in_transaction")):
        return state
    delivered, meter, began = state.get("delivered", 0.0), state.get("meter"), state.get("began")
    is_metered = isinstance(meter, int | float) and isinstance(delivered, int | float)
    when = min(began, time()) if isinstance(began, int | float) else time()
    transaction = {
        "name": f"{car}/{state.get('transaction')}",
        "number": state.get("transaction"),
        "began": when,
        "time": when,
        "first_written": began,
        "meter": {
            "energy": delivered,
            "zeros": [meter - delivered] if is_metered else [],
            "read_at": when,
        },
        "told": delivered,
    }
    return state | {"transactions": [transaction]}
