"""`docker compose up`, for real:  pytest -m docker"""

import json
import os
import re
import signal
import subprocess
import time
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest

from nashmesh.mqtt.local_broker import free_port
from nashmesh.results import Result
from support import MARKET, ROOT, SMALL_MARKET, cli, errors, expected, write

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]
BROKER_IMAGE = os.environ.get("NASHMESH_BROKER_IMAGE")


@pytest.fixture(autouse=True)
def chosen_broker_image(monkeypatch, own_environment):
    if BROKER_IMAGE:
        monkeypatch.setenv("NASHMESH_BROKER_IMAGE", BROKER_IMAGE)


def docker(*arguments, code=0, **options):
    done = subprocess.run(
        ["docker", *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == code, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.strip()


def eventually(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return value


class Project:
    def __init__(self, folder, scratch, name):
        self.folder, self.scratch, self.name = folder, scratch, name

    def __call__(self, *arguments):
        return docker("compose", "-p", self.name, *arguments, cwd=self.folder)

    def container(self, service):
        return self("ps", "-aq", service)

    def inspect(self, service, field):
        return docker("inspect", "-f", f"{{{{{field}}}}}", self.container(service))

    def result(self, code=0, service="observer", path="/results/result.json"):
        assert docker("wait", self.container(service)) == str(code), self("logs", service)
        docker("cp", f"{self.container(service)}:{path}", self.scratch)
        return Result.model_validate_json((self.scratch / "result.json").read_text())

    def simulated(self, game, code=0, service="observer"):
        """In the agents' own image, since this machine's BLAS may round otherwise."""
        settings = [f"--env={name}" for name in os.environ if name.startswith("NASHMESH_")]
        command = ["run", "--rm", "--user=0", f"--volume={game.parent}:/game:ro"]
        command += [*settings, self.inspect(service, ".Config.Image")]
        command += ["simulate", f"/game/{game.name}", "--json"]
        return Result.model_validate_json(docker(*command, code=code))


@contextmanager
def project(folder, scratch, name="nashmesh-test"):
    compose = Project(folder, scratch, name)
    try:
        yield compose
    finally:
        compose("--profile", "web", "down", "-t", 2, "--volumes")


def test_the_market_is_solved_again_and_again(tmp_path, monkeypatch):
    with project(ROOT, tmp_path) as compose:
        for _ in range(2):
            assert "capacity price" in compose("up", "--exit-code-from", "observer")
            assert compose.result() == compose.simulated(MARKET)
        assert "finished before" not in compose("logs", "c01")
        assert compose.inspect("c01", ".Config.User") == "10001"
        for algorithm in ("spprg", "sprg"):  # the second while the first one's broker is still up
            monkeypatch.setenv("NASHMESH_ALGORITHM", algorithm)
            compose("up", "-d")
            assert compose.result() == compose.simulated(MARKET)


def test_tracking_solves_the_market(tmp_path, monkeypatch):
    for name, value in {"ALGORITHM": "spprg-tracking", "EXACT": 1, "TOLERANCE": 1e-5}.items():
        monkeypatch.setenv(f"NASHMESH_{name}", str(value))
    with project(ROOT, tmp_path) as compose:
        compose("up", "-d")
        result = compose.result()
        assert result == compose.simulated(MARKET)
    assert max(errors(result, expected("electricity_market"))) < 1e-5
    assert result.messages == 44 * result.rounds


def test_killed_containers_change_nothing_and_the_page_shows_the_run(tmp_path, monkeypatch):
    port = free_port()
    for name, value in {"TOLERANCE": 0, "MAX_ITERATIONS": 3000, "PORT": port}.items():
        monkeypatch.setenv(f"NASHMESH_{name}", str(value))

    def iteration():
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return json.load(direct.open(f"http://127.0.0.1:{port}/overview.json"))["iteration"]
        except OSError:
            return 0

    with project(ROOT, tmp_path) as compose:
        compose("--profile", "web", "up", "-d")
        eventually(lambda: iteration() > 100)
        pid = int(compose.inspect("c03", ".State.Pid"))
        assert pid > 0, "c03 is not running"  # a signal to 0 would go to our own process group
        os.kill(pid, signal.SIGKILL)  # a crash: Docker restarts it
        eventually(lambda: compose.inspect("c03", ".RestartCount") == "1")
        for service in ("c07", "broker"):  # `docker kill` counts as a stop by hand, so we start it
            reached = iteration()
            eventually(lambda reached=reached: iteration() > reached + 100)
            docker("kill", compose.container(service))
            docker("start", compose.container(service))
        assert compose.result(code=1) == compose.simulated(MARKET, code=1)
        assert "resuming from iteration" in compose("logs", "c07")


@pytest.mark.parametrize("flags", [["--secure", "--topic-prefix", "site/$7"], []])
def test_a_game_with_awkward_names_runs_from_its_own_folder(tmp_path, flags):
    text = SMALL_MARKET.replace("companies.a]", 'companies."Stadtwerke München, $x"]')
    game = write(tmp_path / "game.toml", text.replace("companies.b]", 'companies."../b:1"]'))
    cli("split", game, "--out", tmp_path / "out", "--compose", *flags)
    with project(tmp_path / "out", tmp_path) as compose:
        compose("up", "-d")
        assert compose.result() == compose.simulated(game)


@pytest.mark.parametrize("flags", [["--secure"], []])
def test_a_live_community_takes_its_meters_inputs_and_outlasts_its_containers(tmp_path, flags):
    cli("example", "community", "--out", tmp_path)
    live = "--serve", "--slot-seconds", 6, "--compose", "--meters"
    cli("split", tmp_path / "community.toml", "--out", tmp_path / "out", *live, *flags)
    with project(tmp_path / "out", tmp_path) as compose:

        def journal():
            docker("cp", f"{compose.container('alder')}:/state/agent/live.json", tmp_path)
            return json.loads((tmp_path / "live.json").read_text())

        compose("up", "-d")
        eventually(lambda: "agreed among 5" in compose("logs", "alder"))
        eventually(lambda: "battery" in journal()["known"]["news"])
        eventually(lambda: re.search(r"ev has had [1-9]", compose("logs", "chargers.beech")))
        assert "ev is plugged in" in compose("logs", "beech")
        assert "against OCPP" not in compose("logs", "chargers.beech", "chargers.hazel")
        promised = max(journal()["voted"])
        compose("down", "-t", 2)
        compose("create", "alder")
        assert max(journal()["voted"]) >= promised


def test_each_host_can_have_its_own_compose_file(tmp_path):
    cli("example", "csv_market", "--out", tmp_path)
    game, out, url = (
        tmp_path / "csv_market.toml",
        tmp_path / "out",
        f"mqtts://127.0.0.1:{free_port()}",
    )
    cli("split", game, "--out", out, "--systemd", "--compose", "--secure", "--broker", url)
    with ExitStack() as stack:
        hosts = {
            folder.name: stack.enter_context(
                project(folder, tmp_path, f"nashmesh-test-{folder.name}")
            )
            for folder in [out / "broker", *(out / "nodes").iterdir()]
        }
        hosts["broker"]("up", "-d")
        for node in (out / "nodes").iterdir():
            named = os.environ | {"COMPOSE_PROJECT_NAME": hosts[node.name].name}
            subprocess.run([node / "up.sh"], env=named, check=True)
        result = hosts["coal"].result(service="coal", path="/state/agent/result.json")
        simulated = hosts["coal"].simulated(game, service="coal")
    assert result.players["coal"] == simulated.players["coal"]
