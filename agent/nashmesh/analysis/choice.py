"""Which central form a game is checked in."""

from nashmesh.analysis.central import CentralGame
from nashmesh.analysis.potential import PotentialGame
from nashmesh.config.game import Game


def whole_game(
    game: Game, *, exact: bool = False, samples: int = 2**17
) -> CentralGame | PotentialGame:
    """The potential wherever there is one, since it stays sparse however many share a market."""
    doubtful = game.file.kind == "quadratic"  # the other kinds of sums are convex as they are built
    if game.file.only_sums and (not doubtful or all(one.cost.convex for one in game.players)):
        return PotentialGame(game.traders)
    return CentralGame(game.players, exact=exact, samples=samples)
