"""What devices draw under real processes and Mosquitto, as nodes fail and the operator speaks."""

import asyncio
import json
import signal
import sys
import time
import tomllib
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

import pytest

import nashmesh
from harness.street import CAR, DISCHARGE, house_of
from nashmesh.mqtt.local_broker import LocalBroker
from support import cli, listening, until, write

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="stops processes with signals")

SECONDS, BEAT, LIMIT, ROOT = 6, 0.5, 9, "nashmesh/default/"
FLAGS = ["--serve", "--slot-seconds", SECONDS]
HEAD = """\
kind = "market"
periods = 2
markets.grid = { price = 0.2, slope = 0.01, at_most = 9 }
"""
LENDER = """\
[players.ash]
load = { power = 0.5 }
battery = { capacity = 400, power = 3, stored = 400, end_value = 0 }
"""
HUNGRY = """\
[players.%s]
load = { power = 0.5 }
ev = { power = 7, min_power = 1.4, energy = 14, arrives = 0, leaves = 2 }
"""
STREET = HEAD + LENDER + HUNGRY % "birch" + HUNGRY % "cedar"
WITH_AN_OLD_CLOCK = """\
import sys, time
true, behind = time.time, float(sys.argv.pop(1))
time.time = lambda: true() - behind
from nashmesh.cli import main
main()
"""


class Wire:
    """Houses that follow the set-points on a broker, and report their meters there."""

    def __init__(self, connection, heard, street):
        self.connection, self.heard, self._read = connection, heard, 0
        self._game = game = nashmesh.Game(**tomllib.loads(street))
        self.houses = {name: house_of(one, game.sources) for name, one in game.trader_files.items()}
        self.limit, self.draws, self.plans, self.longest = LIMIT, [], {}, 0.0

    def hungry_house(self):
        return house_of(self._game.trader_files["birch"], self._game.sources)

    async def run(self):
        within, metered = time.monotonic(), 0.0
        while True:
            await asyncio.sleep(BEAT / 10)
            now = time.monotonic()
            self._hear(now)
            powers = {name: house.draw(now)["grid"] for name, house in self.houses.items()}
            self.draws.append(total := sum(powers.values()))
            within = now if total <= self.limit + 1e-3 else within
            self.longest = max(self.longest, (now - within) / BEAT)
            if now >= metered + BEAT:
                metered = now
                readings = [(f"{ROOT}input/{k}/meter/power", b"%f" % v) for k, v in powers.items()]
                self.connection.publish(readings)

    def _hear(self, now):
        new, self._read = self.heard[self._read :], len(self.heard)
        for topic, payload in new:
            match topic.removeprefix(ROOT).split("/"):
                case ["setpoint", name, *variable] if name in self.houses:
                    if device := self.houses[name].devices.get(tuple(variable)):
                        assert not 0 < float(payload) < device.least
                        device.tell(float(payload), BEAT, now)
                case ["plan", name]:
                    plan = json.loads(payload)
                    self.plans.setdefault(plan["slot"], {})[name] = plan

    def power(self, name, variable):
        return abs(self.houses[name].devices[variable].power(time.monotonic()))

    async def all_is_lent(self):
        """The battery discharges, and the cars take that too."""
        await until(lambda: self.power("birch", CAR) + self.power("cedar", CAR) > 10.4)
        assert self.power("ash", DISCHARGE) > 2.9

    async def plans_with(self, condition):
        after = time.time() // SECONDS

        def found():
            return next((p for k, p in self.plans.items() if k > after and condition(p)), None)

        await until(found)
        return found()


@asynccontextmanager
async def wired(url, street=STREET):
    async with listening(url, [ROOT + "setpoint/#", ROOT + "plan/+", ROOT + "status/+"]) as ends:
        wire = Wire(*ends, street)
        running = asyncio.create_task(wire.run())
        try:
            yield wire
        finally:
            running.cancel()
            with suppress(asyncio.CancelledError):
                await running
    assert wire.longest <= 5


class Cable:
    """A relay on loopback in front of a broker, which can be pulled."""

    def __init__(self, url):
        self._port, self._writers, self.is_in = int(url.rpartition(":")[2]), [], True

    async def open(self):
        self.server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        return f"mqtt://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"

    def pull(self):
        self.is_in = False
        while self._writers:
            self._writers.pop().close()

    async def _relay(self, reader, writer):
        async def copy(source, sink):
            with suppress(OSError):
                while self.is_in and (data := await source.read(2**16)):
                    sink.write(data)
            sink.close()

        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [writer, far_writer]
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


async def part_of_a_slot(part):
    await asyncio.sleep((part * SECONDS - time.time()) % SECONDS)


def last_status(heard, name):
    found = [payload for topic, payload in heard if topic == f"{ROOT}status/{name}"]
    return json.loads(found[-1]) if found else {}


@pytest.mark.long
async def test_the_limit_is_used_and_is_kept_through_an_oven_a_cut_an_old_clock_and_a_death(
    agents, mosquitto
):
    agents.split(mosquitto.url, game=STREET)
    cable = Cable(mosquitto.url)
    through_cable = [*FLAGS, "--broker", await cable.open()]
    await agents.start("ash", "cedar", flags=FLAGS)
    await agents.start("birch", flags=through_cable)
    async with wired(mosquitto.url) as wire, cable.server:
        await wire.all_is_lent()
        wire.draws.clear()
        await asyncio.sleep(2 * SECONDS)
        print(f"used {sum(wire.draws) / len(wire.draws) / LIMIT:.1%}")
        assert sum(wire.draws) / len(wire.draws) >= 0.9 * LIMIT

        wire.houses["cedar"].oven = 6.0
        await asyncio.sleep(SECONDS)
        assert max(wire.draws) > 14
        wire.houses["cedar"].oven = 0.0

        await wire.all_is_lent()
        await part_of_a_slot(0.3)
        cable.pull()
        await part_of_a_slot(0.5)
        cable.is_in = True
        await until(lambda: agents.log("birch").count("connected to") > 1)
        await part_of_a_slot(0.9)
        cable.pull()
        await asyncio.sleep(SECONDS)
        cable.is_in = True

        await wire.all_is_lent()
        await agents.kill("birch")
        await asyncio.sleep(2 * SECONDS)
        program = [sys.executable, "-c", WITH_AN_OLD_CLOCK, str(2.5 * SECONDS)]
        await agents.start("birch", flags=FLAGS, program=program)
        await until(lambda: wire.power("birch", CAR) > 0)
        for _ in range(20):
            assert wire.power("birch", CAR) <= 2.5 + 1e-6
            await asyncio.sleep(BEAT)
        await agents.kill("birch")
        await agents.start("birch", flags=FLAGS)

        await wire.all_is_lent()
        agents.processes["ash"].send_signal(signal.SIGSTOP)
        await asyncio.sleep(8 * BEAT)
        agents.processes["ash"].send_signal(signal.SIGCONT)
        await wire.all_is_lent()
        await agents.kill("ash")
        await asyncio.sleep(8 * BEAT)
        assert wire.power("cedar", CAR) > 0
        print(f"the longest overload lasted {wire.longest:.1f} heartbeats")
        cable.pull()


OUTLASTING = """\
kind = "market"
periods = 96
hours = 0.25
markets.grid = { price = 0.2, at_most = 9 }
players.ash.load = { power = 0.5 }
players.cedar.load = { power = 0.5 }
[players.birch]
load = { power = 0.5 }
ev = { power = 7, min_power = 4.14, energy = 0, arrives = 0, leaves = 0 }
"""


@pytest.mark.long
async def test_a_car_starts_now_and_outlasts_all_its_neighbours(agents, mosquitto):
    """Its least power is above its share of 3. A slot lasts 3 s, and a heartbeat half a second."""
    agents.split(mosquitto.url, game=OUTLASTING)
    await agents.start(flags=["--serve", "--slot-seconds", 3, "--heartbeat", BEAT])

    async def lowest_power(seconds):
        powers, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            powers.append(wire.power("birch", CAR))
            await asyncio.sleep(BEAT / 10)
        return min(powers)

    def agreed():
        return [plans["birch"] for plans in wire.plans.values() if is_agreed(plans.get("birch"))]

    def is_agreed(plan):
        return plan and (plan["state"], plan["group"]) == ("agreed", 3)

    async with wired(mosquitto.url, OUTLASTING) as wire:
        await until(lambda: agreed() and agreed()[0]["from"] < time.time())
        said = {"ev": {"energy": 100, "leaves": 90, "mode": "now"}}
        wire.connection.publish([(f"{ROOT}input/birch", json.dumps(said).encode())])
        await until(lambda: wire.power("birch", CAR) > 6.99, 3 * BEAT)

        await until(lambda: agreed()[-2:][0]["devices"]["ev"]["charge"][0] > 6.99)
        await agents.kill("ash")
        assert await lowest_power(2 * 3) > 6.99
        await agents.kill("cedar")
        assert await lowest_power(8 * 3) > 6.99
        assert wire.plans[max(wire.plans)]["birch"]["state"] == "alone"


@pytest.mark.long
async def test_prices_a_limit_and_members_are_announced_and_no_other_node_is_touched(
    agents, mosquitto, tmp_path
):
    def announce(*flags):
        return asyncio.to_thread(cli, "announce", *flags)

    site = (
        agents.split(mosquitto.url, "--serve", game=STREET + HUNGRY % "dogwood").folder / "players"
    )
    await agents.start(flags=FLAGS)
    async with wired(mosquitto.url) as wire:
        wire.houses["dogwood"] = wire.hungry_house()
        await wire.plans_with(lambda plans: [p["state"] for p in plans.values()] == ["agreed"] * 4)
        hour = time.time() // 3600 * 3600
        times = [datetime.fromtimestamp(hour + 3600 * k, UTC).isoformat() for k in range(3)]
        prices = write(tmp_path / "prices.csv", "time,eur\n" + "".join(f"{t},5e5\n" for t in times))
        await announce("--site", site, "--price", prices, "--column", "eur", "--scale", 0.001)
        await announce("--broker", mosquitto.url, "--at-most", 5)
        wire.limit, planned = 5, max(wire.plans)
        await until(lambda: len(wire.plans.get(planned + 2, ())) == 4)
        assert all(plan["prices"]["grid"][0] >= 500 for plan in wire.plans[planned + 2].values())
        assert max(wire.draws[-10:]) <= 5.001
        wire.limit = LIMIT
        await announce("--site", site, "--price", "none", "--at-most", "none")

        await agents.kill("cedar")
        dogwood = agents.processes["dogwood"]
        agents.split(mosquitto.url, "--serve", game=STREET + HUNGRY % "elm")
        wire.houses["elm"] = wire.hungry_house()
        await agents.start("elm", flags=FLAGS)
        await wire.plans_with(lambda plans: plans.get("elm", {}).get("share") == {"grid": 0})
        assert "No answer yet from cedar" in (await announce("--members", site)).stdout
        plans = await wire.plans_with(lambda plans: plans.get("elm", {}).get("state") == "agreed")
        assert plans["elm"]["share"]["grid"] == pytest.approx(LIMIT / 4)
        assert (plans["elm"]["group"], plans["dogwood"]["share"]) == (3, {"grid": 0})
        await until(lambda: last_status(wire.heard, "dogwood")["reason"] == "it is not a member")
        assert [one.returncode for one in (agents.processes["ash"], dogwood)] == [None, None]


async def test_a_home_with_a_broker_of_its_own_keeps_its_plans_there_and_goes_on_alone(
    agents, mosquitto, tmp_path
):
    write(tmp_path / "prices.csv", "price\n0.2\n0.2\n")
    game = HEAD.replace("0.2,", '{ series = "prices.csv", column = "price" },') + HUNGRY % "birch"
    agents.split(mosquitto.url, game=game)
    with LocalBroker("mosquitto") as own:
        flags = ["--serve", "--slot-seconds", 1, "--home-broker", own.url]
        async with listening(mosquitto.url) as (_, shared), listening(own.url) as (home, heard):
            home.publish([(f"{ROOT}input/birch/ev/power", b"3")], retain=True)
            await agents.start(flags=flags)
            told = f"{ROOT}setpoint/birch/ev/charge"
            await until(lambda: (told, b"3") in heard)
            assert {topic.split("/")[2] for topic, _ in shared} <= {"heartbeat", "call", "status"}

            mosquitto.kill()
            home.publish([(f"{ROOT}input/birch/meter/power", b"9.5")])
            await until(lambda: (told, b"2.5") in heard)
            (copy,) = agents.file("birch").with_suffix(".files").glob("*.csv")
            copy.write_text(copy.read_text().replace("0.2", "900"))
            await until(lambda: any(b'"prices":{"grid":[900' in payload for _, payload in heard))
            agents.processes["birch"].send_signal(signal.SIGHUP)
            await until(lambda: agents.log("birch").count("has read its series again") == 2)
            agents.processes["birch"].terminate()
            assert await agents.codes() == [0]
