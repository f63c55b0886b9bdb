"""Every interleaving of loans ahead, for three players and three slots.

Each player is the real Loans and Shares, and a group's pool is divided by the real
`firm_allowances`. In each slot any group may form, and any member may want all of its pool.
interleavings.py shows how a two-phase commit can end: some members are pending, or all are and
some have agreed. All these endings are tried.

Before and after each slot's planning, a player may hear of new members or of a statement, and one
player may once restart or lose its state folder. A node of 0.2.0 joins no group and knows no loans.
"""

import json
from contextlib import suppress
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from nashmesh.config.members import Membership, Roster
from nashmesh.errors import InputError
from nashmesh.live.agreement.loans import WHOLE, Loans
from nashmesh.live.agreement.membership import MembershipState, Shares
from nashmesh.live.agreement.pooling import firm_allowances

PLAYERS, SLOTS, AHEAD = "abc", 3, 1


def _members(**shares):
    return {name: Membership(share=share, markets=["m"]) for name, share in shares.items()}


FIRST = Roster(changes=[_members(a=2.0, b=1.0, c=1.0)])
SECOND = FIRST.with_members(_members(b=1.0, c=1.0))  # a leaves, perhaps with debts
_RECORDS = {}


def _key(record):
    _RECORDS.setdefault(key := json.dumps(record.model_dump(), sort_keys=True), record)
    return key


class Plan(NamedTuple):
    slot: int
    lent: tuple

    @property
    def loans(self):
        return {"m": list(self.lent)}


class Player(NamedTuple):
    name: str
    is_old: bool = False
    may_fail: bool = False
    members: str = _key(MembershipState())
    by_slot: tuple = ()
    plans: tuple = ()
    """The last two, of which the broker has retained the later."""
    said: frozenset = frozenset()
    is_blank: bool = False

    def parts(self):
        loans = Loans(["m"], AHEAD)
        loans._by_slot = {slot: {"m": loan} for slot, loan in self.by_slot}
        in_file = {"m": FIRST.history("m", self.name)[0]}
        return loans, Shares(self.name, in_file, _RECORDS[self.members], loans)

    def after(self, loans, shares, **changes):
        own = shares.own_statement
        return self._replace(
            members=_key(shares.state),
            by_slot=tuple(sorted((k, one["m"]) for k, one in loans._by_slot.items())),
            said=self.said | {_key(own)} if own else self.said,
            **changes,
        )


@cache
def holding(player, slot):
    """Its portion, and what it holds in this slot and in those ahead."""
    loans, shares = player.parts()
    portion = shares.portions(slot)["m"]
    return portion, tuple(loans.held("m", slot + k, portion) for k in range(AHEAD + 1))


@cache
def planned(player, slot, firm):
    if player.is_old:
        return player
    loans, shares = player.parts()
    loans.take(plan := Plan(slot, tuple(one - holding(player, slot)[0] for one in firm)))
    loans._by_slot = {k: one for k, one in loans._by_slot.items() if k >= slot - 1}
    is_needed = player.may_fail or player.is_blank
    return player.after(loans, shares, plans=(*player.plans[-1:], plan) if is_needed else ())


@cache
def divided(holdings, winner):
    """The firm allowances of a group's members, if one of them wants all that there is."""
    pooled, nothing = sum(portion for portion, _ in holdings), np.zeros(AHEAD + 1)
    pool = nothing + 1 if pooled >= WHOLE else np.sum([held for _, held in holdings], axis=0)
    return [
        tuple(
            firm_allowances((nothing, pool * (k == winner)), (nothing, pool), pool, part / pooled)
        )
        for k, (part, _) in enumerate(holdings)
    ]


def pending(old, new):
    return tuple(map(min, old, new))


def plannings(state, slot):
    """Every way in which the planning of a slot can end."""
    holdings = [holding(one, slot) for one in state]
    alone = [planned(one, slot, held) for one, (_, held) in zip(state, holdings, strict=True)]
    yield tuple(alone)
    able = [k for k, one in enumerate(state) if holdings[k][0] and not (one.is_old or one.is_blank)]
    for group in [*combinations(able, 2), *combinations(able, 3)]:
        for winner in range(len(group)):
            firm = dict(zip(group, divided(tuple(holdings[k] for k in group), winner), strict=True))
            voted = {k: planned(state[k], slot, pending(holdings[k][1], firm[k])) for k in group}
            agreed = {k: planned(state[k], slot, firm[k]) for k in group}
            for one, other in ((alone, voted), (voted, agreed)):
                choices = [(one[k], other[k]) if k in group else (alone[k],) for k in range(3)]
                yield from product(*choices)


@cache
def adopting(player, running, unplanned):
    loans, shares = player.parts()
    with suppress(InputError):
        shares.adopt(SECOND, running, unplanned)
    return player.after(loans, shares)


@cache
def hearing(player, statement):
    """From the first player, who alone gives anything up."""
    loans, shares = player.parts()
    shares.hear(PLAYERS[0], _RECORDS[statement])
    return player.after(loans, shares)


@cache
def restarted(player, running):
    loans, shares = player._replace(by_slot=()).parts()
    loans.doubt(running, player.plans)
    return player.after(loans, shares, may_fail=False, plans=())


@cache
def emptied(player, running):
    """A node without its folder cannot reach its broker yet."""
    loans, shares = Player(player.name).parts()
    loans.forget(running)
    return player.after(loans, shares, may_fail=False, is_blank=True)


@cache
def recalled(player, running, unplanned):
    """The broker gives it the members, if it knew them before, and its last plan."""
    loans, shares = (
        player := adopting(player, running, unplanned) if player.said else player
    ).parts()
    loans.recall(unplanned, player.plans[-1] if player.plans else None)
    return player.after(loans, shares, is_blank=False, plans=())


def moves(players, slot, is_planned, members_change):
    """While the slot before `slot` is running."""
    running, unplanned = slot - 1, slot + is_planned
    for place, player in enumerate(players):
        found = []
        if player.is_blank:
            found.append(recalled(player, running, unplanned))
        elif members_change and place == 0:
            found.append(adopting(player, running, unplanned))
        elif members_change:  # the new members alone change nothing for it
            found += [hearing(adopting(player, 0, 1), one) for one in players[0].said]
        if player.may_fail:
            found += [restarted(player, running), emptied(player, running)]
        for moved in found:
            yield (*players[:place], moved, *players[place + 1 :]), slot, is_planned
    if not is_planned:
        yield from ((ending, slot, True) for ending in plannings(players, slot))
    elif slot < SLOTS:
        yield players, slot + 1, False


def explore(failing="", old="", members_change=False):
    """The states seen, the largest part of the limit that all hold, and the largest that one does.

    The players in `old` are nodes of 0.2.0.
    """
    for function in (holding, planned, divided, adopting, hearing, restarted, emptied, recalled):
        function.cache_clear()
    first = tuple(Player(name, name in old, name in failing) for name in PLAYERS), 1, False
    states, waiting, total, highest = {first}, [first], 0.0, 0.0
    while waiting and total <= 1 + 1e-9:
        players, slot, _ = state = waiting.pop()
        for number in (slot - 1, slot):
            held = [holding(one, number)[1][0] for one in players]
            total, highest = max(total, sum(held)), max(highest, *held)
        for new in moves(*state, members_change):
            if new not in states:
                states.add(new)
                waiting.append(new)
    return len(states), total, highest
