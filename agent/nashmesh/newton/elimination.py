"""A player's own part of Newton's linear system, which it solves alone.

    [ H + D  Gᵀ ] [Δv]   [f]
    [   G    −δ ] [Δy] = [g]

K is the upper left block of the inverse, and the others need only AKAᵀ. A large player's
variables with a diagonal cost are substituted first, and what is left falls into blocks that no
row joins.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton.linear import LARGEST_DENSE, Solve, solver
from nashmesh.newton.problem import QuadraticProgram

MAX_RESPONSE = 40_000_000
"""Numbers in the dense matrices of one block's response, each of which then takes 320 MB."""
_SMALL = 64  # unknowns; pivoting over all of them is the more accurate, and as quick
_ONE_BLOCK = 512  # up to this many shared rows, what is sent does not show which are in use
_SHORT_COLUMN = 32


class _Terms(NamedTuple):
    """A matrix whose entries are each multiplied by the factor that `sources` names."""

    entries: Sparse
    sources: Indices

    def part(self, rows: Indices, columns: Indices) -> "_Terms":
        whole = self.entries
        numbered = Sparse(
            whole.shape, whole.rows, whole.columns, np.arange(len(whole.values), dtype=float)
        )
        part = numbered.part(rows, columns)
        kept = part.values.astype(np.intp)
        return _Terms(
            Sparse(part.shape, part.rows, part.columns, whole.values[kept]), self.sources[kept]
        )

    def times(self, factors: Array) -> Sparse:
        entries = self.entries
        values = entries.values * factors[self.sources]
        return Sparse(entries.shape, entries.rows, entries.columns, values)


class _Block(NamedTuple):
    unknowns: Indices
    """Among the variables and then the local rows."""
    shared: Indices
    inner: _Terms
    """The matrix over the unknowns, but for its diagonal of D and δ."""
    border: _Terms
    corner: _Terms


class KktStructure:
    """What stays the same in all iterations."""

    def __init__(self, problem: QuadraticProgram) -> None:
        self.problem = p = problem
        size, rows, shared = p.size, len(p.h), len(p.offset)
        both = Sparse.stacked(size, [p.G, p.A])
        diagonal = p.H.rows == p.H.columns
        self.bend: Array = summed_by(p.H.rows, p.H.values * diagonal, size)
        self.substituted = _substitutable(p, both, self.bend)
        self.diagonal = not rows and bool(self.substituted.all())
        self.squares = Sparse(p.G.shape, p.G.rows, p.G.columns, p.G.values**2)
        entries, sources = _entries(p, both, self.substituted)
        unknown = np.concatenate([~self.substituted, np.ones(rows, dtype=bool)])
        self.blocks: list[_Block] = []
        if shared <= _ONE_BLOCK and unknown.sum() <= 2 * _ONE_BLOCK:
            self._add(entries, sources, np.flatnonzero(unknown), np.arange(shared))
        else:
            self._add_groups(entries, sources, unknown)

    def _add_groups(self, entries: Sparse, sources: Indices, unknown: Mask) -> None:
        p, border = self.problem, len(unknown)
        group = _groups(p)
        # An entry belongs with the variable that it came from.
        owner = np.where(sources < p.size, sources, np.minimum(entries.rows, entries.columns))
        order = np.argsort(group[owner], kind="stable")
        ends = np.searchsorted(group[owner][order], np.arange(group.max(initial=0) + 2))
        for number in range(len(ends) - 1):
            at = order[ends[number] : ends[number + 1]]
            own = Sparse(entries.shape, entries.rows[at], entries.columns[at], entries.values[at])
            shared = np.unique(own.rows[own.rows >= border]) - border
            self._add(own, sources[at], np.flatnonzero(unknown & (group == number)), shared)

    def _add(self, entries: Sparse, sources: Indices, unknowns: Indices, shared: Indices) -> None:
        if len(shared) * max(len(unknowns), len(shared)) > MAX_RESPONSE:
            raise InputError(
                f"one player's problem joins {len(shared):,} shared rows and {len(unknowns):,} "
                f"unknowns of its own; newton's limit on the product is {MAX_RESPONSE:,}"
            )
        terms, edge = _Terms(entries, sources), self.problem.size + len(self.problem.h) + shared
        parts = terms.part(unknowns, unknowns), terms.part(unknowns, edge), terms.part(edge, edge)
        self.blocks.append(_Block(unknowns, shared, *parts))

    def pairs(self) -> tuple[Indices, Indices]:
        """The two shared rows of each entry of `Elimination.response`. A pair may come twice."""
        if len(self.blocks) == 1 and len(self.blocks[0].shared) == len(self.problem.offset):
            first, second = _upper(len(self.problem.offset))  # one copy for all players
            return first, second
        parts = [block.shared[_upper(len(block.shared))] for block in self.blocks]
        first, second = np.concatenate(parts, axis=1)
        return first, second


class KktSystem:
    """The system at one point. `stiffness` is a typical entry of H + D, for scaling alone."""

    def __init__(self, structure: KktStructure, D: Array, delta: Array, stiffness: Array) -> None:
        self._structure, self._G = structure, structure.problem.G
        diagonal, squares = structure.bend + D, structure.squares
        self._soft = structure.substituted / diagonal
        self._factors = np.concatenate([self._soft, [1.0]])
        if structure.diagonal:
            return
        self._some = bool(structure.substituted.any())
        variables, gram = 1 / (diagonal + stiffness), squares @ self._soft
        self._scale = np.sqrt(np.concatenate([variables, 1 / (squares @ variables + gram + delta)]))
        self._diagonal = np.concatenate([D, -delta - 1e-15 * gram])
        self._kept: dict[int, Solve] = {}

    def response(self) -> Array:
        """The upper triangle of AKAᵀ: how the player's addends answer to the prices."""
        parts = []
        for number, block in enumerate(self._structure.blocks):
            response = -block.corner.times(self._factors).dense()
            if len(block.unknowns):
                border = block.border.times(self._factors).dense()
                border *= self._scale[block.unknowns, None]
                response += border.T @ self._solver(number)(border)
            first, second = _upper(len(block.shared))
            parts.append(response[first, second])
        return np.concatenate(parts)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        """Δv and Δy, with a row for each row of f and g."""
        G, size = self._G, f.shape[1]
        if self._structure.diagonal:
            return self._soft * f, g
        right = (
            np.concatenate([f, g - G.each(self._soft * f) if self._some else g], axis=1)
            * self._scale
        )
        found = np.zeros(right.shape)
        for number, block in enumerate(self._structure.blocks):
            if len(at := block.unknowns):
                found[:, at] = self._solver(number)(right[:, at].T).T
        found *= self._scale
        dv, dy = found[:, :size], found[:, size:]
        return dv + self._soft * (f - G.T.each(dy)) if self._some else dv, dy

    def _solver(self, number: int) -> Solve:
        """A dense matrix of some size is not kept, since many players may share a process."""
        if number in self._kept:
            return self._kept[number]
        block = self._structure.blocks[number]
        inner, at = block.inner.times(self._factors), np.arange(len(block.unknowns))
        rows, columns = np.concatenate([inner.rows, at]), np.concatenate([inner.columns, at])
        values, scale = (
            np.concatenate([inner.values, self._diagonal[block.unknowns]]),
            self._scale[block.unknowns],
        )
        solve = solver(Sparse(inner.shape, rows, columns, values * scale[rows] * scale[columns]))
        if not _SMALL < len(at) <= LARGEST_DENSE:
            self._kept[number] = solve
        return solve


@lru_cache(maxsize=16)
def _upper(size: int) -> Indices:
    return np.array(np.triu_indices(size))


def _substitutable(p: QuadraticProgram, both: Sparse, bend: Array) -> Mask:
    def count(columns: Indices) -> Indices:
        return np.bincount(columns, minlength=p.size)

    plain = count(p.H.rows[p.H.rows != p.H.columns]) == 0
    held = np.isfinite(p.lower) | np.isfinite(p.upper) | (bend > 0)
    worthwhile = (count(p.G.columns) == 0) | (held & (p.size + len(p.h) > _SMALL))
    return np.asarray(plain & worthwhile & (count(both.columns) <= _SHORT_COLUMN))


def _entries(p: QuadraticProgram, both: Sparse, substituted: Mask) -> tuple[Sparse, Indices]:
    """Over variables, local rows and shared rows; and by whose 1/D each is multiplied, if any."""
    size, gone = p.size, substituted[both.columns]
    kept = Sparse(both.shape, both.rows[~gone], both.columns[~gone], both.values[~gone])
    stays = ~substituted[p.H.rows]
    H = Sparse(p.H.shape, p.H.rows[stays], p.H.columns[stays], p.H.values[stays])

    # A substituted variable leaves the product of every two entries of its column.
    at = np.flatnonzero(gone)[np.argsort(both.columns[gone], kind="stable")]
    columns = both.columns[at]
    starts, lengths = np.searchsorted(columns, columns), np.bincount(columns)[columns]
    one = np.repeat(at, lengths)
    other = at[np.arange(len(one)) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)]
    products = -both.values[one] * both.values[other]
    gram = Sparse((both.shape[0],) * 2, both.rows[one], both.rows[other], products)

    width = size + both.shape[0]
    blocks = (size, size, gram), (0, 0, H), (size, 0, kept), (0, size, kept.T)
    entries = Sparse.assembled((width, width), *blocks)
    sources = np.full(len(entries.values), size)
    sources[: len(one)] = both.columns[one]
    return entries, sources


def _groups(p: QuadraticProgram) -> Indices:
    """A number for each variable and local row. Neither H nor G joins two groups."""
    leader = list(range(p.size + len(p.h)))

    def find(k: int) -> int:
        while leader[k] != k:
            leader[k] = leader[leader[k]]
            k = leader[k]
        return k

    ends = np.concatenate([[p.H.rows, p.H.columns], [p.size + p.G.rows, p.G.columns]], axis=1)
    for one, other in ends.T.tolist():
        low, high = sorted((find(one), find(other)))
        leader[high] = low
    _, part, sizes = np.unique(list(map(find, leader)), return_inverse=True, return_counts=True)
    # Small parts are gathered, since each block costs a few calls.
    large = sizes >= _SMALL
    number = np.where(large, -large.astype(np.intp).cumsum(), np.cumsum(sizes * ~large) // _SMALL)
    return np.unique(number, return_inverse=True)[1][part]
