"""What `run` and `serve` have in common: a game's players as processes on this machine."""

import asyncio
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path

import click

from nashmesh import logs
from nashmesh.cli import started_parent
from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.options import Command, Overrides, bundle, option, overridden, share_option
from nashmesh.cli.solving import load_game, prepare_folder, solving_options
from nashmesh.config.advice import require_batchable
from nashmesh.config.game import Game
from nashmesh.config.split import write_player
from nashmesh.config.tree import Parents, free_tree
from nashmesh.errors import InputError
from nashmesh.launch.agents import LaunchPlan
from nashmesh.launch.launcher import Launcher, pack
from nashmesh.live.timetable import Term
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.report.observer import Observer
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings, Settings, new_run_id
from nashmesh.simulation.faults import FaultReport, Faults

log = logging.getLogger(__name__)

_TIMEOUT, _FIRST_CONTACT = 60.0, 3.0
_own_options = bundle(
    "local",
    workers=option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="K",
        help="Pack the players into K processes.",
    ),
    share=share_option("Show decisions to observers, as is the default."),
)


def launching_options(command: Command) -> Command:
    return solving_options(broker_options(_own_options(command)))


@contextmanager
def prepared(
    path: Path,
    out: Path | None,
    timeout: float | None,
    term_of: Callable[[Game, Settings], Term] | None,
    *,
    solver: Overrides,
    fault_flags: Overrides,
    broker: Overrides,
    local: Overrides,
    batch: object = False,
    start: Path | None = None,
) -> Iterator[tuple[Game, Launcher]]:
    """The players' files, and a broker if none is named, last as long as this does."""
    loop.interrupt_on_termination()
    with ExitStack() as stack:
        parent = started_parent(click.get_current_context())
        game = load_game(path, start, bool(batch))
        settings, faults = overridden(game.settings, solver), overridden(Faults(), fault_flags)
        where = overridden(BrokerSettings(run_id=new_run_id()), broker)
        if where.urls and faults.broker_restarts:
            raise InputError(
                "--broker-restarts works only on the private broker: leave out --broker"
            )
        if batch:
            require_batchable(settings)
        with redirect_stdout(sys.stderr):  # bad data or code shows here, once
            names = [player.name for player in game.members(settings)]
            term = term_of(game, settings) if term_of else None
        prepare_folder(out)
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="nashmesh-"))
        for number, file in enumerate(game.files_for(settings, share=local["share"], usually=True)):
            write_player(file, game.sources, Path(folder, f"{number}.toml"), copy_code=False)
        private = None if where.urls else stack.enter_context(LocalBroker())
        workers = pack(len(names), local["workers"] or (1 if batch else None))
        batches = _tree_of_batches(game, workers, settings.root) if batch else {}
        plan = LaunchPlan(
            folder=folder,
            workers=workers,
            batches=batches,
            kind=game.file.kind,
            by_sums=settings.by_sums,
            broker=where.overridden(url=private.url) if private else where,
            timeout=min(timeout or _TIMEOUT + 2 * faults.outage, 1e9),
            faults=faults,
            events=faults.schedule(names if term else list(batches) or names),
            log_format="json" if logs.json_wanted() else "text",
            term=term,
        )
        yield game, Launcher(parent, plan, names, private)


def _tree_of_batches(game: Game, workers: list[list[int]], root: str | None) -> Parents:
    """Each batch goes by the name of its first player."""
    names, stakes = game.names, game.file.stakes()
    batches = {names[numbers[0]]: [names[number] for number in numbers] for numbers in workers}
    totals = {
        first: sorted({total for name in members for total in stakes[name]})
        for first, members in batches.items()
    }
    return free_tree(totals, next((first for first in batches if root in batches[first]), None))


async def play(
    launcher: Launcher, timeout: float | None, show: Callable[[Observer], None]
) -> FaultReport | None:
    """Run the players, calling `show` twice a second. Reports the faults, if any were asked for."""
    plan = launcher.plan
    broker = Broker.from_settings(plan.broker).shared()
    observer = Observer(broker, plan.broker.run_id, live_only=True)
    await observer.connection.reach(timeout or _FIRST_CONTACT)
    kind = f" ({launcher.broker.kind})" if launcher.broker else ""
    players = f"{len(launcher.names)} player{'s' * (len(launcher.names) > 1)}"
    processes = f"{len(plan.workers)} process{'es' * (len(plan.workers) > 1)}"
    log.info(
        "%s in %s on %s%s, run id %s",
        *(players, processes, observer.connection.broker.url, kind, plan.broker.run_id),
    )
    playing = asyncio.create_task(launcher.run())
    watching = asyncio.create_task(observer.connection.maintain(float("inf")))
    try:
        while not (await asyncio.wait([playing], timeout=0.5))[0]:
            show(observer)
    finally:
        for task in (playing, watching):
            task.cancel()
        await asyncio.gather(playing, watching, return_exceptions=True)
    playing.result()
    report = FaultReport(
        events=launcher.happened, counters=observer.board.counters, seconds=launcher.seconds
    )
    return report if plan.faults.any else None
