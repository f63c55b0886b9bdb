"""From a document to a checked game file of its kind."""

from nashmesh.config.documents import Document, DocumentError
from nashmesh.config.kinds.base import GameFile
from nashmesh.config.kinds.cournot import CournotGame
from nashmesh.config.kinds.general import CodedGame, QuadraticGame
from nashmesh.config.kinds.market import MarketGame
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_CONSTRAINTS, MAX_PLAYERS, validated_by_kind


def parse_game(document: Document, sources: Sources) -> GameFile:
    limits = dict.fromkeys(("players", "companies"), MAX_PLAYERS)
    limits |= dict.fromkeys(("constraints", "markets"), MAX_CONSTRAINTS)
    for key, limit in limits.items():
        if isinstance(document.get(key), dict) and len(document[key]) > limit:
            raise DocumentError((key,), f"there are {len(document[key])}; the limit is {limit}")
    models: dict[str, type[GameFile]] = {
        "cournot": CournotGame,
        "quadratic": QuadraticGame,
        "python": CodedGame,
        "market": MarketGame,
    }
    file = validated_by_kind(models, document).completed(sources)
    file.check()
    return file
