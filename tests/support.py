"""What several test files need: the games, the command, and agents as real processes."""

import asyncio
import json
import os
import re
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import nashmesh
from nashmesh.config.names import file_stems
from nashmesh.mqtt import topics
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.transport import Connection, Session
from nashmesh.protocol import frames
from nashmesh.protocol.frames import Kind
from nashmesh.results import Result, Solution, read_record
from nashmesh.settings import BrokerSettings

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "agent" / "nashmesh" / "examples"
MARKET = ROOT / "coordinator_free_config" / "electricity_market.toml"
GAMES = {
    "electricity_market": MARKET,
    "electricity_market_mw": ROOT / "tests" / "games" / "electricity_market_mw.toml",
    **{
        name: EXAMPLES / f"{name}.toml"
        for name in ("river_basin", "ev_charging", "dispatch", "rotation")
    },
}
FAULTS = ROOT / "tests" / "games" / "faults"
NASHMESH = [sys.executable, "-m", "nashmesh"]

SMALL_MARKET = """\
kind = "cournot"
[markets.north]
capacity = 0.9
slope = 0.7
intercept = { mean = 3, std = 0.5 }
[markets.south]
capacity = 0.8
slope = 0.9
intercept = { low = 2, high = 4 }
[companies.a]
unit_cost = 1.234567
quadratic_cost = 0.076543
limits = { north = 1.3579 }
[companies.b]
unit_cost = 1.345678
quadratic_cost = 0.065432
max_total = 0.56789
limits = { north = 1.2468, south = 1.1357 }
[companies.c]
unit_cost = 1.456789
fixed_cost = 0.054321
limits = { south = 1.0246 }
[companies.d]
unit_cost = 1.567891
limits = { south = 1.4321 }
"""


def need(found, what):
    """Skip without a tool; but CI installs everything, so there a missing one is a failure."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def long(*case):
    """A case that runs on request, with `pytest -m long`."""
    return pytest.param(*case, marks=pytest.mark.long)


def expected(name):
    return json.loads((ROOT / "tests" / "games" / f"{name}.expected.json").read_text())


def errors(result, right):
    """The largest error in x and in any player's multipliers, over the largest right value."""
    x = np.concatenate([result.players[name].x for name in right["x"]])
    best = np.concatenate(list(right["x"].values()))
    prices = right["multipliers"]
    copies = [
        abs(v - prices[k]) for one in result.players.values() for k, v in one.multipliers.items()
    ]
    return np.abs(x - best).max() / np.abs(best).max(), max(copies) / (
        max(map(abs, prices.values())) or 1
    )


def cli(*arguments, code=0, **options):
    done = subprocess.run(
        [*NASHMESH, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


async def until(condition, seconds=90):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def listening(where, filters=("#",)):
    """Yields a connection, and the list of (topic, payload) that it hears."""
    heard = []
    settings = BrokerSettings(url=where) if isinstance(where, str) else where
    session = Session(
        os.urandom(8).hex(), filters, lambda topic, payload, _: heard.append((topic, payload))
    )
    connection = Connection(Broker.from_settings(settings), session)
    await connection.reach(30)
    task = asyncio.create_task(connection.maintain(600))
    try:
        yield connection, heard
    finally:
        await asyncio.sleep(0)
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


def latest_statuses(heard):
    return {
        topics.parse_status(topic)[1]: json.loads(payload)
        for topic, payload in heard
        if "/status/" in topic
    }


class Agents:
    """A game's players, each as `nashmesh agent` in a process of its own."""

    def __init__(self, folder):
        self.folder, self.processes, self.url = folder, {}, None
        self._started, self._stems = [], {}

    def split(self, url, *flags, game=SMALL_MARKET):
        self.url = url
        self.game = game if isinstance(game, Path) else write(self.folder / "game.toml", game)
        cli("split", self.game, "--out", self.folder / "players", "--broker", url, *flags)
        self.names = nashmesh.load(self.game).names
        self._stems = file_stems(self.names)
        return self

    def file(self, name):
        return self.folder / "players" / f"{self._stems[name]}.toml"

    def state(self, name):
        return self.folder / "state" / self._stems[name]

    async def start(self, *names, flags=(), **options):
        for name in names or self.names:
            self.processes[name] = await self.spawn(
                "agent",
                self.file(name),
                "--state",
                self.state(name),
                *flags,
                log=self._stems[name],
                **options,
            )

    async def spawn(self, *arguments, log, prefix=(), program=NASHMESH, **options):
        with (self.folder / f"{log}.log").open("wb") as output:
            process = await asyncio.create_subprocess_exec(
                *prefix, *program, *map(str, arguments), stdout=output, stderr=output, **options
            )
        self._started.append(process)
        return process

    def log(self, name):
        text = (self.folder / f"{self._stems.get(name, name)}.log").read_text()
        assert "Traceback" not in text, text
        return text

    async def kill(self, *names):
        for name in names:
            self.processes[name].kill()
        assert await self.codes(*names) == [-9] * len(names), "it had ended before the kill"

    async def kill_all(self):
        for process in self._started:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    async def codes(self, *names):
        async with asyncio.timeout(200):
            return [await self.processes[name].wait() for name in names or self.names]

    async def advance(self, rounds=100):
        """Wait for this many more rounds. The edges tell at once, where statuses lag by seconds."""
        async with listening(self.url, ["nashmesh/+/edge/#"]) as (_, heard):

            def far_enough():
                seen = [frames.decode(payload) for topic, payload in heard if topic == heard[0][0]]
                return len({one.number for one in seen if one.kind == Kind.DATA}) > rounds

            await until(far_enough)

    def result(self):
        return Solution.joined(Solution.load(self.state(name)) for name in self.names).result

    async def finish_like(self, reference):
        codes = await self.codes()
        assert codes == [reference.exit_code] * len(codes), [self.log(name) for name in self.names]
        assert self.result() == reference


def simulated(game, *flags, code=0):
    return Result.model_validate_json(cli("simulate", game, "--json", *flags, code=code).stdout)


def read_result(folder):
    return read_record(Result, folder / "result.json")
