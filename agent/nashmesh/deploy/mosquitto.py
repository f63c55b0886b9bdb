"""Mosquitto's configuration, password file and access list."""

import base64
import hashlib
import os
from collections.abc import Mapping, Sequence

from nashmesh.mqtt import topics

OBSERVER = "@observer"
"""No player's username can be this, since theirs are percent-encoded."""
LOGIN_FILES = {
    "password_file": "password",
    "ca_file": "ca.pem",
    "cert_file": "cert.pem",
    "key_file": "key.pem",
}
"""A client's credentials: each one's key in `[broker]`, and its file."""
HEALTH_PORT = 1880
_HASH_ROUNDS = 1000  # the passwords are 192 random bits, so stretching adds nothing

_COMMON = """\
# Agents resend what is lost, so the broker need keep nothing.
persistence false
# Without this, Nagle's algorithm holds a run to about 25 rounds a second.
set_tcp_nodelay true
max_packet_size 8388608
"""


def username(player: str) -> str:
    return topics.level(player)


def open_config(port: int) -> str:
    return f"{_COMMON}connection_messages false\n\nlistener {port}\nallow_anonymous true\n"


def secure_config(
    port: int, folder: str, *, address: str = "", health: bool = False, user: str = ""
) -> str:
    """A client needs both a certificate from our authority and its own password."""
    config = f"""\
per_listener_settings true
{_COMMON}
listener {f"{port} {address}".strip()}
allow_anonymous false
password_file {folder}/passwords
acl_file {folder}/acl
cafile {folder}/ca.pem
certfile {folder}/cert.pem
keyfile {folder}/key.pem
require_certificate true
"""
    if health:
        config += f"""
# For the container's health check. It grants access to no topic.
listener {HEALTH_PORT} 127.0.0.1
allow_anonymous true
acl_file {folder}/no-access
connection_messages false
"""
    return config + (
        f"\n# Started by root, it would become a user who cannot read the files.\nuser {user}\n"
        if user
        else ""
    )


def password_file(passwords: Mapping[str, str]) -> bytes:
    """Salted PBKDF2-SHA512, as `mosquitto_passwd` writes it."""
    lines = []
    for user, password in passwords.items():
        salt = os.urandom(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
        encoded = (base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_HASH_ROUNDS}${'$'.join(encoded)}\n")
    return "".join(lines).encode()


def access_list(neighbours: Mapping[str, Sequence[str]]) -> bytes:
    """Each player gets its own edges and its own status. The observer reads statuses only."""
    lines = [f"user {OBSERVER}", f"topic read {topics.statuses(None)}"]
    for player, others in neighbours.items():
        lines += ["", f"user {username(player)}", f"topic readwrite {topics.status(None, player)}"]
        lines += [f"topic write {topics.edge(None, player, other)}" for other in others]
        lines += [f"topic read {topics.edge(None, other, player)}" for other in others]
    return "\n".join([*lines, ""]).encode()
