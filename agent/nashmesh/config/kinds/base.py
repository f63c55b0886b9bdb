"""What the files of all kinds have in common, and what a kind must supply."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, PlainValidator

from nashmesh.config.documents import Document, DocumentError, require_known
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_MAGNITUDE, Name
from nashmesh.config.topology import edges_of
from nashmesh.config.tree import free_tree, tree_within
from nashmesh.config.warm_start import NOT_FOR_NEWTON, WarmStartTable
from nashmesh.errors import InputError
from nashmesh.game.player import Player
from nashmesh.game.tracking import tracking
from nashmesh.game.trader import Member, Place, Trader
from nashmesh.settings import BrokerSettings, Positive, Settings, Table
from nashmesh.words import quoted


class CopyOptions(NamedTuple):
    """Where a player's data and code come from, and the folder beside its file that gets them."""

    sources: Sources
    folder: Path
    copy_code: bool


class TreeTable(Table):
    """A player's place in the tree of `newton`. Its other `neighbours` are its children."""

    parent: Name | None = None


class PlayerFile(Table):
    format: int = 1
    kind: str
    name: Name
    share_decisions: bool = False
    neighbours: dict[Name, Positive] = Field(default_factory=dict)
    tree: TreeTable | None = None
    lists_rivals: bool = True
    """False in a file that was split for `spprg-tracking`."""
    warm_start: WarmStartTable | None = None
    solver: Settings = Field(default_factory=Settings)
    broker: BrokerSettings = Field(default_factory=BrokerSettings)

    def member(self, sources: Sources, settings: Settings) -> Member:
        if settings.by_sums:
            return self.trader(sources)
        return self.build(sources, tracks=settings.tracks)

    def build(self, sources: Sources, *, tracks: bool = False) -> Player:
        """Read its data, load its code, and check that it has a feasible point."""
        if self.tree is not None or not (self.lists_rivals or tracks):
            raise InputError(
                f"this file was split for {'newton' if self.tree else 'spprg-tracking'}, "
                "and names no rivals: "
                "for another algorithm, split the game again with --algorithm"
            )
        player = tracking(self._build(sources)) if tracks else self._build(sources)
        if self.warm_start:
            player = self.warm_start.applied_to(player)
        self._check_links(player)
        player.start()
        return player

    def trader(self, sources: Sources) -> Trader:
        """The same player as one who meets the others only in sums."""
        if self.warm_start:
            raise InputError(NOT_FOR_NEWTON)
        if not self.lists_rivals:
            raise InputError("this file was split for spprg-tracking: for newton, split again")
        if self.tree and self.tree.parent:
            require_known(("tree", "parent"), "neighbour", [self.tree.parent], self.neighbours)
        trader = replace(
            self._trader(sources),
            neighbours=tuple(sorted(self.neighbours)),
            place=Place(self.tree.parent) if self.tree else None,
        )
        self._check_links(trader)
        return trader

    def pack(self, document: Document, options: CopyOptions) -> None:
        """Copy its data and code, and make `document`, which is this file, refer to the copies."""
        raise NotImplementedError

    def _build(self, sources: Sources) -> Player:
        raise NotImplementedError

    def _trader(self, sources: Sources) -> Trader:
        """Without its links. Raises InputError if it meets others in more than sums."""
        raise NotImplementedError

    def _check_links(self, player: Member) -> None:
        if self.name in player.neighbours:
            raise DocumentError((), f"{quoted(self.name)} is listed as its own neighbour")

    def _shares(self, own_wish: bool | None) -> bool:
        return self.share_decisions if own_wish is None else own_wish


Part = tuple[str, type[PlayerFile], dict[str, Any]]
"""A player's name, the model of its file, and that file's own tables."""


def _edge(value: object) -> tuple[str, str, float]:
    match value:
        case [str(one), str(other)]:
            return one, other, 1.0
        case [str(one), str(other), int(weight) | float(weight)]:
            if isinstance(weight, bool) or not 0 < weight <= MAX_MAGNITUDE:
                raise ValueError(f"an edge's weight must be a positive number, not {weight}")
            return one, other, float(weight)
    raise ValueError('an edge is written ["a", "b"], or ["a", "b", weight]')


class Graph(Table):
    edges: list[Annotated[tuple[str, str, float], PlainValidator(_edge)]] | None = None


class GameFile(Table):
    format: int = 1
    kind: str
    share_decisions: bool | None = None
    solver: Settings = Field(default_factory=Settings)
    graph: Graph = Field(default_factory=Graph)

    @property
    def names(self) -> list[str]:
        raise NotImplementedError

    @property
    def only_sums(self) -> bool:
        """Whether the players meet in nothing but sums, as `newton` needs."""
        raise NotImplementedError

    def weight_of(self, player: str) -> float:
        """What the player's cost is multiplied by, so that it faces λ / weight."""
        return 1.0

    def own_wish(self, player: str) -> bool | None:
        """The `share_decisions` of the player's own table."""
        return None

    def completed(self, sources: Sources) -> Self:
        """The game, with the parts that are in other files read in."""
        return self

    def check(self) -> None:
        """Raises DocumentError where the tables do not fit together."""
        self._check()
        if self.solver.root:
            require_known(
                ("solver", "root"), "player", [self.solver.root], dict.fromkeys(self.names)
            )
        self._dual_graph()

    def player_files(self, by_sums: bool = False) -> dict[str, PlayerFile]:
        """What each player is told."""
        return {file.name: file for file in self.each_player_file(by_sums=by_sums)}

    def each_player_file(self, *, by_sums: bool, tracks: bool = False) -> Iterator[PlayerFile]:
        links, places = self._tree() if by_sums else (self._dual_graph(), {})
        for name, model, own in self._tracking_parts() if tracks else self._parts(by_sums):
            yield model(
                kind=self.kind,
                name=name,
                share_decisions=bool(self.share_decisions),
                neighbours=links[name],
                tree=places.get(name),
                lists_rivals=not tracks,
                solver=self.solver,
                **own,
            )

    def stakes(self) -> Mapping[str, Sequence[str]]:
        """For each player, the markets or constraints that it uses."""
        raise NotImplementedError

    def _check(self) -> None:
        raise NotImplementedError

    def _parts(self, by_sums: bool) -> Iterator[Part]:
        """With `by_sums`, no part names another player."""
        raise NotImplementedError

    def _tracking_parts(self) -> Iterator[Part]:
        return self._parts(by_sums=True)

    def _tree(self) -> tuple[dict[str, dict[str, float]], dict[str, TreeTable]]:
        stakes, root = self.stakes(), self.solver.root
        if self.graph.edges is None and self.solver.topology is None:
            parents = free_tree(stakes, root)
        else:
            parents = tree_within(self._dual_graph(), stakes, root)
        links: dict[str, dict[str, float]] = {name: {} for name in parents}
        for child, parent in parents.items():
            if parent is not None:
                links[child][parent] = links[parent][child] = 1.0
        return links, {name: TreeTable(parent=parent) for name, parent in parents.items()}

    def _dual_graph(self) -> dict[str, dict[str, float]]:
        names = self.names
        dual: dict[str, dict[str, float]] = {name: {} for name in names}
        edges = self.graph.edges
        if edges is None or self.solver.topology:
            edges = edges_of(self.solver.topology or "ring", names)
        for index, (one, other, weight) in enumerate(edges):
            place = ("graph", "edges", index)
            require_known(place, "player", (one, other), dual)
            if one == other:
                raise DocumentError(place, f"joins {quoted(one)} to itself")
            if dual[one].get(other, weight) != weight:
                raise DocumentError(place, "repeats an earlier edge with another weight")
            dual[one][other] = dual[other][one] = weight
        reached, frontier = {names[0]}, [names[0]]
        while frontier:
            fresh = dual[frontier.pop()].keys() - reached
            reached |= fresh
            frontier += fresh
        if cut_off := [quoted(name) for name in names if name not in reached]:
            some = ", ".join(cut_off[:5]) + (", ..." if len(cut_off) > 5 else "")
            raise DocumentError(
                ("graph", "edges"),
                f"the graph is not connected: no path leads from {quoted(names[0])} to {some}",
            )
        return dual
