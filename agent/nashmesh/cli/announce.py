"""`nashmesh announce`"""

import math
import tomllib
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from time import time
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import click

from nashmesh.cli.broker_options import broker_options
from nashmesh.cli.options import Overrides, Seconds, bundle, log_option, overridden
from nashmesh.config.documents import require_known, validated
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.config.laws import Series
from nashmesh.config.members import Roster
from nashmesh.config.sources import Sources
from nashmesh.config.window import read_time
from nashmesh.data.timelines import Span
from nashmesh.deploy import members as site_members
from nashmesh.deploy.mosquitto import LOGIN_FILES
from nashmesh.deploy.serving import OPERATOR, OPERATOR_FOLDER
from nashmesh.errors import InputError
from nashmesh.live.io.announcing import Announcer, wait_until
from nashmesh.live.model.news import MAX_VALUES, Announcement
from nashmesh.logs import printable
from nashmesh.mqtt.broker import Broker, spare_id
from nashmesh.runtime import loop
from nashmesh.settings import BrokerSettings
from nashmesh.words import listed

_ANSWER_SECONDS = 3.0
_FOLDER = click.Path(path_type=Path, exists=True, file_okay=False)


class _Request(NamedTuple):
    market: str | None
    news: dict[str, Announcement | None]
    roster: Roster | None


@click.command("announce")
@click.argument("market", required=False)
@click.option("--price", metavar="VALUE", help="A number, a data file, or none for the file's.")
@click.option("--at-most", metavar="VALUE", help="The same for a limit below the file's.")
@bundle(
    "reading",
    column=click.option("--column", metavar="NAME", help="Of the data file."),
    scale=click.option("--scale", type=float, help="Multiply its values by this."),
    timezone=click.option("--timezone", metavar="ZONE", help="Of its times, if not the site's."),
    begins=click.option("--from", "begins", metavar="TIME", help="If it has no dates: its start."),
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
    reading: Overrides,
    members: Path | None,
    gone: tuple[str, ...],
    site: Path | None,
    broker: Overrides,
) -> None:
    """Tell a running community of a MARKET's price or a lower limit, or of its new members.

    MARKET may be left out if there is only one. A VALUE may also be a series as a game writes it,
    such as '{ series = "prices.csv", column = "eur", where = { zone = "NL" } }'.
    """
    given = {
        key: text for key, text in (("price", price), ("at_most", at_most)) if text is not None
    }
    if not (given or members):
        raise InputError("give --price, --at-most or --members")
    if gone and not members:
        raise InputError("--gone goes with --members")
    site = site or members
    file = next(iter(site_members.player_files(site).values()), None) if site else None
    if site and not file:
        raise InputError(f"{site} has no files of a market game from `nashmesh split`")
    zone = file.zone if file else None
    news = {key: _announcement(key, text, reading, zone) for key, text in given.items()}
    roster = _roster(members, gone) if members else None
    where = _where(site, file, broker)
    known = site_members.read_roster(site) if site else None
    markets = set(known.portions[-1]) if known else set()
    announcer = Announcer(Broker.from_settings(where), where.run_id)
    loop.run(_announce(announcer, _Request(market, news, roster), markets))


async def _announce(announcer: Announcer, request: _Request, markets: set[str]) -> None:
    async with announcer.connected():
        if request.news:
            market = _chosen(request.market, markets or announcer.markets())
            for key, news in request.news.items():
                await announcer.announce(market, key, news)
                print(printable(f"Announced for {market}: {key} {_described(news)}."))
        if roster := request.roster:
            await announcer.publish(
                announcer.topics.of("members"), roster.model_dump_json().encode()
            )

            def silent() -> list[str]:
                everybody = [*roster.members, *roster.former]
                return [
                    one for one in everybody if not announcer.has_statement(one, roster.version)
                ]

            print(f"Announced {len(roster.members)} members, as version {roster.version}.")
            if await wait_until(lambda: not silent(), _ANSWER_SECONDS):
                print("All have answered. The new shares hold within two slots.")
            else:
                print(printable(f"No answer yet from {listed(silent())}, who keep their shares."))


def _chosen(market: str | None, known: set[str]) -> str:
    if market is None:
        if len(known) != 1:
            raise InputError(f"name the market{f': {listed(sorted(known))}' if known else ''}")
        return next(iter(known))
    if known:
        require_known((), "market", [market], dict.fromkeys(sorted(known)))
    return market


def _described(news: Announcement | None) -> str:
    if news is None:
        return "as in the files"
    if news.begins is None:
        return f"{news.values[0]:g}"
    first, last = (datetime.fromtimestamp(t, UTC) for t in (news.begins, news.ends))
    values = f"between {min(news.values):g} and {max(news.values):g}"
    return f"{values}, from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC"


def _where(site: Path | None, file: MarketPlayerFile | None, flags: Overrides) -> BrokerSettings:
    """Flags beat what the site's folder says."""
    if not (site and file):
        return overridden(BrokerSettings(), flags)
    known = file.broker
    where = BrokerSettings().overridden(
        **known.model_dump(include={"url", "run_id", "topic_prefix"}),
        client_id=known.client_id and spare_id(known.client_id),
    )
    if known.cert_file:
        login = {key: str(site / OPERATOR_FOLDER / name) for key, name in LOGIN_FILES.items()}
        where = where.overridden(username=OPERATOR, **login)
    return overridden(where, flags)


def _roster(site: Path, gone: tuple[str, ...]) -> Roster:
    roster = site_members.read_roster(site)
    assert roster is not None  # the folder has players' files
    if not gone:
        return roster
    if staying := sorted(set(gone) & roster.members.keys()):
        raise InputError(f"--gone: first remove {listed(staying)} from the game, and split again")
    require_known(("--gone",), "former member", gone, dict.fromkeys([*roster.former, *roster.gone]))
    roster = Roster(changes=roster.changes, gone=sorted({*roster.gone, *gone}))
    site_members.write_roster(site, roster)
    return roster


def _announcement(
    key: str, text: str, reading: Overrides, zone: tzinfo | None
) -> Announcement | None:
    flag = "--" + key.replace("_", "-")
    if text == "none":
        return None
    try:
        news = _constant(text) or _from_file(text, reading, zone)
        if key == "at_most" and min(news.values) < 0:
            raise InputError("a limit must not be negative")
    except InputError as error:
        raise InputError(f"{flag}: {error}") from error
    return news


def _constant(text: str) -> Announcement | None:
    with suppress(ValueError):
        if not math.isfinite(number := float(text)):
            raise InputError(f"{text} is no number")
        return Announcement(values=[number])
    return None


def _from_file(text: str, reading: Overrides, zone: tzinfo | None) -> Announcement:
    """All that is still to come of a series, at the step of its shortest rows."""
    keys: dict[str, Any] = {"series": text}
    if text.lstrip().startswith("{"):
        try:
            keys = tomllib.loads(f"keys = {text}")["keys"]
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"not a table as a game would write it: {error}") from error
    elif not Path(text).is_file():
        raise InputError(f"{text} is neither a number nor a file")
    elif not reading["column"]:
        raise InputError(f"give --column, to say where the values are in {text}")
    keys |= {
        key: reading[key] for key in ("column", "scale", "timezone") if reading[key] is not None
    }
    series, now = validated(Series, keys), time()
    if series.timezone:
        zone = ZoneInfo(series.timezone)
    timeline = Sources(Path()).timeline(series)
    if extent := timeline.extent(zone, now):
        begins, ends, seconds = extent
    elif reading["begins"] and reading["seconds"]:
        begins, seconds = read_time(reading["begins"], zone).timestamp(), reading["seconds"]
        ends = begins + seconds * len(timeline.column.values)
    else:
        raise InputError(f"{series.series} has no dates, so give --from and --seconds")
    if ends <= now:
        when = datetime.fromtimestamp(ends, UTC)
        raise InputError(f"{series.series} ends at {when:%Y-%m-%d %H:%M} UTC, which is past")
    skipped = max(math.floor((now - begins) / seconds), 0)
    begins += skipped * seconds
    count = min(round((ends - begins) / seconds), MAX_VALUES)
    span = Span(
        skipped, count, seconds / 3600, begins if extent else None, zone or UTC, repeat=False
    )
    values = series.scale * timeline.over(span) + series.offset
    return Announcement(
        values=[float(f"{one:.9g}") for one in values], begins=begins, seconds=seconds
    )
