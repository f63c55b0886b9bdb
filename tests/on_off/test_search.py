"""Schedules that keep the on/off rules, against HiGHS and against answers worked out by hand."""

import json

import numpy as np
import pytest
from pytest import approx

import nashmesh
from market_games import game
from nashmesh.simulation.faults import Event, Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from random_sites import judge, optimum, random_site
from support import ROOT, cli, long, read_result, simulated, write

SITES = ROOT / "tests" / "games" / "sites"
CAR = {"power": 11, "min_power": 4.14, "arrives": 0}


def alone(devices, price):
    solution = nashmesh.solve(game({"me": devices}, {"grid": {"price": price}}, periods=len(price)))
    assert solution.converged
    return solution


@pytest.mark.parametrize("path", sorted(SITES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_small_site_gets_its_integer_optimum(path):
    site = nashmesh.load(path)
    solution = nashmesh.solve(site)
    (price,) = {tuple(one.accounts.markets["grid"].price) for one in site.traders}
    cost = solution.result.cost + solution.markets["grid"]["total"] @ price
    right = json.loads(path.with_suffix(".expected.json").read_text())
    assert (solution.status, cost) == ("converged", approx(right["cost"], abs=1e-5))
    assert nashmesh.verify(site, solution).problems == []


@pytest.mark.parametrize("seeds", [range(5), long(range(5, 35))], ids=["some", "more"])
def test_on_random_sites_no_rule_is_broken_and_no_verdict_is_false(seeds):
    for seed in seeds:
        site = random_site(seed)
        best, result = optimum(site), nashmesh.solve(nashmesh.Game(**site)).result
        if best is None:
            assert result.status in ("infeasible", "no_schedule"), seed
            continue
        assert result.status == "converged", seed
        cost = judge(site, result)
        assert cost is not None and cost <= best + 0.1 * max(abs(best), 0.5), seed
        if result.on_off:
            assert cost == approx(result.on_off.bound + result.on_off.above_bound, abs=2e-3), seed


def test_a_car_that_cannot_hit_its_energy_gets_less_than_one_period_more():
    solution = alone({"ev": CAR | {"power": 5, "energy": 6, "leaves": 3}}, [1, 3, 2])
    assert solution.buys["me"]["grid"] == approx([4.14, 0, 4.14])


def test_a_negative_price_is_no_reason_to_overfill():
    solution = alone({"ev": CAR | {"energy": 6, "leaves": 3}}, [-1, -1, -1])
    assert sorted(solution.buys["me"]["grid"]) == approx([0, 0, 6])


def test_a_charger_stays_off_while_its_power_is_below_the_least():
    solution = alone({"ev": CAR | {"power": [3, 11, 11], "energy": 5, "leaves": 3}}, [0, 2, 1])
    assert solution.buys["me"]["grid"] == approx([0, 0, 5])


def test_a_small_need_is_left_unmet_if_that_costs_less():
    car = CAR | {"energy": 1, "leaves": 1, "shortfall_cost": 2}
    me = alone({"ev": car}, [1]).result.players["me"]
    assert (me.buys["grid"], me.shortfalls) == ([0], {"ev": approx(1)})


def test_a_meter_s_limit_holds_with_a_car_and_an_appliance_behind_it():
    devices = {
        "ev": CAR | {"energy": 9, "leaves": 4},
        "appliance": {"profile": [2, 2], "earliest": 0, "latest": 4},
        "meter": {"max_import": 5},
    }
    assert alone(devices, [1, 1, 2, 3]).buys["me"]["grid"][2:] == approx([2, 2])


def test_a_full_battery_takes_turns_to_earn_at_a_negative_price():
    battery = {"capacity": 10, "power": 5, "efficiency": 0.8, "stored": 10}
    schedule = alone({"battery": battery}, [-1, -1]).devices["me"]["battery"]
    assert (schedule["discharge"], schedule["charge"]) == (approx([3.2, 0]), approx([0, 5]))


def three_cars(limit):
    players = {name: {"ev": CAR | {"energy": 4.2, "leaves": 2}} for name in "abc"}
    return game(players, {"grid": {"price": 0.2, "at_most": limit}}, periods=2)


@pytest.mark.parametrize(("limit", "status"), [(6, "infeasible"), (8, "no_schedule")])
def test_only_a_proof_gives_infeasible_and_neither_verdict_has_bills(limit, status):
    result = nashmesh.solve(three_cars(limit), batch=True).result
    assert (result.status, result.exit_code, list(result.conflict)) == (status, 1, ["grid"])
    assert {(one.bill, one.pays) for one in result.players.values()} == {(None, None)}
    assert result.markets["grid"].price == [0.2, 0.2]


def test_a_run_that_is_cut_short_in_its_search_has_not_converged():
    relaxed = nashmesh.solve(three_cars(9)).iterations
    for most in range(1, relaxed):
        solution = nashmesh.solve(three_cars(9), max_iterations=most)
        assert not solution.converged or nashmesh.verify(three_cars(9), solution).accepted
    assert nashmesh.solve(three_cars(8), max_iterations=20, batch=True).status == "max_iterations"


def test_check_tells_whether_a_schedule_exists():
    assert [nashmesh.check(three_cars(limit)).guaranteed for limit in (6, 8, 9)] == [
        [],
        [],
        ["newton"],
    ]
    assert nashmesh.check(three_cars(6)).conflict == {"grid": [0, 1]}


def test_a_first_order_algorithm_refuses_on_off_keys():
    with pytest.raises(nashmesh.InputError, match="a: ev: a first-order algorithm cannot keep"):
        nashmesh.solve(three_cars(9), algorithm="spprg-edge")


def with_x(result, name, x):
    player = result.players[name].model_copy(update={"x": x, "devices": {}})
    return result.model_copy(update={"players": result.players | {name: player}})


@pytest.mark.parametrize(
    ("name", "x", "problem"),
    [
        ("lone_car", [20 / 12] * 12, "a.ev charges below its min_power in period 0"),
        ("lone_car", [4.14] * 6 + [0] * 6, "a.ev gets a whole period at min_power more"),
        ("dishwasher", [0.5, 0, 0.5], "a.appliance does not run once and whole"),
        ("dishwasher", [0, 1, 0], "above the bound, which is more than it says"),
        ("negative_price", [5, 4.05, 10], "a.battery charges and discharges at once in period 0"),
    ],
)
def test_verify_names_the_rule_that_is_broken(name, x, problem):
    site = nashmesh.load(SITES / f"{name}.toml")
    found = nashmesh.verify(site, with_x(nashmesh.solve(site).result, "a", x))
    assert problem in found.problems[0]


def street(homes=4):
    """With a slope, two feeders, a risk, and a battery that would burn energy."""
    players = {
        f"home{k}": {
            "markets": ["grid", "north" if k % 2 else "south"],
            "load": {"power": {"mean": 0.5, "std": 0.1}},
            "ev": CAR | {"energy": 5 + k, "leaves": 6},
            "appliance": {"profile": [2, 1], "earliest": 1, "latest": 6},
        }
        for k in range(homes)
    }
    players["store"] = {"battery": {"capacity": 2, "power": 3, "efficiency": 0.9, "stored": 2}}
    grid = {"price": [-0.3, 0.1, 0.1, 0.2, 0.2, 0.3], "slope": 0.002, "at_most": 12, "risk": 0.1}
    return game(players, {"grid": grid, "north": {"at_most": 7}, "south": {}}, periods=6)


@pytest.mark.parametrize("batch", [False, True])
def test_the_result_is_an_equilibrium_for_its_patterns(batch):
    solution = nashmesh.solve(street(), batch=batch)
    found = nashmesh.verify(street(), solution)
    assert (solution.status, found.problems) == ("converged", [])
    assert found.above_bound == approx(solution.result.on_off.above_bound, abs=1e-6)


@pytest.mark.parametrize("seed", [0, *map(long, range(1, 4))])
def test_loss_and_crashes_change_no_bit(seed, monkeypatch):
    monkeypatch.setattr("nashmesh.protocol.ledger.CHECKPOINT_SECONDS", (0.1, 0.1))
    site, rng = street(homes=2), np.random.default_rng(seed)
    clean = nashmesh.solve(site).result
    assert clean.on_off.trials >= 1
    events = [
        Event(kind="crash", round=int(when), players=[str(rng.choice(site.names))], seconds=0.5)
        for when in rng.integers(1, clean.rounds, 6)
    ]
    faults = Faults(loss=0.1, duplicate=0.1, delay=0.02, fault_seed=seed)
    assert VirtualNetwork(site.traders, site.settings, faults, events).run().result == clean


def test_a_status_can_be_read_in_every_round():
    site, sizes = nashmesh.Game(**random_site(3, players=4, periods=12)), set()

    def read(run):
        sizes.add(tuple(len(one.standing().x) for one in run.solvers if one.progress))

    solution = Lockstep(site.traders, site.settings).run(read)
    assert solution.result.on_off.trials >= 1
    assert {one for one in sizes if len(one) == 4} == {tuple(one.size for one in site.traders)}


@pytest.mark.long
def test_killed_agents_end_with_the_bits_of_simulate(tmp_path):
    path = write(tmp_path / "site.json", json.dumps(random_site(3, players=4, periods=12)))
    cli("run", path, "--out", tmp_path, "--loss", 0.05, "--crashes", 4, "--outage", 0.2)
    assert read_result(tmp_path) == simulated(path)
    assert read_result(tmp_path).on_off.trials >= 1
