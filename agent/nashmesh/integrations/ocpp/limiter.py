"""Keeps one connector's profile equal to its offer, in a form that the charger follows.

A form is left if the charger rejects it, or accepts it and then gives no power or too much. The
cause may have been another, such as a busy charger or a delayed start. So once a form works, the
one that was left is tried once more.
"""

import asyncio
import math
from collections.abc import Callable, Iterator
from time import time

from nashmesh.integrations.ocpp import profiles
from nashmesh.integrations.ocpp.calls import Backoff, Caller
from nashmesh.integrations.ocpp.clock import ChargerClock
from nashmesh.integrations.ocpp.profiles import Anchor, ChargerTimes, Offer, ProfileForm, Purpose
from nashmesh.integrations.ocpp.rpc import Payload
from nashmesh.integrations.ocpp.session import ChargingSession
from nashmesh.integrations.ocpp.set_up import SetUp

_RENEWED_BEFORE = 2.5  # heartbeats before a profile ends
_PATIENCE, _WORKS_AFTER, _SECOND_TRY = 3, 4, 0.05  # beats


class Limiter:
    def __init__(
        self,
        session: ChargingSession,
        caller: Caller,
        clock: ChargerClock,
        set_up: SetUp,
        say: Callable[[str], None],
    ) -> None:
        self._session, self._caller, self._clock = session, caller, clock
        self._set_up, self._say, self._beat = set_up, say, session.pace.beat
        self.is_refused = False
        """Whether the charger has rejected an offer in every form."""
        self._form: ProfileForm | None = None
        self._proven: ProfileForm | None = None
        """The last under which power has flowed."""
        self._left: ProfileForm | None = None
        self._fallback: ProfileForm | None = None
        """The form to try once more, and during that try the one to come back to."""
        self._failed: list[ProfileForm] = []
        """Those that were accepted and not followed."""
        self._rounds, self._has_ignored = 0, False
        self._installed: Purpose | None = None
        self._sent: tuple[object, Offer] | None = None
        self._retry_at = math.inf
        self._transaction: str | None = None
        self._verdict: tuple[bool | None, float] = None, math.inf
        """Whether the form is followed, and since when that is so."""
        self._searches = {is_on: Backoff(session.pace) for is_on in (False, True)}

    @property
    def form(self) -> ProfileForm:
        return self._form or self._set_up.first_form

    @property
    def has_floor(self) -> bool:
        """Whether some profile holds the charger at 0 A between its offers."""
        return self._set_up.has_default or self._installed is Purpose.MAXIMUM

    @property
    def can_end(self) -> bool:
        """A charger that has ignored profiles may also ignore the one that replaces its default."""
        is_doubtful = self._has_ignored and not self.form.is_above
        return self.form.can_end(self._set_up.has_default) and not is_doubtful

    def forget(self) -> None:
        """The charger may have lost its profiles."""
        self._sent = None
        for search in self._searches.values():
            search.reset()

    def first_profile(self, now: float) -> Payload:
        """For a remote start."""
        form = self.form._replace(purpose=Purpose.TRANSACTION)
        profile: Payload = self._request(form, self._session.offer(now), now)["csChargingProfiles"]
        return profile

    async def keep(self) -> None:
        session, now = self._session, time()
        one = session.transactions.open
        if (name := one.name if one else None) != self._transaction:
            self._transaction = name
            await self._begin_or_end()
        is_floor = not self._set_up.has_default and self._installed is Purpose.MAXIMUM
        if not (one or is_floor):
            return
        self._judge(now)
        offer = session.offer(now) if one else Offer()
        if self._is_due(offer, now):
            await self._send(offer)

    async def _begin_or_end(self) -> None:
        one = self._session.transactions.open
        if self._session.ended_without_power:
            self._session.ended_without_power = False
            self._note_failure()
        self.forget()
        self.is_refused, self._verdict = False, (None, math.inf)
        if self._set_up.has_default and one is None:
            # An offer must not apply to the next car, and some chargers now drop their default.
            await self._remove(
                self._installed if self._installed is not Purpose.TRANSACTION else None
            )
            self._installed = None
            await self._set_up.set_defaults(self._caller)
        if one and self._proven:
            self._form, self._left, self._fallback = self._proven, None, None
        if one and one.is_adopted:  # an earlier central system's profile would overrule ours
            theirs = {"connectorId": self._connector, "chargingProfilePurpose": "TxProfile"}
            if self._set_up.has_default:
                await self._caller.ask("ClearChargingProfile", theirs)
                await self._set_up.set_defaults(self._caller)  # in case it has cleared them all
            if one.id is None and self.form.purpose is Purpose.TRANSACTION:
                levels = self._set_up.has_levels
                purpose = Purpose.ABOVE_DEFAULT if levels else Purpose.DEFAULT
                self._form = self.form._replace(purpose=purpose)

    @property
    def _connector(self) -> int:
        return self._session.wiring.connector

    # Sending

    def _content(self, offer: Offer) -> object:
        one, form = self._session.transactions.open, self.form
        limit = profiles.limit(offer.power, self._session.wiring, form)
        return one and one.id, form, limit, limit and self._clock.offsets()[form.guess] // 4

    def _is_due(self, offer: Offer, now: float) -> bool:
        """Each profile wears the charger's flash memory, so one is kept until it nearly ends."""
        if now >= self._retry_at or self._sent is None or self._sent[0] != self._content(offer):
            return True
        until = self._sent[1].until
        ends_soon = until - now < _RENEWED_BEFORE * self._session.pace.heartbeat + 1
        return bool(offer.power) and (offer.until < until or (offer.until > until and ends_soon))

    async def _send(self, offer: Offer) -> None:
        session, first, is_on = self._session, self.form, bool(offer.power)
        self._sent = self._content(offer), offer
        is_needed = is_on or session.is_drawing or not self.has_floor
        self._retry_at = time() + self._beat / 2 if is_needed else math.inf
        tried: list[object] = []
        for count, form in enumerate(self._forms_to_try(is_on, is_needed)):
            if count == 1:  # a transaction's first profile may overtake its id
                await asyncio.sleep(_SECOND_TRY * self._beat)
            now = time()
            if is_on and not (offer := session.offer(now)).power:
                return
            request = self._request(form, offer, now)
            if count > 1 and _shape(request) in tried:
                continue
            tried.append(_shape(request))
            is_accepted = await self._caller.set_profile(request)
            if is_accepted is not False:  # with no answer, it may have taken it and only be slow
                session.accept(profiles.as_sent(offer, session.wiring, form), time())
            if is_accepted is None:
                return
            if is_accepted:
                if form != first:
                    self._leave(form)
                self.is_refused &= not is_on
                self._searches[is_on].reset()
                self._sent, self._retry_at = (self._content(offer), offer), math.inf
                before, self._installed = self._installed, form.purpose
                if before is not form.purpose:
                    await self._remove(before)
                return
        self.is_refused |= is_on and len(tried) > 2 and session.transactions.open is not None

    def _forms_to_try(self, is_on: bool, is_needed: bool) -> Iterator[ProfileForm]:
        yield from (self.form, self.form)
        if is_needed and self._searches[is_on].take(time()):
            yield from [self._fallback] if self._fallback else ()
            yield from self._others()

    def _others(self) -> list[ProfileForm]:
        set_up, failed = self._set_up, {_meaning(form) for form in self._failed}
        one, guesses = self._session.transactions.open, self._clock.offsets()

        def is_possible(form: ProfileForm) -> bool:
            if form.anchor is Anchor.TRANSACTION:  # wrongly used, it makes offers last for hours
                is_last = _meaning(form._replace(anchor=Anchor.RECEIPT)) in failed
                if not is_last or (one and (one.is_adopted or not one.first_written)):
                    return False
            if form.purpose is Purpose.MAXIMUM and (set_up.has_default or set_up.connectors > 1):
                return False
            if form.purpose is Purpose.ABOVE_DEFAULT and not set_up.has_levels:
                return False
            return _meaning(form) not in failed and not (form.guess and len(set(guesses)) == 1)

        origin = self._failed[0] if self._failed else self.form
        forms = filter(is_possible, profiles.forms_from(origin))
        return sorted(
            forms, key=lambda form: (not form.can_end(set_up.has_default), not form.is_above)
        )

    def _request(self, form: ProfileForm, offer: Offer, now: float) -> Payload:
        one, offset = self._session.transactions.open, self._clock.offsets()[form.guess]
        began = now + offset
        if one and one.first_written:  # the charger's stamps may be in another zone than its clock
            began = one.first_written + offset - self._clock.stamp_offset
        times = ChargerTimes(now + offset, began, offer.until + offset)
        request = profiles.transaction_profile(
            self._session.wiring,
            one.id if one else None,
            offer.power,
            times,
            form,
            has_default=self._set_up.has_default,
        )
        is_for_all = self._set_up.is_default_for_all and self._set_up.connectors == 1
        if is_for_all and form.purpose is not Purpose.TRANSACTION:
            request["connectorId"] = 0
        return request

    async def _remove(self, purpose: Purpose | None) -> None:
        if purpose is Purpose.DEFAULT:
            await self._set_up.set_defaults(self._caller)
        elif purpose:
            wish = {"id": purpose.profile_id(self._connector)}
            await self._caller.ask("ClearChargingProfile", wish)

    # Whether the form is followed

    def _judge(self, now: float) -> None:
        session, form = self._session, self.form
        is_offered = session.accepted.power > 0 and session.offer(now).power > 0
        verdict = None
        if session.ignores_profiles:
            verdict = False
        elif is_offered and not session.plug.is_in_doubt:
            is_declined = session.status == "SuspendedEV" and session.plug.tells_who_pauses
            verdict = session.is_drawing or is_declined
            if not verdict and form == self._proven and session.status != "SuspendedEVSE":
                verdict = None  # the car itself declines
        if verdict is not self._verdict[0]:
            self._verdict = verdict, now
        beats = (now - self._verdict[1]) / self._beat
        is_plain = session.status == "SuspendedEVSE" and form != self._proven
        if verdict and beats >= _WORKS_AFTER:
            self._note_success()
        elif verdict is False and beats >= _PATIENCE * (1 if is_plain else 2) * 4**self._rounds:
            self._note_failure()

    def _note_success(self) -> None:
        if self._left:
            self._form, self._fallback, self._left = self._left, self.form, None
            self._verdict = None, math.inf
            return
        if self.form != (self._proven or self._set_up.first_form):
            self._say(f"the charger of {self._session.car} gets each offer as a {self.form}")
        self._proven, self._fallback, self._failed, self._rounds = self.form, None, [], 0

    def _note_failure(self) -> None:
        session, one = self._session, self._session.transactions.open
        self._failed.append(self.form)
        self._proven, self._has_ignored = None, True
        if one and one.is_adopted and self.form.anchor is Anchor.RECEIPT:
            session.waking.wants_restart = True  # so that the time of its start is known
        # A limit in the wrong unit might be none at all, and one that cannot end is a last resort.
        is_desperate = self._rounds and session.status != "SuspendedEV"
        others = [
            form
            for form in self._others()
            if form.unit == self.form.unit
            and (is_desperate or form.can_end(self._set_up.has_default))
        ]
        if self._fallback or others:
            self._leave(self._fallback or others[0])
        else:
            self._form, self._left, self._failed = self._failed[0], None, []
            self._rounds, self._verdict = min(self._rounds + 1, 3), (None, math.inf)

    def _leave(self, form: ProfileForm) -> None:
        """The present form, for this one."""
        if self._fallback is None:
            self._left = self._left or self.form
        self._form, self._fallback, self._verdict = form, None, (None, math.inf)


def _meaning(form: ProfileForm) -> object:
    """Forms that agree in this are followed alike, if they are accepted."""
    return form.anchor, form.purpose, form.periods, form.guess


def _shape(request: Payload) -> object:
    """Requests that agree in this are rejected alike."""
    profile = request["csChargingProfiles"]
    schedule = profile["chargingSchedule"]
    periods = schedule["chargingSchedulePeriod"]
    kind = profile["chargingProfileId"], profile["chargingProfileKind"]
    hour = schedule.get("startSchedule", "")[:15]
    return kind, hour, schedule["chargingRateUnit"], len(periods), repr(periods[0]), len(schedule)
