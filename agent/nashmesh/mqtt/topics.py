"""Topic names. Any text is safe in them, because each level is percent-encoded."""

from urllib.parse import quote, unquote


def level(text: str) -> str:
    return quote(text, safe="")


def _root(run: str | None) -> str:
    """A run of None makes a filter that matches every run."""
    return f"nashmesh/{'+' if run is None else level(run)}"


def edge(run: str | None, sender: str, receiver: str) -> str:
    return f"{_root(run)}/edge/{level(sender)}/{level(receiver)}"


def edges_to(run: str, receiver: str) -> str:
    return f"{_root(run)}/edge/+/{level(receiver)}"


def status(run: str | None, player: str) -> str:
    return f"{_root(run)}/status/{level(player)}"


def statuses(run: str | None) -> str:
    return f"{_root(run)}/status/+"


def parse_status(topic: str) -> tuple[str, str]:
    """The run and the player that a status topic names."""
    _, run, _, player = topic.split("/")
    return unquote(run), unquote(player)
