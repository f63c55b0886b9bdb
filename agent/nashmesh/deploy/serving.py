"""What live operation adds to a deployment: its checks, its topics, and a login for each home."""

import secrets
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.sources import Sources
from nashmesh.deploy.files import write_secret
from nashmesh.errors import InputError
from nashmesh.integrations.ocpp.configuration import chargers_of, read_passwords
from nashmesh.live.io.journal import Journal
from nashmesh.live.model.home import Home, require_market
from nashmesh.live.timetable import Term, Timetable
from nashmesh.mqtt.topics import BIRTH_TOPIC, Topics, level

COMMON = "@common"
"""Writes the feeds that several players read, since no one home may speak for the others."""

OPERATOR, OPERATOR_FOLDER = "@operator", "operator"
"""The only login that may announce prices, limits and members, or report a market's power."""

Rules = dict[str, list[str]]
"""For each username, what it may do: "read TOPIC" and the like."""


def checked_timetable(files: Sequence[PlayerFile], sources: Sources, term: Term) -> Timetable:
    """Raises InputError here for what would stop a player from serving on its node."""
    owners = [require_market(file) for file in files]
    timetable = Timetable.of(owners[0], term)
    for file in owners:
        journal = Journal(player=file.name, run_id="", slot_seconds=timetable.seconds)
        Home(file, sources, file.solver, timetable, journal)
    return timetable


def home_username(player: str) -> str:
    return f"@home-{level(player)}"


def feeds_of(files: Sequence[PlayerFile], prefix: str) -> dict[str, list[str]]:
    """The topics of others that each player reads."""
    ours = Topics(None, prefix).of("plan").removesuffix("+/plan")
    feeds = {
        file.name: sorted({feed.topic for feed in require_market(file).player.inputs.values()})
        for file in files
    }
    for name, topic in [(player, one) for player, topics in feeds.items() for one in topics]:
        if topic.startswith(ours):
            raise InputError(f"{name}: inputs: {topic!r} is one of nashmesh's own topics")
        if not topic.isprintable() or topic != topic.strip():
            raise InputError(f"{name}: inputs: an access list cannot hold the topic {topic!r}")
    return feeds


def player_rules(feeds: Mapping[str, Sequence[str]], prefix: str) -> Rules:
    """By player. The tree changes with each slot, so anybody may write to anybody."""
    of = Topics(None, prefix).of
    return {
        name: [
            f"write {of('call', name)}",
            f"read {of('call', None)}",
            f"write {of('pool', name, None)}",
            f"read {of('pool', None, name)}",
            f"write {of('heartbeat', name)}",
            f"read {of('heartbeat', None)}",
            f"write {of('share', name)}",
            f"read {of('share', None)}",
            f"read {of('members')}",
            f"read {of('market', None, None)}",
            f"readwrite {of('plan', name)}",
            f"write {of('setpoint', name)}/#",
            f"write {of('alert', name)}",
            f"read {of('input', name)}/#",
            *(f"read {topic}" for topic in topics),
        ]
        for name, topics in feeds.items()
    }


def discovery_rules(player: str, run_id: str, prefix: str) -> tuple[list[str], list[str]]:
    """Those of a player that appears in Home Assistant, and those of its home."""
    topics = [
        f"{Topics(None, prefix).of('entity', player)}/#",
        Topics(run_id, prefix).discovery(player),
    ]
    writes = [f"write {topic}" for topic in topics]
    reads = [f"read {BIRTH_TOPIC}", f"read {topics[1]}"]
    return [*writes, *reads], [f"read {topic}" for topic in topics]


def chargers_by_player(files: Sequence[PlayerFile]) -> dict[str, list[str]]:
    found = {}
    for file in files:
        try:
            found[file.name] = list(chargers_of(require_market(file)))
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from error
    return {name: chargers for name, chargers in found.items() if chargers}


def write_charger_passwords(path: Path, chargers: Iterable[str]) -> None:
    """Those that exist are kept, since somebody has typed them into a charger."""
    known = read_passwords(path) if path.exists() else {}
    # OCPP's security profiles want 16 to 20 bytes, in hexadecimal.
    lines = [f"{one}:{known.get(one) or secrets.token_hex(16)}\n" for one in chargers]
    write_secret(path, "".join(lines).encode())


def operator_rules(prefix: str) -> list[str]:
    of = Topics(None, prefix).of
    writes = [f"readwrite {of('market', None, None)}", f"readwrite {of('members')}"]
    return [*writes, f"read {of('share', None)}", f"read {of('status', None)}"]


def home_rules(feeds: Mapping[str, Sequence[str]], prefix: str) -> Rules:
    """A home writes its player's inputs, and reads its plans, set-points and alerts."""
    of = Topics(None, prefix).of
    readers = Counter(topic for topics in feeds.values() for topic in topics)
    rules = {
        home_username(name): [
            f"write {of('input', name)}/#",
            f"read {of('plan', name)}",
            f"read {of('setpoint', name)}/#",
            f"read {of('alert', name)}",
            *(f"write {topic}" for topic in topics if readers[topic] == 1),
        ]
        for name, topics in feeds.items()
    }
    if common := [f"write {topic}" for topic, count in readers.items() if count > 1]:
        rules[COMMON] = common
    return rules
