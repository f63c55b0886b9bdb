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
from nashmesh.on_off.patterns import accounts_of
from nashmesh.records.status import MarketClock
from nashmesh.report.wording import during
from nashmesh.words import listed, quoted

_NOT_PROVED = "Under asynchrony no algorithm has a proof. spprg-edge is made for it."
_OF_MARKETS = ("conflict", "on_off", "schedule_exists")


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
            is_market = game.file.kind == "market"
            hidden = ("promises", *(() if is_market else _OF_MARKETS))
            facts |= {key: value for key, value in asdict(found).items() if key not in hidden}
            facts |= {"convex": found.convex, "guaranteed": found.guaranteed}
            facts["data"] = data = game.sources.summary()
            lines = [
                f"{path}: a valid {game.file.kind} game of {len(game.names)} player(s)",
                *describe_data(data),
                *(_describe_market(found, game) if is_market else _describe(found)),
                *[_NOT_PROVED] * found.asynchronous,
                *filter(None, [advice(game.file, settings)]),
            ]
    print(json.dumps(facts) if as_json else printable("\n".join(lines)))
    sys.exit(1 if facts.get("guaranteed") == [] else 0)


def _describe_market(found: Properties, game: Game) -> list[str]:
    """In an operator's words. Every market game is convex and monotone, on/off rules aside."""
    answers = {"can the limits be kept?": "yes" if found.feasible else _infeasible(found, game)}
    if found.feasible and found.on_off:
        answers["and the on/off rules too?"] = {
            True: "yes",
            False: "no: no schedule keeps both them and the limits",
            None: "not known: the game is too large or too tight to tell quickly",
        }[found.schedule_exists]
    if not found.bounded:
        answers["is there an equilibrium?"] = "no: players gain without limit"
    elif found.guaranteed and not found.on_off:
        several = "maybe not: several schedules may be equally good"
        answers["is the schedule unique?"] = "yes" if found.strongly_monotone else several
    answers["which algorithms solve it?"] = ", ".join(found.guaranteed) or "none"
    lines = [f"  {question:<28}{answer}" for question, answer in answers.items()]
    if found.guaranteed and found.on_off:
        lines.append("With on/off rules newton searches, and may miss a schedule in a tight game.")
    return lines


def _infeasible(found: Properties, game: Game) -> str:
    accounts = accounts_of(game.traders[0])
    clock = MarketClock(hours=accounts.hours, start=accounts.start, timezone=accounts.timezone)
    places = [f"{quoted(name)} ({during(clock, at)})" for name, at in found.conflict.items()]
    if not places:
        return "no: the limits of some player's own devices are infeasible"
    return f"no: those of the market {listed(places)} are infeasible"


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
        needs = "linear shared constraints" if found.symmetric else "a symmetric game"
        lines.append(f"spfb may fail: with its automatic steps it needs {needs}.")
    if found.guaranteed and not found.cocoercive:
        lines.append(
            "That holds for exact gradients. With samples, the paper covers only sprg here, "
            "and only if the equilibrium is unique."
        )
    lines += [f"No algorithm is sure to solve it. {kink}." for kink in found.kinks]
    if found.one_sided:
        lines.append(
            f"With binds there is no guarantee ({listed(found.one_sided)}), since the game "
            "need not be monotone. A run that says converged has found an equilibrium."
        )
    elif found.curved and found.guaranteed:
        lines.append(f"For curved constraints ({listed(found.curved)}) the steps are a safeguard.")
    if not found.proven:
        lines.append("The game has code, so this is what sampled points show, and no proof.")
    return lines
