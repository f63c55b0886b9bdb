"""The short ways to write a `quadratic` or `python` player mean what the long ones do."""

import numpy as np
import pytest

import nashmesh
from nashmesh.config.player_file import load_player
from nashmesh.config.split import write_player

INF = np.inf


def game_of(**player):
    return nashmesh.Game(kind="quadratic", constraints={"k": {"at_most": 9}}, players={"a": player})


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ({"c": [1, 2]}, {"Q": [[0, 0], [0, 0]], "c": [1, 2]}),
        ({"Q": [3, 4], "c": 1}, {"Q": [[3, 0], [0, 4]], "c": [1, 1]}),
        ({"Q": 3, "c": {"mean": [1, 2], "std": 1}}, {"Q": 3 * np.eye(2), "c": {"mean": [1, 2], "std": 1}}),
        ({"c": [1, 2], "lower": 0, "upper": INF, "uses": {"k": 1}}, {"c": [1, 2], "lower": [0, 0], "uses": {"k": [1, 1]}}),
        (
            {"variables": ["1", "2"], "Q": {"2": 5}, "c": {"1": 1}, "upper": {"2": 7}, "uses": {"k": {"1": 2}}},
            {"Q": [[0, 0], [0, 5]], "c": [1, 0], "upper": [INF, 7], "uses": {"k": [2, 0]}},
        ),
    ],
)  # fmt: skip
def test_a_short_player_is_the_long_one_also_in_its_own_file(tmp_path, short, long):
    game, facts = game_of(**short), game_of(**long).players[0].facts()
    np.testing.assert_equal(game.players[0].facts(), facts)
    write_player(game.player_files["a"], game.sources, tmp_path / "a.toml")
    np.testing.assert_equal(load_player(tmp_path / "a.toml")[0].facts(), facts)


@pytest.mark.parametrize("algorithm", ["spprg-edge", "newton"])
@pytest.mark.parametrize(("c", "each"), [(-9, 1.5), (9, 0.5)])
def test_a_row_may_have_two_sides(algorithm, c, each):
    game = game_of(Q=[1, 1], c=c, local=[{"row": 1, "at_least": 1, "at_most": 3}])
    assert nashmesh.solve(game, algorithm=algorithm).x["a"] == pytest.approx([each] * 2, rel=1e-5)


def test_a_run_begins_at_start():
    solution = nashmesh.solve(game_of(Q=1, c=[1, 1], upper=4, start=[2, 7]))
    assert solution.trajectory("a")[0].tolist() == [2, 4]


def test_names_reach_the_results_and_need_not_be_known_to_readers():
    lead = {"variables": ["night", "day"], "Q": 1, "c": [-2, -3]}
    follow = {"Q": 1, "c": 0, "C": {"lead": [[0, -2]]}}
    game = nashmesh.Game(kind="quadratic", players={"lead": lead, "follow": follow})
    solution = nashmesh.solve(game)
    assert solution.x["follow"] == pytest.approx([6])
    assert ["night", "day"] in [status.decisions.labels for status in solution.statuses]
    assert nashmesh.verify(game, solution).accepted


@pytest.mark.parametrize(
    ("player", "message"),
    [
        ({"variables": ["a", "a"]}, 'two variables are named "a"'),
        ({"variables": ["a"], "Q": [1, 2]}, "variables has length 1, but the player has 2"),
        ({"variables": ["heat"], "upper": {"haet": 1}}, 'upper: no variable named "haet" (did you mean "heat"?)'),
        ({"uses": {"k": {"heat": 1}}}, "uses.k goes by name, which needs variables"),
        ({"Q": [1, 2], "lower": [0]}, "lower has length 1, but the player has 2"),
        ({"Q": [1, "2"]}, "players.a.Q[1]: must be a number"),
        ({"Q": [[1, 0], [0]]}, "Q[1] has length 1"),
        ({"upper": True}, "must be a number, not True"),
        ({"local": [{"row": 1, "at_least": 2, "at_most": 1}]}, "at_least = 2 is above at_most = 1"),
        ({"local": [{"row": 1, "equals": 2, "at_most": 3}]}, "give at_most, at_least or both; or else equals"),
    ],
)  # fmt: skip
def test_a_mistake_in_a_short_form_is_named(player, message):
    with pytest.raises(nashmesh.InputError) as caught:
        game_of(c=1, **player)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"constraints": {"fuel": {"at_most": 1, "start": 0}}}, 'fuel: unknown key "start"; this table takes at_least, '),
        ({"constraints": {"solver": {"atmost": 1}}}, '"atmost" (did you mean "at_most"?)'),
        ({"solver": {"steps": {"alfa": 1}}}, '"alfa" (did you mean "alpha"?)'),
    ],
)  # fmt: skip
def test_an_unknown_key_is_compared_with_those_of_its_own_table(tables, message):
    with pytest.raises(nashmesh.InputError) as caught:
        nashmesh.Game(kind="quadratic", players={"a": {"Q": 1, "c": 1}}, **tables)
    assert message in str(caught.value)
