"""Market games: a garage of any size, and a household's agent at 96 periods."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from harness import HERE, Fleet, peak_megabytes, scratch, table, timed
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


def household() -> None:
    """The target is 90 MB."""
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
