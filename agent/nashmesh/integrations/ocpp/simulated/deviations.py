"""Ways in which real chargers and cars differ from OCPP 1.6, as their users have reported them.

Most come from the trackers of evcc-io/evcc and lbbrhzn/ocpp.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

from nashmesh.errors import InputError
from nashmesh.words import quoted, suggestion

_AMOUNTS = {"slow-clock": {"clock_error": -1000.0}, "fast-clock": {"clock_error": 3600.0}}


@dataclass(frozen=True)
class Deviations:
    # Profiles
    only_level_zero: bool = False
    """Although it claims more stack levels."""
    only_relative: bool = False
    misreads_absolute: bool = False
    """It accepts an absolute profile, which then never applies."""
    relative_to_receipt: bool = False
    """And not to the start of the transaction."""
    only_watts: bool = False
    only_one_period: bool = False
    hides_its_settings: bool = False
    needs_remote_start: bool = False
    clock_error: float = 0.0
    """In seconds, and negative if it is slow."""
    ignores_profiles: bool = False
    rejects_two_periods: bool = False
    """Although it claims more."""
    rejects_tx_profiles: bool = False
    ignores_tx_profiles: bool = False
    only_maximum: bool = False
    """It takes no other profile than a ChargePointMaxProfile."""
    only_whole_amps: bool = False
    only_connector_zero: bool = False
    """For a default."""
    stops_at_zero: bool = False
    """It ends the transaction after two seconds at 0 A."""
    ignores_zero: bool = False
    """It gives 6 A instead."""
    starts_late: bool = False
    """It waits for two minutes after the transaction's start."""

    # Connections and messages
    no_subprotocol: bool = False
    no_password: bool = False
    long_fields: bool = False
    """Its serial number, model and `info` are longer than the schemas allow."""
    sloppy_json: bool = False
    """It sends numbers as text, an object for a list, a key with no value, and half an answer."""
    long_stop: bool = False
    """Its StopTransaction brings an hour's samples."""
    repeats_messages: bool = False
    old_message: bool = False
    """After each connection, and now and then, it sends a reading that is two hours old."""
    local_times: bool = False
    """Its timestamps are an hour ahead, and name no zone."""
    local_times_as_utc: bool = False
    no_answers: bool = False
    """To GetConfiguration and TriggerMessage."""

    # Readings
    unknown_units: bool = False
    begin_samples: bool = False
    """Each message repeats a Transaction.Begin sample of 0."""
    lifetime_between: bool = False
    """Its transactions count from 0, and readings of its lifetime's energy come in between."""
    samples_from_zero: bool = False
    """Although `meterStart` and `meterStop` are its lifetime's energy."""
    drops_to_zero: bool = False
    """Every seventh reading is 0."""
    kwh_as_wh: bool = False
    no_readings: bool = False
    slow_readings: bool = False
    """It keeps to one a minute."""
    high_readings: bool = False
    """Twice in each transaction, two readings in a row show twice its rating."""

    # Statuses and transactions
    outdated_available: bool = False
    """Soon after a transaction starts, it repeats the `Available` from before the car came."""
    available_after_reboot: bool = False
    """With the car attached, until it gets a remote start."""
    running_already: bool = False
    """Its first transaction was started under another central system."""
    readings_without_id: bool = False
    own_transaction_ids: bool = False
    skips_stop: bool = False
    begins_unavailable: bool = False
    car_sleeps: bool = False
    """After half a minute without power, the car wakes only for a new transaction."""

    @classmethod
    def names(cls) -> list[str]:
        switches = (one.name for one in fields(cls) if isinstance(one.default, bool))
        return [*(name.replace("_", "-") for name in switches), *_AMOUNTS]

    @classmethod
    def named(cls, names: Iterable[str]) -> Self:
        chosen: dict[str, Any] = {}
        for name in names:
            if name not in (known := cls.names()):
                hint = suggestion(name, known) or f"; there are {', '.join(known)}"
                raise InputError(f"no habit named {quoted(name)}{hint}")
            chosen |= _AMOUNTS.get(name, {name.replace("-", "_"): True})
        return cls(**chosen)
