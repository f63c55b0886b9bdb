"""What players tell each other at every heartbeat, and what a listener may conclude from it."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from statistics import median_low
from typing import Annotated, Literal

from pydantic import Field

from nashmesh.live.agreement.group_formation import MAX_MEMBERS
from nashmesh.live.agreement.loans import WHOLE
from nashmesh.live.control.steps import QUIET
from nashmesh.live.timetable import Instant, Timetable
from nashmesh.records.base import Record

_LOAD_MEMORY = 4  # slots for which a quiet player's load is taken to go on
_SLOW_FACTOR = 4  # times the others' usual round trip
_SLOW_FLOOR = 1e-3  # of the time for planning; a shorter round trip holds up no solve

Power = Annotated[float, Field(ge=0, le=1e30)]
Part = Annotated[float, Field(ge=0, le=1)]


class MarketReport(Record):
    """A player's report on one `at_most` limit. While all is well, it has only the portion."""

    portion: Part
    """The player's part of the limit. Under a dimmed limit, this includes its loans."""
    bare_portion: Part | None = None
    """Under a dimmed limit, the portion without loans."""
    dimmed_to: float | None = None
    """The announced limit that the player keeps to, if that is below the file's."""
    excess: Power = 0.0
    """By how much the player exceeds its allowance after cutting its own devices."""
    idle_excess: Power = 0.0
    """By how much the player would exceed its firm allowance if all its devices went idle."""
    offers: tuple[Power, Power, Power] | None = None
    """While anybody must shed: what the player has spare, can turn down, and can switch off."""
    cut: Power = 0.0
    """What the player holds back from its devices to cover the excess of others."""
    wants: Power = 0.0
    """What the player's devices lack, and it would borrow from the others' spare."""
    can_wait: bool = False
    """Whether those devices come after the urgent ones of other homes."""
    spare: Power = 0.0
    asked_by: tuple[str, ...] = Field(default=(), max_length=MAX_MEMBERS)
    """The players who want more. `spare` is what the sender leaves of its allowance for them."""


class Heartbeat(Record):
    format: Literal[1] = 1
    instance: str = Field(max_length=64)
    time: float
    steady: float
    """The sender's steady clock, by which it times the round trip of its own heartbeat."""
    round_trip: Power = 0.0
    slot: int
    holds: tuple[str, ...] = Field(default=(), max_length=3)
    """The keys of the groups whose allowances the sender is keeping to."""
    supplies: dict[str, dict[str, Part]] = Field(default_factory=dict, max_length=3)
    """By group and market, the sender's part of the supply that the group's allowances rest on."""
    rank: float = 0.0
    """The lowest sheds first. It is sent only with `offers`, and comes from `shedding.rank_of`."""
    markets: dict[str, MarketReport]

    @cached_property
    def content(self) -> object:
        """All fields but the times, to tell whether a heartbeat says anything new."""
        return self.slot, self.holds, self.supplies, self.rank, self.markets


@dataclass(slots=True)
class Peer:
    beat: Heartbeat
    heard_at: float
    """When the heartbeat came, by the steady clock."""
    is_timely: bool
    """Whether the sender's clock agreed with ours, and its link was fast enough to rely on."""


class Peers:
    """The last heartbeat of each other player, and the echo of our own."""

    def __init__(self, name: str, instance: str, timetable: Timetable, now: Instant) -> None:
        self._name, self._instance, self._table = name, instance, timetable
        self._timeout = QUIET * timetable.heartbeat
        self._skew, self._heartbeat = timetable.skew, timetable.heartbeat
        self._peers: dict[str, Peer] = {}
        self.echoed_at, self._twin_heard_at = now.steady, -math.inf
        self.round_trip = 0.0
        """The smoothed time that our own heartbeats take through the broker and back."""

    def hear(self, sender: str, beat: Heartbeat, now: Instant) -> bool:
        """Note a heartbeat. Returns whether it says anything that the sender's last one did not."""
        if sender == self._name:
            if beat.instance != self._instance:
                self._twin_heard_at = now.steady
                return True
            self.echoed_at = now.steady
            self.round_trip += (max(now.steady - beat.steady, 0.0) - self.round_trip) / 3
            return False
        last, steady = self._peers.get(sender), now.steady
        is_timely = abs(beat.time - now.wall) <= self._skew and beat.round_trip <= self._heartbeat
        if last is None:
            if is_known := len(self._peers) < MAX_MEMBERS:
                self._peers[sender] = Peer(beat, steady, is_timely)
            return is_known
        said = last.beat
        if beat.steady <= said.steady and said.instance == beat.instance:
            return False  # overtaken or repeated
        is_news = steady - last.heard_at >= self._timeout or is_timely != last.is_timely
        last.beat, last.heard_at, last.is_timely = beat, steady, is_timely
        return is_news or beat.content != said.content

    def forget(self, names: Collection[str]) -> None:
        self._peers = {name: one for name, one in self._peers.items() if name not in names}

    def has_twin(self, now: Instant) -> bool:
        return now.steady - self._twin_heard_at < self._timeout

    def _hears_itself(self, now: Instant) -> bool:
        return now.steady - self.echoed_at < self._timeout

    def reliable(self, now: Instant) -> dict[str, Heartbeat]:
        """The heartbeats of the players who are heard, are on time, and would hear us in time."""
        if not self._hears_itself(now) or self.round_trip > self._table.heartbeat:
            return {}
        since = now.steady - self._timeout
        return {
            name: one.beat
            for name, one in self._peers.items()
            if one.is_timely and one.heard_at > since
        }

    def quiet(self, now: Instant) -> dict[str, float]:
        """The players who are no longer heard, and when each last was by our wall clock."""
        ages = {name: now.steady - one.heard_at for name, one in self._peers.items()}
        return {name: round(now.wall - age) for name, age in ages.items() if age >= self._timeout}

    def next_timeout(self, now: Instant) -> float:
        """When, by the steady clock, the next player will count as quiet."""
        since = now.steady - self._timeout
        times = [one.heard_at for one in self._peers.values() if one.heard_at > since]
        return min(times, default=math.inf) + self._timeout

    def excess(self, market: str, now: Instant) -> float:
        """What the others draw beyond their allowances. A quiet player's devices go idle."""
        total = 0.0
        for peer in self._peers.values():
            if report := peer.beat.markets.get(market):
                if now.steady - peer.heard_at < self._timeout:
                    total += report.excess
                elif now.steady - peer.heard_at < _LOAD_MEMORY * self._table.seconds:
                    total += report.idle_excess
        return total

    def undimmed(self, market: str, own: MarketReport, file_limit: float, now: Instant) -> float:
        """What players who have not confirmed a dimmed limit may be drawing beyond it.

        A quiet player's part changes from slot to slot, so the quiet players are counted together.
        """
        assert own.dimmed_to is not None and own.bare_portion is not None
        limit, unheard, informed = own.dimmed_to, 1.0 - own.portion, own.bare_portion
        total, highest = 0.0, limit
        for peer in self._peers.values():
            if (report := peer.beat.markets.get(market)) and report.dimmed_to is not None:
                informed += report.portion if report.bare_portion is None else report.bare_portion
                if now.steady - peer.heard_at < self._timeout:
                    unheard -= report.portion
                    total += report.portion * max(report.dimmed_to - limit, 0.0)
                else:
                    highest = max(highest, report.dimmed_to)
        return total + max(unheard, 0.0) * ((highest if informed >= WHOLE else file_limit) - limit)

    def limit_rose(self, market: str) -> None:
        """Forget the limits that players confirmed, since even quiet ones may know of the rise."""
        for peer in self._peers.values():
            if report := peer.beat.markets.get(market):
                markets = {
                    **peer.beat.markets,
                    market: report.model_copy(update={"dimmed_to": None}),
                }
                peer.beat = Heartbeat.model_validate({**peer.beat.model_dump(), "markets": markets})

    def slow_link(self, now: Instant) -> str | None:
        """Return a warning if our link is much slower than the others'."""
        since = now.steady - self._table.seconds
        others = [one.beat.round_trip for one in self._peers.values() if one.heard_at > since]
        if not others:
            return None
        usual = median_low(others)
        if self.round_trip <= max(_SLOW_FACTOR * usual, _SLOW_FLOOR * self._table.lead):
            return None
        return (
            f"its link is too slow for the group: a message to the broker and back takes "
            f"{self.round_trip:.2g} s, and the others' {usual:.2g} s"
        )
