"""Starting real agents, and reading their speed from their statuses and their cost from /proc."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import paho.mqtt.client as paho

import nashmesh
from nashmesh.mqtt.local_broker import LocalBroker

HERE = Path(__file__).parent
MARKET = HERE.parent / "coordinator_free_config" / "electricity_market.toml"
NASHMESH = [sys.executable, "-m", "nashmesh"]
ENDLESS = ["--tolerance", "0", "--max-iterations", "100000000"]


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n{title}\n",
        *("| " + " | ".join(map(str, line)) + " |" for line in lines),
        sep="\n",
        flush=True,
    )


def timed(*arguments: object, **environment: str) -> tuple[float, str]:
    """The seconds that a nashmesh command takes, and what it prints."""
    start = time.monotonic()
    command = [*NASHMESH, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode > 1:
        raise RuntimeError(done.stderr)
    return time.monotonic() - start, done.stdout


def measured(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of a nashmesh command."""
    start, quiet = time.monotonic(), subprocess.DEVNULL
    process = subprocess.Popen([*NASHMESH, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"nashmesh {arguments[0]} has failed")
    return time.monotonic() - start, usage.ru_maxrss * 1024 / 1e6


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


@dataclass(frozen=True)
class Speed:
    rounds_per_second: float
    microseconds_per_message: float
    """The agents' CPU time, for sending and receiving. The broker's is not in it."""

    @classmethod
    def median(cls, speeds: Sequence["Speed"]) -> "Speed":
        rounds = median(speed.rounds_per_second for speed in speeds)
        return cls(rounds, median(speed.microseconds_per_message for speed in speeds))


class Fleet(ExitStack):
    """A game's players as separate processes on a Mosquitto of their own."""

    def __init__(self, game: Path) -> None:
        super().__init__()
        loaded = nashmesh.load(game)
        self.game, self.players = game, loaded.members(loaded.settings)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.status: dict[str, Any] = {}
        """The first player's latest. Nobody listens to the others'."""

    def __enter__(self) -> "Fleet":
        self.folder = self.enter_context(scratch())
        self.broker = self.enter_context(LocalBroker("mosquitto"))
        self.listener = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.listener.on_message = lambda _client, _data, message: self.status.update(
            json.loads(message.payload)
        )
        self.listener.connect("127.0.0.1", self.broker.port)
        self.listener.subscribe(f"nashmesh/default/status/{self.players[0].name}")
        self.listener.loop_start()
        self.callback(self.listener.loop_stop)
        return self

    def spawn(self, command: Sequence[object], **environment: str) -> "subprocess.Popen[bytes]":
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            list(map(str, command)), stdout=quiet, stderr=quiet, env=os.environ | environment
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start(self, *flags: str, client: str = "gmqtt") -> None:
        timed(
            "split",
            self.game,
            "--out",
            self.folder,
            "--broker",
            self.broker.url,
            "--share",
            *ENDLESS,
            *flags,
        )
        for player in self.players:
            self.start_one(player.name, client)
        self.wait_for_iteration(30)

    def start_one(self, name: str, client: str = "gmqtt") -> None:
        command = [*NASHMESH, "agent", self.folder / f"{name}.toml", "--state", self.folder / name]
        self.processes[name] = self.spawn(command, NASHMESH_CLIENT=client)

    def wait_for_iteration(self, iteration: int) -> None:
        deadline = time.monotonic() + 600
        while self.status.get("iteration", 0) < iteration:
            if time.monotonic() > deadline or any(one.poll() for one in self.processes.values()):
                raise TimeoutError("the agents do not get on")
            time.sleep(0.01)

    def speed(self, seconds: float) -> Speed:
        def reading() -> tuple[float, float, float]:
            stale = self.status["uptime"]
            while self.status["uptime"] == stale:
                time.sleep(0.002)
            cpu = sum(cpu_seconds(process.pid) for process in self.processes.values())
            return self.status["uptime"], self.status["rounds"], cpu

        first = reading()
        time.sleep(seconds)
        elapsed, rounds, cpu = (end - start for start, end in zip(first, reading(), strict=True))
        messages = rounds * sum(len(player.neighbours) for player in self.players)
        return Speed(rounds / elapsed, 1e6 * cpu / messages)

    def peak_memory(self) -> float:
        return max(peak_megabytes(process.pid) for process in self.processes.values())
