"""`kind = "quadratic"` and `kind = "python"`: any variables, under named shared constraints."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Generic, Literal, TypeVar

import numpy as np
from pydantic import Field

from nashmesh.config.code import carried
from nashmesh.config.data_copies import copy_data
from nashmesh.config.documents import Document, DocumentError, require_known
from nashmesh.config.kinds.base import CopyOptions, GameFile, Part, PlayerFile
from nashmesh.config.kinds.general_sets import HasFunction, SetBuilder
from nashmesh.config.kinds.general_tables import Coded, General, Quadratic, SharedConstraint
from nashmesh.config.sources import Sources
from nashmesh.config.tables import Name
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array
from nashmesh.game.costs import AffineCost, CodeCost, Cost, Differentiated, UserFunction
from nashmesh.game.player import Dependency, Player
from nashmesh.game.trader import Stake, Total, Trader
from nashmesh.words import quoted

G = TypeVar("G", bound=General)
_USE_ANOTHER = "so newton does not apply: use --algorithm spprg-edge"


class GeneralFile(PlayerFile):
    player: General
    read_by: list[Name] = Field(default_factory=list)
    constraints: dict[Name, SharedConstraint] = Field(default_factory=dict)

    @property
    def _python_path(self) -> str:
        return "."

    @property
    def _read_for_constraints(self) -> set[str]:
        """The other players of the functions that it must keep."""
        kept = (one.players or () for one in self.constraints.values() if self.name in one.keepers)
        return {name for names in kept for name in names} - {self.name}

    def _builder(self, sources: Sources) -> SetBuilder:
        own = self.player
        require_known(("player", "uses"), "constraint", own.uses, self.constraints)
        for name, shared in self.constraints.items():
            _check_function(name, shared, [self.name] if name in own.uses else [])
            if shared.players and self.name not in shared.players:
                raise DocumentError(("constraints", name, "players"), f"lacks {quoted(self.name)}")
        return SetBuilder(self.name, own, sources.code, self._python_path)

    def _player(self, parts: SetBuilder, cost: Cost, reads: dict[str, Dependency]) -> Player:
        own = self.player
        numbers = _numbered(range(own.size))
        return Player(
            name=self.name,
            labels=tuple(own.variables or numbers),
            cost=cost,
            local=parts.local_set(),
            constraints=parts.constraints(self.constraints),
            reads=reads,
            offers=dict.fromkeys(self.read_by, numbers),
            dual=self.neighbours,
            share_decisions=self._shares(own.share_decisions),
            numbered=True,
            code_digests=tuple(parts.digests),
        )

    def _pack_functions(self, document: Document, options: CopyOptions) -> None:
        """Those of its set and its constraints."""
        own, table = self.player, document["player"]
        found: list[tuple[object, Any]] = [
            (own.prox, table.get("prox")),
            *zip(own.local, table.get("local", ()), strict=True),
            *((one, table["uses"][name]) for name, one in own.uses.items()),
            *((one, document["constraints"][name]) for name, one in self.constraints.items()),
        ]
        for one, written in found:
            if isinstance(one, HasFunction) and one.function:
                home = one.python_path or self._python_path
                written["function"], path = _carried(one.function, home, options)
                written.pop("python_path", None)
                if path != ".":
                    written["python_path"] = path


def _carried(
    reference: str | Callable[..., Any], path: str, options: CopyOptions
) -> tuple[str, str]:
    sources, folder, copy_code = options
    return carried(reference, path, sources.code, folder if copy_code else None)


def _check_function(name: str, shared: SharedConstraint, users: Sequence[str]) -> None:
    place = ("constraints", name)
    if shared.players and users:
        raise DocumentError(
            place, f"it is a function of its players, so {quoted(users[0])} cannot list it in uses"
        )
    if shared.players and (outside := set(shared.binds or ()) - set(shared.players)):
        raise DocumentError((*place, "binds"), f"{quoted(min(outside))} is not among its players")


class QuadraticFile(GeneralFile):
    kind: Literal["quadratic"]
    player: Quadratic

    def pack(self, document: Document, options: CopyOptions) -> None:
        copy_data([(self.player.c, document["player"]["c"])], options.sources, options.folder)
        self._pack_functions(document, options)

    def _trader(self, sources: Sources) -> Trader:
        if key := self.player.beyond_polyhedra:
            raise InputError(f"it has {key}, {_USE_ANOTHER}")
        for name, shared in self.constraints.items():
            if key := "a function" if shared.function else "binds" if shared.binds else None:
                raise InputError(f"the constraint {quoted(name)} has {key}, {_USE_ANOTHER}")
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
        own, whole = self.player, self._read_for_constraints
        reads, blocks = {}, [np.zeros((own.size, 0))]
        for name in sorted({*own.reads, *whole}):
            if name not in own.reads:
                reads[name] = Dependency(in_cost=False)
                continue
            block = np.array(own.C[name])
            needed = np.flatnonzero(block.any(axis=0) | (name in whole))
            reads[name] = Dependency(_numbered(needed), size=block.shape[1])
            blocks.append(block[:, needed])
        Q = np.array(own.Q)
        Q = np.diag(Q) if Q.ndim == 1 else (Q + Q.T) / 2
        C, c = np.ascontiguousarray(np.hstack(blocks)), sources.uncertain([own.c])
        cost = AffineCost(own.weight * Q, own.weight * C, c.times(own.weight), _start(own))
        return self._player(self._builder(sources), cost, reads)


class CodedFile(GeneralFile):
    kind: Literal["python"]
    player: Coded

    @property
    def _python_path(self) -> str:
        return self.player.python_path

    def pack(self, document: Document, options: CopyOptions) -> None:
        own, table = self.player, document["player"]
        copy_data([(own.uncertainty, table.get("uncertainty"))], options.sources, options.folder)
        table.pop("python_path", None)
        for key, reference in own.functions.items():
            table[key], path = _carried(reference, own.python_path, options)
            if path != ".":
                table["python_path"] = path
        self._pack_functions(document, options)

    def _trader(self, sources: Sources) -> Trader:
        raise InputError(f"its cost is Python code, {_USE_ANOTHER}")

    def _build(self, sources: Sources) -> Player:
        own, parts = self.player, self._builder(sources)
        functions, digests = {}, []
        for key, reference in own.functions.items():
            function, source, digest = sources.code.function(reference, own.python_path)
            functions[key] = UserFunction(function, source, own.params, tuple(sorted(own.reads)))
            digests.append(digest)
        cost = CodeCost(
            functions.get("gradient"),
            Differentiated(functions["cost"], parts.lower, parts.upper) if own.cost else None,
            own.params,
            uncertainty=sources.uncertain([own.uncertainty]) if own.uncertainty else None,
            lipschitz=own.lipschitz and own.weight * own.lipschitz,
            start=_start(own),
            digest=digests[0],
            weight=own.weight,
        )
        names = sorted({*own.reads, *self._read_for_constraints})
        reads = {name: Dependency(in_cost=name in own.reads) for name in names}
        return self._player(parts, cost, reads)


def _numbered(indices: Iterable[int]) -> tuple[str, ...]:
    return tuple(str(index + 1) for index in indices)


def _start(own: General) -> Array | None:
    return np.array(own.start) if own.start else None


class GeneralGame(GameFile, Generic[G]):
    constraints: dict[Name, SharedConstraint] = Field(default_factory=dict)
    players: Annotated[dict[Name, G], Field(min_length=1)]

    @property
    def names(self) -> list[str]:
        return list(self.players)

    @property
    def only_sums(self) -> bool:
        return (
            self.kind == "quadratic"
            and not any(one.reads or one.beyond_polyhedra for one in self.players.values())
            and not any(one.function or one.binds for one in self.constraints.values())
        )

    def weight_of(self, player: str) -> float:
        return self.players[player].weight

    def own_wish(self, player: str) -> bool | None:
        return self.players[player].share_decisions

    def stakes(self) -> Mapping[str, Sequence[str]]:
        stakes = {name: list(player.uses) for name, player in self.players.items()}
        for constraint, shared in self.constraints.items():
            for name in shared.keepers:
                stakes[name].append(constraint)
        return stakes

    def _check(self) -> None:
        users: dict[str, list[str]] = {name: [] for name in self.constraints}
        for name, player in self.players.items():
            self._check_references(name, player)
            for constraint in player.uses:
                users[constraint].append(name)
        for name, shared in self.constraints.items():
            self._check_constraint(name, shared, users[name])

    def _parts(self, by_sums: bool) -> Iterator[Part]:
        read_by: dict[str, dict[str, None]] = {name: {} for name in self.players}
        for name, player in self.players.items():
            for other in player.reads:
                read_by[other][name] = None
        for shared in self.constraints.values():
            for other in shared.players or ():
                read_by[other] |= dict.fromkeys(one for one in shared.keepers if one != other)
        for (name, player), stakes in zip(
            self.players.items(), self.stakes().values(), strict=True
        ):
            used = {constraint: self.constraints[constraint] for constraint in stakes}
            model = QuadraticFile if isinstance(player, Quadratic) else CodedFile
            yield name, model, {"player": player, "constraints": used, "read_by": [*read_by[name]]}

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

    def _check_constraint(self, name: str, shared: SharedConstraint, users: list[str]) -> None:
        place = ("constraints", name)
        require_known((*place, "players"), "player", shared.players or (), self.players)
        require_known((*place, "binds"), "player", shared.binds or (), self.players)
        _check_function(name, shared, users)
        entry = re.fullmatch(r"(.*)\[\d+\]", name)
        if entry and entry[1] in self.constraints and self.constraints[entry[1]].function:
            raise DocumentError(place, f"that is the name of a value of {quoted(entry[1])}")
        if shared.players:
            return
        if outside := set(shared.binds or ()) - set(users):
            raise DocumentError((*place, "binds"), f"{quoted(min(outside))} does not use it")
        too_low = shared.bound < 0 and shared.sense != "at_least"
        too_high = shared.bound > 0 and shared.sense != "at_most"
        if not users and (too_low or too_high):
            raise DocumentError(place, "no player uses it, so it cannot be met")


class QuadraticGame(GeneralGame[Quadratic]):
    kind: Literal["quadratic"]


class CodedGame(GeneralGame[Coded]):
    kind: Literal["python"]
