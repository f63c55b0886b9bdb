"""A car's keys for its charger, the flags, and what `split` makes of them."""

import re
import subprocess
import sys

import pytest
import yaml

import nashmesh
from nashmesh.config.player_file import load_player, open_player
from nashmesh.integrations.ocpp.configuration import Configuration
from servers import split
from support import cli, write

GAME = """\
kind = "market"
periods = 4
[markets.grid]
price = [0.1, 0.2, 0.3, 0.4]
slope = 0.01
at_most = 30
[players.a]
ev = { power = 11, energy = 13, arrives = 0, leaves = 4, charger = "box 1" }
[players.b]
load = { power = 1 }
"""
SECOND = '\nvan = { type = "ev", power = 11, energy = 0, arrives = 0, leaves = 4, charger = "box 1" }\n[players.b]'


def configuration(folder, text=GAME, address="127.0.0.1:9000", passwords=None):
    split(write(folder / "game.toml", text), folder / "out")
    path = folder / "out" / "a.toml"
    return Configuration.read(open_player(path, lambda own: own)[0], path, address, passwords)


@pytest.mark.parametrize(("keys", "least"), [("", 4.14), (", phases = 1, volts = 240, min_power = 1.4", 1.44), (", min_power = 5", 5)])  # fmt: skip
def test_a_car_at_a_charger_is_never_planned_below_six_amperes(tmp_path, keys, least):
    text = GAME.replace('"box 1"', f'"box 1"{keys}').replace("energy = 13", "energy = 1")
    result = nashmesh.solve(nashmesh.load(write(tmp_path / "game.toml", text))).result
    assert min(
        one for one in result.players["a"].devices["ev"]["charge"] if one > 1e-6
    ) == pytest.approx(least)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power = 11", "power = 3.7", "is `phases` right"),
        ("power = 11", "power = 11, min_power = 1.38", "4.14 kW on 3 phase"),
        ("power = 11", "power = 11, phases = 4", "phases"),
        ("box 1", "a/b", "without / or :"),
        ("box 1", "", "the charger's id"),
        ("\n[players.b]", SECOND, 'ev and van both name the charger "box 1"'),
        ("[players.a]", "[players.a]\nchargers.box1.password = false", 'no car names the charger "box1" .did you mean "box 1"'),
        ("[players.a]", '[players.a]\nchargers."box 1".password = "x"', "belong in --ocpp-password-file"),
        ("[players.a]", '[players.a]\nchargers."box 1".profile_seconds = 0', "profile_seconds"),
        ("[players.a]", '[players.a]\ncards = "04A2"', "must be a list of ids"),
        ("[players.a]", "[players.a]\ncards = [1234]", "in quotes"),
        ("[players.a]", '[players.a]\ncards = ["ab", "AB"]', "twice"),
        ("[players.a]", '[players.a]\ncards = [" "]', "printable characters"),
        ("[players.a]", "[players.a]\ncards.ab.leaves = 7", "a time of day"),
        ("[players.a]", "[players.a]\ncards.ab.enrgy = 7", 'did you mean "energy"'),
        ("[players.b]", '[players.b]\ncards = ["ab"]', "cards need a car that names its charger"),
        ("periods = 4", 'periods = 4\nunits = { power = "W" }', "must be in kW"),
    ],
)  # fmt: skip
def test_a_wrong_charger_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(nashmesh.InputError, match=message):
        configuration(tmp_path, GAME.replace(old, new))


@pytest.mark.parametrize(
    "address", ["9000", ":9000", "localhost:", "ws://localhost:9000", "localhost:99999"]
)
def test_a_wrong_address_is_refused(tmp_path, address):
    with pytest.raises(nashmesh.InputError, match="give HOST:PORT"):
        configuration(tmp_path, address=address)


@pytest.mark.parametrize("address", ["0.0.0.0:9000", "[::]:9000", "pi.local:9000"])
def test_off_loopback_a_password_is_required(tmp_path, address):
    with pytest.raises(nashmesh.InputError, match="chargers need passwords"):
        configuration(tmp_path, address=address)


def test_one_charger_may_go_without_a_password_and_the_others_still_need_theirs(tmp_path):
    text = GAME.replace("[players.a]", '[players.a]\nchargers."box 1".password = false')
    assert configuration(tmp_path, text, "0.0.0.0:9000").passwords == {}
    text = text.replace("\n[players.b]", SECOND.replace("box 1", "box 2"))
    with pytest.raises(nashmesh.InputError, match="chargers need passwords"):
        configuration(tmp_path, text, "0.0.0.0:9000")
    passwords = write(tmp_path / "passwords", "secret\n")
    assert configuration(tmp_path, text, "0.0.0.0:9000", passwords).passwords == {"box 2": "secret"}


@pytest.mark.parametrize(
    ("cards", "listed"), [("[]", []), ('["a.b", "0042"]', ["a.b", "0042"]), ("{ x = { leaves = 07:00:00 } }", ["x"])]
)  # fmt: skip
def test_cards_reach_only_their_own_players_file(tmp_path, cards, listed):
    configuration(tmp_path, GAME.replace("[players.a]", f"[players.a]\ncards = {cards}"))
    a, b = (open_player(tmp_path / "out" / f"{one}.toml", lambda own: own)[0] for one in "ab")
    assert (list(a.player.cards), b.player.cards) == (listed, None)


def test_an_unknown_habit_is_refused_with_the_nearest(tmp_path):
    flags = "--ocpp", "127.0.0.1:9000", "--habit", "car-sleep"
    assert (
        'did you mean "car-sleeps"' in cli("chargers", tmp_path / "a.toml", *flags, code=2).stderr
    )


@pytest.mark.parametrize(
    "data", [b"secret\n", b"other:x\r\n\r\nbox 1: secret", "box 1:secret".encode("utf-16")]
)
def test_password_files_are_read_as_people_save_them(tmp_path, data):
    (tmp_path / "passwords").write_bytes(data)
    assert configuration(tmp_path, passwords=tmp_path / "passwords").passwords == {
        "box 1": "secret"
    }


@pytest.mark.parametrize("text", ["", "box 1:\n", "box 2:secret\n"])
def test_a_charger_without_its_password_is_named(tmp_path, text):
    with pytest.raises(nashmesh.InputError, match="add the line box 1:PASSWORD"):
        configuration(tmp_path, passwords=write(tmp_path / "passwords", text))


def test_split_gives_a_node_its_chargers_passwords_and_keeps_them(tmp_path):
    game, out = write(tmp_path / "game.toml", GAME), tmp_path / "site"
    found = []
    for _ in range(2):
        split(game, out, "--serve", "--secure", "--systemd")
        path = out / "nodes" / "a" / "player.toml"
        file = open_player(path, lambda own: own)[0]
        found.append(Configuration.read(file, path, "0.0.0.0:9000", None).passwords["box 1"])
    assert found[0] == found[1]
    assert re.fullmatch("[0-9a-f]{32}", found[0])
    holders = [
        one for one in out.rglob("*") if one.is_file() and found[0].encode() in one.read_bytes()
    ]
    assert {one.parent for one in holders} == {out / "a.secrets", path.with_suffix(".secrets")}
    assert {one.stat().st_mode & 0o077 for one in holders} == {0}
    for name in "ab":
        node = out / "nodes" / name
        assert (
            "NASHMESH_OCPP=0.0.0.0:9000" in (node / f"nashmesh-{name}.service").read_text()
        ) == (name == "a")
        extras = re.search("^extras=(.*)", (node / "install.sh").read_text(), re.MULTILINE)[1]
        assert ("ocpp" in extras.split(",")) == (name == "a")


def test_a_trial_in_compose_has_a_simulated_charger_that_sees_only_its_own_home(tmp_path):
    flags = "--serve", "--slot-seconds", 5, "--compose", "--meters"
    split(write(tmp_path / "game.toml", GAME), tmp_path / "out", *flags)
    services = yaml.safe_load((tmp_path / "out" / "docker-compose.yml").read_text())["services"]
    assert [name for name in services if "chargers" in name] == ["chargers.a"]
    assert "--ocpp=0.0.0.0:9000" in services["a"]["command"]
    assert [one["source"] for one in services["chargers.a"]["volumes"]] == [
        "./a.toml",
        "./a.secrets",
    ]


def test_a_live_agent_imports_no_integration_unasked():
    script = "import sys, nashmesh.cli.agent, nashmesh.cli.serve_agent; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "nashmesh.live.io.service" in loaded
    assert not re.search("integrations|ocpp|websockets|jsonschema", loaded)


@pytest.mark.parametrize("name", ["chargers", "cards"])
def test_a_device_may_still_have_the_name_of_a_key_for_chargers(tmp_path, name):
    text = f'kind = "market"\nmarkets.grid.price = 1\nplayers.a.{name} = {{ type = "load", power = 5 }}'
    cli("split", write(tmp_path / "game.toml", text), "--out", tmp_path / "site")
    player = load_player(tmp_path / "site" / "a.toml")[0]
    assert player.stakes["grid"].offset.tolist() == [5]
