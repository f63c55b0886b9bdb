"""`nashmesh chargers`"""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import time
from typing import TYPE_CHECKING, NoReturn

import click
import numpy as np

from nashmesh.cli.live_options import ocpp_password_option, slot_seconds_option
from nashmesh.cli.options import log_option, option, overridden
from nashmesh.config.player_file import open_player
from nashmesh.devices.ev import Car
from nashmesh.errors import InputError
from nashmesh.integrations.ocpp.configuration import Configuration
from nashmesh.integrations.ocpp.simulated.deviations import Deviations
from nashmesh.live.model.home import require_market
from nashmesh.live.model.knowledge import Knowledge, Known
from nashmesh.live.timetable import Term, Timetable
from nashmesh.runtime import loop

if TYPE_CHECKING:
    from nashmesh.integrations.ocpp.simulated_charger import SimulatedCharger

log = logging.getLogger(__name__)


@click.command("chargers")
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@option("--ocpp", required=True, metavar="HOST:PORT", help="Where the player's agent listens.")
@ocpp_password_option
@slot_seconds_option
@click.option(
    "--habit",
    "habits",
    multiple=True,
    metavar="NAME",
    help="A way in which real chargers differ, such as car-sleeps. It may be repeated.",
)
@click.option(
    "--card", metavar="ID", help="What each driver shows. [default: the first of `cards`]"
)
@log_option
def command(
    path: Path,
    ocpp: str,
    ocpp_password_file: Path | None,
    slot_seconds: float | None,
    habits: Sequence[str] = (),
    card: str | None = None,
) -> None:
    """Simulate the chargers that a player's FILE names, for trials.

    They speak OCPP 1.6J and obey their profiles. Their cars come and go as the file says.
    """
    deviations = Deviations.named(habits)
    any_file, sources, _, _ = open_player(path, lambda own: own)
    file = require_market(any_file)
    setup = Configuration.read(file, path, ocpp, ocpp_password_file)
    table = Timetable.of(file, overridden(Term(), {"slot_seconds": slot_seconds}))
    knowledge = Knowledge(file, sources, table, Known())
    card = card or next(iter(file.player.cards or ()), None)
    loop.run(_simulate(setup, knowledge, table, deviations, card))


async def _simulate(
    setup: Configuration,
    knowledge: Knowledge,
    table: Timetable,
    deviations: Deviations,
    card: str | None,
) -> None:
    from nashmesh.integrations.ocpp.simulated_charger import SimulatedCharger

    _, devices = knowledge.devices(table.slot_at(time()), {})
    speed = table.speed
    chargers, jobs = {}, []
    for name, car in devices.items():
        if isinstance(car, Car) and car.charger:
            if car.connector != 1:
                raise InputError(f"{name}: a simulated charger has only one connector")
            charger = chargers[name] = SimulatedCharger(
                car, float(np.max(car.power)), speed, deviations
            )
            jobs.append((charger, setup.passwords.get(car.charger)))
    running = asyncio.gather(
        _move_cars(chargers, knowledge, table, card),
        *(charger.run(setup.endpoint.url, password) for charger, password in jobs),
    )
    loop.on_termination(running.cancel)
    with suppress(asyncio.CancelledError):
        await running


async def _move_cars(
    chargers: Mapping[str, "SimulatedCharger"],
    knowledge: Knowledge,
    table: Timetable,
    card: str | None,
) -> NoReturn:
    """As each slot begins. It also logs what each charger does."""
    register_at_arrival: dict[str, float] = {}
    while True:
        slot = table.slot_at(time())
        window, devices = knowledge.devices(slot, {})
        for name, charger in chargers.items():
            car = devices[name]
            assert isinstance(car, Car)
            is_here = car.stay_under_way(window) is not None
            had = charger.register - register_at_arrival.get(name, charger.register)
            if is_here and name not in register_at_arrival:
                register_at_arrival[name] = charger.register
                # A car with a capacity is at its target once it has had its energy.
                beyond = (car.capacity or 0.0) * (1 - car.target / 100)
                charger.plug_in(car.energy + beyond, card, car.capacity)
                log.info("%s arrives, and wants %g kWh", name, car.energy)
            elif name in register_at_arrival and not is_here:
                del register_at_arrival[name]
                charger.unplug()
                log.info("%s leaves with %.1f of %g kWh", name, had, car.energy)
            elif is_here:
                log.info("%s has had %.1f of %g kWh", name, had, car.energy)
        await asyncio.sleep(max(table.begins(slot + 1) - time(), 0.0) + 0.01)
        for name, charger in chargers.items():
            while charger.violations:
                log.warning("%s: against OCPP: %s", name, charger.violations.pop(0))
            if charger.problem:
                log.warning("the charger of %s is not connected: %s", name, charger.problem)
