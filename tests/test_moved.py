"""What was released under another name still imports by it."""

import importlib
import subprocess
import sys

import pytest

from nashmesh.moved import MOVED
from support import ROOT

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
