"""What faults cost in time."""

import json
import time
from statistics import median

from harness import MARKET, Fleet, table, timed
from nashmesh.protocol import frames


def loss() -> None:
    rows, clean = [], None
    for share in (0, 0.01, 0.05, 0.2):
        runs = [
            timed("run", MARKET, "--loss", share, "--fault-seed", seed, "--json")
            for seed in range(3)
        ]
        seconds = median(run[0] for run in runs)
        clean = clean or (seconds, runs[0][1])
        same = all(json.loads(run[1]) == json.loads(clean[1]) for run in runs)
        rows.append(
            [
                f"{share:.0%}",
                f"{seconds:.1f} s",
                f"{seconds / clean[0]:.1f}",
                "yes" if same else "NO",
            ]
        )
    table("`nashmesh run --loss` on the market", ["loss", "time", "times clean", "same bits"], rows)


def crash() -> None:
    """From starting the process again until the run is ten rounds further than it was."""
    victim, neighbour, times = "c06", "c07", []
    numbers = [0]

    def note(_client: object, _data: object, message: object) -> None:
        frame = frames.decode(message.payload)
        if frame.kind == frames.Kind.DATA:
            numbers[0] = max(numbers[0], frame.number)

    with Fleet(MARKET) as fleet:
        edge = f"nashmesh/default/edge/{victim}/{neighbour}"
        fleet.listener.message_callback_add(edge, note)
        fleet.listener.subscribe(edge)
        fleet.start()
        for attempt in range(7):
            time.sleep(2 + 0.4 * attempt)  # so that the kills fall at all ages of the checkpoint
            fleet.processes[victim].kill()
            time.sleep(2)
            last, start = numbers[0], time.monotonic()
            fleet.start_one(victim)
            while numbers[0] < last + 10:
                time.sleep(0.002)
            times.append(time.monotonic() - start)
    header = ["median", "longest of 7"]
    table(
        "From restarting a killed agent to ten new rounds",
        header,
        [[f"{median(times):.2f} s", f"{max(times):.2f} s"]],
    )
