"""Every interleaving of loss, crash and restart for three players and two slots.

Each player is the real TwoPhaseCommit. A message, once sent, may arrive at any time, again and again or
never. A plan that has been published may be the one that devices follow; and until one has come
back from the broker, so may the share. Each player joins any group that it likes, or none.
"""

from typing import NamedTuple

from nashmesh.live.agreement.two_phase_commit import Promises, TwoPhaseCommit

PLAYERS, SHARE = "abc", 4
SLOTS = {  # each slot's groups: for each member, its parent and its new allowance
    1: [{"a": (None, 9), "b": ("a", 2), "c": ("b", 1)}, {"b": (None, 1), "c": ("b", 7)}],
    2: [{"a": ("b", 0), "b": (None, 5), "c": ("b", 7)}, {"a": (None, 6), "c": ("a", 2)}],
}
_SHIFTS, _MASK = (0, 20, 40), 2**20 - 1


class Plan(NamedTuple):
    slot: int
    allowance: int
    state: str


class Player(NamedTuple):
    """All that matters of one player, in a form that can be hashed."""

    promises: tuple = ((), ())
    disk: tuple = ((), ())
    proposal: object = None
    slot: int = 1
    group: int | None = None
    most: tuple = (None, None)
    """For each slot, the largest allowance published, and whether any has been seen."""
    seen: tuple = (False, False)
    sent: frozenset = frozenset()

    def commit(self):
        commit = TwoPhaseCommit(Promises(dict(self.disk[0]), self.disk[1]))
        commit.promises = Promises(dict(self.promises[0]), self.promises[1])
        commit._proposal = self.proposal
        return commit

    def after(self, commit, **changes):
        """It publishes and sends all that it may, at once: the network can still hold it back."""
        player = self._replace(**changes)
        most = list(player.most)
        for slot, plan in commit.public.items():
            most[slot - 1] = max(plan.allowance, most[slot - 1] or 0)
        words = {(player.slot, player.group, to, word) for to, word in commit.messages()}
        return player._replace(
            promises=(tuple(commit.promises.plans.items()), commit.promises.voted),
            disk=(tuple(commit._saved.plans.items()), commit._saved.voted),
            proposal=commit._proposal,
            most=tuple(most),
            sent=player.sent | words,
        )

    def allowance(self, slot):
        most = self.most[slot - 1]
        return most if self.seen[slot - 1] else max(SHARE, most or 0)


def own_moves(name, player):
    def moved(action, **changes):
        commit = player.commit()
        action(commit)
        return player.after(commit, **changes)

    slot = player.slot
    yield moved(lambda commit: commit.saved(commit.promises))
    yield player._replace(promises=player.disk, proposal=None, group=None)  # a crash and a restart
    yield moved(lambda commit: commit.plan_alone(Plan(slot, SHARE, "alone")))
    for plan in player.commit().public.values():
        seen = tuple(k == plan.slot or one for k, one in enumerate(player.seen, 1))
        yield moved(lambda commit, plan=plan: commit.echoed(plan), seen=seen)
    for number, group in enumerate(SLOTS[slot]):
        if name in group and player.proposal is None:
            parent, new = group[name]
            plans = Plan(slot, min(SHARE, new), "pending"), Plan(slot, new, "agreed")
            children = [other for other in group if group[other][0] == name]
            commit = player.commit()
            commit.propose(*plans, parent, children)
            if commit._proposal:
                yield player.after(commit, group=number)
    if slot + 1 in SLOTS:
        yield moved(TwoPhaseCommit.abandon, slot=slot + 1, group=None)


def explore():
    """The states seen, the largest sum of allowances, and each state's largest in the two slots."""
    numbers, players, own, hearing = {}, [], {}, {}

    def number(player):
        if player not in numbers:
            numbers[player] = len(players)
            players.append((player, [player.allowance(slot) for slot in SLOTS]))
        return numbers[player]

    def alone(place, at):
        if (place, at) not in own:
            own[place, at] = {number(one) for one in own_moves(PLAYERS[place], players[at][0])} - {
                at
            }
        return own[place, at]

    def heard(place, at, sender, theirs):
        if (place, at, sender, theirs) not in hearing:
            player, results = players[at][0], set()
            for slot, group, to, word in players[theirs][0].sent:
                if (slot, group, to) == (player.slot, player.group, PLAYERS[place]):
                    commit = player.commit()
                    commit.hear(PLAYERS[sender], word)
                    results.add(number(player.after(commit)))
            hearing[place, at, sender, theirs] = results - {at}
        return hearing[place, at, sender, theirs]

    # A state is packed into one number, since there are millions.
    start = sum(number(Player()) << shift for shift in _SHIFTS)
    states, pending, raised = {start}, [start], set()
    while pending:
        code = pending.pop()
        state = [code >> shift & _MASK for shift in _SHIFTS]
        a, b, c = (players[at][1] for at in state)
        if (total := max(a[0] + b[0] + c[0], a[1] + b[1] + c[1])) > SHARE * len(PLAYERS):
            return len(states), total, raised
        raised.add((max(a[0], b[0], c[0]), max(a[1], b[1], c[1])))
        for place, at in enumerate(state):
            moves, shift = alone(place, at), _SHIFTS[place]
            if players[at][0].proposal:
                one, other = (place + 1) % 3, (place + 2) % 3
                moves = (
                    moves
                    | heard(place, at, one, state[one])
                    | heard(place, at, other, state[other])
                )
            rest = code - (at << shift)
            for move in moves:
                if (new := rest + (move << shift)) not in states:
                    states.add(new)
                    pending.append(new)
    assert len(players) <= _MASK
    return len(states), SHARE * len(PLAYERS), raised
