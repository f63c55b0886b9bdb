import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import nashmesh
from market_games import STORED, game, solved
from nashmesh.cli import cli as command
from nashmesh.config.player_file import load_player
from nashmesh.config.split import write_player
from nashmesh.protocol.rounds import Traffic
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.solver.outcome import status
from support import cli, read_result, write


@pytest.mark.parametrize("name", ["community", "heating"])
def test_a_community_has_the_equilibrium_of_a_central_solver(name):
    right = json.loads((STORED / name / "game.expected.json").read_text())
    solution = nashmesh.solve(nashmesh.load(STORED / name / "game.toml"))
    assert (solution.result.algorithm, solution.status) == ("newton", "converged")
    assert solution.iterations <= 40
    assert solution.result.cost == approx(right["cost"], rel=1e-6)
    assert solution.markets["grid"] == {
        k: approx(v, abs=1e-6) for k, v in right["markets"]["grid"].items()
    }
    for player, buys in right["buys"].items():
        assert solution.buys[player]["grid"] == approx(buys, abs=1e-5)


def duopoly(**market):
    plant = {"generator": {"max": 100, "unit_cost": 2}}
    players = {"a": plant, "b": plant, "town": {"load": {"power": [12, 6]}}}
    return players, {"grid": {"price": 2, "slope": 1, **market}}


@pytest.mark.parametrize("algorithm", ["newton", "spprg-edge", "sprg"])
@pytest.mark.parametrize(
    ("takers", "market", "total", "price"),
    [
        (False, {}, [4, 2], [6, 4]),  # Cournot: each sells a third
        (True, {}, [0, 0], [2, 2]),
        (False, {"at_most": 3}, [3, 2], [6.5, 4]),  # each sells 4.5, so price − 2 = 4.5
        (False, {"at_least": 3}, [4, 3], [6, 3.5]),
        (False, {"equals": 1}, [1, 1], [7.5, 4.5]),
    ],
)
def test_every_algorithm_finds_the_textbook_prices(algorithm, takers, market, total, price):
    it = game(*duopoly(**market), periods=2, hours=0.25, price_takers=takers)
    solution = nashmesh.solve(it, algorithm=algorithm, tolerance=1e-6)
    assert solution.converged
    assert solution.markets["grid"] == {
        "total": approx(total, abs=1e-3),
        "price": approx(price, abs=1e-3),
    }
    assert solution.result.players["town"].pays == approx(0.25 * np.dot(price, [12, 6]), abs=1e-2)


def test_the_paper_s_algorithm_samples_an_uncertain_price_and_newton_takes_its_mean():
    it = game(*duopoly(price={"low": [1, 0], "high": [3, 4]}), periods=2)
    sampled = nashmesh.solve(it, algorithm="spprg-edge")
    assert sampled.result.players["a"].samples > 0
    assert sampled.markets["grid"]["total"] == approx([4, 2], abs=0.1)
    assert nashmesh.solve(it).markets["grid"]["total"] == approx([4, 2])


def test_newton_stays_the_default_beside_other_settings():
    assert game(*duopoly(), periods=2, solver={"seed": 3}).settings.algorithm == "newton"


def quarter_hours(unit):
    t = np.arange(96) / 4
    sun = np.maximum(np.sin((t - 6) * np.pi / 12), 0)
    players = {
        f"house{k}": {
            "load": {"power": unit * (0.6 + 0.4 * np.sin(t + k))},
            "solar": {"power": unit * 3 * k * sun},
            "battery": {
                "capacity": unit * 8,
                "power": unit * 3,
                "efficiency": 0.95,
                "wear": 0.01 / unit,
            },
            "ev": {"power": unit * 7, "energy": unit * 9, "arrives": 4 * k, "leaves": 30},
            "meter": {"import_fee": 0.05 / unit},
        }
        for k in range(3)
    }
    price = (0.2 + 0.1 * np.cos(t / 2)) / unit
    grid = {"price": price, "slope": 0.003 / unit**2, "at_most": 7 * unit, "at_least": -3 * unit}
    return solved(players, {"grid": grid}, periods=96, hours=0.25)


def test_ninety_six_periods_give_the_same_answer_in_watts_as_in_kilowatts():
    kilowatts, watts = quarter_hours(1), quarter_hours(1000)
    assert kilowatts.markets["grid"]["total"].max() == approx(7)
    assert watts.markets["grid"]["price"] * 1000 == approx(
        kilowatts.markets["grid"]["price"], abs=1e-6
    )
    for name, buys in kilowatts.buys.items():
        assert watts.buys[name]["grid"] / 1000 == approx(buys["grid"], abs=1e-4)


@pytest.mark.parametrize("algorithm", ["newton", "spprg-edge"])
def test_a_limit_with_a_risk_of_five_percent_is_broken_that_often_where_it_binds(algorithm):
    stds = np.array([[0.3, 0.6, 0.2], [0.4, 0.1, 0.5], [1.0, 0.7, 0.3]])
    car = {"power": 9, "energy": 5, "arrives": 0, "leaves": 3}
    players = {
        f"p{k}": {"load": {"power": {"mean": 1, "std": std}}, "ev": car}
        for k, std in enumerate(stds)
    }
    grid = {"price": [1, 2, 9], "slope": 0.01, "at_most": 11, "risk": 0.05}
    solution = nashmesh.solve(
        game(players, {"grid": grid}, periods=3), algorithm=algorithm, tolerance=1e-5
    )
    charging = sum(solution.devices[name]["ev"]["charge"] for name in players)
    loads = np.random.default_rng(0).normal(1, stds, (100_000, 3, 3)).sum(axis=1)
    assert (loads + charging > 11).mean(axis=0) == approx([0.05, 0.05, 0], abs=0.003)


def simulate(*arguments):
    return CliRunner().invoke(command, ["simulate", *map(str, arguments)])


def test_an_overloaded_community_says_which_market_and_periods(tmp_path):
    text = """kind = "market"
periods = 5
markets = { grid = { at_most = 50 }, feeder = { at_most = 5 } }
players.a = { markets = ["grid", "feeder"], load.power = [1, 4, 4, 1, 1] }
players.b = { markets = ["grid", "feeder"], ev = { power = 9, energy = 3, arrives = 1, leaves = 3 } }
"""
    done = simulate(write(tmp_path / "game.toml", text), "--out", tmp_path)
    assert done.exit_code == 1
    assert 'the market "feeder" in periods 1-2' in done.stdout
    assert read_result(tmp_path).conflict == {"feeder": [1, 2]}


def test_the_files_have_a_row_for_each_period_of_a_long_night_and_names_stay_text(tmp_path):
    text = """kind = "market"
periods = 3
start = 2026-10-25T01:00:00
timezone = "Europe/Berlin"
markets."=grid".price = [3, 1, 2]
players."[bold]@me".ev = { power = 2, energy = 3, arrives = 0, leaves = 3 }
"""
    done = simulate(write(tmp_path / "game.toml", text), "--out", tmp_path)
    assert "[bold]@me" in done.stdout and "=grid: price" in done.stdout
    prices, schedule = (
        list(csv.DictReader((tmp_path / name).read_text("utf-8-sig").splitlines()))
        for name in ("prices.csv", "schedule.csv")
    )
    assert [row["time"][11:] for row in prices] == [
        "01:00:00+02:00",
        "02:00:00+02:00",
        "02:00:00+01:00",
    ]
    assert [float(row["'=grid.price"]) for row in prices] == [3, 1, 2]
    assert [float(row["[bold]@me.ev.charge"]) for row in schedule] == approx([0, 2, 1], abs=1e-6)
    assert nashmesh.Solution.load(tmp_path).buys["[bold]@me"]["=grid"] == approx(
        [0, 2, 1], abs=1e-6
    )


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"periods": 10**9}, "periods: must be less than or equal to "),
        (
            {"periods": 1000, "markets": {str(k): {} for k in range(99)}},
            "markets × periods is 99000; the limit is",
        ),
        ({"markets": {"grid": {"at_most": 1, "equals": 1}}}, "markets.grid: give either equals"),
        ({"markets": {"grid": {"at_most": 1, "at_least": 2}}}, "at_least is above at_most"),
        ({"markets": {"grid": {"equals": 0, "risk": 0.1}}}, "risk needs at_most or at_least"),
        (
            {"markets": {"grid": {"slop": 1}}},
            'markets.grid: unknown key "slop" (did you mean "slope"?)',
        ),
        ({"markets": {"grid": {}, "gas": {"at_least": 1}}}, "markets.gas: no player uses it"),
        ({"start": "5.1.2027"}, "start: must be a date and time"),
        ({"start": "2027-03-28T02:30", "timezone": "Europe/Berlin"}, "the clocks skip it"),
        ({"timezone": "Europe/Berln"}, 'did you mean "Europe/Berlin"'),
        ({"timezone": "../../etc/passwd"}, "no time zone named"),
        ({"players": {}}, "give 1 to 200000 players"),
    ],
)
def test_what_is_wrong_with_a_game_is_named(top, message):
    with pytest.raises(nashmesh.InputError) as caught:
        game(**{"players": {"me": {"load": {"power": 1}}}, **top})
    assert message in str(caught.value)


def test_a_crowd_is_too_much_for_a_first_order_algorithm():
    crowd = game({f"p{k}": {"load": {"power": 1}} for k in range(101)}, {"grid": {"slope": 1}})
    with pytest.raises(nashmesh.InputError, match=r"101 players.*use --algorithm newton"):
        nashmesh.solve(crowd, algorithm="sprg")


def test_a_player_s_files_hold_only_its_own_data_and_give_the_same_trader(tmp_path):
    write(
        tmp_path / "day.csv",
        "zone;Zeit;price;ash;birch\nN;01.06.2027 00:00;1,5;11,25;77,75\nN;01.06.2027 01:00;2,5;-;88,75\nS;01.06.2027 00:00;9,5;99,75;99,75\nS;01.06.2027 01:00;9,5;99,75;99,75\n",
    )
    picked = '"{ zone = ""N"" }"'
    write(
        tmp_path / "who.csv",
        f"name,load.power.series,load.power.column,load.power.where,load.power.gaps,solar.power\nash,day.csv,ash,{picked},hold,1.125\nbirch,day.csv,birch,{picked},,6.875\n",
    )
    price = {"series": "day.csv", "column": "price", "where": {"zone": "N"}}
    whole = game(
        {},
        {"grid": {"price": price}},
        folder=tmp_path,
        player_table="who.csv",
        periods=4,
        hours=0.5,
        start="2027-06-01T00:00",
    )
    (tmp_path / "out").mkdir()
    write_player(whole.trader_files["ash"], whole.sources, tmp_path / "out" / "ash.toml")
    given = "".join(file.read_text() for file in (tmp_path / "out").rglob("*.*") if file.is_file())
    assert not [
        secret for secret in ("77", "88", "99", "9.5", "6.875", "who.csv") if secret in given
    ]
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    ash, *_ = load_player(tmp_path / "out" / "ash.toml")
    assert ash.stakes["grid"].offset.tolist() == [11.25] * 4
    assert ash.accounts.markets["grid"].price.tolist() == [1.5, 1.5, 2.5, 2.5]


def test_a_status_without_decisions_shows_no_total_that_is_one_player_s():
    players = {"a": {"load": {"power": 7}, "markets": ["grid", "own"]}, "b": {"load": {"power": 1}}}
    it = game(players, {"grid": {}, "own": {"at_most": 9}})
    run = Lockstep(it.traders, it.settings)
    assert set(run.run().markets) == {"grid", "own"}
    told = status(run.solvers[0], Traffic(0, 0), "done", decisions=False)
    assert {name: one.total for name, one in told.markets.items()} == {"grid": [approx(8)]}
    assert told.decisions is None


def test_agents_over_mqtt_end_with_the_bits_of_a_simulation(tmp_path):
    path = STORED / "community" / "game.toml"
    cli("run", path, "--out", tmp_path)
    assert read_result(tmp_path) == nashmesh.solve(nashmesh.load(path)).result


def test_only_a_player_with_a_device_of_its_own_gets_the_code_or_loads_cvxpy(tmp_path):
    whole = nashmesh.load(STORED / "heating" / "game.toml")
    for name in ("ash", "oak"):
        write_player(whole.trader_files[name], whole.sources, tmp_path / f"{name}.toml")
    assert [file.parent.name for file in tmp_path.rglob("*.py")] == ["oak.files"]
    assert "heating" in load_player(tmp_path / "oak.toml")[0].accounts.schedules
    script = (
        "import sys, pathlib; from nashmesh.config.player_file import load_player\n"
        "load_player(pathlib.Path('ash.toml'))\n"
        "print(sorted({'cvxpy', 'scipy', 'openpyxl'} & sys.modules.keys()))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "[]\n"
    )


@pytest.mark.parametrize("algorithm", ["newton", "spprg-edge"])
@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"hours": 0.5}, "hours"),
        ({"start": "2027-01-05T13:00"}, "start"),
        ({"timezone": "Europe/London"}, "start"),
        ({"start": "2027-01-05T11:00", "timezone": "Europe/London"}, None),
    ],
)
def test_players_must_mean_the_same_periods(algorithm, change, key):
    home = {"generator": {"max": 2, "unit_cost": 0.1, "quadratic_cost": 0.1}}
    tables = {
        "kind": "market",
        "periods": 2,
        "start": "2027-01-05T12:00",
        "timezone": "Europe/Berlin",
    }
    tables |= {
        "markets": {"grid": {"price": 0.3, "slope": 0.01}},
        "players": {"a": home, "b": home},
    }
    ours, theirs = nashmesh.Game(**tables), nashmesh.Game(**tables | change)
    settings = ours.settings.overridden(algorithm=algorithm)
    run = Lockstep([ours.members(settings)[0], theirs.members(settings)[1]], settings).run
    if key:
        with pytest.raises(nashmesh.InputError, match=f"a and b disagree on {key}"):
            run()
    else:
        assert run().converged
