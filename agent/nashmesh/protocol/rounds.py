"""What the link asks of a program, and what it gives it: rounds on a perfect network."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

T = TypeVar("T")
Reader = Callable[[Sequence[bytes]], Any]


class BadPayloadError(Exception):
    """One of a round's payloads does not fit the round."""

    def __init__(self, position: int, cause: str) -> None:
        self.position, self.cause = position, cause


class Round(NamedTuple):
    """Send, and then listen. Links are indices into the program's neighbours."""

    receivers: Sequence[int] = ()
    payloads: Sequence[bytes] = ()
    senders: Sequence[int] = ()
    """The round ends once there is one payload from each."""
    read: Reader = tuple
    """Decodes those payloads, or raises BadPayloadError. It must have no side effects."""

    @classmethod
    def exchange(cls, links: Sequence[int], payloads: Sequence[bytes], read: Reader) -> "Round":
        return cls(links, payloads, links, read)


Rounds = Generator[Round, Any, T]
"""A generator that yields rounds, and is sent what `read` makes of each."""


class Traffic(NamedTuple):
    """What a fault-free run would have taken so far."""

    rounds: int = 0
    messages: int = 0


class Progress(Protocol):
    """All that a program needs to go on from the end of an iteration. It is immutable."""

    @property
    def iteration(self) -> int: ...

    @property
    def ending(self) -> str | None: ...


class Program(Protocol):
    """A program must be deterministic, and its first payload on each link is its hello."""

    @property
    def name(self) -> str: ...

    @property
    def neighbours(self) -> Sequence[str]: ...

    @property
    def progress(self) -> Progress | None:
        """None during set-up, and after that a new object for each iteration."""

    def run(self, nonce: int) -> Rounds[None]:
        """Go on from `progress`. A NashmeshError ends the run for everybody."""

    def hello(self, neighbour: str) -> bytes: ...

    def greet(self, neighbour: str, hello: bytes) -> None:
        """Check a neighbour's hello. Raises MismatchError, or ValueError if it is malformed."""


def each(parse: Callable[[bytes], T]) -> Callable[[Sequence[bytes]], list[T]]:
    """A `read` that parses payload by payload. `parse` raises ValueError."""

    def read(payloads: Sequence[bytes]) -> list[T]:
        parsed = []
        for position, payload in enumerate(payloads):
            try:
                parsed.append(parse(payload))
            except ValueError as error:
                raise BadPayloadError(position, "malformed") from error
        return parsed

    return read
