"""One node as the central system of a garage."""

import asyncio
import time

import numpy as np
import tomli_w

from harness import NASHMESH, Fleet, cpu_seconds, peak_megabytes, scratch, table, timed
from nashmesh.devices.ev import Wiring
from nashmesh.integrations.ocpp.simulated_charger import SimulatedCharger
from nashmesh.mqtt.local_broker import free_port

CARS, PERIODS, LIMIT = 50, 96, 150.0
SLOT_SECONDS, SLOTS = 30, 5


def garage() -> None:
    """All cars come at once. The target is 150 MB."""
    rng, first = np.random.default_rng(0), int(time.time() // SLOT_SECONDS)
    cars = {
        f"car{k}": {
            "type": "ev",
            "charger": f"box{k}",
            "power": 11,
            "arrives": 0,
            "leaves": PERIODS,
        }
        | {"energy": round(rng.uniform(5, 25), 1)}
        for k in range(CARS)
    }
    price = np.roll(np.linspace(0.1, 0.6, PERIODS), first).round(4)  # cheapest right now
    grid = {"price": price.tolist(), "slope": 0.0002, "at_most": LIMIT}
    game = {"kind": "market", "periods": PERIODS, "hours": 0.25, "markets": {"grid": grid}}
    with scratch() as folder:
        (path := folder / "garage.toml").write_text(tomli_w.dumps(game | {"players": {"g": cars}}))
        with Fleet(path) as fleet:
            timed("split", path, "--out", fleet.folder, "--broker", fleet.broker.url)
            address = f"127.0.0.1:{free_port()}"
            own = fleet.folder / "g.toml", "--state", fleet.folder / "state"
            flags = "--serve", "--slot-seconds", SLOT_SECONDS, "--ocpp", address, "--discovery"
            node = fleet.spawn([*NASHMESH, "agent", *own, *flags])
            peak, energy, violations = asyncio.run(_charge(f"ws://{address}"))
            memory, cpu = peak_megabytes(node.pid), cpu_seconds(node.pid)
    table(
        f"{CARS} chargers under {LIMIT:g} kW, {PERIODS} periods, {SLOTS} slots of {SLOT_SECONDS} s",
        ["memory", "CPU a slot", "highest draw", "delivered", "violations of OCPP"],
        [
            [
                f"{memory:.0f} MB",
                f"{cpu / SLOTS:.1f} s",
                f"{peak:.1f} kW",
                f"{energy:.0f} kWh",
                violations,
            ]
        ],
    )


async def _charge(url: str) -> tuple[float, float, int]:
    boxes = [
        SimulatedCharger(Wiring(charger=f"box{k}"), 11, 900 / SLOT_SECONDS) for k in range(CARS)
    ]
    running = asyncio.gather(*(box.run(url) for box in boxes))
    while not all(box.profiles for box in boxes):
        await asyncio.sleep(0.1)
    before, peak, end = sum(box.register for box in boxes), 0.0, time.time() + SLOTS * SLOT_SECONDS
    for box in boxes:
        box.plug_in(100)
    while time.time() < end:
        peak = max(peak, sum(box.power for box in boxes))
        await asyncio.sleep(0.05)
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    delivered = sum(box.register for box in boxes) - before
    return peak, delivered, sum(len(box.violations) for box in boxes)
