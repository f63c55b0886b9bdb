"""`serve`, `meters` and `split --serve`."""

import asyncio
import json
import re
from collections import defaultdict
from contextlib import AsyncExitStack

import pytest
import yaml

import nashmesh
from nashmesh.config.player_file import load_player
from nashmesh.deploy.mosquitto import LOGIN_FILES, OBSERVER
from nashmesh.deploy.serving import OPERATOR
from nashmesh.errors import RefusedError
from nashmesh.mqtt.local_broker import find_mosquitto, free_port
from nashmesh.settings import BrokerSettings
from servers import Server, split
from support import SMALL_MARKET, cli, listening, need, until, write

GAME = """\
kind = "market"
periods = 4
[markets.grid]
price = [0.1, 0.3, 0.2, 0.4]
slope = 0.01
at_most = 6
[players.a]
load = { power = 1 }
battery = { capacity = 5, power = 2 }
inputs = { "load.power" = { topic = "a/watts", scale = 0.001 }, "battery.wear" = { topic = "wear" } }
[players.b]
load = { power = 1 }
ev = { power = 4, energy = 4, arrives = 0, leaves = 3 }
inputs = { "load.power" = { topic = "wear" } }
"""


@pytest.fixture
def game(tmp_path):
    return write(tmp_path / "game.toml", GAME)


def allowance(slots, slot, name):
    """Without a plan for the slot, that is the firm one of its last plan; beyond it, its share."""
    last = max((k for k in slots if k <= slot and name in slots[k]), default=None)
    if last is None:
        return 3
    plan = slots[last][name]
    return plan["allowance"]["grid"] if last == slot else [*plan["ahead"]["grid"][slot - last :], 3][0]  # fmt: skip


async def test_serve_keeps_the_limit_through_a_crash_and_takes_the_meters_inputs(
    agents, broker, game, tmp_path
):
    where = "--broker", broker.url
    await agents.spawn("meters", *where, "--arrivals", 1, log="meters")
    await until(lambda: "connected" in agents.log("meters"))
    flags = "--slot-seconds", 2, "--slots", 5, "--crashes", 1, "--outage", 0.1, "--out", tmp_path
    async with listening(broker.url, ["nashmesh/+/status/+"]) as (_, heard):
        serving = await agents.spawn("serve", game, *where, *flags, log="serve")
        assert await serving.wait() == 0, agents.log("serve")
    log, slots = agents.log("serve"), defaultdict(dict)
    assert "1 crash(es)" in log
    assert re.search(r"from [\d:]+: 2 agreed; grid -?[\d.]+ of 6.00 allowed at 0\.\d+", log)
    for plan in map(json.loads, (tmp_path / "plans.jsonl").read_text().splitlines()):
        slots[plan["slot"]][plan["player"]] = plan
        assert sum(allowance(slots, plan["slot"], name) for name in "ab") <= 6 + 1e-9
    assert log.count("\nfrom ") == len(slots) >= 5
    assert "b: ev arrives" in agents.log("meters")
    statuses = [json.loads(payload) for _, payload in heard]
    assert {one["player"] for one in statuses if one.get("counters", {}).get("inputs_taken")} == {
        "a",
        "b",
    }


async def test_serve_prints_plans_until_it_is_stopped(agents, game):
    serving = await agents.spawn("serve", game, "--json", "--workers", 1, log="serve")
    # Late in the hour a player has two plans at once, so counting them would not do.
    await until(lambda: all(f'"player": "{name}"' in agents.log("serve") for name in "ab"))
    serving.terminate()
    assert await serving.wait() == 0
    plans = [json.loads(line) for line in agents.log("serve").splitlines() if line[0] == "{"]
    assert {(plan["player"], plan["until"] - plan["from"]) for plan in plans} == {
        ("a", 3600),
        ("b", 3600),
    }


def test_only_a_market_can_be_served(tmp_path):
    game = write(tmp_path / "game.toml", SMALL_MARKET)
    assert 'only a game of kind "market"' in cli("serve", game, code=2).stderr


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (SMALL_MARKET, ["--serve"], 'only a game of kind "market"'),
        (GAME, ["--serve", "--algorithm", "sprg"], "plans with newton"),
        (GAME, ["--slot-seconds", 5], "needs --serve"),
        (GAME, ["--serve", "--meters"], "needs --serve and --compose"),
        (GAME.replace("a/watts", "nashmesh/default/plan/b"), ["--serve", "--secure"], "own topics"),
        (GAME.replace("a/watts", "x\\nuser b"), ["--serve", "--secure"], "cannot hold the topic"),
    ],
    ids=range(6),
)
def test_split_refuses_what_could_not_serve_and_writes_nothing(tmp_path, text, flags, message):
    with pytest.raises(nashmesh.InputError, match=message):
        split(write(tmp_path / "game.toml", text), tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


def test_units_and_containers_serve_for_good_and_keep_their_state(tmp_path, game):
    split(game, tmp_path, "--serve", "--slot-seconds", 5, "--systemd", "--compose", "--secure")
    node = tmp_path / "nodes" / "a"
    assert (
        "/var/lib/nashmesh/a --serve --slot-seconds=5.0\n"
        in (node / "nashmesh-a.service").read_text()
    )
    project = yaml.safe_load((node / "docker-compose.yml").read_text())
    service = project["services"]["a"]
    assert service["command"][-4:] == ["--state", "/state/agent", "--serve", "--slot-seconds=5.0"]
    assert service["restart"] == "unless-stopped"
    assert {"type": "volume", "source": "state-a", "target": "/state"} in service["volumes"]
    assert list(project["volumes"]) == ["state-a"]
    broker = yaml.safe_load((tmp_path / "broker" / "docker-compose.yml").read_text())
    assert broker["services"]["broker"]["ports"] == ["8883:8883", "8884:8884"]


async def test_each_login_reaches_its_own_topics_and_no_others(tmp_path, game):
    need(find_mosquitto(), "Mosquitto")
    out, port, homes_port = tmp_path / "out", free_port(), free_port()
    split(game, out, "--serve", "--secure", "--broker", f"mqtts://127.0.0.1:{port}")
    config = (out / "broker" / "mosquitto.conf").read_text()
    config = config.replace(f"listener {port + 1} ", f"listener {homes_port} ")
    door = f"mqtts://127.0.0.1:{homes_port}"

    def home(name):
        folder = out / "homes" / name
        files = {"password_file": str(folder / "password"), "ca_file": str(folder / "ca.pem")}
        return BrokerSettings(url=door, username=(folder / "username").read_text().strip(), **files)

    logins = {name: load_player(out / f"{name}.toml")[2] for name in "ab"}
    files = {key: str(out / "observer" / name) for key, name in LOGIN_FILES.items()}
    logins["observer"] = logins["a"].overridden(username=OBSERVER, **files)
    files = {key: str(out / "operator" / name) for key, name in LOGIN_FILES.items()}
    logins["operator"] = logins["a"].overridden(username=OPERATOR, **files)
    logins |= {"home a": home("a"), "home b": home("b"), "common": home("@common")}
    passes = {  # topic: who writes it, and who reads it
        "nashmesh/r/call/a": ("a", {"a", "b"}),
        "nashmesh/r/pool/a/b": ("a", {"b"}),
        "nashmesh/r/plan/a": ("a", {"a", "home a"}),
        "nashmesh/r/setpoint/a/battery/charge": ("a", {"home a"}),
        "nashmesh/r/input/a": ("home a", {"a"}),
        "nashmesh/r/input/b/ev/energy": ("home b", {"b"}),
        "nashmesh/r/status/b": ("b", {"b", "observer", "operator"}),
        "nashmesh/r/heartbeat/a": ("a", {"a", "b"}),
        "nashmesh/r/share/b": ("b", {"a", "b", "operator"}),
        "nashmesh/r/members": ("operator", {"a", "b", "operator"}),
        "nashmesh/r/market/grid/price": ("operator", {"a", "b", "operator"}),
        "nashmesh/r/market/grid/at_most": ("operator", {"a", "b", "operator"}),
        "nashmesh/r/market/grid/power": ("operator", {"a", "b", "operator"}),
        "a/watts": ("home a", {"a"}),
        "wear": ("common", {"a", "b"}),
    }
    wanted = {(topic, by, to) for topic, (by, readers) in passes.items() for to in readers}
    with Server(find_mosquitto(), config, port):
        async with AsyncExitStack() as stack:
            ends = {
                name: await stack.enter_async_context(listening(one))
                for name, one in logins.items()
            }

            def passed():
                return {
                    (topic, by.decode(), to)
                    for to, (_, heard) in ends.items()
                    for topic, by in heard
                }

            for name, (connection, _) in ends.items():
                connection.publish([(topic, name.encode()) for topic in passes])
            await until(lambda: passed() >= wanted, 30)
            await asyncio.sleep(0.2)
        assert passed() == wanted
        with pytest.raises(RefusedError):  # a player's password alone opens nothing
            async with listening(
                home("a").overridden(username="a", password_file=logins["a"].password_file)
            ):
                pass
