"""A researcher's experiments, beside the NumPy script that they would write instead."""

import json
import os
import resource
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from statistics import median

import numpy as np

import nashmesh
from harness import MARKET, peak_megabytes, scratch, table, timed
from nashmesh.api import prepared, solve_here
from nashmesh.examples import random_market

EXAMPLES = Path(nashmesh.__file__).parent / "examples"
SEEDS, ITERATIONS = 10, 5000
ASYNCHRONY = {"awake": 0.6, "max_delay": 3, "link_failure": 0.1}


def plain_sprg(market: dict, seeds: int, iterations: int, step: float = 0.04) -> np.ndarray:
    """With one step size that was found by trial, no stopping rule and no measures."""
    places, firms = list(market["markets"].values()), list(market["companies"].values())
    limits = np.array([[f["limits"].get(name, 0) for name in market["markets"]] for f in firms])
    costs = np.array([f["unit_cost"] for f in firms])[:, None]
    slopes = np.array([one["slope"] for one in places])
    shares = np.array([one["capacity"] for one in places]) / len(firms)
    means, stds = np.array([[one["intercept"][k] for one in places] for k in ("mean", "std")])
    number = {name: k for k, name in enumerate(market["companies"])}
    L = np.zeros((len(firms), len(firms)))
    for ends in market["graph"]["edges"]:
        at = [number[name] for name in ends]
        L[np.ix_(at, at)] += [[1, -1], [-1, 1]]
    rng, path = np.random.default_rng(0), []
    x = last_x = np.tile(limits / 2, (seeds, 1, 1))
    z = last_z = lam = last_lam = np.zeros_like(x)
    for k in range(1, iterations + 1):
        rx, rz, rlam = 2 * x - last_x, 2 * z - last_z, 2 * lam - last_lam
        intercepts = means + stds / np.ceil(100 * k**1.1) ** 0.5 * rng.standard_normal(x.shape)
        force = costs - intercepts + slopes * (rx + rx.sum(axis=1, keepdims=True)) + rlam
        spread = L @ rlam
        last_x, last_z, last_lam = x, z, lam
        x, z = np.clip(x - step * force, 0, limits), z - step * spread
        lam = np.maximum(lam + step * (rx - shares + L @ rz - spread), 0)
        path.append(x)
    return np.array(path)


def cpu_seconds(work, *arguments, **options) -> float:
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def beside_numpy() -> None:
    """The targets: three times NumPy's CPU time, and a minute for the whole figure."""
    game, market = nashmesh.load(MARKET), tomllib.loads(MARKET.read_text())
    options = {"algorithm": "sprg", "tolerance": 0, "max_iterations": ITERATIONS, "progress": False}
    rows = []
    for seeds in (1, SEEDS, 100):
        pairs = [
            (
                cpu_seconds(nashmesh.compare, game, seed=range(seeds), **options),
                cpu_seconds(plain_sprg, market, seeds, ITERATIONS),
            )
            for _ in range(3)
        ]
        ours, theirs = map(median, zip(*pairs, strict=True))
        rows.append([seeds, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"])
    table("5,000 iterations of sprg on the market", ["seeds", "compare", "NumPy", "ratio"], rows)
    with scratch() as folder:
        seconds, _ = timed("compare", MARKET, "--seeds", SEEDS, "--out", folder)
    table("`nashmesh compare market.toml --seeds 10`", ["time"], [[f"{seconds:.0f} s"]])


def one_size(companies: int, batch: bool) -> None:
    """Prints CPU seconds of the set-up and of an iteration, and the peak megabytes."""
    resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9, 8 * 10**9))
    game = nashmesh.Game(**tomllib.loads(random_market(companies, 7, seed=0)))
    options = {"algorithm": "spprg-tracking", "topology": "random", "tolerance": 0}
    last, reached = (200 if batch else 10), {}

    def note(progress) -> None:
        if progress and progress.iteration:
            reached.setdefault(progress.iteration, time.process_time())

    start = time.process_time()
    solve_here(*prepared(game, options | {"batch": batch, "max_iterations": last}), note)
    iteration = (reached[last] - reached[1]) / (last - 1)
    peak = peak_megabytes(os.getpid())
    print(json.dumps([reached[1] - start, iteration, peak]))


def tracking() -> None:
    """The targets: at most 12 times the cost for ten times the companies, and under 4 GB."""
    rows, before = [], None
    for companies, batch in ((1000, False), (1000, True), (10_000, True), (100_000, True)):
        command = [sys.executable, __file__, str(companies), *["--batch"] * batch]
        *costs, peak = json.loads(subprocess.check_output(command))
        growth = [f"{a / b:.1f}" for a, b in zip(costs, before, strict=True)] if before else []
        times = f"{costs[0]:.1f} s", f"{1000 * costs[1]:.1f} ms"
        name = f"{companies:,}" + ", `--batch`" * batch
        rows.append([name, *times, " and ".join(growth), f"{peak:.0f} MB"])
        before = costs if batch else None
    header = ["companies", "set-up", "an iteration", "times the row above", "memory"]
    table("spprg-tracking on a random graph, with seven markets", header, rows)


def asynchrony() -> None:
    rows = []
    for path in (MARKET, EXAMPLES / "dispatch.toml", EXAMPLES / "river_basin.toml"):
        game, row = nashmesh.load(path), [path.stem]
        for options in ({}, ASYNCHRONY):
            runs = nashmesh.compare(
                game, seed=range(5), exact=True, tolerance=1e-5, progress=False, **options
            )
            assert set(runs.status) == {"converged"}
            needed = runs[runs.error > 1e-5].groupby("seed").iteration.max()
            row.append(f"{needed.median():,.0f}")
        rows.append(row)
    header = ["game", "in step", "asynchronous"]
    table("Iterations of spprg-edge to an error of 1e-5; medians of five seeds", header, rows)


if __name__ == "__main__":
    one_size(int(sys.argv[1]), "--batch" in sys.argv)
