"""The data files of the examples. Nothing in them was measured."""

from collections.abc import Iterable, Mapping

import numpy as np

from nashmesh.game.arrays import Array


def demand() -> str:
    """Four made-up weeks of hourly load in two areas, which share their weather."""
    rng, hours = np.random.default_rng(0), np.arange(28 * 24)
    daily = np.sin((hours % 24 - 9) * np.pi / 12)
    weather = np.repeat(rng.normal(0, 1, 28), 24)
    north = 900 + 220 * daily + 60 * weather + rng.normal(0, 25, len(hours))
    south = 650 + 130 * daily + 45 * weather + rng.normal(0, 20, len(hours))
    return _csv({"hour": hours, "north": north.round(1), "south": south.round(1)})


def community() -> str:
    """A cool, bright day: the tariff, the sun on 1 kW of panels, the air, and five loads."""
    rng, hours = np.random.default_rng(0), np.arange(24.0)
    usual = 0.35 + 0.7 * _bump(hours, 7, 1.2) + 1.6 * _bump(hours, 19, 2)
    loads = {
        name: (usual * rng.uniform(0.8, 1.2) * rng.uniform(0.9, 1.1, 24)).round(2)
        for name in ("alder", "beech", "hazel", "larch", "rowan")
    }
    sun = np.maximum(0.95 * _bump(hours, 13, 3.2) - 0.08, 0).round(2)
    times = [f"{hour:02.0f}:00" for hour in hours]
    outside = (8 + 9 * _bump(hours, 15, 4)).round(1)
    return _csv({"time": times, "price": _price(hours), "sun": sun, "outside": outside, **loads})


def tariff() -> str:
    hours = (np.arange(24.0) + 12) % 24
    return _csv({"time": [f"{hour:02.0f}:00" for hour in hours], "price": _price(hours)})


def cars(count: int = 60) -> str:
    rng = np.random.default_rng(0)
    markets = rng.choice(["grid north", "grid south"], count)
    power = rng.choice([3.7, 7.4, 11.0], count)
    return _csv(
        {
            "name": [f"car{k + 1}" for k in range(count)],
            "markets": markets,
            "ev.power": power,
            "ev.min_power": np.where(power == 11, 4.14, 1.38),  # 6 A on three phases, or on one
            "ev.energy": rng.uniform(6, 28, count).round(1),
            "ev.arrives": rng.integers(4, 10, count),
            "ev.leaves": rng.integers(18, 22, count),
        }
    )


def _price(hours: Array) -> Array:
    peaks = 0.07 * _bump(hours, 8, 1.8) + 0.15 * _bump(hours, 19, 2.2)
    return np.round(0.14 + peaks - 0.06 * _bump(hours, 13, 2) - 0.03 * _bump(hours, 3, 2.5), 4)


def _bump(hours: Array, peak: float, width: float) -> Array:
    return np.exp(-((((hours - peak + 12) % 24 - 12) / width) ** 2) / 2)


def _csv(columns: Mapping[str, Iterable[object]]) -> str:
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)
