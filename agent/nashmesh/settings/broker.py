"""The `[broker]` table."""

import os
from typing import Annotated

from pydantic import Field

from nashmesh.settings.table import Table

DEFAULT_RUN_ID = "default"


def new_run_id() -> str:
    return f"run-{os.urandom(4).hex()}"


class BrokerSettings(Table):
    """Where the broker is and how to log in. Loading a player file makes the paths absolute."""

    url: str | None = None
    run_id: Annotated[str, Field(min_length=1, max_length=100)] = DEFAULT_RUN_ID
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
