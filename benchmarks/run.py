"""Every benchmark, or those that are named. Prints the tables of docs/benchmarks.md.

python benchmarks/run.py [NAME ...]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import compileall

import batch
import chargers
import convergence
import convex
import experiments
import large
import ledger
import live
import markets
import nashmesh
import on_off
import recovery
import rounds
import scale
import street
import sums

BENCHMARKS = {
    "iterations": convergence.iterations,
    "answer": convergence.answer,
    "convex": convex.games,
    "warm": convex.warm,
    "numpy": experiments.beside_numpy,
    "tracking": experiments.tracking,
    "asynchrony": experiments.asynchrony,
    "rounds": rounds.market,
    "ring": rounds.ring,
    "memory": rounds.memory,
    "watching": rounds.watching,
    "loss": recovery.loss,
    "crash": recovery.crash,
    "payloads": large.payloads,
    "scale": scale.over_a_broker,
    "thousand": scale.simulated,
    "newton": sums.iterations,
    "race": sums.race,
    "fleet": sums.fleet,
    "speed": batch.side_by_side,
    "crowd": batch.crowd,
    "cluster": batch.cluster,
    "household": markets.household,
    "on-off": on_off.streets,
    "small-sites": on_off.small_sites,
    "hundred-on-off": on_off.hundred,
    "hundred": live.hundred,
    "months": live.months,
    "heartbeats": live.heartbeats,
    "street": street.month,
    "ledger": ledger.household,
    "chargers": chargers.garage,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"no benchmark named {', '.join(unknown)}")
    compileall.compile_dir(nashmesh.__path__[0], quiet=1)  # as pip does; compiling costs memory
    for name in names or BENCHMARKS:
        BENCHMARKS[name]()
