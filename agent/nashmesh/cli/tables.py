"""Words, numbers and tables for a terminal. Users' text is never markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from nashmesh import logs


def text(words: str, style: str = "") -> Text:
    return Text(logs.printable(words), style)


def number(value: float | None) -> str:
    if value is None:
        return "-"
    if value == 0 or not 1e-3 <= abs(value) < 1e9:
        return f"{value + 0.0:.3g}"
    return f"{value:,.0f}" if abs(value) >= 9999.5 else f"{value:#.4g}".rstrip(".")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> Table:
    """The first `left` columns are words, and the rest numbers."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        result.add_column(text(title), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(text, row))
    return result
