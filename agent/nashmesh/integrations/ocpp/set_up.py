"""What a charger is asked and told after each connection and boot."""

import math
from collections.abc import Collection
from time import time

from nashmesh.integrations.ocpp import fields, profiles
from nashmesh.integrations.ocpp.calls import Backoff, Caller
from nashmesh.integrations.ocpp.clock import Pace
from nashmesh.integrations.ocpp.meter_values import CURRENT, ENERGY, POWER, SOC
from nashmesh.integrations.ocpp.profiles import Anchor, ProfileForm, Purpose
from nashmesh.integrations.ocpp.rpc import Payload

_MOST_CONNECTORS, _MOST_LEVELS = 16, 20
_CONNECTORS, _LEVELS = "NumberOfConnectors", "ChargeProfileMaxStackLevel"
_UNITS, _PERIODS = "ChargingScheduleAllowedChargingRateUnit", "ChargingScheduleMaxPeriods"
_INTERVAL, _MEASURANDS = "MeterValueSampleInterval", "MeterValuesSampledData"
_KEYS = [_CONNECTORS, _LEVELS, _UNITS, _PERIODS, _INTERVAL, _MEASURANDS]
_REMEMBERED = 60  # beats for which a change is not repeated, since it may make a charger reboot
_DAY = 86_400


class SetUp:
    def __init__(self, connectors: Collection[int], pace: Pace, wants_soc: bool) -> None:
        self._pace, self._named = pace, max(connectors)
        self.connectors = self._named
        self.first_form = ProfileForm(Anchor.CLOCK, "A")
        self.has_levels = True
        self.has_default = True
        """False if the charger has refused a default of 0 A."""
        self.is_default_for_all = False
        """Whether it takes a default only for connector 0, which stands for all."""
        self.default_retries = Backoff(pace)
        self._default: tuple[ProfileForm, bool] | None = None
        self._settings: dict[str, str] = {}
        self._changed_at: dict[str, float] = {}
        lists = [[POWER, SOC], [CURRENT, SOC]] * wants_soc + [[POWER], [CURRENT]]
        self._wishes = {
            _INTERVAL: [str(max(math.floor(pace.heartbeat), 1))],
            _MEASURANDS: [",".join([ENERGY, *more]) for more in lists],
        }
        self._changes: list[tuple[str, str]] = []

    async def begin(self, caller: Caller) -> None:
        """All that must come before the first offer. The charger may have lost its profiles."""
        answer = await caller.ask("GetConfiguration", {"key": _KEYS})
        if not fields.objects(answer.get("configurationKey")):  # some take only a few keys at once
            answer = await caller.ask("GetConfiguration", {})
        self._settings = settings = {
            key: "".join(str(one.get("value", "")).split())
            for one in fields.objects(answer.get("configurationKey"))
            if (key := fields.word(one.get("key"), _KEYS))
        }
        count, highest, periods = (
            fields.whole(settings.get(key)) for key in (_CONNECTORS, _LEVELS, _PERIODS)
        )
        self.connectors = max(min(count or 1, _MOST_CONNECTORS), self._named)
        self.has_levels = highest != 0
        unit = "W" if settings.get(_UNITS, "").lower() in ("power", "w") else "A"
        self.first_form = ProfileForm(Anchor.CLOCK, unit, periods=1 if periods == 1 else 2)

        # The defaults of an earlier central system would overrule ours.
        highest = 1 if highest is None else max(highest, 0)
        for level in sorted({*range(min(highest, _MOST_LEVELS)), highest} - {0}):
            others = {"chargingProfilePurpose": "TxDefaultProfile", "stackLevel": level}
            if not await caller.ask("ClearChargingProfile", others):
                break
        # So would a maximum of our own, from a time when the charger took nothing else.
        await caller.ask("ClearChargingProfile", {"id": Purpose.MAXIMUM.profile_id(0)})
        await self.set_defaults(caller)
        self._changes = [
            (key, value)
            for key, values in self._wishes.items()
            if time() > self._changed_at.get(key, -math.inf) + _REMEMBERED * self._pace.beat
            for value in values
        ]

    async def set_defaults(self, caller: Caller) -> None:
        """On each connector, also on those that no car names."""
        for_each = range(1, self.connectors + 1)
        self.has_default = all([await self._set_default(caller, one) for one in for_each])
        self.is_default_for_all = not self.has_default and await self._set_default(caller, 0)
        self.has_default |= self.is_default_for_all
        if self.has_default:
            self.default_retries.reset()
        else:
            self.default_retries.note(time())

    async def configure(self, caller: Caller) -> bool:
        """Change one setting, so that offers need not wait for all. Returns whether more remain."""
        if not self._changes or not caller.may_ask("ChangeConfiguration"):
            return False
        key, value = self._changes.pop(0)
        if set(self._settings.get(key, "").split(",")) >= set(value.split(",")):
            is_done = True
        else:
            answer = await caller.ask("ChangeConfiguration", {"key": key, "value": value})
            if is_done := bool(fields.word(answer.get("status"), ("Accepted", "RebootRequired"))):
                self._changed_at[key] = time()
        self._changes = [one for one in self._changes if not (is_done and one[0] == key)]
        return bool(self._changes)

    async def _set_default(self, caller: Caller, connector: int) -> bool:
        units = self.first_form.unit, "W" if self.first_form.unit == "A" else "A"
        kinds = (Anchor.RECEIPT, False), (Anchor.CLOCK, False), (Anchor.CLOCK, True)
        forms = [(ProfileForm(one, unit), is_recent) for unit in units for one, is_recent in kinds]
        silences = 0
        for form, is_recent in sorted(forms, key=lambda one: one != self._default):
            begins = time() - _DAY if is_recent else 0.0
            request: Payload = profiles.default_profile(connector, form, begins)
            is_accepted = await caller.set_profile(request)
            if is_accepted:
                self._default = form, is_recent
                return True
            if (silences := silences + (is_accepted is None)) > 1:
                break
        return False
