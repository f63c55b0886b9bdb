"""`nashmesh run`: real processes and a real broker."""

import asyncio
import json
import os
import signal
import socket
import struct
import sys
from pathlib import Path

import pytest

from nashmesh.mqtt.local_broker import LocalBroker, free_port
from nashmesh.results import Result
from support import (
    GAMES,
    MARKET,
    SMALL_MARKET,
    cli,
    errors,
    expected,
    long,
    read_result,
    simulated,
    until,
    write,
)

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
ENDLESS = ("--tolerance", 0, "--max-iterations", 10**8)


@pytest.mark.parametrize(
    ("client", "broker_kind"),
    [
        pytest.param("aiomqtt", "mosquitto", marks=pytest.mark.slow),
        ("gmqtt", "embedded"),
        long("aiomqtt", "embedded"),
        long("gmqtt", "mosquitto"),
    ],
    indirect=True,
)
def test_run_and_simulate_agree_bit_for_bit_on_the_market(
    tmp_path, monkeypatch, client, broker_kind
):
    monkeypatch.setenv("NASHMESH_LOCAL_BROKER", broker_kind)
    done = cli("run", MARKET, "--out", tmp_path / "run")
    cli("simulate", MARKET, "--out", tmp_path / "simulate")
    for name in ("result.json", "history.json", "decisions.csv"):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "simulate" / name).read_bytes()
    assert max(errors(read_result(tmp_path / "run"), expected("electricity_market"))) < 1e-2
    assert "20 players in 20 processes on mqtt://127.0.0.1:" in done.stderr
    rows = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if line}
    assert rows["m1"] == ["0.5680", "0.5680", "2.614", "1.037"]  # 3 − 0.679 × 0.568 = 2.614
    assert float(rows["c01"][-1]) == pytest.approx(0.1136 * (2.6143 - 1.5), rel=1e-2)


@pytest.mark.parametrize("algorithm", ["sprg", "spprg", long("spfb"), long("sfbf"), "seg"])
@pytest.mark.slow
def test_every_algorithm_runs_over_a_broker(algorithm):
    flags = GAMES["ev_charging"], "--algorithm", algorithm, "--json", "--tolerance", 0.01
    assert cli("run", *flags, "--workers", 2).stdout == cli("simulate", *flags).stdout


def test_a_run_without_an_equilibrium_exits_with_1_and_keeps_its_result(tmp_path):
    game = write(tmp_path / "game.toml", GAMES["dispatch"].read_text().replace("420", "700"))
    assert "infeasible" in cli("run", game, "--out", tmp_path, code=1).stdout
    assert read_result(tmp_path).status == "infeasible"


@pytest.mark.parametrize("command", ["run", "simulate"])
@pytest.mark.slow
def test_injected_faults_are_reported_and_change_nothing(tmp_path, client, command):
    game = write(tmp_path / "game.toml", SMALL_MARKET)
    faults = "--loss 0.05 --duplicate 0.1 --delay 0.002 --crashes 3 --partitions 1 --broker-restarts 1 --outage 0.3"
    done = cli(command, game, "--json", "--out", tmp_path, *faults.split())
    assert Result.model_validate_json(done.stdout) == simulated(game)
    assert "3 crash(es), 1 broker restart(s)" in done.stderr
    counters = json.loads((tmp_path / "faults.json").read_text())["counters"]
    assert (
        min(
            counters[key]
            for key in ("injected_loss", "injected_duplicate", "injected_cut", "resent")
        )
        > 0
    )


def test_a_crash_is_revived_where_a_kill_gives_a_positive_exit_code_as_on_windows(tmp_path):
    code = "import os\nkill = os.kill\nos.kill = lambda pid, number: os._exit(15) if pid == os.getpid() else kill(pid, number)\n"
    write(tmp_path / "costs.py", code + "def gradient(x, others, xi):\n    return x - 1\n")
    player = '[players.{}]\ngradient = "costs.py:gradient"\nlower = [0]\n'
    game = write(tmp_path / "g.toml", 'kind = "python"\n' + player.format("a") + player.format("b"))
    faults = "--crashes", 1, "--fault-window", 5, "--outage", 0.1
    assert "1 crash(es)" in cli("run", game, *faults).stderr


def test_an_unreachable_broker_is_named(client):
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert cli("run", MARKET, "--broker", url, "--timeout", 1, code=3).stderr == (
        f"error: cannot reach the broker at {url}: connection refused (tried for 1 s)\n"
    )


def descendants(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found += [child := int(stat.parent.name), *descendants(child)]
        except OSError:
            continue
    return found


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def agent_processes(launcher):
    return [
        pid
        for pid in descendants(launcher.pid)
        if Path(f"/proc/{pid}/comm").read_text().startswith("nashmesh-")
    ]


@linux_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_however_the_launcher_ends_no_process_is_left(
    agents, monkeypatch, tmp_path, broker_kind, number
):
    monkeypatch.setenv("NASHMESH_LOCAL_BROKER", broker_kind)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    launcher = await agents.spawn("run", GAMES["dispatch"], *ENDLESS, log="run")
    await until(lambda: len(agent_processes(launcher)) == 6)
    family = descendants(launcher.pid)
    launcher.send_signal(number)
    assert await asyncio.wait_for(launcher.wait(), 30) == (-9 if number == signal.SIGKILL else 130)
    await until(lambda: not any(map(alive, family)), 20)
    assert number == signal.SIGKILL or (
        "interrupted" in agents.log("run") and not list(tmp_path.glob("nashmesh-*"))
    )


@linux_only
async def test_a_run_in_the_background_under_nohup_survives_a_hangup_and_obeys_sigterm(agents):
    def as_a_shell_would():
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)

    launcher = await agents.spawn(
        "run", GAMES["dispatch"], *ENDLESS, log="run", preexec_fn=as_a_shell_would
    )
    await until(lambda: len(agent_processes(launcher)) == 6)
    launcher.send_signal(signal.SIGHUP)
    lines = agents.log("run").count("iteration")
    await until(lambda: agents.log("run").count("iteration") > lines + 1, 30)
    launcher.terminate()
    assert await asyncio.wait_for(launcher.wait(), 30) == 130


@linux_only
@pytest.mark.slow
async def test_an_agent_killed_from_outside_is_started_again(agents, tmp_path):
    flags = GAMES["dispatch"], "--tolerance", 0, "--max-iterations", 2500
    launcher = await agents.spawn("run", *flags, "--out", tmp_path / "out", log="run")
    await until(lambda: len(agent_processes(launcher)) == 6)
    os.kill(agent_processes(launcher)[2], signal.SIGKILL)
    assert await launcher.wait() == 1
    assert read_result(tmp_path / "out") == simulated(*flags, code=1)


@linux_only
def test_the_private_broker_listens_on_loopback_only(broker_kind):
    with LocalBroker(broker_kind) as broker:
        sockets = {str(fd.readlink()) for fd in Path(f"/proc/{broker._process.pid}/fd").iterdir()}
        tables = [path for path in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")) if path.exists()]
        rows = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
        addresses = [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    loopback = struct.unpack("=I", socket.inet_aton("127.0.0.1"))[0]
    assert addresses == [f"{loopback:08X}:{broker.port:04X}"]


@pytest.mark.slow
async def test_two_runs_on_one_broker_keep_apart(agents, broker, tmp_path):
    runs = [
        await agents.spawn(
            "run",
            GAMES["ev_charging"],
            "--broker",
            broker.url,
            "--seed",
            seed,
            "--out",
            tmp_path / seed,
            log=seed,
        )
        for seed in "12"
    ]
    assert await asyncio.gather(*(run.wait() for run in runs)) == [0, 0]
    for seed in "12":
        assert read_result(tmp_path / seed) == simulated(GAMES["ev_charging"], "--seed", seed)
