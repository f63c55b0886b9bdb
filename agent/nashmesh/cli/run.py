"""`nashmesh run`"""

import asyncio
import logging
import sys
import tempfile
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import click

from nashmesh import logs
from nashmesh.analysis.observer import Observer
from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.display import Progress
from nashmesh.cli.options import (
    Overrides,
    option,
    overridden,
    share_option,
    timeout_option,
)
from nashmesh.cli.solving import finish, prepare_folder, solving_options
from nashmesh.config.game import Game
from nashmesh.config.split import write_player
from nashmesh.errors import InputError
from nashmesh.mqtt.broker import Broker
from nashmesh.mqtt.local_broker import LocalBroker
from nashmesh.results import Solution
from nashmesh.runtime import loop
from nashmesh.runtime.agents import Plan
from nashmesh.runtime.launcher import Launcher, agents_parent, allow_many_files, pack
from nashmesh.settings import BrokerSettings, new_run_id
from nashmesh.simulation.faults import FaultReport, Faults

log = logging.getLogger(__name__)

_TIMEOUT, _FIRST_CONTACT = 60.0, 3.0


@click.command("run")
@solving_options
@broker_options
@option(
    "--workers", type=click.IntRange(min=1), metavar="K", help="Pack the players into K processes."
)
@share_option("Show decisions to observers, as is the default.")
@timeout_option(None, "Give up after this long without progress (60).")
def command(
    path: Path,
    solver: Overrides,
    fault_flags: Overrides,
    broker: Overrides,
    out: Path | None,
    as_json: bool,
    workers: int | None,
    share: bool | None,
    timeout: float | None,
) -> None:
    """Solve GAME with one process for each player, over a real broker.

    Without --broker it starts a private one on loopback: Mosquitto if that is installed, or else
    the embedded one.
    """
    allow_many_files()
    loop.interrupt_on_termination()
    with ExitStack() as stack:
        parent = stack.enter_context(agents_parent())
        game = Game.load(path)
        settings, faults = overridden(game.settings, solver), overridden(Faults(), fault_flags)
        where = overridden(BrokerSettings(run_id=new_run_id()), broker)
        if where.urls and faults.broker_restarts:
            raise InputError(
                "--broker-restarts works only on the private broker: leave out --broker"
            )
        with redirect_stdout(sys.stderr):  # bad data or code shows here, once
            names = [player.name for player in game.members(settings)]
        prepare_folder(out)
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="nashmesh-"))
        for number, file in enumerate(game.files_for(settings, share=share, usually=True)):
            write_player(file, game.sources, Path(folder, f"{number}.toml"), copy_code=False)
        local = None if where.urls else stack.enter_context(LocalBroker())
        plan = Plan(
            folder=folder,
            workers=pack(len(names), workers),
            kind=game.file.kind,
            by_sums=settings.by_sums,
            broker=where.overridden(url=local.url) if local else where,
            timeout=min(timeout or _TIMEOUT + 2 * faults.outage, 1e9),
            faults=faults,
            events=faults.schedule(names),
            log_format="json" if logs.json_wanted() else "text",
        )
        launcher = Launcher(parent, plan, names, local)
        solution, report = loop.run(_watch(launcher, plan, local, timeout or _FIRST_CONTACT))
    finish(game, solution, report if faults.any else None, out, as_json)


async def _watch(
    launcher: Launcher, plan: Plan, local: LocalBroker | None, first_contact: float
) -> tuple[Solution, FaultReport]:
    observer = Observer(
        Broker.from_settings(plan.broker).shared(), plan.broker.run_id, live_only=True
    )
    await observer.connection.reach(first_contact)
    kind = f" ({local.kind})" if local else ""
    count = sum(map(len, plan.workers))
    players = f"{count} player{'s' * (count > 1)}"
    processes = f"{len(plan.workers)} process{'es' * (len(plan.workers) > 1)}"
    log.info(
        "%s in %s on %s%s, run id %s",
        *(players, processes, observer.connection.broker.url, kind, plan.broker.run_id),
    )
    solving = asyncio.create_task(launcher.run())
    watching = asyncio.create_task(observer.connection.maintain(float("inf")))
    try:
        with Progress() as progress:
            while not (await asyncio.wait([solving], timeout=0.5))[0]:
                progress.show(observer.overview())
    finally:
        for task in (solving, watching):
            task.cancel()
        await asyncio.gather(solving, watching, return_exceptions=True)
    report = FaultReport(
        events=launcher.happened, counters=observer.board.counters, seconds=launcher.seconds
    )
    return solving.result(), report
