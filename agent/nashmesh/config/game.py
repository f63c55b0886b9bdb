"""A whole game, loaded from a file or built in Python."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from nashmesh.config.advice import advice, require_batchable, require_not_too_large, require_room
from nashmesh.config.algorithms import with_algorithm
from nashmesh.config.documents import Document, plain, read_document, validated
from nashmesh.config.game_file import parse_game
from nashmesh.config.kinds.base import GameFile, Graph, PlayerFile
from nashmesh.config.names import shown_name
from nashmesh.config.player_file import is_player_file
from nashmesh.config.sizes import require_few_enough
from nashmesh.config.sources import Sources
from nashmesh.config.topology import edges_from_networkx, is_graph
from nashmesh.config.warm_start import NOT_FOR_NEWTON, WarmStartTable
from nashmesh.errors import InputError
from nashmesh.game.batch import stacked
from nashmesh.game.player import Player
from nashmesh.game.trader import Member, Trader
from nashmesh.settings import Settings

log = logging.getLogger(__name__)

M = TypeVar("M", bound=Member)


class Game:
    """A checked game. The keywords are the tables of a game file.

    Arrays may stand for lists, and a `gradient` may be a function. File names are relative to
    `folder`.

        Game(kind="quadratic", players={"a": {"Q": np.eye(2), "c": [1, -1]}})
    """

    def __init__(self, *, folder: str | Path = ".", **tables: Any) -> None:
        self._read(plain(tables), Path(folder), "")

    @classmethod
    def load(cls, path: str | Path, *, batch: bool = True) -> "Game":
        """Read a TOML or JSON game file. Without `batch`, fewer players are allowed."""
        path = Path(path)
        document = read_document(path, batch=batch)
        if is_player_file(document):
            raise InputError(f"{path}: this is one player's file, for `nashmesh agent`; not a game")
        game = cls.__new__(cls)
        game._read(document, path.parent, f"{path}: ", batch)
        return game

    def _read(self, document: Document, folder: Path, prefix: str, batch: bool = True) -> None:
        self._prefix, self._advised = prefix, False
        self._starts: Mapping[str, WarmStartTable] = {}
        self.sources = Sources(folder.resolve())
        try:
            self.file = parse_game(document, self.sources, batch=batch)
        except InputError as error:
            raise InputError(f"{prefix}{error}") from error

    @cached_property
    def settings(self) -> Settings:
        try:
            return with_algorithm(self.file.solver, self.sources.code)
        except InputError as error:
            raise InputError(f"{self._prefix}solver.algorithm: {error}") from error

    @property
    def names(self) -> list[str]:
        return self.file.names

    @property
    def title(self) -> str | None:
        """The name of its file, if it came from one."""
        return shown_name(Path(self._prefix.removesuffix(": "))) or None

    def private(self, share: bool | None = None) -> list[str]:
        """The players for whom sharing is turned off: by their own table, `share` or the game."""
        usual = self.file.share_decisions if share is None else share
        wishes = ((name, self.file.own_wish(name)) for name in self.names)
        return [name for name, wish in wishes if (usual if wish is None else wish) is False]

    def starting_from(self, starts: Mapping[str, Document]) -> "Game":
        """The same game, with a `[warm_start]` table for each player that `starts` names."""
        if starts.keys().isdisjoint(self.names):
            raise InputError(
                "the result to start from has decisions of none of this game's players"
            )
        game = self._with(self.file)
        game._advised = True  # newton would not take the start
        game._starts = {name: validated(WarmStartTable, one) for name, one in starts.items()}
        return game

    def without_start(self) -> "Game":
        if not self._starts:
            return self
        game = self._with(self.file)
        game._starts = {}
        return game

    def on_graph(self, topology: Any) -> "Game":
        """The same game on another graph: one that `topology` names, or one of NetworkX."""
        file, solver = self.file, self.file.solver
        if is_graph(topology):
            edges = plain({"edges": edges_from_networkx(topology, self.names)})
            file, topology = file.model_copy(update={"graph": validated(Graph, edges)}), None
        elif topology == solver.topology:
            return self
        file = file.model_copy(update={"solver": solver.model_copy(update={"topology": topology})})
        return self._with(file)

    def _with(self, file: GameFile) -> "Game":
        game = Game.__new__(Game)
        game._prefix, game._advised, game._starts = self._prefix, self._advised, self._starts
        game.sources, game.file = self.sources, file
        return game

    @cached_property
    def player_files(self) -> dict[str, PlayerFile]:
        """For the first-order algorithms that read their rivals."""
        return {file.name: file for file in self._first_order_files(tracks=False)}

    def _first_order_files(self, *, tracks: bool) -> Iterator[PlayerFile]:
        try:
            for file in self.file.each_player_file(by_sums=False, tracks=tracks):
                start = self._starts.get(file.name)
                yield file.model_copy(update={"warm_start": start}) if start else file
        except InputError as error:
            raise InputError(f"{self._prefix}{error}") from error

    @cached_property
    def trader_files(self) -> dict[str, PlayerFile]:
        """For `newton`."""
        if self._starts:
            raise InputError(NOT_FOR_NEWTON)
        return self.file.player_files(by_sums=True)

    def files_for(
        self, settings: Settings, *, share: bool | None, usually: bool
    ) -> list[PlayerFile]:
        """Each player's file, for these settings.

        Whether observers see decisions is up to the player's own table, then `share`, then the
        game file, and then `usually`.
        """
        share = next(one for one in (share, self.file.share_decisions, usually) if one is not None)
        changes = {"solver": settings, "share_decisions": share}
        self._advise(settings)
        game = self.on_graph(settings.topology)
        if settings.tracks:
            files: Iterable[PlayerFile] = game._first_order_files(tracks=True)
        else:
            files = (game.trader_files if settings.by_sums else game.player_files).values()
        return [file.model_copy(update=changes) for file in files]

    @cached_property
    def players(self) -> list[Player]:
        """Each player as its own file describes it. This reads CSV files and loads user code."""
        return self._built(self.player_files.values(), PlayerFile.build)

    @cached_property
    def traders(self) -> list[Trader]:
        """The same players, if they meet only in sums."""
        return self._built(self.trader_files.values(), PlayerFile.trader)

    @cached_property
    def trackers(self) -> list[Player]:
        """The same players under `spprg-tracking`."""
        files = self._first_order_files(tracks=True)
        return self._built(files, partial(PlayerFile.build, tracks=True))

    def members(self, settings: Settings, *, batch: bool = False) -> Sequence[Member]:
        """The players in the form that the algorithm needs, on the graph that the settings name."""
        self._advise(settings, batch=batch)
        game = self.on_graph(settings.topology)
        if settings.by_sums:
            return game.traders
        return game.trackers if settings.tracks else game.players

    def nodes(self, settings: Settings, batch: bool = False) -> Sequence[Member]:
        """The `members`; or with `batch`, one trader that holds them all."""
        if not batch:
            require_few_enough(len(self.names), batch=False)
            return self.members(settings)
        require_batchable(settings)
        return [stacked(self.on_graph(settings.topology).traders)]

    def _advise(self, settings: Settings, *, batch: bool = False) -> None:
        require_not_too_large(self.file, settings, batch=batch)
        if not (self._advised or batch):
            require_room(self.file, settings)
            if said := advice(self.file, settings):
                log.warning("%s", said)
                self._advised = True

    def _built(
        self, files: Iterable[PlayerFile], build: Callable[[PlayerFile, Sources], M]
    ) -> list[M]:
        members = []
        for file in files:
            try:
                members.append(build(file, self.sources))
            except InputError as error:
                raise InputError(f"{self._prefix}{file.name}: {error}") from error
        return members

    def __repr__(self) -> str:
        return f"<Game {self.file.kind}, {len(self.names)} players>"
