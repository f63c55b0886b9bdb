"""A page of findings and tables, which needs no script."""

from collections.abc import Iterable, Mapping
from html import escape

from nashmesh.pages import part
from nashmesh.report.summary import Statement, TextTable


def table_page(
    title: str,
    occasion: str,
    findings: Iterable[Statement],
    tables: Mapping[str, tuple[str, TextTable]],
) -> str:
    """`tables` has a heading and a table for each section's id."""
    cards = (
        f'<div class="{one.tone}"><h2>{escape(one.title)}</h2><p>{escape(one.detail)}</p></div>'
        for one in findings
    )
    sections = (
        f'<section class="wide" id="{name}"><h2>{escape(heading)}</h2>{_html(table)}</section>'
        for name, (heading, table) in tables.items()
    )
    return part("tables.html").format(
        title=escape(title),
        style=part("page.css"),
        occasion=escape(occasion),
        findings="".join(cards),
        sections="\n".join(sections),
    )


def _html(table: TextTable) -> str:
    def row(tag: str, cells: list[str]) -> str:
        kinds = ["" if k < table.words else "number" for k in range(len(cells))]
        return "<tr>" + "".join(
            f'<{tag} class="{kind}" data-title="{escape(title)}">{escape(cell)}</{tag}>'
            for kind, title, cell in zip(kinds, table.header, cells, strict=True)
        )

    rows = "".join([row("th", table.header), *(row("td", cells) for cells in table.rows)])
    notes = "".join(f'<p class="note">{escape(note)}</p>' for note in table.notes)
    return f'<table class="{"folding" if len(table.header) > 4 else ""}">{rows}</table>{notes}'
