"""Bad files get a message that names the cause; untidy ones give the same result as tidy ones."""

import json
import tomllib

import pytest

import nashmesh
from nashmesh.config import documents
from support import EXAMPLES, SMALL_MARKET, cli, write

RIVER = (EXAMPLES / "river_basin.toml").read_text()
MISTAKES = [
    (SMALL_MARKET, "unit_cost = 1.234567", "unit_cots = 1", 'companies.a: unknown key "unit_cots" (did you mean "unit_cost"?)'),
    (SMALL_MARKET, "unit_cost = 1.234567", "", 'companies.a: the key "unit_cost" is missing'),
    (SMALL_MARKET, "north = 1.3579", "nort = 1", 'companies.a.limits: no market named "nort" (did you mean "north"?)'),
    (SMALL_MARKET, "slope = 0.7", "slope = nan", "markets.north.slope: must be a finite number, not nan"),
    (SMALL_MARKET, "north = 1.3579", "north = nan", "companies.a.limits.north: must be"),
    (SMALL_MARKET, "{ mean = 3, std = 0.5 }", "nan", "markets.north.intercept: must be a finite number"),
    (SMALL_MARKET, "slope = 0.7", "slope = -1", "markets.north.slope: must be greater than or equal to 0"),
    (SMALL_MARKET, "slope = 0.7", 'slope = "0.7"', "markets.north.slope: must be a number, not '0.7'"),
    (SMALL_MARKET, "slope = 0.7", "slope = true", "markets.north.slope: must be a number, not True"),
    (SMALL_MARKET, "slope = 0.7", "slope = 1e200", "markets.north.slope: must lie within ±1e+30"),
    (SMALL_MARKET, "slope = 0.7", "slope = 0,7", "slope = 0,7; write decimals with a point"),
    (SMALL_MARKET, ", std = 0.5", "", "markets.north.intercept: give a number, { mean, std }"),
    (SMALL_MARKET, "std = 0.5", "sdt = 0.5", 'unknown key "sdt" (did you mean "std"?)'),
    (SMALL_MARKET, "low = 2", "low = 5", "markets.south.intercept: low is above high"),
    (SMALL_MARKET, "{ north = 1.3579 }", "{}", "companies.a.limits: must not be empty"),
    (SMALL_MARKET, '"cournot"', '"carnot"', 'kind: must be one of "cournot", "quadratic", "python"'),
    (SMALL_MARKET, 'kind = "cournot"', "format = 2", "format: this version of nashmesh reads format 1, not 2"),
    (SMALL_MARKET, "companies.a]", 'companies."a\\u001b"]', "must not have control characters"),
    (SMALL_MARKET, "1.4321 }", '1 }\n[graph]\nedges = [["a", "b"], ["c", "d"]]', 'not connected: no path leads from "a" to "c", "d"'),
    (SMALL_MARKET, "1.4321 }", '1 }\n[graph]\nedges = [["a", "e"]]', 'graph.edges[0]: no player named "e"'),
    (SMALL_MARKET, "1.4321 }", '1 }\n[graph]\nedges = [["a", "b", 0]]', "weight must be a positive number"),
    (SMALL_MARKET, "1.4321 }", '1 }\n[graph]\nedges = [["a", "a"]]', 'joins "a" to itself'),
    (SMALL_MARKET, "1.4321 }", '1 }\n[solver]\nalgorithm = "fast"', "solver.algorithm: must be 'spprg-edge'"),
    (RIVER, "c = [-2.9]", "c = [1, 2]", "players.p1: c has length 2, but the player has 1 variable(s)"),
    (RIVER, "p2 = [[0.01]], p3", "p2 = [[1, 2]], p3", 'players.p1.C.p2: has 2 column(s), but "p2" has 1'),
    (RIVER, "C = { p2", "C = { p9", 'players.p1.C: no player named "p9"'),
    (RIVER, "station1 = [3.25]", "station3 = [1]", 'players.p1.uses: no constraint named "station3"'),
    (RIVER, "at_most = 100", "at_most = 1\nequals = 2", "give exactly one of at_most, at_least and equals"),
    (RIVER, "c = [-2.9]", "c = [1]\nupper = [-1]", "players.p1: lower[0] = 0 leaves no room below -1"),
    (RIVER, "c = [-2.9]", "c = [1]\nlocal = [{ row = [1], at_most = -1 }]", "p1: no point meets both"),
    (RIVER, "c = [-2.9]", 'c = { csv = "none.csv", column = "x" }', "none.csv: no such file"),
]  # fmt: skip


@pytest.mark.parametrize(("text", "old", "new", "message"), MISTAKES, ids=[m[3] for m in MISTAKES])
def test_a_mistake_is_named_with_its_place(tmp_path, text, old, new, message):
    assert old in text
    path = write(tmp_path / "game.toml", text.replace(old, new))
    with pytest.raises(nashmesh.InputError) as caught:
        nashmesh.solve(nashmesh.load(path))
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "holds no tables"),
        (b"PK\x03\x04\x00\xff\xfe\x81" * 20, "not a text file"),
        (b"a = " + b"[" * 100_000, "nested more than 32 levels deep"),
        (b"a = " + b"[" * 40 + b"]" * 40, "nested more than 32 levels deep"),
        (b"a." * 100_000 + b"a = 1", "nested more than 32 levels deep"),
        (b'{"a":' * 100_000, "nested more than 32 levels deep"),
        (b'{"kind": "cournot", "kind": "python"}', 'the key "kind" is given twice'),
        (
            b'kind = "cournot"\n' + b"".join(b"[companies.c%d]\n" % k for k in range(200_001)),
            "the limit is 200000",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_past_the_limits_are_refused(tmp_path, content, message):
    (tmp_path / "game.toml").write_bytes(content)
    with pytest.raises(nashmesh.InputError, match=message):
        nashmesh.load(tmp_path / "game.toml")


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "game.toml").open("wb") as file:
        file.truncate((documents.MAX_FILE_MB << 20) + 1)
    with pytest.raises(nashmesh.InputError, match="larger than the limit of 32 MB"):
        nashmesh.load(tmp_path / "game.toml")


NAMED = SMALL_MARKET.replace("companies.a]", 'companies."Stadtwerke München"]')


@pytest.mark.parametrize(
    "content",
    [
        *(
            NAMED.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        NAMED.replace("\n", "\r\n").encode(),
        NAMED.replace("\n", "\r").encode(),
        json.dumps(tomllib.loads(NAMED)).encode("utf-16"),
    ],
    ids=range(9),
)
def test_however_a_game_was_saved_it_is_the_same_game(tmp_path, content):
    (tmp_path / "saved.toml").write_bytes(content)
    assert (
        nashmesh.load(tmp_path / "saved.toml").file
        == nashmesh.load(write(tmp_path / "g.toml", NAMED)).file
    )


def test_a_guessed_code_page_is_mentioned(tmp_path):
    (tmp_path / "game.toml").write_bytes(NAMED.encode("cp1252"))
    assert "names are read as cp1252" in cli("simulate", tmp_path / "game.toml").stderr


@pytest.mark.parametrize("command", ["run", "simulate", "check", "compare", "agent"])
def test_every_command_reports_a_missing_file_in_one_line(command):
    assert (
        cli(command, "missing.toml", code=2).stderr
        == "error: missing.toml: no such file or directory\n"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tolerance", "nan"], "--tolerance: input should be a finite number"),
        (["--max-iterations", "0"], "--max-iterations: input should be greater than or equal to 1"),
        (["--loss", "1"], "--loss: input should be less than 1"),
        (["--broker", "localhost:1883"], "no broker URL"),
        (["--broker", "mqtt://me:secret@localhost"], "keep credentials out"),
        (
            ["--broker", "mqtt://127.0.0.1:1", "--broker-restarts", "1"],
            "only on the private broker",
        ),
    ],
)
def test_a_bad_flag_is_named(flags, message):
    complaint = cli("run", EXAMPLES / "rotation.toml", *flags, code=2).stderr
    assert message in complaint
    assert "secret" not in complaint


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    game = write(tmp_path / "game.toml", RIVER + '[solver]\nalgorithm = "seg"\n')

    def algorithm(*flags):
        return json.loads(cli("simulate", game, "--json", *flags).stdout)["algorithm"]

    monkeypatch.setenv("NASHMESH_ALGORITHM", "")
    assert algorithm() == "seg"
    monkeypatch.setenv("NASHMESH_ALGORITHM", "sprg")
    assert algorithm() == "sprg"
    assert algorithm("--algorithm", "spprg") == "spprg"
