"""Topic names. Any text is safe in them, because each level is percent-encoded."""

from urllib.parse import quote, unquote


def level(text: str) -> str:
    return quote(text, safe="")


def edge(run: str, sender: str, receiver: str) -> str:
    return f"nashmesh/{level(run)}/edge/{level(sender)}/{level(receiver)}"


def edges_to(run: str, receiver: str) -> str:
    return f"nashmesh/{level(run)}/edge/+/{level(receiver)}"


def status(run: str, player: str) -> str:
    return f"nashmesh/{level(run)}/status/{level(player)}"


def statuses(run: str | None) -> str:
    """The filter for every status of one run, or of all runs."""
    return f"nashmesh/{'+' if run is None else level(run)}/status/+"


def parse_status(topic: str) -> tuple[str, str]:
    """The run and the player that a status topic names."""
    _, run, _, player = topic.split("/")
    return unquote(run), unquote(player)
