"""Every interleaving of two changes of members, for three players and two slots.

Each player is the real Shares. A roster or a statement, once published, may arrive at any time or
never. A crash is the same as that, since a player says only what it has saved. A player plans the
first slot once, with the portion that it has then. The two-phase commit keeps a group's allowances
within its members' portions, so the promise holds if those add up to no more than 1, with the
present portion for whoever has no plan.
"""

import json
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from nashmesh.config.members import Membership, Roster
from nashmesh.errors import InputError
from nashmesh.live.agreement.membership import MembershipState, Shares

PLAYERS, SLOTS = "abc", (1, 2)


def _members(**shares):
    return {name: Membership(share=share, markets=["m"]) for name, share in shares.items()}


FIRST = Roster(changes=[_members(a=3.0, b=1.0)])
SECOND = FIRST.with_members(_members(a=1.0, b=2.0, c=1.0))  # c joins, and b is to have more
THIRD = SECOND.with_members(_members(a=1.0, c=1.0))  # b leaves, and a is to have more again
_STATES, _STATEMENTS = {}, {}


def _key(table, record):
    """A record's text stands for it, since that can be hashed."""
    table.setdefault(key := json.dumps(record.model_dump(), sort_keys=True), record)
    return key


class Player(NamedTuple):
    name: str
    state: str
    plans: tuple = ()
    """The portion that the first slot was planned with."""
    said: frozenset = frozenset()

    def shares(self):
        in_file = {"m": (SECOND if self.name == "c" else FIRST).history("m", self.name)[-1]}
        return Shares(self.name, in_file, _STATES[self.state])

    def after(self, shares):
        own = shares.own_statement
        said = self.said | {_key(_STATEMENTS, own)} if own else self.said
        return self._replace(state=_key(_STATES, shares.state), said=said)


@cache
def portions(player):
    """What it counts with in each slot."""
    unplanned = SLOTS[len(player.plans) :]
    return *player.plans, *(player.shares().portions(slot)["m"] for slot in unplanned)


@cache
def own_moves(player):
    moves, planned = {player._replace(plans=portions(player)[:1])}, len(player.plans)
    for roster in (SECOND, THIRD):
        shares = player.shares()
        with suppress(InputError):
            shares.adopt(roster, slot=planned, unplanned=planned + 1)
        moves.add(player.after(shares))
    return moves


@cache
def hearing(player, sender, statement):
    shares = player.shares()
    shares.hear(sender, _STATEMENTS[statement])
    return player.after(shares)


def start(name):
    player = Player(name, _key(_STATES, MembershipState()))
    shares = player.shares()
    if name == "c":  # its file has the roster
        shares.adopt(SECOND, slot=0, unplanned=1)
    return player.after(shares)


def explore():
    """The states seen, the largest sum of portions in a slot, and all portions in the last slot."""
    for function in (portions, own_moves, hearing):
        function.cache_clear()
    first = tuple(map(start, PLAYERS))
    states, pending, largest, last_slot = {first}, [first], 0.0, set()
    while pending and largest <= 1 + 1e-12:
        state = pending.pop()
        by_slot = list(zip(*map(portions, state), strict=True))
        largest = max(largest, *map(sum, by_slot))
        last_slot.add(by_slot[-1])
        for place, player in enumerate(state):
            heard = {
                hearing(player, other.name, statement)
                for other in state
                for statement in other.said
            }
            for move in own_moves(player) | heard:
                if (new := (*state[:place], move, *state[place + 1 :])) not in states:
                    states.add(new)
                    pending.append(new)
    return len(states), largest, last_slot
