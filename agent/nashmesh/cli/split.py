"""`nashmesh split`"""

import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from nashmesh.cli.broker_options import prefix_option, run_id_option, url_option
from nashmesh.cli.live_options import heartbeat_option
from nashmesh.cli.options import (
    Overrides,
    Seconds,
    bundle,
    option,
    overridden,
    share_option,
    solver_options,
    start_option,
)
from nashmesh.cli.solving import load_game
from nashmesh.config.members import Roster
from nashmesh.deploy.bundle import Bundle, DeployOptions
from nashmesh.errors import InputError
from nashmesh.integrations.ocpp.configuration import USUAL_ADDRESS, USUAL_PORT, usual_password_file
from nashmesh.live.timetable import Term
from nashmesh.logs import printable
from nashmesh.settings import BrokerSettings
from nashmesh.words import listed


@click.command("split")
@click.argument("path", metavar="GAME", type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where the files go.",
)
@click.option(
    "--compose", is_flag=True, help="Add a compose file; with --systemd, one for each host."
)
@click.option("--systemd", is_flag=True, help="Add a folder for each node, and one for the broker.")
@click.option("--secure", is_flag=True, help="Add passwords, certificates and Mosquitto's ACL.")
@click.option("--serve", is_flag=True, help="Plan period after period; for market games.")
@option("--slot-seconds", type=Seconds(), metavar="S", help="For trials: a period lasts this long.")
@heartbeat_option
@click.option(
    "--meters", is_flag=True, help="For trials with --compose: add simulated meters and chargers."
)
@bundle(
    "broker",
    url=url_option("Where the nodes will find the broker."),
    run_id=run_id_option,
    topic_prefix=prefix_option,
    client_id=option("--client-id", metavar="ID", help="What every client's id starts with."),
)
@share_option("Show decisions to observers. It is the default only for --compose on one machine.")
@solver_options
@start_option
@click.option("--checkout", type=click.Path(path_type=Path), hidden=True)
def command(
    path: Path,
    out: Path,
    compose: bool,
    systemd: bool,
    secure: bool,
    serve: bool,
    slot_seconds: float | None,
    heartbeat: float | None,
    meters: bool,
    broker: Overrides,
    share: bool | None,
    solver: Overrides,
    start: Path | None,
    checkout: Path | None,
) -> None:
    """Write one private file for each player of GAME, and what a deployment needs."""
    if slot_seconds and not serve:
        raise InputError("--slot-seconds needs --serve")
    if heartbeat and not serve:
        raise InputError("--heartbeat needs --serve")
    if meters and not (serve and compose and not systemd):
        raise InputError("--meters needs --serve and --compose, without --systemd")
    game = load_game(path, start, batch=False)
    term = (
        overridden(Term(), {"slot_seconds": slot_seconds, "heartbeat": heartbeat})
        if serve
        else None
    )
    where = overridden(BrokerSettings(), broker)
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is a file, not a folder")
    settings = overridden(game.settings, solver)
    files = game.files_for(settings, share=share, usually=compose and not systemd)
    options = DeployOptions(compose, systemd, secure, where, checkout, term, meters)
    with redirect_stdout(sys.stderr):  # user code may print
        written = Bundle(files, game.sources, out, options)
        written.write(game.members(settings))
    lines = [f"Wrote {len(files)} player file(s) to {out}", *_next_steps(out, options)]
    if written.homes_port:
        lines.append(
            f"Each home's login is in {out / 'homes'}, for TLS on port {written.homes_port}."
        )
    if written.roster and written.roster.version > 1 and (systemd or not compose):
        lines += _steps_for_new_members(out, written.roster, secure)
    if written.chargers and not meters:
        lines.append(
            f"Point each charger at ws://NODE:{USUAL_PORT}/ID, with its password from "
            f"{usual_password_file(out / 'PLAYER.toml')}."
        )
        if not systemd:
            lines.append(f"Its agent then needs --ocpp {USUAL_ADDRESS}.")
    lines += [f"{left} is left from another game: remove it" for left in written.leftovers()]
    print(printable("\n".join(lines)))
    for warning in written.warnings():
        print(printable(f"warning: {warning}"), file=sys.stderr)


def _steps_for_new_members(out: Path, roster: Roster, secure: bool) -> list[str]:
    folder = shlex.quote(str(out))
    install = "the broker again, and any new node" if secure else "only any new node"
    steps = [
        f"The members are at version {roster.version}. If the site is running, install {install},",
        f"and then run  nashmesh announce --members {folder}",
    ]
    if former := roster.former:
        steps.append(
            f"The shares of {listed(former)} are freed once they have answered, or by --gone NAME."
        )
    return steps


def _next_steps(out: Path, options: DeployOptions) -> list[str]:
    folder, url = shlex.quote(str(out)), options.broker_url
    if options.systemd:
        steps = [
            f"The nodes will look for the broker at {url} (--broker changes that).",
            f"1. Copy {folder}/broker to that host, and run  sudo ./install.sh  in it.",
            f"2. Copy each folder of {folder}/nodes to its node, and do the same.",
            f"3. Watch with  {folder}/observer/watch.sh --web",
        ]
        if options.compose:
            steps.append("For containers, run  docker compose up -d  and  ./up.sh  there instead.")
        if not options.secure:
            steps.append("Without --secure, anybody on the network can join in.")
        return steps
    if options.compose:
        return [f"Next:  cd {shlex.quote(str(options.checkout or out))} && docker compose up"]
    where = "" if url else " --broker mqtt://HOST:1883"
    where += "".join(f" {flag}" for flag in options.serving)
    steps = [f"Start each player:  nashmesh agent {folder}/PLAYER.toml --state DIR{where}"]
    if options.secure:
        steps.insert(0, f"Start the broker:  mosquitto -c {folder}/broker/mosquitto.conf")
    return steps
