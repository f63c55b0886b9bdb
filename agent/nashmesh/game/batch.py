"""Many traders stacked into one, for a process that holds all their data anyway.

The stacked problem is block-diagonal, and takes one place in the tree. Its arrays are long, so
Python's cost for each player is paid once.
"""

from collections.abc import Sequence

import numpy as np

from nashmesh.game.sparse import Sparse
from nashmesh.game.trader import Place, Stake, Trader
from nashmesh.game.uncertainty import Uncertain


def stacked(
    members: Sequence[Trader], neighbours: Sequence[str] = (), parent: str | None = None
) -> Trader:
    """It goes by its first member's name. `neighbours` and `parent` are other batches."""
    *firsts, size = np.cumsum([0, *(one.size for one in members)]).tolist()
    users: dict[str, list[tuple[int, Stake]]] = {}
    for first, member in zip(firsts, members, strict=True):
        for name, stake in member.stakes.items():
            users.setdefault(name, []).append((first, stake))
    return Trader(
        name=members[0].name,
        labels=tuple(label for one in members for label in one.labels),
        Q=_staircase([one.Q for one in members], firsts, size),
        c=Uncertain(np.concatenate([one.c.mean for one in members])),
        lower=np.concatenate([one.lower for one in members]),
        upper=np.concatenate([one.upper for one in members]),
        rows=_staircase([one.rows for one in members], firsts, size),
        row_lower=np.concatenate([one.row_lower for one in members]),
        row_upper=np.concatenate([one.row_upper for one in members]),
        stakes={name: _stacked_stakes(some, size) for name, some in users.items()},
        strategic=members[0].strategic,
        neighbours=tuple(sorted(neighbours)),
        place=Place(parent),
        code="".join(one.code for one in members),
        overrun_price=max(one.overrun_price for one in members),
        secret=members[0].secret,
        members=tuple(members),
    )


def _stacked_stakes(users: Sequence[tuple[int, Stake]], size: int) -> Stake:
    firsts, stakes = [first for first, _ in users], [stake for _, stake in users]
    return Stake(
        stakes[0].total,
        _staircase([one.A for one in stakes], firsts, size),
        np.concatenate([one.offset for one in stakes]),
        np.concatenate([one.variance for one in stakes]),
    )


def _staircase(blocks: Sequence[Sparse], first_columns: Sequence[int], width: int) -> Sparse:
    """Each block below the one before, and from its own first column."""
    *tops, height = np.cumsum([0, *(block.shape[0] for block in blocks)]).tolist()
    counts = [len(block.values) for block in blocks]
    return Sparse(
        (height, width),
        np.concatenate([block.rows for block in blocks]) + np.repeat(tops, counts),
        np.concatenate([block.columns for block in blocks]) + np.repeat(first_columns, counts),
        np.concatenate([block.values for block in blocks]),
    )
