"""What a ledger costs a household: writes, bytes, and the memory of a node with everything on."""

import time
import urllib.request
from pathlib import Path

from harness import NASHMESH, Fleet, peak_megabytes, scratch, table, timed
from nashmesh.mqtt.local_broker import free_port
from nashmesh.storage.ledger_files import LedgerFiles

SLOT_SECONDS, PERIODS = 2, 96
PRICES = [round(0.2 + 0.00123 * (k % 37), 5) for k in range(PERIODS)]
GAME = f"""\
kind = "market"
periods = {PERIODS}
hours = 0.25
start = 2027-01-04T12:00:00
timezone = "Europe/Berlin"
units = {{ power = "kW", money = "€" }}
markets.grid = {{ price = {PRICES}, at_most = 14 }}
players.ben.load.power = 0.5

[players.ada]
load = {{ power = 0.4123 }}
solar = {{ power = {[3.21 * (k < 16 or k > 84) for k in range(PERIODS)]} }}
meter = {{ import_fee = 0.12 }}
battery = {{ capacity = 10, power = 4, efficiency = 0.95 }}
ev = {{ charger = "garage", power = 11, energy = 30, arrives = "18:00", leaves = "07:00" }}

[players.ada.heat_pump]
power = 3
cop = 3
inertia = 8
loss = 0.15
outside = 2
temperature = 21
low = 20
high = 22
"""


def household() -> None:
    """One day, with OCPP, Home Assistant, the residents' page and a meter that has counters."""
    with scratch() as folder:
        (path := folder / "street.toml").write_text(GAME, encoding="utf-8")
        with Fleet(path) as fleet:
            timed("split", path, "--out", fleet.folder, "--broker", fleet.broker.url)
            ocpp, page = (f"127.0.0.1:{free_port()}" for _ in range(2))
            speed, state = ("--slot-seconds", SLOT_SECONDS), folder / "ada"

            def agent(name: str, *flags: str) -> int:
                own = fleet.folder / f"{name}.toml", "--state", folder / name, "--serve"
                return fleet.spawn([*NASHMESH, "agent", *own, *speed, *flags]).pid

            agent("ben")
            node = agent("ada", "--ocpp", ocpp, "--discovery", "--page", page)
            fleet.spawn([*NASHMESH, "chargers", fleet.folder / "ada.toml", "--ocpp", ocpp, *speed])
            sizes = _follow(fleet, state, f"http://{page}/home.json")
            memory = peak_megabytes(node)
    table(
        f"A household for a day of {PERIODS} slots",
        ["memory", "writes of the ledger", "its growth in a year"],
        [[f"{memory:.0f} MB", len(sizes) - 1, f"{365 * (sizes[-1] - sizes[0]) / 1e6:.1f} MB"]],
    )


def _follow(fleet: Fleet, state: Path, url: str) -> list[int]:
    """The ledger's size after its first write, and after each further one of the day."""
    sizes: list[int] = []
    end, reading = float("inf"), 12_345.678
    while time.time() < end:
        size = sum(one.stat().st_size for one in LedgerFiles(state).paths())
        if size and size not in sizes:
            sizes.append(size)
            end = min(end, time.time() + (PERIODS + 0.5) * SLOT_SECONDS)
            urllib.request.urlopen(url).close()
        reading += 0.0123
        counters = f'{{"meter": {{"imported": {reading:.3f}, "exported": 2345.678}}}}'
        fleet.listener.publish("nashmesh/default/input/ada", counters)
        time.sleep(SLOT_SECONDS / 8)
    return sizes
