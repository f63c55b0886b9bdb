"""Costs are secrets like keys, and the scripts that install a node do what the docs say."""

import os
import subprocess
import sys
from importlib import metadata

import pytest
import yaml

import nashmesh
from nashmesh.config.player_file import load_player
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import find_mosquitto, free_port
from nashmesh.runtime.service import Service
from nashmesh.storage.state_folder import StateFolder
from servers import Server, result_of, split
from support import SMALL_MARKET, need, write

CODE = "def cheap(x, others, xi):\n    return x - 1\ndef dear(x, others, xi):\n    return x - 2\n"


def coded(folder, a, b):
    players = (
        f'[players.{name}]\ngradient = "{one}"\nlower = [0]\n'
        for name, one in zip("ab", (a, b), strict=True)
    )
    return write(folder / "game.toml", 'kind = "python"\n' + "".join(players))


@pytest.fixture
def market(tmp_path):
    return write(tmp_path / "game.toml", SMALL_MARKET)


def test_split_warns_of_code_that_reaches_another_player(tmp_path):
    out = tmp_path / "out"
    write(tmp_path / "costs.py", CODE)
    assert split(coded(tmp_path, "costs.py:cheap", "costs.py:cheap"), out) == ""
    warning = split(coded(tmp_path, "costs.py:cheap", "costs.py:dear"), out)
    assert "costs.py goes whole to a and b, who can all read cheap of a and dear of b" in warning

    write(tmp_path / "own.py", "from costs import cheap\n")
    warning = split(coded(tmp_path, "own.py:cheap", "costs.py:dear"), out)
    assert "costs.py goes whole to a and b, who can all read dear of b:" in warning

    write(tmp_path / "own.py", CODE)
    assert split(tmp_path / "game.toml", out).splitlines() == [
        f"warning: {out / 'a.files' / 'costs.py'} is not from this split, and may hold others' code: remove it"
    ]


def test_only_the_owner_reads_costs_and_each_container_is_that_owner(tmp_path):
    out = tmp_path / "out"
    write(tmp_path / "costs.py", CODE)
    write(out / "a.files" / "costs.py", "as an earlier split left it").chmod(0o644)
    for flags in (["--compose"], ["--compose", "--systemd"]):
        split(coded(tmp_path, "costs.py:cheap", "costs.py:cheap"), out, *flags)
    private = [path for pattern in ("*.toml", "*.files", "*.py") for path in out.rglob(pattern)]
    assert len(private) == 12
    assert {path.stat().st_mode & 0o077 for path in private} == {0}
    for folder in (out, out / "nodes" / "a"):
        service = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]["a"]
        (owner,) = {(folder / mount["source"]).stat().st_uid for mount in service["volumes"]}
        assert service["user"] == f"${{NASHMESH_UID:-{owner}}}"
        assert owner != 0


@pytest.mark.parametrize(("scheme", "algorithm"), [("mqtts", "newton"), ("wss", "sprg")])
async def test_a_secured_split_follows_the_prefix_the_ids_the_scheme_and_the_tree(
    tmp_path, market, scheme, algorithm
):
    need(find_mosquitto(), "Mosquitto")
    out, port = tmp_path / "out", free_port()
    urls = f"{scheme}://127.0.0.1:{port},mqtts://localhost:{free_port()}"
    flags = "--secure", "--broker", urls, "--topic-prefix", "site 7/x", "--client-id", "site"
    split(market, out, *flags, "--algorithm", algorithm, "--max-iterations", 30)
    config = "clientid_prefixes site-\n" + (out / "broker" / "mosquitto.conf").read_text()

    async def play(name):
        player, settings, where = load_player(out / f"{name}.toml")
        with StateFolder(tmp_path / name, player, settings, "r") as state:
            broker = Broker.from_settings(where)
            return await Service(player, settings, broker, state, run_id="r", timeout=30).run()

    with Server(find_mosquitto(), config, port):
        result = await result_of(map(play, "abcd"))
    assert (
        result
        == nashmesh.solve(nashmesh.load(market), algorithm=algorithm, max_iterations=30).result
    )
    rules = [line for line in (out / "broker" / "acl").read_text().splitlines() if "topic" in line]
    assert all(" site 7/x/nashmesh/+/" in rule for rule in rules)
    assert "'--topic-prefix=site 7/x'" in (out / "observer" / "watch.sh").read_text()


def rehearse(script, tmp_path, **answers):
    """Run a script among stand-ins for every command that could change this machine."""
    tools, calls = tmp_path / "tools", write(tmp_path / "calls", "")
    quiet = "apt-get chmod chown cp docker install mkdir mosquitto pip rm ss systemctl useradd"
    for name, body in {**dict.fromkeys(quiet.split(), ""), "id": "echo 0", **answers}.items():
        write(tools / name, f'#!/bin/sh\necho {name} "$@" >>"{calls}"\n{body}\n').chmod(0o755)
    copy = write(
        script.with_name("copy.sh"), script.read_text().replace("/opt/nashmesh/bin", str(tools))
    )
    environment = {"PATH": f"{tools}:{os.defpath}"}
    done = subprocess.run(["sh", copy], env=environment, capture_output=True, text=True)
    return done, calls.read_text()


@pytest.fixture
def site(tmp_path, market):
    split(market, tmp_path / "site", "--systemd", "--compose", "--broker", "mqtt://hub.local:1883")
    return tmp_path / "site"


@pytest.mark.parametrize(("bits", "extras"), [(64, "[fast]"), (32, "")])
def test_a_node_gets_our_numpy_and_uvloop_only_with_64_bits(tmp_path, site, bits, extras):
    python = f'exec "{sys.executable}" -c "import sys; sys.maxsize = 2**{bits - 1} - 1; $2"'
    done, calls = rehearse(site / "nodes" / "a" / "install.sh", tmp_path, python3=python)
    assert done.returncode == 0, done.stderr
    assert f".whl{extras} numpy=={metadata.version('numpy')} daqp==" in calls


def test_the_brokers_installer_names_a_port_that_is_taken(tmp_path, site):
    script = site / "broker" / "install.sh"
    done, calls = rehearse(script, tmp_path, ss="echo LISTEN")
    assert (done.returncode, "enable" in calls) == (2, False)
    assert "port 1883 is taken" in done.stderr
    done, calls = rehearse(script, tmp_path)
    assert done.stdout == "The broker is at mqtt://hub.local:1883\n"
    assert "systemctl enable --now nashmesh-broker" in calls


@pytest.mark.parametrize("has_plugins", [False, True])
def test_the_broker_gets_plugins_in_place_of_deprecated_options_where_it_has_them(
    tmp_path, market, monkeypatch, has_plugins
):
    plugins = tmp_path / "lib" / "aarch64-linux-gnu" / "mosquitto"
    if has_plugins:
        write(plugins / "mosquitto_acl_file.so", "")
    write(tmp_path / "tools" / "mosquitto", "").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'tools'}:{os.defpath}")
    split(market, tmp_path / "site", "--systemd", "--secure", "--broker", "mqtts://hub.local")
    broker, installed = tmp_path / "site" / "broker", tmp_path / "installed"
    copies = f'case "$4" in */mosquitto.conf) cat "$3" >"{installed}";; esac'
    done, _ = rehearse(broker / "install.sh", tmp_path, install=copies)
    assert done.returncode == 0, done.stderr
    for config in (installed.read_text(), (broker / "mosquitto.conf").read_text()):
        assert (f"plugin_load acl {plugins}/mosquitto_acl_file.so\n" in config) == has_plugins
        assert ("\nacl_file " in config) == ("\npassword_file " in config) == (not has_plugins)


def test_a_container_is_told_the_address_of_a_local_name(tmp_path, site):
    node = site / "nodes" / "a"
    write(node / ".env", "NASHMESH_SEED=4\nNASHMESH_ADDRESS_1=old\n")
    done, calls = rehearse(node / "up.sh", tmp_path, getent="echo 192.0.2.7 STREAM hub.local")
    assert "docker compose up -d" in calls
    assert (node / ".env").read_text().split() == [
        "NASHMESH_SEED=4",
        f"NASHMESH_UID={(node / 'player.toml').stat().st_uid}",
        "NASHMESH_ADDRESS_1=192.0.2.7",
    ]
    service = yaml.safe_load((node / "docker-compose.yml").read_text())["services"]["a"]
    assert service["extra_hosts"] == ["hub.local:${NASHMESH_ADDRESS_1:?start with ./up.sh}"]
    done, calls = rehearse(node / "up.sh", tmp_path, getent="exit 2")
    assert (done.returncode, "docker" in calls) == (3, False)
    assert "cannot find the address of hub.local" in done.stderr


def test_units_wait_for_the_clock_but_not_for_ever(site):
    units = [path.read_text() for path in site.rglob("*.service")]
    assert len(units) == 5
    assert all("timeout 60 /lib/systemd/systemd-time-wait-sync" in unit for unit in units)
