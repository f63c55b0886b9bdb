"""The host and port on which a server listens."""

import ipaddress
from typing import NamedTuple

from nashmesh.errors import InputError
from nashmesh.words import quoted


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def read(cls, text: str, flag: str = "--ocpp", example: str = "0.0.0.0:9000") -> "Endpoint":
        host, _, port = text.rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise InputError(f"{flag}: give HOST:PORT, such as {example}, not {quoted(text)}")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        """That of a WebSocket server."""
        return f"ws://{self}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"
