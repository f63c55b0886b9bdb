"""A month of a street with outages and wrong forecasts, as `nashmesh backtest` replays it.

python benchmarks/street.py [GAME] [--days N] [--plan-every N] [--workers N]

GAME is one day of a market game without a `start`; by default, ten made-up households. Each day of
the month varies that day at random: loads by 30% from hour to hour, with an oven on two evenings of
three; the sun from 20% to 130%; and each car's arrival by up to 1.5 hours, and its energy by half.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import csv
import resource
import sys
import time
from pathlib import Path

import numpy as np
import tomli_w

import nashmesh
from harness import scratch, table
from live import households
from nashmesh.report import backtest as wording
from nashmesh.simulation.site.backtest import BacktestOptions, backtest

OVEN = 3.0


def varied(game: nashmesh.Game, days: int, folder: Path) -> tuple[Path, Path]:
    """Writes a game with series for all the days, and its cars' stays."""
    file, rng = game.file, np.random.default_rng(0)
    window, per_hour = file.window(game.sources), round(1 / file.hours)
    clock = np.arange(days * file.periods) / per_hour
    brightness = np.repeat(rng.uniform(0.2, 1.3, days), file.periods)
    columns, stays = {}, []

    def plain(value: object) -> object:
        return window.profile(value).tolist() if isinstance(value, dict) else value

    def series(name: str, written: object, factor: np.ndarray, more: object = 0.0) -> dict:
        columns[name] = np.resize(window.profile(written), len(clock)) * factor + more
        return {"power": {"series": "series.csv", "column": name}}

    players = {}
    for name, player in file.players.items():
        own = players[name] = {
            device: {key: plain(value) for key, value in keys.items()}
            for device, keys in player.devices.items()
        }
        if "load" in own:
            begins = np.repeat(rng.uniform(5, 9, days), file.periods)
            lasts = np.repeat(rng.choice([0, 0.5, 1.25], days), file.periods)
            oven = OVEN * ((begins <= clock % 24) & (clock % 24 < begins + lasts))
            noise = np.repeat(rng.lognormal(-0.045, 0.3, 24 * days), per_hour)
            own["load"] = series(f"{name} load", own["load"]["power"], noise, oven)
        if "solar" in own:
            own["solar"] = series(f"{name} sun", own["solar"]["power"], brightness)
        for day in range(days if (car := own.get("ev")) else 0):
            late = min(1.5 * per_hour, (car["leaves"] - car["arrives"]) / 4)
            arrives = max(car["arrives"] + rng.uniform(-late, late), 0)
            room = car["power"] * (car["leaves"] - arrives) / per_hour
            energy = min(car["energy"] * rng.uniform(0.5, 1.5), 0.9 * room)
            stays.append(
                [name, *(day * file.periods + one for one in (arrives, car["leaves"])), energy]
            )

    markets = {
        name: {key: plain(value) for key, value in keys.items()}
        for name, keys in file.markets.items()
    }
    tables = {"kind": "market", "periods": file.periods, "hours": file.hours}
    (folder / "month.toml").write_text(
        tomli_w.dumps(tables | {"markets": markets, "players": players})
    )
    write_rows(folder / "series.csv", list(columns), np.round(list(columns.values()), 4).T)
    write_rows(folder / "stays.csv", ["name", "arrives", "leaves", "energy"], stays)
    return folder / "month.toml", folder / "stays.csv"


def write_rows(path: Path, header: list[str], rows: object) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def month(game: Path | None = None, days: int = 30, **options: int) -> None:
    def show(done: int, total: int) -> None:
        if done % 96 == 0:
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
            line = (
                f"{done} of {total} slots: {time.process_time():.0f} s of CPU, {megabytes:.0f} MB"
            )
            print(line, file=sys.stderr, flush=True)

    with scratch() as folder:
        path, stays = varied(nashmesh.load(game or households(folder, 10, 24)), days, folder)
        result = backtest(path, BacktestOptions(days=days, outages=True, **options), stays, show)
    figures = wording.controllers(result)
    title = f"{wording.occasion(result)}; cars wanted {result.wanted:,.0f} kWh"
    table(title, figures.header, figures.rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("game", type=Path, nargs="?")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--plan-every", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    month(**vars(parser.parse_args()))
