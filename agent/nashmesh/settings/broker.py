"""The `[broker]` table."""

import os
from typing import Annotated

from pydantic import AfterValidator, Field, PlainValidator

from nashmesh.settings.table import Table

DEFAULT_RUN_ID = "default"


def new_run_id() -> str:
    return f"run-{os.urandom(4).hex()}"


def _urls(value: object) -> str | list[str]:
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(url, str) for url in value):
        return list(value)
    raise ValueError("write a URL, or a list of URLs")


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be printable text on one line")
    return text


def _prefix(text: str) -> str:
    if {"+", "#"} & set(text) or text.startswith("$"):
        raise ValueError("a topic cannot hold + or #, nor start with $")
    if len(_printable(text).replace(".", "%2E").encode()) > 200:
        raise ValueError("it is longer than 200 bytes")
    return text.rstrip("/")


class BrokerSettings(Table):
    """Where the broker is and how to log in. Loading a player file makes the paths absolute."""

    url: Annotated[str | list[str], PlainValidator(_urls)] | None = None
    """Several, in a list or separated by commas, are tried in turn."""
    run_id: Annotated[str, Field(min_length=1, max_length=100)] = DEFAULT_RUN_ID
    topic_prefix: Annotated[str, AfterValidator(_prefix)] = ""
    client_id: (
        Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_printable)] | None
    ) = None
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @property
    def urls(self) -> list[str]:
        given = [self.url] if isinstance(self.url, str) else self.url or []
        return list(dict.fromkeys(url.strip() for text in given for url in text.split(",")))
