"""Agents of different releases either work together, or name both versions."""

import json
import subprocess

import pytest
from click.testing import CliRunner

import nashmesh
from nashmesh.cli import cli as command
from nashmesh.errors import MismatchError
from nashmesh.first_order.program import FirstOrder
from support import GAMES


def greet_as_another_release(change):
    game = nashmesh.load(GAMES["rotation"])
    ours, theirs = (FirstOrder(one, game.settings) for one in game.players[:2])
    hello = json.loads(theirs.hello(ours.name))
    change(hello)
    ours.greet(theirs.name, json.dumps(hello).encode())


def as_the_last_release(hello):
    del hello["version"], hello["needs_version"]


def as_the_first_release(hello):
    as_the_last_release(hello)
    hello["settings"] = {k: v for k, v in hello["settings"].items() if "stopping" not in k}


def test_first_order_agents_work_with_the_last_release_but_not_the_first():
    greet_as_another_release(as_the_last_release)
    both = rf"(\w+) runs nashmesh 0.1.0 and \w+ runs {nashmesh.__version__}.*upgrade \1"
    with pytest.raises(MismatchError, match=both):
        greet_as_another_release(as_the_first_release)


def test_a_later_release_says_whether_it_works_with_this_one():
    greet_as_another_release(lambda hello: hello.update(version="0.10.0"))
    with pytest.raises(
        MismatchError, match=rf"nashmesh {nashmesh.__version__} and \w+ runs 0.10.0"
    ):
        greet_as_another_release(lambda one: one.update(version="0.10.0", needs_version="0.10.0"))


@pytest.mark.parametrize("arguments", ["--help", "run --help", "serve game.toml -h", "--version"])
def test_asking_for_help_starts_no_process(monkeypatch, arguments):
    monkeypatch.setattr(subprocess.Popen, "__init__", lambda *_, **__: pytest.fail("a process"))
    assert CliRunner().invoke(command, arguments).exit_code == 0
