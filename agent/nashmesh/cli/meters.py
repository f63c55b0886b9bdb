"""`nashmesh meters`"""

import asyncio
import json
import logging
import math
import random
from collections import defaultdict
from contextlib import suppress
from urllib.parse import unquote

import click

from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.options import Overrides, log_option, overridden
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.client import Session
from nashmesh.mqtt.topics import Topics
from nashmesh.mqtt.transport import Connection
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings

log = logging.getLogger(__name__)


@click.command("meters")
@click.argument("player", required=False)
@broker_options
@click.option(
    "--arrivals",
    type=click.FloatRange(0, 1),
    default=0.1,
    show_default=True,
    metavar="P",
    help="The chance in each slot that a car which is not charging is plugged in.",
)
@log_option
def command(player: str | None, broker: Overrides, arrivals: float) -> None:
    """Simulate the meters of a live PLAYER's home, or of all homes, for trials.

    They answer set-points with inputs: a battery holds a little less than was planned, and now
    and then a car arrives.
    """
    where = overridden(BrokerSettings(), broker)
    loop.run(_listen(Broker.from_settings(where), broker["run_id"], player, Meters(arrivals)))


class Meters:
    def __init__(self, arrivals: float) -> None:
        self._arrivals, self._rng = arrivals, random.Random()
        self._variables: dict[tuple[str, str], set[str]] = defaultdict(set)

    def reading(self, player: str, device: str, variable: str, value: float) -> dict[str, float]:
        """What a device reports on a set-point, if anything. A car has only `charge`."""
        known = self._variables[player, device]
        is_car = known == {variable} == {"charge"}
        known.add(variable)
        if variable == "stored":
            return {"stored": round(max(value, 0.0) * self._rng.uniform(0.97, 0.995), 3)}
        if is_car and value < 1e-3 and self._rng.random() < self._arrivals:
            energy, stay = self._rng.randint(4, 12), self._rng.randint(4, 10)
            log.info("%s: %s arrives, and wants %d in %d periods", player, device, energy, stay)
            return {"energy": energy, "leaves": stay}
        return {}


async def _listen(broker: Broker, run_id: str | None, player: str | None, meters: Meters) -> None:
    def answer(topic: str, payload: bytes, _retained: bool) -> None:
        root, _, owner, *place = topic.rsplit("/", 4)
        device, variable = map(unquote, place)
        with suppress(ValueError):
            if reading := meters.reading(unquote(owner), device, variable, float(payload)):
                connection.publish(
                    [(f"{root}/input/{owner}", json.dumps({device: reading}).encode())]
                )

    spellings = Topics(run_id, broker.topic_prefix).spellings()
    filters = {one.of("setpoint", player, None, None) for one in spellings}
    connection = Connection(
        broker, Session(broker.own_id(), sorted(filters), answer, any_filter=True)
    )
    await connection.reach(30)
    log.info("connected to %s", connection.broker.url)
    listening = asyncio.create_task(connection.maintain(math.inf))
    loop.on_termination(listening.cancel)
    with suppress(asyncio.CancelledError):
        await listening
