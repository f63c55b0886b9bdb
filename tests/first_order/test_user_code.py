"""The `python` kind of game."""

import numpy as np
import pytest

import nashmesh
from random_games import random_tables
from support import cli, long, write

GAME = """\
kind = "python"
[constraints.cap]
at_most = 3
[players.a]
gradient = "costs.py:gradient"
params = { wish = 4 }
depends_on = ["b"]
lower = [0]
upper = [10]
uses = { cap = [1] }
[players.b]
gradient = "costs.py:gradient"
params = { wish = 3 }
lower = [0]
upper = [10]
uses = { cap = [1] }
"""


def coded(constraints=None, **players):
    return nashmesh.Game(kind="python", constraints=constraints, players=players)


@pytest.mark.parametrize("seed", [*range(4), *map(long, range(4, 12))])
def test_a_quadratic_game_written_as_code_has_the_same_equilibrium(seed):
    def gradient(x, others, xi, Q, C, c):
        return (
            np.array(Q) @ x + c + sum(np.array(block) @ others[name] for name, block in C.items())
        )

    tables = random_tables(seed)
    players = {
        name: {key: value for key, value in own.items() if key not in ("Q", "C", "c")}
        | {
            "gradient": gradient,
            "depends_on": list(own["C"]),
            "params": {k: own[k] for k in ("Q", "C", "c")},
        }
        for name, own in tables["players"].items()
    }
    right = nashmesh.solve(nashmesh.Game(**tables), tolerance=1e-8)
    solution = nashmesh.solve(
        nashmesh.Game(**tables | {"kind": "python", "players": players}), tolerance=1e-7
    )
    assert solution.converged
    for name, x in right.x.items():
        np.testing.assert_allclose(solution.x[name], x, atol=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "power"),  # the square root is not Lipschitz at zero, which Tseng's method needs
    [("spprg-edge", 0.5), ("sprg", 0.5), ("spprg", 0.5), ("seg", 0.5), ("sfbf", 1.5)],
)
def test_a_gradient_is_only_asked_for_within_the_bounds(algorithm, power):
    def gradient(x, others, xi, tax):
        assert all(0 <= one[0] <= 9 for one in (x, *others.values()))
        return x**power + 0.1 * sum(others.values()) ** power + tax

    def player(other, tax):
        return {
            "gradient": gradient,
            "params": {"tax": tax},
            "depends_on": [other],
            "lower": [0],
            "upper": [9],
        }

    solution = nashmesh.solve(
        coded(a=player("b", 1), b=player("a", -(4**power))), algorithm=algorithm, tolerance=1e-7
    )
    assert (solution.x["a"][0], solution.x["b"][0]) == pytest.approx((0, 4), abs=1e-6)


@pytest.mark.parametrize(
    ("function", "bounds", "root"),
    [
        (lambda x: x**3 - 1000, {"lower": [-np.inf]}, 10),  # flat at the start, steep later
        (lambda x: np.exp(x) - np.exp(30), {"lower": [-np.inf]}, 30),  # a long step overflows
        (
            lambda x: np.log(x) + 6,
            {"lower": [0], "upper": [10]},
            np.exp(-6),
        ),  # infinite at the bound
        (lambda x: 1 - 4 / x**2, {"lower": [1e-3], "upper": [1e6]}, 2),
        (lambda x: np.tanh(50 * (x - 3)), {"lower": [-20], "upper": [100]}, 3),
    ],
)
def test_steps_adapt_to_a_hard_gradient(function, bounds, root):
    solution = nashmesh.solve(
        coded(a={"gradient": lambda x, *_: function(x), **bounds}), tolerance=1e-8
    )
    assert solution.converged
    assert solution.x["a"][0] == pytest.approx(root, rel=1e-7)


def test_steps_adapt_to_coupling_that_is_flat_at_first():
    def gradient(x, others, xi, sign, centre):
        return sign * np.tanh(5 * (sum(others.values()) - centre)) + x - 1

    def player(other, sign):
        return {
            "gradient": gradient,
            "params": {"sign": sign, "centre": 1},
            "depends_on": [other],
            "lower": [-30],
            "upper": [50],
        }

    solution = nashmesh.solve(
        coded(a=player("b", 1), b=player("a", -1)), tolerance=1e-6, max_iterations=20_000
    )
    assert solution.converged
    assert (solution.x["a"][0], solution.x["b"][0]) == pytest.approx((1, 1), rel=1e-5)


def test_a_given_lipschitz_constant_is_used():
    def iterations(lipschitz):
        player = {
            "gradient": lambda x, *_: x - 2,
            "lower": [0],
            "upper": [10],
            "lipschitz": lipschitz,
        }
        solution = nashmesh.solve(coded(a=player), tolerance=1e-6)
        assert solution.x["a"][0] == pytest.approx(2, rel=1e-5)
        return solution.iterations

    assert iterations(20) > 5 * iterations(1)


def test_samples_reach_a_gradient_that_is_nonlinear_in_them():
    batches = []

    def gradient(x, others, xi):
        batches.append(xi.shape)
        return x - np.mean(xi[:, 0] ** 2)

    game = coded(
        a={"gradient": gradient, "lower": [0], "uncertainty": {"low": [0, 5], "high": [3, 6]}}
    )
    solution = nashmesh.solve(game, tolerance=3e-3)
    assert solution.converged
    assert solution.x["a"][0] == pytest.approx(3, rel=1e-2)  # E ξ² = 3, where (E ξ)² = 2.25
    assert {shape[1] for shape in batches} == {2}
    assert nashmesh.verify(game, solution).accepted

    batches.clear()
    nashmesh.solve(game, max_iterations=2, batch={"c": 2e6})
    assert max(shape[0] for shape in batches) <= 2**16


def test_a_function_that_changes_its_arguments_does_no_harm():
    def gradient(x, others, xi):
        x -= 2
        return x

    assert nashmesh.solve(coded(a={"gradient": gradient, "lower": [0]})).x["a"][0] == pytest.approx(
        2, rel=1e-4
    )


@pytest.mark.parametrize("command", ["simulate", "run"])
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("raise KeyError('tariff')", "costs.py, line 4: 'tariff'"),
        ("return x * float('nan')", "a: costs.py:gradient returned NaN at x = ["),
        ("return [1, 2]", "a: costs.py:gradient returned shape (2,), not (1,)"),
        ("return None", "a: costs.py:gradient did not return real numbers, but None"),
        ("raise SystemExit", "a: costs.py:gradient raised SystemExit"),
    ],
)
def test_a_fault_in_user_code_ends_the_run_with_its_place(tmp_path, command, body, message):
    code = f"def gradient(x, others, xi, wish):\n    if x < 3 and others:\n        pass\n        {body}\n    return x - wish\n"
    write(tmp_path / "costs.py", code)
    assert message in cli(command, write(tmp_path / "game.toml", GAME), code=2).stderr


@pytest.mark.slow
def test_code_runs_alike_in_every_command_and_may_print(tmp_path):
    write(tmp_path / "helper.py", "def slope(x, wish):\n    return x - wish\n")
    code = "from helper import slope\nprint('loading')\ndef gradient(x, others, xi, wish):\n    print(x)\n    return slope(x, wish)\n"
    write(tmp_path / "costs.py", code)
    game = write(tmp_path / "game.toml", GAME)
    result = cli("simulate", game, "--json").stdout
    assert result == cli("run", game, "--json").stdout
    assert '"a":{"x":[2.0000' in result or '"a":{"x":[1.9999' in result

    cli("split", game, "--out", tmp_path / "out")
    for name in ("costs.py", "helper.py"):
        (tmp_path / name).unlink()
    assert "a valid file for a" in cli("check", tmp_path / "out" / "a.toml").stdout


@pytest.mark.parametrize(
    ("reference", "code", "message"),
    [
        (
            "costs.py:gradeint",
            "def gradient(): ...",
            'no function "gradeint" (did you mean "gradient"?)',
        ),
        ("other.py:gradient", "", "other.py: no such file"),
        ("costs.py:gradient", "x = (", "cannot load costs.py: SyntaxError"),
        (
            "costs.py:gradient",
            "\nimport not_installed",
            "cannot load costs.py, line 2: ModuleNotFoundError",
        ),
        ("http://localhost/costs.py:gradient", "", "nothing is ever downloaded"),
        ("costs.py", "", 'must be "file.py:function"'),
    ],
)
def test_code_that_cannot_be_loaded_is_named(tmp_path, reference, code, message):
    write(tmp_path / "costs.py", code)
    path = write(tmp_path / "game.toml", GAME.replace("costs.py:gradient", reference))
    with pytest.raises(nashmesh.InputError) as caught:
        nashmesh.solve(nashmesh.load(path))
    assert message in str(caught.value)
