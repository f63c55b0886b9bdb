"""Profits in a Cournot game. They need the costs, so only whoever has the game file sees them."""

from nashmesh.config.game import Game
from nashmesh.config.kinds.cournot import CournotGame
from nashmesh.results import Result


def expected_profits(game: Game, result: Result) -> dict[str, float] | None:
    file = game.file
    if not isinstance(file, CournotGame):
        return None
    sales = {
        name: dict(zip(company.limits, result.players[name].x, strict=True))
        for name, company in file.companies.items()
    }
    prices = {
        name: float(game.sources.uncertain([market.intercept]).mean[0])
        - market.slope * sum(sales[seller][name] for seller in file.sellers[name])
        for name, market in file.markets.items()
    }
    profits = {}
    for name, company in file.companies.items():
        total = sum(sales[name].values())
        cost = company.fixed_cost + company.unit_cost * total + company.quadratic_cost * total**2
        profits[name] = sum(prices[market] * sold for market, sold in sales[name].items()) - cost
    return profits
