"""The tree: laid out by `split`, or found among any neighbours; and exact sums over it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csgraph

import nashmesh
import sum_games
from nashmesh.config.player_file import load_player
from nashmesh.config.tree import tree_within
from nashmesh.newton.sums.fixed_point import ANY
from nashmesh.simulation.lockstep import Lockstep
from support import MARKET, ROOT, SMALL_MARKET, cli, long, read_result, simulated, write


def random_graph(count, seed):
    rng = np.random.default_rng(seed)
    joined = np.tril(rng.random((count, count)) < rng.choice([0, 0.1, 0.6]), -1)
    for k in range(1, count):
        joined[k, rng.integers(max(0, k - rng.choice([1, k])), k)] = True
    order = rng.permutation(count)
    return (joined | joined.T)[np.ix_(order, order)]


@pytest.mark.parametrize("seed", [*range(6), *map(long, range(6, 12))])
def test_any_connected_neighbours_find_a_shortest_tree_and_the_same_bits(seed):
    game, _ = sum_games.as_game(sum_games.draw(seed, players=2 + seed), seed)
    settings, graph = game.settings.overridden(algorithm="newton"), random_graph(2 + seed, seed)
    traders = [
        replace(one, place=None, neighbours=tuple(sorted(np.array(game.names)[row].tolist())))
        for one, row in zip(game.traders, graph, strict=True)
    ]
    run = Lockstep(traders, settings)
    assert run.run().result.players == Lockstep(game.traders, settings).run().result.players

    parents = {
        one.name: None
        if (at := one.progress.agreement.layout.tree.parent) is None
        else one.neighbours[at]
        for one in run.solvers
    }
    (root,) = [name for name, parent in parents.items() if parent is None]
    hops = dict(zip(game.names, csgraph.shortest_path(graph)[game.names.index(root)], strict=True))
    assert all(hops[name] == hops[parent] + 1 for name, parent in parents.items() if parent)


def test_a_given_graph_holds_the_tree_and_its_hubs_are_spared():
    names = [f"p{k}" for k in range(40)]
    wheel = {
        name: {"p0", names[k - 1 or -1], names[k % 39 + 1]} for k, name in enumerate(names) if k
    }
    parents = tree_within(wheel | {"p0": set(names[1:])}, dict.fromkeys(names, ("cap",)))
    assert parents.keys() == set(names)
    assert all(parent in wheel[name] for name, parent in parents.items() if parent)
    assert list(parents.values()).count("p0") <= 3


def test_a_player_without_devices_can_be_chosen_as_the_root():
    cars = {name: {"ev": {"power": 4, "energy": 4, "arrives": 0, "leaves": 2}} for name in "abc"}
    game = nashmesh.Game(
        kind="market",
        periods=2,
        solver={"root": "operator"},
        markets={"grid": {"price": [0.1, 0.3], "at_most": 9}},
        players=cars | {"operator": {}},
    )
    assert [one.name for one in game.traders if one.place.parent is None] == ["operator"]
    for batch in (False, True):
        solution = nashmesh.solve(game, batch=batch)
        np.testing.assert_allclose(solution.markets["grid"]["total"], [9, 3], atol=1e-6)
        np.testing.assert_allclose(solution.markets["grid"]["price"], [0.3, 0.3], atol=1e-6)


def test_players_with_files_of_their_own_elect_the_chosen_root():
    game = nashmesh.load(MARKET)
    traders = [file.trader(game.sources) for file in game.player_files.values()]
    run = Lockstep(traders, game.settings.overridden(algorithm="newton", root="c03"))
    assert run.run().converged
    assert [one.name for one in run.solvers if one.progress.census.is_root] == ["c03"]
    with pytest.raises(nashmesh.InputError, match="root is c33, but no such player"):
        Lockstep(traders, game.settings.overridden(algorithm="newton", root="c33")).run()


def test_a_root_that_is_no_player_is_named(tmp_path):
    game = write(tmp_path / "game.toml", SMALL_MARKET + '[solver]\nroot = "aa"\n')
    with pytest.raises(nashmesh.InputError, match=r'solver.root: no player named "aa" \(did you'):
        nashmesh.load(game)


def test_the_files_of_the_demo_run_newton_as_they_are():
    files = sorted((ROOT / "coordinator_free_config" / "players").glob("*.toml"))
    loaded = [load_player(path, lambda own: own.overridden(algorithm="newton")) for path in files]
    found = Lockstep([player for player, *_ in loaded], loaded[0][1]).run().result
    assert found.players == nashmesh.solve(nashmesh.load(MARKET), algorithm="newton").result.players


def test_a_file_split_for_newton_names_no_rivals_and_so_refuses_other_algorithms(tmp_path):
    cli("split", MARKET, "--algorithm", "newton", "--out", tmp_path)
    assert "rivals" not in (tmp_path / "c01.toml").read_text()
    with pytest.raises(nashmesh.InputError, match="split the game again"):
        load_player(tmp_path / "c01.toml", lambda own: own.overridden(algorithm="sprg"))


def test_rivals_whom_no_links_connect_are_noticed(tmp_path):
    game = nashmesh.load(write(tmp_path / "game.toml", SMALL_MARKET))
    alone = game.player_files["a"].model_copy(update={"neighbours": {}}).trader(game.sources)
    with pytest.raises(nashmesh.InputError, match="a lists 2 players in north, but"):
        Lockstep([alone], game.settings.overridden(algorithm="newton")).run()


def test_players_who_disagree_on_a_market_are_told(tmp_path):
    game = nashmesh.load(write(tmp_path / "game.toml", SMALL_MARKET))
    other = nashmesh.load(write(tmp_path / "other.toml", SMALL_MARKET.replace("0.7", "0.6")))
    with pytest.raises(nashmesh.InputError, match=r"disagree on .* of north"):
        Lockstep(
            other.traders[:1] + game.traders[1:], game.settings.overridden(algorithm="newton")
        ).run()


def test_a_sum_in_fixed_point_is_exact_whatever_the_order():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60_000, 1)) * 10.0 ** rng.integers(-60, 60, (60_000, 1))
    values[1::2] = -values[::2] * (np.abs(values[::2]) > 1e-20)  # all the large ones cancel
    total = ANY.values(ANY.words(values).sum(axis=0, keepdims=True))[0, 0]
    assert total == pytest.approx(float(sum(map(Fraction, values[:, 0]))), rel=1e-12)
    with pytest.raises(OverflowError):
        ANY.words(np.array([[np.nan]]))


def test_real_processes_give_the_same_bits_through_kills_loss_and_a_broker_restart(tmp_path):
    game = write(tmp_path / "game.toml", SMALL_MARKET)
    faults = (
        "--crashes",
        5,
        "--partitions",
        1,
        "--broker-restarts",
        1,
        "--loss",
        0.05,
        "--outage",
        0.2,
    )
    done = cli(
        "run", game, "--algorithm", "newton", *faults, "--fault-window", 50, "--out", tmp_path
    )
    assert "5 crash(es)" in done.stderr
    assert read_result(tmp_path) == simulated(game, "--algorithm", "newton")
