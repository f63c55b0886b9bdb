"""`nashmesh agent --serve`, apart so that an agent of a single run never loads it."""

import asyncio
import gc
import signal
from pathlib import Path
from typing import Protocol, TextIO

from nashmesh.cli.options import Overrides, overridden
from nashmesh.cli.plan_summary import summary
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.kinds.market_tables import Clock
from nashmesh.config.player_file import open_player
from nashmesh.data.files import naming
from nashmesh.errors import InputError, NashmeshError, import_extra
from nashmesh.live.alerts import Cause
from nashmesh.live.io.folder import LiveFolder
from nashmesh.live.io.service import LiveService
from nashmesh.live.model.home import require_market
from nashmesh.live.timetable import Term
from nashmesh.logs import printable
from nashmesh.mqtt.broker import Broker
from nashmesh.records.live import Plan
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings


class Integration(Protocol):
    async def run(self) -> None: ...


def serve(
    path: Path,
    state: Path,
    solver: Overrides,
    broker: Overrides,
    term: Overrides,
    as_json: bool,
    out: TextIO,
    home_broker: Overrides | None = None,
    integrations: Overrides | None = None,
) -> None:
    any_file, sources, settings, where = open_player(path, lambda own: overridden(own, solver))
    where, flags = overridden(where, broker), integrations or {}
    clock = any_file if isinstance(any_file, Clock) else None

    def announce(plan: Plan) -> None:
        line = (
            plan.model_dump_json()
            if as_json
            else printable(f"{any_file.name}: {summary([plan], clock=clock)}")
        )
        if as_json or plan.state != "pending":
            print(line, file=out, flush=True)

    async def play(folder: LiveFolder) -> None:
        target, how_long = Broker.from_settings(where), overridden(Term(), term)
        at_home = _home_broker(home_broker or {}, where)
        with naming(path):
            file = require_market(any_file)
            service = LiveService(
                file,
                sources,
                settings,
                target,
                folder,
                run_id=where.run_id,
                term=how_long,
                home_broker=at_home,
                with_chargers=_cars_with_chargers(file) if flags.get("ocpp") else (),
            )
            parts = _integrations(flags, service, file, path, state)
        loop.on_termination(service.stop)
        if hasattr(signal, "SIGHUP"):
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, service.reread)
        gc.collect()  # what loading left behind
        try:
            await service.run(announce, [part.run() for part in parts])
        except NashmeshError as error:
            raise error.about(file.name) from None

    with LiveFolder(state, any_file.name, where.run_id) as folder:
        loop.run(play(folder))


def _integrations(
    flags: Overrides, service: LiveService, file: MarketPlayerFile, path: Path, state: Path
) -> list[Integration]:
    """Each is imported only if it is asked for."""
    parts: list[Integration] = []
    central = None
    if flags.get("ocpp"):
        from nashmesh.integrations.ocpp.configuration import Configuration

        setup = Configuration.read(file, path, flags["ocpp"], flags["ocpp_password_file"])
        from nashmesh.integrations.ocpp.central_system import CentralSystem

        parts.append(central := CentralSystem(service, file, setup, state))
        central.session_listeners.append(service.report_session)
        silent = central.silent_chargers
        service.alert_sources.append(
            lambda: [Cause("charger", car, f"the charger of {car} is silent") for car in silent()]
        )
    elif flags.get("ocpp_password_file"):
        raise InputError("--ocpp-password-file is given, but no --ocpp")
    if not flags.get("page") and (flags.get("page_password_file") or flags.get("page_names")):
        raise InputError("--page-password-file and --allow-host go with --page")
    if not (flags.get("discovery") or flags.get("page")):
        return parts
    from nashmesh.integrations.car_watch import CarWatch

    cars = CarWatch(service, *((central.stays, central.plugged_in) if central else ()))
    if flags.get("discovery"):
        from nashmesh.integrations.home_assistant import Discovery

        parts.append(Discovery(service, file, cars=cars))
    if flags.get("page"):
        import_extra("aiohttp", "web")
        from nashmesh.integrations.residents import ResidentsPage

        where = flags["page"], flags.get("page_password_file"), flags.get("page_names") or ()
        parts.append(ResidentsPage(service, cars, *where))
    return parts


def _cars_with_chargers(file: MarketPlayerFile) -> list[str]:
    return [name for name, keys in file.player.devices.items() if "charger" in keys]


def _home_broker(flags: Overrides, shared: BrokerSettings) -> Broker | None:
    """It has the same topics as the shared one, and a login of its own."""
    given = {flag.removeprefix("home_"): value for flag, value in flags.items() if value}
    if "url" not in given:
        if given:
            raise InputError("a login for the home's broker is given, but no --home-broker")
        return None
    try:
        settings = overridden(BrokerSettings(topic_prefix=shared.topic_prefix), given)
        return Broker.from_settings(settings, "NASHMESH_HOME_PASSWORD", "--home-username")
    except InputError as error:
        advice = str(error).replace("--username", "--home-username")
        advice = advice.replace("--password-file", "--home-password-file")
        advice = advice.replace("NASHMESH_PASSWORD", "NASHMESH_HOME_PASSWORD")
        raise InputError(f"--home-broker: {advice}") from error
