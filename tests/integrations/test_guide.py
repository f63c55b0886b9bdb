"""The guide for a site, with its own files and commands."""

import asyncio
import csv
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import aiohttp
import pytest

import nashmesh
from nashmesh.mqtt.local_broker import find_mosquitto, free_port
from nashmesh.storage.ledger_files import LedgerFiles
from support import blocks, need, until, write

GUIDE = "docs/live-guide.md"


async def test_three_homes_on_a_laptop_charge_a_car_at_announced_prices_and_get_a_bill(tmp_path):
    need(find_mosquitto(), "Mosquitto")
    write(tmp_path / "street.toml", blocks(GUIDE, "toml")[0])
    write(tmp_path / "tomorrow.csv", prices := blocks(GUIDE, "csv")[0])
    ports = {usual: str(free_port()) for usual in ("1884", "9000", "8081")}
    start, announce, bill = blocks(GUIDE, "sh")[:3]
    path = [str(Path(one).parent) for one in (sys.executable, find_mosquitto())]
    with (log := tmp_path / "shell.log").open("wb") as output:
        shell = await asyncio.create_subprocess_exec(
            *("bash", "-e"),
            stdin=asyncio.subprocess.PIPE,
            stdout=output,
            stderr=output,
            cwd=tmp_path,
            env=os.environ | {"PATH": os.pathsep.join([*path, os.environ["PATH"]])},
            start_new_session=True,
        )

    def run(commands):
        for usual, ours in (ports | {"SECONDS=5": "SECONDS=2"}).items():
            commands = commands.replace(usual, ours)
        shell.stdin.write(commands.encode() + b"\n")

    def entries(name="ada"):
        assert shell.returncode is None, log.read_text()
        return [one for _, one in LedgerFiles(tmp_path / "state" / name).read()]

    async def eventually(condition):
        async with asyncio.timeout(120):
            while not condition():
                await asyncio.sleep(0.5)

    try:
        run(start)
        await eventually(lambda: all(map(entries, ("ada", "ben", "cy"))))
        run(announce)
        await until(lambda: "Announced for grid" in log.read_text())
        announced = {float(one) / 1000 for one in prices.split()[1:]} - {0.3}
        await eventually(lambda: announced & {one.price for one in entries()})
        await eventually(lambda: any(s.energy > 5 for one in entries() for s in one.sessions))
        async with aiohttp.ClientSession() as client:
            shown = await (await client.get(f"http://127.0.0.1:{ports['8081']}/home.json")).json()
        run(bill)
        shell.stdin.close()
        assert await shell.wait() == 0, log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    def rows(name):
        with (tmp_path / "bills" / name).open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    assert [one["name"] for one in rows("homes.csv")] == ["ada", "ben", "cy"]
    energy, cost = (
        sum(float(one[key]) for one in rows("sessions.csv")) for key in ("energy", "cost")
    )
    assert 5 < shown["cars"][0]["month"]["energy"] <= energy + 11
    assert 0.14 * energy <= cost <= 0.39 * energy
    assert {one["charger"] for one in rows("sessions.csv")} == {"garage"}


def test_the_recipe_for_three_phases_puts_a_single_phase_car_on_its_own(tmp_path):
    solution = nashmesh.solve(nashmesh.load(write(tmp_path / "g.toml", blocks(GUIDE, "toml")[1])))
    first, second = (solution.markets[name]["total"] for name in ("L1", "L2"))
    assert second.sum() - first.sum() == pytest.approx(20, abs=1e-3)
    assert second.max() <= 7.36 + 1e-6
