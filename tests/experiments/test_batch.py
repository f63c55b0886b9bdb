"""All agents at once make the iterates, and reach the verdicts, of the agents one by one."""

from dataclasses import replace

import numpy as np
import pytest

import false_verdicts
import nashmesh
from nashmesh.examples import algorithm, event_triggered
from nashmesh.settings import ALGORITHM_NAMES
from nashmesh.simulation.batch import runs
from random_games import random_game
from support import EXAMPLES, GAMES, MARKET, errors, expected, long, simulated


@pytest.fixture
def stacked(monkeypatch):
    """The runs that were really stacked, since a batch may fall back on the agents."""
    made, usual = [], runs.starting_run
    monkeypatch.setattr(runs, "starting_run", lambda *all: made.append(usual(*all)) or made[-1])
    return made


def assert_same(batch, agents):
    assert (batch.status, batch.iterations) == (agents.status, agents.iterations)
    assert batch.history.iterations == agents.history.iterations
    for name in agents.x:
        path = agents.trajectory(name)
        assert (np.abs(batch.trajectory(name) - path) <= 1e-9 * np.abs(path).max(axis=0) + 1e-15).all()  # fmt: skip
    assert batch.multipliers == pytest.approx(agents.multipliers, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("name", [*ALGORITHM_NAMES, "spprg-tracking"])
def test_the_iterates_on_the_market_are_those_of_the_agents(stacked, name):
    game, options = nashmesh.load(MARKET), {"algorithm": name, "exact": True, "max_iterations": 150}
    assert_same(nashmesh.solve(game, batch=True, **options), nashmesh.solve(game, **options))
    assert len(stacked) == 1


@pytest.mark.parametrize("seed", [*range(6), *map(long, range(6, 18))])
def test_the_iterates_on_random_games_in_mixed_units_are_those_of_the_agents(stacked, seed):
    game = random_game(seed)
    options = {"algorithm": ALGORITHM_NAMES[seed % 6], "max_iterations": 400}
    assert_same(nashmesh.solve(game, batch=True, **options), nashmesh.solve(game, **options))
    assert len(stacked) == 1


def test_a_large_games_laplacian_gives_the_same(monkeypatch):
    monkeypatch.setattr("nashmesh.simulation.batch.stacked_game._MANY_COPIES", 0)
    game, options = (
        nashmesh.load(MARKET),
        {"algorithm": "sprg", "exact": True, "max_iterations": 60},
    )
    assert_same(nashmesh.solve(game, batch=True, **options), nashmesh.solve(game, **options))


@pytest.mark.slow
def test_the_verdicts_are_those_of_the_agents():
    given, false = false_verdicts.count(range(30), only="batch")
    assert false == []
    assert given["the same (converged)"] > 5 and given["the same (infeasible)"]


def test_with_samples_it_converges_to_the_known_answer():
    result = simulated(MARKET, "--batch")
    assert result.status == "converged"
    assert errors(result, expected("electricity_market"))[0] < 3e-3


def test_samples_have_the_law_of_the_agents():
    """One step of 1/2 from zero moves x by half the mean of four samples: to 1 ± 0.75."""
    noisy = {"Q": 1, "c": {"mean": -2, "std": 3}}
    game = nashmesh.Game(kind="quadratic", players={"a": noisy})
    options = {"samples": 4, "steps": {"alpha": 0.5}, "max_iterations": 1, "algorithm": "spfb"}
    for batch in (True, False):
        table = nashmesh.compare(game, seed=range(400), batch=batch, **options)
        start, after = (table[table.iteration == k].error * 2 for k in (0, 1))
        bias = start.iloc[0] / 2
        assert (after**2).mean() == pytest.approx(bias**2 + 0.75**2, rel=0.15)


def test_a_seed_gives_the_same_beside_any_others():
    game, options = nashmesh.load(MARKET), {"max_iterations": 60}
    beside = nashmesh.compare(game, seed=[1, 2, 3], **options).query("seed == 2")
    alone = nashmesh.compare(game, seed=2, **options)
    assert beside.error.tolist() == pytest.approx(alone.error.tolist(), rel=1e-9)


def test_a_users_cost_and_algorithm_run_agent_by_agent(stacked):
    for game, name in (
        (nashmesh.load(EXAMPLES / "oligopoly.toml"), "sprg"),
        (nashmesh.load(GAMES["river_basin"]), event_triggered.algorithm),
    ):
        options = {"algorithm": name, "max_iterations": 30}
        batch = nashmesh.solve(game, batch=True, **options)
        assert batch.result == nashmesh.solve(game, **options).result
    assert stacked == []


def test_a_users_algorithm_is_stacked_if_it_says_so(stacked):
    game, options = nashmesh.load(GAMES["river_basin"]), {"algorithm": algorithm.algorithm}
    assert_same(nashmesh.solve(game, batch=True, **options), nashmesh.solve(game, **options))
    assert len(stacked) == 1


def normalised(me, now, before):
    others, _ = yield nashmesh.Say(now.x, (now.lam,))
    force = me.force(now, others)
    return nashmesh.Step(now._replace(x=me.descend(now.x, force / np.linalg.norm(force))))


@pytest.mark.parametrize(
    ("iterate", "said"),
    [(normalised, "its iterates differ"), (event_triggered.iterate, "uses Send")],
)
def test_a_false_claim_to_be_stackable_is_noticed(iterate, said):
    claim = replace(algorithm.algorithm, iterate=iterate)
    with pytest.raises(nashmesh.InputError, match=f"says that it is stackable, but.*{said}"):
        nashmesh.solve(nashmesh.load(GAMES["river_basin"]), algorithm=claim, batch=True)
