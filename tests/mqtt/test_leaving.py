"""An agent's last words get out, and are the right ones, whoever is slow at that moment."""

import asyncio
import os
import re
import signal
from contextlib import contextmanager

import numpy as np
import pytest

import nashmesh
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.mqtt.transport import Connection, Session
from nashmesh.protocol.node import Node
from nashmesh.settings import BrokerSettings
from support import listening, until, write


@pytest.fixture
def either_broker(broker_kind):
    with LocalBroker(broker_kind) as broker:
        yield broker


@contextmanager
def frozen(broker):
    os.kill(broker._process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(broker._process.pid, signal.SIGCONT)


async def connected(broker):
    """Like an agent, it has a will, and hears its own status."""
    session = Session("leaver", ["status", "edges/+"], lambda *_: None, will=("status", b"offline"))
    connection = Connection(Broker.from_settings(BrokerSettings(url=broker.url)), session)
    await connection.reach(30)
    task = asyncio.create_task(connection.maintain(600))
    await asyncio.sleep(0)
    return connection, task


async def test_a_broker_that_is_behind_gets_the_last_status_and_sends_no_will(
    client, either_broker
):
    connection, task = await connected(either_broker)
    with frozen(either_broker):
        for status in [b"running"] * 50 + [b"done"]:
            connection.publish([("status", status)], retain=True)
        task.cancel()
        await asyncio.wait([task], timeout=0.3)
    await asyncio.wait([task])
    async with listening(either_broker.url) as (_, heard):
        await until(lambda: heard)
        await asyncio.sleep(0.2)  # time for a will to arrive, if there were one
    assert heard == [("status", b"done")]


async def test_leaving_does_not_wait_for_ever_on_a_broker_that_hangs(client, broker, monkeypatch):
    monkeypatch.setattr("nashmesh.mqtt.connecting.LEAVE_SECONDS", 0.2)
    _, task = await connected(broker)
    with frozen(broker):
        task.cancel()
        await asyncio.wait([task], timeout=60)
        assert task.cancelled()


async def test_a_broker_that_answers_is_left_without_running_into_the_limit(
    client, either_broker, monkeypatch
):
    monkeypatch.setattr("nashmesh.mqtt.connecting.LEAVE_SECONDS", 600)
    _, task = await connected(either_broker)
    task.cancel()
    await asyncio.wait([task], timeout=60)
    assert task.cancelled()


async def test_a_broker_that_dies_as_we_leave_is_not_waited_for(client, broker, monkeypatch):
    monkeypatch.setattr("nashmesh.mqtt.connecting.LEAVE_SECONDS", 600)
    _, task = await connected(broker)
    os.kill(broker._process.pid, signal.SIGSTOP)
    task.cancel()
    await asyncio.wait([task], timeout=0.1)
    broker.kill()
    await asyncio.wait([task], timeout=60)
    assert task.cancelled()


def test_the_player_whose_code_failed_has_the_last_word_in_process(monkeypatch):
    hear_abort = Node._hear_abort

    def deaf_culprit(node, *arguments):  # so that its neighbour is the first to leave
        if node.program.name != "b":
            hear_abort(node, *arguments)

    monkeypatch.setattr(Node, "_hear_abort", deaf_culprit)
    gradients = {"a": lambda x, *_: x, "b": lambda *_: 1 / 0}
    players = {name: {"gradient": one, "lower": np.zeros(1)} for name, one in gradients.items()}
    with pytest.raises(nashmesh.InputError, match=r"b: .* line \d+: division by zero"):
        nashmesh.solve(nashmesh.Game(kind="python", players=players), broker=True)


@pytest.mark.parametrize("workers", [1, 2])
async def test_the_player_whose_code_failed_has_the_last_word_under_run(agents, tmp_path, workers):
    code = """\
from nashmesh.protocol.node import Node
hear_abort = Node._hear_abort
Node._hear_abort = lambda node, *more: node.program.name == "b" or hear_abort(node, *more)
def fine(x, others, xi):
    return x
def broken(x, others, xi):
    raise ValueError("no tariff")
"""
    write(tmp_path / "costs.py", code)
    player = '[players.{}]\ngradient = "costs.py:{}"\nlower = [0]\n'
    game = 'kind = "python"\n' + player.format("a", "fine") + player.format("b", "broken")
    run = await agents.spawn("run", write(tmp_path / "g.toml", game), "--workers", workers, log="r")
    assert await run.wait() == 2
    assert re.search(r"error: b: costs.py:broken .* line 7: no tariff\n", agents.log("r"))
