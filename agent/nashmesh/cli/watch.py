"""`nashmesh watch`"""

import asyncio
import logging
import math
import sys
from collections.abc import Awaitable, Sequence
from pathlib import Path
from time import monotonic

import click

from nashmesh.cli import display
from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.options import (
    Overrides,
    json_option,
    log_option,
    option,
    overridden,
    timeout_option,
)
from nashmesh.cli.solving import prepare_folder
from nashmesh.errors import NashmeshError, UnreachableError, import_extra
from nashmesh.mqtt.broker import Broker
from nashmesh.report.alerts import sentence
from nashmesh.report.exports import keep
from nashmesh.report.notifying import Notifier
from nashmesh.report.observer import Observer, StatusTable
from nashmesh.report.overview import Overview
from nashmesh.results import Solution
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings

log = logging.getLogger(__name__)

_FIRST_CONTACT, _REFRESH, _RETAINED_SECONDS = 10.0, 0.5, 2.0
_NOTHING_RETAINED = (
    "found no retained status: no run has begun under this --run-id and --topic-prefix, "
    "or this broker does not hand over those of a run that has ended"
)


@click.command("watch")
@broker_options
@click.option("--web", is_flag=True, help="Serve a live page, until stopped.")
@option("--host", default="127.0.0.1", show_default=True, help="Where the page listens.")
@option("--allow-host", "names", multiple=True, metavar="NAME", help="Another name for the page.")
@option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8080,
    show_default=True,
    help="0 picks a free one.",
)
@click.option("--live", is_flag=True, help="Ignore runs that have already ended.")
@option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Keep the result here, for `report`.",
)
@option(
    "--alert-command",
    metavar="COMMAND",
    help="Run this for each alert, with its JSON as input and its sentence in NASHMESH_ALERT.",
)
@option("--alert-webhook", metavar="URL", help="POST each alert's JSON to this.")
@timeout_option(None, "Give up after this long without a broker or progress.")
@json_option
@log_option
def command(
    broker: Overrides,
    web: bool,
    host: str,
    names: tuple[str, ...],
    port: int,
    live: bool,
    out: Path | None,
    alert_command: str | None,
    alert_webhook: str | None,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Observe a run: the one with --run-id, or else the latest. No agent needs this.

    In the terminal it ends with the run, prints the result and takes on its exit code. It follows
    a live community until all its players have stopped, or with --live for good. A live site's
    alerts, and its absent homes, go to the log and to the command or webhook that you name.
    """
    if web:
        import_extra("aiohttp", "web")
    target = Broker.from_settings(overridden(BrokerSettings(), broker))
    observer = Observer(target, broker["run_id"], live_only=live)
    notifiers = [Notifier.by_command(alert_command)] if alert_command is not None else []
    notifiers += [Notifier.by_webhook(alert_webhook)] if alert_webhook is not None else []
    prepare_folder(out)
    if web:
        loop.run(_connected(observer, _serve(observer, host, port, names, out), timeout, notifiers))
        return
    following = _follow(observer, timeout or math.inf, for_good=live or bool(notifiers))
    loop.run(_connected(observer, following, timeout, notifiers))
    if community := (overview := observer.overview()).community:
        if as_json:
            print(community.model_dump_json())
        else:
            display.show_community(overview)
        return
    solution = _keep(observer.board, out)
    if as_json:
        print(solution.result.model_dump_json())
    else:
        display.show_result(overview)
    sys.exit(solution.result.exit_code)


async def _connected(
    observer: Observer, work: Awaitable[None], timeout: float | None, notifiers: Sequence[Notifier]
) -> None:
    async def pass_on_alerts() -> None:
        while True:
            await asyncio.sleep(2 * _REFRESH)
            for alert in observer.new_alerts():
                log.warning("alert: %s", sentence(alert))
                for notifier in notifiers:
                    notifier.tell(alert)

    async def listen() -> None:
        await observer.connection.reach(timeout or _FIRST_CONTACT)
        if not observer.live_only:
            asyncio.get_running_loop().call_later(_RETAINED_SECONDS, say_if_empty)
        await observer.connection.maintain(timeout or math.inf)

    def say_if_empty() -> None:
        if not (observer.board.statuses or observer.connection.problem):
            log.info("%s; waiting for agents", _NOTHING_RETAINED)

    stopped = asyncio.Event()
    loop.on_termination(stopped.set)
    jobs = work, listen(), stopped.wait(), pass_on_alerts(), *(one.run() for one in notifiers)
    tasks = [asyncio.ensure_future(one) for one in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
    if stopped.is_set() and not observer.overview().ending:
        raise KeyboardInterrupt


async def _follow(observer: Observer, timeout: float, for_good: bool) -> None:
    with display.ProgressDisplay() as progress:
        while True:
            await asyncio.sleep(_REFRESH)
            overview = observer.overview()
            if overview.ending or (_has_stopped_serving(overview) and not for_good):
                return
            progress.show(overview)
            _give_up_if_hopeless(observer, overview, timeout)


def _has_stopped_serving(overview: Overview) -> bool:
    states = {player.state for player in overview.players}
    return bool(overview.community) and states - {"offline"} == {"stopped"}


def _give_up_if_hopeless(observer: Observer, overview: Overview, timeout: float) -> None:
    board = observer.board
    idle = monotonic() - board.progressed_at
    failed = [status for status in board.current() if status.state == "failed"]
    active = any(player.state in ("starting", "running", "waiting") for player in overview.players)
    if failed and not active and idle > 2.0:
        first = min(failed, key=lambda status: status.exit_code or 0)
        kind = UnreachableError if first.exit_code == 3 else NashmeshError
        raise kind(f"the run has failed. {first.player} says: {first.reason}")
    if idle <= timeout:
        return
    if overview.broker_problem:
        raise UnreachableError(f"{overview.broker_problem} (tried for {timeout:g} s)")
    if overview.players:
        raise UnreachableError(f"the run has made no progress in {timeout:g} s")
    retained = "" if observer.live_only else f", and we {_NOTHING_RETAINED}"
    raise UnreachableError(f"no agent has appeared in {timeout:g} s{retained}")


def _keep(board: StatusTable, out: Path | None) -> Solution:
    solution = board.solution()
    if out:
        keep(solution, board.overview(), out)
    return solution


async def _serve(
    observer: Observer, host: str, port: int, names: Sequence[str], out: Path | None
) -> None:
    from nashmesh.report.web import serving

    latest, kept = observer.overview(), False
    async with serving(lambda: latest.model_dump_json(), host, port, names) as url:
        log.info("the page is at %s", url)
        while True:
            await asyncio.sleep(2 * _REFRESH if len(latest.players) > 100 else _REFRESH)
            latest = observer.overview()
            if latest.ending and not kept:
                _keep(observer.board, out)
            kept = latest.ending is not None
