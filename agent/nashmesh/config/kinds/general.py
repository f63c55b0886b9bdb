"""`kind = "quadratic"` and `kind = "python"`: any variables, under named shared constraints."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Generic, Literal, TypeVar

import numpy as np
from pydantic import Field

from nashmesh.config.code import carried
from nashmesh.config.data_copies import copy_data
from nashmesh.config.documents import Document, DocumentError, require_known
from nashmesh.config.kinds.base import CopyOptions, GameFile, Part, PlayerFile
from nashmesh.config.kinds.general_tables import Coded, General, Quadratic
from nashmesh.config.sources import Sources
from nashmesh.config.tables import Bounded, Name
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost, CodeCost, Cost, Differentiated, UserFunction
from nashmesh.game.local_set import LocalSet
from nashmesh.game.player import Constraint, Dependency, Player
from nashmesh.game.trader import Stake, Total, Trader
from nashmesh.words import quoted

G = TypeVar("G", bound=General)
_USE_ANOTHER = "so newton does not apply: use --algorithm spprg-edge"


class GeneralFile(PlayerFile):
    read_by: list[Name] = Field(default_factory=list)
    constraints: dict[Name, Bounded] = Field(default_factory=dict)

    def _player(self, own: General, cost: Cost, reads: dict[str, Dependency]) -> Player:
        require_known(("player", "uses"), "constraint", own.uses, self.constraints)
        numbers = _numbered(range(own.size))
        return Player(
            name=self.name,
            labels=tuple(own.variables or numbers),
            cost=cost,
            local=_local_set(own),
            constraints={
                name: Constraint(shared.sense, shared.bound, np.array(own.uses[name]))
                for name, shared in self.constraints.items()
                if name in own.uses
            },
            reads=reads,
            offers=dict.fromkeys(self.read_by, numbers),
            dual=self.neighbours,
            share_decisions=self._shares(own.share_decisions),
            numbered=True,
        )


class QuadraticFile(GeneralFile):
    kind: Literal["quadratic"]
    player: Quadratic

    def pack(self, document: Document, options: CopyOptions) -> None:
        copy_data([(self.player.c, document["player"]["c"])], options.sources, options.folder)

    def _trader(self, sources: Sources) -> Trader:
        player = self._build(sources)
        if player.reads:
            other = quoted(min(player.reads))
            raise InputError(f"its cost reads the decision of {other} (C), {_USE_ANOTHER}")
        if not player.cost.convex:
            raise InputError("its cost is not convex: Q has a negative eigenvalue")
        stakes = {
            name: Stake.single(Total.limited(one), one.row)
            for name, one in player.constraints.items()
        }
        return Trader.of(player, stakes)

    def _build(self, sources: Sources) -> Player:
        own = self.player
        reads, blocks = {}, [np.zeros((own.size, 0))]
        for name in sorted(own.reads):
            block = np.array(own.C[name])
            needed = np.flatnonzero(block.any(axis=0))
            reads[name] = Dependency(_numbered(needed), size=block.shape[1])
            blocks.append(block[:, needed])
        Q = np.array(own.Q)
        Q = np.diag(Q) if Q.ndim == 1 else (Q + Q.T) / 2
        C = np.ascontiguousarray(np.hstack(blocks))
        return self._player(own, AffineCost(Q, C, sources.uncertain([own.c]), _start(own)), reads)


class CodedFile(GeneralFile):
    kind: Literal["python"]
    player: Coded

    def pack(self, document: Document, options: CopyOptions) -> None:
        own, table, (sources, folder, copy_code) = self.player, document["player"], options
        copy_data([(own.uncertainty, table.get("uncertainty"))], sources, folder)
        table.pop("python_path", None)
        for key, reference in own.functions.items():
            table[key], path = carried(
                reference, own.python_path, sources.code, folder if copy_code else None
            )
            if path != ".":
                table["python_path"] = path

    def _trader(self, sources: Sources) -> Trader:
        raise InputError(f"its cost is Python code, {_USE_ANOTHER}")

    def _build(self, sources: Sources) -> Player:
        own = self.player
        functions, digests = {}, []
        for key, reference in own.functions.items():
            function, source, digest = sources.code.function(reference, own.python_path)
            functions[key] = UserFunction(function, source, own.params)
            digests.append(digest)
        local = _local_set(own)
        cost = CodeCost(
            functions.get("gradient"),
            Differentiated(functions["cost"], local.lower, local.upper) if own.cost else None,
            own.params,
            uncertainty=sources.uncertain([own.uncertainty]) if own.uncertainty else None,
            lipschitz=own.lipschitz,
            start=_start(own),
            digest=digests[0],
        )
        return self._player(own, cost, dict.fromkeys(sorted(own.reads), Dependency()))


def _numbered(indices: Iterable[int]) -> tuple[str, ...]:
    return tuple(str(index + 1) for index in indices)


def _start(own: General) -> Array | None:
    return np.array(own.start) if own.start else None


def _local_set(own: General) -> LocalSet:
    return LocalSet(
        lower=np.array(own.lower or [-math.inf] * own.size),
        upper=np.array(own.upper or [math.inf] * own.size),
        rows=np.array([local.row for local in own.local]).reshape(-1, own.size),
        row_lower=np.array([local.lower for local in own.local]),
        row_upper=np.array([local.upper for local in own.local]),
    )


class GeneralGame(GameFile, Generic[G]):
    constraints: dict[Name, Bounded] = Field(default_factory=dict)
    players: Annotated[dict[Name, G], Field(min_length=1)]

    @property
    def names(self) -> list[str]:
        return list(self.players)

    @property
    def only_sums(self) -> bool:
        return self.kind == "quadratic" and not any(one.reads for one in self.players.values())

    def stakes(self) -> Mapping[str, Sequence[str]]:
        return {name: list(player.uses) for name, player in self.players.items()}

    def _check(self) -> None:
        for name, player in self.players.items():
            self._check_references(name, player)
        self._check_unused_constraints()

    def _parts(self, by_sums: bool) -> Iterator[Part]:
        read_by: dict[str, list[str]] = {name: [] for name in self.players}
        for name, player in self.players.items():
            for other in player.reads:
                read_by[other].append(name)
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
            raise DocumentError(place, "must name other players only")
        for other, matrix in matrices.items():
            if len(matrix[0]) != (size := self.players[other].size):
                raise DocumentError(
                    (*place, other),
                    f"has {len(matrix[0])} column(s), but {quoted(other)} has {size} variable(s)",
                )

    def _check_unused_constraints(self) -> None:
        used = {name for player in self.players.values() for name in player.uses}
        for name, shared in self.constraints.items():
            too_low = shared.bound < 0 and shared.sense != "at_least"
            too_high = shared.bound > 0 and shared.sense != "at_most"
            if name not in used and (too_low or too_high):
                raise DocumentError(("constraints", name), "no player uses it, so it cannot be met")


class QuadraticGame(GeneralGame[Quadratic]):
    kind: Literal["quadratic"]


class CodedGame(GeneralGame[Coded]):
    kind: Literal["python"]
