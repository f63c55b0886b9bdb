"""What `verify` accepts and `check` guarantees, on games that once misled them."""

import logging

import numpy as np
import pytest

import nashmesh
import sum_games
from nashmesh.results import PlayerResult, Result, read_record
from support import FAULTS, GAMES, cli


def claimed(x, **multipliers):
    players = {name: PlayerResult(x=own, multipliers=multipliers) for name, own in x.items()}
    return Result(status="converged", algorithm="sprg", iterations=1, messages=0, players=players)


def test_watts_do_not_hide_wrong_megawatts():
    game = nashmesh.load(FAULTS / "watts_beside_megawatts.toml")
    wrong = read_record(Result, FAULTS / "watts_beside_megawatts.wrong.json")
    assert len(nashmesh.verify(game, wrong).problems) == 2
    assert nashmesh.verify(game, claimed({"a": [5e6, 3], "b": [6e6, 4]})).accepted


def test_a_flat_cost_does_not_excuse_an_error_of_half_the_value():
    """a's gradient is x + 200 y − 201, and y is fixed at 1."""
    players = {
        "a": {"Q": [1], "c": [-201], "C": {"b": [[200]]}, "lower": 0},
        "b": {"Q": [1], "c": [0], "C": {"a": [[-200]]}, "lower": 1, "upper": 1},
    }
    game = nashmesh.Game(kind="quadratic", players=players)
    assert nashmesh.verify(game, claimed({"a": [1], "b": [1]})).accepted
    assert not nashmesh.verify(game, claimed({"a": [1.5], "b": [1]})).accepted


def test_any_equilibrium_of_a_game_that_is_not_monotone_is_accepted():
    game = nashmesh.load(FAULTS / "not_monotone.toml")
    solution = nashmesh.solve(game, tolerance=1e-6)
    found = nashmesh.verify(game, solution)
    assert max(found.gains.values()) < 1e-6
    assert found.accepted
    assert not nashmesh.verify(game, claimed({k: 0.9 * x for k, x in solution.x.items()})).accepted


def test_the_worst_point_of_a_concave_cost_is_an_error():
    with pytest.raises(nashmesh.InputError, match="the cost of a is not convex"):
        nashmesh.verify(nashmesh.load(FAULTS / "concave.toml"), claimed({"a": [5]}))


def test_check_says_when_there_is_no_equilibrium():
    report = cli("check", FAULTS / "unbounded.toml", code=1).stdout
    assert "there is no equilibrium" in report
    assert "guaranteed  none" in report


@pytest.mark.parametrize(("gain", "bounded"), [(-1, False), (1, True)])
def test_check_sees_unbounded_gains_among_neighbours_too(gain, bounded):
    players = {
        "a": {"Q": [[0, 0], [0, 1]], "c": [gain, 0], "lower": [0, -np.inf], "C": {"b": [[0], [1]]}},
        "b": {"Q": [[1]], "c": [1], "C": {"a": [[0, -1]]}},
    }
    found = nashmesh.check(nashmesh.Game(kind="quadratic", players=players))
    assert (found.bounded, bool(found.guaranteed)) == (bounded, bounded)


@pytest.mark.parametrize("seed", range(12))
def test_check_and_verify_agree_with_what_was_planted_in_any_units(seed):
    drawn = sum_games.draw(seed)
    game, _ = sum_games.as_game(drawn, seed)
    assert "newton" in nashmesh.check(game).guaranteed
    assert nashmesh.verify(game, nashmesh.solve(game, algorithm="newton")).problems == []
    assert not nashmesh.check(sum_games.as_game(sum_games.infeasible(seed)[0], seed)[0]).feasible
    assert not nashmesh.check(sum_games.as_game(sum_games.unbounded(seed), seed)[0]).bounded


def sellers(count, **solver):
    companies = {f"s{k}": {"unit_cost": k / count, "limits": {"m": 1}} for k in range(count)}
    markets = {"m": {"slope": 1 / count, "intercept": 1}}
    return nashmesh.Game(kind="cournot", markets=markets, companies=companies, **solver)


def test_a_crowded_market_is_checked_without_naming_any_rivals():
    game = sellers(2000)
    assert nashmesh.check(game).strongly_monotone
    assert "player_files" not in vars(game)


def test_a_run_that_newton_would_serve_better_says_so_first(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("nashmesh"), "propagate", True)
    nashmesh.solve(nashmesh.load(GAMES["electricity_market"]), max_iterations=1)
    assert "newton" not in caplog.text
    nashmesh.solve(nashmesh.load(FAULTS / "near_tie.toml"), max_iterations=1)
    assert "better served by --algorithm newton" in caplog.text
    with pytest.raises(nashmesh.InputError, match="--algorithm newton"):
        nashmesh.solve(sellers(600))


def test_check_says_so_too(tmp_path):
    assert "--algorithm newton" in cli("check", FAULTS / "near_tie.toml").stdout
