"""The games that `nashmesh example` prints."""

from collections.abc import Callable
from importlib.resources import files

import numpy as np

from nashmesh.errors import InputError
from nashmesh.examples import made_up
from nashmesh.words import quoted, suggestion

SUMMARIES = {
    "market": "the paper's electricity market: 20 companies, 7 capped markets",
    "community": "five homes with solar panels, batteries, cars and a heat pump under one limit",
    "garage": "sixty cars from a spreadsheet, on two feeders",
    "grid": "three buses, whose prices a full line drives apart",
    "cournot": "a random market of any size: --companies N --markets M --seed S",
    "csv_market": "a market whose demand comes from a CSV file",
    "river_basin": "three firms share two limits on pollution",
    "ev_charging": "five cars behind one feeder, each with a fixed need for energy",
    "dispatch": "six producers must meet a demand exactly",
    "rotation": "monotone but not cocoercive: forward-backward fails here",
    "oligopoly": "five firms with nonlinear costs, written in Python",
    "robots": "four robots stay within range of each other: curved constraints, a ball, a fee",
    "power_control": "three radio links, each with a constraint that binds only itself",
}
CODE = {
    "algorithm": "an algorithm of your own, for --algorithm mine.py:algorithm",
    "event_triggered": "an algorithm that sends its multipliers only when they have moved",
    "zeroth_order": "an algorithm that sees payoffs, and no gradients",
}
"""Examples that are Python files, and no games."""
_DATA: dict[str, dict[str, Callable[[], str]]] = {
    "csv_market": {"demand.csv": made_up.demand},
    "community": {"community.csv": made_up.community},
    "garage": {"cars.csv": made_up.cars, "tariff.csv": made_up.tariff},
    "robots": {"robots.py": lambda: _text("robots.py")},
    "power_control": {"power_control.py": lambda: _text("power_control.py")},
}


def canonical(name: str) -> str:
    name = name.lower().replace("-", "_").removesuffix(".toml")
    name = "market" if name == "electricity_market" else name
    if name not in (known := SUMMARIES | CODE):
        hint = f"{suggestion(name, known)}; there are {', '.join(known)}"
        raise InputError(f"no example named {quoted(name)}{hint}")
    return name


def file_name(name: str) -> str:
    return f"{name}.py" if name in CODE else f"{name}.toml"


def game_text(name: str) -> str:
    return _text(file_name(name))


def _text(name: str) -> str:
    file = files(__name__) / name
    if not file.is_file():
        raise InputError("this nashmesh was installed for a node, without the example games")
    return file.read_text(encoding="utf-8")


def data_files(name: str) -> dict[str, str]:
    """What an example needs beside its game file."""
    return {file: make() for file, make in _DATA.get(name, {}).items()}


def random_market(companies: int, markets: int, seed: int) -> str:
    """As in the paper: 1.6 markets for each company on average, and a ring with chords."""
    rng = np.random.default_rng(seed)
    names = [f"c{k + 1:0{max(2, len(str(companies)))}}" for k in range(companies)]
    lines = [
        f"# {companies} companies and {markets} markets, drawn with seed {seed} from the ranges of",
        "# Franci and Grammatico. A market's price is intercept - slope * total sold there.",
        'kind = "cournot"',
    ]
    for market in range(markets):
        capacity, slope = rng.uniform(0.5, 1, 2)
        lines += [
            f"\n[markets.m{market + 1}]",
            f"capacity = {capacity:.3f}",
            f"slope = {slope:.3f}",
        ]
        lines.append("intercept = { mean = 3.0, std = 0.5 }")
    for index, name in enumerate(names):
        sold = {*range(index % markets, markets, companies)}  # so that every market has a seller
        sold |= set(rng.integers(markets, size=rng.binomial(3, 0.2)).tolist())
        limits = ", ".join(f"m{market + 1} = {rng.uniform(1, 1.5):.3f}" for market in sorted(sold))
        lines += [f"\n[companies.{name}]", "unit_cost = 1.5", f"limits = {{ {limits} }}"]
    pairs = [(k, (k + 1) % companies) for k in range(companies)]
    pairs += rng.integers(companies, size=(companies // 10, 2)).tolist()
    edges = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    lines += [
        "\n[graph]",
        "edges = [",
        *(f'  ["{names[a]}", "{names[b]}"],' for a, b in edges),
        "]\n",
    ]
    return "\n".join(lines)
