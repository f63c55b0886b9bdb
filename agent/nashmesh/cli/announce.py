"""`nashmesh announce`"""

from collections.abc import Collection, Mapping
from pathlib import Path

import click

from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.options import Overrides, Seconds, bundle, log_option, overridden
from nashmesh.config.members import Roster
from nashmesh.deploy.serving import home_username
from nashmesh.deploy.site_folder import SiteFolder
from nashmesh.errors import InputError
from nashmesh.live.io.announced_values import STANDARD_INPUT, SeriesOptions, described, read_value
from nashmesh.live.io.announcing import Announcer, payload_of
from nashmesh.live.model.news import Announcement
from nashmesh.logs import printable
from nashmesh.mqtt.broker import Broker
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings
from nashmesh.words import listed

_FOLDER = click.Path(path_type=Path, exists=True, file_okay=False)


@click.command("announce")
@click.argument("market", required=False)
@click.option(
    "--price", metavar="VALUE", help="A number, a data file, - for standard input, or none."
)
@click.option("--at-most", metavar="VALUE", help="The same for a limit below the file's.")
@click.option("--home", "homes", multiple=True, metavar="NAME", help="Whom to send --input.")
@click.option(
    "--input",
    "forecast",
    nargs=2,
    metavar="DEVICE.KEY VALUE",
    help="A forecast for that home, as in --input solar.power sun.csv.",
)
@bundle(
    "reading",
    column=click.option("--column", metavar="NAME", help="Of the data file."),
    scale=click.option("--scale", type=float, help="Multiply its values by this."),
    timezone=click.option("--timezone", metavar="ZONE", help="Of its times, if not the site's."),
    begins=click.option(
        "--from", "begins", metavar="TIME", help="If it has no dates: its start, or now."
    ),
    seconds=click.option("--seconds", type=Seconds(), help="And how long each row holds."),
)
@click.option("--members", type=_FOLDER, metavar="SITE", help="Those of the last split into SITE.")
@click.option(
    "--gone",
    multiple=True,
    metavar="NAME",
    help="With --members: this former member's devices are off the connection, so free its share.",
)
@click.option("--site", type=_FOLDER, help="Take the broker and the login from a split's folder.")
@broker_options
@log_option
def command(
    market: str | None,
    price: str | None,
    at_most: str | None,
    homes: tuple[str, ...],
    forecast: tuple[str, str] | None,
    reading: Overrides,
    members: Path | None,
    gone: tuple[str, ...],
    site: Path | None,
    broker: Overrides,
) -> None:
    """Tell a running community of a MARKET's price, a lower limit or its new members, or send a
    home a forecast.

    MARKET may be left out if there is only one. A VALUE may also be a series as a game writes it,
    such as '{ series = "prices.csv", column = "eur", where = { zone = "NL" } }'. With none, the
    file's value comes back.
    """
    given = {
        key: text for key, text in (("price", price), ("at_most", at_most)) if text is not None
    }
    if not (given or members or forecast):
        raise InputError("give --price, --at-most, --input or --members")
    if gone and not members:
        raise InputError("--gone goes with --members")
    if bool(homes) != bool(forecast):
        raise InputError("--home and --input go together")
    if forecast and (given or members or market):
        raise InputError("--input needs a home's login, so send it in a command of its own")
    if price == at_most == STANDARD_INPUT:
        raise InputError("only one value can come from standard input")
    folder = SiteFolder(path) if (path := site or members) else None
    options = SeriesOptions(**reading)
    if forecast:
        _send_forecast(homes, *forecast, options, folder, broker)
        return
    news = {key: _read(key, text, options, folder) for key, text in given.items()}
    roster = SiteFolder(members).roster(gone) if members else None
    where = overridden(folder.operator_login() if folder else BrokerSettings(), broker)
    announcer = Announcer(Broker.from_settings(where), where.run_id)
    markets = folder.roster().portions[-1] if folder else ()
    loop.run(_announce(announcer, market, markets, news, roster))


def _read(
    key: str, text: str, options: SeriesOptions, folder: SiteFolder | None
) -> Announcement | None:
    try:
        news = read_value(text, options, folder.zone if folder else None)
        if key == "at_most" and news and min(news.values) < 0:
            raise InputError("a limit must not be negative")
    except InputError as error:
        raise InputError(f"--{key.replace('_', '-')}: {error}") from error
    return news


async def _announce(
    announcer: Announcer,
    market: str | None,
    markets: Collection[str],
    news: Mapping[str, Announcement | None],
    roster: Roster | None,
) -> None:
    async with announcer.connected():
        for key, value in news.items():
            market = announcer.chosen_market(market, markets)
            await announcer.announce(market, key, value)
            print(printable(f"Announced for {market}: {key} {described(value)}."))
        if roster:
            silent = await announcer.announce_members(roster)
            print(f"Announced {len(roster.members)} members, as version {roster.version}.")
            if silent:
                print(printable(f"No answer yet from {listed(silent)}, who keep their shares."))
            else:
                print("All have answered. The new shares hold within two slots.")


def _send_forecast(
    homes: Collection[str],
    place: str,
    text: str,
    options: SeriesOptions,
    folder: SiteFolder | None,
    flags: Overrides,
) -> None:
    device, _, key = place.rpartition(".")
    if not (device and key):
        raise InputError(f"--input: give a device and its key, such as solar.power, not {place}")
    value = _read("input", text, options, folder)
    if folder:
        for home in homes:
            folder.check_input(home, device, key, payload_of(value))

    async def send(home: str) -> None:
        where = overridden(folder.home_login(home) if folder else BrokerSettings(), flags)
        announcer = Announcer(Broker.from_settings(where), where.run_id, home)
        async with announcer.connected():
            is_write_only = where.username == home_username(home)
            await announcer.give_input(device, key, value, is_write_only)
        print(printable(f"Sent to {home}: {place} {described(value)}."))

    for home in homes:
        loop.run(send(home))
