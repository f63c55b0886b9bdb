"""What a ledger needs to know of a home: its tariff, and its power."""

from collections.abc import Collection
from contextlib import suppress

from nashmesh.config.kinds.market_tables import Clock
from nashmesh.errors import InputError
from nashmesh.live.control.dispatch import HOME, Target, drawn
from nashmesh.live.control.fast_loop import FastLoop
from nashmesh.live.ledger.keeper import HomePower, SlotTerms
from nashmesh.live.model.home import Home
from nashmesh.live.timetable import Instant
from nashmesh.records.ledger import LedgerHeader
from nashmesh.records.live import Plan


def header_of(name: str, clock: Clock) -> LedgerHeader:
    offset = None if clock.timezone or not clock.zone else clock.zone.utcoffset(None)
    return LedgerHeader(
        format=1,
        player=name,
        timezone=clock.timezone,
        utc_offset=offset.total_seconds() if offset else 0.0,
        units=clock.units.model_dump(exclude_none=True) if clock.units else {},
    )


def slot_terms(home: Home, slot: int, plan: Plan | None, chargers: Collection[str]) -> SlotTerms:
    """While the home's series cannot be read, its plan's tariff is all that is known."""
    target, terms = home.target(slot, plan), SlotTerms()
    prices = {name: values[0] for name, values in plan.tariff.items()} if plan else {}
    with suppress(InputError):
        prices = home.markets.prices(slot) | prices
        window, devices = home.knowledge.devices(slot, home.knowledge.known.values)
        running = [one for one in devices.values() if one.flows(window)]
        idle = sum(one.run(one.state(), {}, window.hours) for one in running)
        planned = sum(one.planned for one in target.controls if one.variable[0] not in chargers)
        terms = SlotTerms(
            idle=target.load.get(HOME, 0.0) + idle, planned=planned - idle if plan else 0.0
        )
        for fees in filter(None, (one.home_terms() for one in devices.values())):
            terms = terms._replace(import_fee=fees.import_fee, peak_fee=fees.peak_fee)
    price = sum(target.weights.get(name, 0.0) * one for name, one in prices.items())
    return terms._replace(price=price)


def home_power(
    loop: FastLoop, target: Target, chargers: Collection[str], now: Instant
) -> HomePower:
    taken = loop.uptake.taken(loop.powers)
    cars = {
        one.variable[0]: taken.get(one.variable, 0.0) for one in loop.controls if one.may_decline
    }
    if (reading := loop.metered_power(now)) is not None:
        return HomePower(reading, True, cars)
    others = (one for one in loop.controls if one.variable[0] not in chargers)
    return HomePower(target.load.get(HOME, 0.0) + drawn(others, taken, HOME), False, cars)
