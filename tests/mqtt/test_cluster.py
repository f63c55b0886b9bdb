"""Agents spread over three NATS nodes:  pytest -m cluster"""

import asyncio

import pytest

from servers import nats_cluster
from support import SMALL_MARKET, listening, simulated, until

pytestmark = pytest.mark.cluster
LONG = ("--tolerance", 0, "--max-iterations", 12_000)


@pytest.fixture
def nodes():
    with nats_cluster() as servers:
        yield servers


async def test_a_killed_node_and_a_frozen_one_change_nothing(client, agents, nodes):
    urls = [node.url for node in nodes]
    agents.split(urls[2], *LONG, game=SMALL_MARKET.replace("companies.a]", 'companies."a.com"]'))
    for number, name in enumerate(agents.names):
        order = urls[number % 3 :] + urls[: number % 3]
        await agents.start(name, flags=["--broker", ",".join(order)])

    def places():
        logs = (agents.log(name) for name in agents.names)
        return [log.rpartition("connected to ")[2].partition("\n")[0] for log in logs]

    await until(lambda: set(places()) <= set(urls))
    await agents.advance()
    assert len(set(places())) > 1

    killed = next(node for node in nodes if node.url == places()[0])
    killed.kill()
    await until(lambda: killed.url not in places())
    agents.url = places()[0]
    await agents.advance()

    # NATS takes new MQTT clients only while most nodes are up, so the first must be back.
    await asyncio.to_thread(killed.start().wait)
    async with listening(killed.url, ["nothing"]):
        frozen = next(node for node in nodes if node.url == places()[0])
        frozen.freeze()
    await until(lambda: frozen.url not in places())
    await agents.finish_like(simulated(agents.game, *LONG, code=1))
    assert f"the broker at {frozen.url} has stopped answering" in agents.log(agents.names[0])
