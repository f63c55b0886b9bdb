"""Mosquitto's configuration, password file and access list."""

import base64
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence

from nashmesh.mqtt import topics
from nashmesh.mqtt.broker import Address
from nashmesh.mqtt.topics import Topics

OBSERVER = "@observer"
"""No player's username can be this, since theirs are percent-encoded."""
LOGIN_FILES = {
    "password_file": "password",
    "ca_file": "ca.pem",
    "cert_file": "cert.pem",
    "key_file": "key.pem",
}
"""A client's credentials: each one's key in `[broker]`, and its file."""
_HASH_ROUNDS = 1000  # the passwords are 192 random bits, so stretching adds nothing

_COMMON = """\
# Agents resend what is lost, so the broker need keep nothing.
persistence false
# Without this, Nagle's algorithm holds a run to about 25 rounds a second.
set_tcp_nodelay true
max_packet_size 8388608
# Hundreds of players may report to an observer at once.
max_queued_messages 100000
"""


def username(player: str) -> str:
    return topics.level(player)


def _listeners(addresses: Iterable[Address], interface: str = "", more: str = "") -> str:
    config = ""
    for port, websocket in {one.port: bool(one.path) for one in addresses}.items():
        config += f"\nlistener {port} {interface}".rstrip() + "\n"
        if websocket:  # without a domain, it would listen on every interface
            config += "protocol websockets\n" + "socket_domain ipv4\n" * bool(interface)
        config += more
    return config


def open_config(addresses: Iterable[Address]) -> str:
    return f"{_COMMON}connection_messages false\nallow_anonymous true\n{_listeners(addresses)}"


def secure_config(
    addresses: Iterable[Address], folder: str, *, interface: str = "", user: str = ""
) -> str:
    """A client needs both a certificate from our authority and its own password."""
    config = f"""\
{_COMMON}allow_anonymous false
password_file {folder}/passwords
acl_file {folder}/acl
"""
    if user:
        config += "# Started by root, it would become a user who cannot read the files.\n"
        config += f"user {user}\n"
    tls = f"""\
cafile {folder}/ca.pem
certfile {folder}/cert.pem
keyfile {folder}/key.pem
require_certificate true
"""
    return config + _listeners(addresses, interface, tls)


def password_file(passwords: Mapping[str, str]) -> bytes:
    """Salted PBKDF2-SHA512, as `mosquitto_passwd` writes it."""
    lines = []
    for user, password in passwords.items():
        salt = os.urandom(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
        encoded = (base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_HASH_ROUNDS}${'$'.join(encoded)}\n")
    return "".join(lines).encode()


def access_list(neighbours: Mapping[str, Sequence[str]], prefix: str = "") -> bytes:
    """Each player gets its own edges and its own status. The observer reads statuses only."""
    any_run = Topics(None, prefix)
    lines = [
        f"user {OBSERVER}",
        f"topic read {any_run.status(None)}",
        f"topic read {any_run.status_piece(None, None)}",
    ]
    for player, others in neighbours.items():
        lines += [
            "",
            f"user {username(player)}",
            f"topic readwrite {any_run.status(player)}",
            f"topic write {any_run.status_piece(player, None)}",
            *(f"topic write {any_run.edge(player, other)}" for other in others),
            *(f"topic read {any_run.edge(other, player)}" for other in others),
        ]
    return "\n".join([*lines, ""]).encode()
