"""Solving a game from Python."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

from nashmesh.config.algorithms import with_algorithm
from nashmesh.config.code import Code
from nashmesh.config.documents import plain, validated
from nashmesh.config.game import Game
from nashmesh.config.topology import is_graph
from nashmesh.errors import InputError
from nashmesh.first_order.algorithms import Algorithm
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.results import Result, Solution, warm_starts
from nashmesh.runtime import loop
from nashmesh.runtime.in_process import solve_over
from nashmesh.settings import BrokerSettings, Settings, new_run_id
from nashmesh.simulation.lockstep import Lockstep
from nashmesh.solver.outcome import without_garbage_collection


class SolverOptions(TypedDict, total=False):
    """The keys of `[solver]`. Each one that is given beats the game's own."""

    algorithm: str | Algorithm
    tolerance: float
    max_iterations: int
    seed: int
    exact: bool
    batch: bool | dict[str, float]
    """True solves all players as one stacked problem. A table sets the size of samples."""
    steps: dict[str, float]
    topology: Any
    """One of the names of `--topology`, or a graph of NetworkX."""
    samples: int
    awake: float
    max_delay: int
    link_failure: float


def load(path: str | Path) -> Game:
    """Read and check a TOML or JSON game file."""
    return Game.load(path)


def solve(
    game: Game,
    *,
    broker: str | BrokerSettings | bool | None = None,
    timeout: float = 60.0,
    start: Solution | Result | str | Path | None = None,
    **options: Unpack[SolverOptions],
) -> Solution:
    """Find the game's equilibrium. Look at the solution's `status`: it may not have converged.

    `broker` is a URL, or True for a private broker on loopback; without one, the agents talk in
    memory. The numbers are the same either way. It may be called while an event loop runs.
    `start` is an earlier solution to begin from, or its folder.
    """
    game = game if start is None else game.starting_from(warm_starts(start))
    if not broker:
        return labelled(solve_here(*prepared(game, options)), game)
    interrupted = threading.Event()

    async def until_interrupted() -> Solution:
        task = asyncio.create_task(solve_async(game, broker=broker, timeout=timeout, **options))
        while not task.done():
            await asyncio.wait([task], timeout=0.1)
            if interrupted.is_set():
                task.cancel()
                await asyncio.wait([task])
        return task.result()

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(loop.run, until_interrupted()).result()
        finally:
            interrupted.set()


async def solve_async(
    game: Game,
    *,
    broker: str | BrokerSettings | bool | None = None,
    timeout: float = 60.0,
    start: Solution | Result | str | Path | None = None,
    **options: Unpack[SolverOptions],
) -> Solution:
    """As `solve`, without holding up the event loop. It can be cancelled."""
    game = game if start is None else game.starting_from(warm_starts(start))
    game, settings, batch = prepared(game, options)
    if not broker:
        return labelled(await _in_thread(game, settings, batch), game)
    nodes = game.nodes(settings, batch)
    with ExitStack() as stack:
        if broker is True:
            broker = stack.enter_context(LocalBroker()).url
        where = BrokerSettings(url=broker) if isinstance(broker, str) else broker
        run_id = where.run_id if "run_id" in where.model_fields_set else new_run_id()
        solution = await solve_over(Broker.from_settings(where), nodes, settings, run_id, timeout)
    return labelled(solution, game)


def labelled(solution: Solution, game: Game, share: bool | None = None) -> Solution:
    """With what a report says of the game: its name, and who keeps its decisions private."""
    return replace(solution, game=game.title, private=game.private(share))


def prepared(game: Game, options: Mapping[str, Any]) -> tuple[Game, Settings, bool]:
    """The game on its graph, its settings with the options on top, and whether to batch."""
    keys = dict(options)
    if is_graph(keys.get("topology")):
        game = game.on_graph(keys.pop("topology"))
    keys = plain(keys)
    batch = keys.pop("batch") if isinstance(keys.get("batch"), bool) else False
    settings = validated(Settings, plain(game.settings.model_dump()) | keys)
    if settings.root != game.settings.root:
        raise InputError("root shapes the players' tree, so give it in the game's own [solver]")
    return game, with_algorithm(settings, Code(Path())), batch


def solve_here(
    game: Game, settings: Settings, batch: bool, tell: Callable[[Any], None] = lambda _: None
) -> Solution:
    """In this thread. `tell` gets an agent's progress after each round, or None during set-up."""
    if batch and not settings.by_sums:
        from nashmesh.simulation.batch.runs import can_stack, solve_stacked

        with without_garbage_collection():
            nodes = game.members(settings, batch=not settings.is_asynchronous)
        if can_stack(nodes, settings):
            return solve_stacked(nodes, settings, tell)
    else:
        nodes = game.nodes(settings, batch)
    return Lockstep(nodes, settings).run(lambda run: tell(run.solvers[0].progress))


async def _in_thread(game: Game, settings: Settings, batch: bool) -> Solution:
    cancelled = threading.Event()

    def check(_: object) -> None:
        if cancelled.is_set():
            raise asyncio.CancelledError

    try:
        return await asyncio.to_thread(solve_here, game, settings, batch, check)
    finally:
        cancelled.set()
