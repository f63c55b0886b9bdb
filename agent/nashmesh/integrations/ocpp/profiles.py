"""Charging profiles, in each of the forms that some charger insists on.

The default of 0 A has stack level 0, which every charger takes. An offer usually has that level
too, since a transaction's own profile overrules the default (OCPP 1.6, section 3.13.1).
"""

import math
from enum import Enum
from itertools import product
from typing import NamedTuple

from nashmesh.devices.ev import LEAST_AMPS, Wiring
from nashmesh.integrations.ocpp.rpc import Payload, timestamp

BACKDATING = 60  # seconds, so that a profile has begun on a clock that is a little slow
_ROUNDING = 1e-3  # amperes


class Anchor(Enum):
    """What a schedule's times count from. OCPP leaves a relative one's start to the charger."""

    CLOCK = "absolute"
    RECEIPT = "relative to its receipt"
    TRANSACTION = "relative to the transaction's start"


class Purpose(Enum):
    """Which profile carries an offer: its purpose and its stack level."""

    TRANSACTION = "TxProfile", 0
    ABOVE_DEFAULT = "TxDefaultProfile", 1
    DEFAULT = "TxDefaultProfile", 0
    MAXIMUM = "ChargePointMaxProfile", 0

    def profile_id(self, connector: int) -> int:
        return {
            Purpose.DEFAULT: 2 * connector - 1,
            Purpose.TRANSACTION: 2 * connector,
            Purpose.MAXIMUM: 40,
            Purpose.ABOVE_DEFAULT: 40 + connector,
        }[self]


class ProfileForm(NamedTuple):
    anchor: Anchor
    unit: str
    """"A" or "W"."""
    purpose: Purpose = Purpose.TRANSACTION
    periods: int = 2
    """With two, the second is 0 A. With one, the schedule has a duration."""
    is_plain: bool = False
    """Whether it has whole amperes, and no number of phases."""
    guess: int = 0
    """Which of the two guesses at the charger's clock it uses."""

    @property
    def is_above(self) -> bool:
        """Whether the default of 0 A stays in place below it."""
        return self.purpose in (Purpose.TRANSACTION, Purpose.ABOVE_DEFAULT)

    def can_end(self, has_default: bool) -> bool:
        """After a single period, only a default of 0 A below it keeps the charger stopped."""
        return self.periods == 2 or (has_default and self.is_above)

    def __str__(self) -> str:
        name, level = self.purpose.value
        notes = ["with one period"] * (self.periods == 1) + ["in whole amperes"] * self.is_plain
        return ", ".join([f"{name} at level {level} in {self.unit}", self.anchor.value, *notes])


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
    """All of them, in the order in which to try them: those that differ least from it first."""
    units, periods = (first.unit, "W" if first.unit == "A" else "A"), (2, 1)
    forms = [
        ProfileForm(anchor, unit, purpose, count, is_plain, guess)
        for purpose, is_plain, count, unit, anchor, guess in product(
            Purpose, (False, True), periods, units, Anchor, (0, 1)
        )
    ]
    return sorted(forms, key=lambda form: sum(a != b for a, b in zip(form, first, strict=True)))


def default_profile(connector: int, form: ProfileForm, begins: float = 0.0) -> Payload:
    """The request for a limit of 0 that holds whenever no other does.

    An absolute one usually begins in 1970, and so also on a clock that was never set.
    """
    schedule: Payload = {"chargingSchedulePeriod": [{"startPeriod": 0, "limit": 0}]}
    if form.anchor is Anchor.CLOCK:
        schedule["startSchedule"] = timestamp(begins)
    return _request(max(connector, 1), form._replace(purpose=Purpose.DEFAULT), schedule) | {
        "connectorId": connector
    }


def transaction_profile(
    wiring: Wiring,
    transaction: int | None,
    power: float,
    times: ChargerTimes,
    form: ProfileForm,
    *,
    has_default: bool,
) -> Payload:
    """The request for a power that ends. It says so in two ways, in case one is ignored."""
    period: Payload = {"startPeriod": 0, "limit": limit(power, wiring, form)}
    if wiring.phases != 3 and not form.is_plain:  # three are OCPP's default
        period["numberPhases"] = wiring.phases
    schedule: Payload = {"chargingSchedulePeriod": [period]}
    begins = times.now
    if form.anchor is Anchor.CLOCK:
        begins = max(math.floor(times.now) - BACKDATING, 0)
        schedule["startSchedule"] = timestamp(begins)
    elif form.anchor is Anchor.TRANSACTION:
        begins = times.transaction_began
    more: Payload = {}
    if form.purpose is Purpose.TRANSACTION and transaction is not None:
        more["transactionId"] = transaction
    if period["limit"] and form.can_end(has_default):
        seconds = max(math.ceil(times.offer_ends - begins), 1)
        if form.periods == 2:
            schedule["chargingSchedulePeriod"].append({"startPeriod": seconds, "limit": 0})
        else:
            schedule["duration"] = seconds
        # An expired profile limits nothing. And a charger that keeps only one default would have
        # none left, so a default expires only if its periods might apply to the next transaction.
        is_enough = form.purpose is Purpose.ABOVE_DEFAULT and form.anchor is Anchor.CLOCK
        if has_default and form.is_above and not (is_enough and form.periods == 2):
            more["validTo"] = timestamp(times.offer_ends)
    request = _request(wiring.connector, form, schedule)
    request["csChargingProfiles"] |= more
    return request


def limit(power: float, wiring: Wiring, form: ProfileForm) -> float:
    """Rounded down to what the schema allows."""
    amps = power / wiring.kilowatts_per_amp + _ROUNDING
    if amps < LEAST_AMPS:
        return 0
    if form.unit == "W":
        return round(1000 * power)
    return math.floor(amps) if form.is_plain else math.floor(10 * amps) / 10


def as_sent(offer: Offer, wiring: Wiring, form: ProfileForm) -> Offer:
    """What the charger will offer, once the power is rounded to the limit of its profile."""
    kilowatts = 0.001 if form.unit == "W" else wiring.kilowatts_per_amp
    return offer._replace(power=kilowatts * limit(offer.power, wiring, form))


def _request(connector: int, form: ProfileForm, schedule: Payload) -> Payload:
    purpose, level = form.purpose.value
    profile = {
        "chargingProfileId": form.purpose.profile_id(connector),
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute" if form.anchor is Anchor.CLOCK else "Relative",
        "chargingSchedule": schedule | {"chargingRateUnit": form.unit},
    }
    is_whole = form.purpose is Purpose.MAXIMUM
    return {"connectorId": 0 if is_whole else connector, "csChargingProfiles": profile}
