"""The options that say where the broker is and how to log in."""

import os

import click

from nashmesh.cli.options import bundle, option


def _beat_the_environment(
    context: click.Context, _: click.Parameter, file: str | None
) -> str | None:
    if context.get_parameter_source("password_file") is click.core.ParameterSource.COMMANDLINE:
        os.environ.pop("NASHMESH_PASSWORD", None)
    return file


broker_options = bundle(
    "broker",
    url=option("--broker", "url", metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT."),
    run_id=option("--run-id", metavar="ID", help="Keeps runs on one broker apart."),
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
