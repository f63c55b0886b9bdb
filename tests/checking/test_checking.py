"""The central solver, `verify`, `check` and `compare`."""

import json

import numpy as np
import pytest

import nashmesh
from nashmesh.checking.central import CentralGame
from nashmesh.experiments.uniform_steps import uniform_steps
from nashmesh.first_order.algorithms import METHODS
from nashmesh.results import PlayerResult, Result
from random_games import random_game
from support import EXAMPLES, GAMES, SMALL_MARKET, cli, expected, long, write


def known(name):
    right = expected(name)
    players = {
        key: PlayerResult(x=x, multipliers=right["multipliers"]) for key, x in right["x"].items()
    }
    return Result(status="converged", algorithm="sprg", iterations=1, messages=0, players=players)


def changed(result, name, **fields):
    return result.model_copy(
        update={"players": result.players | {name: result.players[name].model_copy(update=fields)}}
    )


@pytest.mark.parametrize("name", GAMES)
def test_the_central_solver_finds_the_known_equilibria(name):
    found = nashmesh.verify(nashmesh.load(GAMES[name]), known(name), limit=1e-8)
    assert found.accepted
    assert found.multipliers == pytest.approx(expected(name)["multipliers"], abs=1e-7)
    assert max(found.residual, found.violation, *found.gains.values()) < 1e-5


@pytest.mark.parametrize("name", GAMES)
def test_verify_rejects_any_one_player_nudged_by_five_percent(name):
    game = nashmesh.load(GAMES[name])
    result = nashmesh.solve(game).result
    assert nashmesh.verify(game, result).accepted
    smallest = min(result.players, key=lambda key: max(map(abs, result.players[key].x)))
    for factor in (0.95, 1.05):
        nudged = changed(result, smallest, x=[factor * x for x in result.players[smallest].x])
        assert not nashmesh.verify(game, nudged).accepted


def test_verify_rejects_a_nudged_multiplier():
    nudged = changed(known("river_basin"), "p1", multipliers={"station1": 0.574359999 * 1.05})
    assert "multipliers" in nashmesh.verify(nashmesh.load(GAMES["river_basin"]), nudged).problems[0]


@pytest.mark.parametrize("seed", [*range(12), *map(long, range(12, 25))])
def test_verify_accepts_what_the_agents_find_in_random_games(seed):
    game = random_game(seed)
    found = nashmesh.verify(game, nashmesh.solve(game, tolerance=1e-8))
    assert found.problems == []
    assert np.isfinite(list(found.gains.values())).all()


def test_the_gain_residual_and_violation_have_their_closed_forms():
    player = {"Q": [[2]], "c": [-8], "uses": {"cap": [1]}}  # cost x² − 8x
    game = nashmesh.Game(
        kind="quadratic", constraints={"cap": {"at_most": 4}}, players={"a": player, "b": player}
    )

    def at(a, b):
        players = {"a": PlayerResult(x=[a]), "b": PlayerResult(x=[b])}
        return nashmesh.verify(game, known("rotation").model_copy(update={"players": players}))

    assert at(1, 2).gains == pytest.approx({"a": 5, "b": 3})  # a can move to 2, or b to 3
    assert at(1, 2).residual == pytest.approx(2.5**0.5)  # (7, 6) projects on (2.5, 1.5)
    assert (at(3, 2).violation, at(3, 2).violated) == (1, "cap")


def test_verify_accepts_any_of_many_equilibria():
    plant = {"Q": [[0]], "c": [5], "lower": [0], "upper": [10], "uses": {"d": [1]}}
    game = nashmesh.Game(
        kind="quadratic", constraints={"d": {"equals": 8}}, players={"a": plant, "b": plant}
    )
    for (a, b), accepted in {(1, 7): True, (8, 0): True, (1, 7.4): False}.items():
        players = {
            name: PlayerResult(x=[x], multipliers={"d": -5}) for name, x in (("a", a), ("b", b))
        }
        assert (
            nashmesh.verify(
                game, known("rotation").model_copy(update={"players": players})
            ).accepted
            == accepted
        )


@pytest.mark.slow
def test_the_verify_command_exits_by_its_verdict(tmp_path):
    game = GAMES["river_basin"]
    cli("simulate", game, "--out", tmp_path)
    assert "accepted" in cli("verify", game, tmp_path).stdout
    nudged = write(
        tmp_path / "nudged.json", changed(known("river_basin"), "p1", x=[22.2]).model_dump_json()
    )
    assert (
        json.loads(cli("verify", game, nudged, "--json", code=1).stdout)["violated"] == "station1"
    )
    assert '"p3", which the game has not' in cli("verify", GAMES["rotation"], nudged, code=2).stderr
    assert "Invalid JSON" in cli("verify", game, game, code=2).stderr


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        (
            "electricity_market_mw",
            {"strongly_monotone": True, "cocoercive": True, "symmetric": True},
        ),
        ("rotation", {"monotone": True, "strongly_monotone": False, "cocoercive": False}),
    ],
)
def test_check_tells_the_kinds_of_monotonicity_apart(name, facts):
    found = json.loads(cli("check", GAMES[name], "--json").stdout)
    assert facts.items() <= found.items()
    assert "sprg" in found["guaranteed"]
    assert ("spfb" in found["guaranteed"]) == (name != "rotation")


@pytest.mark.parametrize(
    ("name", "old", "new", "line"),
    [
        ("dispatch", "420", "700", "feasible    no"),
        ("dispatch", "[[0.049]]", "[[-0.049]]", "convex      no: the cost of g2 is not"),
        ("rotation", "[[-1]]", "[[1]]", "monotone    no"),
    ],
)
def test_check_says_what_stands_in_the_way(tmp_path, name, old, new, line):
    report = cli(
        "check", write(tmp_path / "g.toml", GAMES[name].read_text().replace(old, new)), code=1
    ).stdout
    assert line in report
    assert "guaranteed  none" in report


@pytest.mark.parametrize("seed", range(10))
def test_check_does_not_depend_on_units(seed):
    assert nashmesh.check(random_game(seed)).strongly_monotone


@pytest.mark.parametrize("flags", [[], long(["--uniform-steps"])])
def test_compare_shows_forward_backward_failing_on_the_rotation(tmp_path, flags):
    table = cli(
        "compare",
        GAMES["rotation"],
        "--out",
        tmp_path,
        "--max-iterations",
        5000,
        "--seeds",
        1,
        *flags,
    ).stdout
    verdicts = {line.split()[0]: line.split()[1] for line in table.splitlines()[2:8]}
    assert verdicts == dict.fromkeys(
        ["spprg-edge", "sprg", "spprg", "sfbf", "seg"], "converged"
    ) | {"spfb": "not"}
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_compare_counts_what_each_run_spends(tmp_path):
    flags = "--out", tmp_path, "--max-iterations", 3, "--seeds", 2, "--json"
    runs = json.loads(cli("compare", EXAMPLES / "ev_charging.toml", *flags).stdout)["runs"]
    assert [run["seed"] for run in runs] == [0, 1] * 6
    spent = {r["algorithm"]: (r["messages"][3] - r["messages"][2], r["samples"][1]) for r in runs}
    assert (spent["sprg"], spent["spprg"], spent["seg"]) == ((20, 500), (30, 500), (40, 1000))


def test_uniform_steps_are_the_papers():
    central = CentralGame(nashmesh.load(GAMES["electricity_market"]).players)
    steps, tau = (
        uniform_steps(central, "spprg", central.start),
        0.945 * 7 / 0.41,
    )  # m7 has six sellers
    assert (steps.alpha, steps.nu, steps.sigma) == pytest.approx(
        (1 / (1 + tau), 1 / (6 + tau), 1 / (7 + tau))
    )


def test_an_algorithm_that_samples_only_once_shows_in_the_panel_of_samples(tmp_path):
    from matplotlib.colors import to_rgb
    from matplotlib.image import imread

    flags = "--algorithm", "newton", "--seeds", 1, "--out", tmp_path
    cli("compare", write(tmp_path / "game.toml", SMALL_MARKET), *flags)
    picture = imread(tmp_path / "comparison.png")[:, :, :3]
    panel = picture[: len(picture) // 2, -picture.shape[1] // 4 :]
    assert (np.abs(panel - to_rgb(METHODS["newton"].colour)).max(axis=2) < 0.01).any()


@pytest.mark.parametrize("bound", [0.0, 0.3 - 0.1 - 0.2, 0.1 + 0.2 - 0.3])
def test_rounding_dust_in_a_bound_hides_no_ray(bound):
    """The buyer pays 2 for what costs the seller 1, without limit."""
    players = {
        "seller": {"Q": [[0]], "c": [1], "lower": [0], "uses": {"balance": [-1]}},
        "buyer": {"Q": [[0]], "c": [-2], "uses": {"balance": [1]}},
        "other": {"Q": [[1]], "c": [-1], "lower": [0], "uses": {"own": [1]}},
    }
    constraints = {"balance": {"at_most": bound}, "own": {"at_most": 2}}
    game = nashmesh.Game(kind="quadratic", players=players, constraints=constraints)
    assert not nashmesh.check(game).bounded
