"""From the sampled values of one moment to an energy, a power and a state of charge."""

from collections.abc import Sequence
from typing import NamedTuple

from nashmesh.integrations.ocpp import fields
from nashmesh.integrations.ocpp.rpc import Payload

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
SOC = "SoC"
BEGIN, END, CLOCK, TRIGGER = "Transaction.Begin", "Transaction.End", "Sample.Clock", "Trigger"
_LINES = ("L1", "L2", "L3")
_SCALES = {"kw": 1000.0, "kwh": 1000.0, "ma": 0.001}
_LARGEST = 1e12  # in any unit
_MOST_WATTS = 1e6  # more is a value in watts that is labelled kW


class MeterReading(NamedTuple):
    """Each is None if the charger has not told it."""

    register: float | None
    """In kWh."""
    power: float | None
    """In kW."""


def moments_of(message: Payload) -> list[tuple[str, list[Payload]]]:
    """The timestamps and samples of a MeterValues message, in their order.

    Some chargers repeat in every message what they measured when the transaction began. Such
    samples count only for a measurand of which the message has no others.
    """
    moments = [
        (fields.text(one.get("timestamp")), fields.objects(one.get("sampledValue")))
        for one in fields.objects(message.get("meterValue"))
    ]
    later = {_measurand(s) for _, samples in moments for s in samples if _context(s) != BEGIN}
    merged: dict[str, list[Payload]] = {}
    for stamp, samples in moments:
        if kept := [s for s in samples if _context(s) != BEGIN or _measurand(s) not in later]:
            merged.setdefault(stamp, []).extend(kept)
    return list(merged.items())


def context_of(samples: Sequence[Payload]) -> str | None:
    """Why they were taken. None if any is a periodic sample."""
    contexts = [_context(one) for one in samples]
    return None if None in contexts or not contexts else contexts[0]


def reading_of(samples: Sequence[Payload], phases: int, volts: float) -> MeterReading:
    power = _total(samples, POWER, 1)
    if power is not None and power > _MOST_WATTS:
        power = None
    if (not power or power < volts) and (amps := _total(samples, CURRENT, phases)) is not None:
        # Under one ampere's worth of watts is a power in kW, if a charging current flows.
        power = amps * volts if power is None or amps > 4 else power
    energy = _total(samples, ENERGY, 1)
    return MeterReading(energy and energy / 1000, power and power / 1000)


def line_powers(samples: Sequence[Payload], volts: float) -> list[float] | None:
    """In kW, on L1, L2 and L3. None if the charger names no line."""
    for measurand, watts in ((CURRENT, volts), (POWER, 1.0)):
        values = _by_line(samples, measurand)
        if values.keys() & _LINES:
            return [values.get(line, 0.0) * watts / 1000 for line in _LINES]
    return None


def state_of_charge(samples: Sequence[Payload]) -> float | None:
    """In percent. A charger that cannot ask the car often says 0."""
    soc = _by_line(samples, SOC).get("")
    return soc if soc and soc <= 100 else None


def kilowatt_hours(watt_hours: object) -> float | None:
    value = fields.number(watt_hours)
    return value / 1000 if value is not None and 0 <= value < _LARGEST else None


def _measurand(sample: Payload) -> str:
    return (fields.text(sample.get("measurand")) or ENERGY).lower()


def _context(sample: Payload) -> str | None:
    return fields.word(sample.get("context"), (BEGIN, END, CLOCK, TRIGGER))


def _total(samples: Sequence[Payload], measurand: str, phases: int) -> float | None:
    """Over all lines, in W, Wh or A. A value that names no line counts `phases` times."""
    values = _by_line(samples, measurand)
    if lines := [values[line] for line in _LINES if line in values]:
        return (values.get("") or sum(lines)) if phases == 1 else sum(lines)
    return values[""] * phases if "" in values else None


def _by_line(samples: Sequence[Payload], measurand: str) -> dict[str, float]:
    """Of several values for one line, the outlet's counts, and then one that is periodic."""
    values: dict[str, float] = {}
    wanted = [one for one in samples if _measurand(one) == measurand.lower()]
    for sample in sorted(wanted, key=_preference):
        value = fields.number(sample.get("value"))
        if value is not None and sample.get("format") != "SignedData" and 0 <= value < _LARGEST:
            line = fields.text(sample.get("phase")).upper().removesuffix("-N")
            values[line] = value * _SCALES.get(fields.text(sample.get("unit")).lower(), 1.0)
    return values


def _preference(sample: Payload) -> tuple[bool, bool]:
    return fields.text(sample.get("location")) in ("", "Outlet"), _context(sample) != CLOCK
