"""Finding out whether a broker takes a dot for a separator, as RabbitMQ and NATS do.

Dots are escaped only there, since the access lists of other brokers spell names with them.
Every agent of a run asks the same broker, and so comes to the same spelling.
"""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from nashmesh.errors import RefusedError
from nashmesh.mqtt.client import Client, Session
from nashmesh.mqtt.connecting import leave
from nashmesh.mqtt.topics import Topics

_ECHO_SECONDS = 5.0


async def spelling(
    topics: Topics,
    player: str,
    others: Sequence[str],
    client_id: str,
    connect: Callable[[Session], Awaitable[Client]],
) -> Topics:
    """The topics as this broker needs them. The broker is asked only if a name has a dot."""
    if "." in topics.status(player):
        trial = topics
    elif any("." in name for name in others):
        trial = replace(topics, run=f"{topics.run}.")  # we may write only to our own topics
    else:
        return topics
    plain, escaped = (one.status(player) for one in trial.spellings())
    # The probe is JSON, since a program that subscribes to all statuses hears it too.
    token, echoes = json.dumps({"dot_test": os.urandom(8).hex()}).encode(), asyncio.Queue[str]()

    def hear(topic: str, payload: bytes, _retained: bool) -> None:
        if payload == token:
            echoes.put_nowait(topic)

    with suppress(RefusedError, TimeoutError):  # then the run's own connection will say why
        client = await connect(Session(client_id, [plain, escaped], hear, any_filter=True))
        try:
            if plain in client.refused:
                return replace(topics, escape_dots=True)
            client.publish([(plain, token)])
            echo = await asyncio.wait_for(echoes.get(), _ECHO_SECONDS)
            return replace(topics, escape_dots=echo != plain)
        finally:
            await leave(client)
    return topics
