"""What a home may draw just now, by its plans and by whom it hears.

A home's firm allowance counts on nobody, so the home keeps it whoever fails. What the plan gives
beyond that rests on members who supply power, and the home uses only as much as it hears them
supply.

A home keeps to the plans of all slots that anybody is heard to be in. So it lowers its power when
the first clock reaches a new slot, and raises it when the last clock has.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from nashmesh.live.agreement.loans import WHOLE
from nashmesh.live.control.dispatch import Target
from nashmesh.live.control.heartbeats import Heartbeat
from nashmesh.live.control.steps import PROMISE, READING
from nashmesh.live.timetable import Timetable

_ROUNDING = 1e-9


class MarketLimit(NamedTuple):
    """A market's `at_most` at one moment."""

    in_force: float
    in_file: float
    portion: float


class Conditions(Protocol):
    """What the fast loop needs to know of its home."""

    def target(self, slot: int) -> Target: ...

    def limits(self, time: float) -> Mapping[str, MarketLimit]: ...

    def held(self, market: str, slot: int, portion: float) -> float: ...


class Entitlement(NamedTuple):
    target: Target
    """The target of the home's own slot, lowered to the targets of the slots that others are in."""
    allowance: dict[str, float]
    firm: dict[str, float]
    """The firm allowance, as a part of each limit."""
    holds: tuple[str, ...]
    supplies: dict[str, dict[str, float]]
    """`holds` and `supplies` go into the home's heartbeat."""


def entitlement(
    conditions: Conditions,
    limits: Mapping[str, MarketLimit],
    others: Mapping[str, Heartbeat],
    timetable: Timetable,
    time: float,
) -> Entitlement:
    slot = timetable.slot_at(time)
    target = conditions.target(slot)
    targets = {slot: target}
    for other in {beat.slot for beat in others.values()} & {slot - 1, slot + 1}:
        targets[other] = conditions.target(other)
        target = target.within(targets[other])
    is_kept = any(is_kept_by_all(one, others) for one in targets.values())

    allowance, firm = {}, {}
    for market, (in_force, _, portion) in limits.items():
        heard = 1.0 if is_kept else max(_supply(one, market, others) for one in targets.values())
        parts, powers = [], []
        for number, one in targets.items():
            part, loan = conditions.held(market, number, portion), one.loans.get(market, 0.0)
            if is_kept and portion and market in one.firm:  # the group confirms our clock
                part = max(part, min(portion + one.firm[market], 1.0))
            if in_force < 0:  # a duty to export is not lent
                part = portion
            parts.append(part)
            powers.append(part * in_force + (loan * heard if loan > 0 else loan))
        if is_early(timetable, time) and portion + _portions_of(others, market) < WHOLE:
            parts.append(conditions.held(market, slot - 1, portion))
            if parts[-1] < parts[0]:
                powers.append(powers[0] - (parts[0] - parts[-1]) * in_force)
        allowance[market], firm[market] = min(powers), min(parts)
    groups = {one.group: one for one in targets.values() if one.group}
    supplies = {key: own for key, one in groups.items() if (own := _own_supply(one))}
    return Entitlement(target, allowance, firm, tuple(sorted(groups)), supplies)


def is_early(timetable: Timetable, time: float) -> bool:
    """Whether a player who is not heard could stay in the last slot for too long from now.

    That player's clock may be behind ours by twice the skew.
    """
    tolerated = (PROMISE - READING) * timetable.heartbeat
    return time % timetable.seconds < 2 * timetable.skew - tolerated


def is_kept_by_all(target: Target, others: Mapping[str, Heartbeat]) -> bool:
    if (key := target.group) is None:
        return False
    return sum([key in beat.holds for beat in others.values()]) == target.group_size - 1


def _supply(target: Target, market: str, others: Mapping[str, Heartbeat]) -> float:
    """The part of a group's supply that heartbeats show to be still flowing."""
    key = target.group or ""
    total = sum(
        one.supplies[key].get(market, 0.0) for one in others.values() if key in one.supplies
    )
    return min(total, 1.0)


def _own_supply(target: Target) -> dict[str, float]:
    return {
        market: min(-target.loans[market] / total, 1.0)
        for market, total in target.supplied.items()
        if total > 0 and target.loans[market] < -_ROUNDING * max(total, 1.0)
    }


def _portions_of(others: Mapping[str, Heartbeat], market: str) -> float:
    reports = (beat.markets[market] for beat in others.values() if market in beat.markets)
    return sum(one.portion if one.bare_portion is None else one.bare_portion for one in reports)
