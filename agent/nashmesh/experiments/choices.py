"""What the command `compare` runs where its flags leave that open."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from nashmesh.config.game import Game
from nashmesh.experiments.comparison import is_random
from nashmesh.experiments.sweep import Case
from nashmesh.settings.solver import ALGORITHM_NAMES, EXPERIMENTAL, OwnAlgorithm, Settings


def algorithms(
    game: Game, settings: Settings, given: Sequence[str], varied: Collection[str], *, warm: bool
) -> list[str]:
    """Those that are given; or, if none of them is ours, all of ours that apply as well."""
    own = game.settings.algorithm
    given = given or ([own] if isinstance(own, OwnAlgorithm) else [])
    if not all(isinstance(one, OwnAlgorithm) for one in given):
        return list(given)
    ours: list[str] = [*ALGORITHM_NAMES]
    if game.file.kind in ("cournot", "market"):
        ours.append("spprg-tracking")
    asked = {*settings.experimental(), *varied} & EXPERIMENTAL.keys() - {"topology"}
    if game.file.only_sums and not (warm or asked):
        ours.append("newton")
    return [*ours, *given]


def with_useful_seeds(cases: Sequence[Case], asked: bool) -> list[Case]:
    """One seed where all would give the same. If `asked`, a user's algorithm gets them all."""
    return [
        case
        if is_random(case) or (asked and isinstance(case.settings.algorithm, OwnAlgorithm))
        else replace(case, seeds=case.seeds[:1])
        for case in cases
    ]
