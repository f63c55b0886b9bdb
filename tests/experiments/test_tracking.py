"""`spprg-tracking` finds the equilibrium with messages only along the graph."""

import tomllib

import numpy as np
import pytest

import nashmesh
from nashmesh.examples import random_market
from support import (
    EXAMPLES,
    GAMES,
    MARKET,
    SMALL_MARKET,
    cli,
    errors,
    expected,
    listening,
    simulated,
)

TRACKING = {"algorithm": "spprg-tracking", "exact": True}


@pytest.mark.parametrize("name", ["electricity_market", "electricity_market_mw"])
def test_it_solves_the_market_in_any_units(name):
    solution = nashmesh.solve(nashmesh.load(GAMES[name]), tolerance=1e-5, batch=True, **TRACKING)
    assert solution.converged and solution.iterations <= 5000
    assert max(errors(solution.result, expected(name))) < 1e-5


def test_on_the_market_it_talks_only_on_the_22_edges():
    edges = {frozenset(edge) for edge in tomllib.loads(MARKET.read_text())["graph"]["edges"]}
    game = nashmesh.load(MARKET)
    players = game.members(game.settings.overridden(**TRACKING))
    assert {frozenset((one.name, other)) for one in players for other in one.neighbours} == edges
    assert nashmesh.compare(game, max_iterations=1, **TRACKING).messages.tolist() == [0, 44]


@pytest.mark.parametrize("seed", range(4))
def test_it_solves_random_markets_on_any_graph(seed):
    game = nashmesh.Game(**tomllib.loads(random_market(10 + 15 * seed, 2 + seed, seed)))
    topology = ["path", "star", "grid", "random"][seed]
    solution = nashmesh.solve(game, topology=topology, batch=True, **TRACKING)
    assert solution.converged and nashmesh.verify(game, solution, limit=1e-4).accepted


def test_it_solves_a_game_of_devices_with_the_prices_of_newton(tmp_path):
    homes = {
        f"home{k}": {
            "load": {"power": [1 + k, 3, 2]},
            "battery": {"capacity": 2 + k, "power": 1, "wear": 0.01},
        }
        for k in range(3)
    }
    grid = {"grid": {"price": [0.1, 0.4, 0.2], "slope": 0.05}}
    game = nashmesh.Game(kind="market", periods=3, markets=grid, players=homes)
    found = nashmesh.solve(game, batch=True, **TRACKING)
    right = nashmesh.solve(game, algorithm="newton").markets["grid"]
    assert found.converged
    assert np.allclose(found.markets["grid"]["price"], right["price"], rtol=1e-3)


def test_a_game_that_meets_in_more_than_sums_is_refused():
    said = cli("simulate", EXAMPLES / "rotation.toml", "--algorithm", "spprg-tracking", code=2)
    assert "in more than sums" in said.stderr


async def test_over_a_broker_only_the_graphs_edges_carry_messages(agents, broker):
    flags = "--algorithm", "spprg-tracking", "--topology", "star", "--max-iterations", 1500
    agents.split(broker.url, *flags, game=SMALL_MARKET)
    assert '"c"' not in agents.file("b").read_text(), "b needs not even its rivals' names"
    async with listening(broker.url, ["nashmesh/+/edge/#"]) as (_, heard):
        await agents.start()
        await agents.advance(150)
        await agents.kill("b")
        await agents.start("b")
        await agents.finish_like(simulated(agents.game, *flags))
    pairs = {frozenset(topic.split("/")[3:5]) for topic, _ in heard}
    assert pairs == {frozenset(("a", other)) for other in "bcd"}
    said = cli("agent", agents.file("b"), "--state", agents.folder, "--topology", "ring", code=2)
    assert "give --topology to `split`" in said.stderr
