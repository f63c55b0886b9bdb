"""A player's own part of the KKT system, which it solves alone.

    [ H + D  Gᵀ ] [Δv]   [f]
    [   G    −δ ] [Δy] = [g]

K is the upper left block of the inverse, and the others need only AKAᵀ, the player's term of the
Schur complement. A large player first substitutes its variables with a diagonal cost, which gives
the normal equations. What is left falls into blocks that no local row joins.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nashmesh.errors import InputError
from nashmesh.game.arrays import Array, Indices, Mask
from nashmesh.game.sparse import Sparse, summed_by
from nashmesh.newton.linear import (
    LARGEST_DENSE,
    SMALL,
    Solve,
    definite_solver,
    inverse_form,
    solver,
)
from nashmesh.newton.problem import QuadraticProgram
from nashmesh.newton.tolerances import PIVOT_ROUNDING

MAX_RESPONSE = 40_000_000
"""The most entries in a dense matrix of one block's response. Such a matrix takes 320 MB."""
_ALL_PAIRS = 512  # up to this many shared rows, what is sent does not show which are in use
_BLOCK_NUMBERS = 200_000  # in a block's dense border, so that it stays in the processor's cache
_LONGEST_COLUMN = 32  # of a variable that is substituted, which leaves the square of its length


class _MatrixTerms(NamedTuple):
    """A sparse matrix that is linear in the 1/D of the substituted variables."""

    pattern: Sparse
    places: Indices
    """For each term, its entry of the pattern."""
    values: Array
    sources: Indices
    """For each term, the factor that multiplies it."""

    @classmethod
    def of(cls, terms: Sparse, sources: Indices) -> "_MatrixTerms":
        width = max(terms.shape[1], 1)
        flat, places = np.unique(terms.rows * width + terms.columns, return_inverse=True)
        rows, columns = np.divmod(flat, width)
        return cls(Sparse(terms.shape, rows, columns, np.zeros(0)), places, terms.values, sources)

    def times(self, factors: Array) -> Sparse:
        pattern = self.pattern
        values = summed_by(self.places, self.values * factors[self.sources], len(pattern.rows))
        return Sparse(pattern.shape, pattern.rows, pattern.columns, values)


class _Block(NamedTuple):
    unknowns: Indices
    """The block's places among the variables and then the local rows."""
    shared: Indices
    inner: _MatrixTerms
    """The matrix of unknowns by unknowns, without the diagonal of D and δ."""
    border: _MatrixTerms
    """The matrix of unknowns by shared rows."""
    corner: _MatrixTerms
    """The matrix of shared rows by shared rows, on and above the diagonal."""
    definite: bool
    """Whether all the block's variables are substituted, which makes `inner` negative definite."""

    @property
    def sign(self) -> float:
        """The block is factorised with this sign, so that a definite one is positive."""
        return -1.0 if self.definite else 1.0


class KktStructure:
    """The parts of the KKT system that stay the same in all iterations."""

    def __init__(self, problem: QuadraticProgram) -> None:
        self.problem = p = problem
        both = Sparse.stacked(p.size, [p.G, p.A])
        self.hessian_diagonal = p.H.main_diagonal()
        self.substituted = _substitutable(p, both, self.hessian_diagonal)
        self.is_diagonal = not len(p.h) and bool(self.substituted.all())
        self.squares = Sparse(p.G.shape, p.G.rows, p.G.columns, p.G.values**2)
        terms, sources = _terms(p, both, self.substituted)
        unknown = np.concatenate([~self.substituted, np.ones(len(p.h), dtype=bool)])
        group = _groups(p, unknown)
        count = group.max(initial=0) + 1
        # A term belongs with the variable that it came from.
        owner = np.where(sources < p.size, sources, terms.rows)
        unknowns = np.flatnonzero(unknown)
        self.blocks = [
            self._block(terms.entries(at), sources[at], unknowns[own])
            for at, own in zip(
                _by_group(group[owner], count), _by_group(group[unknowns], count), strict=True
            )
        ]

    def _block(self, terms: Sparse, sources: Indices, unknowns: Indices) -> _Block:
        p = self.problem
        first_shared = p.size + len(p.h)
        shared_row, shared_column = terms.rows >= first_shared, terms.columns >= first_shared
        shared = np.arange(len(p.offset))
        if len(shared) > _ALL_PAIRS:
            shared = np.unique(terms.columns[shared_column]) - first_shared
        if len(shared) * max(len(unknowns), len(shared)) > MAX_RESPONSE:
            raise InputError(
                f"one player's problem joins {len(shared):,} shared rows and {len(unknowns):,} "
                f"unknowns of its own; newton's limit on the product is {MAX_RESPONSE:,}"
            )

        def part(chosen: Mask, rows: Indices, columns: Indices) -> _MatrixTerms:
            some = terms.entries(np.flatnonzero(chosen))
            at = rows.searchsorted(some.rows), columns.searchsorted(some.columns)
            return _MatrixTerms.of(
                Sparse((len(rows), len(columns)), *at, some.values), sources[chosen]
            )

        edge = first_shared + shared
        return _Block(
            unknowns,
            shared,
            inner=part(~shared_column, unknowns, unknowns),
            border=part(~shared_row & shared_column, unknowns, edge),
            corner=part(shared_row, edge, edge),
            definite=bool((unknowns >= p.size).all()),
        )

    @property
    def sends_all_pairs(self) -> bool:
        return len(self.problem.offset) <= _ALL_PAIRS

    def pairs(self) -> tuple[Indices, Indices]:
        """The two shared rows of each entry of `KktSystem.response`. A pair may come twice."""
        if self.sends_all_pairs:
            first, second = _upper(len(self.problem.offset))  # one copy for all players
            return first, second
        parts = [block.shared[_upper(len(block.shared))] for block in self.blocks]
        first, second = np.concatenate(parts, axis=1)
        return first, second


class KktSystem:
    """The system at one point. `stiffness` is a typical entry of H + D, for scaling alone."""

    def __init__(self, structure: KktStructure, D: Array, delta: Array, stiffness: Array) -> None:
        self._structure, self._G = structure, structure.problem.G
        diagonal, squares = structure.hessian_diagonal + D, structure.squares
        self._inverse = structure.substituted / diagonal
        self._factors = np.concatenate([self._inverse, [1.0]])
        if structure.is_diagonal:
            return
        self._substitutes = bool(structure.substituted.any())
        variables, gram = 1 / (diagonal + stiffness), squares @ self._inverse
        self._scale = np.sqrt(np.concatenate([variables, 1 / (squares @ variables + gram + delta)]))
        self._diagonal = np.concatenate([D, -delta - PIVOT_ROUNDING * gram])
        self._solvers: dict[int, Solve] = {}

    def response(self) -> Array:
        """The upper triangle of AKAᵀ: how the player's addends answer to the prices."""
        parts = []
        for number, block in enumerate(self._structure.blocks):
            size = len(block.shared)
            if len(block.unknowns):
                border = block.border.times(self._factors).scaled(self._scale[block.unknowns])
                response = block.sign * inverse_form(border, self._solver(number))
            else:
                response = np.zeros((size, size))
            corner = block.corner.times(self._factors)
            response[corner.rows, corner.columns] -= corner.values
            parts.append(response.take(_upper_flat(size)))
        if self._structure.sends_all_pairs:
            return sum(parts[1:], parts[0])
        return np.concatenate(parts)

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        """Return Δv and Δy, with a row for each row of f and g."""
        if self._structure.is_diagonal:
            return self._inverse * f, g
        if self._substitutes:
            g = g - self._G.each(self._inverse * f)
        right = np.concatenate([f, g], axis=1) * self._scale
        found = np.zeros(right.shape)
        for number, block in enumerate(self._structure.blocks):
            if len(at := block.unknowns):
                places = _as_slice(at)
                found[:, places] = block.sign * self._solver(number)(right[:, places].T).T
        found *= self._scale
        dv, dy = found[:, : f.shape[1]], found[:, f.shape[1] :]
        if self._substitutes:
            dv = dv + self._inverse * (f - self._G.T.each(dy))
        return dv, dy

    def _solver(self, number: int) -> Solve:
        if number in self._solvers:
            return self._solvers[number]
        block = self._structure.blocks[number]
        inner, at = block.inner.times(self._factors), np.arange(len(block.unknowns))
        rows, columns = np.concatenate([inner.rows, at]), np.concatenate([inner.columns, at])
        scale = self._scale[block.unknowns]
        values = np.concatenate([inner.values, self._diagonal[block.unknowns]])
        values *= block.sign * scale[rows] * scale[columns]
        matrix = Sparse(inner.shape, rows, columns, values)
        solve = definite_solver(matrix) if block.definite else solver(matrix)
        has_factors = block.definite or not SMALL < len(at) <= LARGEST_DENSE
        if has_factors:  # any other solver would keep a dense matrix, and save no work
            self._solvers[number] = solve
        return solve


def _as_slice(rising: Indices) -> Indices | slice:
    """A slice is far quicker to index with, if the places have no gaps."""
    has_no_gaps = rising[-1] - rising[0] == len(rising) - 1
    return slice(rising[0], rising[-1] + 1) if has_no_gaps else rising


@lru_cache(maxsize=16)
def _upper(size: int) -> Indices:
    return np.array(np.triu_indices(size))


@lru_cache(maxsize=16)
def _upper_flat(size: int) -> Indices:
    first, second = _upper(size)
    return np.asarray(first * size + second)


def _substitutable(p: QuadraticProgram, both: Sparse, hessian_diagonal: Array) -> Mask:
    def count(columns: Indices) -> Indices:
        return np.bincount(columns, minlength=p.size)

    separable = count(p.H.rows[p.H.rows != p.H.columns]) == 0
    has_pivot = np.isfinite(p.lower) | np.isfinite(p.upper) | (hessian_diagonal > 0)
    worthwhile = (count(p.G.columns) == 0) | (has_pivot & (p.size + len(p.h) > SMALL))
    return np.asarray(separable & worthwhile & (count(both.columns) <= _LONGEST_COLUMN))


def _terms(p: QuadraticProgram, both: Sparse, substituted: Mask) -> tuple[Sparse, Indices]:
    """The matrix's terms, and for each the variable whose 1/D multiplies it, if any.

    The matrix is over variables, local rows and shared rows. In the shared rows, nothing below the
    diagonal is given.
    """
    size, gone = p.size, substituted[both.columns]
    kept = both.entries(np.flatnonzero(~gone))
    H = p.H.entries(np.flatnonzero(~substituted[p.H.rows]))

    # A substituted variable leaves the product of every two entries of its column.
    at = np.flatnonzero(gone)[np.argsort(both.columns[gone], kind="stable")]
    columns = both.columns[at]
    starts, lengths = np.searchsorted(columns, columns), np.bincount(columns)[columns]
    one = np.repeat(at, lengths)
    other = at[np.arange(len(one)) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)]
    needed = (both.rows[one] < len(p.h)) | (both.rows[one] <= both.rows[other])
    one, other = one[needed], other[needed]
    products = -both.values[one] * both.values[other]
    gram = Sparse((both.shape[0],) * 2, both.rows[one], both.rows[other], products)

    width, local = size + both.shape[0], kept.entries(np.flatnonzero(kept.rows < len(p.h)))
    blocks = (size, size, gram), (0, 0, H), (size, 0, local), (0, size, kept.T)
    terms = Sparse.assembled((width, width), *blocks)
    sources = np.full(len(terms.values), size)
    sources[: len(one)] = both.columns[one]
    return terms, sources


def _groups(p: QuadraticProgram, unknown: Mask) -> Indices:
    """A block's number for each variable and local row. Neither H nor G joins two blocks."""
    shared = len(p.offset)
    if shared <= _ALL_PAIRS and unknown.sum() * shared <= _BLOCK_NUMBERS:
        return np.zeros(len(unknown), np.intp)
    one, other = np.concatenate([[p.H.rows, p.H.columns], [p.size + p.G.rows, p.G.columns]], axis=1)
    component = _components(len(unknown), one, other)
    if shared <= _ALL_PAIRS:
        # Each block should be too large for a dense matrix, which would waste its sparsity.
        sizes, enough = np.bincount(component, unknown), _BLOCK_NUMBERS // shared
        number = (np.cumsum(sizes) - sizes) // max(enough, 2 * LARGEST_DENSE)
        if sizes[number == number[-1]].sum() <= LARGEST_DENSE:  # the rest joins the last block
            number = np.minimum(number, number[number < number[-1]].max(initial=0))
    else:  # small components are gathered, since each block costs a few calls
        sizes = np.bincount(component)
        large = sizes >= SMALL
        number = np.where(
            large, -np.cumsum(large.astype(np.intp)), np.cumsum(sizes * ~large) // SMALL
        )
    return np.unique(number, return_inverse=True)[1][component]


def _components(count: int, one: Indices, other: Indices) -> Indices:
    """Numbers the connected components of a graph, by hooking roots and then jumping pointers."""
    root = np.arange(count)
    while (root[one] != root[other]).any():
        ends = root[one], root[other]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root[root] != root).any():
            root = root[root]
    return np.unique(root, return_inverse=True)[1]


def _by_group(group: Indices, count: int) -> list[Indices]:
    """The places of each group's members, in order."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.searchsorted(group[order], np.arange(1, count)))
