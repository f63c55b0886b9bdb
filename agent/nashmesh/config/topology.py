"""The graphs that `topology` names, and those of NetworkX."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from nashmesh.errors import InputError
from nashmesh.settings.solver import Topology

Edges = list[tuple[str, str, float]]
_MOST_COMPLETE = 1_000  # players, who then have half a million edges


def edges_of(topology: Topology, names: Sequence[str]) -> Edges:
    """Players take their places in the order of the game file."""
    count = len(names)
    pairs = list(pairwise(range(count)))
    if topology == "ring" and count > 2:
        pairs.append((count - 1, 0))
    elif topology == "star":
        pairs = [(0, k) for k in range(1, count)]
    elif topology == "complete":
        if count > _MOST_COMPLETE:
            raise InputError(f"a complete graph takes {_MOST_COMPLETE:,} players, not {count:,}")
        pairs = list(combinations(range(count), 2))
    elif topology == "grid":
        width = math.ceil(math.sqrt(count))
        pairs = [pair for pair in pairs if pair[1] % width]
        pairs += [(k, k + width) for k in range(count - width)]
    elif topology == "random":
        pairs = _two_random_rings(count)
    return [(names[one], names[other], 1.0) for one, other in pairs]


def _two_random_rings(count: int) -> list[tuple[int, int]]:
    """A connected graph with degrees of at most four. It is the same for every seed."""
    rng = np.random.RandomState(0)  # the one generator whose numbers NumPy never changes
    orders = [rng.permutation(count).tolist() for _ in range(2)]
    pairs = {(min(pair), max(pair)) for one in orders for pair in pairwise([*one, one[0]])}
    return sorted(pair for pair in pairs if pair[0] != pair[1])


def is_graph(value: object) -> bool:
    return all(hasattr(value, name) for name in ("nodes", "edges", "is_directed"))


def edges_from_networkx(graph: Any, names: Sequence[str]) -> list[list[object]]:
    """Nodes are the players' names; or any others, which stand for the players in their order."""
    nodes = list(graph.nodes)
    if graph.is_directed():
        raise InputError(
            "topology: the graph must be undirected. For a directed one, let an algorithm "
            "of your own Send to only some of its neighbours"
        )
    if len(nodes) != len(names):
        raise InputError(f"topology: the graph has {len(nodes)} nodes, not {len(names)}")
    if not set(nodes).isdisjoint(names):
        names = nodes
    elif set(nodes) == set(range(len(nodes))):
        nodes = sorted(nodes)
    named = dict(zip(nodes, names, strict=True))
    return [[named[a], named[b], weight] for a, b, weight in graph.edges(data="weight", default=1)]
