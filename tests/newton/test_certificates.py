"""Verdicts that rounding, huge limits and tight ones must not sway, and prices that are not unique."""

import numpy as np
import pytest

import false_verdicts
import nashmesh
from nashmesh.newton import conclusion, diagnosis, rules
from nashmesh.newton.path import solve_auxiliary
from support import FAULTS, GAMES, long

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[False, True], ids=["apart", "batch"])
def solve(request):
    return lambda game: nashmesh.solve(game, algorithm="newton", batch=request.param)


def test_a_load_of_rounding_dust_leaves_a_grid_feasible(solve):
    solution = solve(nashmesh.load(FAULTS / "rounding_dust.toml"))
    assert solution.converged
    assert solution.devices["g"]["generator"]["output"] == pytest.approx([50])
    assert solution.markets["c"]["price"] == pytest.approx([10])


def test_a_huge_limit_that_nothing_reaches_changes_nothing(solve):
    game = nashmesh.load(FAULTS / "huge_unused_limit.toml")
    solution = solve(game)
    total, price = solution.markets["grid"]["total"], game.file.markets["grid"]["price"]
    potential = solution.result.cost + 0.25 * (total @ price + 0.001 * total @ total)
    assert solution.converged
    assert potential == pytest.approx(25.7372965, rel=1e-7)
    assert all(np.abs(one["price"]).max() < 20 for one in solution.markets.values())


def test_a_limit_that_holds_by_itself_adds_nothing_to_the_price(solve):
    solution = solve(nashmesh.load(FAULTS / "absurd_price.toml"))
    assert solution.markets["grid"]["price"][1] == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(("load", "price"), [(50, 30), (80, 40), (60, 40)])
def test_a_load_that_just_fills_a_plant_pays_that_plants_cost(solve, load, price):
    """At 50 any price from 30 to 40 supports the schedule, and at 80 any from 40 up."""
    players = {
        "cheap": {"generator": {"max": 50, "unit_cost": 30}},
        "dear": {"generator": {"max": 30, "unit_cost": 40}},
        "town": {"load": {"power": load}},
    }
    solution = solve(nashmesh.Game(kind="market", markets={"bus": {"equals": 0}}, players=players))
    assert solution.markets["bus"]["price"] == pytest.approx([price], rel=1e-6)


def test_cars_that_just_fill_the_limit_pay_the_least_that_keeps_them_there(solve):
    """Both periods are full, so only the difference of their prices is fixed."""
    cars = {name: {"ev": {"power": 11, "energy": 5, "arrives": 0, "leaves": 2}} for name in "ab"}
    grid = {"price": [0.1, 0.3], "at_most": 5}
    solution = solve(nashmesh.Game(kind="market", periods=2, markets={"grid": grid}, players=cars))
    assert solution.markets["grid"]["price"] == pytest.approx([0.3, 0.3], abs=1e-6)


@pytest.mark.parametrize("rows", [25, 75])
def test_a_degenerate_problem_of_maros_and_meszaros_has_its_published_cost(solve, rows):
    """CVXQP2_S and CVXQP3_S, whose data are formulas. Each component of Q goes to a player."""
    from scipy.sparse.csgraph import connected_components

    size, unit = 100, np.eye(100)
    sums = [
        unit[[k - 1, (2 * k - 1) % size, (3 * k - 1) % size]].sum(0) for k in range(1, size + 1)
    ]
    Q = sum(k * np.outer(one, one) for k, one in enumerate(sums, 1))
    A = np.array(
        [
            [1, 2, 3] @ unit[[k - 1, (4 * k - 1) % size, (5 * k - 1) % size]]
            for k in range(1, rows + 1)
        ]
    )
    count, owner = connected_components(Q)
    owned = {f"p{k}": owner == k for k in range(count)}
    players = {
        name: {
            "Q": Q[np.ix_(own, own)],
            "c": np.zeros(own.sum()),
            "lower": 0.1,
            "upper": 10,
            "uses": {f"k{k}": row[own] for k, row in enumerate(A) if row[own].any()},
        }
        for name, own in owned.items()
    }
    constraints = {f"k{k}": {"equals": 6} for k in range(rows)}
    solution = solve(nashmesh.Game(kind="quadratic", constraints=constraints, players=players))
    cost = sum(x @ players[name]["Q"] @ x / 2 for name, x in solution.x.items())
    assert solution.converged
    assert cost == pytest.approx({25: 8120.9405, 75: 11943.432}[rows], rel=1e-6)


@pytest.mark.parametrize("first", [0, *map(long, range(40, 200, 40))])
def test_no_verdict_on_awkward_random_games_is_false(first):
    given, false = false_verdicts.count(range(first, first + 40), only="newton")
    assert not false
    assert given["converged (newton)"] and given["infeasible (newton)"]
    assert not given["max_iterations (newton)"]


def test_a_size_that_is_borrowed_through_dust_hides_no_error_in_a_row():
    """In this game, a coefficient of 1e-17 suggests a size of 1e16 for a free variable."""
    assert false_verdicts.verdicts(103448, only="newton") == [("converged (newton)", True)]


@pytest.mark.parametrize("is_shared", [False, True])
def test_dust_in_a_row_of_fixed_variables_proves_no_conflict(monkeypatch, is_shared):
    monkeypatch.setattr(conclusion.tolerances, "ITERATIONS_BEFORE_DIAGNOSIS", 1)
    dust = {"equals": 0.1 + 0.2 - 0.3}
    player = {"Q": np.eye(2), "c": [0, -3], "lower": [0, 0], "upper": [0, 5]}
    player |= {"uses": {"k": [1, 0]}} if is_shared else {"local": [{"row": [1, 0]} | dust]}
    constraints = {"k": dust} if is_shared else {}
    game = nashmesh.Game(kind="quadratic", constraints=constraints, players={"a": player})
    solution = nashmesh.solve(game, algorithm="newton")
    assert solution.converged
    assert solution.x["a"] == pytest.approx([0, 3])


def test_a_path_that_stops_too_early_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(rules, "verdict", lambda best, *_: "solved" if best.error < 0.1 else None)
    solution = nashmesh.solve(nashmesh.load(GAMES["dispatch"]), algorithm="newton")
    assert solution.status == "max_iterations"


@pytest.mark.parametrize("seed", range(3))
def test_a_diagnosis_gone_wrong_proves_nothing(monkeypatch, seed):
    """The path is cut off, and each auxiliary solution is replaced by random numbers."""

    def at_random(local, channel):
        found = yield from solve_auxiliary(local, channel)
        lam = np.random.default_rng(seed).normal(size=len(found.lam))
        return found._replace(lam=lam, v=found.v + lam[0] * (local.structure.problem.c != 0))

    monkeypatch.setattr(diagnosis, "solve_auxiliary", at_random)
    monkeypatch.setattr(conclusion.tolerances, "ITERATIONS_BEFORE_DIAGNOSIS", 1)
    assert nashmesh.solve(nashmesh.load(FAULTS / "bus_angles.toml"), algorithm="newton").converged
