"""From a document to a checked game file of its kind."""

from collections import Counter

from nashmesh.config.documents import Document, DocumentError, validated
from nashmesh.config.kinds.base import GameFile
from nashmesh.config.kinds.cournot import CournotGame
from nashmesh.config.kinds.general import CodedGame, QuadraticGame
from nashmesh.config.kinds.market import MarketGame
from nashmesh.config.kinds.market_tables import PlayerTable
from nashmesh.config.sizes import require_few_enough
from nashmesh.config.sources import Sources
from nashmesh.config.tables import MAX_CONSTRAINTS, validated_by_kind


def parse_game(document: Document, sources: Sources, *, batch: bool = True) -> GameFile:
    """Without `batch`, fewer players are allowed."""
    sizes = Counter({key: len(one) for key, one in document.items() if isinstance(one, dict)})
    for key in ("constraints", "markets"):
        if sizes[key] > MAX_CONSTRAINTS:
            raise DocumentError((key,), f"there are {sizes[key]}; the limit is {MAX_CONSTRAINTS}")
    require_few_enough(
        sizes["players"] + sizes["companies"] + _rows(document, sources), batch=batch
    )
    models: dict[str, type[GameFile]] = {
        "cournot": CournotGame,
        "quadratic": QuadraticGame,
        "python": CodedGame,
        "market": MarketGame,
    }
    file = validated_by_kind(models, document).completed(sources)
    file.check()
    return file


def _rows(document: Document, sources: Sources) -> int:
    """How many players its table has."""
    if document.get("kind") != "market" or "player_table" not in document:
        return 0
    from nashmesh.config.player_tables import sheet_of

    table = validated(PlayerTable, document["player_table"], ("player_table",))
    return len(sheet_of(table.file, table, sources).rows)
