"""Set-up, part one: agents learn the little that they need to know of the whole game.

That is the number of players, the diameter of the graph, and who shares each multiplier with
whom. Nobody leads: every fact spreads from neighbour to neighbour.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from nashmesh.errors import MismatchError
from nashmesh.first_order.algorithms import chosen
from nashmesh.first_order.hello import WITH_FUNCTIONS, FirstOrderHello
from nashmesh.first_order.layout import Edge, Features, Layout
from nashmesh.game.arrays import Array, ratio
from nashmesh.game.player import Player
from nashmesh.protocol.rounds import Round, Rounds, each
from nashmesh.settings import Settings
from nashmesh.solver.exchange import ABSENT, largest
from nashmesh.solver.hello import is_older, version_mismatch

_PLAYERS, _CONSTRAINTS, _DUAL = "players", "constraints", "dual"
SENSES = {"at_most": 1.0, "equals": 0.0, "at_least": -1.0, "total": 2.0}
_NONCES = 2**48  # a float holds 32 times as many exactly
_SOME_ARE_OLDER, _MORE_TO_TELL = 1, 2
"""Multiples of `_NONCES` in the session number, which agents of older versions pass on unread."""
_NAMES_MESSAGE = TypeAdapter(tuple[int, int, dict[str, list[str]]])


@dataclass
class _NamesHeard:
    """The names heard under one topic, and how far away the last of them was."""

    names: set[str]
    farthest: int = 0


def discover(
    player: Player, settings: Settings, theirs: Sequence[FirstOrderHello], nonce: int
) -> Rounds[tuple[Layout, Features]]:
    ours = [FirstOrderHello.to(name, player, settings) for name in player.neighbours]

    on_edges = chosen(settings).on_edges
    known = {_users(name): _NamesHeard({player.name}) for name in player.constraints}
    known |= {topic: _NamesHeard({player.name}) for topic in (_PLAYERS, _DUAL)}
    known[_CONSTRAINTS] = _NamesHeard(set(player.constraints))
    topics = [[_PLAYERS, _CONSTRAINTS] for _ in theirs]
    for on_link, hello in () if settings.tracks else zip(topics, theirs, strict=True):
        if on_edges:
            on_link += [_users(name) for name in hello.constraints if name in player.constraints]
        elif hello.weight is not None:
            on_link.append(_DUAL)
    diameter = yield from _flood_names(known, topics)
    players, names = sorted(known[_PLAYERS].names), sorted(known[_CONSTRAINTS].names)
    if not on_edges and names and (apart := known[_PLAYERS].names - known[_DUAL].names):
        raise MismatchError(
            f"the dual graph is not connected: no path of `neighbours` leads from {player.name} "
            f"to {min(apart)}"
        )

    facts = _own_facts(player, names, players, known)
    own = [player.has_functions or not player.has_plain_constraints, bool(player.warm_start)]
    older = [k for k, hello in enumerate(theirs) if is_older(hello.version, WITH_FUNCTIONS)]
    general = [
        nonce % _NONCES + _NONCES * (_MORE_TO_TELL if any(own) else _SOME_ARE_OLDER * bool(older)),
        not player.cost.convex,
        max(player.dual.values(), default=0.0),
        has_costless(player),
    ]
    agreed = yield from largest(np.concatenate([facts.ravel(), general]), len(theirs), diameter)
    highest, negated_lowest = agreed[: facts.size].reshape(facts.shape)
    session, any_concave, heaviest, costless = agreed[facts.size :]
    bound, sense, first_user, span = highest
    least_bound, least_sense, least_first_user, _ = -negated_lowest
    for name, differs in zip(names, (bound != least_bound) | (sense != least_sense), strict=True):
        if differs:
            raise MismatchError(f"the players disagree on the bound or the sense of {name}")

    # A constraint stays among its users if they are connected; otherwise everybody relays it.
    local = (first_user == least_first_user) & on_edges & (not settings.tracks)
    span = np.where(local, span, diameter)
    held_at = np.array(
        [j for j, name in enumerate(names) if not local[j] or name in player.constraints],
        dtype=np.intp,
    )
    members = [len(known[_users(names[j])].names) if local[j] else len(players) for j in held_at]
    edges = [
        Edge(
            gives=np.array([player.index(k) for k in other.wanted_from(one)], dtype=np.intp),
            takes=len(one.wanted_from(other)),
            slots=np.flatnonzero([not local[j] or names[j] in other.constraints for j in held_at]),
            weight=1.0 if on_edges else one.weight or 0.0,
        )
        for one, other in zip(ours, theirs, strict=True)
    ]
    layout = Layout(
        players=len(players),
        rank=players.index(player.name),
        diameter=diameter,
        session=int(session),
        all_convex=not any_concave,
        heaviest=float(heaviest) or 1.0,
        constraints=len(names),
        held=tuple(names[j] for j in held_at),
        held_at=held_at,
        spans=span[held_at],
        widest=int(span.max(initial=0)),
        edges=tuple(edges),
        **shares(bound[held_at], sense[held_at], np.array(members), tracks=settings.tracks),
    )
    if session < _NONCES * _MORE_TO_TELL:
        return layout, Features(bool(costless), all_current=bool(session < _NONCES))
    for k in older:
        name = player.neighbours[k]
        raise version_mismatch({player.name: ours[k], name: theirs[k]}, name)
    curved, warm = yield from largest(np.array(own, dtype=float), len(theirs), diameter)
    return layout, Features(bool(costless), bool(curved), bool(warm))


def shares(bound: Array, sense: Array, members: Array, *, tracks: bool) -> dict[str, Any]:
    """The fields of a layout that follow from the bounds and senses of what the agent holds."""
    total = sense == SENSES["total"]
    return {
        "share": np.select([total, sense < 0], [0.0, -bound], bound) / members,
        "equality": (total | (sense == 0)).astype(float),
        "leak": ratio(1.0, total * bound * members) if tracks else None,
    }


def has_costless(player: Player) -> bool:
    """Whether a variable in a shared constraint costs nothing, as a grid's angle or flow does.

    It has no curvature, and either no bounds, or no price while it links several constraints in
    both directions. Of a cost given as code, only the bounds and constraints are known.
    """
    local, slopes, law = player.local, player.cost.slopes, player.cost.law
    rows = [one.row for one in player.constraints.values()]
    uses = np.count_nonzero(np.reshape(rows, (len(rows), player.size)), axis=0)
    unbounded = np.isinf(local.widths())
    is_flow = (local.lower < 0) & (local.upper > 0) & (uses > 1)
    if not (slopes and law):
        return bool((unbounded & is_flow).any())
    flat = ~np.hstack(slopes).any(axis=1)
    return bool((flat & (uses > 0) & (unbounded | (is_flow & (law.mean == 0)))).any())


def _users(constraint: str) -> str:
    return f"users of {constraint}"


def _own_facts(
    player: Player, names: Sequence[str], players: Sequence[str], known: Mapping[str, _NamesHeard]
) -> Array:
    """Four numbers for each constraint, and their negatives, so that a maximum finds both ends."""
    facts = np.full((2, 4, len(names)), ABSENT)
    for name, constraint in player.constraints.items():
        users = known[_users(name)]
        first = players.index(min(users.names))
        row = np.array([constraint.bound, SENSES[constraint.sense], first, users.farthest])
        facts[:, :, names.index(name)] = row, -row
    return facts


def _flood_names(known: Mapping[str, _NamesHeard], topics: Sequence[Sequence[str]]) -> Rounds[int]:
    """Pass on new names, each topic over its own links, until none is new. Returns the diameter.

    Each message also has the last round in which anybody is known to have heard a new name. Once
    that is under half the present round, any later name would have reached us. Every other agent
    comes to the same conclusion in the same round.
    """
    news = {topic: sorted(so_far.names) for topic, so_far in known.items()}
    rounds = last_news = diameter = 0
    while rounds <= 2 * last_news:
        rounds += 1
        wanted = [tuple(topic for topic in link if news.get(topic)) for link in topics]
        payloads = {
            some: json.dumps([last_news, diameter, {topic: news[topic] for topic in some}]).encode()
            for some in set(wanted)
        }
        heard = yield Round.exchange(
            range(len(topics)),
            [payloads[some] for some in wanted],
            each(_NAMES_MESSAGE.validate_json),
        )
        news = {}
        for topic, so_far in known.items():
            if fresh := set().union(*(told.get(topic, ()) for *_, told in heard)) - so_far.names:
                news[topic], so_far.farthest = sorted(fresh), rounds
                so_far.names |= fresh
        last_news = max([rounds if news else last_news, *(message[0] for message in heard)])
        diameter = max([diameter, known[_PLAYERS].farthest, *(message[1] for message in heard)])
    return diameter
