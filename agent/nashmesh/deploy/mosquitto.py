"""Mosquitto's configuration, password file and access list."""

import base64
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from nashmesh.mqtt import topics
from nashmesh.mqtt.broker import Address
from nashmesh.mqtt.local_broker import find_mosquitto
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


def homes_port(addresses: Iterable[Address]) -> int:
    highest = max(one.port for one in addresses)
    return highest + 1 if highest < 65535 else 8884


def secure_config(
    addresses: Sequence[Address],
    folder: str,
    *,
    interface: str = "",
    user: str = "",
    homes: bool = False,
    plugins: str | None = None,
) -> str:
    """A client needs both a certificate from our authority and its own password.

    `homes` have a listener of their own, where no certificate is asked for and no player gets in.
    `plugins` is the folder with the plugins of Mosquitto 2.1 or later. They replace three options
    of 2.0, which 2.1 deprecates.
    """

    def access(passwords: str) -> str:
        if plugins:
            return f"listener_allow_anonymous false\nplugin_use {passwords}\nplugin_use acl\n"
        return f"allow_anonymous false\npassword_file {folder}/{passwords}\nacl_file {folder}/acl\n"

    def plugin(file: str, kind: str) -> str:
        load = f"plugin_load {file} {plugins}/mosquitto_{kind}_file.so\n"
        return f"{load}plugin_opt_{kind}_file {folder}/{file}\n"

    config = _COMMON
    if user:
        config += "# Started by root, it would become a user who cannot read the files.\n"
        config += f"user {user}\n"
    tls = f"cafile {folder}/ca.pem\ncertfile {folder}/cert.pem\nkeyfile {folder}/key.pem\n"
    strict = tls + "require_certificate true\n"
    if plugins:
        config += plugin("acl", "acl") + plugin("passwords", "password")
        config += plugin("home-passwords", "password") if homes else ""
    elif homes:
        config = f"per_listener_settings true\n{config}"
    else:
        return config + access("passwords") + _listeners(addresses, interface, strict)
    doors = [Address("", homes_port(addresses), secure=True, path=None)] if homes else []
    return (
        config
        + _listeners(addresses, interface, access("passwords") + strict)
        + _listeners(doors, interface, access("home-passwords") + tls)
    )


def local_plugins() -> str | None:
    """The folder with the plugins of this machine's Mosquitto, if that is 2.1 or later."""
    if (program := find_mosquitto()) is None:
        return None
    prefix = Path(program).resolve().parent.parent
    folders = "lib*", "lib*/*", "lib*/*/mosquitto"
    found = (file for one in folders for file in prefix.glob(f"{one}/mosquitto_acl_file.so"))
    return next((str(file.parent) for file in found), None)


def password_file(passwords: Mapping[str, str]) -> bytes:
    """Salted PBKDF2-SHA512, as `mosquitto_passwd` writes it."""
    lines = []
    for user, password in passwords.items():
        salt = os.urandom(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
        encoded = (base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_HASH_ROUNDS}${'$'.join(encoded)}\n")
    return "".join(lines).encode()


def rules(neighbours: Mapping[str, Sequence[str]], prefix: str) -> dict[str, list[str]]:
    """Each player gets its own edges and its own status. The observer reads statuses only."""
    any_run = Topics(None, prefix)
    users = {OBSERVER: [f"read {any_run.status(None)}", f"read {any_run.status_piece(None, None)}"]}
    for player, others in neighbours.items():
        users[username(player)] = [
            f"readwrite {any_run.status(player)}",
            f"write {any_run.status_piece(player, None)}",
            *(f"write {any_run.edge(player, other)}" for other in others),
            *(f"read {any_run.edge(other, player)}" for other in others),
        ]
    return users


def access_list(users: Mapping[str, Sequence[str]]) -> bytes:
    blocks = (
        f"user {user}\n" + "".join(f"topic {rule}\n" for rule in allowed)
        for user, allowed in users.items()
    )
    return "\n".join(blocks).encode()
