"""`--batch`: a process's players as one problem, with the same results for each."""

import numpy as np
import pytest

import nashmesh
import sum_games
from support import GAMES, ROOT, SMALL_MARKET, cli, errors, expected, long, read_result, write

MARKETS = ROOT / "tests" / "games" / "markets"


def batched(game, **options):
    return nashmesh.solve(game, algorithm="newton", batch=True, **options)


@pytest.mark.parametrize("name", ["electricity_market", "dispatch"])
def test_a_batch_finds_the_known_equilibrium(name):
    solution = batched(nashmesh.load(GAMES[name]))
    assert solution.converged
    assert max(errors(solution.result, expected(name))) < 1e-6


def test_each_player_gets_the_status_and_history_that_it_gets_alone():
    game = nashmesh.load(GAMES["electricity_market"])
    apart, together = nashmesh.solve(game, algorithm="newton"), batched(game)
    for one, same in zip(apart.statuses, together.statuses, strict=True):
        assert (one.player, one.players) == (same.player, same.players)
        assert one.constraints.keys() == same.constraints.keys()
        for key in ("x", "use", "prices"):
            assert getattr(same.decisions, key) == pytest.approx(
                getattr(one.decisions, key), abs=1e-6
            )
        assert same.decisions.x_error == pytest.approx(one.decisions.x_error, rel=1e-6)
        assert together.trajectory(one.player)[-1].tolist() == same.decisions.x


@pytest.mark.parametrize("name", ["community", long("garage")])
def test_a_market_game_in_a_batch_has_the_expected_prices_and_is_verified(name):
    game = nashmesh.load(MARKETS / name / "game.toml")
    solution, right = batched(game), expected(f"markets/{name}/game")
    for market, values in right["markets"].items():
        np.testing.assert_allclose(solution.markets[market]["price"], values["price"], atol=1e-6)
    assert nashmesh.verify(game, solution).accepted


@pytest.mark.parametrize("seed", [*range(10), *map(long, range(10, 40))])
def test_large_random_games_in_a_batch_agree_with_clarabel(seed):
    """With so many players, the batch takes the normal equations where each alone would not."""
    drawn = sum_games.draw(seed, players=25)
    game, back = sum_games.as_game(drawn, seed)
    solution = batched(game)
    assert solution.converged
    assert drawn.cost(back(solution)) == pytest.approx(
        sum_games.by_clarabel(drawn)[1], rel=1e-6, abs=1e-6
    )
    assert drawn.violation(back(solution)) < 1e-5


def test_a_member_with_no_point_of_its_own_is_named():
    fine = {"c": [1, 1], "lower": 0, "upper": 1, "local": [{"row": [1, 1], "at_least": 1}]}
    stuck = fine | {"local": [{"row": [1, 1], "at_least": 3}]}
    game = nashmesh.Game(kind="quadratic", players={"a": fine, "b": stuck, "c": fine})
    with pytest.raises(nashmesh.InputError, match=r"^b: no point meets both its bounds"):
        batched(game)


@pytest.mark.slow
def test_batches_in_real_processes_give_the_same_bits_through_kills_and_loss(tmp_path):
    run = "run", GAMES["electricity_market"], "--algorithm", "newton", "--batch", "--workers", 3
    faults = "--crashes", 2, "--loss", 0.05, "--outage", 0.2, "--fault-window", 30
    cli(*run, "--out", tmp_path / "clean")
    assert "2 crash(es)" in cli(*run, *faults, "--out", tmp_path / "faulty").stderr
    result = read_result(tmp_path / "clean")
    assert result == read_result(tmp_path / "faulty")
    assert max(errors(result, expected("electricity_market"))) < 1e-6


@pytest.mark.parametrize("command", [["simulate", "--loss", 0.1], ["run"]])
def test_only_newton_takes_a_batch_over_a_network(tmp_path, command):
    done = cli(*command, write(tmp_path / "game.toml", SMALL_MARKET), "--batch", code=2)
    assert "--batch goes with --algorithm newton" in done.stderr


@pytest.mark.slow
def test_a_crowd_without_it_is_told_of_it(tmp_path):
    sellers = "".join(f"s{k} = {{ unit_cost = 1, limits = {{ town = 1 }} }}\n" for k in range(500))
    text = 'kind = "cournot"\n[markets]\ntown = { slope = 1, intercept = 9 }\n[companies]\n'
    game = write(tmp_path / "game.toml", text + sellers)
    short = "simulate", game, "--algorithm", "newton", "--max-iterations", 1
    assert "--batch" in cli(*short, code=1).stderr
    assert "--batch" not in cli(*short, "--batch", code=1).stderr
