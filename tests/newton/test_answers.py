"""What `newton` finds, and what it says when there is nothing to find."""

import numpy as np
import pytest

import nashmesh
import sum_games
from nashmesh.examples import random_market
from support import EXAMPLES, FAULTS, GAMES, errors, expected, long, write


def newton(game, **options):
    return nashmesh.solve(game, algorithm="newton", **options)


@pytest.mark.parametrize("name", ["electricity_market", "electricity_market_mw", "dispatch"])
def test_with_no_settings_it_finds_the_known_equilibrium(name):
    solution = newton(nashmesh.load(GAMES[name]))
    assert solution.converged
    assert solution.iterations <= 40
    assert max(errors(solution.result, expected(name))) < 1e-6


def test_units_change_only_the_path():
    """Paths are secret, and scales are told as powers of four, so only the answers are the same."""
    one, other = (newton(nashmesh.load(GAMES[f"electricity_market{k}"])) for k in ("", "_mw"))
    assert abs(one.iterations - other.iterations) <= 2
    x, same = (np.concatenate(list(run.x.values())) for run in (one, other))
    np.testing.assert_allclose(x / x.max(), same / same.max(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("bus_angles", [100, -0.1, -0.2, 0]),
        ("near_tie", [100, 100, 100, 0]),
        ("small_coefficient", [1, 1e6]),
        ("watts_beside_megawatts", [5e6, 3, 6e6, 4]),
    ],
)
def test_games_that_are_hard_for_first_order_methods(name, x):
    solution = newton(nashmesh.load(FAULTS / f"{name}.toml"))
    assert solution.converged
    assert solution.iterations <= 40
    np.testing.assert_allclose(np.concatenate(list(solution.x.values())), x, rtol=1e-6)


@pytest.mark.parametrize("seed", [*range(50), *map(long, range(50, 150))])
def test_random_games_in_random_units_agree_with_clarabel(seed):
    drawn = sum_games.draw(seed)
    game, back = sum_games.as_game(drawn, seed)
    solution = newton(game)
    x, (status, cost) = back(solution), sum_games.by_clarabel(drawn)
    assert (solution.status, status) == ("converged", "Solved")
    assert drawn.cost(x) == pytest.approx(cost, rel=1e-6, abs=1e-6)
    assert drawn.violation(x) < 1e-6
    np.testing.assert_allclose(drawn.Q @ x, drawn.Q @ drawn.x, atol=1e-6)


@pytest.mark.parametrize("seed", range(15))
def test_an_infeasible_game_ends_as_such_and_names_a_conflict(seed):
    drawn, added = sum_games.infeasible(seed)
    result = newton(sum_games.as_game(drawn, seed)[0]).result
    assert result.status == "infeasible"
    assert added & result.conflict.keys()
    unnamed = [j for j in np.flatnonzero(drawn.row_owner < 0) if f"k{j}" not in result.conflict]
    drawn.floor[unnamed], drawn.ceiling[unnamed] = -np.inf, np.inf
    assert sum_games.by_clarabel(drawn)[0] == "PrimalInfeasible"


@pytest.mark.parametrize("seed", range(15))
def test_an_unbounded_game_ends_as_such(seed):
    drawn = sum_games.unbounded(seed)
    assert sum_games.by_clarabel(drawn)[0] == "DualInfeasible"
    assert newton(sum_games.as_game(drawn, seed)[0]).status == "unbounded"


@pytest.mark.parametrize(
    ("name", "rows"), [("barely_infeasible", {"demand", "line"}), ("car_away", {"h0", "h1"})]
)
def test_the_rows_that_conflict_are_named(name, rows):
    """The batteries can relieve h0 only by overloading h1."""
    assert newton(nashmesh.load(FAULTS / f"{name}.toml")).result.conflict.keys() == rows


def test_a_player_with_no_point_of_its_own_is_named():
    fine = {"c": [1, 1], "lower": 0, "upper": 1}
    stuck = fine | {"local": [{"row": [1, 1], "at_least": 3}]}
    with pytest.raises(nashmesh.InputError, match="b: no point meets both its bounds and its"):
        newton(nashmesh.Game(kind="quadratic", players={"a": fine, "b": stuck}))


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_bound_that_stands_for_infinity_costs_no_accuracy(huge):
    def plant(Q, c):
        return {"Q": [[Q]], "c": [c], "lower": [-huge], "upper": [huge], "uses": {"net": [1]}}

    players = {"a": plant(1, -3), "b": plant(2, 0), "c": plant(0, 5) | {"lower": [0]}}
    solution = newton(
        nashmesh.Game(kind="quadratic", constraints={"net": {"equals": 0}}, players=players)
    )
    assert solution.converged
    np.testing.assert_allclose(np.concatenate(list(solution.x.values())), [1, -1, 0], atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_bounds_of_a_billion_in_place_of_none_change_nothing(seed):
    drawn = sum_games.draw(seed, players=3)
    drawn.lower, drawn.upper = np.maximum(drawn.lower, -1e9), np.minimum(drawn.upper, 1e9)
    game, back = sum_games.as_game(drawn, seed)
    solution = newton(game)
    assert solution.converged
    np.testing.assert_allclose(drawn.Q @ back(solution), drawn.Q @ drawn.x, atol=1e-6)


def test_the_smallest_player_is_as_exact_as_the_largest():
    sizes = 10.0 ** np.arange(-6, 7, 2)
    players = {
        f"p{k}": {
            "Q": [[1 / size]],
            "c": [-3],
            "lower": [0],
            "upper": [5 * size],
            "uses": {"cap": [1]},
        }
        for k, size in enumerate(sizes)
    }
    game = nashmesh.Game(
        kind="quadratic", constraints={"cap": {"at_most": sizes.sum()}}, players=players
    )
    np.testing.assert_allclose(np.concatenate(list(newton(game).x.values())), sizes, rtol=1e-6)


def test_a_run_that_is_cut_short_does_not_say_converged():
    game = nashmesh.load(GAMES["dispatch"])
    assert newton(game, max_iterations=3).status == "max_iterations"
    endless = newton(game, tolerance=0, max_iterations=60)
    assert (endless.status, endless.iterations) == ("max_iterations", 60)
    assert max(errors(endless.result, expected("dispatch"))) < 1e-6


def test_samples_are_drawn_once_and_their_error_is_reported():
    game = nashmesh.load(GAMES["electricity_market"])
    exact, sampled = newton(game, exact=True).result, newton(game, seed=1).result
    assert all(one.samples == 0 and one.x_error is None for one in exact.players.values())
    misses = [
        (x - right) / error
        for name, one in sampled.players.items()
        for x, right, error in zip(one.x, exact.players[name].x, one.x_error, strict=True)
        if error
    ]
    assert 0.5 < np.std(misses) < 4


def test_nobody_has_many_links_or_sends_many_messages(tmp_path):
    text = random_market(120, 2, 0).partition("[graph]")[0]
    solution = newton(nashmesh.load(write(tmp_path / "market.toml", text)))
    assert solution.converged
    assert max(len(one.neighbours) for one in solution.statuses) <= 16
    assert max(one.messages for one in solution.statuses) <= 500


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (GAMES["rotation"], "reads the decision of"),
        (EXAMPLES / "oligopoly.toml", "f1: its cost is"),
    ],
)
def test_a_game_of_more_than_sums_is_sent_to_another_algorithm(path, cause):
    with pytest.raises(nashmesh.InputError, match=f"{cause}.*--algorithm spprg-edge"):
        newton(nashmesh.load(path))


@pytest.mark.parametrize("batch", [False, True])
def test_ten_copies_of_every_player_need_no_more_iterations(batch):
    def iterations(copies):
        rng = np.random.default_rng(0)
        sellers = np.tile(rng.uniform([10, 1], [80, 100], (20, 2)), (copies, 1))
        system = {"capacity": 400 * copies, "slope": 0.0, "intercept": 90}
        companies = {
            f"s{k}": {"unit_cost": cost, "limits": {"system": size}}
            for k, (cost, size) in enumerate(sellers)
        }
        game = nashmesh.Game(kind="cournot", markets={"system": system}, companies=companies)
        solution = newton(game, batch=batch)
        assert solution.converged
        return solution.iterations

    assert iterations(10) <= iterations(1) + (0 if batch else 1)  # secret paths vary by one
