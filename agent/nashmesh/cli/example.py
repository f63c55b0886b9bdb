"""`nashmesh example`"""

import sys
from pathlib import Path

import click

from nashmesh import examples
from nashmesh.config.tables import MAX_CONSTRAINTS, MAX_PLAYERS
from nashmesh.errors import InputError


@click.command("example")
@click.argument("name", required=False)
@click.option(
    "--companies", type=click.IntRange(1, MAX_PLAYERS), default=20, help="For cournot (20)."
)
@click.option(
    "--markets", type=click.IntRange(1, MAX_CONSTRAINTS), default=7, help="For cournot (7)."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="For cournot (0).")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write the game and its data here.",
)
def command(name: str | None, companies: int, markets: int, seed: int, out: Path | None) -> None:
    """Print a commented game file. Without NAME, list the examples."""
    if name is None:
        for known, summary in (examples.SUMMARIES | examples.CODE).items():
            print(f"{known:<15}{summary}")
        return
    name = examples.canonical(name)
    text = (
        examples.random_market(companies, markets, seed)
        if name == "cournot"
        else examples.game_text(name)
    )
    files = examples.data_files(name)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        files = {examples.file_name(name): text, **files}
    elif sys.stdout.isatty() and files:
        print(f"{text}\n# To get its data too:  nashmesh example {name} --out DIR")
        return
    targets = {(out or Path()) / file: content.encode() for file, content in files.items()}
    for path, content in targets.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path} exists and differs; move it away, or choose another --out")
    for path, content in targets.items():
        path.write_bytes(content)
        print(f"wrote {path}", file=sys.stderr)
    if not out:
        sys.stdout.buffer.write(text.encode())
