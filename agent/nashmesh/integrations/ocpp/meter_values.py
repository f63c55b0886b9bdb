"""From the sampled values of one moment to an energy and a power."""

from collections.abc import Sequence
from typing import NamedTuple

from nashmesh.integrations.ocpp.rpc import Payload

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
_LINES = ("L1", "L2", "L3")
_LARGEST = 1e12  # in any unit


class MeterReading(NamedTuple):
    """Each is None if the charger has not told it."""

    register: float | None
    """In kWh."""
    power: float | None
    """In kW."""


def reading_of(samples: Sequence[Payload], phases: int, volts: float) -> MeterReading:
    power = _total(samples, POWER, 1)
    if power is None and (amps := _total(samples, CURRENT, phases)) is not None:
        power = amps * volts
    energy = _total(samples, ENERGY, 1)
    return MeterReading(energy and energy / 1000, power and power / 1000)


def line_powers(samples: Sequence[Payload], volts: float) -> list[float] | None:
    """In kW, on L1, L2 and L3. None if the charger names no line."""
    for measurand, watts in ((CURRENT, volts), (POWER, 1.0)):
        values = _by_line(samples, measurand)
        if values.keys() & _LINES:
            return [values.get(line, 0.0) * watts / 1000 for line in _LINES]
    return None


def kilowatt_hours(watt_hours: int) -> float | None:
    return watt_hours / 1000 if 0 <= watt_hours < _LARGEST else None


def _total(samples: Sequence[Payload], measurand: str, phases: int) -> float | None:
    """Over all lines, in W, Wh or A. A value that names no line counts `phases` times."""
    values = _by_line(samples, measurand)
    if lines := [values[line] for line in _LINES if line in values]:
        return values.get("", sum(lines)) if phases == 1 else sum(lines)
    return values[""] * phases if "" in values else None


def _by_line(samples: Sequence[Payload], measurand: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for sample in samples:
        is_wanted = sample.get("measurand", ENERGY) == measurand
        if not is_wanted or sample.get("format") == "SignedData":
            continue
        try:
            value = float(sample["value"]) * (1000 if sample.get("unit") in ("kW", "kWh") else 1)
        except ValueError:
            continue
        line = sample.get("phase", "").removesuffix("-N")
        is_outlet = sample.get("location", "Outlet") == "Outlet"
        if 0 <= value < _LARGEST and (is_outlet or line not in values):
            values[line] = value
    return values
