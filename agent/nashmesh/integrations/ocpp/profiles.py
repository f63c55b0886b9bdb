"""Charging profiles, in each of the forms that some charger insists on.

All have stack level 0, which every charger takes. That is enough, because a transaction's own
profile overrules the default one whatever their levels are (OCPP 1.6, section 3.13.1).
"""

import math
from enum import Enum
from typing import NamedTuple

from nashmesh.devices.ev import LEAST_AMPS, Wiring
from nashmesh.integrations.ocpp.rpc import Payload, timestamp

_BACKDATING = 60  # seconds, so that a profile has begun on a clock that is a little slow
_ROUNDING = 1e-3  # amperes


class Anchor(Enum):
    """What a schedule's times count from. OCPP leaves a relative one's start to the charger."""

    CLOCK = "absolute"
    RECEIPT = "relative to its receipt"
    TRANSACTION = "relative to the transaction's start"


class ProfileForm(NamedTuple):
    anchor: Anchor
    unit: str
    """"A" or "W"."""


class Offer(NamedTuple):
    """A power in kW, and the Unix time at which it ends."""

    power: float = 0.0
    until: float = 0.0

    def power_at(self, now: float) -> float:
        return self.power if now < self.until else 0.0


class ChargerTimes(NamedTuple):
    """On the charger's own clock."""

    now: float
    transaction_began: float
    offer_ends: float


def forms_from(first: ProfileForm) -> list[ProfileForm]:
    """All of them, in the order in which to try them."""
    anchors = list(Anchor)
    turn = anchors.index(first.anchor)
    units = first.unit, "W" if first.unit == "A" else "A"
    return [ProfileForm(one, unit) for unit in units for one in anchors[turn:] + anchors[:turn]]


def default_profile(connector: int, form: ProfileForm) -> Payload:
    """The request for a limit of 0 that holds whenever no other does."""
    schedule: Payload = {"chargingSchedulePeriod": [{"startPeriod": 0, "limit": 0}]}
    if form.anchor is Anchor.CLOCK:
        schedule["startSchedule"] = timestamp(0)  # it has begun even on a clock that was never set
    return _request(connector, 2 * connector - 1, "TxDefaultProfile", form, schedule)


def transaction_profile(
    wiring: Wiring,
    transaction: int,
    power: float,
    times: ChargerTimes,
    form: ProfileForm,
    *,
    has_default: bool,
    takes_two_periods: bool,
) -> Payload:
    """The request for a power that ends. It says so in two ways, in case one is ignored."""
    period: Payload = {"startPeriod": 0, "limit": _limit(power, wiring, form.unit)}
    if wiring.phases != 3:  # which is OCPP's default
        period["numberPhases"] = wiring.phases
    schedule: Payload = {"chargingSchedulePeriod": [period]}
    begins = times.now
    if form.anchor is Anchor.CLOCK:
        begins = math.floor(times.now) - _BACKDATING
        schedule["startSchedule"] = timestamp(begins)
    elif form.anchor is Anchor.TRANSACTION:
        begins = times.transaction_began
    more: Payload = {"transactionId": transaction}
    if period["limit"]:
        seconds = max(math.ceil(times.offer_ends - begins), 1)
        if takes_two_periods:
            schedule["chargingSchedulePeriod"].append({"startPeriod": seconds, "limit": 0})
        else:
            schedule["duration"] = seconds
        if has_default:  # otherwise nothing would limit the charger once this has expired
            more["validTo"] = timestamp(times.offer_ends)
    request = _request(wiring.connector, 2 * wiring.connector, "TxProfile", form, schedule)
    request["csChargingProfiles"] |= more
    return request


def _limit(power: float, wiring: Wiring, unit: str) -> float:
    """Rounded down to what the schema allows."""
    amps = power / wiring.kilowatts_per_amp + _ROUNDING
    if amps < LEAST_AMPS:
        return 0
    return math.floor(10 * amps) / 10 if unit == "A" else round(1000 * power)


def _request(
    connector: int, number: int, purpose: str, form: ProfileForm, schedule: Payload
) -> Payload:
    profile = {
        "chargingProfileId": number,
        "stackLevel": 0,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute" if form.anchor is Anchor.CLOCK else "Relative",
        "chargingSchedule": schedule | {"chargingRateUnit": form.unit},
    }
    return {"connectorId": connector, "csChargingProfiles": profile}
