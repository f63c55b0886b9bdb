"""Discovery and the guide's automations in the real Home Assistant, as root:

    HOME_ASSISTANT_PYTHON=$(tests/home_assistant_python.sh /tmp/ha) pytest -m home_assistant

The test starts itself again in a network namespace that has only loopback.
"""

import asyncio
import json
import os
import re
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from harness.charging import documents
from support import ROOT, listening, need, until, write

pytestmark = pytest.mark.home_assistant
ODD = "{{ 1 + 1 }} a/#+é"
ZONE = ZoneInfo("Asia/Kolkata")
GAME = f"""\
kind = "market"
periods = 16
units = {{ power = "kW", money = "€" }}
[markets.grid]
price = 0.2
slope = 0.01
at_most = 30
[players.beech]
ev = {{ power = 7.4, min_power = 1.4, energy = 0, arrives = 0, leaves = 0 }}
[players."{ODD}"]
"{{% x %}}/+" = {{ type = "ev", power = 3, energy = 0, arrives = 0, leaves = 0 }}
battery = {{ capacity = 4, power = 1 }}
"""
HOME = f"""\
homeassistant: {{ time_zone: {ZONE.key}, country: IN }}
http: {{ server_host: 127.0.0.1 }}
mqtt:
  number: [{{ name: Charger power, command_topic: box/power, min: 1.4, max: 7.5, step: 0.1 }}]
  switch: [{{ name: Charger, command_topic: box/on }}]
  binary_sensor: [{{ name: Car plugged in, state_topic: box/plug }}]
  sensor: [{{ name: Grid power, state_topic: box/grid }}]
"""
SETPOINT = "sensor.nashmesh_beech_ev_charge"


class HomeAssistant:
    def __init__(self, folder, port):
        self.folder, self.process = folder, None
        guide = (ROOT / "docs" / "live-guide.md").read_text()
        recipes = re.findall(r"```yaml\n(automation:.*?)```", guide, re.S)
        assert len(recipes) == 1
        write(folder / "configuration.yaml", HOME + recipes[0])
        entry = {
            "entry_id": "1",
            "version": 1,
            "domain": "mqtt",
            "title": "broker",
            "source": "user",
        }
        entry["data"] = {"broker": "127.0.0.1", "port": port}
        stored = {"version": 1, "key": "core.config_entries", "data": {"entries": [entry]}}
        write(folder / ".storage" / "core.config_entries", json.dumps(stored))

    async def start(self):
        driver, pipe = Path(__file__).with_name("home_assistant_driver.py"), asyncio.subprocess.PIPE
        with (self.folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                os.environ["HOME_ASSISTANT_PYTHON"], driver, self.folder, stdin=pipe, stdout=pipe, stderr=log
            )  # fmt: skip

    async def stop(self):
        self.process.stdin.close()
        await self.process.wait()

    async def ask(self, *service):
        self.process.stdin.write(json.dumps(service or None).encode() + b"\n")
        answer = await self.process.stdout.readline()
        assert answer, (self.folder / "log").read_text()[-3000:]
        self.entities, self.devices = json.loads(answer).values()
        return {name: one["state"] for name, one in self.entities.items()}

    async def until(self, condition):
        deadline = None
        while not condition(states := await self.ask()):
            deadline = deadline or time.monotonic() + 60
            assert time.monotonic() < deadline, states
            await asyncio.sleep(0.2)
        return states


def ours(states):
    return {name: state for name, state in states.items() if ".nashmesh_" in name}


def all_available(states):
    return len(ours(states)) == 17 and not {"unavailable", "unknown"} & set(ours(states).values())


async def test_a_node_appears_in_home_assistant_and_the_guides_recipes_work(
    request, agents, tmp_path
):
    need(os.environ.get("HOME_ASSISTANT_PYTHON"), "HOME_ASSISTANT_PYTHON")
    if not os.environ.get("ISOLATED"):
        again = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "--tb=short",
            "-m",
            "home_assistant",
            __file__,
        ]
        script = 'ip link set lo up && ISOLATED=1 exec "$@"'
        inner = await agents.spawn(
            *again, log="inner", program=["unshare", "--net", "sh", "-c", script, "sh"]
        )
        assert await inner.wait() == 0, (tmp_path / "inner.log").read_text()
        return
    broker = request.getfixturevalue("mosquitto")
    home = HomeAssistant(tmp_path / "home", int(broker.url.rpartition(":")[2]))
    await home.start()
    try:
        async with listening(
            broker.url, ["nashmesh/default/plan/+", "nashmesh/default/input/#"]
        ) as (connection, heard):
            await live_with(home, agents.split(broker.url, game=GAME), connection, heard)
    finally:
        await home.stop()
    complaints = re.findall(
        r".*(?:ERROR|WARNING).*(?:mqtt|template|automation).*", (home.folder / "log").read_text()
    )
    assert complaints == []


async def live_with(home, agents, connection, heard):
    flags = ["--serve", "--slot-seconds", 12, "--discovery"]
    await home.ask()
    await agents.start(flags=flags)
    states = await home.until(all_available)
    assert home.devices == ["nashmesh beech", f"nashmesh {ODD}"]
    assert float(states["sensor.nashmesh_beech_price"]) == pytest.approx(0.2, abs=0.05)
    assert home.entities["sensor.nashmesh_beech_price"]["unit_of_measurement"] == "€/kWh"
    assert float(states["sensor.nashmesh_beech_allowance"]) == pytest.approx(15, abs=2)
    assert states["switch.charger"] == "off"

    def latest_plan(device):
        plans = [
            one for one in documents(heard, "plan") if ("ev" in one["devices"]) == (device == "ev")
        ]
        return plans[-1], plans[-1]["devices"][device]["charge"]

    # The controls, of a car whose name is no template.
    by_name = {
        one["friendly_name"]: name for name, one in home.entities.items() if "friendly_name" in one
    }
    energy, leaves = (by_name[f"nashmesh {ODD} {{% x %}}/+ {key}"] for key in ("energy", "leaves"))
    when = (datetime.now(ZONE) + timedelta(minutes=2)).replace(second=0, microsecond=0)
    await home.ask("text", "set_value", {"entity_id": leaves, "value": f"{when:%H:%M}"})
    await home.ask("number", "set_value", {"entity_id": energy, "value": 2.5})
    await home.until(lambda now: (now[energy], now[leaves]) == ("2.5", f"{when:%H:%M}"))
    await until(lambda: sum(latest_plan("{% x %}/+")[1]) == pytest.approx(2.5, abs=0.01))
    plan, charge = latest_plan("{% x %}/+")
    assert plan["slot"] + sum(power > 0.01 for power in charge) == when.timestamp() // 12

    # The recipes, with a charger that cannot be set to 0.
    connection.publish([("box/plug", b"OFF"), ("box/plug", b"ON")])
    await until(lambda: sum(latest_plan("ev")[1]) == pytest.approx(20, abs=0.01))
    states = await home.until(lambda now: now["switch.charger"] == "on")
    assert 1.4 <= float(states["number.charger_power"]) == float(states[SETPOINT]) < 7.4
    connection.publish([("box/grid", b"2500")])
    await until(lambda: ("nashmesh/default/input/beech/meter/power", b"2.5") in heard)

    await agents.kill("beech")
    states = await home.until(lambda now: now["switch.charger"] == "off")
    assert {state for name, state in ours(states).items() if "beech" in name} == {"unavailable"}
    await agents.start("beech", flags=flags)
    await home.until(lambda now: all_available(now) and now["switch.charger"] == "on")

    await home.stop()
    await home.start()
    await home.until(lambda now: all_available(now) and now["switch.charger"] == "on")
    assert len(home.devices) == 2
    connection.publish([("box/plug", b"ON"), ("box/plug", b"OFF")])
    await home.until(lambda now: (now["switch.charger"], now[SETPOINT]) == ("off", "0"))

    agents.processes["beech"].terminate()
    await home.until(lambda now: now["number.nashmesh_beech_ev_energy"] == "unavailable")
