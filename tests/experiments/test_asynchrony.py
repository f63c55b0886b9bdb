"""Sleeping agents, old values and missing edges."""

import json

import numpy as np
import pytest

import false_verdicts
import nashmesh
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from random_games import random_game
from support import GAMES, cli, errors, expected, long, read_result, simulated

LATE = {"awake": 0.6, "max_delay": 3, "link_failure": 0.1}
FLAGS = "--awake", 0.6, "--max-delay", 3, "--link-failure", 0.1


@pytest.mark.parametrize("name", ["electricity_market", "dispatch", "river_basin"])
def test_spprg_edge_reaches_the_known_answer(name):
    solution = nashmesh.solve(nashmesh.load(GAMES[name]), **LATE)
    assert solution.converged
    assert max(errors(solution.result, expected(name))) < 3e-3


def test_no_verdict_is_false():
    given, false = false_verdicts.count(range(12), only="asynchronous")
    assert false == []
    assert given["converged (first-order)"]


@pytest.mark.parametrize("seed", [0, 1, long(2), long(3)])
def test_crashes_and_loss_change_no_bit(seed):
    game = random_game(seed, noise=0.1, players=4)
    name = "sprg" if seed % 2 else "spprg-edge"
    settings = game.settings.overridden(algorithm=name, max_iterations=150, **LATE)
    faults = Faults(loss=0.1, crashes=6, fault_window=200, fault_seed=seed)
    network = VirtualNetwork(game.players, settings, faults)
    assert network.run().result == Lockstep(game.players, settings).run().result


@pytest.mark.slow
def test_run_with_a_killed_agent_gives_the_bits_of_simulate(tmp_path):
    faults = "--crashes", 1, "--outage", 0.2, "--fault-window", 300
    cli("run", GAMES["river_basin"], *FLAGS, *faults, "--out", tmp_path)
    assert read_result(tmp_path) == simulated(GAMES["river_basin"], *FLAGS)
    assert len(json.loads((tmp_path / "faults.json").read_text())["events"]) == 1


def observed(**options):
    """In each iteration of one agent: its count of updates, and the age of what it hears."""
    seen = []

    def iterate(me, now, before):
        inbox = yield nashmesh.Send({"sent": me.iteration})
        if me.name == "p1":
            ages = [me.iteration - one["sent"] for one in inbox.values()]
            seen.append((me.memory.get("updates", 0), ages[0] if ages else np.nan))
        me.memory["updates"] = me.memory.get("updates", 0) + 1
        return nashmesh.Step(now)

    watcher = nashmesh.Algorithm(iterate, name="watcher", splitting="plain", reach=0.1)
    game = nashmesh.load(GAMES["rotation"])
    nashmesh.solve(game, algorithm=watcher, tolerance=0, max_iterations=1000, **options)
    return np.array(seen, dtype=float).T


def test_each_setting_means_what_it_says():
    assert observed(awake=0.6)[0][-1] == pytest.approx(600, abs=50)
    assert set(observed(max_delay=3)[1]) == {0, 1, 2, 3}
    assert np.isnan(observed(link_failure=0.1)[1]).sum() == pytest.approx(100, abs=30)


def test_newton_refuses_it():
    with pytest.raises(nashmesh.InputError, match="awake goes with a first-order algorithm"):
        nashmesh.solve(nashmesh.load(GAMES["dispatch"]), algorithm="newton", awake=0.5)


def test_an_algorithm_without_a_guarantee_says_so(caplog):
    assert "no algorithm has a proof" in cli("check", GAMES["dispatch"], *FLAGS, code=1).stdout
    nashmesh.solve(nashmesh.load(GAMES["dispatch"]), algorithm="sprg", max_iterations=1, **LATE)
    assert "sprg has no guarantee under asynchrony" in caplog.text
