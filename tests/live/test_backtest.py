"""`nashmesh backtest`, on sites so small that their figures can be worked out by hand."""

import csv
import json

import pytest

from nashmesh.errors import InputError
from nashmesh.simulation.site.backtest import BacktestOptions, backtest
from support import cli, write

SITE = """\
kind = "market"
periods = 4
hours = 0.25
units = { power = "kW", money = "€" }
markets.grid = { price = { series = "series.csv", column = "price" }, at_most = 10 }
[players.ash]
load = { power = { series = "series.csv", column = "load" } }
ev = { power = 8, energy = 2, arrives = 0, leaves = 4, delay_cost = 0 }
[players."<b>=birch"]
ev = { power = 8, energy = 2, arrives = 0, leaves = 4, delay_cost = 0 }
"""
HOUR = 1 / 24


def site(folder, loads=(1,) * 12, text=SITE):
    """In each hour, energy costs 0.4 for the first half and 0.1 for the second."""
    rows = "".join(f"{0.4 if k % 4 < 2 else 0.1},{load}\n" for k, load in enumerate(loads))
    write(folder / "series.csv", "price,load\n" + rows)
    return write(folder / "site.toml", text)


def stays(folder, *rows):
    return write(folder / "stays.csv", "\n".join(["name,arrives,leaves,energy", *rows]))


def test_the_command_and_the_report_set_nashmesh_beside_both_baselines(tmp_path):
    """The load costs 0.25 an hour. The cars' 4 kWh cost 0.4 if they wait, and 1.6 if they do not."""
    done = cli("backtest", site(tmp_path), "--days", 2 * HOUR, "--out", tmp_path / "out")
    assert "It would have saved" in done.stdout
    every = json.loads((tmp_path / "out/backtest.json").read_text())["controllers"]
    figures = {
        name: [one[key] for key in ("bill", "missing", "peak", "longest_overload")]
        for name, one in every.items()
    }
    assert figures == {
        "nashmesh": pytest.approx([1.3, 0, 9, 0], abs=0.02),
        "uncontrolled": pytest.approx([3.7, 0, 17, 900], abs=0.02),
        "first_come": pytest.approx([3.7, 0, 9.8, 0], abs=0.02),
    }
    assert every["nashmesh"]["bills"] == pytest.approx({"ash": 0.9, "<b>=birch": 0.4}, abs=0.02)
    cli("report", tmp_path / "out", "--csv")
    page = (tmp_path / "out/report.html").read_text()
    assert "first_come" in page and "&lt;b&gt;=birch" in page and "<b>" not in page
    rows = csv.DictReader((tmp_path / "out/controllers.csv").read_text("utf-8-sig").splitlines())
    assert {row["controller"]: float(row["bill"]) for row in rows} == pytest.approx(
        {name: one["bill"] for name, one in every.items()}
    )


def test_energy_that_a_car_misses_is_charged_at_the_mean_price(tmp_path):
    """The limit leaves the cars 2 of their 4 kWh. All 5 kWh then cost the mean of 0.25."""
    path = site(tmp_path, text=SITE.replace("at_most = 10", "at_most = 3"))
    ours = backtest(path, BacktestOptions(days=HOUR)).controllers["nashmesh"]
    assert (ours.missing, ours.bill) == pytest.approx((2, 1.25), abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(("forecast", "is_surprised"), [("day-before", True), ("perfect", False)])
def test_nodes_expect_the_load_of_the_day_before(tmp_path, forecast, is_surprised):
    """On the second day, a load takes the whole limit in the cheap hours, for which cars waited.

    Cars that foresee it must start as soon as they arrive, though they were full just before.
    """
    text = SITE.replace("hours = 0.25", "hours = 6").replace("energy = 2", "energy = 40")
    path = site(tmp_path, [1, 1, 1, 1, 1, 1, 10, 10], text)
    ours = backtest(path, BacktestOptions(days=2, forecast=forecast)).controllers["nashmesh"]
    assert ours.missing == pytest.approx(80 if is_surprised else 0, abs=0.2)


def test_replayed_stays_replace_those_of_the_file(tmp_path):
    replayed = stays(tmp_path, "ash,1.5,8,3", "ash,8,9,1.5")
    result = backtest(site(tmp_path), BacktestOptions(days=3 * HOUR), replayed)
    assert result.wanted == pytest.approx(3 + 1.5 + 3 * 2)
    assert result.controllers["nashmesh"].missing == pytest.approx(0, abs=0.05)


@pytest.mark.long
def test_workers_and_rarer_plans_come_to_the_same_bill(tmp_path):
    """A day's load costs 6. Its cars wait, and their 80 kWh cost 8."""
    text = SITE.replace("hours = 0.25", "hours = 6").replace("energy = 2", "energy = 40")
    options = BacktestOptions(days=4, workers=2, plan_every=2)
    result = backtest(site(tmp_path, [1] * 16, text), options)
    assert result.controllers["nashmesh"].bill == pytest.approx(4 * 14, abs=0.1)
    assert result.wanted == 4 * 80


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["ash,4,2,1"], "line 2: the car leaves before it arrives"),
        (["ash,0,4,1", "asch,0,4,1"], 'line 3: no player named "asch" .*did you mean "ash"'),
        (["ash,0,4,-1"], "line 2: energy must be a number, and not negative"),
        (["ash,0,1,30"], "line 2: its energy of 30 cannot be charged in its stay"),
        (["ash,0,4,1", "ash,3,5,1"], "lines 2 and 3: two stays of one car overlap"),
        (["ash,2027-01-05 18:00,8,1"], "dates need the game's `start`"),
        (["ash,400,404,1"], "none of its stays begins within the days"),
    ],
)
def test_a_stay_that_makes_no_sense_is_named_before_the_start(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        backtest(
            site(tmp_path),
            BacktestOptions(days=HOUR),
            stays(tmp_path, *rows),
            on_progress=pytest.fail,
        )


def test_a_series_that_is_too_short_is_named_before_the_start(tmp_path):
    said = cli("backtest", site(tmp_path), "--days", 30, code=2).stderr
    assert "series.csv" in said and "30 day(s)" in said
