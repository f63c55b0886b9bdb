"""`nashmesh agent --serve`, apart so that an agent of a single run never loads it."""

import gc
from datetime import datetime
from pathlib import Path
from typing import TextIO

from nashmesh.cli.options import Overrides, overridden
from nashmesh.config.player_file import open_player
from nashmesh.errors import InputError, NashmeshError
from nashmesh.live.folder import LiveFolder
from nashmesh.live.home import require_market
from nashmesh.live.service import LiveService
from nashmesh.live.timetable import Term
from nashmesh.logs import printable
from nashmesh.mqtt.broker import Broker
from nashmesh.records.live import Plan
from nashmesh.runtime import loop


def serve(
    path: Path,
    state: Path,
    solver: Overrides,
    broker: Overrides,
    term: Overrides,
    as_json: bool,
    out: TextIO,
) -> None:
    any_file, sources, settings, where = open_player(path, lambda own: overridden(own, solver))
    where = overridden(where, broker)

    def announce(plan: Plan) -> None:
        line = plan.model_dump_json() if as_json else printable(f"{any_file.name}: {summary(plan)}")
        if as_json or plan.state != "pending":
            print(line, file=out, flush=True)

    async def play(folder: LiveFolder) -> None:
        target, how_long = Broker.from_settings(where), overridden(Term(), term)
        try:
            file = require_market(any_file)
            service = LiveService(
                file, sources, settings, target, folder, run_id=where.run_id, term=how_long
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        loop.on_termination(service.stop)
        gc.collect()  # what loading left behind
        try:
            await service.run(announce)
        except NashmeshError as error:
            raise error.about(file.name) from None

    with LiveFolder(state, any_file.name, where.run_id) as folder:
        loop.run(play(folder))


def summary(plan: Plan) -> str:
    state = "alone" if plan.state == "alone" else f"{plan.state} among {plan.group}"
    parts = [f"from {datetime.fromtimestamp(plan.begins):%H:%M:%S}, {state}"]
    for market, buys in plan.buys.items():
        most = f" of {plan.allowance[market]:.4g}" if market in plan.allowance else ""
        parts.append(f"{market} {buys[0]:.4g}{most}{' (exceeded)' * (market in plan.excess)}")
    return "; ".join(parts[:8] + [f"short of {plan.shortfall:.4g}"] * (plan.shortfall > 0))
