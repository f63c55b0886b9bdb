"""What a simulated charger says of its meter."""

from typing import NamedTuple

from nashmesh.integrations.ocpp.rpc import Payload
from nashmesh.integrations.ocpp.simulated.deviations import Deviations

_ENERGY, _POWER = "Energy.Active.Import.Register", "Power.Active.Import"
_HIGH = (9, 10, 39, 40)


class Measurement(NamedTuple):
    """In kWh, kW and percent."""

    lifetime: float
    in_transaction: float
    power: float
    soc: float | None = None


def watt_hours(measured: Measurement, deviations: Deviations) -> int:
    """For `meterStart` and `meterStop`."""
    is_from_zero = deviations.lifetime_between and not deviations.samples_from_zero
    return round(1000 * (measured.in_transaction if is_from_zero else measured.lifetime))


def periodic(
    measured: Measurement, count: int, rating: float, deviations: Deviations
) -> list[Payload]:
    """The samples of a transaction's reading, of which `count` have come before."""
    is_from_zero = deviations.lifetime_between or deviations.samples_from_zero
    energy = measured.in_transaction if is_from_zero else measured.lifetime
    if deviations.drops_to_zero and count % 7 == 6:
        energy = 0.0
    power = 2 * rating if deviations.high_readings and count in _HIGH else measured.power
    samples: list[Payload] = [
        {"value": f"{energy if deviations.kwh_as_wh else 1000 * energy:.0f}"},
        {"value": f"{power:.3f}", "measurand": _POWER, "unit": "kW"},
    ]
    if measured.soc is not None:
        samples.append({"value": f"{measured.soc:.0f}", "measurand": "SoC", "unit": "Percent"})
    if deviations.begin_samples:
        samples.append({"value": "0", "measurand": _ENERGY, "context": "Transaction.Begin"})
    if deviations.unknown_units:
        samples.append({"value": "50.0", "measurand": "Frequency", "unit": "Hz"})
        samples.append({"value": "", "measurand": "Signal.Strength", "context": "Sample.Other"})
    if deviations.sloppy_json:
        samples[1]["value"] = round(power, 3)
    return samples


def clock_aligned(measured: Measurement) -> list[Payload]:
    return [{"value": f"{1000 * measured.lifetime:.0f}", "context": "Sample.Clock", "unit": "Wh"}]


def of_an_hour(stamp: str) -> list[Payload]:
    """For a StopTransaction: one moment every ten seconds, on three lines."""
    kinds = ("Voltage", "V", "230.0"), ("Current.Import", "A", "16.0"), (_POWER, "W", "3680")
    samples = [
        {"value": value, "measurand": measurand, "unit": unit, "phase": line, "format": "Raw"}
        for measurand, unit, value in kinds
        for line in ("L1", "L2", "L3")
    ]
    return [{"timestamp": stamp, "sampledValue": samples}] * 360
