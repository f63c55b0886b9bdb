"""`agent --serve --ocpp` as a real process, with simulated chargers and a real broker."""

import asyncio
import json
import re
import sys
import time
from datetime import UTC, datetime

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from harness.charging import DEVIATIONS, charger, documents, has_default, running
from nashmesh.integrations.ocpp.simulated_charger import Deviations
from nashmesh.mqtt.local_broker import free_port
from support import cli, listening, until, write

SECONDS = 3
SPEED = 900 / SECONDS
TOPICS = ["nashmesh/default/plan/+", "nashmesh/default/status/+"]


def game(cars, limit, energy=6, periods=24, price=0.2):
    """Each car's usual stay is the whole day."""
    lines = [
        f'{name.replace("-", "_")} = {{ type = "ev", charger = "{name}", power = 11.04, energy = {energy}, arrives = 0, leaves = {periods} }}'
        for name in cars
    ]
    head = f'kind = "market"\nperiods = {periods}\nhours = 0.25\n[markets.grid]\nprice = {price}\nslope = 0.01\nat_most = {limit}'
    return "\n".join([head, "[players.home]", *lines])


class Node:
    def __init__(self, agents, broker, text):
        self.agents, self.address = agents.split(broker.url, game=text), f"127.0.0.1:{free_port()}"
        self.url = f"ws://{self.address}"

    async def start(self, *flags):
        flags = ["--serve", "--slot-seconds", SECONDS, "--ocpp", self.address, *flags]
        await self.agents.start(flags=flags)

    @property
    def log(self):
        return self.agents.log("home")


def tell(connection, values):
    connection.publish([("nashmesh/default/input/home", json.dumps(values).encode())])


def in_slots(count):
    return datetime.fromtimestamp((time.time() // SECONDS + count) * SECONDS, UTC).isoformat()


async def test_cars_are_charged_by_their_time_and_within_the_limit_on_every_kind_of_charger(
    agents, broker
):
    rising = [0.1 * ((period - int(time.time() // SECONDS)) % 24) for period in range(24)]
    kinds = ["level-zero", "relative", "watts", "remote-start", "slow-clock"]
    node = Node(agents, broker, game(kinds, limit=20, energy=4, price=rising))
    boxes = [charger(name, SPEED, DEVIATIONS[name]) for name in kinds]
    await node.start()
    over = []

    async def watch_the_limit():
        while True:
            over.append(sum(box.power for box in boxes) > 20.001)
            await asyncio.sleep(0.05)

    async with (
        listening(broker.url, TOPICS) as (connection, heard),
        running(*(box.run(node.url) for box in boxes), watch_the_limit()),
    ):
        await until(lambda: all(map(has_default, boxes)) and documents(heard, "plan"))
        leaves = in_slots(16)
        tell(connection, {name.replace("-", "_"): {"leaves": leaves} for name in kinds})
        await asyncio.sleep(0.2)
        for box in boxes:
            box.plug_in(50)
        await until(lambda: node.log.count("has had its") == len(boxes) or in_slots(0) >= leaves)
        await until(lambda: not any(box.power for box in boxes))
    for box in boxes:
        # It is stopped at the next reading, and so well within a slot.
        assert 3.999 <= box.register - 1234 < 4 + 11.04 * 0.25, node.log
        assert box.violations == []
    assert "1" * 25 not in "".join(str(int(one)) for one in over)  # five heartbeats


async def test_a_session_outlasts_the_node_and_the_charger_and_no_energy_counts_twice(
    agents, broker
):
    node, box = (
        Node(agents, broker, game(["ev"], limit=6, energy=200, periods=96)),
        charger("ev", SPEED),
    )
    await node.start()
    async with running(box.run(node.url)):
        await until(lambda: has_default(box))
        box.plug_in(500)
        await until(lambda: box.register > 1235)
        await agents.kill("home")
        await asyncio.sleep(2.5)
        await asyncio.sleep(0.2)
        assert box.power == 0

        before = box.register
        await node.start()
        await until(lambda: box.register > before + 1)
        assert "plugged in" not in node.log
    box.reboot()
    before = box.register
    async with running(box.run(node.url)):
        await until(lambda: box.register > before + 1)
        await agents.kill("home")
        box.unplug()
        await node.start()
        await until(lambda: "unplugged" in node.log)
    counted = re.search(r"ev is unplugged, and has had ([\d.]+) kWh", node.log)[1]
    assert float(counted) == pytest.approx(box.register - 1234, abs=0.011)
    assert box.violations == []


async def test_plans_follow_the_plug_the_inputs_and_the_meter(agents, broker):
    node, box = Node(agents, broker, game(["ev"], limit=11, energy=40)), charger("ev", SPEED)
    await node.start()
    async with listening(broker.url, TOPICS) as (connection, heard), running(box.run(node.url)):

        def planned():
            """The energy in the latest plan, and the slot in which the last of it flows."""
            plan = (documents(heard, "plan") or [None])[-1]
            charge = plan["devices"]["ev"]["charge"] if plan else [99]
            last = max((t for t, power in enumerate(charge) if power > 0.01), default=0)
            return sum(charge) / 4 + (plan["shortfall"] if plan else 0), plan and plan[
                "slot"
            ] + last

        await until(lambda: has_default(box) and planned()[0] == 0)  # its file expects it, in vain
        leaves = int(time.time() // SECONDS) + 20
        date = datetime.fromtimestamp(leaves * SECONDS, UTC).isoformat()
        tell(connection, {"ev": {"energy": 30, "leaves": date}})
        await until(lambda: saved(agents).get("wanted") == 30)
        box.plug_in(2)  # so it takes far less than its plans give it
        await until(lambda: box.register > 1235.99)
        await asyncio.sleep(2 * SECONDS)
        await until(lambda: planned()[0] == pytest.approx(28, abs=0.05))
        assert planned()[1] < leaves
        await until(lambda: "ev takes no more, and counts as full" in node.log)
        await until(lambda: planned()[0] == 0)


@pytest.mark.long
async def test_a_car_makes_up_in_its_last_slot_for_a_low_voltage(agents, broker):
    node, box = (
        Node(agents, broker, game(["ev"], limit=11, energy=12)),
        charger("ev", SPEED, volts=210),
    )
    await node.start()
    async with listening(broker.url, TOPICS) as (connection, heard), running(box.run(node.url)):
        await until(lambda: has_default(box) and documents(heard, "plan"))
        box.plug_in(50)
        await until(lambda: "plugged in" in node.log)
        tell(connection, {"ev": {"leaves": (leaves := in_slots(10))}})
        await until(lambda: in_slots(0) >= leaves)
        assert box.register - 1234 >= 11.999, node.log


def saved(agents):
    path = agents.state("home") / "chargers.json"
    return json.loads(path.read_text())["cars"]["ev"] if path.exists() else {}


async def test_a_charger_that_ignores_its_profiles_is_a_load_for_which_the_other_gives_way(
    agents, broker, tmp_path
):
    node = Node(agents, broker, game(["good", "bad"], limit=13, energy=260, periods=96))
    good, bad = charger("good", SPEED), charger("bad", SPEED, Deviations(ignores_profiles=True))
    bad._on_remote_stop = lambda _: {"status": "Rejected"}  # so that nothing holds it back
    passwords = write(tmp_path / "passwords.txt", "\ufeffgood:one\r\nbad: t:wo \r\n")
    await node.start("--ocpp-password-file", passwords)
    async with (
        listening(broker.url, TOPICS) as (_, heard),
        running(good.run(node.url, "one"), bad.run(node.url, "t:wo")),
    ):
        await until(lambda: has_default(good) and has_default(bad))
        for name in ("good", "shed"):
            with pytest.raises(InvalidStatus):
                await connect(f"{node.url}/{name}", subprotocols=["ocpp1.6"], proxy=None)
        good.plug_in(500)
        await until(lambda: good.power)
        bad.plug_in(500)
        await until(lambda: "ignores its limit" in str(documents(heard, "status")[-1:]))
        await asyncio.sleep(1)
        before = good.register
        await asyncio.sleep(2 * SECONDS)
        assert (good.register, bad.power) == (before, 11.04)
        bad.unplug()
        await until(lambda: good.power)
    counters = documents(heard, "status")[-1]["counters"]
    assert (counters["ocpp_unknown"], counters["ocpp_wrong_password"]) == (1, 1)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (game(["ev"], 9), ["--ocpp", "0.0.0.0:9000"], "chargers need passwords on 0.0.0.0"),
        (game(["ev"], 9).replace('charger = "ev",', ""), ["--ocpp", "localhost:9000"], "no car names its charger"),
    ],
    ids=range(2),
)  # fmt: skip
def test_an_agent_that_cannot_serve_chargers_says_why(agents, broker, text, flags, message):
    agents.split(broker.url, game=text)
    state = "--state", agents.state("home")
    assert message in cli("agent", agents.file("home"), "--serve", *state, *flags, code=2).stderr


async def test_the_command_chargers_shows_a_listed_card_and_has_the_habits_that_it_is_given(
    agents, broker
):
    keys = '\ncards = ["04A2"]'
    node = Node(agents, broker, game(["ev"], limit=11, energy=60) + keys)
    await node.start()
    flags = ["--ocpp", node.address, "--slot-seconds", str(SECONDS), "--habit", "only-relative"]
    command = [sys.executable, "-m", "nashmesh", "chargers", agents.file("home"), *flags]
    process = await asyncio.create_subprocess_exec(*command)
    try:
        await until(lambda: "gets each offer as a TxProfile at level 0 in A, relative" in node.log)
    finally:
        process.terminate()
        await process.wait()
    assert saved(agents)["card"] == "04A2"
