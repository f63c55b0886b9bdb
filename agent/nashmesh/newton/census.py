"""The first sweep: the root learns which totals there are, and numbers their rows.

Nobody learns more of the players than how many there are.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nashmesh.errors import InputError, MismatchError
from nashmesh.game.arrays import Indices
from nashmesh.game.trader import Total, Trader
from nashmesh.newton.sums.fixed_point import MAX_ADDENDS
from nashmesh.newton.sums.tree import Tree, pack, parser
from nashmesh.protocol.rounds import Rounds, each
from nashmesh.records.schema import ARRAY, BYTES, FLAG, FLOAT, INTEGER, ByName, Fields

MAX_ROWS = 500_000

TOTAL = Fields(Total, slope=ARRAY, lower=ARRAY, upper=ARRAY, caution=FLOAT)


class _Count(NamedTuple):
    """What a subtree reports to its parent in the census."""

    players: int
    nodes: int
    nonce: int
    overrun_price: float
    keys: bytes
    totals: Mapping[str, Total]
    users: Mapping[str, int]


class Census(NamedTuple):
    players: int
    nodes: int
    """How many nodes the tree has. A batch of players is one node."""
    is_root: bool
    session: int
    overrun_price: float
    keys: bytes
    """A hash of everybody's public key."""
    rows: int
    cautious: bool
    """Whether any limit is kept with a margin for its `risk`."""
    starts: Mapping[str, int]
    """The first row of each total that the player holds. The root holds all totals."""
    users: Mapping[str, int]
    totals: Mapping[str, Total]

    def rows_of(self, names: Sequence[str]) -> Indices:
        runs = (self.starts[name] + np.arange(self.totals[name].size) for name in names)
        return np.concatenate([np.zeros(0, np.intp), *runs])


_COUNT = Fields(
    _Count,
    players=INTEGER,
    nodes=INTEGER,
    nonce=INTEGER,
    overrun_price=FLOAT,
    keys=BYTES,
    totals=ByName(TOTAL),
    users=ByName(INTEGER),
)
CENSUS = Fields(
    Census,
    players=INTEGER,
    nodes=INTEGER,
    is_root=FLAG,
    session=INTEGER,
    overrun_price=FLOAT,
    keys=BYTES,
    rows=INTEGER,
    cautious=FLAG,
    starts=ByName(INTEGER),
    users=ByName(INTEGER),
    totals=ByName(TOTAL),
)


def take_census(trader: Trader, tree: Tree, nonce: int, key: bytes) -> Rounds[Census]:
    own = {name: stake.total for name, stake in trader.stakes.items()}
    below: list[_Count] = yield from tree.gather(each(parser(_COUNT)))
    users = {name: stake.count for name, stake in trader.stakes.items()}
    ours = _Count(len(trader.players), 1, nonce % 2**48, trader.overrun_price, key, own, users)
    count = _joined([ours, *below])
    if tree.parent is None:
        census = _numbered(count)
    else:
        yield from tree.report(pack(_COUNT, count))
        census = yield from tree.hear(parser(CENSUS))
    yield from tree.tell([pack(CENSUS, _only(census, child.totals, {})) for child in below])
    for name, stake in trader.stakes.items():
        if stake.users not in (None, census.users[name]):
            raise MismatchError(
                f"{trader.name} lists {stake.users} players in {name}, but `neighbours` connect "
                f"{census.users[name]}; newton uses only those links"
            )
    return census if tree.parent is None else _only(census, own, own)


def _joined(parts: Sequence[_Count]) -> _Count:
    totals: dict[str, Total] = {}
    users: Counter[str] = Counter()
    for part in parts:
        users.update(part.users)
        for name, total in part.totals.items():
            if TOTAL.write(totals.setdefault(name, total)) != TOTAL.write(total):
                raise MismatchError(
                    f"the players disagree on the limits, slope, risk or periods of {name}"
                )
    return _Count(
        players=sum(part.players for part in parts),
        nodes=sum(part.nodes for part in parts),
        nonce=max(part.nonce for part in parts),
        overrun_price=max(part.overrun_price for part in parts),
        keys=hashlib.sha256(b"".join(part.keys for part in parts)).digest(),
        totals=totals,
        users=users,
    )


def _numbered(count: _Count) -> Census:
    totals = dict(sorted(count.totals.items()))
    *starts, rows = accumulate((total.size for total in totals.values()), initial=0)
    if rows > MAX_ROWS:
        raise InputError(f"the players share {rows:,} rows; newton's limit is {MAX_ROWS:,}")
    if count.nodes > MAX_ADDENDS:
        raise InputError(f"above {MAX_ADDENDS:,} players, newton needs --batch")
    return Census(
        players=count.players,
        nodes=count.nodes,
        is_root=True,
        session=count.nonce,
        overrun_price=count.overrun_price,
        keys=count.keys,
        rows=rows,
        cautious=any(total.caution for total in totals.values()),
        starts=dict(zip(totals, starts, strict=True)),
        users=count.users,
        totals=totals,
    )


def _only(census: Census, names: Mapping[str, Total], totals: Mapping[str, Total]) -> Census:
    ordered = sorted(names)
    return census._replace(
        is_root=False,
        starts={name: census.starts[name] for name in ordered},
        users={name: census.users[name] for name in ordered},
        totals={name: totals[name] for name in ordered if name in totals},
    )
