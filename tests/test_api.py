import asyncio

import numpy as np
import pytest

import nashmesh
from support import GAMES


@pytest.fixture
def game():
    return nashmesh.load(GAMES["ev_charging"])


def test_a_solution_has_arrays_and_a_history_and_can_be_saved(game, tmp_path):
    solution = nashmesh.solve(game)
    assert solution.x["car1"].sum() == pytest.approx(20.2)
    assert solution.trajectory("car1").shape == (len(solution.history.iterations), 6)
    np.testing.assert_array_equal(solution.trajectory("car1")[-1], solution.x["car1"])
    assert solution.history.iterations[-1] == solution.iterations
    solution.save(tmp_path)
    assert nashmesh.Solution.load(tmp_path) == solution


@pytest.mark.slow
async def test_solve_works_inside_a_running_event_loop(client, game, broker):
    right = nashmesh.solve(game).result
    assert right.status == "converged"
    assert nashmesh.solve(game, broker=broker.url).result == right
    assert (await nashmesh.solve_async(game)).result == right
    assert (await nashmesh.solve_async(game, broker=True)).result == right


@pytest.mark.parametrize("broker", [None, True])
async def test_solving_can_be_cancelled(game, broker):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(
            nashmesh.solve_async(game, broker=broker, tolerance=0, max_iterations=10**8), 1
        )
    assert asyncio.all_tasks() == {asyncio.current_task()}


def test_a_function_can_be_a_gradient_over_a_broker_too():
    def player(gradient):
        return {"gradient": gradient, "lower": np.zeros(2)}

    fine = player(lambda x, *_: x - [1, 2])
    solution = nashmesh.solve(
        nashmesh.Game(kind="python", players={"a": fine, "b": fine}), broker=True
    )
    np.testing.assert_allclose(solution.x["b"], [1, 2], rtol=1e-6)
    with pytest.raises(
        nashmesh.InputError, match=r"b: <lambda> raised ZeroDivisionError at .*: division by zero"
    ):
        nashmesh.solve(
            nashmesh.Game(kind="python", players={"a": fine, "b": player(lambda *_: 1 / 0)}),
            broker=True,
        )


def test_a_misspelt_option_is_named(game):
    with pytest.raises(nashmesh.InputError, match='did you mean "tolerance"'):
        nashmesh.solve(game, tolerence=1e-6)
