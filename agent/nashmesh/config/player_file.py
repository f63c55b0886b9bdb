"""A player's private file, and the Player that it describes."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from nashmesh.config.documents import Document, Problem, quoted, read_document, require_known
from nashmesh.config.sources import Sources
from nashmesh.config.tables import (
    Bounded,
    Coded,
    Company,
    General,
    Market,
    Name,
    Quadratic,
    validated_by_kind,
)
from nashmesh.errors import InputError
from nashmesh.game.costs import AffineCost, CodeCost
from nashmesh.game.local_set import LocalSet
from nashmesh.game.player import Constraint, Demand, Player, Reading
from nashmesh.settings import BrokerSettings, Positive, Settings, Table


class PlayerFile(Table):
    format: int = 1
    kind: str
    name: Name
    share_decisions: bool = False
    neighbours: dict[Name, Positive] = Field(default_factory=dict)
    solver: Settings = Field(default_factory=Settings)
    broker: BrokerSettings = Field(default_factory=BrokerSettings)

    def build(self, sources: Sources) -> Player:
        """Read its data, load its code, and check that it has a feasible point."""
        player = self._build(sources)
        if self.name in player.neighbours:
            raise Problem((), f"{quoted(self.name)} is listed as its own neighbour")
        player.start()
        return player

    def _build(self, sources: Sources) -> Player:
        raise NotImplementedError

    def _shares(self, own: Company | General) -> bool:
        return self.share_decisions if own.share_decisions is None else own.share_decisions


class RivalledMarket(Market):
    rivals: list[Name] = Field(default_factory=list)


class CompanyFile(PlayerFile):
    kind: Literal["cournot"]
    company: Company
    markets: dict[Name, RivalledMarket]

    def _build(self, sources: Sources) -> Player:
        company = self.company
        require_known(("company", "limits"), "market", company.limits, self.markets)
        labels, size = tuple(company.limits), len(company.limits)
        markets = [self.markets[name] for name in labels]
        slope = np.array([market.slope for market in markets])
        shared = {
            rival: tuple(name for name in labels if rival in self.markets[name].rivals)
            for rival in sorted({rival for market in markets for rival in market.rivals})
        }
        columns = [labels.index(name) for names in shared.values() for name in names]
        intercepts = [market.intercept for market in markets]
        cap = [] if company.max_total is None else [company.max_total]
        return Player(
            name=self.name,
            labels=labels,
            cost=AffineCost(
                Q=np.diag(2 * slope) + 2 * company.quadratic_cost,
                C=np.ascontiguousarray(np.diag(slope)[:, columns]),
                c=sources.uncertain(intercepts, sign=-1.0, shift=company.unit_cost),
            ),
            local=LocalSet(
                lower=np.zeros(size),
                upper=np.array(list(company.limits.values())),
                rows=np.ones((len(cap), size)),
                row_lower=np.full(len(cap), -math.inf),
                row_upper=np.array(cap),
            ),
            constraints={
                name: Constraint("at_most", market.capacity, row)
                for name, market, row in zip(labels, markets, np.eye(size), strict=True)
                if market.capacity is not None
            },
            reads={rival: Reading(names) for rival, names in shared.items()},
            offers=shared,
            dual=self.neighbours,
            demand=Demand(sources.uncertain(intercepts).mean, slope),
            share_decisions=self._shares(company),
        )


class GeneralFile(PlayerFile):
    read_by: list[Name] = Field(default_factory=list)
    constraints: dict[Name, Bounded] = Field(default_factory=dict)

    def _player(
        self, own: General, cost: AffineCost | CodeCost, reads: dict[str, Reading]
    ) -> Player:
        require_known(("player", "uses"), "constraint", own.uses, self.constraints)
        labels = _numbered(range(own.size))
        return Player(
            name=self.name,
            labels=labels,
            cost=cost,
            local=_local_set(own),
            constraints={
                name: Constraint(shared.sense, shared.bound, np.array(own.uses[name]))
                for name, shared in self.constraints.items()
                if name in own.uses
            },
            reads=reads,
            offers=dict.fromkeys(self.read_by, labels),
            dual=self.neighbours,
            share_decisions=self._shares(own),
        )


class QuadraticFile(GeneralFile):
    kind: Literal["quadratic"]
    player: Quadratic

    def _build(self, sources: Sources) -> Player:
        own = self.player
        reads, blocks = {}, [np.zeros((own.size, 0))]
        for name in sorted(own.reads):
            block = np.array(own.C[name])
            needed = np.flatnonzero(block.any(axis=0))
            reads[name] = Reading(_numbered(needed), size=block.shape[1])
            blocks.append(block[:, needed])
        Q = np.array(own.Q)
        C = np.ascontiguousarray(np.hstack(blocks))
        return self._player(own, AffineCost((Q + Q.T) / 2, C, sources.uncertain([own.c])), reads)


class CodedFile(GeneralFile):
    kind: Literal["python"]
    player: Coded

    def _build(self, sources: Sources) -> Player:
        own = self.player
        function, source, digest = sources.function(own)
        cost = CodeCost(
            function,
            source,
            own.params,
            uncertainty=sources.uncertain([own.uncertainty]) if own.uncertainty else None,
            lipschitz=own.lipschitz,
            start=np.array(own.start) if own.start else None,
            digest=digest,
        )
        return self._player(own, cost, dict.fromkeys(sorted(own.reads), Reading()))


def _numbered(indices: Iterable[int]) -> tuple[str, ...]:
    return tuple(str(index + 1) for index in indices)


def _local_set(own: General) -> LocalSet:
    return LocalSet(
        lower=np.array(own.lower or [-math.inf] * own.size),
        upper=np.array(own.upper or [math.inf] * own.size),
        rows=np.array([local.row for local in own.local]).reshape(-1, own.size),
        row_lower=np.array([-math.inf if r.sense == "at_most" else r.bound for r in own.local]),
        row_upper=np.array([math.inf if r.sense == "at_least" else r.bound for r in own.local]),
    )


def is_player_file(document: Document) -> bool:
    return "name" in document and not {"companies", "players"} & document.keys()


def parse_player(document: Document) -> PlayerFile:
    models: dict[str, type[PlayerFile]] = {
        "cournot": CompanyFile,
        "quadratic": QuadraticFile,
        "python": CodedFile,
    }
    return validated_by_kind(models, document)


def load_player(path: Path) -> tuple[Player, Settings, BrokerSettings]:
    """Everything that one agent is given."""
    document = read_document(path)
    try:
        if {"companies", "players"} & document.keys():
            raise InputError("this is a whole game; `nashmesh split` makes a file for each player")
        file = parse_player(document)
        sources = Sources(path.parent)
        secrets = {
            key: str(sources.path(value))
            for key, value in file.broker
            if key.endswith("_file") and value is not None
        }
        return file.build(sources), file.solver, file.broker.overridden(**secrets)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
