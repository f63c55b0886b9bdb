"""A broker's address and credentials, checked and ready to connect with."""

import os
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from nashmesh.errors import InputError
from nashmesh.settings import BrokerSettings

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_URL = re.compile(r"(?i:mqtts?://[^/?#\s]+/?|wss?://[^/?#\s]+(?a:/[\w./~%-]*)?)")


class Address(NamedTuple):
    host: str
    port: int
    secure: bool
    path: str | None
    """The path of a WebSocket, or None for plain MQTT."""


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    path: str | None = None
    """The path of a WebSocket, or None for plain MQTT."""
    client_id: str | None = None
    topic_prefix: str = ""
    fallbacks: tuple["Broker", ...] = ()
    """The broker's other addresses, with the same login."""
    username_flag: str = "--username"
    """The flag that an error should advise."""

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = ("ws" if self.path else "mqtt") + ("s" if self.tls else "")
        return f"{scheme}://{host}:{self.port}{self.path or ''}"

    def own_id(self) -> str:
        return self.client_id or spare_id(None)

    def shared(self) -> "Broker":
        """A copy for one of several connections that are made from the same settings."""
        return replace(self, client_id=self.client_id and spare_id(self.client_id))

    @classmethod
    def from_settings(
        cls,
        settings: BrokerSettings,
        password_variable: str = "NASHMESH_PASSWORD",
        username_flag: str = "--username",
    ) -> "Broker":
        """The password comes from that environment variable, or else from the password file."""
        if not (addresses := [parse_url(url) for url in settings.urls]):
            raise InputError("no broker is named: give --broker mqtt://HOST:PORT")
        if (settings.ca_file or settings.cert_file) and not all(one.secure for one in addresses):
            raise InputError(
                "certificates are given, so the broker's URL must start with mqtts:// or wss://"
            )
        password = _password(settings, password_variable)
        if password is not None and settings.username is None:
            raise InputError(f"a password is given without a username: add {username_flag}")
        tls = _tls_context(settings) if any(one.secure for one in addresses) else None
        first, *others = (
            cls(
                host,
                port,
                tls if secure else None,
                settings.username,
                password,
                path,
                settings.client_id,
                settings.topic_prefix,
                username_flag=username_flag,
            )
            for host, port, secure, path in addresses
        )
        return replace(first, fallbacks=tuple(others))


def spare_id(stem: str | None) -> str:
    """A client id that nobody has or can guess, since a second user would evict the first."""
    return (f"{stem}-" if stem else "nm") + os.urandom(8).hex()


def parse_url(url: str) -> Address:
    if "@" in url:
        raise InputError(
            "keep credentials out of the broker's URL, where other users can see them: "
            "use --username with --password-file or NASHMESH_PASSWORD"
        )
    with suppress(ValueError):
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        if _URL.fullmatch(url) and re.fullmatch(r"[\w.:%-]+", host) and parts.port != 0:
            return Address(
                parts.hostname or "",
                parts.port or _PORTS[parts.scheme],
                secure=parts.scheme in ("mqtts", "wss"),
                path=(parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None,
            )
    raise InputError(
        f"{url!r} is no broker URL: write mqtt://HOST:PORT or mqtts://HOST:PORT, "
        "or ws://HOST:PORT/PATH or wss://HOST:PORT/PATH"
    )


def _password(settings: BrokerSettings, variable: str) -> str | None:
    if password := os.environ.get(variable):
        return password
    return None if settings.password_file is None else read_password(Path(settings.password_file))


def read_password(path: Path) -> str:
    try:
        data = path.read_bytes()
        is_utf16 = data[:2] in (b"\xff\xfe", b"\xfe\xff")  # as Windows PowerShell writes
        return data.decode("utf-16" if is_utf16 else "utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"password file {path}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise InputError(f"password file {path}: save it as UTF-8") from None


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    if settings.key_file and not settings.cert_file:
        raise InputError("a key file is given without its certificate: add --cert-file")
    files = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            files = " or ".join(filter(None, [settings.cert_file, settings.key_file]))
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except ssl.SSLError as error:
        raise InputError(
            f"{files}: not a PEM certificate with a matching, unencrypted key ({error.reason})"
        ) from error
    except OSError as error:
        raise InputError(f"{files}: {error.strerror}") from error
    return context
