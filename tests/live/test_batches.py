"""`serve --batch`: homes that share a process are solved as one, and plan as they would apart."""

import json
from functools import partial

import pytest

import nashmesh
from nashmesh.live.agreement.batch import HomeBatch
from nashmesh.live.model.home import Home
from nashmesh.live.timetable import Term, Timetable
from nashmesh.simulation.site.world import World
from support import cli, write

FIRST = 6000
GAME = """\
kind = "market"
periods = 3
markets.grid = { price = [0.1, 0.2, 0.3], slope = 0.01, at_most = 8 }
""" + "".join(
    f"players.{name}.ev = {{ power = 7, energy = {energy}, arrives = 0, leaves = 3 }}\n"
    for name, energy in zip("abcde", (6, 1, 2, 3, 2), strict=True)
)


def world_of(tmp_path, processes, **options):
    game = nashmesh.load(write(tmp_path / "game.toml", GAME))
    table = Timetable.of(game.file, Term(slot_seconds=100.0))
    batches = {name: batch for names in processes for batch in [HomeBatch(names)] for name in names}
    homes = {
        name: partial(Home, file, game.sources, game.settings, table, batch=batches.get(name))
        for name, file in game.trader_files.items()
    }
    return game, World(table, homes, FIRST, **options)


@pytest.mark.parametrize(
    ("processes", "loss"), [(["abcde"], 0), (["ab", "de"], 0), (["ace", "bd"], 0.05)]
)
def test_homes_in_batches_get_the_plans_that_they_get_apart(tmp_path, processes, loss):
    game, world = world_of(tmp_path, processes, loss=loss)
    world.run_until(FIRST)
    right, plans = nashmesh.solve(game), world.plans[FIRST]
    assert [(plan.state, plan.group) for plan in plans.values()] == [("agreed", 5)] * 5
    for name, plan in plans.items():
        assert plan.buys["grid"] == pytest.approx(right.buys[name]["grid"], abs=1e-5)
    assert sum(plan.allowance["grid"] for plan in plans.values()) == pytest.approx(8)
    last = processes[0][-1]
    assert world.sites[last].node.planner.rounds < 5  # another home has solved for it


def test_a_batch_goes_on_without_its_first_home(tmp_path):
    _, world = world_of(tmp_path, ["abc", "de"])
    world.run_until(FIRST)
    world.crash("a")
    world.run_until(FIRST + 2)
    assert [(plan.state, plan.group) for plan in world.plans[FIRST + 2].values()] == [
        ("agreed", 4)
    ] * 4


@pytest.mark.long
def test_serve_takes_a_batch_in_each_worker(tmp_path):
    flags = "--batch", "--workers", 2, "--slot-seconds", 5, "--slots", 2, "--json"
    printed = cli("serve", write(tmp_path / "game.toml", GAME), *flags).stdout
    plans = [json.loads(line) for line in printed.splitlines()]
    agreed = {plan["player"] for plan in plans if (plan["state"], plan["group"]) == ("agreed", 5)}
    assert agreed == set("abcde")
