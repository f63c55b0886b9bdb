"""How long a game takes to load a year of 1-minute rows:  python benchmarks/data.py"""

import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

import nashmesh

ZONE = "Europe/Berlin"
LAYOUTS = {
    "ISO times with offsets": ("time,load", lambda at, value: f"{at.isoformat()},{value}"),
    "local times, decimal commas": (
        "Datum;Uhrzeit;load;Status",
        lambda at, value: f"{at:%d.%m.%Y;%H:%M};{value.replace('.', ',')};gemessen",
    ),
    "JSON records": ("", lambda at, value: f'{{"time": "{at.isoformat()}", "load": {value}}}'),
    "Unix times": ("timestamp,load", lambda at, value: f"{at.timestamp():.0f},{value}"),
}


def main() -> None:
    first, zone = datetime(2027, 1, 1, tzinfo=UTC), ZoneInfo(ZONE)
    minutes = [(first + timedelta(minutes=k)).astimezone(zone) for k in range(365 * 1440)]
    values = [f"{value:.4f}" for value in np.random.default_rng(0).gamma(2, 1, len(minutes))]
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, (header, row)) in enumerate(LAYOUTS.items()):
            file = Path(folder, f"{number}.csv")
            file.write_text("\n".join([header, *map(row, minutes, values)]))
            home = {"load": {"power": {"series": str(file), "column": "load"}}}
            clock = {"periods": 96, "hours": 0.25, "start": "2027-06-01T12:00", "timezone": ZONE}
            began = time.process_time()
            nashmesh.Game(kind="market", markets={"grid": {}}, players={"home": home}, **clock)
            print(f"{name}: {time.process_time() - began:.1f} s of CPU")


if __name__ == "__main__":
    main()
