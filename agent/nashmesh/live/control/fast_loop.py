"""From plans, meter readings and the others' heartbeats to the set-points of a home's devices.

In each market a player may draw its share of the limit in force, plus what its plan has borrowed
or less what it has lent. Four rules keep the sum of what all players draw within the limit:

1. It uses a loan only while it hears every member of its group keep to that group's plan. So a
   lender that dies, or a clock that is wrong, leaves it with no more than its share.
2. It keeps to the plans of all slots that anybody is heard to be in. So it lowers its power when
   the first clock reaches a new slot, and raises it when the last one has.
3. It cuts its own devices to stay within what it may draw, and says by how much it still does not.
4. It sheds its part of what the others say, and of an overload that the market's meter shows.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from nashmesh.live.control.dispatch import (
    HOME,
    NO_TARGET,
    Control,
    Powers,
    Target,
    Variable,
    after_cuts,
    drawn,
    flexibility,
    within_room,
)
from nashmesh.live.control.heartbeats import DEVICE_TIMEOUT, Heartbeat, MarketReport, Peers
from nashmesh.live.control.metering import LastingExcess, LoadEstimator, Observations
from nashmesh.live.control.relays import Relays
from nashmesh.live.control.shedding import NOISE, Duty, Shedding
from nashmesh.live.timetable import Instant, Timetable

_SHORTEST_STEP = 0.1  # of a heartbeat, however fast messages come
_EXTRA_BEATS = 3  # between two regular ones, for powers that have changed
_RESOLUTION = 0.02  # of a share; powers are told to others no more exactly
_PATIENCE = 1.5  # heartbeats in which our own cuts must show at our meter


class MarketLimit(NamedTuple):
    """A market's `at_most` at one moment."""

    in_force: float
    in_file: float
    portion: float


class Conditions(Protocol):
    """What the fast loop needs to know of its home."""

    def target(self, slot: int) -> Target: ...

    def limits(self, time: float) -> Mapping[str, MarketLimit]: ...


class FastLoop:
    """A driver calls `advance` after every input and at `deadline`. It then publishes and clears
    `new_setpoints` and `new_heartbeat`, in that order.
    """

    def __init__(
        self,
        name: str,
        instance: str,
        conditions: Conditions,
        observations: Observations,
        timetable: Timetable,
        now: Instant,
    ) -> None:
        self._name, self._instance, self._table = name, instance, timetable
        self._conditions, self._observations = conditions, observations
        self.peers = Peers(name, instance, timetable, now)
        self.meter = LoadEstimator(timetable)
        self.reaches_devices = True
        """False while set-points do not get through, so that the devices go idle."""
        self.new_setpoints: dict[Variable, float] | None = None
        self.new_heartbeat: Heartbeat | None = None
        self.allowance: dict[str, float] = {}
        """What it may draw at present in each market, before any shedding for others."""
        self.reports: dict[str, MarketReport] = {}
        self.rank = 0.0

        self._shedding: dict[str, Shedding] = {}
        self._relays = Relays(timetable.heartbeat)
        self._limits: Mapping[str, MarketLimit] = {}
        self._planned = self._target = NO_TARGET
        """That of our own slot; and the same, lowered to those of the slots that others are in."""
        self.powers: Powers = {}
        self._setpoints: dict[Variable, float] = {}
        self._deviations: dict[str, float] = {}
        self._lasting: dict[str, LastingExcess] = {}
        self._said: Heartbeat | None = None
        self._slot = timetable.slot_at(now.wall)
        self._stepped_at, self._step_at, self._beat_at = -math.inf, now.steady, now.steady
        self._extra_beats, self._metered_at = 0, -math.inf

    @property
    def controls(self) -> Sequence[Control]:
        return self._target.controls

    # Inputs

    def reconsider(self, now: Instant) -> None:
        """Something that the set-points depend on has changed."""
        soonest = self._stepped_at + _SHORTEST_STEP * self._table.heartbeat
        self._step_at = min(self._step_at, max(now.steady, soonest))

    def connected(self, now: Instant) -> None:
        self._beat_at = self._step_at = now.steady

    def hear(self, sender: str, beat: Heartbeat, now: Instant) -> bool:
        if is_news := self.peers.hear(sender, beat, now):
            self.reconsider(now)
        return is_news

    def read_meter(self, power: float, now: Instant) -> None:
        """The home's net power."""
        self._metered_at = now.steady
        self._take_reading(power, now)

    def read_excess(self, excess: float, now: Instant) -> None:
        """What devices draw beyond their set-points. A home that has a meter sees that anyway."""
        if now.steady - self._metered_at > DEVICE_TIMEOUT * self._table.heartbeat:
            expected = drawn(self._target.controls, self.powers, HOME)
            self._take_reading(self._target.load.get(HOME, 0.0) + expected + excess, now)

    def _take_reading(self, power: float, now: Instant) -> None:
        forecast = self._target.load.get(HOME, 0.0)
        before = self.meter.estimate(forecast, now.steady)
        load = self.meter.read(power, forecast, now.steady)
        if self._target is not NO_TARGET:
            self._observations.note_error(_forecast_error(load, forecast), now.steady)
        if self._note_excess(power, now.steady) or load != before:
            self.reconsider(now)

    def _note_excess(self, reading: float, now: float) -> bool:
        """Returns whether the reading is too high in any market, or the last one was."""
        controls, load, is_over = self._target.controls, self._load(now), False
        unexplained = reading - load[HOME] - drawn(controls, self.powers, HOME)
        for market, allowance in self.allowance.items():
            allowed = allowance - self.reports[market].cut  # the others count on that cut
            power = load[market] + drawn(controls, self.powers, market)
            power += self._target.weights.get(market, 0.0) * unexplained
            self._lasting[market].read(power - allowed, now)
            is_over |= power > allowed or self.reports[market].excess > 0
        return is_over

    def read_total(self, market: str, total: float, now: Instant) -> bool:
        """The power of a whole market, as at its transformer. Returns whether it is urgent."""
        if limit := self._limits.get(market):
            self._shedding[market].read_total(total, limit.in_force, now.steady)
            if total > limit.in_force or self.reports[market].offers:
                self.reconsider(now)
                return True
        return False

    def total(self, market: str, now: Instant) -> float | None:
        """The latest reading of a whole market."""
        return self._shedding[market].meter.latest(now.steady) if market in self._limits else None

    # Time

    def deadline(self, now: Instant) -> float:
        """In seconds from now."""
        return min(self._step_at - now.steady, self._table.begins(self._slot + 1) - now.wall)

    def advance(self, now: Instant) -> None:
        slot = self._table.slot_at(now.wall)
        if now.steady < self._step_at and slot == self._slot:
            return
        self._slot = slot
        self._account(now.steady)
        others = self.peers.reliable(now)
        holds = self._choose_allowance(others, now)
        setpoints = self._dispatch(others, now)
        self._publish(setpoints, holds if self.reaches_devices else (), now)
        waits = (one.deadline for one in self._shedding.values())
        self._step_at = min(self._beat_at, self.peers.next_timeout(now), *waits)

    def _account(self, now: float) -> None:
        """Note how far each device has been from its plan since the last step."""
        for device, power in self._deviations.items():
            self._observations.note_deviation(device, power, now - self._stepped_at)
        self._observations.note_time(now)
        self._stepped_at = now

    # What it may draw: rules 1 and 2

    def _choose_allowance(self, others: Mapping[str, Heartbeat], now: Instant) -> tuple[str, ...]:
        """Sets the target and the allowance. Returns the groups whose plans those keep to."""
        self._target = self._planned = self._conditions.target(self._slot)
        targets, slots = [self._target], {beat.slot for beat in others.values()}
        for slot in slots & {self._slot - 1, self._slot + 1}:
            targets.append(self._conditions.target(slot))
            self._target = self._target.within(targets[-1])

        self._take_limits(self._conditions.limits(now.wall))
        has_twin = self.peers.has_twin(now)
        may_borrow = not has_twin and any(self._is_kept_by_all(one, others) for one in targets)
        self.allowance = {}
        for market, limit in self._limits.items():
            loan = min(one.loans.get(market, 0.0) for one in targets)
            allowed = limit.portion * limit.in_force + (loan if may_borrow else min(loan, 0.0))
            # A twin may be another home that was given our file, and then takes the other half.
            self.allowance[market] = min(allowed, allowed / 2) if has_twin else allowed
        return tuple(sorted(one.group for one in targets if one.group))

    def _is_kept_by_all(self, target: Target, others: Mapping[str, Heartbeat]) -> bool:
        keeping = sum(target.group in beat.holds for beat in others.values())
        return target.group is not None and keeping == target.group_size - 1

    def _take_limits(self, limits: Mapping[str, MarketLimit]) -> None:
        for market, limit in limits.items():
            if market not in self._shedding:
                self._shedding[market] = Shedding(market, self._name, self._table)
                self._lasting[market] = LastingExcess(_PATIENCE, self._table)
            before = self._limits.get(market, limit)
            if before.in_force < min(limit.in_force, before.in_file):
                self.peers.limit_rose(market)
        self._limits = limits

    # What its devices get: rules 3 and 4

    def _dispatch(self, others: Mapping[str, Heartbeat], now: Instant) -> dict[Variable, float]:
        target, controls = self._target, self._target.controls
        load = self._load(now.steady)
        room = {market: most - load[market] for market, most in self.allowance.items()}
        if target.max_import < math.inf:
            room[HOME] = target.max_import - load[HOME]
        wishes = {one.variable: self._wish(one) for one in controls}
        own = within_room(controls, wishes, room, self._relays.running())
        if not self.reaches_devices:
            own = dict.fromkeys(own, 0.0)

        self.reports, duties, self.rank = {}, {}, self._new_rank(own)
        for market in self._limits:
            duties[market] = self._report(market, own, load, others, now)
        cuts = {market: duty.cut + duty.unmet for market, duty in duties.items()}
        may_interrupt = any(duty.unmet for duty in duties.values())
        powers = after_cuts(controls, own, cuts, may_interrupt)
        powers = self._relays.pass_on(wishes, powers, now.steady)
        self._note_result(own, powers, others, now.steady)
        return target.setpoints_for(powers)

    def _load(self, now: float) -> dict[str, float]:
        """What nobody controls."""
        forecast, weights = self._target.load, self._target.weights
        expected = forecast.get(HOME, 0.0)
        error = _forecast_error(self.meter.estimate(expected, now), expected)
        return {
            market: forecast.get(market, 0.0) + weights.get(market, 0.0 if weights else 1.0) * error
            for market in (HOME, *self._limits)
        }

    def _wish(self, control: Control) -> float:
        had = self._observations.extra_energy.get(control.variable[0], 0.0)
        if control.most > max(control.planned, 0.0) and had < control.extra_energy:
            return control.most
        return control.planned

    def _report(
        self,
        market: str,
        own: Powers,
        load: Mapping[str, float],
        others: Mapping[str, Heartbeat],
        now: Instant,
    ) -> Duty:
        """Work out what to tell the others of this market, and our part of the shedding."""
        limit, shedding = self._limits[market], self._shedding[market]
        controls = self._target.controls
        share, allowed = limit.portion * limit.in_force, self.allowance[market]
        power = load[market] + drawn(controls, own, market)
        lasting = _rounded_up(self._lasting[market].amount(now.steady), limit)
        excess = max(_rounded_up(power - allowed, limit), lasting)
        all_excess = excess + self.peers.excess(market, now)
        is_dimmed = limit.in_force < limit.in_file
        if is_dimmed:
            undimmed = self.peers.undimmed(market, limit.portion, limit.in_force, limit.in_file)
            all_excess += undimmed if undimmed > NOISE * abs(limit.in_file) else 0.0
        overload = shedding.measured_overload(limit.in_force, now.steady)

        offers, told = (0.0, 0.0, 0.0), None
        if needed := max(all_excess, overload):
            if lasting <= _rounded_up(power - allowed, limit):  # or else our cuts do not work
                offers = max(allowed - power, 0.0), *flexibility(controls, own, market)
            # It tells no more of what it could give than is needed, to the next power of two.
            most = 2.0 ** math.ceil(math.log2(needed))
            told = min(offers[0], most), min(offers[1], most), min(offers[2], most)
        self.reports[market] = MarketReport(
            portion=limit.portion,
            dimmed_to=limit.in_force if is_dimmed else None,
            excess=excess,
            idle_excess=_rounded_up(load[market] - share, limit),
            offers=told,
        )
        return shedding.duty(all_excess, overload, offers, self.rank, others, now.steady)

    def _new_rank(self, own: Powers) -> float:
        """By the least urgent device that is on, and among equals by chance."""
        running = (one.urgency for one in self._target.controls if own[one.variable] > 0)
        chance = hash((self._slot, int(self._instance, 16))) % 1000 / 1000
        return int(min(running, default=0)) + chance

    def _note_result(
        self, own: Powers, powers: Powers, others: Mapping[str, Heartbeat], now: float
    ) -> None:
        controls = self._target.controls
        self.powers = powers
        self.meter.explain(drawn(controls, powers, HOME), now)
        for market, report in self.reports.items():
            cut = max(drawn(controls, own, market) - drawn(controls, powers, market), 0.0)
            if cut:
                self.reports[market] = report.model_copy(update={"cut": cut})
            theirs = (
                beat.markets[market].cut for beat in others.values() if market in beat.markets
            )
            self._shedding[market].meter.explain(-cut - sum(theirs), now)
        self._deviations = {}
        for one in self._planned.controls:
            if deviation := powers.get(one.variable, 0.0) - one.planned:
                device = one.variable[0]
                self._deviations[device] = self._deviations.get(device, 0.0) + deviation

    # Outputs

    def _publish(
        self, setpoints: dict[Variable, float], holds: tuple[str, ...], now: Instant
    ) -> None:
        is_due, said = now.steady >= self._beat_at, self._said
        if is_due:
            heartbeat = self._table.heartbeat
            self._beat_at = max(self._beat_at + heartbeat, now.steady + heartbeat / 2)
            self._extra_beats = 0
        if is_due or setpoints != self._setpoints:
            self.new_setpoints = self._setpoints = setpoints
        rank = self.rank if any(one.offers for one in self.reports.values()) else 0.0
        if said and not is_due and (said.slot, said.holds) == (self._slot, holds):
            is_news = (said.markets, said.rank) != (self.reports, rank)
            if not is_news or self._extra_beats >= _EXTRA_BEATS:
                return
            self._extra_beats += 1
        self.new_heartbeat = self._said = Heartbeat(
            instance=self._instance,
            time=now.wall,
            steady=now.steady,
            round_trip=self.peers.round_trip,
            slot=self._slot,
            holds=holds,
            rank=rank,
            markets=self.reports,
        )


def _forecast_error(load: float, forecast: float) -> float:
    """A load that seems to generate shows a device that takes less than it may, and no error."""
    return 0.0 if load < min(forecast, 0.0) - NOISE * abs(forecast) else load - forecast


def _rounded_up(power: float, limit: MarketLimit) -> float:
    if power <= NOISE * (abs(limit.in_file) or 1.0):
        return 0.0
    step = _RESOLUTION * limit.portion * abs(limit.in_file)
    return step * math.ceil(power / step) if step else power
