"""`nashmesh agent`. This module imports little, since imports stay in every agent's memory."""

import gc
import logging
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TextIO

import click

from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.live_options import home_broker_options, integration_options, term_options
from nashmesh.cli.options import (
    Overrides,
    json_option,
    log_option,
    option,
    overridden,
    solver_options,
    start_option,
    timeout_option,
)
from nashmesh.config.player_file import load_player
from nashmesh.errors import InputError, NashmeshError
from nashmesh.game.trader import Member
from nashmesh.logs import printable
from nashmesh.methods import solver_for
from nashmesh.mqtt.broker import Broker
from nashmesh.protocol.ledger import Stage
from nashmesh.results import Solution, warm_starts
from nashmesh.runtime import loop
from nashmesh.runtime.service import Service
from nashmesh.settings import BrokerSettings, Settings
from nashmesh.storage.state_folder import StateFolder

log = logging.getLogger(__name__)

_TIMEOUT, _CHECK_TIMEOUT, _LINGER = 300.0, 5.0, 10.0


@click.command("agent")
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@option(
    "--state",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="For checkpoints and result.json.",
)
@broker_options
@solver_options
@start_option
@timeout_option(None, "Give up after this long without progress (300; 5 with --check).")
@click.option(
    "--check", is_flag=True, help="Try the file, broker, TLS, login and neighbours; start no run."
)
@click.option(
    "--container",
    is_flag=True,
    help="After a run: stay 10 s for the observer, drop the checkpoint so that the next start "
    "solves afresh, and exit 0 so that Docker does not restart it.",
)
@click.option("--serve", is_flag=True, help="In a market game: plan every period, for good.")
@term_options
@home_broker_options
@integration_options
@json_option
@log_option
def command(
    path: Path,
    state: Path | None,
    broker: Overrides,
    solver: Overrides,
    start: Path | None,
    timeout: float | None,
    check: bool,
    container: bool,
    serve: bool,
    term: Overrides,
    home_broker: Overrides,
    integrations: Overrides,
    as_json: bool,
) -> None:
    """Be the one player that FILE describes.

    Start it again with the same state folder, after any crash, and it goes on.
    """
    results = sys.stdout
    with redirect_stdout(sys.stderr):  # user code may print
        if serve and start:
            raise InputError("--start is for a single run, and does not go with --serve")
        if serve and state and not check:
            from nashmesh.cli import serve_agent

            serve_agent.serve(
                path, state, solver, broker, term, as_json, results, home_broker, integrations
            )
            return
        if any([*term.values(), *home_broker.values(), *integrations.values()]) and not serve:
            raise InputError(
                "--slot-seconds, --slots, --heartbeat, --home-broker, --ocpp, --discovery "
                "and --page go with --serve"
            )
        starts = warm_starts(start) if start else None
        player, settings, where = load_player(path, lambda own: overridden(own, solver), starts)
        where = overridden(where, broker)
        if check:
            sys.exit(loop.run(_check(player, settings, where, timeout or _CHECK_TIMEOUT, results)))
        if state is None:
            raise InputError("give --state DIR, a folder in which this agent can keep its state")
        target = Broker.from_settings(where)

        def announce(solution: Solution) -> None:
            print(
                solution.result.model_dump_json() if as_json else _summary(player, solution),
                file=results,
                flush=True,
            )

        async def play(folder: StateFolder) -> Solution:
            service = Service(
                folder.with_secret(player),
                settings,
                target,
                folder,
                run_id=where.run_id,
                timeout=timeout or _TIMEOUT,
            )
            loop.on_termination(service.stop)
            solution = await service.run(announce, _LINGER if container else 0.0)
            if dropped := {
                k: n for k, n in service.node.counters.items() if k.startswith("dropped_")
            }:
                causes = ", ".join(
                    f"{n} {k.removeprefix('dropped_')}" for k, n in sorted(dropped.items())
                )
                log.info("dropped messages: %s", causes, extra={"player": player.name})
            if container and service.node.stage == Stage.RELEASED:
                folder.forget()
            return solution

        gc.collect()  # what loading left behind, before the run takes new memory
        loop.yield_to_the_broker()
        with StateFolder(state, player, settings, where.run_id) as folder:
            try:
                solution = loop.run(play(folder))
            except NashmeshError as error:
                raise error.about(player.name) from None
    sys.exit(0 if container else solution.result.exit_code)


def _summary(player: Member, solution: Solution) -> str:
    own = solution.result.players[player.name]
    x = ", ".join(f"{value:.6g}" for value in own.x[:12])
    if len(own.x) > 12:
        x += ", ..."
    ending = solution.status if solution.converged else f"NOT converged ({solution.status})"
    return printable(f"{player.name}: {ending} after {solution.iterations} iterations, x = [{x}]")


async def _check(
    player: Member, settings: Settings, where: BrokerSettings, seconds: float, out: TextIO
) -> int:
    from nashmesh.runtime.preflight import Finding, Preflight

    codes = [0]

    def show(finding: Finding) -> None:
        mark = "FAIL" if finding.exit_code else "ok"
        print(printable(f"{mark:<5}{finding.subject}: {finding.text}"), file=out, flush=True)
        codes.append(finding.exit_code)

    show(
        Finding(
            "file",
            f"{player.name}, {player.size} variable(s), {len(player.neighbours)} neighbour(s)",
        )
    )
    async for finding in Preflight(
        solver_for(player, settings), Broker.from_settings(where), where.run_id
    ).findings(seconds):
        show(finding)
    return min(filter(None, codes), default=0)
