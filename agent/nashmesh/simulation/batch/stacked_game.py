"""One run's players as a single agent: their variables in a row, and their matrices as blocks."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from nashmesh.first_order.layout import Layout
from nashmesh.first_order.payloads import Sent
from nashmesh.first_order.remainder import plain_rows
from nashmesh.game.arrays import Array, Indices
from nashmesh.game.player import Player
from nashmesh.game.uncertainty import Noise, Normal, Rows, Uncertain, Uniform
from nashmesh.solver.exchange import WIRE_FLOAT

_NONE = np.zeros(0, np.intp)
_MANY_COPIES = 500_000  # of multipliers; beyond this, a value for each edge outgrows the cache


class Operator:
    """A sparse matrix with fast products from both sides, in place of an agent's dense one.

    With a `width`, each entry stands for that many times itself along a diagonal.
    """

    __array_ufunc__ = None  # so that NumPy leaves `vector @ operator` to this class

    def __init__(self, matrix: Any, width: int = 1) -> None:
        self.matrix, self.width = sparse.csr_array(matrix), width
        self.shape = self.matrix.shape[0] * width, self.matrix.shape[1] * width

    @cached_property
    def T(self) -> "Operator":
        return Operator(self.matrix.T, self.width)

    @cached_property
    def _sizes(self) -> "Operator":
        return Operator(abs(self.matrix), self.width)

    def __matmul__(self, vector: Array) -> Array:
        if self.width > 1:
            return (self.matrix @ vector.reshape(-1, self.width)).ravel()
        product: Array = self.matrix @ vector
        return product

    def __rmatmul__(self, vector: Array) -> Array:
        return self.T @ vector

    def __abs__(self) -> "Operator":
        return self._sizes

    def repeated(self, count: int) -> "Operator":
        if count == 1:
            return self
        return Operator(sparse.block_diag([self.matrix] * count), self.width)


def from_blocks(
    blocks: Iterable[tuple[int, Indices, Array]], shape: tuple[int, int]
) -> sparse.csr_array:
    """Each block has its first row, the place of each of its columns, and its entries."""
    rows, columns, values = [_NONE], [_NONE], [np.zeros(0)]
    for first, places, block in blocks:
        down, across = block.nonzero()
        if len(down):
            rows.append(first + down)
            columns.append(places[across])
            values.append(block[down, across])
    return sparse.csr_array((np.hstack(values), (np.hstack(rows), np.hstack(columns))), shape)


class StackedGame:
    def __init__(self, players: Sequence[Player], layouts: Sequence[Layout]) -> None:
        self.players, self.layouts = players, layouts
        self.x_ends: Indices = np.cumsum([0, *(one.size for one in players)])
        self.lam_ends: Indices = np.cumsum([0, *(len(one.held) for one in layouts)])
        self.size, self.copies = int(self.x_ends[-1]), int(self.lam_ends[-1])
        self._starts: list[int] = self.x_ends.tolist()
        places = {one.name: at for at, one in enumerate(players)}
        links = [{name: k for k, name in enumerate(one.neighbours)} for one in players]
        self.far_ends = [
            [(places[name], links[places[name]][one.name]) for name in one.neighbours]
            for one in players
        ]
        """For each link of each agent: the neighbour, and its own number for that link."""
        self.held_at = np.hstack([one.held_at for one in layouts])
        self.share = np.hstack([one.share for one in layouts])
        self.equality = np.hstack([one.equality for one in layouts])
        leaks = [one.leak for one in layouts if one.leak is not None]
        self.leak = np.hstack(leaks) if leaks else None
        self.lower = np.hstack([one.local.lower for one in players])
        self.upper = np.hstack([one.local.upper for one in players])
        self.widths = np.hstack([one.widths for one in players])

    def x_of(self, agent: int) -> slice:
        return slice(self._starts[agent], self._starts[agent + 1])

    def read_by(self, agent: int) -> Indices:
        """Where the agent's `others` lie in the stacked x."""
        parts = (
            self._starts[other] + self.layouts[other].edges[back].gives
            for other, back in (self.far_ends[agent] if self.players[agent].reads else ())
        )
        return np.concatenate([_NONE, *parts])

    def _diagonal_blocks(self, blocks: Iterable[Array], row_ends: Indices) -> sparse.csr_array:
        everything = np.arange(self.size)
        columns = (everything[start:end] for start, end in pairwise(self._starts))
        placed = zip(row_ends.tolist(), columns, blocks, strict=False)
        return from_blocks(placed, (int(row_ends[-1]), self.size))

    def square(self, blocks: Iterable[Array]) -> sparse.csr_array:
        return self._diagonal_blocks(blocks, self.x_ends)

    @cached_property
    def slopes(self) -> tuple[Operator, Operator]:
        """Q and C, of which the second multiplies the whole stacked x."""
        own = [one.cost.slopes for one in self.players if one.cost.slopes]
        read = ((self._starts[k], self.read_by(k), C) for k, (_, C) in enumerate(own) if C.size)
        shape = self.size, self.size
        return Operator(self.square(Q for Q, _ in own)), Operator(from_blocks(read, shape))

    @cached_property
    def A(self) -> Operator:
        rows = map(plain_rows, self.players, self.layouts)
        return Operator(self._diagonal_blocks(rows, self.lam_ends))

    @cached_property
    def local_rows(self) -> tuple[Operator, Array, Array, Indices]:
        """The rows of all local sets, their two limits, and whose each is."""
        sets = [one.local for one in self.players]
        counts = [len(one.rows) for one in sets]
        return (
            Operator(self._diagonal_blocks((one.rows for one in sets), np.cumsum([0, *counts]))),
            np.hstack([one.row_lower for one in sets]),
            np.hstack([one.row_upper for one in sets]),
            np.repeat(np.arange(len(sets)), counts),
        )

    @cached_property
    def incidence(self) -> tuple[Operator, Operator]:
        """B and BᵀW, whose product is the Laplacian. It is exactly zero where copies agree."""
        ours, theirs, weights, starts = [_NONE], [_NONE], [0.0], self.lam_ends.tolist()
        for agent, layout in enumerate(self.layouts):
            for edge, (other, back) in zip(layout.edges, self.far_ends[agent], strict=True):
                if edge.weight and agent < other:
                    ours.append(starts[agent] + edge.slots)
                    theirs.append(starts[other] + self.layouts[other].edges[back].slots)
                    weights.append(edge.weight)
        weight, ends = np.repeat(weights, list(map(len, ours))), np.hstack(ours + theirs)
        # Where all hold and exchange the same, the graph's own matrix does, with less memory.
        width = len(self.layouts[0].held)
        alike = {len(one.held) for one in self.layouts} == set(map(len, ours[1:])) == {width}
        if alike and width and (ends.reshape(-1, width) % width == np.arange(width)).all():
            weight, ends = weight[::width], ends[::width] // width
        else:
            width = 1
        rows, signs = np.tile(np.arange(len(weight)), 2), np.repeat([1.0, -1.0], len(weight))
        B = sparse.csr_array((signs, (rows, ends)), (len(weight), self.copies // width))
        return Operator(B, width), Operator(B.T.multiply(weight), width)

    @cached_property
    def laplacian(self) -> tuple[Operator, ...]:
        """Its factors, in the order of their use. In a large game their product is much faster."""
        B, weighted = self.incidence
        if self.copies < _MANY_COPIES:
            return B, weighted
        return (Operator(weighted.matrix @ B.matrix, B.width),)

    @cached_property
    def degree(self) -> Array:
        weighted = self.incidence[1]
        return abs(weighted) @ np.ones(weighted.shape[1])

    @cached_property
    def _contents(self) -> tuple[Indices, Indices, Indices]:
        """For each link of each agent: whose it is, and how many entries of x and λ it carries."""
        rows = [
            (agent, len(edge.gives), len(edge.slots) if edge.weight else 0)
            for agent, layout in enumerate(self.layouts)
            for edge in layout.edges
        ]
        agents, gives, slots = np.array(rows, dtype=np.intp).reshape(-1, 3).T
        return agents, gives, slots

    def links(self, *, dual: bool) -> Indices:
        """How many each agent has; or how many of them carry multipliers."""
        agents, _, slots = self._contents
        return np.bincount(agents[slots > 0] if dual else agents, minlength=len(self.players))

    def sent(self, *, with_x: bool, duals: int) -> Sent:
        """By all agents, in one exchange."""
        _, gives, slots = self._contents
        numbers = with_x * gives + duals * slots
        return Sent(int(np.count_nonzero(numbers)), WIRE_FLOAT.itemsize * int(numbers.sum()))

    @cached_property
    def noisy(self) -> list[bool]:
        return [bool(one.cost.law and one.cost.law.noise) for one in self.players]

    @cached_property
    def sampling_agents(self) -> int:
        return sum(self.noisy)

    @cached_property
    def law(self) -> Uncertain:
        """Sources of one kind are merged, so that a single call draws for all agents."""
        laws = [one.cost.law for one in self.players if one.cost.law]
        variance, tables = np.zeros(self.size), list[Noise]()
        uniform: dict[int, list[tuple[Indices, Array]]] = {}
        for start, law in zip(self._starts, laws, strict=False):
            for number, source in enumerate(law.noise):
                entries = start + source.entries
                if isinstance(source, Normal):
                    variance[entries] += source.std**2
                elif isinstance(source, Uniform):
                    uniform.setdefault(number, []).append((entries, source.width))
                else:
                    tables.append(Rows(entries, source.table))
        normal = np.flatnonzero(variance)
        merged: list[Noise] = [Normal(normal, np.sqrt(variance[normal]))] if len(normal) else []
        for some in uniform.values():
            merged.append(
                Uniform(np.hstack([at for at, _ in some]), np.hstack([w for _, w in some]))
            )
        return Uncertain(np.hstack([one.mean for one in laws]), (*merged, *tables))

    def is_met_at(self, x: Array) -> bool:
        """Whether a point of the local sets meets the shared constraints."""
        excess = np.bincount(self.held_at, self.A @ x - self.share)[self.held_at]
        missed = np.where(self.equality > 0, excess != 0, excess > 0)
        return not (missed if self.leak is None else missed & (self.leak == 0)).any()
