"""Would it have paid? A game's series are replayed with the real nodes, and with two baselines."""

import logging
import math
import multiprocessing
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from nashmesh.config.game import Game
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.data.files import naming
from nashmesh.errors import InputError, NashmeshError
from nashmesh.live.io.journal import Journal
from nashmesh.live.model.home import Home, require_market
from nashmesh.live.timetable import Term, Timetable
from nashmesh.records.backtest import Backtest
from nashmesh.settings import Table
from nashmesh.simulation.site.ledger import Tally, result_of
from nashmesh.simulation.site.replay import ReplayedSources, read_series
from nashmesh.simulation.site.sessions import read_sessions
from nashmesh.simulation.site.stretch import DAY, Scenario, Stretch

log = logging.getLogger(__name__)

MAX_DAYS, MAX_HOMES = 3_660, 200
_LONGEST_HOURS = 6
_KEPT_BYTES = 30_000_000  # glibc adapts to blocks of up to 32 MiB
_SOME_TIME = 1.7e9  # for a game without a `start`

Progress = Callable[[int, int], None]
"""Is given the slots that are done, and how many there are in all."""


class BacktestOptions(Table):
    days: Annotated[float, Field(gt=0, le=MAX_DAYS)] = 1.0
    forecast: Literal["day-before", "perfect"] = "day-before"
    outages: bool = False
    seed: int = 0
    """For the outages."""
    workers: Annotated[int, Field(ge=1, le=256)] = 1
    plan_every: Annotated[int, Field(ge=1)] = 1
    columns: dict[str, str] = Field(default_factory=dict)
    """The titles that the file of sessions has for our columns."""


class _Part(NamedTuple):
    """In slots. Each but the first begins a day before it counts."""

    first: int
    counted_from: int
    end: int
    is_last: bool


def backtest(
    path: Path,
    options: BacktestOptions,
    sessions: Path | None = None,
    on_progress: Progress = lambda done, total: None,
) -> Backtest:
    """Raises InputError before it starts."""
    _keep_freed_memory()
    scenario = _scenario(path, options, sessions)
    table, done = scenario.timetable, 0
    parts = _parts(scenario.first, _slots(options.days, table), _slots(1, table), options.workers)

    def count() -> None:
        nonlocal done
        on_progress(done := done + 1, sum(one.end - one.first for one in parts))

    if len(parts) == 1:
        tallies = [Stretch(scenario, parts[0].first).run(*parts[0][1:], count)]
    else:
        tallies = _in_workers(path, options, sessions, parts, count)
    units = table.clock.units
    return Backtest(
        **options.model_dump(include={"days", "forecast", "outages", "plan_every"}),
        slot_seconds=table.seconds,
        heartbeat=table.heartbeat,
        wanted=sum(one["nashmesh"].wanted for one in tallies),
        units=units.model_dump(exclude_none=True) if units else {},
        controllers={name: result_of([one[name] for one in tallies]) for name in tallies[0]},
    )


def _keep_freed_memory() -> None:
    """Once glibc has seen a block this large freed, it keeps smaller ones for reuse.

    Otherwise it gives each iteration's arrays back to the system, which takes a fifth of the time.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def _slots(days: float, table: Timetable) -> int:
    return max(round(days * DAY / table.seconds), 1)


def _scenario(path: Path, options: BacktestOptions, sessions: Path | None) -> Scenario:
    game = Game.load(path)
    with naming(path):
        if len(game.names) > MAX_HOMES:
            raise InputError(f"it has {len(game.names):,} homes, and a backtest takes {MAX_HOMES}")
        files = {name: require_market(file) for name, file in game.trader_files.items()}
        clock = next(iter(files.values()))
        table = _timetable(clock, options)
        slots, day = _slots(options.days, table), _slots(1, table)
        values, uncertain = read_series(files.values(), game.sources, slots, day)
        if (begins := clock.window(game.sources).begins) is None:
            cycle = math.lcm(clock.periods, table.plan_every)
            first = cycle * math.ceil(_SOME_TIME / table.seconds / cycle)
        else:
            first = round(begins / table.seconds)
        origin = table.period(first)
        truth = ReplayedSources(game.sources, values, origin)
        is_perfect = options.forecast == "perfect"
        forecast = ReplayedSources(
            game.sources, values, origin, () if is_perfect else uncertain, day
        )
        for file in files.values():
            journal = Journal(player=file.name, run_id="", slot_seconds=table.seconds)
            for warning in Home(file, truth, game.settings, table, journal).check(first):
                log.warning("%s: %s", file.name, warning)
            for slot in range(first, first + slots, clock.periods):  # no value may be wrong later
                file.trader_for(table.window(truth, slot))
    stays = read_sessions(sessions, files, game.sources, slots, options.columns) if sessions else []
    seed = options.seed if options.outages else None
    return Scenario(files, game.settings, table, truth, forecast, first, stays, seed)


def _timetable(clock: MarketPlayerFile, options: BacktestOptions) -> Timetable:
    if not 1 / 60 <= clock.hours <= _LONGEST_HOURS:
        raise InputError(f"a backtest takes periods from a minute to {_LONGEST_HOURS} hours")
    table = Timetable.of(clock, Term())
    if options.plan_every > table.ahead + 1:
        raise InputError(
            f"--plan-every is {options.plan_every}, but a plan has allowances for only "
            f"{table.ahead + 1} slot(s)"
        )
    return replace(table, plan_every=options.plan_every)


def _parts(first: int, slots: int, day: int, workers: int) -> list[_Part]:
    count = max(min(workers, slots // day // 2), 1)
    edges = [first + day * (k * (slots // day) // count) for k in range(count)] + [first + slots]
    return [_Part(max(a - day, first), a, b, b == edges[-1]) for a, b in pairwise(edges)]


def _in_workers(
    path: Path,
    options: BacktestOptions,
    sessions: Path | None,
    parts: list[_Part],
    count: Callable[[], None],
) -> list[dict[str, Tally]]:
    context = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
    processes, pending, results = [], {}, {}
    try:
        for part in parts:
            ours, theirs = context.Pipe(duplex=False)
            given = path, options, sessions, part, theirs
            processes.append(context.Process(target=_work, args=given, daemon=True))  # type: ignore[attr-defined]
            processes[-1].start()
            theirs.close()
            pending[ours] = part
        while pending:
            ready = wait(list(pending))
            for pipe in [one for one in pending if one in ready]:
                try:
                    tallies = pipe.recv()
                except EOFError:
                    raise NashmeshError("a worker has died, perhaps for want of memory") from None
                if tallies is None:
                    count()
                else:
                    results[pending.pop(pipe)] = tallies
    finally:
        for process in processes:
            process.kill()
            process.join()
    return [results[part] for part in parts]


def _work(
    path: Path, options: BacktestOptions, sessions: Path | None, part: _Part, pipe: Connection
) -> None:
    logging.disable(logging.WARNING)  # the parent has given them all
    with suppress(KeyboardInterrupt, BrokenPipeError):
        stretch = Stretch(_scenario(path, options, sessions), part.first)
        pipe.send(stretch.run(*part[1:], lambda: pipe.send(None)))
