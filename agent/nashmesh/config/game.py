"""A whole game, loaded from a file or built in Python."""

from functools import cached_property
from pathlib import Path
from typing import Any

from nashmesh.config.documents import Document, plain, read_document
from nashmesh.config.game_file import parse_game
from nashmesh.config.player_file import PlayerFile, is_player_file
from nashmesh.config.sources import Sources
from nashmesh.errors import InputError
from nashmesh.game.player import Player
from nashmesh.settings import Settings


class Game:
    """A checked game. The keywords are the tables of a game file.

    Arrays may stand for lists, and a `gradient` may be a function. File names are relative to
    `folder`.

        Game(kind="quadratic", players={"a": {"Q": np.eye(2), "c": [1, -1]}})
    """

    def __init__(self, *, folder: str | Path = ".", **tables: Any) -> None:
        self._read(plain(tables), Path(folder), "")

    @classmethod
    def load(cls, path: str | Path) -> "Game":
        """Read a TOML or JSON game file."""
        path = Path(path)
        document = read_document(path)
        if is_player_file(document):
            raise InputError(f"{path}: this is one player's file, for `nashmesh agent`; not a game")
        game = cls.__new__(cls)
        game._read(document, path.parent, f"{path}: ")
        return game

    def _read(self, document: Document, folder: Path, prefix: str) -> None:
        self._prefix = prefix
        self.sources = Sources(folder.resolve())
        try:
            self.file = parse_game(document)
            self.player_files = self.file.player_files()
        except InputError as error:
            raise InputError(f"{prefix}{error}") from error

    @property
    def settings(self) -> Settings:
        return self.file.solver

    @property
    def names(self) -> list[str]:
        return list(self.player_files)

    def files_for(
        self, settings: Settings, *, share: bool | None, usually: bool
    ) -> list[PlayerFile]:
        """Each player's file, for these settings.

        Whether observers see decisions is up to the player's own table, then `share`, then the
        game file, and then `usually`.
        """
        share = next(one for one in (share, self.file.share_decisions, usually) if one is not None)
        changes = {"solver": settings, "share_decisions": share}
        return [file.model_copy(update=changes) for file in self.player_files.values()]

    @cached_property
    def players(self) -> list[Player]:
        """Each player as its own file describes it. This reads CSV files and loads user code."""
        players = []
        for name, file in self.player_files.items():
            try:
                players.append(file.build(self.sources))
            except InputError as error:
                raise InputError(f"{self._prefix}{name}: {error}") from error
        return players

    def __repr__(self) -> str:
        return f"<Game {self.file.kind}, {len(self.player_files)} players>"
