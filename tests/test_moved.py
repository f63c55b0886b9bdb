"""What was released under another name still imports by it, and released docs still run."""

import asyncio
import importlib
import subprocess
import sys

import pytest

import nashmesh
from nashmesh.moved import MOVED
from support import MARKET, ROOT, blocks, long, write

REMOVED = {
    "algorithms.newton.rules": {"centring", "better", "final_verdict"},
    "algorithms.newton.step": {"with_floor"},
    "analysis.overview": {"spans"},
    "config.data.cells": {"cell_at"},
    "config.data.stamps": {"Stamp", "read_stamp"},
    "config.data.times": {"NAMES_TIME"},
    "config.spreadsheets": {"read_column"},
    "runtime.switchboard": {"Take"},
    "solver.newton.diagnosis": {"require_own_point", "conflicts", "unbounded", "anybody"},
}
"""Inner parts that have been replaced, with nothing that could stand in for them."""


def resolved(place):
    module, _, name = place.partition(":")
    found = importlib.import_module(f"nashmesh.{module}")
    return getattr(found, name) if name else found


def test_every_released_name_still_imports():
    _, *lines = (ROOT / "tests" / "released_names.txt").read_text().splitlines()
    missing = {}
    for module, names in (line.split(":") for line in lines):
        if gone := {name for name in names.split() if not hasattr(resolved(module), name)}:
            missing[module] = gone
    assert len(lines) > 200
    assert missing == REMOVED


def test_each_old_name_is_the_very_thing_that_it_has_become():
    assert [old for old, new in MOVED.items() if resolved(old) is not resolved(new)] == []


@pytest.mark.parametrize(
    "place",
    [
        "runtime.lockstep:Lockstep",
        "runtime.local_broker:LocalBroker",
        "runtime.launcher:allow_many_files",
        "protocol.status:Status",
        "protocol.topics:edge",
        "results:Result",
    ],
)
def test_a_name_of_the_first_release_still_imports(place):
    found = resolved(place)
    assert found.__module__ != f"nashmesh.{place.partition(':')[0]}"
    assert found is getattr(importlib.import_module(found.__module__), found.__name__)


def test_the_agents_parent_still_starts_by_its_old_name():
    """It reads its plan from standard input, and so complains of this one."""
    command = [sys.executable, "-m", "nashmesh.runtime.agents"]
    assert (
        "LaunchPlan" in subprocess.run(command, input="{}", capture_output=True, text=True).stderr
    )


# The code in the docs of earlier releases, run as their readers would have run it.


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def released(page, language):
    return blocks(f"tests/stored/docs/{page}.md", language)


@pytest.mark.parametrize("commit", ["11ec963", long("5fe84fa")])
def test_the_python_page_of_a_release_runs(folder, capsys, commit):
    """Each block in the page of c43b51e is also in one of these two."""
    write(folder / "market.toml", MARKET.read_text(encoding="utf-8"))
    names = {}
    exec("\n".join(released(f"python-{commit}", "python")), names)
    assert capsys.readouterr().out.startswith("converged\n")
    assert nashmesh.Solution.load("out").result["status"] == "converged"
    # The pipeline binds. Equal marginal profits then give 1 + a² + a = 2 + b² + b, with a + b = 2.5.
    solution = names["solution"]
    assert [*solution.x["a"], *solution.x["b"]] == pytest.approx([39 / 28, 31 / 28], abs=0.02)
    assert set(names["verdict"].gains) == {"a", "b"}


@pytest.mark.parametrize("commit", ["c43b51e", "5fe84fa"])
def test_the_guide_of_a_release_runs(folder, commit):
    files = [*released(f"guide-{commit}", "csv"), *released(f"guide-{commit}", "toml")]
    for name, text in zip(["cars.csv", "tariff.csv", "street.toml"], files, strict=True):
        write(folder / name, text)
    names = {}
    exec(*released(f"guide-{commit}", "python"), names)
    solution = names["solution"]
    assert solution.devices["Ada"]["ev"]["charge"].sum() == pytest.approx(30)
    assert solution.buys["Dot"]["grid"].sum() == pytest.approx(12 + 24 * 0.5)
    assert solution.markets["grid"]["total"].max() == pytest.approx(12)
    assert solution.markets["grid"]["price"].shape == (24,)
    assert asyncio.run(nashmesh.solve_async(nashmesh.load("street.toml"))).result == solution.result


def test_the_boiler_of_a_release_runs(folder):
    """It needs 3 kWh in all, and heats them in the cheapest period."""
    pytest.importorskip("cvxpy")
    write(folder / "boiler.py", *released("boiler", "python"))
    game = nashmesh.load(write(folder / "game.toml", *released("boiler", "toml")))
    heat = nashmesh.solve(game).devices["ash"]["water"]["heat"]
    assert heat == pytest.approx([3, 0, 0, 0], abs=1e-5)


REFLECTED = """
from nashmesh import Algorithm, Heard, Iterate, Say, Step


def iterate(me, now, before):
    heard = yield Say(now.x, (2 * now.z - before.z, 2 * now.lam - before.lam))
    assert isinstance(heard, Heard)
    assert me.memory.get("count", 0) == me.iteration
    me.memory["count"] = 0 * now.x[:1] + me.iteration + 1
    Lz, Llam = heard.laplacians
    force = me.oracle.reflected(now.x, heard.others) + (2 * now.lam - before.lam) @ me.A
    excess = me.A @ (2 * now.x - before.x) - me.b + Lz - me.gain * Llam
    lam = me.ascend(now.lam, excess)
    assert (lam >= now.lam + me.sigma * excess).all()
    return Step(Iterate(me.descend(now.x, force), now.z - me.nu * Llam, lam))


algorithm = Algorithm(iterate, "plain", 0.4, 1, name="reflected")
"""
"""It uses the names in the docs' table that the released example leaves out."""


@pytest.mark.parametrize(
    "code", [*released("algorithm", "python"), REFLECTED], ids=["example", "table"]
)
def test_an_algorithm_for_a_release_runs(folder, code):
    """Both players want 2, and share a limit of 3."""
    write(folder / "mine.py", code)
    own = {"Q": [[1]], "c": [-2], "uses": {"k": [1]}}
    tables = {"players": {"a": own, "b": own}, "constraints": {"k": {"at_most": 3}}}
    solution = nashmesh.solve(
        nashmesh.Game(kind="quadratic", **tables), algorithm="mine.py:algorithm"
    )
    assert solution.converged
    assert [*solution.x["a"], solution.multipliers["k"]] == pytest.approx([1.5, 0.5], abs=1e-2)
