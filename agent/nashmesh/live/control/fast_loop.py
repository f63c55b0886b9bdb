"""From plans, meter readings and the others' heartbeats to the set-points of a home's devices.

Each step asks three questions:

1. What may the home draw? Its allowance (allowance.py), and what others have spare (borrowing.py).
2. What does it draw beside its devices? Its forecast, or what its meter shows (home_meter.py).
3. Who gets the rest? The most urgent device first (dispatch.py), and a battery makes up for
   errors of the forecast (balancing.py). If that leaves the home above its allowance, it says so,
   and all shed their parts of such excess (shedding.py).

steps.py has the waits, and how they add up to the promise.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nashmesh.devices.flows import Urgency
from nashmesh.live.control import borrowing
from nashmesh.live.control.allowance import (
    Conditions,
    Entitlement,
    MarketLimit,
    entitlement,
    is_early,
)
from nashmesh.live.control.balancing import balanced
from nashmesh.live.control.dispatch import (
    HOME,
    NO_TARGET,
    Control,
    Powers,
    Variable,
    after_cuts,
    drawn,
    flexibility,
    within_room,
)
from nashmesh.live.control.heartbeats import Heartbeat, MarketReport, Peers
from nashmesh.live.control.home_meter import HomeMeter, Reading
from nashmesh.live.control.metering import LastingExcess, Observations
from nashmesh.live.control.relays import Relays
from nashmesh.live.control.shedding import NOISE, Duty, Shedding, rank_of
from nashmesh.live.control.steps import DEVICE_TIMEOUT, OWN_CUTS, SHORTEST_STEP
from nashmesh.live.control.uptake import Uptake
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.live import is_overload

_EXTRA_BEATS = 3  # between two regular ones, for powers that have changed
_MOST_REPEATS = 8  # heartbeats for which a calm step is repeated without working it out again
_RESOLUTION = 0.02  # of a share; powers are told to others no more exactly
_SILENT_METER = 30  # heartbeats without a reading


class _Claim(NamedTuple):
    """What a home asks of the others in one market, and what it gets."""

    excess: float
    """By how much the home exceeds its allowance after cutting all that it can."""
    of_others: float
    """The other players' excess, and what they may draw beyond a dimmed limit."""
    wants: float
    can_wait: bool
    borrowed: float


class FastLoop:
    """One home's control within a slot.

    A driver calls `advance` after every input and at `deadline`. The driver then publishes and
    clears `new_setpoints` and `new_heartbeat`, in that order.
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
        self.meter, self.uptake = HomeMeter(timetable), Uptake(timetable)
        self.reaches_devices = True
        """False while set-points do not get through, so that the devices go idle."""
        self.new_setpoints: dict[Variable, float] | None = None
        self.new_heartbeat: Heartbeat | None = None
        self.allowance: dict[str, float] = {}
        """What the home may draw now in each market, with what it borrows and before shedding."""
        self.reports: dict[str, MarketReport] = {}
        self.rank = 0.0
        self.powers: Powers = {}

        self._entitled = Entitlement(NO_TARGET, {}, {}, (), {})
        self._limits: Mapping[str, MarketLimit] = {}
        self._shedding: dict[str, Shedding] = {}
        self._lasting: dict[str, LastingExcess] = {}
        self._relays = Relays(timetable.heartbeat)
        self._setpoints: dict[Variable, float] = {}
        self._deviations: dict[str, float] = {}
        self._seen: object = None
        """What the last step knew of the meter."""
        self._said: Heartbeat | None = None
        self._slot = timetable.slot_at(now.wall)
        self._stepped_at, self._step_at, self._beat_at = -math.inf, now.steady, now.steady
        self._extra_beats, self._metered_at = 0, -math.inf
        self._calm: tuple[float, object] | None = None
        """Until when the last step may be repeated, and in which circumstances."""

    @property
    def controls(self) -> Sequence[Control]:
        return self._entitled.target.controls

    # Inputs

    def reconsider(self, now: Instant) -> None:
        """Take a new step soon, since something that the set-points depend on has changed."""
        soonest = self._stepped_at + SHORTEST_STEP * self._table.heartbeat
        self._step_at, self._calm = min(self._step_at, max(now.steady, soonest)), None

    def connected(self, now: Instant) -> None:
        self._beat_at = self._step_at = now.steady
        self._calm = None

    def hear(self, sender: str, beat: Heartbeat, now: Instant) -> bool:
        if is_news := self.peers.hear(sender, beat, now):
            self.reconsider(now)
        return is_news

    def read_meter(self, reading: Reading, now: Instant, scale: float = math.inf) -> None:
        """Take a reading of the home's power. `scale` is the largest limit or power in its file."""
        self._metered_at = now.steady
        self._take_reading(reading, scale, now)

    def read_excess(self, excess: Reading, now: Instant) -> None:
        """Take what devices draw beyond their set-points, unless a meter shows that anyway."""
        if now.steady - self._metered_at <= DEVICE_TIMEOUT * self._table.heartbeat:
            return

        def expected(market: str) -> float:
            load = self._entitled.target.load.get(market, 0.0)
            return load + drawn(self.controls, self.powers, market)

        if isinstance(excess, int | float):
            self._take_reading(expected(HOME) + excess, math.inf, now)
        else:
            table = {market: expected(market) + power for market, power in excess.items()}
            self._take_reading(table, math.inf, now)

    def _take_reading(self, reading: Reading, scale: float, now: Instant) -> None:
        target, meter, steady = self._entitled.target, self.meter, now.steady
        # Other homes count on our cuts, so the home must stay below its allowance less those.
        most = {market: one - self.reports[market].cut for market, one in self.allowance.items()}
        is_over = False
        for market, above in meter.read(reading, target, most, scale, steady).items():
            self._lasting[market].read(
                above - _noise(self._limits[market]), steady, meter.trust.lag
            )
            is_over |= above > _noise(self._limits[market]) or self.reports[market].excess > 0
        error, untaken = meter.error(target, steady), meter.untaken(target, steady)
        if target is not NO_TARGET:
            self._observations.note_error(error, steady)
            self._observations.error_weights = meter.error_weights(target, steady)
        if missed := self.uptake.read(target.controls, self.powers, untaken, error, steady):
            self._observations.note_missed(*missed)
        self._observations.uptakes = self.uptake.by_device
        load = meter.load(target, self._limits, steady)
        shown = meter.shown_load(target, steady)
        seen = load, shown, self._observations.uptakes, meter.trust.complaint(steady)
        if is_over or seen != self._seen:
            self._seen = seen
            self.reconsider(now)

    def read_total(self, market: str, total: float, now: Instant) -> bool:
        """Take a reading of a whole market, as at its transformer.

        Returns whether to act at once.
        """
        if limit := self._limits.get(market):
            self._shedding[market].read_total(total, limit.in_force, now.steady)
            if total > limit.in_force + _noise(limit) or self.reports[market].offers:
                self.reconsider(now)
                return True
        return False

    def total(self, market: str, now: Instant) -> float | None:
        """The latest reading of a whole market."""
        return self._shedding[market].meter.latest(now.steady) if market in self._limits else None

    def power(self, market: str, now: Instant) -> float | None:
        """The home's own power in a market, if its meter shows that and is trusted."""
        return self.meter.latest(self._entitled.target, market, now.steady)

    def metered_power(self, now: Instant) -> float | None:
        """The home's net power, unless its meter is silent or distrusted."""
        if self.is_meter_silent(now) or self.meter.trust.complaint(now.steady):
            return None
        return self.meter.net_reading

    def is_meter_silent(self, now: Instant, is_expected: bool = True) -> bool:
        """A meter that has never been read is silent only if it is expected."""
        is_known = is_expected or self._metered_at > -math.inf
        return is_known and now.steady - self._metered_at > _SILENT_METER * self._table.heartbeat

    def overloads(self, now: Instant) -> dict[str, bool]:
        """The markets in which shedding is not enough, and whether their own meter shows that."""
        found = {}
        for market, limit in self._limits.items():
            if (total := self.total(market, now)) is not None:
                if is_overload(total, limit.in_force):
                    found[market] = True
            elif self._shedding[market].unmet and self._knows_all_allowances(market, now):
                found[market] = False
        return found

    def _knows_all_allowances(self, market: str, now: Instant) -> bool:
        """A home that is new or quiet leaves a part of the limit that nobody can offer."""
        is_only_home = self._limits[market].portion >= 1 and self.allowance.get(market, 0.0) > 0
        return is_only_home or bool(self._entitled.target.group and not self.peers.quiet(now))

    # Time

    def deadline(self, now: Instant) -> float:
        """The seconds until `advance` must next be called."""
        return min(self._step_at - now.steady, self._table.begins(self._slot + 1) - now.wall)

    def advance(self, now: Instant) -> None:
        slot = self._table.slot_at(now.wall)
        if now.steady < self._step_at and slot == self._slot:
            return
        self._slot = slot
        self._account(now.steady)
        others, limits = self.peers.reliable(now), self._conditions.limits(now.wall)
        is_metered = now.steady - self._metered_at < DEVICE_TIMEOUT * self._table.heartbeat
        circumstances = slot, len(others), limits, self.reaches_devices, is_metered
        until, before = self._calm or (-math.inf, None)
        if now.steady < until and now.steady >= self._beat_at and circumstances == before:
            self._publish(self._setpoints, now)
        else:
            self._entitle(limits, others, now)
            self._publish(self._dispatch(others, now), now)
            until = now.steady + _MOST_REPEATS * self._table.heartbeat
            self._calm = (until, circumstances) if self._is_calm(now) else None
        waits = [one.deadline for one in self._shedding.values()]
        self._step_at = min(self._beat_at, self.peers.next_timeout(now), *waits)

    def _is_calm(self, now: Instant) -> bool:
        """Whether the next step would be the same, unless something is heard or read before it."""
        return not (
            self._relays.is_waiting
            or any(self._wish(one) != one.planned for one in self.controls)
            or any(
                one.excess or one.cut or one.dimmed_to is not None for one in self.reports.values()
            )
            or any(one.deadline < math.inf for one in self._shedding.values())
            or self.peers.has_twin(now)
            or is_early(self._table, now.wall)
        )

    def _account(self, now: float) -> None:
        """Note how far each device has been from its plan since the last step."""
        for device, power in self._deviations.items():
            self._observations.note_deviation(device, power, now - self._stepped_at)
        self._observations.note_time(now)
        self._stepped_at = now

    # What it may draw

    def _entitle(
        self, limits: Mapping[str, MarketLimit], others: Mapping[str, Heartbeat], now: Instant
    ) -> None:
        for market, limit in limits.items():
            if market not in self._shedding:
                self._shedding[market] = Shedding(market, self._name, self._table)
                self._lasting[market] = LastingExcess(OWN_CUTS, self._table)
            before = self._limits.get(market, limit)
            if before.in_force < min(limit.in_force, before.in_file):
                self.peers.limit_rose(market)
        self._limits = limits
        self._entitled = entitlement(self._conditions, limits, others, self._table, now.wall)
        if self.peers.has_twin(now):  # the twin may be another home that was given our file
            for market, (in_force, _, portion) in limits.items():
                most = min(self._entitled.allowance[market], portion * in_force)
                self._entitled.allowance[market] = min(most, most / 2)

    def _claim(
        self,
        market: str,
        room: float,
        wishes: Powers,
        own: Powers,
        reports: Mapping[str, MarketReport],
        now: Instant,
    ) -> _Claim:
        """Work out the home's excess and what it borrows in one market.

        `room` is what the allowance leaves for the devices, and `own` is what each gets of that.
        """
        limit, controls = self._limits[market], self.controls
        power = drawn(controls, own, market)
        lasting = self._lasting[market].amount(now.steady)
        excess = _rounded_up(max(power - room, lasting), limit)
        of_others = self.peers.excess(market, now)
        if limit.in_force < limit.in_file:
            undimmed = self.peers.undimmed(market, self._standing(market), limit.in_file, now)
            of_others += undimmed if undimmed > _noise(limit) else 0.0
        short = [one.urgency for one in controls if own[one.variable] < wishes[one.variable]]
        if not any(short) or not self.reaches_devices or self.peers.has_twin(now):
            return _Claim(excess, of_others, 0.0, False, 0.0)  # a battery borrows nothing
        wants = _rounded_up(drawn(controls, wishes, market) - max(room, power), limit)
        can_wait = bool(wants) and max(short) < Urgency.CAR_THAT_CANNOT_WAIT
        got = borrowing.borrowed(self._name, wants, can_wait, excess + of_others, reports)
        return _Claim(excess, of_others, wants, can_wait, got)

    # What its devices get

    def _dispatch(self, others: Mapping[str, Heartbeat], now: Instant) -> dict[Variable, float]:
        target, allowance = self._entitled.target, self._entitled.allowance
        controls = self.uptake.lowered(target.controls, self.meter.trust.is_frozen)
        load = self.meter.load(target, self._limits, now.steady)
        room = {market: most - load[market] for market, most in allowance.items()}
        if target.max_import < math.inf:
            room[HOME] = target.max_import - load[HOME]
        shown = self.meter.shown_load(target, now.steady)
        if shown is not None and target.net is not None:
            extra, hours = self._observations.extra_energy, self._table.clock.hours
            controls = balanced(controls, target.net, shown, room, extra, hours)
        wishes = useful = {one.variable: self._wish(one) for one in controls}
        running = self._relays.running()
        if HOME in room:
            useful = within_room(controls, wishes, {HOME: room[HOME]}, running)
        own = within_room(controls, wishes, room, running)
        if not self.reaches_devices:
            own = dict.fromkeys(own, 0.0)

        heard = {
            market: {
                name: one.markets[market] for name, one in others.items() if market in one.markets
            }
            for market in allowance
        }
        claims = {m: self._claim(m, room[m], useful, own, heard[m], now) for m in allowance}
        self.allowance = {
            market: most + claims[market].borrowed for market, most in allowance.items()
        }
        if borrowed := {market: one.borrowed for market, one in claims.items() if one.borrowed}:
            room |= {
                m: max(room[m], drawn(controls, own, m)) + more for m, more in borrowed.items()
            }
            own = within_room(controls, wishes, room, running)

        self.reports, duties = {}, {}
        self.rank = rank_of(controls, own) + self._tie_break()
        for market, claim in claims.items():
            duties[market] = self._report(
                market, claim, own, load[market], heard[market], others, now
            )
        cuts = {market: duty.cut + duty.unmet for market, duty in duties.items()}
        powers = after_cuts(controls, own, cuts, any(duty.unmet for duty in duties.values()))
        powers = self._relays.pass_on(wishes, powers, now.steady)
        self._note_result(own, powers, heard, now.steady)
        return target.setpoints_for(powers)

    def _wish(self, control: Control) -> float:
        had = self._observations.extra_energy.get(control.variable[0], 0.0)
        if control.most > max(control.planned, 0.0) and had < control.extra_energy:
            return control.most
        return control.planned

    def _standing(self, market: str, **more: object) -> MarketReport:
        """Build a report.

        Under a dimmed limit, it also says what part of the limit the home holds.
        """
        in_force, in_file, portion = self._limits[market]
        if in_force < in_file:
            more |= {"bare_portion": portion, "dimmed_to": in_force}
            portion = self._entitled.firm[market]
        return MarketReport.model_validate({"portion": portion, **more})

    def _report(
        self,
        market: str,
        claim: _Claim,
        own: Powers,
        load: float,
        reports: Mapping[str, MarketReport],
        others: Mapping[str, Heartbeat],
        now: Instant,
    ) -> Duty:
        """Work out what to tell the others of this market, and our part of the shedding."""
        limit, shedding, controls = self._limits[market], self._shedding[market], self.controls
        unused = self.allowance[market] - load - drawn(controls, own, market)
        excess = max(claim.excess, _rounded_up(-unused, limit))
        do_cuts_work = excess <= _rounded_up(-unused, limit) or not self._lasting[market].amount(
            now.steady
        )
        is_sure = do_cuts_work and not claim.wants and not self.meter.trust.complaint(now.steady)
        spare = max(unused, 0.0) if is_sure else 0.0
        overload = shedding.measured_overload(limit.in_force, now.steady)

        # To give less away, cap each offer at what is needed, rounded up to a power of two.
        offers, told = (0.0, 0.0, 0.0), None
        if needed := max(excess + claim.of_others, overload):
            if do_cuts_work:
                offers = spare, *flexibility(controls, own, market)
            told = tuple(min(one, _power_of_two(needed)) for one in offers)
        askers = borrowing.askers(reports) if spare and self.reaches_devices else {}
        lent = min(spare, _power_of_two(sum(askers.values()) + needed)) if askers else 0.0
        lent = _rounded_down(lent, limit)
        self.reports[market] = self._standing(
            market,
            excess=excess,
            idle_excess=_rounded_up(load - self._entitled.firm[market] * limit.in_force, limit),
            offers=told,
            wants=claim.wants,
            can_wait=claim.can_wait,
            spare=lent,
            asked_by=tuple(sorted(askers)) if lent else (),
        )
        all_excess = excess + claim.of_others
        return shedding.duty(all_excess, overload, offers, self.rank, others, now.steady)

    def _tie_break(self) -> float:
        """A number below 1 that is new in each slot, so that homes take turns to shed first."""
        return hash((self._slot, int(self._instance, 16))) % 1000 / 1000

    def _note_result(
        self,
        own: Powers,
        powers: Powers,
        heard: Mapping[str, Mapping[str, MarketReport]],
        now: float,
    ) -> None:
        controls, taken = self.controls, self.uptake.taken(powers)
        self.powers = powers
        self.meter.tell(self._entitled.target, powers, taken, self._limits, now)
        for market, report in self.reports.items():
            cut = max(drawn(controls, own, market) - drawn(controls, powers, market), 0.0)
            if cut:
                self.reports[market] = report.model_copy(update={"cut": cut})
            theirs = sum([one.cut for one in heard[market].values()])
            self._shedding[market].meter.explain(-cut - theirs, now)
        self._deviations = {}
        for one in self._conditions.target(self._slot).controls:
            if deviation := taken.get(one.variable, 0.0) - one.planned:
                device = one.variable[0]
                self._deviations[device] = self._deviations.get(device, 0.0) + deviation

    # Outputs

    def _publish(self, setpoints: dict[Variable, float], now: Instant) -> None:
        if is_due := now.steady >= self._beat_at:
            heartbeat = self._table.heartbeat
            self._beat_at = max(self._beat_at + heartbeat, now.steady + heartbeat / 2)
            self._extra_beats = 0
        if is_due or setpoints != self._setpoints:
            self.new_setpoints = self._setpoints = setpoints
        holds = self._entitled.holds if self.reaches_devices else ()
        supplies = self._entitled.supplies if self.reaches_devices else {}
        rank = self.rank if any(one.offers for one in self.reports.values()) else 0.0
        said = self._said
        if said and said.markets == self.reports:
            self.reports = said.markets  # so that a listener in this process compares quickly
        if said and not is_due and (said.slot, said.holds) == (self._slot, holds):
            is_news = (said.markets, said.rank, said.supplies) != (self.reports, rank, supplies)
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
            supplies=supplies,
            rank=rank,
            markets=self.reports,
        )


def _noise(limit: MarketLimit) -> float:
    return NOISE * (abs(limit.in_file) or 1.0)


def _power_of_two(power: float) -> float:
    return float(2.0 ** math.ceil(math.log2(power)))


def _rounded_up(power: float, limit: MarketLimit) -> float:
    if power <= _noise(limit):
        return 0.0
    step = _RESOLUTION * limit.portion * abs(limit.in_file)
    return step * math.ceil(power / step) if step else power


def _rounded_down(power: float, limit: MarketLimit) -> float:
    step = _RESOLUTION * limit.portion * abs(limit.in_file)
    return step * math.floor(power / step) if step else 0.0
