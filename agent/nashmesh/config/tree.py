"""The tree over which `newton` adds up, for players who come from one game file."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence

FAN_OUT = 3
"""A player sends a message on each link in each sweep, so a wider tree would burden its hubs."""

Parents = dict[str, str | None]


def free_tree(stakes: Mapping[str, Sequence[str]], root: str | None = None) -> Parents:
    """A balanced tree in which a subtree's players mostly use the same totals."""
    root = _root(stakes, root)
    order = sorted(stakes.keys() - {root}, key=lambda name: (sorted(stakes[name]), name))
    parents: Parents = {root: None}
    pending = [(root, order)]
    while pending:
        parent, below = pending.pop()
        for k in range(FAN_OUT):
            if part := below[k * len(below) // FAN_OUT : (k + 1) * len(below) // FAN_OUT]:
                parents[part[0]] = parent
                pending.append((part[0], part[1:]))
    return parents


def tree_within(
    graph: Mapping[str, Collection[str]],
    stakes: Mapping[str, Sequence[str]],
    root: str | None = None,
) -> Parents:
    """Breadth first. A player gets more than FAN_OUT children only if nobody else takes them."""
    parents: Parents = {_root(stakes, root): None}
    fresh, full = deque(parents), deque[str]()
    ahead = {name: deque(sorted(graph[name])) for name in graph}
    while fresh or full:
        parent, room = (fresh.popleft(), FAN_OUT) if fresh else (full.popleft(), 1)
        while room and ahead[parent]:
            if (child := ahead[parent].popleft()) not in parents:
                parents[child], room = parent, room - 1
                fresh.append(child)
        if ahead[parent]:
            full.append(parent)
    return parents


def _root(stakes: Mapping[str, Sequence[str]], chosen: str | None) -> str:
    """The chosen player, or else the one who uses most totals, as a grid's operator does."""
    return min(stakes, key=lambda name: (name != chosen, -len(stakes[name]), name))
