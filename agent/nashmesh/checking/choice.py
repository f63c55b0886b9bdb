"""Which central form a game is checked in."""

from nashmesh.checking.central import CentralGame
from nashmesh.checking.curved import CurvedGame
from nashmesh.checking.potential import PotentialGame
from nashmesh.config.game import Game
from nashmesh.errors import InputError


def whole_game(
    game: Game, *, exact: bool = False, samples: int = 2**17
) -> CentralGame | PotentialGame:
    """The potential wherever there is one, since it stays sparse however many share a market."""
    game = game.without_start()
    if game.file.only_sums:
        try:
            return PotentialGame(game.traders)
        except InputError:
            if game.file.kind != "quadratic":  # the one kind whose costs may fail to be convex
                raise
    plain = all(one.local.is_polyhedron and one.has_plain_constraints for one in game.players)
    return (CentralGame if plain else CurvedGame)(game.players, exact=exact, samples=samples)
