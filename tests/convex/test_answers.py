"""Games beyond polyhedra reach answers that are known from elsewhere."""

import json

import numpy as np
import pytest
from scipy.optimize import linprog

import convex_games
import false_verdicts
import nashmesh
import published_games
from nashmesh.settings import ALGORITHM_NAMES
from support import ROOT, cli, long

FOLDER = ROOT / "tests" / "games" / "convex"
TIGHT = {"exact": True, "tolerance": 1e-6}
SEVEN = [
    "weights",
    "sparse",
    "emissions",
    "power_control",
    *map(long, ["sensors", "cable", "zero_sum"]),
]


def load(name):
    return nashmesh.load(FOLDER / f"{name}.toml")


def error(name, solution):
    right = json.loads((FOLDER / f"{name}.expected.json").read_text())["x"]
    return max(np.abs(solution.x[player] - x).max() for player, x in right.items())


@pytest.mark.parametrize("name", SEVEN)
def test_each_game_converges_untuned_and_verify_tells_its_answer_from_a_moved_one(name):
    game = load(name)
    solution = nashmesh.solve(game, **TIGHT)
    assert solution.converged and error(name, solution) < 1e-4
    assert solution.iterations <= (60_000 if name == "zero_sum" else 5_000)
    verdict = nashmesh.verify(game, solution)
    assert verdict.accepted and max(verdict.gains.values()) < 1e-7

    x, player = solution.x, game.names[1]
    x[player][np.abs(x[player]).argmax()] *= 0.998
    verdict = nashmesh.verify(game, false_verdicts.with_decisions(solution, x))
    assert not verdict.accepted and player in verdict.problems[0]


@pytest.mark.parametrize("algorithm", ["sprg", "spprg"])
@pytest.mark.parametrize("name", ["weights", "sparse", long("emissions")])
def test_the_papers_algorithms_solve_them_too(name, algorithm):
    solution = nashmesh.solve(load(name), algorithm=algorithm, exact=True, tolerance=1e-3)
    assert solution.converged and error(name, solution) < 1e-4


@pytest.mark.parametrize("algorithm", ALGORITHM_NAMES)
def test_every_algorithm_takes_a_fee_a_ball_and_a_curved_sum(algorithm):
    """The fee moves a's wish to (6, 8), and the ball to (3, 4). That leaves 4 for b², at λ = 1."""
    ball = [{"norm": 2, "at_most": 5}]
    players = {
        "a": {"Q": 1, "c": [-7, -9], "l1": 1, "local": ball, "uses": {"k": [0.6, 0.8]}},
        "b": {"Q": 1, "c": -6, "uses": {"k": {"function": lambda x: x @ x}}},
    }
    game = nashmesh.Game(kind="quadratic", players=players, constraints={"k": {"at_most": 9}})
    solution = nashmesh.solve(game, algorithm=algorithm, tolerance=1e-3)
    assert solution.converged and solution.multipliers["k"] == pytest.approx(1)
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([3, 4, 2])


def test_an_algorithm_that_knows_only_linear_constraints_solves_curved_ones():
    reference = f"{ROOT}/agent/nashmesh/examples/algorithm.py:algorithm"
    solution = nashmesh.solve(load("emissions"), algorithm=reference, exact=True)
    assert solution.converged and error("emissions", solution) < 1e-4


@pytest.mark.long
def test_emissions_converges_with_samples():
    game = load("emissions")
    solution = nashmesh.solve(game)
    assert solution.converged and solution.result.players["f0"].samples
    assert error("emissions", solution) < 1e-2


@pytest.mark.parametrize(
    ("own", "shared"),
    [(one, "row") for one in convex_games.SETS if one != "kink"]
    + [("l1", one) for one in ("sum", "vector", "binds")],
)
def test_each_kind_of_set_in_mixed_units(own, shared):
    drawn = convex_games.draw(3, sets=[own], shared=[shared], noise=0, spoil=0)
    solution = nashmesh.solve(drawn.game, tolerance=1e-4)
    assert solution.converged and drawn.error(solution.x) < 1e-6
    assert nashmesh.verify(drawn.game, solution).accepted


@pytest.mark.long
def test_no_verdict_on_a_random_convex_game_is_false():
    given, false = false_verdicts.count(range(5), only="convex")
    assert false == [] and given["converged (first-order)"] >= 3 and given["accepted"] >= 3


def test_a_matrix_game_of_another_size_has_the_value_of_its_linear_program():
    A, simplex = np.random.default_rng(5).normal(size=(24, 31)), [{"row": 1, "equals": 1}]
    players = {
        "row": {"c": np.zeros(24), "lower": 0, "local": simplex, "C": {"column": A}},
        "column": {"c": np.zeros(31), "lower": 0, "local": simplex, "C": {"row": -A.T}},
    }
    solution = nashmesh.solve(nashmesh.Game(kind="quadratic", players=players), **TIGHT)
    best = linprog(
        [0] * 24 + [1], np.c_[A.T, -np.ones(31)], np.zeros(31), [[1] * 24 + [0]], [1],
        [(0, None)] * 24 + [(None, None)],
    )  # fmt: skip
    assert solution.converged and solution.iterations < 30_000
    assert solution.x["row"] == pytest.approx(best.x[:24], abs=1e-7)


@pytest.mark.parametrize("algorithm", ["spprg-edge", "newton"])
def test_a_player_faces_the_multiplier_over_its_weight(algorithm):
    """x = 4 − λ / weight for each, and the two add up to 2. So λ = 4.5."""
    own = {"Q": 1, "c": -4, "uses": {"cap": 1}}
    players = {"a": own, "b": own | {"weight": 3}}
    game = nashmesh.Game(kind="quadratic", players=players, constraints={"cap": {"at_most": 2}})
    solution = nashmesh.solve(game, algorithm=algorithm, tolerance=1e-6)
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([-0.5, 2.5])
    assert solution.multipliers["cap"] == pytest.approx(4.5)
    moved = false_verdicts.with_decisions(solution, solution.x | {"b": np.array([1.5])})
    assert nashmesh.verify(game, moved).gains["b"] == pytest.approx((2.5**2 - 1.5**2) / 2)


def test_a_sum_that_binds_one_player_leaves_the_other_its_wish():
    own = {"Q": 1, "c": -4, "uses": {"cap": 1}}
    constraints = {"cap": {"at_most": 5, "binds": ["a"]}}
    game = nashmesh.Game(kind="quadratic", players={"a": own, "b": own}, constraints=constraints)
    solution = nashmesh.solve(game, tolerance=1e-6)
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([1, 4])
    assert solution.multipliers["cap"] == pytest.approx(3)
    assert nashmesh.verify(game, solution).accepted
    found = nashmesh.check(game)
    assert (found.one_sided, found.guaranteed) == (["cap"], [])


def test_each_value_of_a_function_has_its_multiplier_and_may_be_returned_in_any_way():
    """Each wants 3, and x_a² ≤ 1 holds a back with λ = (3 − 1) / 2."""
    forms = [
        lambda x: np.concatenate([x["a"] ** 2, x["b"] - 4]),
        lambda x: np.array([x["a"][0] ** 2, x["b"][0] - 4]),
        lambda x: [x["a"][0] ** 2, x["b"][0] - 4],
        lambda x: (float(x["a"][0]) ** 2, float(x["b"][0]) - 4),
    ]
    for function in forms:
        game = nashmesh.Game(
            kind="quadratic",
            players={name: {"Q": 1, "c": -3} for name in "ab"},
            constraints={"k": {"function": function, "players": ["a", "b"], "at_most": 1}},
        )
        solution = nashmesh.solve(game, tolerance=1e-6)
        assert solution.converged
        assert solution.multipliers == pytest.approx({"k[0]": 1, "k[1]": 0})


def test_a_cost_is_given_only_the_players_that_it_depends_on():
    seen = set()

    def cost(x, others, xi):
        seen.update(others)
        return np.sum((x - 2) ** 2)

    limit = {"function": lambda x: x["a"] @ x["a"] + x["b"] @ x["b"], "players": ["a", "b"]}
    game = nashmesh.Game(
        kind="python",
        players={name: {"cost": cost, "start": [0]} for name in "ab"},
        constraints={"disc": limit | {"at_most": 2}},
    )
    solution = nashmesh.solve(game, tolerance=1e-6)
    assert nashmesh.verify(game, solution).accepted and not seen
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([1, 1])


def test_a_concave_function_at_least_and_a_linear_cost_on_a_ball():
    """The least x + 4y with xy ≥ 1 is at (2, 0.5); the least 3x + 4y on a disc is opposite."""
    local = [{"function": lambda x: np.sum(np.log(x)), "at_least": 0}]
    players = {
        "a": {"c": [1, 4], "lower": 0, "local": local},
        "b": {"c": [3, 4], "local": [{"norm": 2, "at_most": 5}]},
    }
    solution = nashmesh.solve(nashmesh.Game(kind="quadratic", players=players), tolerance=1e-6)
    assert solution.converged
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([2, 0.5, -3, -4])


def test_curved_constraints_that_cannot_be_met_are_proved_infeasible():
    players = {"a": {"Q": 1, "c": 0, "lower": 2}, "b": {"Q": 1, "c": 0, "upper": -2}}
    near = {"function": lambda x: (x["a"] - x["b"]) ** 2, "players": ["a", "b"], "at_most": 15}
    game = nashmesh.Game(kind="quadratic", players=players, constraints={"near": near})
    solution = nashmesh.solve(game)
    assert (solution.status, list(solution.result.conflict)) == ("infeasible", ["near"])
    assert not nashmesh.check(game).feasible


@pytest.mark.parametrize("name", ["A.3", "A.8", "A.9", long("A.10")])
@pytest.mark.slow
def test_a_published_game_that_says_converged_leaves_nobody_a_better_reply(name):
    tables = published_games.GAMES[name]()
    most = 500 if name == "A.8" else 10_000
    solution = nashmesh.solve(nashmesh.Game(**tables), tolerance=1e-3, max_iterations=most)
    replies = [published_games.best_reply(tables, solution.x, player) for player in solution.x]
    assert solution.converged == (np.abs(replies).max() < 1e-5)
    assert solution.converged or name == "A.8"


@pytest.mark.parametrize("name", [long("robots"), "power_control"])
def test_the_examples_are_solved_and_verified(tmp_path, name):
    cli("example", name, "--out", tmp_path)
    cli("simulate", tmp_path / f"{name}.toml", "--out", tmp_path / "out", "--exact")
    assert "accepted" in cli("verify", tmp_path / f"{name}.toml", tmp_path / "out").stdout
    said = cli("check", tmp_path / f"{name}.toml", code=name == "power_control").stdout
    assert ("With binds there is no guarantee" in said) == (name == "power_control")
