"""One connector: whether a car is there, what it has had, and what the charger should do for it."""

import math
from collections.abc import Callable, Mapping

from nashmesh.devices.base import phases
from nashmesh.devices.ev import Wiring
from nashmesh.integrations.cars import ExpectedStay
from nashmesh.integrations.ocpp.cards import Cards
from nashmesh.integrations.ocpp.clock import Pace, Stamp
from nashmesh.integrations.ocpp.draw import NOISE, CarDraw
from nashmesh.integrations.ocpp.meter_values import CLOCK, END, MeterReading
from nashmesh.integrations.ocpp.plug import RUNNING, Plug
from nashmesh.integrations.ocpp.profiles import Offer
from nashmesh.integrations.ocpp.saved import SessionState
from nashmesh.integrations.ocpp.transactions import Transaction, Transactions
from nashmesh.integrations.ocpp.waking import GIVE_UP_AFTER, Waking

_BY_HAND = (None, "Local", "UnlockCommand", "EmergencyStop", "DeAuthorized")
_BY_REBOOT = ("PowerLoss", "Reboot", "HardReset", "SoftReset")
REASONS = (*filter(None, _BY_HAND), *_BY_REBOOT, "EVDisconnected", "Remote", "Other")
_TRICKLE = 0.5  # kWh, which a car may take before it waits for a timer of its own
_NEARLY = 0.02  # of the energy, for which a car is not switched on again
_MUCH = 0.05  # of the energy, for which the status warns
_SOON = 3  # beats
_FEW_SECONDS = 5.0  # which a charger may take to follow, however fast a trial runs
_RESTS = (90, 360)  # beats after which a car that counts as full far too early is tried again


class ChargingSession:
    """`on_change` is called when the planner or the disk should hear of something."""

    def __init__(
        self,
        car: str,
        wiring: Wiring,
        state: SessionState,
        heartbeat: float,
        on_change: Callable[[str | None], None],
        *,
        speed: float = 1.0,
        rating: float = math.inf,
        cards: Cards | None = None,
    ) -> None:
        self.car, self.wiring, self.state, self.cards = car, wiring, state, cards or Cards()
        self.pace, self._on_change = Pace(heartbeat, speed), on_change
        self._soon = max(_SOON * self.pace.beat, _FEW_SECONDS)
        self.transactions = Transactions(
            car, wiring, state.transactions, self.pace, rating, self._add_energy
        )
        self.plug, self.draw, self.waking = Plug(self.pace), CarDraw(self.pace), Waking(self.pace)
        self.is_connected = False
        self.target = self.accepted = Offer()
        """What the node wants the charger to offer, and what the charger has accepted."""
        self.is_news = state.is_plugged
        """Whether the planner has yet to be told of the stay as it now is."""
        self.is_missed = False
        """Whether a plan gives power to a car that is not there."""
        self.new_soc: float | None = None
        """A state of charge that the planner has yet to be told."""
        self.ignores_zero = False
        """Whether the charger has been seen to go on charging at 0 A, in this stay."""
        self.ended_without_power = False
        """Whether it has ended the last transaction at 0 A, although it had accepted an offer."""
        self._ignores_any_limit = self._was_stopped_by_hand = False
        self._had_need = self.remaining > 0
        self._soc: float | None = None
        self._changed_at = self._paused_at = self._stop_asked_at = -math.inf
        self._estimated_until = self._advanced_at = math.inf
        self._declined: tuple[float, float] | None = None
        """What a car lacks that counts as full, and when to offer it that again."""
        self._rests = 0

    @property
    def status(self) -> str | None:
        return self.plug.status

    @property
    def is_admitted(self) -> bool:
        """Whether a car is there that may charge."""
        return self.state.is_plugged and self.cards.admit(self.state.card)

    @property
    def had(self) -> float:
        """In this stay. Between two readings it is estimated, a little low."""
        if (one := self.transactions.open) is None:
            return self.state.delivered
        margin = 0.0 if one.is_unmetered else min(one.unmetered / 10, 0.1)
        return self.state.delivered + one.unmetered - margin

    @property
    def remaining(self) -> float:
        return max((self.state.wanted or 0.0) - self.had, 0.0)

    @property
    def is_drawing(self) -> bool:
        power = self.draw.power
        return self.status == "Charging" if power is None else power >= NOISE

    @property
    def ignores_profiles(self) -> bool:
        return self.draw.ignores_since is not None

    def stay(self, usual: ExpectedStay, now: float) -> ExpectedStay:
        """`usual` is the file's, which gives all that no input has."""
        state = self.state
        energy = usual.energy if state.wanted is None else self.remaining
        leaves = state.leaves if state.leaves and state.leaves > now else usual.leaves
        return ExpectedStay(energy, usual.arrives, leaves)

    def settle(self, stay: ExpectedStay) -> None:
        """The planner has been told of this stay, which now holds whatever the file says later."""
        self.state.wanted, self.state.leaves = self.had + stay.energy, stay.leaves
        self._had_need = stay.energy > 0

    # What the charger should do

    def offer(self, now: float) -> Offer:
        is_allowed = self.cards.admit(self.state.card) and now >= self.waking.pauses_until
        return self.target if is_allowed and self.target.power_at(now) else Offer()

    def needs_remote_start(self, now: float) -> bool:
        if not self.is_admitted:
            return False
        has_power, one = self.offer(now).power > 0, self.transactions.open
        may_start = has_power or not (self.state.stops_at_zero or self.ignores_zero)
        may_start |= self.plug.may_have_forgotten and self.plug.has_booted
        if self.status == "Preparing":
            return may_start
        if self.status == "Finishing" or self.plug.may_have_forgotten:
            return may_start and self.remaining > 0 and not self._was_stopped_by_hand
        return has_power and self.status == "SuspendedEVSE" and not (one and one.id)

    def needs_remote_stop(self, now: float) -> bool:
        """To wake a car, or where a limit of 0 A does not stop it.

        A charger that ignores every limit would only be switched on and off, so that one goes on
        until the car has had its energy.
        """
        if self.offer(now).power or now < self.waking.pauses_until:
            return self.waking.wants_restart
        since = self.draw.ignores_since
        is_lasting = since is not None and now - since >= self._soon
        if self.draw.read_at == -math.inf < self._paused_at:  # only its status tells
            is_lasting = now - self._paused_at >= 3 * self._soon
        is_needed = not (self._ignores_any_limit and self.remaining and self.is_admitted)
        return self.is_drawing and is_needed and (is_lasting or self.ignores_zero)

    def note_remote_stop(self, now: float) -> None:
        """It is about to be asked for."""
        self.ignores_zero |= not self.waking.wants_restart
        self.waking.wants_restart, self._stop_asked_at = False, now
        self.plug.note_restart(now, is_boot=False)

    def accept(self, offer: Offer, now: float) -> None:
        self._estimate(now)
        if offer.power != self.accepted.power_at(now) or self.accepted.power > offer.power:
            self._changed_at = now
            self._paused_at = -math.inf if offer.power else now
        self.accepted = offer

    # What the charger says

    def connect(self, is_connected: bool, now: float) -> None:
        self._estimate(now)
        self.is_connected = is_connected
        if is_connected:
            self.plug.connected()
            self.transactions.connected(now)

    def hear_status(self, status: str, stamp: Stamp) -> None:
        if self.plug.is_outdated(stamp):
            return
        self._estimate(stamp.now)
        if status != self.status:
            self.draw.switch(status == "Charging", stamp.now)
        self._follow_plug(self.plug.hear(status, stamp, self.state))

    def hear_card(self, card: str) -> None:
        state, cards = self.state, self.cards
        if card and card != state.card:
            was_admitted = self.is_admitted
            is_other = state.card is not None and was_admitted and cards.admit(card)
            if is_other and self._was_stopped_by_hand:  # the next driver
                self._unplug()
                self._plug_in()
            state.card = card
            self.is_news |= was_admitted != self.is_admitted
            self._on_change(None if cards.admit(card) else f"{self.car}: {card} is not in cards")

    def start(self, number: int, register: float | None, stamp: Stamp, card: str = "") -> None:
        if self.plug.has_new_car:
            self._unplug()
        self._estimate(stamp.now)
        card = card or self.state.card or ""
        if self.transactions.start(number, register, stamp, card).has_ended:
            return
        self.accepted, self._soc = Offer(), None
        self._paused_at = stamp.now
        self._follow_plug(self.plug.hear_start(stamp))
        if self.state.is_plugged:
            self.hear_card(card)
        self._was_stopped_by_hand = False
        self._on_change(None)

    def stop(
        self, one: Transaction, register: float | None, reason: str | None, stamp: Stamp
    ) -> None:
        now, was_open = stamp.now, one is self.transactions.open
        self._estimate(now)
        self.transactions.stop(one, register, stamp)
        if was_open:
            self._note_stop(reason, stamp)
        self._note_need()
        self._on_change(None)

    def _note_stop(self, reason: str | None, stamp: Stamp) -> None:
        """Chargers give the reason `Local` for a person's stop, and also for their own at 0 A."""
        now, soon = stamp.now, self._soon
        is_local = reason in _BY_HAND and now - self._stop_asked_at > 10 * soon
        is_seen = stamp.time >= self.transactions.connected_at - 1 and not stamp.is_old
        was_offered = is_local and self.accepted.power_at(stamp.time) > 0
        self.ended_without_power = was_offered and self.plug.last_running == "SuspendedEVSE"
        self._was_stopped_by_hand = was_offered and not self.ended_without_power
        if (is_local or reason == "Other") and is_seen and now - self._paused_at < soon:
            self.state.stops_at_zero = True
        self.accepted, self._stop_asked_at = Offer(), -math.inf
        self.draw.switch(False, now)
        if reason in _BY_REBOOT:
            self.plug.note_restart(now)
        may_have_gone = is_local and not (is_seen or self.state.stops_at_zero)
        self._follow_plug(self.plug.hear_stop(reason == "EVDisconnected", may_have_gone))

    def hear_meter(
        self, number: int | None, reading: MeterReading, stamp: Stamp, context: str | None = None
    ) -> bool:
        """Returns whether it is a reading of the present."""
        transactions, now = self.transactions, stamp.now
        self._estimate(now)
        has_power, before = (reading.power or 0.0) >= NOISE, transactions.open
        is_running = self.status in RUNNING or (has_power and self.status is None)
        is_periodic = context is None and self.status not in ("Preparing", "Finishing")
        one = transactions.of_reading(number, stamp, is_running, is_periodic)
        is_own = number is not None and context != CLOCK
        if one is None or not transactions.takes(one, stamp, is_own):
            return False
        energy = 0.0
        if reading.register is not None:
            energy = transactions.read(
                one, reading.register, stamp, is_own, reading.power is not None
            )
        if energy or transactions.open is not before:
            self._on_change(None)
        is_present = one is transactions.open and not stamp.is_old
        if is_present:
            if context != END and (energy or has_power or (is_own and context is None)):
                self._follow_plug(self.plug.hear_reading(now))
            offered = self.accepted.power_at(now)
            self.draw.read(reading, energy, self.status in ("Charging", None), offered, now)
            is_over = self.ignores_profiles and (self.draw.power or 0.0) > 1.1 * offered > 0
            self._ignores_any_limit |= is_over and now - self._changed_at > self.pace.beat
        self._note_need()
        return is_present

    def hear_soc(self, soc: float) -> None:
        if soc != self._soc:
            self._soc = self.new_soc = soc
            self._on_change(None)

    # What the user says

    def hear_input(self, energy: float | None, leaves: float | None, now: float) -> None:
        state = self.state
        has_left = leaves is not None and leaves <= now
        if state.is_plugged and has_left:
            state.wanted, self._declined = self.had, None
        elif energy is not None and (energy or state.is_plugged):
            state.wanted, self._declined = self.had + energy, None
        if leaves is not None and not has_left:
            state.leaves = leaves
        self.is_news = state.is_plugged or (leaves is not None and not has_left)
        self._had_need = self.remaining > 0
        self.waking.reset()
        self._on_change(None)

    # Time

    def advance(self, target: Offer, now: float) -> None:
        """At each heartbeat, and when the set-point changes. A full car is offered nothing."""
        state, seconds, self._advanced_at = self.state, max(now - self._advanced_at, 0.0), now
        self._estimate(now)
        self._note_need()
        if self.is_connected:
            self._follow_plug(self.plug.advance(now, self.remaining > 0))
            if self.plug.runs_since < now - _SOON * self.pace.beat and not self.transactions.open:
                self.transactions.adopt(None, Stamp.at(now))
                self._on_change(None)
        self._watch_car(seconds, now)
        is_full = state.wanted is not None and not self.remaining
        self.target = Offer(0.0, target.until) if is_full else target
        self.waking.was_paused |= self.is_drawing and not self.target.power
        if state.is_plugged and state.leaves is not None and state.leaves <= now:
            self.is_news = True  # it stays on, until its next time of leaving

    def expected_power(self) -> float:
        """For the rest of the slot. A reading says more than the offer, once it has followed."""
        if self.ignores_profiles:
            return self.draw.power or 0.0
        if not (self.state.is_in_transaction and self.is_connected) or self.status == "SuspendedEV":
            return 0.0
        has_followed = self._changed_at + self.pace.heartbeat <= self.draw.read_at
        if has_followed and self.draw.power is not None and self.accepted.power:
            return min(self.target.power, self.draw.power)
        return 0.0 if self.waking.idle > _SOON else self.target.power

    def excess(self) -> float:
        """What a charger that ignores its profiles draws beyond its set-point."""
        power = (self.draw.power or 0.0) if self.ignores_profiles else 0.0
        return max(power - self.target.power, 0.0)

    def excess_by_market(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Three markets that divide the car's power are L1, L2 and L3, in their order here."""
        excess = {market: weight * self.excess() for market, weight in weights.items()}
        on_lines = self.draw.line_powers if self.ignores_profiles and self.draw.power else None
        if on_lines and (lines := phases(weights)):
            for market, power in zip(lines, on_lines, strict=True):
                excess[market] = max(power - weights[market] * self.target.power, 0.0)
        return excess

    def problem(self) -> str | None:
        """Why the car does not charge, if the cause lies with the car or its card."""
        car, state = self.car, self.state
        if self.plug.may_be_overlooked:
            return (
                f"the charger of {car} has reported no car since it restarted: "
                "if the car is still there, plug it in again"
            )
        if state.is_plugged and not self.is_admitted:
            return f"{car} waits for a card that is in `cards`"
        if self._declined and self._declined[0] > _MUCH * (self._declined[0] + self.had):
            return f"{car} has stopped before it had its energy: it may be full, or asleep"
        if self.waking.idle < GIVE_UP_AFTER / 2 or not self._lacks_much:
            return None
        if self.status == "SuspendedEVSE":
            return f"the charger of {car} accepts its profiles, but offers no power"
        if self.status in ("Preparing", "Finishing"):
            return f"the charger of {car} does not start: show it a card, or plug in again"
        is_late = self.waking.idle >= GIVE_UP_AFTER
        return f"{car} takes no power: it may be asleep, or wait for a timer" if is_late else None

    @property
    def is_only_estimated(self) -> bool:
        """Whether most of what the car wants has been counted without any reading."""
        one, wanted = self.transactions.open, self.state.wanted
        return bool(one and wanted and one.is_unmetered and one.unmetered > wanted / 2)

    @property
    def _lacks_much(self) -> bool:
        return self.remaining > _MUCH * (self.state.wanted or 0.0)

    def _watch_car(self, seconds: float, now: float) -> None:
        state, waking = self.state, self.waking
        if self.is_drawing or not state.is_plugged:
            waking.reset()
            waking.was_paused = not state.is_plugged
        elif self.target.power and self.is_connected:
            is_early = self.had < (state.wanted or 0.0) / 2
            is_declined = self.status in ("SuspendedEV", "Finishing")
            waking.wait(seconds, is_declined, waking.was_paused or is_early, now)
            is_done = self._was_stopped_by_hand or not (waking.was_paused and self._lacks_much)
            if is_done and self.had > _TRICKLE and waking.declined >= GIVE_UP_AFTER:
                self._count_as_full(is_early and not self._was_stopped_by_hand, now)
        waking.was_paused |= self.status == "SuspendedEVSE" and not waking.declined
        if self._declined and now >= self._declined[1]:
            self.hear_input(self._declined[0], None, now)

    def _count_as_full(self, is_doubtful: bool, now: float) -> None:
        rests = _RESTS[self._rests :] if is_doubtful else ()
        self._declined = self.remaining, now + (rests[0] if rests else math.inf) * self.pace.beat
        self.state.wanted, self._had_need, self.is_news = self.had, False, True
        self._rests += 1
        self.waking.reset()
        self._on_change(f"{self.car} takes no more, and counts as full")

    def _estimate(self, now: float) -> None:
        """Add up the power until now, in case the register is late or does not work."""
        since, self._estimated_until, draw = self._estimated_until, now, self.draw
        if now <= since or not self.state.is_plugged or self.status not in ("Charging", None):
            return
        has_followed = draw.read_at >= self._changed_at or self.ignores_profiles
        is_measured = draw.is_measured and has_followed and self.is_connected
        if is_measured and (self.ignores_profiles or self.accepted.power_at(since)):
            power = draw.power or 0.0
        else:
            power = self.accepted.power
        until = now if self.ignores_profiles else min(now, self.accepted.until)
        seconds = min(max(until - since, 0.0), 2 * _SOON * self.pace.beat)  # the clock may jump
        if power >= NOISE and seconds:
            self.transactions.estimate(power, seconds, is_measured, now, self.accepted.until)
            self._on_change(None)

    def _add_energy(self, energy: float) -> None:
        if self.state.is_plugged:
            self.state.delivered = max(self.state.delivered + energy, 0.0)

    def _note_need(self) -> None:
        state, has_need = self.state, self.remaining > 0
        if self._had_need and not has_need:
            self.is_news = True
            self._on_change(f"{self.car} has had its {self.had:.2f} kWh")
        elif has_need and not self._had_need and state.wanted and state.delivered:
            # A reading has shown that the estimate was too high.
            if self.remaining < _NEARLY * state.wanted or self._declined:
                state.wanted, has_need = self.had, False
            self.is_news |= has_need
        self._had_need = has_need

    def _follow_plug(self, changes: tuple[bool, ...]) -> None:
        for is_plugged in changes:
            if is_plugged:
                self._plug_in()
            else:
                self._unplug()

    def _plug_in(self) -> None:
        if not self.state.is_plugged:
            self.state.is_plugged = self.is_news = True
            self._on_change(f"{self.car} is plugged in")

    def _unplug(self) -> None:
        state = self.state
        self.transactions.end()
        self._on_change(None)
        if state.is_plugged:
            event = f"{self.car} is unplugged, and has had {state.delivered:.2f} kWh"
            state.is_plugged, state.delivered = False, 0.0
            state.wanted = state.leaves = state.card = self._declined = self.new_soc = None
            self.is_news, self.accepted, self._rests, self._had_need = True, Offer(), 0, False
            self.ignores_zero = self._ignores_any_limit = self._was_stopped_by_hand = False
            self.draw, self.waking = CarDraw(self.pace), Waking(self.pace)
            self._on_change(event)
