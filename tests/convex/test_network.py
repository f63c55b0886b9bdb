"""Games beyond polyhedra give the same bits on any network, and keep their code to themselves."""

import json

import pytest

import convex_games
import nashmesh
from nashmesh.errors import MismatchError
from nashmesh.first_order.program import FirstOrder
from nashmesh.settings import ALGORITHM_NAMES
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.simulation.virtual_network import VirtualNetwork
from support import GAMES, ROOT, cli, long, read_result, simulated, write

FOLDER = ROOT / "tests" / "games" / "convex"


@pytest.mark.parametrize("seed", [*range(5), *map(long, range(5, 9))])
def test_crashes_and_loss_change_no_bit(seed):
    sets = [one for one in convex_games.SETS if one != "kink"]
    shared = [convex_games.SHARED[2 + seed % 4]]
    game = convex_games.draw(seed, sets=sets, shared=shared, noise=0.1 * (seed % 3 == 0)).game
    settings = game.settings.overridden(algorithm=ALGORITHM_NAMES[seed % 6], max_iterations=60)
    faults = Faults(loss=0.1, crashes=6, fault_window=250, fault_seed=seed)
    network = VirtualNetwork(game.players, settings, faults)
    assert network.run().result == Lockstep(game.players, settings).run().result


@pytest.mark.long
def test_a_crash_among_restarts_from_the_mean_changes_no_bit():
    game = nashmesh.load(FOLDER / "zero_sum.toml")
    settings = game.settings.overridden(max_iterations=2500)
    clean = Lockstep(game.players, settings)
    faults = Faults(crashes=8, fault_window=2500, fault_seed=1)
    assert VirtualNetwork(game.players, settings, faults).run().result == clean.run().result
    assert clean.solvers[0].progress.restarts == "circling"


@pytest.mark.parametrize("name", ["sparse", long("power_control"), long("emissions")])
@pytest.mark.slow
def test_run_with_loss_and_a_killed_agent_gives_the_bits_of_simulate(tmp_path, name):
    flags = "--exact", "--tolerance", 1e-6
    faults = "--loss", 0.03, "--crashes", 1, "--outage", 0.2, "--fault-window", 150
    cli("run", FOLDER / f"{name}.toml", *flags, *faults, "--out", tmp_path)
    assert read_result(tmp_path) == simulated(FOLDER / f"{name}.toml", *flags)
    assert len(json.loads((tmp_path / "faults.json").read_text())["events"]) == 1


PRIVATE = """\
kind = "quadratic"
constraints.cap = { at_most = 5 }
[players.a]
Q = 1
c = -9
uses = { cap = { function = "a/own.py:emits" } }
local = [{ function = "limits/own.py:size", at_most = 100 }]
[players.b]
Q = 1
c = -3
uses = { cap = { function = "b/own.py:emits", params = { rate = 0.987654 } } }
"""


async def test_a_players_own_function_stays_in_its_own_folder(agents, broker):
    write(agents.folder / "a/own.py", "def emits(x):\n    return 0.123456 * x @ x\n")
    write(agents.folder / "limits/own.py", "def size(x):\n    return x @ x\n")
    write(agents.folder / "b/own.py", "def emits(x, rate):\n    return rate * x @ x\n")
    agents.split(broker.url, game=PRIVATE)
    reference = simulated(agents.game)
    for folder in ("a", "b", "limits"):
        (agents.folder / folder / "own.py").unlink()
    for name, own, other in (("a", "0.123456", "0.987654"), ("b", "0.987654", "0.123456")):
        files = [agents.file(name), *agents.file(name).with_suffix(".files").rglob("*.py")]
        text = "".join(file.read_text() for file in files)
        assert own in text and other not in text
    await agents.start()
    await agents.finish_like(reference)


def test_only_those_whom_a_function_binds_are_told_of_it():
    files = nashmesh.load(FOLDER / "power_control.toml").player_files
    assert list(files["link0"].constraints) == ["rate0"]


def test_neighbours_must_agree_on_whom_a_constraint_binds():
    def players(**more):
        own = {"Q": 1, "c": 1, "uses": {"k": 1}}
        constraints = {"k": {"at_most": 1, **more}}
        return nashmesh.Game(kind="quadratic", players={"a": own, "b": own}, constraints=constraints).players  # fmt: skip

    mixed = [players(binds=["a"])[0], players()[1]]
    with pytest.raises(MismatchError, match="constraint k: a has binds a, b has a plain sum"):
        Lockstep(mixed, nashmesh.settings.Settings()).run()


def test_an_older_agent_is_refused_only_where_it_could_not_follow(monkeypatch):
    usual = FirstOrder.hello

    def hello(solver, neighbour):
        said = json.loads(usual(solver, neighbour))
        return json.dumps(said | {"version": "0.2.0"} if solver.name in ("p1", "row") else said).encode()  # fmt: skip

    plain = nashmesh.solve(nashmesh.load(GAMES["rotation"])).result
    monkeypatch.setattr(FirstOrder, "hello", hello)
    assert nashmesh.solve(nashmesh.load(GAMES["rotation"])).result == plain
    slow = nashmesh.load(FOLDER / "zero_sum.toml")
    run = Lockstep(slow.players, slow.settings.overridden(max_iterations=700))
    run.run()
    assert {solver.progress.restarts for solver in run.solvers} == {"never"}
    with pytest.raises(MismatchError, match=r"p1 runs nashmesh 0\.2\.0.*upgrade p1"):
        nashmesh.solve(nashmesh.load(FOLDER / "sparse.toml"))
