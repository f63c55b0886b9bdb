import filecmp
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
import yaml

import nashmesh
from nashmesh.config.laws import Law
from nashmesh.config.names import file_stems, slug
from nashmesh.config.player_file import load_player
from nashmesh.config.sources import Sources
from nashmesh.simulation.lockstep import Lockstep
from support import EXAMPLES, GAMES, MARKET, ROOT, SMALL_MARKET, cli, need, write

NAMES = [
    "Stadtwerke München",
    "a/b",
    "#1",
    "../x",
    "+",
    "A",
    "a",
    "broker",
    "no",
    "$HOME",
    "-v",
    "CON",
    "1.5",
    "é" * 100,
]


def named_game(folder):
    companies = "".join(
        f'[companies."{name}"]\nunit_cost = 1\nlimits = {{ "m/#" = 1 }}\n' for name in NAMES
    )
    return write(
        folder / "game.toml",
        f'kind = "cournot"\n[markets."m/#"]\nslope = 1\nintercept = 3\ncapacity = 1\n{companies}',
    )


def solve_from_files(folder, names):
    loaded = [load_player(folder / f"{stem}.toml") for stem in file_stems(names).values()]
    return Lockstep([player for player, *_ in loaded], loaded[0][1]).run()


@pytest.mark.parametrize(
    "path", [*GAMES.values(), EXAMPLES / "oligopoly.toml"], ids=lambda path: path.stem
)
def test_the_players_files_are_the_game(tmp_path, path):
    cli("split", path, "--out", tmp_path, "--max-iterations", 30)
    game = nashmesh.load(path)
    assert (
        solve_from_files(tmp_path, game.names).result
        == nashmesh.solve(game, max_iterations=30).result
    )


def test_a_file_holds_no_other_companys_costs_or_limits(tmp_path):
    cli("split", write(tmp_path / "game.toml", SMALL_MARKET), "--out", tmp_path / "out")
    companies = tomllib.loads(SMALL_MARKET)["companies"]
    for name in companies:
        text = (tmp_path / "out" / f"{name}.toml").read_text()
        for owner, table in companies.items():
            secrets = re.findall(r"\d\.\d{4,}", str(table))
            assert [secret in text for secret in secrets] == [owner == name] * len(secrets)
        assert "share_decisions" not in text


def test_a_player_gets_only_its_own_columns_of_the_data(tmp_path):
    cli("example", "csv_market", "--out", tmp_path)
    cli("split", tmp_path / "csv_market.toml", "--out", tmp_path / "out")
    game = nashmesh.load(tmp_path / "csv_market.toml")
    right = nashmesh.solve(game)
    (tmp_path / "demand.csv").unlink()
    assert (tmp_path / "out" / "peaker.files" / "data1.csv").read_text().startswith("south\n")
    assert solve_from_files(tmp_path / "out", game.names).result == right.result


@pytest.mark.parametrize(
    ("text", "mean"),
    [("south\n1\n4\n", 2.5), ("south\n1\nnan\n4\n", 2.5), ("south;x\n1,5;0\n", 1.5)],
)
def test_a_players_copy_of_the_data_may_be_edited(tmp_path, text, mean):
    write(tmp_path / "a.files" / "data1.csv", text)
    law = Law(csv="a.files/data1.csv", column="south")
    assert Sources(tmp_path).uncertain([law]).mean == pytest.approx([mean])


@pytest.mark.slow
def test_any_name_stays_text_in_files_services_and_topics(tmp_path):
    game, out = named_game(tmp_path), tmp_path / "deep" / "out"
    cli("split", game, "--out", out, "--compose", "--secure")
    assert list(out.parent.iterdir()) == [out]
    assert (out / "Stadtwerke München.toml").is_file()
    assert len({path.name.lower() for path in out.glob("*.toml")}) == len(NAMES)
    services = yaml.safe_load((out / "docker-compose.yml").read_text())["services"]
    assert len(services) == len(NAMES) + 3
    for name in NAMES:
        assert re.fullmatch(r"[a-z0-9][a-z0-9_-]*", slug(name))
        source = services[slug(name)]["volumes"][0]["source"]
        assert "$" not in source.replace("$$", "")
        assert load_player(out / source.replace("$$", "$"))[0].name == name
    assert (
        cli("run", game, "--json", "--workers", 2).stdout == cli("simulate", game, "--json").stdout
    )


def test_split_never_replaces_a_users_own_file(tmp_path):
    game = write(tmp_path / "a.toml", SMALL_MARKET)
    assert "was not written by" in cli("split", game, "--out", tmp_path, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["a.toml"]
    assert game.read_text() == SMALL_MARKET


def test_splitting_again_keeps_the_credentials(tmp_path):
    arguments = "split", GAMES["rotation"], "--out", tmp_path, "--secure"
    cli(*arguments)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.secrets/*")}
    cli(*arguments)
    assert len(before) == 8
    assert {path: path.read_bytes() for path in before} == before
    assert {path.stat().st_mode & 0o777 for path in before} == {0o600}


def test_the_committed_compose_files_are_current(tmp_path):
    players = "coordinator_free_config/players"
    cli("split", MARKET, "--out", tmp_path / players, "--compose", "--checkout", tmp_path)
    written = [str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()]
    assert len(written) == len(list((ROOT / players).iterdir())) + 2 == 22
    assert filecmp.cmpfiles(tmp_path, ROOT, written, shallow=False)[1:] == ([], [])
    assert MARKET.read_text() == cli("example", "market").stdout


def test_each_container_sees_its_own_file_and_the_broker_is_closed():
    project = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    services = project["services"]
    for name in nashmesh.load(MARKET).names:
        (mount,) = services[name]["volumes"]
        assert mount["source"].endswith(f"/{name}.toml")
        assert mount["read_only"]
    assert "volumes" not in services["observer"]
    assert "healthcheck" in services["broker"]
    assert [name for name, service in services.items() if "ports" in service] == ["web"]
    assert project["networks"]["default"]["internal"]


def test_a_node_installs_cvxpy_if_its_player_needs_it_and_no_central_solver(tmp_path):
    game = ROOT / "tests" / "games" / "markets" / "heating" / "game.toml"
    cli("split", game, "--out", tmp_path, "--systemd", "--compose")
    needs = {
        name: "model" in str(table)
        for name, table in tomllib.loads(game.read_text())["players"].items()
    }
    assert set(needs.values()) == {True, False}
    for name, needed in needs.items():
        for file, extra in (("install.sh", "extras=model\n"), ("Dockerfile", "web,model]")):
            text = (tmp_path / "nodes" / name / file).read_text()
            assert (extra in text, "cvxpy==" in text) == (needed, needed)
    with zipfile.ZipFile(next(tmp_path.rglob("*.whl"))) as wheel:
        (text,) = (wheel.read(name).decode() for name in wheel.namelist() if "METADATA" in name)
    required = set(re.findall(r"^Requires-Dist: (\w+)", text, re.M))
    assert "numpy" in required
    assert not required & {"clarabel", "iotcore"}


def test_a_nodes_folder_holds_its_own_things_only_and_systemd_accepts_its_unit(tmp_path):
    game = write(
        tmp_path / "game.toml", SMALL_MARKET.replace("companies.d]", 'companies."%n $(d)"]')
    )
    out = tmp_path / "out"
    cli(
        "split",
        game,
        "--out",
        out,
        "--systemd",
        "--secure",
        "--compose",
        "--broker",
        "mqtts://hub.test",
    )
    node = out / "nodes" / "a"
    assert {path.name for path in node.iterdir() if path.suffix != ".whl"} == {
        *("player.toml", "player.secrets", "install.sh", "nashmesh-a.service"),
        *("docker-compose.yml", "Dockerfile", ".dockerignore", "up.sh"),
    }
    player, _, broker = load_player(node / "player.toml")
    assert (player.name, player.share_decisions, broker.url) == ("a", False, "mqtts://hub.test")
    assert (node / "player.secrets" / "password").read_text() == (
        out / "a.secrets" / "password"
    ).read_text()
    assert not list((out / "broker").glob("*.toml"))

    need(sys.platform == "linux" and shutil.which("systemd-analyze"), "systemd-analyze")
    units = list(out.rglob("*.service"))
    verified = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), verified.returncode) == (5, 0)
    assert "nashmesh" not in verified.stderr
    for script in out.rglob("*.sh"):
        subprocess.run(["sh", "-n", script], check=True)
