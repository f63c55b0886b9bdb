"""Small market games for tests."""

import nashmesh
from support import ROOT

STORED = ROOT / "tests" / "games" / "markets"


def game(players, markets=None, **top):
    return nashmesh.Game(kind="market", markets=markets or {"grid": {}}, players=players, **top)


def solved(players, markets=None, **top):
    solution = nashmesh.solve(game(players, markets, **top))
    assert solution.converged and solution.iterations <= 40
    return solution


def alone(devices, price, **top):
    """The solution of one player, "me", who takes the prices given."""
    return solved({"me": devices}, {"grid": {"price": price}}, periods=len(price), **top)


def load_of(folder, power, **top):
    """What a load with this `power` draws."""
    (trader,) = game({"me": {"load": {"power": power}}}, folder=folder, **top).traders
    return trader.stakes["grid"].offset.tolist()
