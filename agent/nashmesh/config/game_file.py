"""A whole game's file: its tables, their cross-references, and each player's part of it."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import Field, PlainValidator

from nashmesh.config.documents import Document, Problem, quoted, require_known
from nashmesh.config.player_file import (
    CodedFile,
    CompanyFile,
    PlayerFile,
    QuadraticFile,
    RivalledMarket,
)
from nashmesh.config.tables import (
    MAX_CONSTRAINTS,
    MAX_MAGNITUDE,
    MAX_PLAYERS,
    Bounded,
    Coded,
    Company,
    General,
    Market,
    Name,
    Quadratic,
    validated_by_kind,
)
from nashmesh.settings import Settings, Table

G = TypeVar("G", bound=General)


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
    def members(self) -> Mapping[str, Company | General]:
        raise NotImplementedError

    def player_files(self) -> dict[str, PlayerFile]:
        """What each player is told. Raises Problem where the tables do not fit together."""
        dual = self._dual_graph()
        return {
            name: model(
                kind=self.kind,
                name=name,
                share_decisions=bool(self.share_decisions),
                neighbours=dual[name],
                solver=self.solver,
                **own,
            )
            for name, model, own in self._parts()
        }

    def _parts(self) -> Iterator[tuple[str, type[PlayerFile], dict[str, Any]]]:
        raise NotImplementedError

    def _dual_graph(self) -> dict[str, dict[str, float]]:
        names = list(self.members)
        dual: dict[str, dict[str, float]] = {name: {} for name in names}
        edges = self.graph.edges
        if edges is None:
            ring = list(zip(names, names[1:] + names[:1], strict=True))
            edges = [(one, other, 1.0) for one, other in (ring if len(ring) > 2 else ring[:-1])]
        for index, (one, other, weight) in enumerate(edges):
            place = ("graph", "edges", index)
            require_known(place, "player", (one, other), dual)
            if one == other:
                raise Problem(place, f"joins {quoted(one)} to itself")
            if dual[one].get(other, weight) != weight:
                raise Problem(place, "repeats an earlier edge with another weight")
            dual[one][other] = dual[other][one] = weight
        reached, frontier = {names[0]}, [names[0]]
        while frontier:
            fresh = dual[frontier.pop()].keys() - reached
            reached |= fresh
            frontier += fresh
        if cut_off := [quoted(name) for name in names if name not in reached]:
            some = ", ".join(cut_off[:5]) + (", ..." if len(cut_off) > 5 else "")
            raise Problem(
                ("graph", "edges"),
                f"the graph is not connected: no path leads from {quoted(names[0])} to {some}",
            )
        return dual


class CournotGame(GameFile):
    kind: Literal["cournot"]
    markets: Annotated[dict[Name, Market], Field(min_length=1)]
    companies: Annotated[dict[Name, Company], Field(min_length=1)]

    @property
    def members(self) -> Mapping[str, Company]:
        return self.companies

    @cached_property
    def sellers(self) -> dict[str, list[str]]:
        sellers: dict[str, list[str]] = {name: [] for name in self.markets}
        for name, company in self.companies.items():
            require_known(("companies", name, "limits"), "market", company.limits, self.markets)
            for market in company.limits:
                sellers[market].append(name)
        return sellers

    def _parts(self) -> Iterator[tuple[str, type[PlayerFile], dict[str, Any]]]:
        sellers = self.sellers
        for name, company in self.companies.items():
            markets = {
                market: RivalledMarket.model_construct(
                    **dict(self.markets[market]),
                    rivals=[rival for rival in sellers[market] if rival != name],
                )
                for market in company.limits
            }
            yield name, CompanyFile, {"company": company, "markets": markets}


class GeneralGame(GameFile, Generic[G]):
    constraints: dict[Name, Bounded] = Field(default_factory=dict)
    players: Annotated[dict[Name, G], Field(min_length=1)]

    @property
    def members(self) -> Mapping[str, G]:
        return self.players

    def _parts(self) -> Iterator[tuple[str, type[PlayerFile], dict[str, Any]]]:
        read_by: dict[str, list[str]] = {name: [] for name in self.players}
        for name, player in self.players.items():
            self._check_references(name, player)
            for other in player.reads:
                read_by[other].append(name)
        self._check_unused_constraints()
        for name, player in self.players.items():
            used = {constraint: self.constraints[constraint] for constraint in player.uses}
            model = QuadraticFile if isinstance(player, Quadratic) else CodedFile
            yield name, model, {"player": player, "constraints": used, "read_by": read_by[name]}

    def _check_references(self, name: str, player: General) -> None:
        require_known(("players", name, "uses"), "constraint", player.uses, self.constraints)
        matrices = player.C if isinstance(player, Quadratic) else {}
        place = ("players", name, "C" if matrices else "depends_on")
        require_known(place, "player", matrices or player.reads, self.players)
        if name in (matrices or player.reads):
            raise Problem(place, "must name other players only")
        for other, matrix in matrices.items():
            if len(matrix[0]) != (size := self.players[other].size):
                raise Problem(
                    (*place, other),
                    f"has {len(matrix[0])} column(s), but {quoted(other)} has {size} variable(s)",
                )

    def _check_unused_constraints(self) -> None:
        used = {name for player in self.players.values() for name in player.uses}
        for name, shared in self.constraints.items():
            too_low = shared.bound < 0 and shared.sense != "at_least"
            too_high = shared.bound > 0 and shared.sense != "at_most"
            if name not in used and (too_low or too_high):
                raise Problem(("constraints", name), "no player uses it, so it cannot be met")


class QuadraticGame(GeneralGame[Quadratic]):
    kind: Literal["quadratic"]


class CodedGame(GeneralGame[Coded]):
    kind: Literal["python"]


def parse_game(document: Document) -> GameFile:
    limits = dict.fromkeys(("players", "companies"), MAX_PLAYERS)
    limits |= dict.fromkeys(("constraints", "markets"), MAX_CONSTRAINTS)
    for key, limit in limits.items():
        if isinstance(document.get(key), dict) and len(document[key]) > limit:
            raise Problem((key,), f"there are {len(document[key])}; the limit is {limit}")
    models: dict[str, type[GameFile]] = {
        "cournot": CournotGame,
        "quadratic": QuadraticGame,
        "python": CodedGame,
    }
    return validated_by_kind(models, document)
