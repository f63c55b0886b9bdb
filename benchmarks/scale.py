"""Markets of 20, 200 and 1,000 companies, drawn from the paper's ranges."""

import json
from pathlib import Path

from harness import Fleet, measured, scratch, table, timed
from nashmesh.examples import random_market


def drawn(folder: Path, companies: int) -> Path:
    path = folder / f"market{companies}.toml"
    path.write_text(random_market(companies, companies * 7 // 20, 0))
    return path


def verified(game: Path, out: Path) -> str:
    found = json.loads(timed("verify", game, out, "--json")[1])
    return f"{found['distance']:.1e}"


def over_a_broker() -> None:
    columns = []
    with scratch() as folder:
        for companies in (20, 200):
            game, out = drawn(folder, companies), folder / "out"
            with Fleet(game) as fleet:
                fleet.start()
                fleet.wait_for_iteration(100)
                speed, memory = fleet.speed(15), fleet.peak_memory()
                messages = sum(len(player.neighbours) for player in fleet.players)
            seconds, text = timed("run", game, "--out", out, "--json")
            result, start_up = json.loads(text), timed("run", game, "--max-iterations", 1)[0]
            columns.append(
                {
                    "messages a round": f"{messages:,}",
                    "rounds/s": f"{speed.rounds_per_second:.1f}",
                    "CPU per message": f"{speed.microseconds_per_message:.0f} µs",
                    "largest agent": f"{memory:.1f} MB",
                    "`split`": f"{timed('split', game, '--out', folder / str(companies))[0]:.2f} s",
                    "`run` for one iteration": f"{start_up:.1f} s",
                    "`run`": f"{seconds:.1f} s",
                    "`run --workers 2`": f"{timed('run', game, '--workers', 2)[0]:.1f} s",
                    "result": f"{result['status']}, {result['iterations']} iterations",
                    "error, by `verify`": verified(game, out),
                }
            )
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    table("Over Mosquitto", ["", "20 companies", "200 companies"], rows)


def simulated() -> None:
    with scratch() as folder:
        game, out = drawn(folder, 1000), folder / "out"
        set_up = timed("simulate", game, "--max-iterations", 1)[0]
        seconds, megabytes = measured("simulate", game, "--out", out)
        result = json.loads((out / "result.json").read_text())
        row = [result["status"], result["iterations"], f"{seconds:.0f} s", f"{set_up:.0f} s"]
        row += [f"{megabytes:.0f} MB", verified(game, out)]
    table(
        "1,000 companies in `simulate`",
        ["status", "iterations", "time", "set-up", "memory", "error"],
        [row],
    )
