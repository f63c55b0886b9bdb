"""Gradients written as code that are steep, saturate, or jump from sample to sample."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import nashmesh
from nashmesh.checking.latin_hypercube import stratified
from nashmesh.first_order.stopping import Measurements, Verdict, judge
from nashmesh.game.uncertainty import Normal, Rows, Uncertain, Uniform
from random_games import random_nonlinear_game
from support import long


def sharing(cap, gradient, values, *, coupled=False, **more):
    """One player for each value, who gets it as `own`, under a limit on the sum of x."""
    names = [f"p{k}" for k in range(len(values))]
    players = {
        name: {
            "gradient": gradient,
            "params": {"own": value},
            "depends_on": [other for other in names if coupled and other != name],
            "lower": [0],
            "uses": {"total": [1]},
            **more,
        }
        for name, value in zip(names, values, strict=True)
    }
    return nashmesh.Game(kind="python", constraints={"total": {"at_most": cap}}, players=players)


def clearing(demand, cap, dearest):
    """What each takes at the price that brings the sum of `demand(price)` down to the cap."""
    return demand(brentq(lambda price: demand(price).sum() - cap, 0, dearest, xtol=1e-13))


def joined(solution):
    return np.concatenate(list(solution.x.values()))


STEEP = {"exp": (np.exp, np.log), "power": (lambda x: x**7, lambda y: y ** (1 / 7))}


@pytest.mark.parametrize("algorithm", ["spprg-edge", "spprg"])
@pytest.mark.parametrize("start", [None, 30, 100])
@pytest.mark.parametrize("shape", STEEP)
def test_curvature_that_collapses_on_the_way_does_not_pass_for_convergence(shape, start, algorithm):
    (cost, inverse), worth = STEEP[shape], np.array([30.0, 100.0, 1000.0])
    cap = inverse(worth - 10).sum()
    game = sharing(
        cap, lambda x, *_, own: cost(x) - own, worth, upper=[200], start=start and [start]
    )
    solution = nashmesh.solve(game, algorithm=algorithm)
    assert solution.converged
    np.testing.assert_allclose(joined(solution), inverse(worth - 10), rtol=1e-4)
    assert solution.multipliers["total"] == pytest.approx(10, rel=1e-3)
    verdict = nashmesh.verify(game, solution)
    assert verdict.accepted
    assert verdict.multipliers["total"] == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize(
    ("before", "now", "ending"),
    [
        (Measurements(size=1), Measurements(size=1), "converged"),
        (
            Measurements(size=1e9),
            Measurements(size=1),
            None,
        ),  # the residual was relative to a size now gone
        (
            Measurements(size=1),
            Measurements(size=1, earlier=0.9),
            None,
        ),  # tuned at a point now far away
        (
            Measurements(size=1),
            Measurements(1e-9, recent=1e-8, earlier=1e-8, size=1),
            None,
        ),  # a steady drift
    ],
)
def test_a_small_residual_counts_only_if_its_scale_is_current_and_motion_dies(before, now, ending):
    assert judge([Verdict(29, before), Verdict(30, now)], tolerance=1e-3) == ending


def test_code_is_never_judged_by_the_curvature_at_its_start_alone():
    game = sharing(99, lambda x, *_, own: x - own, [2] * 16, start=[2])
    assert nashmesh.solve(game).iterations > 6 + 2 * 8  # the first retuning, on a ring of 16


def test_a_tiny_lower_bound_is_not_where_a_player_starts():
    game = sharing(7, lambda x, *_, own: -own / x, [1, 2, 4], lower=[1e-12])
    solution = nashmesh.solve(game, max_iterations=500)
    assert solution.converged
    np.testing.assert_allclose(joined(solution), [1, 2, 4], rtol=1e-4)


def test_verify_finds_the_equilibrium_from_a_start_on_a_singularity():
    game = sharing(7, lambda x, *_, own: np.log(x / own), [2, 4, 8], lower=[1e-12], start=[1e-12])
    result = nashmesh.solve(game, max_iterations=1).result
    verdict = nashmesh.verify(game, result)
    assert not verdict.accepted
    np.testing.assert_allclose(np.ravel(list(verdict.x.values())), [1, 2, 4], rtol=1e-5)


@pytest.mark.parametrize("algorithm", ["spprg-edge", "sprg", "seg", long("sfbf")])
@pytest.mark.parametrize("shape", [np.tanh, lambda t: np.clip(t, -1, 1)], ids=["tanh", "clip"])
def test_players_do_not_chase_each_other_across_a_price_that_saturates(shape, algorithm):
    def gradient(x, others, xi, own):
        return 0.3 * (x - own) + 3 * shape((x + sum(others.values()) - 12) / 2)

    game = sharing(150, gradient, [2, 4, 6], coupled=True, upper=[50])
    solution = nashmesh.solve(game, algorithm=algorithm, max_iterations=5000)
    assert solution.converged
    np.testing.assert_allclose(joined(solution), [2, 4, 6], rtol=1e-4)


@pytest.mark.parametrize("seed", [*range(1, 6), *map(long, range(6, 10))])
def test_random_nonlinear_games_agree_with_the_central_solver(seed):
    game = random_nonlinear_game(seed)
    solution = nashmesh.solve(game, max_iterations=10_000)
    assert solution.converged
    assert nashmesh.verify(game, solution, limit=1e-4).accepted


@pytest.mark.parametrize("seed", [153, 196])
def test_no_cycle_survives_across_a_kink(seed):
    assert nashmesh.solve(random_nonlinear_game(seed), max_iterations=1000).result.residual < 3e-3


COSTS = np.array([1.0, 1.5, 2.0])


@pytest.mark.parametrize(("mean", "std"), [(10, 2), (0.01, 0.003), (1e5, 2e4)])
def test_a_penalty_for_each_shortfall_gives_the_newsvendors_quantiles(mean, std):
    def gradient(x, others, xi, own):
        return own - 5 * (xi > x).mean(axis=0)

    game = sharing(2.5 * mean, gradient, COSTS, uncertainty={"mean": mean, "std": std})
    right = clearing(lambda price: norm.isf((COSTS + price) / 5, mean, std), 2.5 * mean, 2.99)
    solution = nashmesh.solve(game, max_iterations=600)
    assert solution.converged
    np.testing.assert_allclose(joined(solution), right, rtol=3e-3)
    verdict = nashmesh.verify(game, solution)
    assert verdict.accepted
    np.testing.assert_allclose(np.ravel(list(verdict.x.values())), right, rtol=1e-3)
    assert nashmesh.check(game).monotone


def test_a_penalty_for_a_shortfall_of_all_together():
    def gradient(x, others, xi, own):
        return own + 0.2 * x - 5 * (xi > x + sum(others.values())).mean(axis=0)

    def supply(price):
        return (price - COSTS) / 0.2

    price = brentq(lambda price: price - 5 * norm.sf(supply(price).sum(), 20, 4), 2, 5)
    game = sharing(40, gradient, COSTS, coupled=True, uncertainty={"mean": 20, "std": 4})
    solution = nashmesh.solve(game, max_iterations=600)
    assert solution.converged
    np.testing.assert_allclose(joined(solution), supply(price), rtol=5e-3)
    assert nashmesh.check(game).monotone


@pytest.mark.slow
def test_pooled_samples_leave_far_less_error_and_say_how_much():
    def gradient(x, others, xi, own):
        return xi[:, 0].mean() * x - own * xi[:, 1].mean()

    game = sharing(99, gradient, range(1, 9), uncertainty={"mean": [1, 1], "std": [0.5, 0.5]})

    def errors(algorithm):
        result = nashmesh.solve(game, algorithm=algorithm, tolerance=0, max_iterations=200).result
        x, reported = np.array([one.x + one.x_error for one in result.players.values()]).T
        return x - range(1, 9), reported

    (pooled, reported), (fresh, _) = errors("spprg-edge"), errors("spprg")
    assert np.linalg.norm(pooled) < np.linalg.norm(fresh) / 2
    assert 0.3 < np.sqrt(np.mean((pooled / reported) ** 2)) < 2


def test_the_central_batch_keeps_to_each_laws_range_and_tails():
    table = np.array([[-1.0], [-1.0], [2.0]])
    first, second, third = np.arange(3)[:, None]
    noise = Normal(first, np.array([2.0])), Uniform(second, np.ones(1)), Rows(third, table)
    xi = stratified(Uncertain(np.array([0, 0.5, 1]), noise), 2**17)
    assert (xi[:, 0] > 4).mean() == pytest.approx(norm.sf(2), abs=1e-5)
    assert (xi[:, 1] > 0.999).mean() == pytest.approx(1e-3, abs=1e-5)
    assert xi[:, 1].min() > 0
    assert (xi[:, 2] == 0).mean() == 2 / 3
    assert np.abs(np.corrcoef(xi.T) - np.eye(3)).max() < 0.01
