import numpy as np
import pytest

import nashmesh
from nashmesh.game.draws import Draws
from nashmesh.game.uncertainty import Normal, Rows, Uncertain, Uniform
from nashmesh.settings import Batch
from support import GAMES, expected

ONE = np.array([0])
LAWS = [
    (Normal(ONE, np.array([2.0])), 4.0),
    (Uniform(ONE, np.array([6.0])), 3.0),
    (Rows(ONE, np.array([[-1.0], [-1.0], [2.0]])), 2.0),
]


@pytest.mark.parametrize("count", [1, 2, 50, 10**9])
@pytest.mark.parametrize(("noise", "variance"), LAWS)
def test_a_batch_mean_has_the_right_mean_and_variance(noise, variance, count):
    law, rng = Uncertain(np.array([5.0]), (noise,)), np.random.default_rng(0)
    scores = (law.draw_means(rng, [count] * 4000) - 5) / (variance / count) ** 0.5
    assert scores.mean() == pytest.approx(0, abs=0.06)
    assert scores.var() == pytest.approx(1, abs=0.08)


def test_the_mean_of_one_uniform_sample_stays_in_its_range():
    rng = np.random.default_rng(0)
    draws = LAWS[1][0].draw_means(rng, [1] * 2000)
    assert 2.9 < np.abs(draws).max() <= 3


def test_batches_grow_as_the_paper_says():
    assert [Batch(c=100.0, k0=1.0, a=0.1).size(k) for k in (0, 1, 999)] == [100, 215, 199_527]


def test_draws_depend_on_seed_player_iteration_and_evaluation_alone():
    def draw(seed, player, *place):
        return Draws(seed, player).at(*place).random()

    used = Draws(1, "a")
    used.at(3, 1).standard_normal(7)
    assert used.at(9, 1).random() == draw(1, "a", 9, 1)
    variations = [(1, "a", 9, 1), (2, "a", 9, 1), (1, "b", 9, 1), (1, "a", 8, 1), (1, "a", 9, 2)]
    assert len({draw(*one) for one in variations}) == 5


def test_the_reported_uncertainty_is_the_size_of_the_real_error():
    game, right, scores = (
        nashmesh.load(GAMES["electricity_market"]),
        expected("electricity_market"),
        [],
    )
    for seed in range(3):
        result = nashmesh.solve(game, seed=seed, tolerance=0, max_iterations=300).result
        scores += [
            (np.array(one.x) - right["x"][name]) / one.x_error
            for name, one in result.players.items()
        ]
    assert 0.5 < np.sqrt(np.mean(np.concatenate(scores) ** 2)) < 2


def test_exact_runs_draw_nothing():
    player = nashmesh.solve(nashmesh.load(GAMES["ev_charging"]), exact=True).result.players["car1"]
    assert (player.samples, player.x_error) == (0, None)
