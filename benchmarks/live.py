"""Live operation: how fast a hundred homes agree, and what heartbeats and months cost."""

import json
import subprocess
import time
from pathlib import Path

import numpy as np
import tomli_w

import nashmesh
from harness import NASHMESH, Fleet, cpu_seconds, scratch, table, timed
from nashmesh.live.control.heartbeats import Heartbeat, MarketReport
from nashmesh.live.io.journal import Journal
from nashmesh.live.timetable import Term, Timetable


def households(folder: Path, count: int, periods: int, min_power: float = 0.0) -> Path:
    """From noon to noon. Most have a car, half have solar panels, and half a battery."""
    rng, hours = np.random.default_rng(0), 24 / periods
    clock = 12 + hours * np.arange(periods)

    def bump(peak: float, width: float) -> np.ndarray:
        return np.exp(-((((clock - peak + 12) % 24 - 12) / width) ** 2))

    players = {}
    for k in range(count):
        load = (0.3 + 0.6 * bump(7.5, 1.5) + 1.4 * bump(19, 2)) * rng.uniform(0.7, 1.3, periods)
        own = players[f"home{k}"] = {"load": {"power": load.round(3).tolist()}}
        if k % 2:
            own["solar"] = {"power": (rng.uniform(4, 8) * bump(13, 3)).round(3).tolist()}
        if k % 4 < 2:
            own["battery"] = {"capacity": 10, "power": 4, "efficiency": 0.95, "wear": 0.01}
        if k % 5:
            arrives, leaves = (round(rng.uniform(*span) / hours) for span in ((5, 8), (18, 20)))
            energy = round(rng.uniform(10, 30), 1)
            own["ev"] = {"power": 11, "energy": energy, "arrives": arrives, "leaves": leaves}
            if min_power:
                own["ev"]["min_power"] = min_power
        if k % 4 == 1:
            own["meter"] = {"import_fee": 0.06}
    price = 0.08 + 0.08 * bump(8, 2) + 0.18 * bump(19, 2.5)
    grid = {"price": price.round(4).tolist(), "slope": 0.012 / count, "at_most": 2.2 * count}
    tables = {"kind": "market", "periods": periods, "hours": hours, "markets": {"grid": grid}}
    (path := folder / "households.toml").write_text(tomli_w.dumps(tables | {"players": players}))
    return path


def hundred(min_power: float = 0.0) -> None:
    """The target is 60 s, from the first call to the last agreed plan; with least powers, 90."""
    seconds, last, agreed = 150 if min_power else 90, {}, {}
    with scratch() as folder:
        game = households(folder, 100, 96, min_power)
        timetable = Timetable.of(nashmesh.load(game).file, Term(slot_seconds=seconds))
        command = [*NASHMESH, "serve", game, f"--slot-seconds={seconds}", "--slots=3", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as serve:
            for plan in map(json.loads, serve.stdout):
                if plan["state"] == "agreed":
                    last[plan["slot"]] = time.time() - timetable.opens(plan["slot"])
                    agreed[plan["slot"]] = agreed.get(plan["slot"], 0) + 1
    rows = [[k + 1, agreed[slot], f"{last[slot]:.0f} s"] for k, slot in enumerate(last)]
    table("100 households at 96 periods, a process each", ["slot", "agreed", "after"], rows)


def heartbeats() -> None:
    """One real node of a hundred, whose meter reports every second. The target is 2% of a core."""
    rows, root, seconds = [], "nashmesh/default/", 30
    with scratch() as folder, Fleet(households(folder, 2, 96)) as fleet:
        timed(
            "split",
            households(folder, 100, 96),
            "--out",
            fleet.folder,
            "--broker",
            fleet.broker.url,
        )
        (state := fleet.folder / "state").mkdir()
        journal = Journal(player="home1", run_id="default", slot_seconds=1e7)
        (state / "live.json").write_text(journal.model_dump_json())  # so that it plans at once
        own = fleet.folder / "home1.toml", "--state", state, "--serve", "--slot-seconds", 1e7
        node = fleet.spawn([*NASHMESH, "agent", *own])
        while not json.loads((state / "live.json").read_text())["plans"]:
            time.sleep(0.5)
        time.sleep(5)
        rng = np.random.default_rng(0)
        for name, beats in (("all is well", 1), ("ever-changing excess in every home", 4)):
            cpu, written = cpu_seconds(node.pid), (state / "live.json").stat().st_mtime_ns
            start = time.monotonic()
            for tick in range(10 * seconds):  # in each, one of the hundred speaks
                now = time.time()
                for k in range(beats):
                    said = (
                        {"excess": rng.random() / 50, "offers": (0, rng.random(), 0)} if k else {}
                    )
                    markets = {"grid": MarketReport(portion=0.01, **said)}
                    beat = Heartbeat(
                        instance="0", time=now, steady=now + k, slot=now // 1e7, markets=markets
                    )
                    fleet.listener.publish(
                        f"{root}heartbeat/other{tick % 100}", beat.model_dump_json()
                    )
                if tick % 10 == 0:
                    fleet.listener.publish(f"{root}input/home1/meter/power", rng.uniform(0, 2))
                time.sleep(max(start + (tick + 1) / 10 - time.monotonic(), 0))
            load = (cpu_seconds(node.pid) - cpu) / (time.monotonic() - start)
            has_written = (state / "live.json").stat().st_mtime_ns != written
            rows.append([name, 10 * beats, f"{load:.1%}", "some" if has_written else "none"])
    table("Heartbeats of 100 homes", ["", "messages a second", "of a core", "writes"], rows)


def months() -> None:
    """Three households at 8 periods, with slots of 0.6 s. We watch one."""
    seconds, marks, rows = 0.6, [100, 500, 1000, 2000], []
    with scratch() as folder, Fleet(game := households(folder, 3, 8)) as fleet:
        timed("split", game, "--out", fleet.folder, "--broker", fleet.broker.url)
        for name in ("home0", "home2", "home1"):
            state = fleet.folder / name
            own = fleet.folder / f"{name}.toml", "--state", state
            node = fleet.spawn([*NASHMESH, "agent", *own, "--serve", "--slot-seconds", seconds])
        file, start, versions, states = state / "live.json", time.monotonic(), set(), {}
        while marks:
            time.sleep(0.003)
            if file.exists() and (version := file.stat().st_mtime_ns) not in versions:
                versions.add(version)
                states |= {p["slot"]: p["state"] for p in json.loads(file.read_text())["plans"]}
            if time.monotonic() >= start + seconds * marks[0]:
                pages = int(Path(f"/proc/{node.pid}/statm").read_text().split()[1])
                size = sum(path.stat().st_size for path in (state / "lock", file))
                row = [marks.pop(0), f"{pages * 4096 / 1e6:.1f} MB", f"{size:,} bytes"]
                agreed = list(states.values()).count("agreed") / len(states)
                rows.append([*row, f"{len(versions) / len(states):.1f}", f"{agreed:.1%}"])
    table("A node over time", ["slots", "memory", "state", "writes a slot", "agreed"], rows)
