"""The parent of a local run's agent processes.

It imports the libraries once and forks, which makes starting an agent almost free, and it starts
again any that is killed. It is given file names only, and never reads a game. It reads its plan
from standard input, reports on standard output, and ends everything when its input closes.
"""

import asyncio
import gc
import importlib
import json
import logging
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import BaseModel, Field

from nashmesh import atomic, logs
from nashmesh.config import player_file
from nashmesh.config.kinds.base import TreeTable
from nashmesh.errors import NashmeshError, RelayedError
from nashmesh.game import streams
from nashmesh.game.batch import stacked
from nashmesh.game.trader import Member, Trader
from nashmesh.live.timetable import Term
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.connecting import client_class
from nashmesh.newton.sums.masks import Keys
from nashmesh.records.status import Record
from nashmesh.runtime import loop
from nashmesh.runtime.in_process import play_together
from nashmesh.runtime.service import Service
from nashmesh.settings import Batch, BrokerSettings, Settings, StepSizes, Table
from nashmesh.simulation.faults import Event, FaultInjector, Faults, Injection
from nashmesh.storage.state_folder import StateFolder

_MOST_UNPLANNED_DEATHS = 20
_FOR_SUMS = "nashmesh.on_off.program", "numpy.ma"
_CRASHING = b"crashing"  # on Windows, the exit code does not tell a kill from a failure


class LaunchPlan(Table):
    folder: str
    """The folder has N.toml for each player's number N, and gets the state folder N."""
    workers: list[list[int]]
    kind: str
    by_sums: bool
    broker: BrokerSettings
    timeout: float
    faults: Faults
    events: list[Event]
    log_format: str
    term: Term | None = None
    """With a term, the players serve slot after slot in place of solving once."""
    batches: dict[str, str | None] = Field(default_factory=dict)
    """If each worker is one batch, each batch's parent in the tree, by its first player."""

    @property
    def nodes(self) -> list[int]:
        """The numbers of the players who take a place in the tree, and have a state folder."""
        if self.batches and not self.term:
            return [numbers[0] for numbers in self.workers]
        return [number for numbers in self.workers for number in numbers]


def _report(channel: Connection, **news: Any) -> None:
    with suppress(OSError):
        channel.send_bytes(json.dumps(news).encode())


def _injection(plan: LaunchPlan, name: str, channel: Connection) -> Injection | None:
    if not plan.faults.any:
        return None

    def marker(event: Event) -> Path:
        number = next(k for k, one in enumerate(plan.events) if one is event)
        return Path(plan.folder, f"event-{number}")

    def happen(event: Event) -> None:
        if name == event.players[0]:
            marker(event).touch()
            _report(channel, event=event.model_dump())
        if event.kind == "crash":
            channel.send_bytes(_CRASHING)
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    pending = [event for event in plan.events if not marker(event).exists()]
    return Injection(FaultInjector(plan.faults, pending, name), happen)


def _batched(plan: LaunchPlan, players: list[Member]) -> Sequence[Member]:
    if not plan.batches:
        return players
    name, parent = players[0].name, plan.batches[players[0].name]
    links = [other for other, above in plan.batches.items() if above == name or other == parent]
    return [stacked([one for one in players if isinstance(one, Trader)], links, parent)]


async def _solve(plan: LaunchPlan, numbers: list[int], channel: Connection) -> None:
    folder, broker, run_id = (
        Path(plan.folder),
        Broker.from_settings(plan.broker),
        plan.broker.run_id,
    )
    with ExitStack() as stack:
        services = []
        loaded = [player_file.load_player(folder / f"{number}.toml") for number in numbers]
        players, settings = [player for player, *_ in loaded], loaded[0][1]
        for number, player in zip(numbers, _batched(plan, players), strict=False):
            state = stack.enter_context(StateFolder(folder / str(number), player, settings, run_id))
            services.append(
                Service(
                    player,
                    settings,
                    broker.shared(),
                    state,
                    run_id=run_id,
                    timeout=plan.timeout,
                    injection=_injection(plan, player.name, channel),
                )
            )
        loop.on_termination(*(service.stop for service in services))
        await play_together(services, lambda place: _report(channel, solved=numbers[place]))


async def _serve(plan: LaunchPlan, term: Term, numbers: list[int], channel: Connection) -> None:
    from nashmesh.live.agreement.batch import HomeBatch
    from nashmesh.live.io.folder import LiveFolder
    from nashmesh.live.io.service import LiveService
    from nashmesh.live.model.home import require_market

    folder, broker, run_id = (
        Path(plan.folder),
        Broker.from_settings(plan.broker),
        plan.broker.run_id,
    )

    batch = HomeBatch(str(numbers[0])) if plan.batches else None

    async def serve(number: int, service: LiveService) -> None:
        try:
            await service.run(
                lambda made: _report(channel, player=service.name, plan=made.model_dump())
            )
        except NashmeshError as error:
            raise error.about(service.name) from None
        _report(channel, solved=number)

    with ExitStack() as stack:
        services = []
        for number in numbers:
            file, sources, settings, _ = player_file.open_player(folder / f"{number}.toml")
            state = stack.enter_context(LiveFolder(folder / str(number), file.name, run_id))
            services.append(
                LiveService(
                    require_market(file),
                    sources,
                    settings,
                    broker.shared(),
                    state,
                    run_id=run_id,
                    term=term,
                    batch=batch,
                    injection=_injection(plan, file.name, channel),
                )
            )
        loop.on_termination(*(service.stop for service in services))
        await asyncio.gather(*map(serve, numbers, services))


def _work(plan: LaunchPlan, numbers: list[int], channel: Connection) -> None:
    logs.configure(plan.log_format, logging.ERROR)
    atomic.stop_syncing()  # the folder is a temporary one
    with suppress(OSError):  # a name for `top` and `pkill`
        Path("/proc/self/comm").write_text(f"nashmesh-{numbers[0] + 1}")
    try:
        if plan.term:
            loop.run(_serve(plan, plan.term, numbers, channel))
        else:
            loop.run(_solve(plan, numbers, channel))
    except NashmeshError as error:
        relayed = isinstance(error, RelayedError)
        _report(channel, error=str(error), exit_code=error.exit_code, relayed=relayed)


class _Supervisor:
    def __init__(self, plan: LaunchPlan, reports: BinaryIO) -> None:
        self._plan, self._reports = plan, reports
        self._starts = dict.fromkeys(range(len(plan.workers)), 0.0)
        self._running: dict[Connection, tuple[int, BaseProcess]] = {}
        self._crashing: set[Connection] = set()
        self._deaths = 0

    def run(self) -> None:
        launcher = [sys.stdin.fileno()] if os.name == "posix" else []
        try:
            while self._starts or self._running:
                for worker in [key for key, at in self._starts.items() if at <= time.monotonic()]:
                    self._start(worker)
                soonest = min(self._starts.values(), default=time.monotonic() + 60)
                for ready in wait(
                    [*launcher, *self._running], max(0.0, soonest - time.monotonic())
                ):
                    if ready not in self._running:
                        return
                    self._hear(ready)
        finally:
            self._end()

    def _start(self, worker: int) -> None:
        # Forking is unsafe on macOS and missing on Windows.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(
            target=_work, args=(self._plan, self._plan.workers[worker], theirs)
        )
        process.start()
        theirs.close()
        del self._starts[worker]
        self._running[ours] = worker, process

    def _hear(self, channel: Connection) -> None:
        try:
            news = channel.recv_bytes()
        except (EOFError, OSError):
            worker, process = self._running.pop(channel)
            process.join()
            if code := process.exitcode:
                self._revive(worker, code, killed=code < 0 or channel in self._crashing)
        else:
            if news == _CRASHING:
                self._crashing.add(channel)
            else:
                self._pass_on(news)

    def _revive(self, worker: int, code: int, killed: bool) -> None:
        faults = self._plan.faults
        self._deaths += 1
        most = faults.crashes + _MOST_UNPLANNED_DEATHS + len(self._plan.workers)
        if killed and self._deaths <= most:
            self._starts[worker] = time.monotonic() + (faults.outage if faults.crashes else 0.1)
        else:
            self._pass_on(
                json.dumps({"died": self._plan.workers[worker][0], "code": code}).encode()
            )

    def _pass_on(self, news: bytes) -> None:
        with suppress(OSError):
            self._reports.write(news + b"\n")

    def _end(self) -> None:
        processes = [process for _, process in self._running.values()]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + 2
        for process in processes:
            process.join(max(0.0, deadline - time.monotonic()))
            process.kill()
            process.join()


def _warm_up(plan: LaunchPlan) -> None:
    """Load and build once what each agent would otherwise do for itself."""
    client_class(Broker.from_settings(plan.broker)), loop.loop_factory()
    modules = list(_FOR_SUMS) if plan.by_sums else []
    if plan.term:
        modules.append("nashmesh.live.io.service")
    if any(Path(plan.folder).glob("*.files")):
        modules.append("nashmesh.data.spreadsheets")
    for module in modules:
        importlib.import_module(module)
    streams.try_all()
    if plan.by_sums:  # OpenSSL sets each method up at its first use
        keys = Keys(bytes(32))
        keys.stream(keys.public, True, b"", 0, 1)
        keys.link_cipher(keys.public).encrypt(b"warm", None)
    models: list[type[BaseModel]] = [player_file.MODELS[plan.kind], Record, TreeTable]
    models += [Batch, BrokerSettings, Settings, StepSizes]
    for model in models:
        model.model_rebuild()
        models += model.__subclasses__()


def main() -> None:
    if not (line := sys.stdin.readline()):
        return  # the launcher was killed before it had a plan
    plan = LaunchPlan.model_validate_json(line)
    reports = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # what user code prints goes to standard error
    _warm_up(plan)
    gc.freeze()  # so that the forked agents go on sharing these pages
    loop.yield_to_the_broker()
    _Supervisor(plan, reports).run()


if __name__ == "__main__":
    main()
