"""The options that say where the broker is and how to log in."""

import os

import click

from nashmesh.cli.options import Decorator, bundle, option


def _beat_the_environment(
    context: click.Context, _: click.Parameter, file: str | None
) -> str | None:
    if context.get_parameter_source("password_file") is click.core.ParameterSource.COMMANDLINE:
        os.environ.pop("NASHMESH_PASSWORD", None)
    return file


def _as_one(_context: click.Context, _: click.Parameter, urls: tuple[str, ...]) -> str | None:
    return ",".join(url.strip(",") for url in urls) if urls else None


def url_option(help: str) -> Decorator:
    more = "Give several, repeated or separated by commas, to move on from one that fails."
    return option(
        "--broker", "url", metavar="URL", multiple=True, callback=_as_one, help=f"{help} {more}"
    )


run_id_option = option("--run-id", metavar="ID", help="Keeps runs on one broker apart.")
prefix_option = option("--topic-prefix", metavar="PATH", help="Keep all topics under this one.")

broker_options = bundle(
    "broker",
    url=url_option("mqtt://HOST:PORT, or mqtts://, ws:// or wss://."),
    run_id=run_id_option,
    topic_prefix=prefix_option,
    client_id=option(
        "--client-id", metavar="ID", help="For MQTT; further connections add an ending to it."
    ),
    username=option("--username", metavar="NAME", help="Log in to the broker as this user."),
    password_file=option(
        "--password-file",
        metavar="FILE",
        callback=_beat_the_environment,
        help="Or set NASHMESH_PASSWORD.",
    ),
    ca_file=option("--ca-file", metavar="FILE", help="Trust this authority, not the system's."),
    cert_file=option("--cert-file", metavar="FILE", help="Our client certificate."),
    key_file=option("--key-file", metavar="FILE", help="Its private key."),
)
