"""MATPOWER's DC model of a case, written as a game file."""

import logging
import math
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from nashmesh.config.documents import MAX_FILE_MB
from nashmesh.config.game import Game
from nashmesh.config.matpower.syntax import Entry, read_entries
from nashmesh.data.files import decodings, naming, read_bytes
from nashmesh.errors import InputError
from nashmesh.words import quoted

log = logging.getLogger(__name__)

MAX_BUSES = 3_000
_COLUMNS = {
    "bus": {"bus_i": 0, "type": 1, "Pd": 2, "Gs": 4},
    "gen": {"bus": 0, "status": 7, "Pmax": 8, "Pmin": 9},
    "branch": {"fbus": 0, "tbus": 1, "x": 3, "rateA": 5, "ratio": 8, "angle": 9, "status": 10},
    "gencost": {"model": 0, "n": 3},
}
_REFERENCE, _ISOLATED = 3, 4
_NO_LIMIT = 1e10
_ANGLE_LIMITS = slice(11, 13)


class _CaseRow(dict[str, float]):
    """The columns of a row that the model uses."""

    def __init__(self, table: str, line: int, values: list[float]) -> None:
        self.place, self.all = f"line {line}: mpc.{table}", values
        for name, at in _COLUMNS[table].items():
            if at >= len(values):
                raise InputError(f"{self.place} has {len(values)} columns, and so no {name}")
            if not math.isfinite(values[at]) and (name, values[at]) != ("rateA", math.inf):
                raise InputError(f"{self.place}: {name} must be a finite number")
            self[name] = values[at]


def game_text(path: Path) -> str:
    _, source = next(decodings(read_bytes(path, MAX_FILE_MB)), (None, ""))
    with naming(path):
        text = "\n".join(_game(read_entries(source), path.name)) + "\n"
        Game(**tomllib.loads(text))
    return text


def _game(case: Mapping[str, Entry], name: str) -> Iterator[str]:
    for key in ("baseMVA", *_COLUMNS):
        if key not in case:
            raise InputError(f"it has no mpc.{key}; give a MATPOWER case of version 2, with costs")
    if "version" in case and case["version"].text.strip("'\"") != "2":
        raise InputError(f"line {case['version'].line}: only version 2 is read")
    for key in sorted(case.keys() & {"A", "N", "dcline", "reserves.req", "if.map"}):
        if case[key].rows():
            log.warning("%s: mpc.%s is left out", name, key)
    buses = _buses(_table(case, "bus"))
    branches = _table(case, "branch")
    lines = list(_lines(branches, buses))
    if limited := [one for one in branches if one["status"] and _limits_angle(one)]:
        log.warning(
            "%s: the limits on angle differences (angmin, angmax) of %d branch(es) are left out; "
            "the first is on %s",
            *(name, len(limited), limited[0].place.partition(":")[0]),
        )
    loads = [(bus, one["Pd"] + one["Gs"]) for one in buses.values() if (bus := _market(one))]

    yield f"# The DC optimal power flow of {quoted(name)}, in MW."
    yield 'kind = "market"\n\n[markets]'
    yield from (f"{bus} = {{ equals = 0 }}" for bus, _ in loads)
    yield from _generators(_table(case, "gen"), _table(case, "gencost"), buses)
    if lines or any(power for _, power in loads):
        yield "\n[players.grid]"
    for bus, power in loads:
        if power:
            yield f'load_{bus} = {{ type = "load", markets = ["{bus}"], power = {power:.15g} }}'
    if lines:
        base = [value for row in case["baseMVA"].rows() for value in row.values]
        if len(base) != 1 or not 0 < base[0] < math.inf:
            raise InputError(f"line {case['baseMVA'].line}: baseMVA must be one positive number")
        yield from (f"\n[players.grid.network]\nbase = {base[0]:.15g}", "lines = [", *lines, "]")


def _table(case: Mapping[str, Entry], name: str) -> list[_CaseRow]:
    if not case[name].text.startswith("["):
        raise InputError(f"line {case[name].line}: mpc.{name} must be a matrix")
    rows = case[name].rows()
    for line, values in rows:
        if len(values) != len(rows[0].values) and name != "gencost":
            raise InputError(
                f"line {line}: this row of mpc.{name} has {len(values)} numbers, "
                f"and the first has {len(rows[0].values)}"
            )
    return [_CaseRow(name, *row) for row in rows]


def _buses(records: list[_CaseRow]) -> dict[float, _CaseRow]:
    if not 0 < len(records) <= MAX_BUSES:
        raise InputError(f"it has {len(records)} buses; the limit is {MAX_BUSES}, and the least 1")
    buses: dict[float, _CaseRow] = {}
    for bus in records:
        if buses.setdefault(bus["bus_i"], bus) is not bus or not bus["bus_i"].is_integer():
            raise InputError(f"{bus.place}: each bus needs a whole number of its own")
    if sum(bus["type"] == _REFERENCE for bus in records) > 1:
        log.warning("the case has several reference buses; the angles between them are left free")
    return buses


def _market(bus: _CaseRow) -> str | None:
    """None for a bus that is out of service."""
    return None if bus["type"] == _ISOLATED else f"bus{bus['bus_i']:.0f}"


def _market_at(record: _CaseRow, column: str, buses: Mapping[float, _CaseRow]) -> str | None:
    if record[column] not in buses:
        raise InputError(f"{record.place}: there is no bus {record[column]:g}")
    return _market(buses[record[column]])


def _lines(branches: list[_CaseRow], buses: Mapping[float, _CaseRow]) -> Iterator[str]:
    for branch in branches:
        source, to = (_market_at(branch, end, buses) for end in ("fbus", "tbus"))
        if branch["status"] and source and to and source != to:
            keys = f"reactance = {branch['x'] * (branch['ratio'] or 1):.15g}"
            if 0 < branch["rateA"] < _NO_LIMIT:
                keys += f", limit = {branch['rateA']:.15g}"
            if branch["angle"]:
                keys += f", shift = {branch['angle']:.15g}"
            yield f'  {{ from = "{source}", to = "{to}", {keys} }},'


def _limits_angle(branch: _CaseRow) -> bool:
    """MATPOWER takes zero, and anything from ±360 degrees on, for no limit."""
    return any(0 < abs(degrees) < 360 for degrees in branch.all[_ANGLE_LIMITS])


def _generators(
    plants: list[_CaseRow], costs: list[_CaseRow], buses: Mapping[float, _CaseRow]
) -> Iterator[str]:
    """Named by their row. Any further rows of costs are for reactive power."""
    if len(costs) < len(plants):
        raise InputError(f"mpc.gencost has {len(costs)} rows, for {len(plants)} generators")
    for number, (plant, cost) in enumerate(zip(plants, costs, strict=False), 1):
        if (bus := _market_at(plant, "bus", buses)) and plant["status"] > 0:
            keys = f"min = {plant['Pmin']:.15g}, max = {plant['Pmax']:.15g}, {_cost(cost)}"
            yield f'\n[players.gen{number}]\nmarkets = ["{bus}"]\ngenerator = {{ {keys} }}'


def _cost(cost: _CaseRow) -> str:
    if cost["model"] not in (1, 2):
        raise InputError(f"{cost.place}: the model must be 1 or 2, not {cost['model']:g}")
    count = cost["n"] * (2 if cost["model"] == 1 else 1)
    if len(numbers := cost.all[4 : 4 + max(int(count), 0)]) != count:
        raise InputError(f"{cost.place}: n is {cost['n']:g}, which does not fit its row")
    if cost["model"] == 1:
        points = zip(numbers[::2], numbers[1::2], strict=True)
        return f"curve = [{', '.join(f'[{power:.15g}, {paid:.15g}]' for power, paid in points)}]"
    *higher, quadratic, unit, fixed = [0.0, 0.0, 0.0, *numbers]
    if any(higher):
        raise InputError(f"{cost.place}: the cost is of a degree above 2")
    further = {"quadratic_cost": quadratic, "fixed_cost": fixed}
    keys = {"unit_cost": unit} | {key: value for key, value in further.items() if value}
    return ", ".join(f"{key} = {value:.15g}" for key, value in keys.items())
