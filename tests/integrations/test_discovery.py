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
