"""The progress of several agents or runs as that of one, and back."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nashmesh.first_order.algorithms.iteration import Iterate
from nashmesh.first_order.progress import FirstOrderProgress
from nashmesh.first_order.stopping import Snapshot, later_half
from nashmesh.game.arrays import Array

_Combine = Callable[[Sequence[Array]], Array]
_IN_COMMON = (
    *("iteration", "next_tuning", "checking", "samples"),
    *("restarts", "costless", "sent"),
)
"""What all runs of a stack have alike."""
OF_A_RUN = (
    *("verdicts", "measured", "last_feasibility_test", "next_confirmation"),
    *("overflowed", "ending"),
)
"""What all agents of a run have alike, besides."""


def joined(own: FirstOrderProgress, parts: Sequence[FirstOrderProgress]) -> FirstOrderProgress:
    """`own`, with the arrays of all the parts in a row."""
    state = _combined(own, parts, np.concatenate, np.concatenate)
    state.samples = max(one.samples for one in parts)
    return state


def part_of(
    whole: FirstOrderProgress, own: FirstOrderProgress, x: slice, lam: slice
) -> FirstOrderProgress:
    """`own`, with its part of the whole's arrays."""
    return _combined(own, [whole], lambda one: one[0][x], lambda one: one[0][lam])


def copy_fields(names: Sequence[str], source: FirstOrderProgress, to: FirstOrderProgress) -> None:
    vars(to).update({name: getattr(source, name) for name in names})


def _combined(
    own: FirstOrderProgress, sources: Sequence[FirstOrderProgress], of_x: _Combine, of_lam: _Combine
) -> FirstOrderProgress:
    def iterate(some: Sequence[Iterate]) -> Iterate:
        x, z, lam = zip(*some, strict=True)
        return Iterate(of_x(x), of_lam(z), of_lam(lam))

    def each(name: str) -> list[Any]:
        return [getattr(one, name) for one in sources]

    state, first = own.copy(), sources[0]
    copy_fields(_IN_COMMON, first, state)
    state.now, state.before = iterate(each("now")), iterate(each("before"))
    state.x_error = of_x(each("x_error"))
    state.previous = None if first.previous is None else of_x(each("previous"))
    state.statistics = max(each("statistics"), key=lambda one: one.samples)._replace(
        pooled=of_x([one.pooled for one in each("statistics")]),
        scatter=of_x([one.scatter for one in each("statistics")]),
    )
    state.window = first.window and first.window._replace(
        start=iterate([one.start for one in each("window")]),
        total=iterate([one.total for one in each("window")]),
    )
    state.history = tuple(
        Snapshot(
            some[0].iteration, of_x([one.x for one in some]), of_lam([one.lam for one in some])
        )
        for some in zip(*each("history"), strict=True)
    )
    return state


def shortened(history: tuple[Snapshot, ...]) -> tuple[Snapshot, ...]:
    """Of the first half of a run, the stopping rule needs only each variable's peak."""
    kept = later_half(history)
    if len(old := history[: len(history) - len(kept)]) < 2:
        return history
    peak = np.abs([one.x for one in old]).max(axis=0)
    return (Snapshot(0, peak, kept[0].lam), *kept)
