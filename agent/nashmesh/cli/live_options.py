"""The options of live operation."""

from pathlib import Path

import click

from nashmesh.cli.options import Decorator, Seconds, bundle, option

heartbeat_option = option(
    "--heartbeat",
    type=Seconds(),
    metavar="S",
    help="Between set-points (10, or a twelfth of a slot if that is less).",
)

slot_seconds_option = option(
    "--slot-seconds", type=Seconds(), metavar="S", help="For trials: a period lasts this long."
)

term_options = bundle(
    "term",
    slot_seconds=slot_seconds_option,
    heartbeat=heartbeat_option,
    slots=option(
        "--slots", type=click.IntRange(min=1), metavar="N", help="For trials: end after this many."
    ),
)


def chance_options(usual: float | None) -> Decorator:
    """What happens in simulated homes."""

    def chance(flag: str, what: str) -> Decorator:
        return click.option(
            flag,
            type=click.FloatRange(0, 1),
            default=usual,
            show_default=True,
            metavar="P",
            help=f"The chance, in each slot and simulated home, that {what}.",
        )

    return bundle(
        "chances",
        arrivals=chance("--arrivals", "a car which is not charging is plugged in"),
        ovens=chance("--ovens", "an oven is switched on"),
    )


home_broker_options = bundle(
    "home_broker",
    home_url=option(
        "--home-broker",
        "home_url",
        metavar="URL",
        help="With --serve: the home's own broker, for inputs, plans and set-points.",
    ),
    home_username=option("--home-username", metavar="NAME", help="Log in to it as this user."),
    home_password_file=option(
        "--home-password-file", metavar="FILE", help="Or set NASHMESH_HOME_PASSWORD."
    ),
    home_ca_file=option("--home-ca-file", metavar="FILE", help="Trust this authority for it."),
)

ocpp_password_option = option(
    "--ocpp-password-file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A line ID:PASSWORD for each charger, unless `split` has written them.",
)

integration_options = bundle(
    "integrations",
    ocpp=option(
        "--ocpp", metavar="HOST:PORT", help="With --serve: be the central system of the chargers."
    ),
    ocpp_password_file=ocpp_password_option,
    discovery=option("--discovery", is_flag=True, help="With --serve: appear in Home Assistant."),
    page=option("--page", metavar="HOST:PORT", help="With --serve: serve the residents' page."),
    page_password_file=option(
        "--page-password-file",
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="Its password, which it needs off loopback. Or set NASHMESH_PAGE_PASSWORD.",
    ),
    page_names=option(
        "--allow-host",
        "page_names",
        multiple=True,
        metavar="NAME",
        help="Another name for that page.",
    ),
)
