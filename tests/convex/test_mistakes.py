"""What cannot be solved gets an error that names it, and never a false verdict."""

import numpy as np
import pytest

import false_verdicts
import nashmesh
from nashmesh.config.documents import read_document
from nashmesh.game import derivatives
from support import FAULTS, cli

KINK = FAULTS / "kink.toml"
KINK_ANSWER = {"a": [1, 0, -0.5], "b": [0, -1, 0]}


def kinked(**changes):
    tables = read_document(KINK)
    players = {name: own | changes for name, own in tables["players"].items()}
    return nashmesh.Game(folder=FAULTS, **tables | {"players": players})


@pytest.mark.parametrize("seed", range(10))
def test_a_cost_with_a_kink_at_its_answer_points_to_l1_and_prox(seed):
    rng = np.random.default_rng(seed)
    game = kinked(start=rng.uniform(-5, 5, 3)) if seed else nashmesh.load(KINK)
    algorithm = nashmesh.settings.ALGORITHM_NAMES[seed % 6]
    with pytest.raises(nashmesh.InputError, match=r"(kink.py:cost has a kink|jumps).*l1.*prox"):
        nashmesh.solve(game, algorithm=algorithm, max_iterations=2000)


def test_the_same_game_is_solved_with_l1():
    def smooth(x, others, xi, wish):
        return 0.5 * np.sum((x - np.array(wish)) ** 2) + 0.3 * np.sum(x * sum(others.values()))

    solution = nashmesh.solve(kinked(cost=smooth, l1=1), tolerance=1e-6)
    assert solution.converged
    for name, x in KINK_ANSWER.items():
        assert solution.x[name] == pytest.approx(x, abs=1e-8)


def test_a_run_that_only_passes_through_a_kink_still_converges():
    own = {"cost": lambda x, others, xi: np.sum((x - 3) ** 2 + np.abs(x - 1)), "start": [-4]}
    solution = nashmesh.solve(nashmesh.Game(kind="python", players={"a": own}), tolerance=1e-6)
    assert solution.converged and solution.x["a"] == pytest.approx([2.5])


def test_a_step_that_has_shrunk_to_nothing_hides_no_residual(monkeypatch):
    monkeypatch.setattr("nashmesh.first_order.soundness.kink_near", lambda *_: None)
    with pytest.raises(nashmesh.InputError, match="the gradient jumps"):
        nashmesh.solve(nashmesh.load(KINK))


def test_check_promises_nothing_for_a_kink_and_verify_returns():
    said = cli("check", KINK, code=1).stdout
    assert "guaranteed  none" in said and "kink.py:cost has a kink" in said
    game = nashmesh.load(KINK)
    wrong = {"a": np.array([0.94, 0.57, 0]), "b": np.array([0.0, -1, 0])}
    result = false_verdicts.with_decisions(nashmesh.solve(game, max_iterations=2), wrong)
    with pytest.raises(nashmesh.InputError, match=r"has a kink.*l1.*prox"):
        nashmesh.verify(game, result)


def test_a_shared_function_with_a_kink_at_the_answer_is_named():
    def spread(x):
        return np.max(np.abs(x["a"] - x["b"]))

    players = {"a": {"Q": 1, "c": [-3, -2.5]}, "b": {"Q": 1, "c": [3, 2.5]}}
    limit = {"function": spread, "players": ["a", "b"], "at_most": 1}
    game = nashmesh.Game(kind="quadratic", players=players, constraints={"near": limit})
    with pytest.raises(nashmesh.InputError, match=r'spread in constraint "near" has a kink'):
        nashmesh.solve(game, max_iterations=3000)


def raises(x, step=None):
    raise ValueError("no such thing")


def gives_nan(x, step=None):
    return vector_of(x)[: 2 if step else 1] * np.nan


def gives_a_matrix(x, step=None):
    return np.ones((2, 2))


def gives_text(x, step=None):
    return "1"


def not_convex(x, step=None):
    return np.round(x) if step else -np.sum(vector_of(x) ** 2)


def vector_of(x):
    return np.concatenate(list(x.values())) if isinstance(x, dict) else x


def game_with(place, function):
    own, constraints = {"Q": [1, 1], "c": [-1, -2]}, {"k": {"at_most": 1}}
    if place == "joint":
        constraints["k"] |= {"function": function, "players": ["a", "b"]}
    more = {
        "local": {"local": [{"function": function, "at_most": 1}]},
        "uses": {"uses": {"k": function}},
        "prox": {"prox": function},
    }
    players = {"a": own | more.get(place, {}), "b": own}
    return nashmesh.Game(kind="quadratic", players=players, constraints=constraints)


@pytest.mark.parametrize("command", [nashmesh.solve, nashmesh.check])
@pytest.mark.parametrize("place", ["local", "uses", "prox", "joint"])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (raises, "raised ValueError at .*test_mistakes.py, line .*no such thing"),
        (gives_nan, "returned NaN"),
        (gives_a_matrix, r"returned shape \(2, 2\)"),
        (gives_text, "did not return real numbers"),
        (not_convex, "is not (convex|the proximal map of a convex function)"),
    ],
)
def test_a_faulty_function_is_named_with_its_place(command, place, function, cause):
    where = {"local": r"local\[0\]", "prox": "prox"}.get(place, 'constraint "k"')
    with pytest.raises(nashmesh.InputError, match=f"{function.__name__} in {where} {cause}"):
        command(game_with(place, function))


@pytest.mark.parametrize("command", [nashmesh.solve, nashmesh.check])
def test_a_function_that_is_convex_only_for_each_player_alone_needs_binds(command):
    game = game_with("joint", lambda x: x["a"] @ x["b"])
    with pytest.raises(nashmesh.InputError, match=r"not convex.*decisions together. With binds"):
        command(game)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"local": [{"function": lambda x: x @ x + 1, "at_most": 0.5}]}, r"empty.*local\[0\]"),
        ({"lower": 1, "local": [{"norm": 2, "at_most": 1.4}]}, "empty.*its norm"),
        ({"lower": 1, "local": [{"norm": 1, "at_most": 1.9}]}, "empty.*its norm"),
        ({"local": [{"norm": 2, "at_most": 1}, {"function": lambda x: np.sum((x - 2) ** 2), "at_most": 3}]}, r"empty.*norm.*local\[1\]"),
        ({"local": [{"function": lambda x: np.exp(x[0]), "at_most": 0}]}, r"no point.*local\[0\]"),
        ({"local": [{"norm": 2, "at_most": -1}]}, r"a.local\[0\].*empty"),
        ({"local": [{"norm": 2, "at_least": 1}]}, "takes only at_most"),
        ({"local": [{"norm": 3, "at_most": 1}]}, "norm: must be 1 or 2"),
        ({"local": [{"function": lambda x: x @ x, "at_least": 1}]}, "is not concave"),
        ({"local": [{"function": lambda x: x @ x, "equals": 1}]}, "is not affine"),
        ({"local": [{"at_most": 1}]}, "exactly one of row, function and norm"),
        ({"l1": -1}, "l1.*greater than or equal to 0"),
        ({"l1": [1, 2, 3]}, "l1 has length 3"),
        ({"weight": 0}, "weight: must be greater"),
        ({"prox": lambda v, step: v, "lower": 0}, "excludes lower"),
        ({"prox": "nowhere.py:f"}, "nowhere.py: no such file"),
        ({"uses": {"k": lambda x: x}}, "must return one number"),
    ],
)  # fmt: skip
def test_a_wrong_key_of_a_player_is_named(own, cause):
    players = {"a": {"Q": [1, 1], "c": 0} | own}
    with pytest.raises(nashmesh.InputError, match=cause):
        nashmesh.solve(
            nashmesh.Game(kind="quadratic", players=players, constraints={"k": {"at_most": 1}})
        )


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"function": sum, "players": ["ash", "brch"]}, 'k.players: no player named "brch".*"birch"'),
        ({"binds": ["asch"]}, 'k.binds: no player named "asch".*"ash"'),
        ({"binds": ["birch"]}, '"birch" does not use it'),
        ({"function": sum}, "function and players go together"),
        ({"function": sum, "players": ["birch", "birch"]}, 'names "birch" twice'),
        ({"function": sum, "players": ["ash", "birch"]}, '"ash" cannot list it in uses'),
    ],
)  # fmt: skip
def test_a_wrong_key_of_a_constraint_is_named(table, cause):
    players = {"ash": {"c": 1, "uses": {"k": 1}}, "birch": {"c": 1}}
    with pytest.raises(nashmesh.InputError, match=cause):
        nashmesh.Game(kind="quadratic", players=players, constraints={"k": table | {"at_most": 1}})


@pytest.mark.parametrize("place", ["local", "uses", "prox", "joint"])
def test_newton_refuses_them_and_names_an_algorithm_that_does_not(place):
    with pytest.raises(nashmesh.InputError, match=r"newton does not apply: use .* spprg-edge"):
        nashmesh.solve(game_with(place, not_convex), algorithm="newton")


def test_a_variable_may_be_called_function():
    own = {"variables": ["function", "form"], "Q": 1, "c": -3, "uses": {"k": {"function": 2}}}
    game = nashmesh.Game(kind="quadratic", players={"a": own}, constraints={"k": {"at_most": 2}})
    assert nashmesh.solve(game, tolerance=1e-6).x["a"] == pytest.approx([1, 3])


def test_a_slope_that_overflows_prints_no_warning(recwarn):
    x, function = np.array([-740.0]), lambda x: np.log(np.sum(np.exp(x)))
    value = function(x)
    assert derivatives.traced(function, x, value) is None
    assert derivatives.traced_rows(function, x, np.array([value]), np.ones((1, 1))) is None
    assert not recwarn
