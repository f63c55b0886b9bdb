"""Known equilibria are reached, and a run that has none says so."""

from itertools import product

import numpy as np
import pytest

import nashmesh
from nashmesh.checking.central import CentralGame
from random_games import in_other_units, random_game, random_tables, random_units
from support import EXAMPLES, GAMES, errors, expected, long

MARKETS = ["electricity_market", "electricity_market_mw"]


SLOW = set(product(MARKETS, ["sprg", "spprg"]))  # thousands of iterations, with 20 players


def cases(on_request):
    every = product(GAMES, ["spprg-edge", "sprg", "spprg"])
    return [long(*case) if case in on_request else case for case in every]


@pytest.mark.parametrize(("name", "algorithm"), cases(SLOW - {(MARKETS[0], "sprg")}))
def test_exact_gradients_give_the_known_equilibrium(name, algorithm):
    solution = nashmesh.solve(
        nashmesh.load(GAMES[name]), algorithm=algorithm, exact=True, tolerance=1e-8
    )
    assert solution.converged
    assert max(errors(solution.result, expected(name))) < 1e-7


@pytest.mark.parametrize(("name", "algorithm"), cases(SLOW | {("ev_charging", "sprg")}))
def test_samples_give_it_within_one_percent(name, algorithm):
    solution = nashmesh.solve(nashmesh.load(GAMES[name]), algorithm=algorithm, tolerance=1e-3)
    assert solution.converged
    assert max(errors(solution.result, expected(name))) < 1e-2


@pytest.mark.parametrize("name", GAMES)
def test_the_default_needs_few_iterations(name):
    budget = 140 if name in MARKETS else 300
    solution = nashmesh.solve(
        nashmesh.load(GAMES[name]), exact=True, tolerance=0, max_iterations=budget
    )
    assert (solution.status, solution.iterations) == ("max_iterations", budget)
    assert errors(solution.result, expected(name))[0] < 1e-6


@pytest.mark.parametrize("algorithm", ["spfb", "sfbf", "seg"])
@pytest.mark.parametrize("name", ["river_basin", "dispatch", "ev_charging"])
def test_the_baselines_solve_cocoercive_games(name, algorithm):
    solution = nashmesh.solve(
        nashmesh.load(GAMES[name]), algorithm=algorithm, exact=True, tolerance=1e-7
    )
    assert solution.converged
    assert max(errors(solution.result, expected(name))) < 1e-6


def test_forward_backward_fails_on_the_rotation_and_says_so():
    solution = nashmesh.solve(
        nashmesh.load(GAMES["rotation"]), algorithm="spfb", max_iterations=3000
    )
    assert solution.status == "max_iterations"
    assert errors(solution.result, expected("rotation"))[0] > 0.5


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg", "spprg", "seg", "sfbf"])
def test_the_nonlinear_oligopoly_needs_no_tuning(algorithm):
    solution = nashmesh.solve(
        nashmesh.load(EXAMPLES / "oligopoly.toml"), algorithm=algorithm, tolerance=1e-8
    )
    assert solution.converged
    published = [10.403848, 13.035883, 15.407391, 17.381550, 18.771328]
    np.testing.assert_allclose(np.concatenate(list(solution.x.values())), published, atol=1e-6)
    assert solution.multipliers["total"] == pytest.approx(27.928565, abs=1e-6)


def assert_agrees_with_the_central_solver(game, solution, limit):
    central = CentralGame(game.players)
    x, _ = central.equilibrium()
    assert solution.converged
    error = np.abs(central.join(solution.x) - x)
    assert error.max() <= limit * max(np.abs(x).max(), 1e-6 * central.unit.max())


@pytest.mark.parametrize("seed", [*range(15), *map(long, range(15, 40))])
def test_random_monotone_games_agree_with_the_central_solver(seed):
    game = random_game(seed, conditioning=100)
    algorithm = ["spprg-edge", "spprg-edge", "spprg-edge", "sprg", "spprg"][seed % 5]
    assert_agrees_with_the_central_solver(
        game, nashmesh.solve(game, algorithm=algorithm, tolerance=1e-7), 1e-6
    )


@pytest.mark.parametrize("seed", range(30, 45))
def test_random_noisy_games_end_within_ten_times_the_tolerance(seed):
    game = random_game(seed, noise=0.3)
    assert_agrees_with_the_central_solver(game, nashmesh.solve(game, tolerance=1e-3), 1e-2)


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg", "spprg"])
@pytest.mark.parametrize("seed", range(12))
def test_changing_units_changes_nothing_but_the_units(seed, algorithm):
    tables = random_tables(seed, noise=0.1)
    quantity, money, measure = random_units(tables, seed)
    options = {"algorithm": algorithm, "tolerance": 0, "max_iterations": 40}
    plain = nashmesh.solve(nashmesh.Game(**tables), **options)
    other = nashmesh.solve(
        nashmesh.Game(**in_other_units(tables, quantity, money, measure)), **options
    )
    for name, x in plain.x.items():
        np.testing.assert_allclose(other.x[name] / quantity[name], x, atol=1e-7)
    for name, price in plain.multipliers.items():
        assert other.multipliers[name] * measure[name] / money == pytest.approx(price, abs=1e-7)


def test_the_market_stops_at_the_same_iteration_in_either_units():
    first, second = (nashmesh.solve(nashmesh.load(GAMES[name])) for name in MARKETS)
    assert first.iterations == second.iterations


def quadratic(constraints=None, **players):
    return nashmesh.Game(kind="quadratic", constraints=constraints, players=players)


def test_a_single_player_minimises_its_cost():
    game = quadratic(
        {"cap": {"at_most": 1}},
        solo={"Q": [[2, 0], [0, 2]], "c": [-4, -2], "uses": {"cap": [1, 1]}},
    )
    for algorithm in ("spprg-edge", "sprg", "spprg"):
        solution = nashmesh.solve(game, algorithm=algorithm, tolerance=1e-8)
        np.testing.assert_allclose(solution.x["solo"], [1, 0], atol=1e-7)
        assert solution.multipliers == {"cap": pytest.approx(2)}
        assert solution.result.messages == 0


def test_dependence_may_go_one_way():
    game = quadratic(
        lead={"Q": [[1]], "c": [-2]}, follow={"Q": [[1]], "c": [0], "C": {"lead": [[-1.5]]}}
    )
    solution = nashmesh.solve(game, tolerance=1e-8)
    assert (solution.x["lead"][0], solution.x["follow"][0]) == pytest.approx((2, 3))


def test_at_least_has_a_positive_multiplier():
    player = {"Q": [[1]], "c": [1], "uses": {"need": [1]}}
    solution = nashmesh.solve(
        quadratic({"need": {"at_least": 4}}, a=player, b=player), tolerance=1e-8
    )
    assert (solution.x["a"][0], solution.multipliers["need"]) == pytest.approx((2, 3))


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg", long("spprg")])
def test_linear_costs_follow_the_merit_order(algorithm):
    plants = {
        name: {"Q": [[0]], "c": [cost], "lower": [0], "upper": [100], "uses": {"demand": [1]}}
        for name, cost in {"free": 0, "cheap": 20, "marginal": 35, "dear": 60}.items()
    }
    solution = nashmesh.solve(
        quadratic({"demand": {"equals": 240}}, **plants), algorithm=algorithm, tolerance=1e-8
    )
    assert solution.converged
    np.testing.assert_allclose(
        np.concatenate(list(solution.x.values())), [100, 100, 40, 0], atol=1e-5
    )
    assert solution.multipliers["demand"] == pytest.approx(-35)


def test_users_of_a_constraint_who_are_not_neighbours_are_relayed():
    end = {"Q": [[1]], "c": [-3], "uses": {"cap": [1]}}
    game = nashmesh.Game(
        kind="quadratic",
        constraints={"cap": {"at_most": 2}},
        players={
            "a": end,
            "b": {"Q": [[1]], "c": [-1]},
            "c": {"Q": [[1]], "c": [0]},
            "d": end | {"c": [-4]},
        },
        graph={"edges": [["a", "b"], ["b", "c"], ["c", "d"]]},
    )
    solution = nashmesh.solve(game, tolerance=1e-8)
    assert [solution.x[name][0] for name in "abcd"] == pytest.approx([0.5, 1, 0, 1.5])
    assert solution.result.players["b"].multipliers == {}


def test_an_equilibrium_at_the_origin_is_recognised():
    game = quadratic(
        {"sum": {"equals": 0}},
        a={"Q": [[1]], "c": [1], "uses": {"sum": [1]}},
        b={"Q": [[3]], "c": [1], "uses": {"sum": [1]}},
    )
    solution = nashmesh.solve(game, tolerance=1e-8, max_iterations=5000)
    assert solution.converged
    assert (solution.x["a"][0], solution.multipliers["sum"]) == pytest.approx((0, -1), abs=1e-9)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_small_steps_far_from_the_solution_are_not_taken_for_convergence(gap, noise):
    """The slow direction, a − b, moves about `gap` of the way in each iteration."""
    game = quadratic(
        a={
            "Q": [[1]],
            "C": {"b": [[1 - gap]]},
            "c": {"mean": [-1.2 - 0.8 * (1 - gap)], "std": noise},
        },
        b={
            "Q": [[1]],
            "C": {"a": [[1 - gap]]},
            "c": {"mean": [-0.8 - 1.2 * (1 - gap)], "std": noise},
        },
    )
    solution = nashmesh.solve(game, tolerance=1e-3, max_iterations=6000)
    assert solution.converged or gap < 1e-2
    assert not solution.converged or abs(solution.x["a"][0] - 1.2) < 1.2e-2


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg", "spprg", "seg"])
@pytest.mark.parametrize(
    ("sense", "own"),
    [
        ({"at_least": 2.5}, {"lower": [0, 0], "upper": [0.5, 0.5]}),
        ({"at_least": 2.002}, {"lower": [0, 0], "upper": [0.5, 0.5]}),
        ({"equals": -1}, {"lower": [0, 0]}),
        ({"at_most": 3}, {"local": [{"row": [1, 1], "at_least": 2}]}),
    ],
)
def test_an_infeasible_game_is_proven_so(algorithm, sense, own):
    player = {
        "Q": np.eye(2),
        "c": {"mean": [1, -1], "std": 0.1},
        "uses": {"k": [1, 1], "loose": [1, 0]},
        **own,
    }
    game = quadratic({"k": sense, "loose": {"at_most": 50}}, a=player, b=player)
    assert nashmesh.solve(game, algorithm=algorithm, max_iterations=20_000).status == "infeasible"


def test_shared_constraints_that_contradict_each_other_are_infeasible():
    player = {"Q": [[1]], "c": [1], "uses": {"high": [1], "low": [1]}}
    game = quadratic(
        {"high": {"at_least": 3}, "low": {"at_most": 2}}, a=player, b=player | {"Q": [[3]]}
    )
    assert nashmesh.solve(game, max_iterations=20_000).status == "infeasible"


def test_a_barely_feasible_game_is_not_called_infeasible():
    player = {"Q": [[1]], "c": [500], "lower": [0], "upper": [1], "uses": {"k": [1]}}
    assert nashmesh.solve(
        quadratic({"k": {"at_least": 2}}, a=player, b=player), algorithm="sprg"
    ).converged


@pytest.mark.parametrize(
    "players",
    [
        {
            "a": {"Q": [[1]], "c": [1], "C": {"b": [[3]]}},
            "b": {"Q": [[1]], "c": [2], "C": {"a": [[3]]}},
        },
        {"a": {"Q": [[-1]], "c": [1]}, "b": {"Q": [[1]], "c": [1]}},
        {"a": {"Q": [[0]], "c": [-1], "lower": [0]}, "b": {"Q": [[1]], "c": [1]}},
    ],
)
def test_a_game_that_runs_away_ends_as_diverged(players):
    solution = nashmesh.solve(quadratic(**players))
    assert solution.status == "diverged"
    assert {status.ending for status in solution.statuses} == {"diverged"}


def test_steps_that_are_too_long_diverge_with_finite_numbers():
    game = nashmesh.load(GAMES["dispatch"])
    solution = nashmesh.solve(game, algorithm="sprg", steps={"alpha": 1e6, "nu": 1e6, "sigma": 1e6})
    assert solution.status == "diverged"
    assert np.isfinite(list(solution.multipliers.values())).all()


def test_steps_that_are_too_short_do_not_look_like_convergence():
    game = nashmesh.load(GAMES["river_basin"])
    for alpha in (1e-9, 1e-18):
        assert (
            nashmesh.solve(game, steps={"alpha": alpha}, max_iterations=300).status
            == "max_iterations"
        )


def test_a_stationary_point_of_a_concave_cost_is_not_called_an_equilibrium():
    game = quadratic(a={"Q": [[-1]], "c": [0], "lower": [-1], "upper": [1]})
    with pytest.raises(nashmesh.InputError, match="not convex"):
        nashmesh.solve(game)
