"""A user's algorithm runs wherever ours do, and its mistakes are named."""

import json
import shutil

import pytest

import nashmesh
from nashmesh.config.player_file import load_player
from nashmesh.errors import MismatchError, StateError
from nashmesh.first_order.algorithms import METHODS
from nashmesh.methods import solver_for
from nashmesh.settings import ALGORITHM_NAMES
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.virtual_network import VirtualNetwork
from nashmesh.storage.checkpoints import decode
from nashmesh.storage.state_folder import StateFolder
from support import EXAMPLES, GAMES, cli, errors, expected, write

EXAMPLE = (EXAMPLES / "algorithm.py").read_text(encoding="utf-8")
RIVER = GAMES["river_basin"]


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write(tmp_path / "mine.py", EXAMPLE)


def with_own(tmp_path):
    text = RIVER.read_text() + '\n[solver]\nalgorithm = "mine.py:algorithm"\n'
    return write(tmp_path / "game.toml", text)


def test_the_settings_know_every_algorithm_by_the_name_it_states():
    assert list(METHODS) == [*ALGORITHM_NAMES, "spprg-tracking", "newton"]


def test_the_example_solves_a_game_by_reference_and_as_an_object(mine):
    game, names = nashmesh.load(GAMES["rotation"]), {}
    solution = nashmesh.solve(game, algorithm="mine.py:algorithm")
    assert (solution.status, solution.result.algorithm) == ("converged", "optimistic")
    assert errors(solution.result, expected("rotation"))[0] < 1e-5
    exec(EXAMPLE, names)
    assert nashmesh.solve(game, algorithm=names["algorithm"]).result == solution.result


def test_its_memory_survives_crashes(mine, tmp_path):
    game = nashmesh.load(with_own(tmp_path))
    faults = Faults(loss=0.02, crashes=4, fault_window=700, delay=0.02)
    network = VirtualNetwork(game.members(game.settings), game.settings, faults)
    assert network.run().result == nashmesh.solve(game).result


@pytest.mark.slow
def test_run_and_compare_take_it(mine, tmp_path):
    flags = "--algorithm", "mine.py:algorithm", "--max-iterations", 60, "--json"
    result = nashmesh.solve(nashmesh.load(RIVER), algorithm=flags[1], max_iterations=60).result
    assert cli("run", RIVER, *flags, code=1).stdout.strip() == result.model_dump_json()
    runs = json.loads(cli("compare", RIVER, *flags).stdout)["runs"]
    assert [run["algorithm"] for run in runs] == [*ALGORITHM_NAMES, "optimistic"]


def test_split_carries_it_and_differing_copies_are_noticed(mine, tmp_path):
    write(tmp_path / "helper.py", "REACH = 0.45\n")
    write(mine, EXAMPLE.replace("reach=0.45", "reach=REACH").replace("\nfrom n", "\nfrom helper import REACH\nfrom n"))  # fmt: skip
    cli("split", with_own(tmp_path), "--out", "out")
    mine.unlink()
    shutil.move("out", "moved")

    def solver(name):
        return solver_for(*load_player(tmp_path / "moved" / f"{name}.toml")[:2])

    before = solver("p2")
    solver("p1").greet("p2", before.hello("p1"))
    write(tmp_path / "moved" / "p2.files" / "algorithm" / "helper.py", "REACH = 0.4\n")
    with pytest.raises(MismatchError, match=r"disagree on algorithm: p1 has optimistic \(code"):
        solver("p1").greet("p2", solver("p2").hello("p1"))


def test_a_run_does_not_resume_with_a_changed_algorithm(mine, tmp_path):
    game = nashmesh.load(with_own(tmp_path))
    settings = game.settings.overridden(max_iterations=5)
    network = VirtualNetwork(game.players, settings, Faults())
    network.run()

    with StateFolder(tmp_path / "state", game.players[0], settings, "run") as folder:
        folder.save(decode(network.hosts["p1"].disk).checkpoint)
    write(mine, EXAMPLE.replace("0.45", "0.4"))
    changed = nashmesh.load(with_own(tmp_path)).settings.overridden(max_iterations=5)
    with pytest.raises(StateError, match="a run with algorithm"):
        StateFolder(tmp_path / "state", game.players[0], changed, "run").__enter__()


@pytest.mark.parametrize(("claim", "listed"), [("None", False), ('"monotone"', True)])
def test_check_guarantees_it_only_if_it_says_so(mine, tmp_path, claim, listed):
    write(mine, EXAMPLE.replace("guarantee=None", f"guarantee={claim}"))
    assert ("optimistic" in nashmesh.check(nashmesh.load(with_own(tmp_path))).guaranteed) == listed


@pytest.mark.parametrize(
    ("old", "new", "most"),
    [("Step(Iterate(x, z, lam))", "Step(now)", 30), ("- me.b", "- 0.9 * me.b", 800)],
)  # fmt: skip
def test_one_that_settles_at_the_wrong_point_has_not_converged(mine, old, new, most):
    write(mine, EXAMPLE.replace(old, new))
    game = nashmesh.load(RIVER)
    assert not nashmesh.solve(game, algorithm="mine.py:algorithm", max_iterations=most).converged


SAY = "yield Say(now.x, (now.z, now.lam))"
MISTAKES = [
    ("algorithm = Alg", "method = Alg", 'mine.py defines no "algorithm"'),
    ('"-.",\n)', '"-.",\n).iterate', "must be a nashmesh.Algorithm, not a function"),
    ("def iterate", "deff iterate", "mine.py.*SyntaxError"),
    ('name="optimistic"', 'name="sprg"', "mine.py:algorithm: the name sprg is taken"),
    ('splitting="plain"', 'splitting="plane"', r"mine.py, line \d+.*splitting must be one of"),
    ("reach=0.45", "reach=-1", "reach must be a positive number"),
    ("guarantee=None", "guarantee=True", "guarantee must be one of"),
    ("me.nu *", "me.mu *", r"raised AttributeError at .*mine.py, line \d+: .*'mu'"),
    ("me.nu *", "1 / (me.iteration - 30) * 0 + me.nu *", "raised ZeroDivisionError at .*mine.py"),
    ("    iterate,", "    lambda me, now, before: Step(now),", "mine.py never yields"),
    (SAY, "yield now.x", r"mine.py must yield Say\(x, duals\)"),
    (SAY, "yield Say(now.x, (now.z, now.x))", r"shape \(1,\) for a dual in Say, not \(2,\)"),
    (SAY, "yield Say(now.x / 0, (now.z, now.lam))", "would send NaN"),
    ("    x = me.d", "    if me.A[0, 0] > 4: yield Say(now.x, ())\n    x = me.d", "other exchanges"),
    ("    x = me.d", "    me.oracle.gradient(now.x, others)\n    x = me.d", "asks for 2 gradients"),
    ("me.memory.update(present)", "me.memory['a'] = 'b'", "only named numbers in me.memory"),
    ("Step(Iterate(x, z, lam))", "Iterate(x, z, lam)", "must return a Step"),
    ("Iterate(x, z, lam)", "Iterate(z, x, lam)", r"shape \(2,\) for x, not \(1,\)"),
    ("Iterate(x, z, lam)", "Iterate(x * float('nan'), z, lam)", "returned NaN"),
]  # fmt: skip


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[one[2] for one in MISTAKES])
def test_a_mistake_is_named_with_its_file(mine, old, new, message):
    assert old in EXAMPLE
    write(mine, EXAMPLE.replace(old, new))
    with pytest.raises(nashmesh.InputError, match=message):
        nashmesh.solve(nashmesh.load(RIVER), algorithm="mine.py:algorithm")
