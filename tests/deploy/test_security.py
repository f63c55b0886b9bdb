"""What `split --secure` sets up, against a real Mosquitto; and what crosses the wire."""

import asyncio
import re
import subprocess
import tomllib

import numpy as np
import pytest

from nashmesh.config.player_file import load_player
from nashmesh.deploy.credentials import Authority
from nashmesh.deploy.mosquitto import OBSERVER
from nashmesh.errors import RefusedError
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import LocalBroker, find_mosquitto, free_port
from nashmesh.mqtt.permissions import require_write_access
from servers import listens
from support import SMALL_MARKET, cli, latest_statuses, listening, need, simulated, until, write


@pytest.fixture
async def secured(agents):
    need(find_mosquitto(), "Mosquitto")
    port = free_port()
    agents.split(
        f"mqtts://127.0.0.1:{port}",
        "--secure",
        game=SMALL_MARKET.replace("companies.d]", 'companies."d/# é"]'),
    )
    config = agents.folder / "players" / "broker" / "mosquitto.conf"
    await agents.spawn("-c", config, program=[find_mosquitto()], log="broker")
    await until(lambda: listens(port))
    return agents


def login_of(agents, name):
    return load_player(agents.file(name))[2]


def flags_of(login):
    return [
        f"--{key.replace('_', '-')}={value}"
        for key, value in login
        if value and key not in ("url", "run_id")
    ]


async def test_a_secured_run_gives_the_same_result_and_logs_no_password(client, secured):
    script = secured.folder / "players" / "observer"
    files = {
        "password-file": "password",
        "ca-file": "ca.pem",
        "cert-file": "cert.pem",
        "key-file": "key.pem",
    }
    login = [f"--{flag}={script / name}" for flag, name in files.items()]
    watcher = await secured.spawn(
        "watch", "--broker", secured.url, "--username", OBSERVER, *login, log="watch"
    )
    await secured.start()
    await secured.finish_like(simulated(secured.game))
    assert await watcher.wait() == 0
    assert "not shared" in secured.log("watch")
    password = (secured.file("a").with_suffix(".secrets") / "password").read_text().strip()
    assert len(password) > 20
    assert password not in secured.log("a") + secured.file("a").read_text()


def refusal(agents, *flags, file=None):
    return cli(
        "agent", file or agents.file("a"), "--state", agents.state("a"), *flags, code=3, timeout=60
    ).stderr


def test_a_wrong_password_is_refused(client, secured, monkeypatch):
    monkeypatch.setenv("NASHMESH_PASSWORD", "hunter2")
    complaint = refusal(secured)
    assert "refused user 'a': wrong username or password" in complaint
    assert "hunter2" not in complaint
    right = "--password-file", login_of(secured, "a").password_file  # a flag beats the environment
    assert (
        "ok   login"
        in cli("agent", secured.file("a"), "--check", "--timeout", 1, *right, code=3).stdout
    )


def test_certificates_of_another_authority_are_refused_either_way(client, secured, tmp_path):
    Authority(tmp_path / "authority").enrol(tmp_path / "rogue", "a")
    assert "is not trusted" in refusal(secured, "--ca-file", tmp_path / "rogue" / "ca.pem")
    ours = (
        "--cert-file",
        tmp_path / "rogue" / "cert.pem",
        "--key-file",
        tmp_path / "rogue" / "key.pem",
    )
    assert "client certificate" in refusal(secured, *ours, "--timeout", 3)


def test_a_password_without_a_certificate_is_refused(client, secured):
    file = secured.file("a")
    write(file, re.sub(r"(cert|key)_file = .*\n", "", file.read_text()))
    assert "client certificate" in refusal(secured, "--timeout", 3)


def test_a_certificate_for_another_host_is_not_trusted(client, agents):
    need(find_mosquitto(), "Mosquitto")
    port = free_port()
    agents.split(f"mqtts://127.0.0.1:{port}", "--secure")
    folder = agents.folder / "players"
    Authority(folder / "authority").enrol_broker(folder / "broker", ["elsewhere.test"])
    with subprocess.Popen([find_mosquitto(), "-c", folder / "broker" / "mosquitto.conf"]) as broker:
        try:
            assert "mismatch" in refusal(agents)
        finally:
            broker.kill()


def test_an_agent_that_writes_as_another_player_is_told_so(client, secured):
    complaint = refusal(secured, *flags_of(login_of(secured, "c")))
    assert "does not authorise user 'c' to write to nashmesh/default/edge/a/b" in complaint


async def test_the_broker_is_asked_about_each_topic_however_long(secured):
    broker, run = Broker.from_settings(login_of(secured, "a")), "r" * 300
    await require_write_access(broker, [f"nashmesh/{run}/edge/a/b"] * 30)
    with pytest.raises(RefusedError, match=f"{run}/edge/a/c"):
        await require_write_access(broker, [f"nashmesh/{run}/edge/a/{to}" for to in "bc"])


async def test_a_broker_that_cannot_say_whether_we_may_write_does_not_stop_a_run(agents):
    with LocalBroker("embedded") as broker:  # it speaks only MQTT 3.1.1
        agents.split(broker.url)
        await agents.start(flags=["--check", "--timeout", 30])
        assert await agents.codes() == [0] * 4


async def test_a_player_can_neither_read_nor_write_the_edges_of_others(secured):
    logins = {name: listening(login_of(secured, name)) for name in "abc"}
    async with logins["a"] as (a, _), logins["b"] as (b, at_b), logins["c"] as (c, at_c):
        c.publish(
            [(f"nashmesh/r/{topic}", b"forged") for topic in ("edge/a/b", "status/b", "edge/c/a")]
        )
        c.publish([("nashmesh/r/edge/c/b", b"from c")])
        a.publish([("nashmesh/r/edge/a/b", b"from a")])
        await until(lambda: len(at_b) >= 2)
        b.publish([("nashmesh/r/status/b", b"of b"), ("nashmesh/r/edge/b/c", b"last")])
        await until(lambda: at_c and len(at_b) >= 3)
    assert sorted(payload for _, payload in at_b) == [b"from a", b"from c", b"of b"]
    assert at_c == [("nashmesh/r/edge/b/c", b"last")]


@pytest.mark.slow
async def test_check_reports_on_each_step_and_starts_no_run(client, secured):
    await secured.start("b")
    await until(lambda: "connected" in secured.log("b"))
    lines = (
        await asyncio.to_thread(cli, "agent", secured.file("a"), "--check", "--timeout", 2, code=3)
    ).stdout
    assert [line.partition(":")[0].split() for line in lines.splitlines()] == [
        *(["ok", step] for step in ("file", "broker", "TLS", "login")),
        ["ok", "neighbour", "b"],
        ["FAIL", "neighbour", "d/#", "é"],
    ]
    assert not secured.state("a").exists()
    wrong = await asyncio.to_thread(
        cli, "agent", secured.file("a"), "--check", "--seed", 5, "--timeout", 2, code=2
    )
    assert "disagree on seed" in wrong.stdout
    await secured.start("a", "c", "d/# é")
    await secured.finish_like(simulated(secured.game))


async def test_neighbours_can_check_each_other_before_any_agent_runs(secured):
    await secured.start(flags=["--check", "--timeout", 30])
    assert await secured.codes() == [0] * 4


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg"])
async def test_the_traffic_has_only_edges_and_statuses_and_no_cost_data(agents, broker, algorithm):
    game = SMALL_MARKET.replace("[companies.a]", "[companies.a]\nshare_decisions = true")
    agents.split(broker.url, "--algorithm", algorithm, "--max-iterations", 200, game=game)
    async with listening(broker.url) as (_, heard):
        await agents.start()
        await agents.codes()
        await until(
            lambda: {status["state"] for status in latest_statuses(heard).values()} == {"done"}
        )
    pairs = ["ab", "bc", "cd", "ad", "bd"]
    edges = {f"nashmesh/default/edge/{i}/{j}" for pair in pairs for i, j in (pair, pair[::-1])}
    assert {topic for topic, _ in heard} == edges | {
        f"nashmesh/default/status/{name}" for name in "abcd"
    }

    traffic = b"\n".join(payload for _, payload in heard)
    secrets = re.findall(r"\d\.\d{4,}", str(tomllib.loads(SMALL_MARKET)["companies"]))
    with np.errstate(all="ignore"):
        numbers = np.concatenate(
            [np.frombuffer(traffic[k:][: (len(traffic) - k) // 8 * 8]) for k in range(8)]
        )
        assert 0.9 in numbers  # a market's capacity, which is public: the search does find numbers
        for secret in secrets:
            assert not re.search(rf"(?<![\d.]){re.escape(secret)}0*(?!\d)".encode(), traffic)
            assert not (np.abs(np.abs(numbers) / float(secret) - 1) < 1e-12).any()
    assert not re.search(rb"cost|limits|profit", traffic)
    assert {name for name, status in latest_statuses(heard).items() if status["decisions"]} == {"a"}
