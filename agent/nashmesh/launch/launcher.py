"""A local run: a process for each player, a broker if none is named, and the faults asked for."""

import asyncio
import json
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any

from nashmesh.errors import NashmeshError, UnreachableError
from nashmesh.launch.agents import LaunchPlan
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.results import Solution
from nashmesh.simulation.faults import Event

News = dict[str, Any]
_ORIGINAL_SECONDS = 20.0  # well above what an agent takes to abort a run and leave


class AgentDiedError(NashmeshError):
    exit_code = 3


def pack(players: int, workers: int | None) -> list[list[int]]:
    """Players' numbers, in runs of nearly equal length."""
    count = min(workers or players, players)
    return [list(range(k * players // count, (k + 1) * players // count)) for k in range(count)]


class Launcher:
    def __init__(
        self,
        parent: "subprocess.Popen[bytes]",
        plan: LaunchPlan,
        names: Sequence[str],
        broker: LocalBroker | None,
    ) -> None:
        self._parent, self.plan, self.names, self.broker = parent, plan, names, broker
        self.on_plan: Callable[[str, dict[str, Any]], None] = lambda _player, _plan: None
        self._news: asyncio.Queue[News | None] = asyncio.Queue()
        self._restarts: list[asyncio.Task[None]] = []
        self._restarting = asyncio.Lock()
        self.happened: list[Event] = []
        self.seconds = 0.0

    async def run(self) -> None:
        """However this ends, no agent's process is left."""
        started, process = monotonic(), self._parent
        assert process.stdin and process.stdout
        listen = process.stdout, asyncio.get_running_loop()
        threading.Thread(target=self._listen, args=listen, daemon=True).start()
        try:
            process.stdin.write(self.plan.model_dump_json().encode() + b"\n")
            process.stdin.flush()
            await self._until_solved()
            self.seconds = monotonic() - started
            with suppress(TimeoutError):  # let them take leave of each other
                async with asyncio.timeout(1.0):
                    while await self._news.get():
                        pass
        finally:
            for task in self._restarts:
                task.cancel()
            _end(process)

    def solution(self) -> Solution:
        folder = Path(self.plan.folder)
        return Solution.joined(Solution.load(folder / str(k)) for k in self.plan.nodes)

    def _listen(self, lines: IO[bytes], loop: asyncio.AbstractEventLoop) -> None:
        with lines, suppress(RuntimeError):  # the loop may have closed
            for line in lines:
                loop.call_soon_threadsafe(self._news.put_nowait, json.loads(line))
            loop.call_soon_threadsafe(self._news.put_nowait, None)

    async def _until_solved(self) -> None:
        solved: set[int] = set()
        nodes = len(self.plan.nodes)
        while len(solved) < nodes:
            match news := await self._news.get() or {}:
                case {"solved": number}:
                    solved.add(number)
                case {"player": player, "plan": plan}:
                    self.on_plan(player, plan)
                case {"event": fields}:
                    self.happened.append(event := Event.model_validate(fields))
                    if event.kind == "broker_restart":
                        self._restarts.append(asyncio.create_task(self._restart_broker(event)))
                case {"error": _}:
                    raise await self._best_account(news)
                case {"died": number, "code": code}:
                    how = f"signal {-code}, again and again" if code < 0 else f"exit code {code}"
                    raise AgentDiedError(f"the process of {self.names[number]} died with {how}")
                case _:
                    raise AgentDiedError("the agents' processes ended before the run did")

    async def _best_account(self, news: News) -> NashmeshError:
        """Neighbours pass an error on without its private details, so wait for the original."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_ORIGINAL_SECONDS):
                while news["relayed"] and (later := await self._news.get()):
                    news = later if later.get("exit_code") == news["exit_code"] else news
        return (UnreachableError if news["exit_code"] == 3 else NashmeshError)(news["error"])

    async def _restart_broker(self, event: Event) -> None:
        assert self.broker is not None
        async with self._restarting:
            self.broker.kill()
            await asyncio.sleep(event.seconds)
            self.broker.start()


def _end(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin
    try:
        with suppress(OSError):
            process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(4)
    finally:
        if os.name == "posix":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # the session that we made for it
        process.kill()
        process.wait()
