"""From a player's private file to the player that it describes."""

from collections.abc import Callable, Mapping
from pathlib import Path

from nashmesh.config.algorithms import with_algorithm
from nashmesh.config.documents import Document, read_document, validated
from nashmesh.config.kinds.base import PlayerFile
from nashmesh.config.sources import Sources
from nashmesh.config.tables import validated_by_kind
from nashmesh.config.warm_start import WarmStartTable
from nashmesh.data.files import naming
from nashmesh.errors import InputError
from nashmesh.game.trader import Member
from nashmesh.lazy import Lazy
from nashmesh.settings import BrokerSettings, Settings

MODELS: Lazy[type[PlayerFile]] = Lazy(
    {
        "cournot": "config.kinds.cournot:CompanyFile",
        "quadratic": "config.kinds.general:QuadraticFile",
        "python": "config.kinds.general:CodedFile",
        "market": "config.kinds.market:MarketPlayerFile",
    }
)
_ONLY_IN_GAMES = {"companies", "players", "player_table"}


def is_player_file(document: Document) -> bool:
    return "name" in document and not _ONLY_IN_GAMES & document.keys()


def parse_player(document: Document) -> PlayerFile:
    return validated_by_kind(MODELS, document)


def load_player(
    path: Path,
    adjust: Callable[[Settings], Settings] = lambda own: own,
    starts: Mapping[str, Document] | None = None,
) -> tuple[Member, Settings, BrokerSettings]:
    """Everything that one agent is given. `adjust` puts flags on top of its settings.

    `starts` has the `[warm_start]` table of each player of an earlier result.
    """
    file, sources, settings, broker = open_player(path, adjust)
    with naming(path):
        if starts is not None:
            if file.name not in starts:
                raise InputError(f"the result to start from has no decisions of {file.name}")
            start = validated(WarmStartTable, starts[file.name])
            file = file.model_copy(update={"warm_start": start})
        return file.member(sources, settings), settings, broker


def open_player(
    path: Path, adjust: Callable[[Settings], Settings] = lambda own: own
) -> tuple[PlayerFile, Sources, Settings, BrokerSettings]:
    """The same before the player is built, for an agent that builds it for each slot."""
    document = read_document(path)
    with naming(path):
        if _ONLY_IN_GAMES & document.keys():
            raise InputError("this is a whole game; `nashmesh split` makes a file for each player")
        file = parse_player(document)
        sources = Sources(path.parent)
        secrets = {
            key: str(sources.path(value))
            for key, value in file.broker
            if key.endswith("_file") and value is not None
        }
        settings = with_algorithm(adjust(file.solver), sources.code)
        if settings.topology != file.solver.topology:
            raise InputError("a player's file names its neighbours: give --topology to `split`")
        return file, sources, settings, file.broker.overridden(**secrets)
