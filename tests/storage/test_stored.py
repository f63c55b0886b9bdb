"""What users stored with a release opens, and a run that was under way ends with the same bits.

stored/runs/ holds state folders of format 1, cut off at different iterations, and the results
which that release reached without a break. Each player has one variable, so that the bits do not
depend on the CPU. stored/newton/ holds a `newton` run of commit c43b51e, cut off and finished.
"""

import shutil

import pytest

import nashmesh
from nashmesh.methods import solver_for
from nashmesh.simulation.faults import Faults
from nashmesh.simulation.virtual_network import VirtualNetwork
from nashmesh.solver import outcome
from nashmesh.storage.state_folder import StateFolder
from support import ROOT, read_result

STORED = ROOT / "tests" / "stored"
RUNS = STORED / "runs"


@pytest.mark.parametrize("name", sorted(path.parent.name for path in RUNS.glob("*/result.json")))
def test_a_stored_run_ends_with_the_bits_of_its_release(tmp_path, name):
    kind, _, algorithm = name.partition("-")
    game = nashmesh.load(RUNS / f"{kind}.toml")
    settings = game.settings.overridden(algorithm=algorithm)
    shutil.copytree(RUNS / name, tmp_path, dirs_exist_ok=True)
    network = VirtualNetwork(game.members(settings), settings, Faults(), timeout=30.0)
    for player, host in network.hosts.items():
        with StateFolder(tmp_path / player, host.player, settings, "default") as folder:
            assert folder.checkpoint.progress.iteration > 0
            host.epoch, host.disk = folder.epoch, (folder.path / "checkpoint.bin").read_bytes()
    assert network.run().result == read_result(tmp_path)


def stored_newton_run(folder, stage):
    """Its result now, and at which iteration each player resumed."""
    game, resumed = nashmesh.load(RUNS / "market.toml"), []
    settings = game.settings.overridden(algorithm="newton")
    shutil.copytree(STORED / "newton" / stage, folder, dirs_exist_ok=True)
    network = VirtualNetwork(game.members(settings), settings, Faults(), timeout=30.0)
    for player, host in network.hosts.items():
        with StateFolder(folder / player, host.player, settings, "default") as state:
            resumed.append(state.checkpoint and state.checkpoint.progress.iteration)
            host.epoch, host.disk = state.epoch, (state.path / "checkpoint.bin").read_bytes()
            if state.checkpoint:
                solver = solver_for(host.player, settings, state.checkpoint.progress)
                host.solution = outcome.finished(solver, state.checkpoint.traffic)
    return network.run().result, resumed


def test_a_stored_newton_run_that_was_cut_off_starts_again_and_finds_the_same_answer(tmp_path):
    result, resumed = stored_newton_run(tmp_path, "cut-off")
    assert (result.status, resumed) == ("converged", [None, None])
    for name, released in read_result(STORED / "newton").players.items():
        assert result.players[name].x == pytest.approx(released.x, rel=1e-6)


def test_a_stored_newton_run_that_has_finished_keeps_its_result(tmp_path):
    released = read_result(STORED / "newton")
    assert stored_newton_run(tmp_path, "finished") == (released, [released.iterations] * 2)


async def test_player_files_and_checkpoints_of_format_1_resume_over_a_broker(agents, broker):
    agents.split(broker.url, game=STORED / "game.toml")
    shutil.copytree(STORED, agents.folder / "state")
    shutil.copytree(STORED, agents.folder / "players", dirs_exist_ok=True)
    await agents.start(flags=["--broker", broker.url])
    await agents.finish_like(nashmesh.Solution.load(STORED / "finished").result)
    assert "resuming from iteration" in agents.log("a")


def test_a_result_can_be_read_like_its_file():
    result = nashmesh.Solution.load(STORED / "finished").result
    assert result["status"] == "converged"
    assert result["iterations"] == result.iterations > 0
    assert result["players"]["a"]["x"] == result.players["a"].x
    with pytest.raises(KeyError):
        result["iteration"]
