"""`nashmesh check`"""

import json
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

import click

from nashmesh.checking.properties import Properties, check
from nashmesh.cli.options import Overrides, json_option, overridden, solver_options
from nashmesh.config.advice import advice
from nashmesh.config.data_summary import describe_data
from nashmesh.config.documents import read_document
from nashmesh.config.game import Game
from nashmesh.config.player_file import is_player_file, load_player
from nashmesh.logs import printable
from nashmesh.words import listed


@click.command("check")
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@solver_options
@json_option
def command(path: Path, solver: Overrides, as_json: bool) -> None:
    """Validate a game or player file, and say which algorithms suit a game.

    It exits with 1 if no algorithm is sure to find an equilibrium.
    """
    facts: dict[str, object] = {"valid": True}
    with redirect_stdout(sys.stderr):  # user code may print
        if is_player_file(read_document(path)):
            player, *_ = load_player(path)
            neighbours = listed(player.neighbours) or "nobody"
            lines = [f"{path}: a valid file for {player.name}, who talks to {neighbours}"]
        else:
            game = Game.load(path)
            settings = overridden(game.settings, solver)
            found = check(game, settings)
            facts |= {key: value for key, value in asdict(found).items() if key != "promises"}
            facts |= {"convex": found.convex, "guaranteed": found.guaranteed}
            facts["data"] = data = game.sources.summary()
            lines = [
                f"{path}: a valid {game.file.kind} game of {len(game.names)} player(s)",
                *describe_data(data),
                *_describe(found),
                *filter(None, [advice(game.file, settings)]),
            ]
    print(json.dumps(facts) if as_json else printable("\n".join(lines)))
    sys.exit(1 if facts.get("guaranteed") == [] else 0)


def _describe(found: Properties) -> list[str]:
    monotone = "yes, strongly, so the equilibrium is unique" if found.strongly_monotone else "yes"
    answers = {
        "feasible": "yes" if found.feasible else "no: the constraints are infeasible",
        "bounded": "yes"
        if found.bounded
        else "no: players gain without limit, so there is no equilibrium",
        "convex": "yes" if found.convex else f"no: the cost of {listed(found.not_convex)} is not",
        "monotone": monotone if found.monotone else "no",
        "cocoercive": "yes" if found.cocoercive else "no",
        "guaranteed": ", ".join(found.guaranteed) or "none",
    }
    lines = [f"  {name:<12}{answer}" for name, answer in answers.items()]
    if found.guaranteed and "spfb" not in found.guaranteed:
        lines.append("spfb may fail: with its automatic steps it needs a symmetric game.")
    if found.guaranteed and not found.cocoercive:
        lines.append(
            "That holds for exact gradients. With samples, the paper covers only sprg here, "
            "and only if the equilibrium is unique."
        )
    if not found.proven:
        lines.append("The gradients are code, so this is what sampled points show, and no proof.")
    return lines
