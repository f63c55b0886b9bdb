"""Topic names. Any text is safe in them, because each level is percent-encoded."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from urllib.parse import quote, unquote

BIRTH_TOPIC = "homeassistant/status"
"""Home Assistant says here that it has started."""


def level(text: str) -> str:
    return quote(text, safe="")


def _topic(run: str | None, kind: str, *names: str | None) -> str:
    """Join the levels of a topic. A level of None is a wildcard."""
    levels = ("+" if text is None else level(text) for text in (run, kind, *names))
    return "/".join(["nashmesh", *levels])


def edge(run: str | None, sender: str | None, receiver: str) -> str:
    return _topic(run, "edge", sender, receiver)


def status(run: str | None, player: str | None) -> str:
    return _topic(run, "status", player)


def parse_status(topic: str) -> tuple[str, str]:
    """The run and the player that a status topic names, or one for a piece of a status."""
    _, run, _, player, *_ = topic.split("/")
    return unquote(run), unquote(player)


@dataclass(frozen=True)
class Topics:
    """The topics of one run, or of all if the run is None, spelt as one broker wants them."""

    run: str | None
    prefix: str = ""
    escape_dots: bool = False

    def spellings(self) -> tuple["Topics", "Topics"]:
        """Each spelling of the topics, since a listener cannot ask how the broker takes dots."""
        return replace(self, escape_dots=False), replace(self, escape_dots=True)

    @cached_property
    def root(self) -> str:
        """What all these topics begin with, up to the slash after the run."""
        return self.of("")

    def of(self, kind: str, *names: str | None) -> str:
        """A topic of any other kind."""
        return self._spelled(_topic(self.run, kind, *names))

    def edge(self, sender: str | None, receiver: str) -> str:
        return self._spelled(edge(self.run, sender, receiver))

    def status(self, player: str | None) -> str:
        return self._spelled(status(self.run, player))

    def status_piece(self, player: str | None, place: int | None) -> str:
        return self.of("status", player, None if place is None else str(place))

    def discovery(self, player: str) -> str:
        """Where Home Assistant looks for a device, whose id may have only letters and digits."""
        own = f"{self.prefix}/{status(self.run, player)}".encode()
        return f"homeassistant/device/nashmesh_{hashlib.sha256(own).hexdigest()[:16]}/config"

    def parse_status(self, topic: str) -> tuple[str, str]:
        return parse_status(topic.split("/", self.prefix.count("/") + bool(self.prefix))[-1])

    def _spelled(self, topic: str) -> str:
        whole = f"{self.prefix}/{topic}" if self.prefix else topic
        return whole.replace(".", "%2E") if self.escape_dots else whole
