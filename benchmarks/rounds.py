"""Rounds per second, CPU and memory over Mosquitto, beside a bare loop and DISROPT."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import nashmesh
from harness import HERE, MARKET, NASHMESH, Fleet, Speed, scratch, table
from nashmesh.mqtt.local_broker import free_port
from nashmesh.protocol import frames
from nashmesh.simulation.lockstep import Lockstep

REPEATS, SECONDS = 3, 6


def solver(game: Path, client: str = "gmqtt") -> tuple[Speed, float]:
    with Fleet(game) as fleet:
        fleet.start(client=client)
        return fleet.speed(SECONDS), fleet.peak_memory()


def message_sizes(path: Path) -> list[dict[str, int]]:
    """Of the solver's own frames, for each player and neighbour."""
    game = nashmesh.load(path)
    run = Lockstep(game.players, game.settings.overridden(max_iterations=1))
    run.run()
    overhead = len(frames.encode(0, 1, 1, 0, 0, bytes(4)))
    return [
        {
            name: overhead + 8 * (len(one.progress.measured) + len(edge.gives) + len(edge.slots))
            for name, edge in zip(one.player.neighbours, one.progress.layout.edges, strict=True)
        }
        for one in run.solvers
    ]


def bare(game: Path) -> Speed:
    with Fleet(game) as fleet:
        ready = set()
        fleet.listener.message_callback_add(
            "nashmesh/default/status/+", lambda *call: ready.add(call[2].topic)
        )
        fleet.listener.subscribe("nashmesh/default/status/+")
        for player, sizes in zip(fleet.players, message_sizes(game), strict=True):
            command = [
                sys.executable,
                HERE / "bare_loop.py",
                fleet.broker.port,
                player.name,
                json.dumps(sizes),
            ]
            fleet.processes[player.name] = fleet.spawn(command)
        while len(ready) < len(fleet.players):
            time.sleep(0.05)
        fleet.listener.unsubscribe("nashmesh/default/status/+")
        time.sleep(0.5)
        fleet.listener.message_callback_remove("nashmesh/default/status/+")
        fleet.listener.publish("go")
        fleet.wait_for_iteration(30)
        return fleet.speed(SECONDS)


def market() -> None:
    runs = [(bare(MARKET), solver(MARKET), solver(MARKET, "aiomqtt")) for _ in range(REPEATS)]
    floor, rows = Speed.median([run[0] for run in runs]), []
    stacks = {
        "nashmesh with `fast`": [run[1] for run in runs],
        "nashmesh with aiomqtt": [run[2] for run in runs],
    }
    for name, results in {"bare gmqtt loop": [(floor, 0.0)], **stacks}.items():
        speed, memory = Speed.median([one[0] for one in results]), max(one[1] for one in results)
        share = speed.rounds_per_second / floor.rounds_per_second
        cpu = f"{speed.microseconds_per_message:.0f} µs"
        rows.append(
            [
                name,
                f"{speed.rounds_per_second:.0f}",
                f"{share:.0%}",
                cpu,
                f"{memory:.1f} MB" if memory else "",
            ]
        )
    header = ["stack", "rounds/s", "of bare", "CPU per message", "largest agent"]
    table("The paper's market: 20 processes, 124 messages a round", header, rows)


def disropt() -> float:
    """In a network namespace of its own, since MPI listens on every interface."""
    mpirun = "mpirun --allow-run-as-root --oversubscribe --bind-to none -np 20 --mca pml ob1"
    tcp = "--mca btl tcp,self --mca btl_tcp_if_include lo --mca mpi_yield_when_idle 1"
    script = f'ip link set lo up && exec {mpirun} {tcp} "$0" "$1"'
    command = [
        "unshare",
        "-rn",
        "sh",
        "-c",
        script,
        os.environ["DISROPT_PYTHON"],
        HERE / "disropt_ring.py",
    ]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def ring() -> None:
    players = {
        f"p{k}": {
            "Q": [[2]],
            "c": {"mean": [-3], "std": [0.5]},
            "C": {f"p{(k + side) % 20}": [[0.5]] for side in (-1, 1)},
            "lower": [0],
            "uses": {"cap": [1]},
        }
        for k in range(20)
    }
    with scratch() as folder:
        game = folder / "ring.json"
        game.write_text(
            json.dumps(
                {"kind": "quadratic", "constraints": {"cap": {"at_most": 10}}, "players": players}
            )
        )
        peer = "DISROPT_PYTHON" in os.environ
        runs = [
            (solver(game)[0].rounds_per_second, disropt() if peer else 0.0) for _ in range(REPEATS)
        ]
    ours, theirs = (f"{median(column):.0f}" for column in zip(*runs, strict=True))
    rows = [
        ["nashmesh with `fast`, whole solver", ours],
        ["DISROPT, exchange only", theirs if peer else "set DISROPT_PYTHON"],
    ]
    table("A ring of 20 processes", ["stack", "rounds/s"], rows)


def memory() -> None:
    rows = []
    for client in ("gmqtt", "aiomqtt"):
        with Fleet(MARKET) as fleet:
            fleet.start(client=client)
            for seconds in (10, 50, 180):
                time.sleep(seconds)
                rows.append(
                    [client, f"{fleet.status['iteration']:,}", f"{fleet.peak_memory():.1f} MB"]
                )
    table(
        "Peak resident memory of the largest agent, as a run goes on",
        ["client", "iteration", "peak"],
        rows,
    )


def watching() -> None:
    """One run, watched and unwatched by turns. The page is polled as a browser would."""
    poll = (
        "import sys, time, urllib.request as r\n"
        "while True:\n"
        "    time.sleep(1)\n"
        "    try: r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read()\n"
        "    except OSError: pass"
    )
    speeds: dict[str, list[float]] = {"nobody": [], "`watch`": [], "`watch --web`": []}
    with Fleet(MARKET) as fleet:
        fleet.start()
        for _ in range(5):
            for name, found in speeds.items():
                watch, port = [*NASHMESH, "watch", "--broker", fleet.broker.url], free_port()
                page = [
                    [*watch, "--web", "--port", port],
                    [sys.executable, "-c", poll, f"http://127.0.0.1:{port}/overview.json"],
                ]
                commands = {"nobody": [], "`watch`": [watch], "`watch --web`": page}[name]
                processes = [fleet.spawn(command, TTY_COMPATIBLE="1") for command in commands]
                time.sleep(2)
                found.append(fleet.speed(4).rounds_per_second)
                for process in processes:
                    assert process.poll() is None
                    process.kill()
    alone = median(speeds["nobody"])
    rows = [
        [name, f"{median(found):.0f}", f"{median(found) / alone - 1:+.1%}"]
        for name, found in speeds.items()
    ]
    table("What watching costs", ["watched by", "rounds/s", "change"], rows)
