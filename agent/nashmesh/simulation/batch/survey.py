"""The layouts that `discovery` would find, from all players at once and in linear time."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.discovery import SENSES, has_costless, shares
from nashmesh.first_order.layout import Edge, Features, Layout
from nashmesh.game.arrays import Indices
from nashmesh.game.player import Player
from nashmesh.settings import Settings

_MOST_FOR_DIAMETER = 3_000  # players; beyond it, twice one player's eccentricity stands in


def survey(players: Sequence[Player], settings: Settings) -> tuple[list[Layout], Features]:
    on_edges, by_name = chosen(settings).on_edges, {one.name: one for one in players}
    graph, users = _graph(players), dict[str, list[int]]()
    for at, player in enumerate(players):
        for name in player.constraints:
            users.setdefault(name, []).append(at)
    names, diameter = sorted(users), _diameter(graph)
    assert diameter is not None

    @cache
    def span_among(some: tuple[int, ...]) -> int | None:
        return _diameter(graph[list(some)][:, list(some)])

    # A constraint stays among its users if they are connected; otherwise everybody relays it.
    stays = on_edges and not settings.tracks
    among = [span_among(tuple(users[name])) if stays else None for name in names]
    spans = np.array([diameter if one is None else one for one in among], dtype=float)
    relayed = {j for j, one in enumerate(among) if one is None}
    members = np.array([len(players if j in relayed else users[k]) for j, k in enumerate(names)])
    limits = [players[users[name][0]].constraints[name] for name in names]
    bound, sense = np.array([[one.bound, SENSES[one.sense]] for one in limits]).reshape(-1, 2).T
    places = {name: j for j, name in enumerate(names)}

    @cache
    def holding(held: tuple[int, ...]) -> dict[str, object]:
        at = np.array(held, dtype=np.intp)
        fields = shares(bound[at], sense[at], members[at], tracks=settings.tracks)
        return fields | {"held": tuple(names[j] for j in held), "held_at": at, "spans": spans[at]}

    @cache
    def slots(ours: tuple[int, ...], theirs: tuple[int, ...]) -> Indices:
        return np.flatnonzero(np.isin(ours, theirs))

    @cache
    def indices(values: tuple[int, ...]) -> Indices:
        return np.array(values, dtype=np.intp)

    held = {
        one.name: tuple(sorted(relayed | {places[k] for k in one.constraints})) for one in players
    }

    def edge(player: Player, other: Player) -> Edge:
        return Edge(
            gives=indices(_read(other, player)),
            takes=len(_read(player, other)),
            slots=slots(held[player.name], held[other.name]),
            weight=1.0 if on_edges else player.dual.get(other.name, 0.0),
        )

    ranks = {name: rank for rank, name in enumerate(sorted(by_name))}
    common = {
        "players": len(players),
        "diameter": diameter,
        "session": 0,
        "all_convex": all(one.cost.convex for one in players),
        "heaviest": max(max(one.dual.values(), default=0.0) for one in players) or 1.0,
        "constraints": len(names),
        "widest": int(spans.max(initial=0)),
        "in_batch": True,
    }
    layouts = [
        Layout(
            rank=ranks[one.name],
            edges=tuple(edge(one, by_name[name]) for name in one.neighbours),
            **common | holding(held[one.name]),  # type: ignore[arg-type]
        )
        for one in players
    ]
    warm = any(one.warm_start for one in players)
    return layouts, Features(any(map(has_costless, players)), warm=warm)


def _read(reader: Player, owner: Player) -> tuple[int, ...]:
    """Which of the owner's variables the reader reads."""
    if (reading := reader.reads.get(owner.name)) is None:
        return ()
    return tuple(range(owner.size) if reading.labels is None else map(owner.index, reading.labels))


def _graph(players: Sequence[Player]) -> sparse.csr_array:
    places = {one.name: at for at, one in enumerate(players)}
    ends = [places[name] for one in players for name in one.neighbours]
    starts = np.cumsum([0, *(len(one.neighbours) for one in players)])
    parts = np.ones(len(ends)), np.array(ends, dtype=np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, (len(players), len(players)))


def _diameter(graph: sparse.csr_array) -> int | None:
    """None if the graph is not connected."""
    farthest = shortest_path(graph, "D", unweighted=True, indices=0).max()
    if np.isinf(farthest):
        return None
    if graph.shape[0] > _MOST_FOR_DIAMETER:
        return min(2 * int(farthest), graph.shape[0] - 1)
    return int(shortest_path(graph, "D", unweighted=True).max())
