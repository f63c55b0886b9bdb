"""One node of a bare gmqtt loop: send a fixed message on each edge, wait for each neighbour's.

Arguments: the broker's port, this node's name, and JSON that maps each neighbour to a size.
"""

import asyncio
import json
import os
import sys
import time

import gmqtt
import uvloop
from gmqtt.mqtt.constants import MQTTv311


async def main(port: int, name: str, sizes: dict[str, int]) -> None:
    client = gmqtt.Client(name)
    messages = [
        (f"nashmesh/default/edge/{name}/{other}", bytes(size)) for other, size in sizes.items()
    ]
    heard = {f"nashmesh/default/edge/{other}/{name}": 0 for other in sizes}
    rounds, go = 0, asyncio.Event()

    def advance() -> None:
        nonlocal rounds
        while go.is_set() and min(heard.values()) >= rounds:
            rounds += 1
            for topic, payload in messages:
                client.publish(topic, payload)

    def on_message(_client: object, topic: str, *_: object) -> None:
        if topic == "go":
            go.set()
        else:
            heard[topic] += 1
        advance()

    client.on_message = on_message
    await client.connect("127.0.0.1", port, version=MQTTv311)
    client.subscribe(
        [gmqtt.Subscription(topic) for topic in ("go", f"nashmesh/default/edge/+/{name}")]
    )
    while True:
        status = {"uptime": time.monotonic(), "rounds": rounds, "iteration": rounds}
        client.publish(f"nashmesh/default/status/{name}", json.dumps(status))
        await asyncio.sleep(0.5)


if __name__ == "__main__":
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # as the agents do
    uvloop.run(main(int(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])))
