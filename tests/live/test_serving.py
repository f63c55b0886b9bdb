"""Live players as real processes, with a real broker and the real clock."""

import asyncio
import json
import signal
import sys
import time
from datetime import UTC, datetime

import pytest

from support import SMALL_MARKET, cli, listening, until, write

SECONDS, NAMES = 3, ["ash", "birch", "cedar%2F2"]
COMMUNITY = """\
kind = "market"
periods = 4
[markets.grid]
price = [0.3, 0.1, 0.2, 0.4]
slope = 0.01
at_most = 9
[players.ash]
load = { power = 1 }
[players.birch]
battery = { capacity = 6, power = 2 }
inputs."battery.stored" = { topic = "home/battery", key = "state.percent", scale = 0.06 }
[players."cedar/2"]
ev = { power = 7, energy = 0, arrives = 0, leaves = 0 }
"""


class Plans:
    def __init__(self, heard):
        self._heard = heard

    def by_slot(self):
        slots = {}
        for topic, payload in self._heard:
            if "/plan/" in topic:
                plan = json.loads(payload)
                slots.setdefault(plan["slot"], {})[topic.rpartition("/")[2]] = plan
                allowed = [self._allowed(slots, name, plan["slot"]) for name in NAMES]
                assert sum(allowed) <= 9 + 1e-9
        return slots

    @staticmethod
    def _allowed(slots, name, slot):
        """By its plan for the slot, or else by its last before, and beyond that by its share."""
        last = max((k for k in slots if k <= slot and name in slots[k]), default=None)
        if last == slot:
            return slots[slot][name]["allowance"]["grid"]
        return 3 if last is None else [*slots[last][name]["ahead"]["grid"][slot - last :], 3][0]

    async def next_agreed(self, size):
        """The first slot from now for which that many agree. A busy machine may miss some."""
        after = time.time() // SECONDS + 1

        def found():
            for slot, plans in self.by_slot().items():
                if (
                    slot > after
                    and [p["state"] for p in plans.values() if p["group"] == size]
                    == ["agreed"] * size
                ):
                    return plans
            return None

        await until(found)
        return found()


@pytest.mark.skipif(sys.platform == "win32", reason="stops a process with a signal")
async def test_a_community_takes_inputs_and_outlives_its_members_and_its_broker(agents, mosquitto):
    agents.split(mosquitto.url, game=COMMUNITY)
    flags = ["--serve", "--slot-seconds", SECONDS]
    await agents.start(flags=flags)
    async with listening(
        mosquitto.url, ["nashmesh/default/plan/+", "nashmesh/default/setpoint/#", "+/+/status/+"]
    ) as (own, heard):
        plans = Plans(heard)
        first = (await plans.next_agreed(3))["ash"]
        assert (first["from"], first["until"]) == (
            SECONDS * first["slot"],
            SECONDS * (first["slot"] + 1),
        )

        leaves = datetime.fromtimestamp(time.time() + 200 * SECONDS, UTC).isoformat()
        car = "nashmesh/default/input/cedar%2F2"
        own.publish([(car, json.dumps({"ev": {"energy": 5000, "leaves": leaves}}).encode())])
        own.publish([(f"{car}/ev/power", b"2.5"), (car, b"junk"), (f"{car}/ev/power", b"1e99")])
        own.publish([("home/battery", b'{"state": {"percent": "50"}}')])
        await until(
            lambda: b'"inputs_refused":2' in b"".join(p for t, p in heard if "status/cedar" in t)
        )
        await agents.kill("cedar/2")
        agents.processes["ash"].send_signal(signal.SIGSTOP)
        await agents.start("cedar/2", flags=flags)
        assert (await plans.next_agreed(2))["cedar%2F2"]["devices"]["ev"]["charge"][0] == 2.5
        assert json.loads((agents.state("birch") / "live.json").read_text())["known"]["values"][
            "battery"
        ]
        await until(lambda: ("nashmesh/default/setpoint/cedar%2F2/ev/charge", b"2.5") in heard)

        agents.processes["ash"].send_signal(signal.SIGCONT)
        mosquitto.kill()
        alone = agents.log("birch").count("alone")
        await until(lambda: agents.log("birch").count("alone") > alone)
        await asyncio.to_thread(mosquitto.start)
        await plans.next_agreed(3)
    for process in agents.processes.values():
        process.terminate()
    assert await agents.codes() == [0, 0, 0]


def test_only_a_market_can_be_served(tmp_path):
    cli("split", write(tmp_path / "game.toml", SMALL_MARKET), "--out", tmp_path)
    flags = "--state", tmp_path / "a", "--broker", "mqtt://127.0.0.1:1", "--serve"
    assert (
        'only a game of kind "market"' in cli("agent", tmp_path / "a.toml", *flags, code=2).stderr
    )
