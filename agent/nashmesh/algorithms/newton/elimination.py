"""A player's own part of Newton's linear system, which it solves alone.

    [ H + D  Gᵀ ] [Δv]   [f]
    [   G    −δ ] [Δy] = [g]

K is the upper left block of the inverse, and the others need only AKAᵀ. The matrices are dense,
so they are kept small: a large player's variables with a diagonal cost are substituted first,
and what is left falls into blocks that no row joins.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nashmesh.algorithms.newton.problem import Problem
from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.sparse import Sparse, summed_by

MAX_BLOCK = 8000
"""Variables and rows in one dense matrix, which then takes half a gigabyte."""
_SMALL = 64  # unknowns; pivoting over all of them is the more accurate, and as quick
_ONE_BLOCK = 512  # up to this many shared rows, what is sent does not show which are in use
_SHORT_COLUMN = 32


class _Block(NamedTuple):
    """Its matrix, bordered by the shared rows, is the sum of values × factors[sources]."""

    unknowns: Indices
    """Among the variables and then the local rows."""
    shared: Indices
    places: Indices
    values: Array
    sources: Indices


class Structure:
    """What stays the same in all iterations."""

    def __init__(self, problem: Problem) -> None:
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
        if (width := len(unknowns) + len(shared)) > MAX_BLOCK:
            raise InputError(
                f"newton would need a dense matrix of {width:,} rows for one player; "
                f"the limit is {MAX_BLOCK:,}"
            )
        at = np.concatenate([unknowns, self.problem.size + len(self.problem.h) + shared])
        own = entries.part(at, at)
        places = own.rows * width + own.columns
        self.blocks.append(_Block(unknowns, shared, places, own.values, sources))

    def pairs(self) -> tuple[Indices, Indices]:
        """The two shared rows of each entry of `Elimination.response`. A pair may come twice."""
        if len(self.blocks) == 1 and len(self.blocks[0].shared) == len(self.problem.offset):
            first, second = _upper(len(self.problem.offset))  # one copy for all players
            return first, second
        parts = [block.shared[_upper(len(block.shared))] for block in self.blocks]
        first, second = np.concatenate(parts, axis=1)
        return first, second


class Elimination:
    """The system at one point. `stiffness` is a typical entry of H + D, for scaling alone."""

    def __init__(self, structure: Structure, D: Array, delta: Array, stiffness: Array) -> None:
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
        self._kept: dict[int, Array] = {}

    def response(self) -> Array:
        """The upper triangle of AKAᵀ: how the player's addends answer to the prices."""
        parts = []
        for number, block in enumerate(self._structure.blocks):
            matrix, size = self._bordered(number), len(block.unknowns)
            response = -matrix[size:, size:]
            if size:
                border = matrix[:size, size:] * self._scale[block.unknowns, None]
                response += border.T @ solved(self._scaled(number, matrix), border)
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
                found[:, at] = solved(self._scaled(number), right[:, at].T).T
        found *= self._scale
        dv, dy = found[:, :size], found[:, size:]
        return dv + self._soft * (f - G.T.each(dy)) if self._some else dv, dy

    def _bordered(self, number: int) -> Array:
        block = self._structure.blocks[number]
        width = len(block.unknowns) + len(block.shared)
        terms = block.values * self._factors[block.sources]
        return summed_by(block.places, terms, width**2).reshape(width, width)

    def _scaled(self, number: int, bordered: Array | None = None) -> Array:
        """A large one is built for each solve, since many players may share a process."""
        if number in self._kept:
            return self._kept[number]
        at = self._structure.blocks[number].unknowns
        size, scale = len(at), self._scale[at]
        matrix: Array = (self._bordered(number) if bordered is None else bordered)[
            :size, :size
        ] * scale
        matrix.flat[:: size + 1] += self._diagonal[at] * scale
        matrix *= scale[:, None]
        if size <= _SMALL:
            self._kept[number] = matrix
        return matrix


def solved(matrix: Array, right: Array) -> Array:
    """NaN if the matrix is singular, which then ends the iterations like any overflow."""
    try:
        return np.linalg.solve(matrix, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


@lru_cache(maxsize=16)
def _upper(size: int) -> Indices:
    return np.array(np.triu_indices(size))


def _substitutable(p: Problem, both: Sparse, bend: Array) -> Mask:
    def count(columns: Indices) -> Indices:
        return np.bincount(columns, minlength=p.size)

    plain = count(p.H.rows[p.H.rows != p.H.columns]) == 0
    held = np.isfinite(p.lower) | np.isfinite(p.upper) | (bend > 0)
    worthwhile = (count(p.G.columns) == 0) | (held & (p.size + len(p.h) > _SMALL))
    return np.asarray(plain & worthwhile & (count(both.columns) <= _SHORT_COLUMN))


def _entries(p: Problem, both: Sparse, substituted: Mask) -> tuple[Sparse, Indices]:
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


def _groups(p: Problem) -> Indices:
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
