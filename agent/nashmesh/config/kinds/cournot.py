"""`kind = "cournot"`: companies sell in markets whose prices fall with what is sold."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from nashmesh.config.data_copies import copy_data
from nashmesh.config.documents import Document, require_known
from nashmesh.config.kinds.base import CopyOptions, GameFile, Part, PlayerFile
from nashmesh.config.laws import Law
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_VARIABLES, Bound, Name, NonNegative, Number
from nashmesh.game.costs import AffineCost
from nashmesh.game.local_set import LocalSet
from nashmesh.game.player import Constraint, Demand, Dependency, Player
from nashmesh.game.trader import Stake, Total, Trader
from nashmesh.settings import Table


class CournotMarket(Table):
    capacity: NonNegative | None = None
    slope: NonNegative
    intercept: Law

    @model_validator(mode="after")
    def _one_intercept(self) -> Self:
        if self.intercept.size != 1:
            raise ValueError("intercept must be one value, not a vector")
        return self


class Company(Table):
    unit_cost: Number
    quadratic_cost: NonNegative = 0.0
    fixed_cost: Number = 0.0
    max_total: NonNegative | None = None
    limits: Annotated[
        dict[Name, Annotated[Bound, Field(ge=0)]], Field(min_length=1, max_length=MAX_VARIABLES)
    ]
    share_decisions: bool | None = None


class RivalledMarket(CournotMarket):
    rivals: list[Name] = Field(default_factory=list)


class CompanyFile(PlayerFile):
    kind: Literal["cournot"]
    company: Company
    markets: dict[Name, RivalledMarket]

    def pack(self, document: Document, options: CopyOptions) -> None:
        tables = document["markets"]
        laws = [(one.intercept, tables[name]["intercept"]) for name, one in self.markets.items()]
        copy_data(laws, options.sources, options.folder)

    def _build(self, sources: Sources) -> Player:
        alone = self._alone(sources)
        assert alone.demand is not None and isinstance(alone.cost, AffineCost)
        labels, slope = alone.labels, alone.demand.slope
        shared = {
            rival: tuple(name for name in labels if rival in self.markets[name].rivals)
            for rival in sorted({rival for name in labels for rival in self.markets[name].rivals})
        }
        columns = [labels.index(name) for names in shared.values() for name in names]
        return replace(
            alone,
            cost=AffineCost(
                Q=np.diag(2 * slope) + alone.cost.Q,
                C=np.ascontiguousarray(np.diag(slope)[:, columns]),
                c=alone.cost.c,
            ),
            reads={rival: Dependency(names) for rival, names in shared.items()},
            offers=shared,
            dual=self.neighbours,
        )

    def _trader(self, sources: Sources) -> Trader:
        alone = self._alone(sources)
        stakes = {}
        for name, row in zip(alone.labels, np.eye(alone.size), strict=True):
            market = self.markets[name]
            stake = Stake.single(Total.limited(alone.constraints.get(name), market.slope), row)
            stakes[name] = stake if self.tree else replace(stake, users=len({*market.rivals}) + 1)
        return Trader.of(alone, stakes)

    def _alone(self, sources: Sources) -> Player:
        """The company without its rivals, and without the slopes in its cost."""
        company = self.company
        require_known(("company", "limits"), "market", company.limits, self.markets)
        labels, size = tuple(company.limits), len(company.limits)
        markets = [self.markets[name] for name in labels]
        slope = np.array([market.slope for market in markets])
        intercepts = [market.intercept for market in markets]
        cap = [] if company.max_total is None else [company.max_total]
        return Player(
            name=self.name,
            labels=labels,
            cost=AffineCost(
                Q=np.full((size, size), 2 * company.quadratic_cost),
                C=np.zeros((size, 0)),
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
            demand=Demand(sources.uncertain(intercepts).mean, slope),
            share_decisions=self._shares(company.share_decisions),
        )


class CournotGame(GameFile):
    kind: Literal["cournot"]
    markets: Annotated[dict[Name, CournotMarket], Field(min_length=1)]
    companies: Annotated[dict[Name, Company], Field(min_length=1)]

    @property
    def names(self) -> list[str]:
        return list(self.companies)

    def own_wish(self, player: str) -> bool | None:
        return self.companies[player].share_decisions

    @property
    def only_sums(self) -> bool:
        return True

    def stakes(self) -> Mapping[str, Sequence[str]]:
        return {name: list(company.limits) for name, company in self.companies.items()}

    def _check(self) -> None:
        for name, company in self.companies.items():
            require_known(("companies", name, "limits"), "market", company.limits, self.markets)

    @cached_property
    def sellers(self) -> dict[str, list[str]]:
        sellers: dict[str, list[str]] = {name: [] for name in self.markets}
        for name, company in self.companies.items():
            for market in company.limits:
                sellers[market].append(name)
        return sellers

    def _parts(self, by_sums: bool) -> Iterator[Part]:
        sellers = {} if by_sums else self.sellers
        for name, company in self.companies.items():
            markets = {
                market: RivalledMarket.model_construct(
                    **dict(self.markets[market]),
                    rivals=[rival for rival in sellers.get(market, ()) if rival != name],
                )
                for market in company.limits
            }
            yield name, CompanyFile, {"company": company, "markets": markets}
