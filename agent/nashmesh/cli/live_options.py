"""The options of live operation."""

import click

from nashmesh.cli.options import Seconds, bundle, option

term_options = bundle(
    "term",
    slot_seconds=option(
        "--slot-seconds", type=Seconds(), metavar="S", help="For trials: a period lasts this long."
    ),
    slots=option(
        "--slots", type=click.IntRange(min=1), metavar="N", help="For trials: end after this many."
    ),
)
