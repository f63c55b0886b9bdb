"""Input past a limit is refused before the slow work of reading it."""

import json
import zipfile

import openpyxl
import pytest
from click.testing import CliRunner

import nashmesh
from market_games import game, load_of
from nashmesh.cli import cli, simulate
from nashmesh.config import sizes
from support import write


@pytest.mark.parametrize(
    ("head", "part", "count", "message"),
    [
        ("x\n", "1\n", 2_000_001, "2,000,000 lines"),
        ("x", ",", 20_000_001, "20,000,000 cells"),
        ("x" + ",y" * 999 + "\n", "1\n", 20_001, "20,000,000 cells"),
        ("x", ",y", 20_000, "20,000 columns"),
        ('[{"x":1}', ",1", 5_000_000, "5,000,000 values"),
        ("<a>\n", "<x/>", 5_000_000, "5,000,000 values"),
    ],
    ids=["lines", "cells", "short rows", "columns", "json", "xml"],
)
def test_a_data_file_past_a_limit_is_refused(tmp_path, head, part, count, message):
    write(tmp_path / "a", head + part * count)
    with pytest.raises(nashmesh.InputError, match=f"more than the limit of {message}"):
        load_of(tmp_path, {"series": "a", "column": "x"})


def test_records_that_share_no_keys_are_refused_before_they_fill_a_table(tmp_path):
    write(tmp_path / "a", json.dumps([{"x": 1, f"k{k}": 1} for k in range(4_500)]))
    with pytest.raises(nashmesh.InputError, match="more than the limit of 20,000,000 cells"):
        load_of(tmp_path, {"series": "a", "column": "x"})


@pytest.mark.parametrize(
    ("part", "count", "message"),
    [
        ("<c>", 5_000_001, "5,000,000 cells"),
        ("</c></row>", 201_000, "200,000 rows"),
        ("<!DOCTYPE", 1, "can define entities"),
    ],
)
def test_a_workbook_is_refused_without_being_parsed(tmp_path, part, count, message):
    """Its sheet is no valid XML, so parsing it would give another error."""
    openpyxl.Workbook().save(tmp_path / "empty.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "empty.xlsx") as empty,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book,
    ):
        for name in empty.namelist():
            is_sheet = name.endswith("sheet1.xml")
            book.writestr(name, "<sheetData>" + part * count if is_sheet else empty.read(name))
    with pytest.raises(nashmesh.InputError, match=message):
        game({}, folder=tmp_path, player_table="a.xlsx")


def crowd(tmp_path, form, count):
    """Each player has a mistake, which is found only if the players are read."""
    top, names = 'kind = "market"\nmarkets.grid.price = 1\n', [f"p{k}" for k in range(count)]
    if form == "table":
        write(tmp_path / "a.csv", "name,load.powr\n" + "".join(f"{name},1\n" for name in names))
        return write(tmp_path / "g.toml", top + 'player_table = "a.csv"')
    if form == "json":
        document = {"kind": "market", "players": {name: {"lod": 1} for name in names}}
        return write(tmp_path / "g.json", json.dumps(document))
    above, line = {"headers": ("", "[players.{}]\n?\n"), "keys": ("[players]\n", "{} = ?\n")}[form]
    return write(tmp_path / "g.toml", top + above + "".join(map(line.format, names)))


@pytest.mark.parametrize("form", ["table", "json", "headers", "keys"])
@pytest.mark.parametrize(
    ("gigabytes", "count", "flags", "message"),
    [
        (
            0.8,
            1_501,
            [],
            "1501 players; without --batch and in 0.8 GB of memory, the limit is 1500",
        ),
        (0.8, 1_501, ["--batch"], None),
        (0.8, 1_500, [], None),
        (0.6, 1_700, ["--batch"], "1700 players; in 0.6 GB of memory, the limit is 1666"),
    ],
)
def test_players_are_counted_before_they_are_read(
    tmp_path, monkeypatch, form, gigabytes, count, flags, message
):
    monkeypatch.setattr(sizes, "memory", lambda: gigabytes * 1e9)
    monkeypatch.setattr("nashmesh.logs.configure", lambda style: None)
    monkeypatch.setattr("gc.set_threshold", lambda size: None)
    error = (
        CliRunner().invoke(simulate.command, [str(crowd(tmp_path, form, count)), *flags]).exception
    )
    assert isinstance(error, nashmesh.InputError)
    assert message in str(error) if message else "the limit is" not in str(error)


def test_no_memory_allows_more_agents_than_newton_can_add_up(tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "memory", lambda: 1e12)
    with pytest.raises(nashmesh.InputError, match="without --batch the limit is 65535"):
        nashmesh.Game.load(crowd(tmp_path, "keys", 65_536), batch=False)


@pytest.mark.parametrize(("size", "message"), [(2_000, "Invalid"), (2_001, "limit of 2000")])
def test_a_matrix_is_measured_before_the_file_is_parsed(tmp_path, size, message):
    path = write(tmp_path / "g.toml", f"[players.a]\nQ = [[{'1, ' * size}], ?]")
    with pytest.raises(nashmesh.InputError, match=message):
        nashmesh.load(path)


def test_running_out_of_memory_is_no_crash(monkeypatch):
    monkeypatch.setattr("nashmesh.logs.configure", lambda style: None)
    monkeypatch.setattr("nashmesh.cli.check.read_document", lambda path: bytearray(1 << 60))
    done = CliRunner().invoke(cli, ["check", "g.toml"])
    assert (done.exit_code, done.stderr[:21]) == (2, "error: out of memory:")
