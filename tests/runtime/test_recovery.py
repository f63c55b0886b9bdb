"""Real agents on a real Mosquitto, killed and mistreated. Every result must be bit-identical."""

import asyncio
import functools
import json
import random
import re
import resource
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from nashmesh.mqtt.local_broker import free_port
from nashmesh.storage import checkpoints
from support import SMALL_MARKET, cli, latest_statuses, listening, long, simulated, until, write

LONG = ("--tolerance", 0, "--max-iterations", 4000)
faster_client = pytest.mark.parametrize("client", ["gmqtt", long("aiomqtt")], indirect=True)


@functools.cache
def reference(*flags):
    with tempfile.TemporaryDirectory() as folder:
        return simulated(
            write(Path(folder, "game.toml"), SMALL_MARKET), *flags, code=int(0 in flags)
        )


def saved_iteration(agents, name):
    path = agents.state(name) / "checkpoint.bin"
    checkpoint = path.exists() and checkpoints.decode(path.read_bytes()).checkpoint
    return checkpoint.progress.iteration if checkpoint else -1


@pytest.fixture
async def under_way(agents, mosquitto):
    """Four agents in the middle of a long run, each with a checkpoint."""
    agents.split(mosquitto.url, *LONG)
    await agents.start()
    await agents.advance()
    await until(lambda: all(saved_iteration(agents, name) >= 0 for name in agents.names))
    return agents


@pytest.mark.parametrize("victims", [long("b"), long("ab"), "abcd"])
async def test_killed_agents_come_back(client, under_way, victims):
    await under_way.kill(*victims)
    await under_way.start(*victims)
    await under_way.finish_like(reference(*LONG))
    assert all("resuming from iteration" in under_way.log(name) for name in victims)


async def test_the_broker_is_killed(client, under_way, mosquitto):
    mosquitto.kill()
    await until(lambda: all("lost the broker" in under_way.log(name) for name in "abcd"))
    mosquitto.start()
    await under_way.finish_like(reference(*LONG))


def test_a_fifth_of_the_messages_is_lost(client, mosquitto, tmp_path):
    game = write(tmp_path / "game.toml", SMALL_MARKET)
    flags = "--tolerance", 0, "--max-iterations", 100
    done = cli("run", game, *flags, "--broker", mosquitto.url, "--loss", 0.2, "--json", code=1)
    assert done.stdout.strip() == reference(*flags).model_dump_json()


async def test_agents_may_start_before_the_broker_and_long_before_each_other(
    client, agents, mosquitto
):
    agents.split(mosquitto.url)
    mosquitto.kill()
    await agents.start("a", "b", "c")
    await until(lambda: all((agents.state(name) / "checkpoint.bin").exists() for name in "abc"))
    mosquitto.start()
    async with listening(mosquitto.url) as (_, heard):
        await until(lambda: latest_statuses(heard).get("a", {}).get("waiting_for") == ["d"])
    await agents.start("d")
    await agents.finish_like(reference())


async def test_an_agent_killed_as_it_finishes_comes_back(agents, mosquitto):
    agents.split(mosquitto.url)
    await agents.start(flags=["--timeout", 20])
    await until((agents.state("b") / "result.json").exists)
    with suppress(ProcessLookupError):  # it has only moments left; the fault schedules hit each
        agents.processes["b"].kill()
    await agents.codes("b")
    await agents.start("b", flags=["--timeout", 20])
    await agents.finish_like(reference())


async def test_a_finished_agent_gives_its_result_again_even_without_a_broker(agents, mosquitto):
    agents.split(mosquitto.url)
    await agents.start()
    await agents.finish_like(reference())
    mosquitto.kill()
    (agents.state("a") / "result.json").unlink()
    again = json.loads(
        cli("agent", agents.file("a"), "--state", agents.state("a"), "--json").stdout
    )
    assert list(again["players"]) == ["a"]
    assert agents.result() == reference()


async def test_sigterm_saves_the_latest_iteration(under_way):
    before = saved_iteration(under_way, "a")
    await under_way.advance()
    under_way.processes["a"].terminate()
    assert await under_way.codes("a") == [143]
    assert saved_iteration(under_way, "a") > before
    await under_way.start("a")
    await under_way.finish_like(reference(*LONG))


@faster_client
@pytest.mark.slow
async def test_past_the_timeout_all_say_who_is_missing_and_can_resume(client, under_way):
    await under_way.kill(*"abcd")
    await under_way.start(*"bcd", flags=["--timeout", 6])
    assert await under_way.codes(*"bcd") == [3, 3, 3]
    for name in "bcd":  # whom each waits for depends on its checkpoint, but all must blame a
        blame = (
            rf"error: {name}: still waiting for .* in round .*(no answer yet from|held up by) a\b"
        )
        assert re.search(blame, under_way.log(name))
    await under_way.start()
    await under_way.finish_like(reference(*LONG))


def lose(folder):
    shutil.rmtree(folder)


def corrupt(folder):
    data = (folder / "checkpoint.bin").read_bytes()
    (folder / "checkpoint.bin").write_bytes(data[: len(data) // 2])


def no_space():
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (corrupt, {}, "the checkpoint is damaged"),
        (None, {"flags": ["--seed", 9]}, "holds the state of a run with seed 0, not 9"),
        (lose, {}, "state folder was lost"),
        (
            None,
            {"preexec_fn": no_space},
            "cannot (save a checkpoint|write the result) in the state",
        ),
    ],
)
async def test_an_agent_that_cannot_go_on_says_why_and_the_run_resumes_once_mended(
    under_way, tmp_path, damage, options, message
):
    folder = under_way.state("b")
    await under_way.kill("b")
    if damage:
        shutil.copytree(folder, tmp_path / "copy")
        damage(folder)
    await under_way.start("b", **options)
    assert await under_way.codes("b") == [2]
    assert re.search(message, under_way.log("b"))
    if damage:
        shutil.copytree(tmp_path / "copy", folder, dirs_exist_ok=True)
    await under_way.start("b")
    await under_way.finish_like(reference(*LONG))


async def test_state_from_another_game_is_refused_and_kept(under_way):
    await under_way.kill("a")
    saved, file = (under_way.state("a") / "checkpoint.bin").read_bytes(), under_way.file("a")
    write(file, file.read_text().replace("1.234567", "1.3"))
    assert (
        "the state of another game"
        in cli("agent", file, "--state", under_way.state("a"), code=2).stderr
    )
    assert (under_way.state("a") / "checkpoint.bin").read_bytes() == saved


@pytest.mark.parametrize("state", ["its own", long("a copy"), "the same"])
@pytest.mark.slow
async def test_a_second_agent_with_the_same_name_is_turned_away(under_way, tmp_path, state):
    await under_way.kill("d")  # so that the run lasts
    await asyncio.sleep(1)
    folder = under_way.state("b") if state == "the same" else tmp_path / "twin"
    if state == "a copy":
        shutil.copytree(under_way.state("b"), folder, ignore=shutil.ignore_patterns("*.part"))
    twin = await under_way.spawn("agent", under_way.file("b"), "--state", folder, log="twin")
    assert await twin.wait() == 2
    assert any(
        words in under_way.log("twin") for words in ("another agent", "two agents have this name")
    )
    await under_way.start("d")
    await under_way.finish_like(reference(*LONG))


@pytest.mark.slow
async def test_mismatched_settings_are_named_on_both_sides_and_can_be_mended(
    client, agents, mosquitto
):
    agents.split(mosquitto.url)
    await agents.start("a", flags=["--algorithm", "sprg"])
    await agents.start("b")
    assert await agents.codes("a", "b") == [2, 2]
    for name in "ab":
        assert "a and b disagree on algorithm: a has sprg, b has spprg-edge" in agents.log(name)
    await agents.start()
    await agents.finish_like(reference())


@faster_client
@pytest.mark.slow
async def test_junk_on_the_topics_is_dropped_and_counted(client, under_way, mosquitto):
    rng = random.Random(0)
    async with listening(mosquitto.url, ["none"]) as (connection, _):
        for topic in ("edge/b/a", "edge/stranger/a", "status/a"):
            junk = [b"", b"{}", *(rng.randbytes(rng.randrange(300)) for _ in range(50))]
            connection.publish([(f"nashmesh/default/{topic}", payload) for payload in junk])
        await under_way.finish_like(reference(*LONG))
    assert "52 foreign, 52 malformed" in under_way.log("a")


def test_an_agent_names_a_broker_that_stays_away(client, agents):
    agents.split(f"mqtt://127.0.0.1:{free_port()}")
    complaint = cli(
        "agent", agents.file("a"), "--state", agents.state("a"), "--timeout", 1, code=3
    ).stderr
    assert f"a: cannot reach the broker at {agents.url}: connection refused" in complaint


async def test_a_mended_gradient_resumes_and_a_slow_one_keeps_answering(
    agents, mosquitto, tmp_path
):
    code = """\
import os, time
calls = 0
def gradient(x, others, xi, wish):
    global calls
    calls += 1
    if calls == 100 and wish == 4 and "BROKEN" in os.environ:
        time.sleep(6)
        raise ValueError("private tariff 0.123")
    return x - wish + 0.5 * sum(others.values())
"""
    write(tmp_path / "costs.py", code)
    player = '[players.{}]\ngradient = "costs.py:gradient"\nparams.wish = {}\ndepends_on = ["{}"]\nlower = [0]\n'
    agents.split(
        mosquitto.url,
        game='kind = "python"\n' + player.format("a", 4, "b") + player.format("b", 3, "a"),
    )
    async with listening(mosquitto.url) as (_, heard):
        await agents.start(prefix=["env", "BROKEN=1"])
        assert await agents.codes() == [2, 2]
    assert "costs.py, line 8: private tariff" in agents.log("a")
    assert "a: costs.py:gradient raised ValueError" in agents.log("b")
    assert any(b"busy computing" in payload for _, payload in heard)
    assert not any(b"tariff" in payload for _, payload in heard)
    await agents.start()
    await agents.finish_like(simulated(agents.game))
