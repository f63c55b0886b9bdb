"""Simulated chargers, and a node that serves them."""

import asyncio
import json
from contextlib import asynccontextmanager

from nashmesh.devices.ev import Wiring
from nashmesh.integrations.ocpp.simulated_charger import Deviations, SimulatedCharger

DEVIATIONS = {
    "strict": Deviations(),
    "level-zero": Deviations(only_level_zero=True),
    "relative": Deviations(only_relative=True),
    "relative-to-receipt": Deviations(only_relative=True, relative_to_receipt=True),
    "misreads-absolute": Deviations(misreads_absolute=True),
    "watts": Deviations(only_watts=True),
    "watts-unsaid": Deviations(only_watts=True, hides_its_settings=True),
    "one-period": Deviations(only_one_period=True),
    "remote-start": Deviations(needs_remote_start=True),
    "slow-clock": Deviations(clock_error=-1000),
    "fast-clock": Deviations(clock_error=3600),
}


def charger(name, speed=1.0, deviations=None, **keys):
    return SimulatedCharger(Wiring(charger=name, **keys), 11.04, speed, deviations)


def has_default(simulated):
    return ("TxDefaultProfile", 0) in simulated.profiles


@asynccontextmanager
async def running(*jobs):
    """They are cancelled at the end, and one that has failed fails the test."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


def documents(heard, kind):
    """The JSON messages on topics of one kind, such as "plan"."""
    return [json.loads(one) for topic, one in heard if f"/{kind}/" in topic and one[:1] == b"{"]
