"""A report says which run it is about, whose part it is, and what it gives away."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner
from playwright.async_api import expect

import nashmesh
from browser import keep_picture
from market_games import game
from nashmesh.cli import cli
from nashmesh.report.exports import page as page_of
from nashmesh.report.overview import Overview
from nashmesh.results import Solution
from support import write

STREET = """
kind = "market"
periods = 2
start = 2027-01-12T22:00:00
timezone = "Asia/Tokyo"
{top}
markets.grid = {{ price = [0.1, 0.2], at_most = {limit} }}
players.ada.ev = {{ power = 3, energy = 4, arrives = 0, leaves = 2 }}
[players."Zoë 🚗"]
ev = {{ power = 1, energy = 2, arrives = 0, leaves = 2 }}
{own}
"""


@pytest.fixture(autouse=True)
def logs_stay_with_pytest(monkeypatch):
    monkeypatch.setattr("nashmesh.logs.configure", lambda style: None)


def street(tmp_path, limit=9, top="", own=""):
    return write(tmp_path / "street.toml", STREET.format(limit=limit, top=top, own=own))


def command(*words):
    return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)


async def test_a_new_run_replaces_the_report_of_the_last(page, tmp_path):
    out = tmp_path / "out"
    command("simulate", street(tmp_path), "--out", out)
    command("report", out)
    await page.goto((out / "report.html").as_uri())
    await expect(page.locator("#verdict")).to_have_text("converged")
    await expect(page.locator("#facts")).to_contain_text("residual")
    shown = command("simulate", street(tmp_path, limit=1), "--out", out).stdout
    await page.reload()
    await expect(page.locator("#verdict")).to_have_text("infeasible")
    occasion = r"street.toml · 2 h from 2027-01-12 22:00 · solved \d{4}-\d\d-\d\d \d\d:\d\d JST"
    await expect(page.locator("#occasion")).to_have_text(re.compile(occasion))
    await expect(page).to_have_title("street.toml · nashmesh")
    assert "residual" not in (await page.locator("main").inner_text()).lower() + shown
    await keep_picture(page, "infeasible.png")


def test_somebody_else_s_report_is_left_alone(tmp_path):
    own = write(tmp_path / "out" / "report.html", "<h1>Minutes</h1>")
    command("simulate", street(tmp_path), "--out", own.parent)
    assert own.read_text() == "<h1>Minutes</h1>"


def test_a_result_of_an_earlier_version_is_dated_by_its_file(tmp_path):
    nashmesh.solve(nashmesh.load(street(tmp_path))).save(tmp_path)
    players = json.loads((tmp_path / "status.json").read_bytes())["players"]
    write(tmp_path / "status.json", json.dumps({"format": 1, "players": players}))
    os.utime(tmp_path / "result.json", (0, 1_800_000_000))
    assert Overview.of_solution(Solution.load(tmp_path)).saved == "2027-01-15 17:00 JST"


async def test_one_agent_s_folder_is_shown_as_its_part(page, tmp_path):
    whole = nashmesh.solve(nashmesh.load(street(tmp_path)))
    (own,) = (one for one in whole.statuses if one.player == "ada")
    assert own.neighbours
    overview = Overview.of_solution(replace(whole, statuses=[own]))
    await page.goto(write(tmp_path / "r.html", page_of(overview)).as_uri())
    await expect(page.locator("#trouble")).to_contain_text(
        "only the part of ada in a game of 2 players"
    )
    await expect(page.locator("#findings h2").last).to_have_text("The bill of ada is 0.50")
    await expect(page.locator("#findings p").last).to_have_text("Not included: 1 other player.")
    assert "offline" not in await page.locator("main").inner_text()
    await keep_picture(page, "part.png")


@pytest.mark.parametrize(
    ("top", "own", "named"),
    [
        ("", "", None),
        ("", "share_decisions = false", "of Zoë 🚗, for whom"),
        ("share_decisions = false", "share_decisions = true", "of ada, for whom"),
    ],
)
def test_a_report_warns_of_decisions_that_a_player_does_not_share(
    tmp_path, caplog, top, own, named
):
    nashmesh.solve(nashmesh.load(street(tmp_path, top=top, own=own))).save(tmp_path)
    warned = command("report", tmp_path).stderr + caplog.text
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (named in warned and named in html) if named else "for whom" not in warned + html


@pytest.mark.parametrize(
    ("load", "detail"),
    [
        ([-2, 1], "grid falls to -2 against a lower limit of -2."),
        ([-1.5, 1], "grid falls to -1.5 against a lower limit of -2."),
        ([0, 4], "grid reaches 4 against a limit of 5."),
        (
            [-2, 5],
            "grid reaches 5 against a limit of 5, and falls to -2 against a lower limit of -2.",
        ),
    ],
)
def test_the_headline_names_the_limit_that_the_load_comes_nearest_to(load, detail):
    it = game({"a": {"load": {"power": load}}}, {"grid": {"at_least": -2, "at_most": 5}}, periods=2)
    assert Overview.of_solution(nashmesh.solve(it)).summary.findings[0].detail == detail


@pytest.mark.parametrize("encoding", ["", "cp1252"])
def test_json_is_valid_where_the_output_is_not_utf_8(tmp_path, encoding):
    bare = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYTHONIOENCODING": encoding,
    }
    write(tmp_path / "Zoë.csv", "x\n1\n1")
    path = street(tmp_path, own='load.power.series = "Zoë.csv"').rename(tmp_path / "Zoë.toml")
    words = [sys.executable, "-m", "nashmesh", "simulate", path, "--json", "--out", tmp_path]
    done = subprocess.run(words, env=os.environ | bare, capture_output=True, check=True)
    assert list(json.loads(done.stdout.decode("utf-8"))["players"]) == ["ada", "Zoë 🚗"]
