"""Which chargers a player has, where they connect, and their passwords. It needs no extra."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from nashmesh.config.documents import validated
from nashmesh.config.kinds.charger_tables import Charger
from nashmesh.config.kinds.market import MarketPlayerFile
from nashmesh.devices.ev import Wiring
from nashmesh.endpoint import Endpoint
from nashmesh.errors import InputError, import_extra
from nashmesh.mqtt.broker import read_password
from nashmesh.words import quoted

USUAL_PORT = 9000
USUAL_ADDRESS = f"0.0.0.0:{USUAL_PORT}"


class Configuration(NamedTuple):
    endpoint: Endpoint
    chargers: dict[str, dict[str, Wiring]]
    passwords: dict[str, str]
    """For each charger that can send one, or on loopback for none."""

    @classmethod
    def read(
        cls, file: MarketPlayerFile, path: Path, address: str, password_file: Path | None
    ) -> "Configuration":
        """`path` is that of the player's file. Raises InputError for all that is missing."""
        for library in ("ocpp", "websockets"):
            import_extra(library, "ocpp")
        endpoint, chargers = Endpoint.read(address, "--ocpp", USUAL_ADDRESS), chargers_of(file)
        if not chargers:
            raise InputError('--ocpp: no car names its charger, as in ev = { charger = "ID", ... }')
        tables = file.player.chargers or {}
        guarded = [one for one in chargers if tables.get(one, Charger()).password]
        passwords = _passwords_for(guarded, password_file, path)
        if guarded and not (passwords or endpoint.is_loopback):
            raise InputError(
                f"--ocpp: chargers need passwords on {endpoint.host}, which is not loopback. "
                "Give --ocpp-password-file, with a line ID:PASSWORD for each. For one that cannot "
                "send any, put chargers.ID.password = false in the player's table"
            )
        return cls(endpoint, chargers, passwords)


def chargers_of(file: MarketPlayerFile) -> dict[str, dict[str, Wiring]]:
    """By the charger's id, and then by the name of each of its cars."""
    chargers: dict[str, dict[str, Wiring]] = {}
    for name, table in file.player.devices.items():
        if table.get("type", name) != "ev" or "model" in table or "charger" not in table:
            continue
        keys = {key: table[key] for key in Wiring.model_fields if key in table}
        wiring = validated(Wiring, keys, (name,))
        cars = chargers.setdefault(str(wiring.charger), {})
        for other in cars:
            if cars[other].connector == wiring.connector:
                raise InputError(
                    f"{other} and {name} both name the charger {quoted(str(wiring.charger))}: "
                    "give each its own, or its own `connector`"
                )
        cars[name] = wiring
    unit = file.units.power if file.units else None
    if chargers and unit not in (None, "kW"):
        raise InputError(f"with a charger, powers must be in kW, and not in {unit}")
    return chargers


def usual_password_file(player_file: Path) -> Path:
    return player_file.with_suffix(".secrets") / "charger-passwords"


def read_passwords(path: Path) -> dict[str | None, str]:
    """The file has a line ID:PASSWORD for each charger. A line with no id is for all the rest."""
    passwords: dict[str | None, str] = {}
    for line in filter(str.strip, read_password(path).splitlines()):
        charger, colon, password = line.partition(":")
        if colon:
            passwords[charger.strip()] = password.strip()
        else:
            passwords[None] = line.strip()
    return passwords


def _passwords_for(
    chargers: Collection[str], given: Path | None, player_file: Path
) -> dict[str, str]:
    """From the given file, or else from the one that `split` wrote. Empty if there is neither."""
    path = given or usual_password_file(player_file)
    if not (given or path.exists()):
        return {}
    found = read_passwords(path)
    passwords = {charger: found.get(charger, found.get(None, "")) for charger in chargers}
    for charger, password in passwords.items():
        if not password:
            raise InputError(f"password file {path}: add the line {charger}:PASSWORD")
    return passwords
