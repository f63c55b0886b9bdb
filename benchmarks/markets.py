"""Market games: a garage of 1,000 and 10,000 cars, and a household's agent at 96 periods."""

import json
import shutil
import time
from contextlib import suppress
from pathlib import Path

from harness import HERE, Fleet, measured, peak_megabytes, scratch, table, timed
from nashmesh import examples

GARAGE = HERE.parent / "tests" / "games" / "markets" / "garage"


def enlarged(folder: Path, times: int) -> Path:
    """So many copies of each car, with limits and slope to match."""
    shutil.copytree(GARAGE, folder)
    header, *cars = (GARAGE / "cars.csv").read_text().splitlines()
    rows = [f"{k}-{car}" for k in range(times) for car in cars]
    (folder / "cars.csv").write_text("\n".join([header, *rows]))
    lines = []
    for line in (GARAGE / "game.toml").read_text().splitlines():
        key, _, value = line.partition(" = ")
        factor = {"at_most": times, "slope": 1 / times}.get(key)
        lines.append(f"{key} = {float(value) * factor}" if factor else line)
    (folder / "game.toml").write_text("\n".join(lines))
    return folder / "game.toml"


def garage() -> None:
    """The targets are 45 s and 1 GB, and 12 times each for ten times the cars."""
    rows = []
    with scratch() as folder:
        for times in (1, 10):
            game, out = enlarged(folder / str(times), times), folder / "out"
            seconds, megabytes = measured("simulate", game, "--out", out)
            result = json.loads((out / "result.json").read_text())
            row = [f"{len(result['players']):,}", result["status"], result["iterations"]]
            rows.append([*row, f"{seconds:.0f} s", f"{megabytes:.0f} MB"])
    table("A garage in `simulate`", ["cars", "status", "iterations", "time", "memory"], rows)


def household() -> None:
    """The target is 80 MB."""
    with scratch() as folder:
        timed("example", "community", "--out", folder)
        game = folder / "community.toml"
        text = examples.game_text("community").replace("periods = 24", "periods = 96\nhours = 0.25")
        game.write_text(text)
        with Fleet(game) as fleet:
            timed("split", game, "--out", fleet.folder, "--broker", fleet.broker.url)
            for player in fleet.players:
                fleet.start_one(player.name)
            peaks = dict.fromkeys(fleet.processes, 0.0)
            while running := [name for name in peaks if fleet.processes[name].poll() is None]:
                for name in running:
                    with suppress(OSError, IndexError):  # it has just ended
                        peaks[name] = peak_megabytes(fleet.processes[name].pid)
                time.sleep(0.01)
            if any(process.returncode for process in fleet.processes.values()):
                raise RuntimeError("an agent did not converge")
    rows = [[name, f"{peak:.1f} MB"] for name, peak in peaks.items()]
    table("Agents of the community example, at 96 periods", ["household", "peak memory"], rows)
