"""Missed bands, cooling, least runs and stays between periods, against HiGHS and by hand."""

import re

import pytest
from pytest import approx

import nashmesh
from market_games import alone, game
from nashmesh.checking.on_off import schedule_exists
from nashmesh.results import Result, read_record
from random_houses import best_of, random_street
from support import ROOT, cli, long

GAMES = ROOT / "tests" / "games" / "devices"
PUMP = {"power": 2, "cop": 2, "inertia": 4, "loss": 0, "outside": 0, "low": 20, "high": 22}
"""At full power it warms the house by one degree an hour."""
COOLING = {"cooling_power": 2, "cooling_cop": 2}


def solved_file(name):
    site = nashmesh.load(GAMES / f"{name}.toml")
    return site, nashmesh.solve(site)


@pytest.mark.parametrize("path", sorted(GAMES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_game_costs_what_its_first_line_says(path):
    right = float(re.match(r"# home pays (\S+)", path.read_text())[1])
    site, solution = solved_file(path.stem)
    assert (solution.status, solution.result.players["home"].bill) == (
        "converged",
        approx(right, abs=1e-5),
    )
    assert nashmesh.verify(site, solution).problems == []


@pytest.mark.parametrize(
    ("kind", "players", "seeds", "gap"),
    [
        ("band", 1, range(8), 1e-3),
        ("cooling", 1, range(6), 1e-3),
        ("car", 1, range(4), 1e-3),
        ("car least", 1, [21], 0.05),
        ("cooling runs", 1, [1], 0.05),
        long("band", 1, range(8, 60), 1e-3),
        long("cooling", 1, range(6, 60), 0.01),
        long("car least", 4, range(20), 0.05),
        long("runs", 1, range(30), 0.05),
        long("cooling runs", 1, range(2, 30), 0.05),
        long("runs", 4, range(5), 0.05),
    ],
)
def test_random_devices_keep_their_rules_and_come_near_the_optimum(kind, players, seeds, gap):
    for seed in seeds:
        site = random_street(seed, kind, players, 12 if players > 1 else None, players > 1)
        best, result = best_of(site), nashmesh.solve(nashmesh.Game(**site)).result
        assert (result.status == "converged") == (best is not None), seed
        if best is not None:
            miss, cost = best_of(site, result)
            assert miss <= 1.005 * best[0] + 1e-4, seed
            if "runs" not in kind or best[0] < 1e-6:  # docs/markets.md promises no more for runs
                assert cost <= best[1] + gap * max(abs(best[1]), 0.1), seed
            said = [one for home in result.players.values() for one in home.missed_bands or ()]
            assert sum(one.degree_hours for one in said) == approx(miss, abs=0.01), seed


def test_a_missed_band_is_in_the_result_and_on_the_terminal(tmp_path):
    shown = cli("simulate", GAMES / "setback.toml", "--out", tmp_path).stdout
    too_warm = [4 + 17 * 0.98**hours - 18 for hours in (4, 5)]  # with the pump off throughout
    assert f"up to {too_warm[0]:.3g}° above `high`" in " ".join(shown.split())
    result = read_record(Result, tmp_path / "result.json")
    (missed,) = result.players["home"].missed_bands
    assert (missed.periods, missed.below) == ([3, 4], 0)
    assert (missed.above, missed.degree_hours) == approx((too_warm[0], sum(too_warm)))


def test_a_hot_house_cools_as_fast_as_it_can_and_never_heats_meanwhile():
    pump = PUMP | COOLING | {"temperature": 24.5}
    schedule = alone({"heat_pump": pump}, [9, 9, 9, 1]).devices["me"]["heat_pump"]
    assert schedule["temperature"] == approx([23.5, 22.5, 22, 22], abs=1e-5)
    site = game({"me": {"heat_pump": pump | {"temperature": 21.5}}}, {"grid": {"price": -1}})
    schedule = nashmesh.solve(site).devices["me"]["heat_pump"]
    assert min(schedule["power"][0], schedule["cooling"][0]) < 1e-6


def test_a_run_that_is_under_way_goes_on_whatever_the_price():
    pump = PUMP | {"temperature": 20, "min_power": 1, "min_run": 3, "heating_for": 1}
    assert alone({"heat_pump": pump}, [9, 9, 9]).buys["me"]["grid"] == approx([1, 1, 0], abs=1e-6)


def changed(name, **changes):
    site, solution = solved_file(name)
    home = solution.result.players["home"]
    x = home.x.copy()
    for place, value in changes.pop("x", {}).items():
        x[place] = value
    home = home.model_copy(update={"x": x, **changes})
    result = solution.result.model_copy(update={"players": {"home": home}})
    return "; ".join(nashmesh.verify(site, result).problems)


def test_verify_names_what_a_heat_pump_or_a_car_does_wrong():
    assert "does not say by how much home.heat_pump misses" in changed("setback", missed_bands=[])
    assert "from the equilibrium" in changed("setback", x={0: 4.0})
    assert "heats and cools at once in period 0" in changed("cooling", x={0: 1.0, 6: 1.0})
    assert "from the equilibrium" in changed("stay_between_periods", x={0: 11.0, 1: 4.8333333})


@pytest.mark.parametrize(
    ("powers", "problem"),
    [([0.5, 1, 0], "below its min_power"), ([1, 0, 1], "stops before its min_run is over")],
)
def test_verify_names_a_run_that_is_too_weak_or_too_short(powers, problem):
    pump = PUMP | {"temperature": 20, "min_power": 1, "min_run": 2}
    site = game({"me": {"heat_pump": pump}}, {"grid": {"price": 1}}, periods=3)
    result = nashmesh.solve(site).result
    me = result.players["me"]
    me = me.model_copy(update={"x": [*powers, *me.x[3:]]})
    found = nashmesh.verify(site, result.model_copy(update={"players": {"me": me}}))
    assert problem in found.problems[0]


@pytest.mark.parametrize(("min_run", "exists"), [(1, True), (2, False)])
def test_a_run_that_the_limit_has_no_room_for_is_no_schedule(min_run, exists):
    pump = PUMP | {"temperature": 20, "low": [20.2, 20, 20], "min_power": 1, "min_run": min_run}
    grid = {"price": 1, "at_most": [2, 0.5, 2]}
    site = game({"me": {"heat_pump": pump}}, {"grid": grid}, periods=3)
    assert schedule_exists(site.traders) is exists
    assert nashmesh.solve(site).status == ("converged" if exists else "no_schedule")


def test_a_state_of_charge_in_the_file_sets_the_energy():
    car = {"power": 50, "capacity": 60, "soc": 30, "target": 80, "arrives": 0, "leaves": 1}
    assert alone({"ev": car}, [1]).buys["me"]["grid"] == approx([30])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cooling_power": 2}, "cooling_power needs cooling_cop"),
        (COOLING | {"cooling_cop": 0}, "cooling_cop must be above 0"),
        ({"min_run": 1}, "min_run needs min_power"),
        ({"min_power": 3}, r"min_power \(3\) is above power \(2\)"),
        (COOLING | {"power": 4, "min_power": 3}, "is above cooling_power"),
        ({"heating_for": 1, "cooling_for": 1}, "cannot have been doing both"),
    ],
)
def test_a_bad_key_of_a_heat_pump_is_named(keys, message):
    with pytest.raises(nashmesh.InputError, match=message):
        game({"me": {"heat_pump": PUMP | {"temperature": 21} | keys}})
