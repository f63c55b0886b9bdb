"""Cars' stays as they really were, from a spreadsheet with a row for each."""

import math
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.player_tables import times_in
from nashmesh.config.sources import Sources
from nashmesh.config.window import Window, read_time
from nashmesh.data.cells import number
from nashmesh.data.files import naming
from nashmesh.data.keys import TableFormat
from nashmesh.data.sheets import Sheet
from nashmesh.data.spreadsheets import Spreadsheet
from nashmesh.devices.ev import Car
from nashmesh.errors import InputError
from nashmesh.words import listed, quoted, suggestion

MAX_SESSIONS = 1_000_000
COLUMNS = "name", "device", "arrives", "leaves", "energy"
_MEASURING_ERROR = 1.05


class TrueStay(NamedTuple):
    player: str
    device: str
    arrives: float
    leaves: float
    """Both are in periods from the start of the backtest."""
    energy: float
    line: int


def read_sessions(
    path: Path,
    files: Mapping[str, MarketPlayerFile],
    sources: Sources,
    periods: int,
    columns: Mapping[str, str] | None = None,
) -> list[TrueStay]:
    """Those that begin within the backtest, in order. Raises InputError.

    `columns` has the file's own title for any of `COLUMNS`.
    """
    titles = {key: key for key in COLUMNS} | dict(columns or {})
    sheet = Spreadsheet(path, None).table(titles["arrives"], TableFormat())
    if "player" in sheet.header and titles["name"] == "name":
        titles["name"] = "player"
    window = next(iter(files.values())).window(sources, lenient=True)
    cars = {
        name: {
            key: one for key, one in file.player.equipment(window).items() if isinstance(one, Car)
        }
        for name, file in files.items()
    }
    with naming(path):
        if len(sheet.rows) > MAX_SESSIONS:
            raise InputError(f"has {len(sheet.rows):,} stays; the limit is {MAX_SESSIONS:,}")
        names = sheet.cells(sheet.position(titles["name"]))
        devices = [""] * len(names)
        if "device" in (*sheet.header, *(columns or ())):
            devices = sheet.cells(sheet.position(titles["device"]))
        energies = sheet.numbers(sheet.position(titles["energy"]), None).tolist()
        ends, stays = _ends(sheet, window, titles), []
        for row in zip(names, devices, *ends, energies, sheet.lines, strict=True):
            try:
                stays.append(_checked(TrueStay(*row), cars, window.hours))
            except InputError as error:
                raise InputError(f"line {row[-1]}: {error}") from error
        for one, other in pairwise(sorted(stays)):
            if one[:2] == other[:2] and other.arrives < one.leaves:
                raise InputError(f"lines {one.line} and {other.line}: two stays of one car overlap")
        inside = [one for one in stays if 0 <= one.arrives < periods]
        if not inside:
            raise InputError("none of its stays begins within the days of the backtest")
    return sorted(inside, key=lambda one: one.arrives)


def _ends(sheet: Sheet, window: Window, titles: Mapping[str, str]) -> list[list[float]]:
    """Dates and times if the game has a `start`, and otherwise numbers of periods."""
    positions = [sheet.position(titles["arrives"]), sheet.position(titles["leaves"])]
    times = {}
    if window.begins is not None:
        times = times_in(sheet, positions, TableFormat(), window.begins)

    def period(position: int, index: int, cell: str, mark: str) -> float:
        if "T" in times.get(cell, "") and window.begins is not None:
            seconds = read_time(times[cell], window.zone).timestamp() - window.begins
            return seconds / (3600 * window.hours)
        try:
            if math.isfinite(value := number(cell, mark)):
                return value
        except ValueError:
            pass
        wanted = "a date and time" if window.begins else "a period (dates need the game's `start`)"
        raise InputError(sheet.complaint(index, position, wanted))

    return [
        [period(at, index, cell, mark) for index, cell in enumerate(sheet.cells(at))]
        for at, mark in ((at, "." if times else sheet.mark(at)) for at in positions)
    ]


def _with_names(stay: TrueStay, cars: Mapping[str, Mapping[str, Car]]) -> TrueStay:
    """A stay may be named by its charger. `bills` puts an apostrophe before a name like `=a`."""
    player = stay.player if stay.player in cars else stay.player.removeprefix("'")
    if player in cars:
        device = stay.device if stay.device in cars[player] else stay.device.removeprefix("'")
        return stay._replace(player=player, device=device)
    plugs = [(k, name) for k in cars for name, car in cars[k].items() if car.charger == player]
    if not plugs:
        return stay
    return stay._replace(player=plugs[0][0], device=plugs[0][1] if len(plugs) == 1 else stay.device)


def _checked(stay: TrueStay, cars: Mapping[str, Mapping[str, Car]], hours: float) -> TrueStay:
    stay = _with_names(stay, cars)
    if stay.player not in cars:
        raise InputError(f"no player named {quoted(stay.player)}{suggestion(stay.player, cars)}")
    if not (own := cars[stay.player]):
        raise InputError(f"{quoted(stay.player)} has no ev in the game")
    device = stay.device or (next(iter(own)) if len(own) == 1 else "")
    if device not in own:
        raise InputError(f"the column `device` must name one of {listed(list(own))}")
    if stay.leaves <= stay.arrives:
        raise InputError("the car leaves before it arrives, or at the same time")
    if not 0 <= stay.energy < math.inf:
        raise InputError("energy must be a number, and not negative")
    most = own[device].rated_power() * (stay.leaves - stay.arrives) * hours
    if stay.energy > _MEASURING_ERROR * most:
        raise InputError(
            f"its energy of {stay.energy:g} cannot be charged in its stay, "
            f"which gives {most:.4g} at full power"
        )
    return stay._replace(device=device)
