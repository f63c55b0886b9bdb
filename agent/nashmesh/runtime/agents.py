"""The parent of a local run's agent processes: `python -m nashmesh.runtime.agents`.

It imports the libraries once and forks, which makes starting an agent almost free, and it starts
again any that is killed. It is given file names only, and never reads a game. It reads its plan
from standard input, reports on standard output, and ends everything when its input closes.
"""

import asyncio
import gc
import json
import logging
import multiprocessing
import os
import signal
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from nashmesh import logs
from nashmesh.config import player_file
from nashmesh.errors import NashmeshError
from nashmesh.protocol.hello import Hello
from nashmesh.protocol.status import Status
from nashmesh.runtime import loop
from nashmesh.runtime.broker import Broker
from nashmesh.runtime.faults import Event, Faults, Injection, Saboteur
from nashmesh.runtime.service import Service
from nashmesh.runtime.state_folder import StateFolder
from nashmesh.runtime.transport import client_class
from nashmesh.settings import BrokerSettings, Table

_MOST_UNPLANNED_DEATHS = 20


class Plan(Table):
    folder: str
    """It holds N.toml for each player's number N, and gets the state folder N."""
    workers: list[list[int]]
    broker: BrokerSettings
    timeout: float
    faults: Faults
    events: list[Event]
    log_format: str


def _report(channel: int, **news: Any) -> None:
    """One short write, which a pipe does not mix with another process's."""
    with suppress(OSError):
        os.write(channel, json.dumps(news).encode() + b"\n")


async def _play(plan: Plan, numbers: list[int], channel: int) -> None:
    folder, broker = Path(plan.folder), Broker.from_settings(plan.broker)

    def marker(event: Event) -> Path:
        return folder / f"event-{next(k for k, one in enumerate(plan.events) if one is event)}"

    def happen(name: str, event: Event) -> None:
        if name == event.players[0]:
            marker(event).touch()
            _report(channel, event=event.model_dump())
        if event.kind == "crash":
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    with ExitStack() as stack:
        services = []
        for number in numbers:
            player, settings, _ = player_file.load_player(folder / f"{number}.toml")
            run_id, injection = plan.broker.run_id, None
            state = stack.enter_context(StateFolder(folder / str(number), player, settings, run_id))
            if plan.faults.any:
                pending = [event for event in plan.events if not marker(event).exists()]
                saboteur = Saboteur(plan.faults, pending, player.name)
                injection = Injection(saboteur, partial(happen, player.name))
            services.append(
                Service(
                    player,
                    settings,
                    broker,
                    state,
                    run_id=run_id,
                    timeout=plan.timeout,
                    injection=injection,
                )
            )

        def stop() -> None:
            for service in services:
                service.stop()

        loop.on_termination(stop)

        async def play(number: int, service: Service) -> None:
            try:
                await service.run(lambda _: _report(channel, solved=number))
            except NashmeshError as error:
                raise error.about(service.node.solver.player.name) from None

        await asyncio.gather(*map(play, numbers, services))


def _work(plan: Plan, numbers: list[int], channel: int) -> None:
    logs.configure(plan.log_format, logging.ERROR)
    with suppress(OSError):  # a name for `top` and `pkill`
        Path("/proc/self/comm").write_text(f"nashmesh-{numbers[0] + 1}")
    try:
        loop.run(_play(plan, numbers, channel))
    except NashmeshError as error:
        own = bool(error.private)
        _report(channel, error=str(error)[:600], exit_code=error.exit_code, first_hand=own)


def _supervise(plan: Plan, channel: int) -> None:
    context = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")
    starts = dict.fromkeys(range(len(plan.workers)), 0.0)
    running: dict[int, BaseProcess] = {}
    deaths = 0
    launcher = [sys.stdin.fileno()] if os.name == "posix" else []
    try:
        while starts or running:
            for worker in [worker for worker, at in starts.items() if at <= time.monotonic()]:
                del starts[worker]
                running[worker] = context.Process(  # type: ignore[attr-defined]
                    target=_work, args=(plan, plan.workers[worker], channel)
                )
                running[worker].start()
            pause = max(0.0, min(starts.values()) - time.monotonic()) if starts else None
            ready = wait([*launcher, *(process.sentinel for process in running.values())], pause)
            if set(launcher) & set(ready):
                return
            for worker in [key for key, process in running.items() if process.sentinel in ready]:
                process = running.pop(worker)
                process.join()
                if not process.exitcode:
                    continue
                deaths += 1
                if process.exitcode > 0 or deaths > plan.faults.crashes + _MOST_UNPLANNED_DEATHS:
                    _report(channel, died=plan.workers[worker][0], code=process.exitcode)
                    return
                starts[worker] = time.monotonic() + (
                    plan.faults.outage if plan.faults.crashes else 0.1
                )
    finally:
        _end(list(running.values()))


def _end(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + 2
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
        process.kill()
        process.join()


def main() -> None:
    plan = Plan.model_validate_json(sys.stdin.readline())
    channel = os.dup(1)
    os.dup2(2, 1)  # what user code prints goes to standard error
    client_class(), loop.loop_factory()
    for model in (player_file.CompanyFile, player_file.QuadraticFile, Status, Hello):
        model.model_rebuild()
    gc.freeze()
    loop.yield_to_the_broker()
    _supervise(plan, channel)


if __name__ == "__main__":
    main()
