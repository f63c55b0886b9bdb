"""What `nashmesh check` says about the data files that a game has read."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any


def describe_data(summary: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """The lines for `Sources.summary`."""
    for read in summary:
        gaps = f" and {read['gaps']:,} gap(s)" if read["gaps"] else ""
        sizes = ", ".join(f"{key} {read[key]:.6g}" for key in ("least", "mean", "most"))
        yield f"  {'read':<12}{read['source']}: {read['rows']:,} row(s){gaps}; {sizes}"
