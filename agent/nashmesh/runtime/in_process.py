"""Several players as services in one process, each with its own connection to a broker."""

import asyncio
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from nashmesh.errors import NashmeshError, best_account
from nashmesh.game.trader import Member
from nashmesh.mqtt.broker import Broker
from nashmesh.results import Solution
from nashmesh.runtime.service import Service
from nashmesh.settings import Settings
from nashmesh.storage.state_folder import StateFolder


async def solve_over(
    broker: Broker, players: Sequence[Member], settings: Settings, run_id: str, timeout: float
) -> Solution:
    with tempfile.TemporaryDirectory(prefix="nashmesh-") as root, ExitStack() as stack:
        services = []
        for number, player in enumerate(players):
            folder = stack.enter_context(
                StateFolder(Path(root, str(number)), player, settings, run_id)
            )
            services.append(
                Service(player, settings, broker.shared(), folder, run_id=run_id, timeout=timeout)
            )
        return Solution.joined(await play_together(services))


async def play_together(
    services: Sequence[Service], on_solution: Callable[[int], None] = lambda _: None
) -> list[Solution]:
    """Run all services, and report each solution by its index. If one fails, stop the rest."""

    async def play(place: int, service: Service) -> Solution:
        try:
            return await service.run(lambda _: on_solution(place))
        except NashmeshError as error:
            raise error.about(service.solver.name) from error.__cause__

    tasks = [asyncio.create_task(play(*pair)) for pair in enumerate(services)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        for service in services:
            service.stop()
        ends = await asyncio.gather(*tasks, return_exceptions=True)
    errors = [end for end in ends if isinstance(end, BaseException)]
    for error in errors:
        if not isinstance(error, NashmeshError):
            raise error
    if errors:
        raise best_account(error for error in errors if isinstance(error, NashmeshError))
    return [task.result() for task in tasks]
