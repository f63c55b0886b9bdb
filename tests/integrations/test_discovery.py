"""`agent --serve --discovery`, as a broker sees it. Home Assistant itself is in the test beside."""

import json
import re

import pytest

from harness.charging import documents
from support import listening, until

ODD = "{{ 1 }}/+#"
GAME = f"""\
kind = "market"
periods = 4
[markets.grid]
price = 0.2
slope = 0.01
at_most = 9
[players."{ODD}"]
"{ODD}" = {{ type = "ev", power = 7, energy = 0, arrives = 0, leaves = 0 }}
"""


@pytest.mark.parametrize("end", ["kill", "terminate"])
async def test_a_node_announces_its_entities_takes_commands_and_goes_offline(agents, broker, end):
    await agents.split(broker.url, game=GAME).start(
        flags=["--serve", "--slot-seconds", 2, "--discovery"]
    )
    async with listening(broker.url) as (connection, heard):
        await until(lambda: documents(heard, "device") and documents(heard, "plan"))
        topic = next(topic for topic, _ in heard if topic.startswith("homeassistant/"))
        assert re.fullmatch(r"homeassistant/device/\w+/config", topic, re.ASCII)
        config = documents(heard, "device")[-1]
        entities = {
            one["name"].removeprefix(f"{ODD} "): one for one in config["components"].values()
        }
        assert entities.keys() == {
            "State",
            "Problem",
            "Allowance",
            "Price",
            "charge",
            "energy",
            "leaves",
            "mode",
            "full at",
            "cost",
            "this month",
        }
        unnamed = [{**one, "name": None} for one in entities.values()]
        assert "{{ 1 }}" not in json.dumps(unnamed)

        def state(name):
            return dict(heard).get(entities[name]["state_topic"])

        await until(lambda: state("State") == b"alone" and all(map(state, entities)))
        assert float(state("Allowance")) == 9
        commands = {"leaves": b"4", "energy": b"10"}
        connection.publish([(entities[key]["command_topic"], commands[key]) for key in commands])
        await until(lambda: state("energy") == b"10")
        await until(
            lambda: sum(documents(heard, "plan")[-1]["devices"][ODD]["charge"]) == pytest.approx(10)
        )

        heard.clear()
        connection.publish([("homeassistant/status", b"online")])
        await until(lambda: documents(heard, "device") == [config])
        getattr(agents.processes[ODD], end)()
        await until(lambda: dict(heard)[config["availability_topic"]] == b"offline")


CLOCK = """\
kind = "market"
periods = 24
start = 2027-01-04T00:00:00
[markets.grid]
price = 0.2
at_most = 9
[players.ada]
NAME = { type = "ev", power = 7, energy = 4, arrives = "18:00", leaves = "07:00", days = "daily" }
"""


async def test_home_assistant_has_the_residents_controls_and_loses_a_renamed_cars(agents, broker):
    flags = ["--serve", "--slot-seconds", 1, "--discovery"]
    await agents.split(broker.url, game=CLOCK.replace("NAME", "golf")).start(flags=flags)
    async with listening(broker.url) as (connection, heard):
        await until(lambda: documents(heard, "device") and documents(heard, "plan"))
        before = documents(heard, "device")[-1]["components"]
        entities = {one["name"].removeprefix("golf "): one for one in before.values()}

        def state(name):
            return dict(heard).get(entities[name]["state_topic"], b"").decode()

        async def command(name, value):
            connection.publish([(entities[name]["command_topic"], value.encode())])
            await until(lambda: state(name) == value)

        await command("weekly days", "mon, sat")
        await command("weekly leaves", "06:30")
        await command("weekly energy", "9")
        assert (state("weekly days"), state("weekly arrives")) == ("mon, sat", "18:00")

        # A limit that is too low makes the price that of missing energy, and not the tariff.
        connection.publish(
            [("nashmesh/default/input/ada", b'{"golf": {"energy": 900, "leaves": 20}}')]
        )
        await until(lambda: "golf will be" in state("Problem"))
        assert float(state("Price")) == 0.2
        await until(lambda: documents(heard, "alert"))
        assert [(one["kind"], one["state"]) for one in documents(heard, "alert")] == [
            ("short", "begins")
        ]
        await command("mode", "off")

        await agents.kill("ada")
        heard.clear()
        await agents.split(broker.url, game=CLOCK.replace("NAME", "zoe")).start(flags=flags)
        gone = {
            key: {"platform": one["platform"]}
            for key, one in before.items()
            if "golf" in one["name"]
        }

        def removal():
            configs = [one["components"] for one in documents(heard, "device")]
            return [k for k, one in enumerate(configs[:-1]) if gone.items() <= one.items()]

        await until(removal)
        assert not gone.keys() & documents(heard, "device")[-1]["components"].keys()
