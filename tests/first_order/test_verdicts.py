"""`converged` and `infeasible` are true, whatever the units, the noise or the degeneracy."""

import numpy as np
import pytest

import false_verdicts
import nashmesh
import sum_games
from nashmesh.game.local_set import EmptySetError, LocalSet
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.virtual_network import VirtualNetwork
from random_games import in_other_units, random_tables, random_units
from support import FAULTS


def solved(name, **options):
    return nashmesh.solve(nashmesh.load(FAULTS / f"{name}.toml"), **options)


@pytest.mark.slow
def test_no_verdict_on_random_games_is_false():
    given, false = false_verdicts.count(range(200))
    assert not false
    for solver in ("newton", "first-order"):
        assert given[f"converged ({solver})"] >= 30
        assert given[f"infeasible ({solver})"] >= 5
    assert min(given["accepted"], given["guaranteed"]) >= 60


def test_an_early_overshoot_does_not_excuse_a_variables_noise():
    """One variable of this game passes through 25 times its final value."""
    assert false_verdicts.count([9014])[1] == []


@pytest.mark.parametrize("seed", range(8))
def test_the_moment_of_stopping_does_not_depend_on_units(seed):
    tables = random_tables(seed, noise=0.1 * (seed % 2), players=3)
    other = in_other_units(tables, *random_units(tables, seed, spread=6))
    first, second = (nashmesh.solve(nashmesh.Game(**one)) for one in (tables, other))
    assert first.converged and first.iterations == second.iterations


def test_one_variables_noise_does_not_excuse_anothers_drift():
    solution = solved("noise_hides_drift", max_iterations=1500)
    assert not solution.converged or solution.x["a"][1] == pytest.approx(0.8, abs=0.01)


def test_a_variable_with_a_tiny_share_of_the_cost_is_judged_on_its_own_scale():
    players = {
        "nation": {"Q": 1, "c": -1e4},
        "house": {"Q": 1, "c": {"mean": -1, "std": 5}},
    }
    solution = nashmesh.solve(nashmesh.Game(kind="quadratic", players=players))
    assert solution.converged and solution.x["house"] == pytest.approx([1], rel=1e-2)


def test_noise_loosens_no_constraint():
    result = solved("barely_infeasible").result
    assert (result.status, set(result.conflict)) == ("infeasible", {"demand", "line"})


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg"])
def test_a_conflict_is_named_despite_a_fixed_variable(algorithm):
    result = solved("car_away", algorithm=algorithm, max_iterations=1000).result
    assert result.status == "infeasible" and "h0" in result.conflict


def test_a_constraint_that_merely_binds_is_not_named():
    player = {"Q": 1, "c": [0, -5], "lower": 0, "upper": [1, 9], "uses": {"need": [1, 0], "cap": [0, 1]}}  # fmt: skip
    constraints = {"need": {"at_least": 2.1}, "cap": {"at_most": 1}}
    game = nashmesh.Game(kind="quadratic", constraints=constraints, players={"a": player, "b": player})  # fmt: skip
    assert list(nashmesh.solve(game).result.conflict) == ["need"]


def test_crashes_during_a_confirmation_change_nothing():
    game = nashmesh.Game(**random_tables(3, noise=0.1, players=3))
    clean = nashmesh.solve(game).result
    assert clean.status == "converged" and clean.rounds > clean.iterations + 50
    faults = Faults(crashes=12, fault_window=clean.rounds, delay=0.05)
    assert VirtualNetwork(game.players, game.settings, faults).run().result == clean


@pytest.mark.parametrize(
    ("gradient", "more"),
    [
        (lambda x, others, xi: 5 - x, {}),
        (lambda x, others, xi: -((x - 5) ** 3), {}),
        (lambda x, others, xi: 5 - x, {"lipschitz": 1}),
        (lambda x, others, xi: np.array([[1, 3], [3, 1]]) @ (x - 5), {}),
        (lambda x, others, xi: 5 - x + xi.mean(), {"uncertainty": {"mean": 0, "std": 1}}),
    ],
)
def test_code_that_is_not_convex_where_the_run_ends_is_an_error(gradient, more):
    player = {"gradient": gradient, "lower": [0, 0], "upper": 10, **more}
    with pytest.raises(nashmesh.InputError, match="a: its cost is not convex"):
        nashmesh.solve(nashmesh.Game(kind="python", players={"a": player}))


def test_a_cost_need_be_convex_only_where_the_player_can_move():
    player = {"cost": lambda x, others, xi: x[0] * x[1] + x[0] - x[2] ** 2}
    player |= {
        "lower": [-5, -5, 1],
        "upper": [5, 5, 1],
        "local": [{"row": [1, -1, 0], "equals": 0}],
    }
    solution = nashmesh.solve(nashmesh.Game(kind="python", players={"a": player}))
    assert solution.x["a"] == pytest.approx([-0.5, -0.5, 1])


def test_a_small_coefficient_does_not_empty_a_set():
    assert solved("small_coefficient").x["a"] == pytest.approx([1, 1e6])


@pytest.mark.parametrize("small", [1e-6, 1e-8, 1e-10])
def test_nearly_parallel_limits_are_told_apart(small):
    def within(upper):
        sides = np.array([2.0]), np.array([np.inf])
        return LocalSet(np.zeros(2), np.array([1, upper]), np.array([[1, small]]), *sides)

    assert within(np.inf).project(np.zeros(2)) == pytest.approx([1, 1 / small])
    with pytest.raises(EmptySetError):
        within(0.9 / small).project(np.zeros(2))


@pytest.mark.parametrize("seed", [1, 44, 132, 149, 206])
def test_a_degenerate_set_is_not_empty(seed):
    game, _ = sum_games.as_game(sum_games.draw(seed), seed)
    for player in game.players:
        local, x = player.local, player.start()
        slack = 1e-7 * np.abs(local.rows) @ np.maximum(np.abs(x), np.nan_to_num(player.widths, posinf=0))  # fmt: skip
        assert (local.rows @ x >= local.row_lower - slack).all()
        assert (local.rows @ x <= local.row_upper + slack).all()


def test_costless_angles_converge():
    solution = solved("bus_angles", max_iterations=3000)
    assert solution.converged
    assert np.concatenate(list(solution.x.values())) == pytest.approx(
        [100, -0.1, -0.2, 0], abs=1e-4
    )


@pytest.mark.slow
def test_a_player_for_each_angle_of_a_meshed_grid_finds_its_power_flow():
    rng, buses = np.random.default_rng(0), 14
    B, loads = np.zeros((buses, buses)), rng.uniform(0, 40, buses)
    for line in [(k, k + 1) for k in range(buses - 1)] + [(k, k + 3) for k in range(0, 11, 2)]:
        B[np.ix_(line, line)] += rng.uniform(300, 2000) * np.array([[1, -1], [-1, 1]])
    players = {
        f"plant{k}": {"c": cost, "lower": 0, "upper": 600, "uses": {f"bus{k}": 1}}
        for k, cost in ((0, 10), (5, 25))
    }
    for k in range(1, buses):
        players[f"angle{k}"] = {"c": 0, "uses": {f"bus{j}": -B[j, k] for j in np.flatnonzero(B[k])}}
    edges = [[a, b] for a in players for b in players if a < b and players[a]["uses"].keys() & players[b]["uses"]]  # fmt: skip
    constraints = {f"bus{k}": {"equals": load} for k, load in enumerate(loads)}
    game = nashmesh.Game(kind="quadratic", constraints=constraints, players=players, graph={"edges": edges})  # fmt: skip
    solution = nashmesh.solve(game, tolerance=0.1, max_iterations=20_000)
    right = [loads.sum(), 0, *np.linalg.solve(B[1:, 1:], -loads[1:])]
    assert solution.converged
    assert np.concatenate(list(solution.x.values())) == pytest.approx(right, rel=1e-2)


@pytest.mark.parametrize("seed", [300433, 300681, 301327])
def test_bounds_of_1e20_hide_no_conflict_from_check(seed):
    assert false_verdicts.verdicts(seed) == [("infeasible (newton)", True)]
