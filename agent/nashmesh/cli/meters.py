"""`nashmesh meters`"""

import asyncio
import logging
from contextlib import suppress

import click

from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.live_options import chance_options
from nashmesh.cli.options import Overrides, log_option, overridden
from nashmesh.mqtt.broker import Broker
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings
from nashmesh.simulation.site.rehearsal import Chances, Rehearsal

log = logging.getLogger(__name__)


@click.command("meters")
@click.argument("player", required=False)
@broker_options
@chance_options(usual=0.1)
@log_option
def command(player: str | None, broker: Overrides, chances: Overrides) -> None:
    """Simulate the devices and meters of a live PLAYER's home, or of all homes, for trials.

    Devices follow their set-points, and go idle without them. Meters report what each home draws,
    and without PLAYER what each market does. Now and then a car comes or goes, or an oven is on.
    """
    where = Broker.from_settings(overridden(BrokerSettings(), broker))
    loop.run(_rehearse(where, broker["run_id"], player, Chances(**chances)))


async def _rehearse(
    broker: Broker, run_id: str | None, player: str | None, chances: Chances
) -> None:
    rehearsal = Rehearsal(broker, run_id, player, chances)
    await rehearsal.connection.reach(30)
    log.info("connected to %s", rehearsal.connection.broker.url)
    running = asyncio.create_task(rehearsal.run())
    loop.on_termination(running.cancel)
    with suppress(asyncio.CancelledError):
        await running
