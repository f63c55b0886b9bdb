"""Every player as a service in this process, each with its own connection to a broker."""

import asyncio
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from nashmesh.errors import NashmeshError
from nashmesh.game.player import Player
from nashmesh.results import Solution
from nashmesh.runtime.broker import Broker
from nashmesh.runtime.service import Service
from nashmesh.runtime.state_folder import StateFolder
from nashmesh.settings import Settings


async def solve_over(
    broker: Broker, players: Sequence[Player], settings: Settings, run_id: str, timeout: float
) -> Solution:
    with tempfile.TemporaryDirectory(prefix="nashmesh-") as root, ExitStack() as stack:
        services = []
        for number, player in enumerate(players):
            folder = stack.enter_context(
                StateFolder(Path(root, str(number)), player, settings, run_id)
            )
            services.append(
                Service(player, settings, broker, folder, run_id=run_id, timeout=timeout)
            )
        tasks = [asyncio.create_task(service.run()) for service in services]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            first = [error for task in tasks if task.done() and (error := task.exception())]
        finally:
            for service in services:
                service.stop()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
    # The player whose code failed knows more than those that it told.
    if errors := [end for end in ends if isinstance(end, NashmeshError) and end.private] + first:
        raise errors[0]
    return Solution.joined(task.result() for task in tasks)
