"""A broker's address and credentials, checked and ready to connect with."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from nashmesh.errors import InputError
from nashmesh.settings import BrokerSettings

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @classmethod
    def from_settings(cls, settings: BrokerSettings) -> "Broker":
        """The password comes from NASHMESH_PASSWORD, or else from the password file."""
        if settings.url is None:
            raise InputError("no broker is named: give --broker mqtt://HOST:PORT")
        scheme, host, port = parse_url(settings.url)
        if scheme == "mqtt" and (settings.ca_file or settings.cert_file):
            raise InputError("certificates are given, so the broker's URL must start with mqtts://")
        password = _password(settings)
        if password is not None and settings.username is None:
            raise InputError("a password is given without a username: add --username")
        tls = _tls_context(settings) if scheme == "mqtts" else None
        return cls(host, port, tls, settings.username, password)


def parse_url(url: str) -> tuple[str, str, int]:
    """The scheme, host and port of a broker's URL."""
    if "@" in url:
        raise InputError(
            "keep credentials out of the broker's URL, where other users can see them: "
            "use --username with --password-file or NASHMESH_PASSWORD"
        )
    try:
        parts = urlsplit(url)
        if parts.hostname and url.rstrip("/").endswith(f"//{parts.netloc}") and parts.port != 0:
            if not re.fullmatch(r"[\w.:%-]+", parts.hostname.encode("idna").decode()):
                raise ValueError
            usual_port = _PORTS[parts.scheme]
            return parts.scheme, parts.hostname, parts.port or usual_port
    except (KeyError, ValueError):
        pass
    raise InputError(f"{url!r} is no broker URL: write mqtt://HOST:PORT or mqtts://HOST:PORT")


def _password(settings: BrokerSettings) -> str | None:
    if password := os.environ.get("NASHMESH_PASSWORD"):
        return password
    if settings.password_file is None:
        return None
    try:
        return Path(settings.password_file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"password file {settings.password_file}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise InputError(f"password file {settings.password_file}: save it as UTF-8") from None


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
