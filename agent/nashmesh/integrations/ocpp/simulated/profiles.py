"""Which profiles a simulated charger takes, and what they allow (OCPP 1.6, section 3.13)."""

import math

from nashmesh.integrations.ocpp.rpc import Payload, unix_time
from nashmesh.integrations.ocpp.simulated.deviations import Deviations


def fault_in(request: Payload) -> str | None:
    """The first rule that a SetChargingProfile breaks, among those that its schema cannot hold."""
    profile = request["csChargingProfiles"]
    schedule, is_own = profile["chargingSchedule"], profile["chargingProfilePurpose"] == "TxProfile"
    starts = [one["startPeriod"] for one in schedule["chargingSchedulePeriod"]]
    times = [profile.get("validFrom"), profile.get("validTo"), schedule.get("startSchedule")]
    is_relative = profile["chargingProfileKind"] == "Relative"
    rules = {
        "the connector exists": request["connectorId"] in (0, 1),
        "a TxProfile is for one connector": request["connectorId"] > 0 or not is_own,
        "only a TxProfile names a transaction": is_own or "transactionId" not in profile,
        "periods begin at 0, and rise": starts[:1] == [0] and starts == sorted(set(starts)),
        "a relative schedule has no start": is_relative != ("startSchedule" in schedule),
        "times are in ISO 8601": all(one is None or unix_time(one) is not None for one in times),
    }
    return next((rule for rule, is_kept in rules.items() if not is_kept), None)


def is_unsupported(connector: int, profile: Payload, deviations: Deviations) -> bool:
    schedule, purpose = profile["chargingSchedule"], profile["chargingProfilePurpose"]
    periods = schedule["chargingSchedulePeriod"]
    has_one_period = deviations.only_one_period or deviations.rejects_two_periods
    return bool(
        (purpose == "ChargePointMaxProfile") != deviations.only_maximum
        or (purpose == "TxProfile" and deviations.rejects_tx_profiles)
        or (purpose != "TxProfile" and connector and deviations.only_connector_zero)
        or schedule["chargingRateUnit"] != ("W" if deviations.only_watts else "A")
        or profile["stackLevel"] > (0 if deviations.only_level_zero else 3)
        or (deviations.only_relative and profile["chargingProfileKind"] != "Relative")
        or (has_one_period and len(periods) > 1)
        or (deviations.only_whole_amps and any(one["limit"] % 1 for one in periods))
    )


def limit_of(
    profile: Payload, now: float, relative_to: float, kilowatts_per_amp: float
) -> float | None:
    """In kW, or None if the profile does not apply now."""
    schedule = profile["chargingSchedule"]
    begins = unix_time(schedule.get("startSchedule"))
    begins = relative_to if begins is None else begins
    valid_from, valid_to = (unix_time(profile.get(key)) for key in ("validFrom", "validTo"))
    if not (valid_from or 0.0) <= now < (valid_to or math.inf):
        return None
    if not 0 <= now - begins < schedule.get("duration", math.inf):
        return None
    begun = [
        one for one in schedule["chargingSchedulePeriod"] if one["startPeriod"] <= now - begins
    ]
    scale = 0.001 if schedule["chargingRateUnit"] == "W" else kilowatts_per_amp
    return float(begun[-1]["limit"]) * scale
