"""A cost in plain NumPy stands in for its gradient."""

import math
import warnings

import numpy as np
import pytest

import nashmesh
from nashmesh.game.derivatives import traced
from support import cli, long, write

W = np.array([1.0, -2.0, 0.5])
M = np.array([[2, 1, 0], [1, 3, 1], [0, 1, 4.0]])


def assigned(x):
    out = np.zeros(3)
    for k in range(3):
        out[k] = W[k] * x[k] ** 3
    return out.sum()


def aliased(x):
    y = x
    y *= 2
    return x @ x


COSTS = {
    "matrix": (lambda x: x @ M @ x / 2 + np.dot(W, x), lambda x: M @ x + W),
    "abs": (lambda x: np.abs(x - 1).sum() + abs(x[0]), lambda x: np.sign(x - 1) + np.eye(3)[0]),
    "maximum": (lambda x: np.sum(np.maximum(x - 1, 0) ** 2), lambda x: 2 * np.maximum(x - 1, 0)),
    "where": (lambda x: np.where(x > 1, x**3, 3 * x).sum(), lambda x: np.where(x > 1, 3 * x**2, 3)),
    "broadcast": (lambda x: np.where(W > 0, x[0] ** 2, 1).sum(), lambda x: 4 * x * [1, 0, 0]),
    "clip": (lambda x: -np.clip(x, 0, 5).sum(), lambda x: -np.ones(3)),
    "norm": (lambda x: np.linalg.norm(x - W), lambda x: (x - W) / np.linalg.norm(x - W)),
    "variance": (lambda x: np.var(x) + np.diff(x)[0], lambda x: (x - x.mean()) / 1.5 + [-1, 1, 0]),
    "float": (lambda x: float(np.exp(x).sum()) + 1e4, np.exp),
    "math": (lambda x: sum(math.sin(3 * v) + abs(v - 1) for v in x), lambda x: 3 * np.cos(3 * x) + np.sign(x - 1)),
    "array": (lambda x: np.array([x[0] * x[1], x[2]]) @ [1, 2], lambda x: np.array([x[1], x[0], 2])),
    "assigned": (assigned, lambda x: 3 * W * x**2),
    "aliased": (aliased, lambda x: 8 * x),
    "constant": (lambda x: 3, np.zeros_like),
}  # fmt: skip


def derivative(cost, x, lower=0.0, upper=5.0):
    def checked(x, others, xi):
        assert (x >= lower).all() and (x <= upper).all()
        return cost(x)

    player = {"cost": checked, "lower": [lower] * len(x), "upper": upper}
    game = nashmesh.Game(kind="python", players={"a": player})
    return game.players[0].cost.gradient(np.array(x, dtype=float), {}, None)


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("x", [(0.3, 2.0, 4.1), (0, 5, 1e-9), (1.00001, 0.9999, 4.999999)])
def test_ordinary_numpy_is_differentiated_to_eight_digits(name, x):
    cost, gradient = COSTS[name]
    np.testing.assert_allclose(derivative(cost, x), gradient(np.array(x)), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["matrix", "abs", "maximum", "where", "clip", "norm", "variance"])
def test_numpys_own_functions_are_traced_and_need_no_differences(name):
    (cost, gradient), x = COSTS[name], np.array([0.3, 2.0, 4.1])
    np.testing.assert_allclose(traced(cost, x, cost(x)), gradient(x), rtol=1e-14)


def test_differentiating_changes_neither_the_warning_filters_nor_autograd():
    from autograd.numpy.numpy_boxes import ArrayBox

    before, during = list(warnings.filters), []

    def cost(x):
        during.append(list(warnings.filters))  # what another thread would meet
        total = 0
        for value in x:
            total += value**2
        return total + np.concatenate([x, x]).sum()

    assert traced(cost, np.array([1.0, 2.0]), 11.0).tolist() == [4, 6]
    assert during == [before]
    assert not hasattr(ArrayBox, "__array_function__")


@pytest.mark.parametrize("log", [np.log, math.log])
@pytest.mark.parametrize("upper", [1.0, 1e9, np.inf])
@pytest.mark.parametrize("x", [1e-12, 1e-6, 0.5])
def test_a_singularity_nearby_costs_no_digits(log, upper, x):
    found = derivative(lambda x: x[0] - log(x[0]), [x], upper=upper)
    assert found[0] == pytest.approx(1 - 1 / x, rel=1e-8)


@pytest.mark.parametrize(
    ("wrap", "std", "tolerance"),
    [(lambda v: v, 0, 1e-8), (float, 0, 1e-8), (float, 1, 1e-2), long(lambda v: v, 1, 1e-2)],
)
def test_costs_lead_to_the_equilibrium_of_cournots_duopoly(wrap, std, tolerance):
    def cost(x, others, xi, unit):
        return wrap(np.mean((unit - (xi[:, 0] - x[0] - sum(others.values())[0])) * x[0]))

    firm = {"cost": cost, "uncertainty": {"mean": 10, "std": std}, "lower": [0], "upper": 9}
    players = {
        "a": firm | {"params": {"unit": 1}, "depends_on": ["b"]},
        "b": firm | {"params": {"unit": 4}, "depends_on": ["a"]},
    }
    game = nashmesh.Game(kind="python", players=players, solver={"batch": {"c": 8}})
    solution = nashmesh.solve(game, tolerance=tolerance)
    assert solution.converged
    assert [solution.x[name][0] for name in "ab"] == pytest.approx([4, 1], rel=10 * tolerance)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, others, xi: x**2, r"returned shape \(2,\).*mean cost, one number"),
        (lambda x, others, xi: 1 / 0, r"raised ZeroDivisionError at .*test_derivatives.py, line"),
        (lambda x, others, xi: np.log(-x[0]), "returned NaN"),
        (lambda x, others, xi: None, "did not return real numbers"),
        (None, 'give "cost" or "gradient"'),
    ],
)
def test_a_bad_cost_is_named(cost, message):
    with pytest.raises(nashmesh.InputError, match=message):
        nashmesh.solve(nashmesh.Game(kind="python", players={"a": {"cost": cost, "lower": [0, 0]}}))


def test_check_finds_a_slip_in_a_gradient_also_after_a_split(tmp_path):
    code = "def cost(x, others, xi):\n    return (x**4).sum() - x[1]\n"
    code += "def right(x, others, xi):\n    return 4 * x**3 - [0, 1]\n"
    code += "def wrong(x, others, xi):\n    return 4 * x**3 - [0, 1.01]\n"
    write(tmp_path / "a.py", code)
    text = 'kind = "python"\n[players.a]\nvariables = ["heat", "power"]\nlower = 0\nupper = 2\ncost = "a.py:cost"\n'
    path = write(tmp_path / "game.toml", text + 'gradient = "a.py:right"')
    assert nashmesh.check(nashmesh.load(path)).guaranteed
    cli("split", path, "--out", tmp_path / "out")
    assert 'cost = "a.files/a.py:cost"' in (tmp_path / "out" / "a.toml").read_text()
    write(path, text + 'gradient = "a.py:wrong"')
    with pytest.raises(
        nashmesh.InputError, match=r"a.py:wrong is not the gradient of a.py:cost.*variable power"
    ):
        nashmesh.check(nashmesh.load(path))
