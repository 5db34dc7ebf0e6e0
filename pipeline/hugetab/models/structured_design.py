"""The design of a model with `linear` or `symmetric` terms.

Such a model lies within its hull, the ordinary model with the same generators. Its factors are the hull's tables, so
all that takes factors works as it is. Only the columns differ: each is a combination of the indicators of some cells.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import MOST_PARAMETERS
from hugetab.models.design import Basis, Design, Features
from hugetab.models.factor import Factor, factors_of
from hugetab.models.model import Model
from hugetab.models.structure import Part, Term, implied_terms, is_ordinary, order_of, scope_of
from hugetab.models.terms import subsets
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack

BLOCK_ENTRIES = 1 << 23
ALIASED = 1e-7  # the share of a column's square that earlier columns leave, below which it is one of their sums


class Columns(NamedTuple):
    """Of one part."""

    table: SparseMatrix  # the cells of its variables x columns
    levels: Array  # columns x the levels of its first variable that name each


def _indicators(cells: Array, columns: Array, shape: tuple[int, int]) -> SparseMatrix:
    return scipy.sparse.csr_array((np.ones(len(cells)), (cells, columns)), shape=shape)


def _columns(part: Part, levels: int, basis: Basis, is_raw: bool) -> Columns:
    """Raw scores are the user's. Others are 0 at the reference and span 1, which keeps the information well scaled."""
    reference, *others = basis[part.variables[0]]
    if part.kind == "linear":
        scores = np.array(part.values)
        scores = scores if is_raw else (scores - scores[reference]) / (np.ptp(scores) or 1.0)
        return Columns(scipy.sparse.csr_array(scores[:, None]), np.zeros((1, 0), int))
    if part.kind == "levels":
        free = np.array(others, int)
        return Columns(_indicators(free, np.arange(len(free)), (levels, len(free))), free[:, None])
    in_second = np.array(part.values, int)
    in_either = np.union1d(np.array(others, int), np.argsort(in_second)[list(basis[part.variables[1]])])
    free = in_either[in_either != reference]
    if part.kind == "shared":
        level, column = np.tile(np.arange(levels), len(free)), np.repeat(np.arange(len(free)), levels)
        cells = [free[column] * levels + level, level * levels + in_second[free[column]]]
        return Columns(_indicators(np.concatenate(cells), np.tile(column, 2), (levels**2, len(free))), free[:, None])
    i, j = (free[k] for k in np.triu_indices(len(free)))
    cells = [i * levels + in_second[j], (j * levels + in_second[i])[i != j]]
    column = np.concatenate([np.arange(len(i)), np.flatnonzero(i != j)])
    return Columns(_indicators(np.concatenate(cells), column, (levels**2, len(i))), np.column_stack([i, j]))


def _corners(table: SparseMatrix, variables: Scope, shape: Sequence[int], basis: Basis) -> SparseMatrix:
    """Along each axis, every level but the reference less the reference: the coefficients that give these tables."""
    operator = scipy.sparse.eye_array(1)
    for v in variables:
        others = np.delete(np.arange(shape[v]), basis[v][0])
        references = _indicators(others, np.full(len(others), basis[v][0]), (shape[v], shape[v]))
        operator = scipy.sparse.kron(operator, scipy.sparse.eye_array(shape[v]) - references, "csr")
    return operator @ table


def _product(term: Term, tables: Sequence[SparseMatrix], shape: Sequence[int]) -> tuple[Array, Array, Array]:
    """The cells, columns and values of the parts' Kronecker product. Cells follow the term's scope."""
    scope, cells, columns, values = scope_of(term), np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
    for part, table in zip(term, tables, strict=True):
        codes = np.unravel_index(table.row, [shape[v] for v in part.variables])
        strides = [math.prod(shape[u] for u in scope if u > v) for v in part.variables]
        cells = np.add.outer(cells, np.dot(strides, codes)).ravel()
        columns = np.add.outer(columns * table.shape[1], table.col).ravel()
        values = np.multiply.outer(values, table.data).ravel()
    return cells, columns, values


def _independent(columns: SparseMatrix) -> Array:
    """Which are no sums of earlier ones, as R's `glm` decides it."""
    from scipy.sparse.csgraph import connected_components

    gram = (columns.T @ columns).tocsr()
    kept, groups = gram.diagonal() > 0, connected_components(gram, directed=False)[1]
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        block = gram[members][:, members].toarray()
        pivots = np.linalg.cholesky(block + 1e-12 * np.diag(block.diagonal())).diagonal()
        kept[members] = pivots**2 > ALIASED * block.diagonal()
    return kept


class StructuredDesign(Design):
    def __init__(self, shape: Sequence[int], model: Model, basis: Basis, is_raw: bool = False) -> None:
        self.shape, self.model, self.basis = tuple(shape), model, basis
        self.hull, self.terms = Design(shape, model.hull, basis), implied_terms(model.structure)
        self.generators, stack = self.hull.generators, Stack(shape, [scope_of(term) for term in self.terms])
        parts = {part for term in self.terms for part in term}
        self.parts = {part: _columns(part, shape[part.variables[0]], basis, is_raw) for part in parts}
        sizes = [math.prod(len(self.parts[part].levels) for part in term) for term in self.terms]
        if sum(sizes) > 2 * MOST_PARAMETERS:
            raise InputError(
                f"A model with `linear` or `symmetric` may have {MOST_PARAMETERS:,} parameters, and this one has about "
                f"{sum(sizes):,}. Fit a smaller model, or merge levels with `collapse`."
            )
        loadings, to_hull = self._all_columns(stack, sizes)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        orders = np.array([order_of(term) for term in self.terms])[owners]
        is_plain = np.array([is_ordinary(term) for term in self.terms])[owners]
        self.kept = is_plain.copy()  # of all the terms' columns
        for order in np.unique(orders):
            chosen = np.flatnonzero((orders == order) & ~is_plain)
            self.kept[chosen] = _independent(to_hull[:, chosen][self._rows_left(order, to_hull[:, is_plain])])
        Features.__init__(self, stack, np.arange(stack.size, dtype=np.int32), loadings=loadings[:, self.kept].tocsr())
        self.to_hull, self.owner = to_hull[:, self.kept], owners[self.kept]
        self.orders, self.is_plain = orders[self.kept], is_plain[self.kept]

    def _hull_slots(self, scope: Scope) -> Array:
        """For each cell of the scope, the hull's coefficient of its variables that are not at their reference."""
        slots = np.full([self.shape[v] for v in scope], -1)
        for term in reversed(subsets(scope)):
            slots[tuple(slice(None) if v in term else self.basis[v][0] for v in scope)] = self._hull_tables[term]
        return slots.ravel()

    @cached_property
    def _hull_tables(self) -> dict[Scope, Array]:
        return dict(zip(self.hull.stack.scopes, self.hull.stack.split(self.hull.slots), strict=True))

    def _all_columns(self, stack: Stack, sizes: Sequence[int]) -> tuple[SparseMatrix, SparseMatrix]:
        """As sums of the cells of the terms' tables, and as the hull's coefficients."""
        tables = {part: columns.table.tocoo() for part, columns in self.parts.items()}
        corners = {part: _corners(tables[part], part.variables, self.shape, self.basis).tocoo() for part in tables}
        by_cell, by_hull = [], []
        for term, offset, first in zip(self.terms, stack.offsets, np.cumsum([0, *sizes]), strict=False):
            cells, columns, values = _product(term, [tables[part] for part in term], self.shape)
            by_cell.append((values, offset + cells, first + columns))
            cells, columns, values = _product(term, [corners[part] for part in term], self.shape)
            slots = self._hull_slots(scope_of(term))[cells]
            by_hull.append((values[slots >= 0], slots[slots >= 0], first + columns[slots >= 0]))
        matrices = []
        for entries, height in ((by_cell, stack.size), (by_hull, self.hull.size)):
            values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
            matrices.append(scipy.sparse.csc_array((values, (rows, columns)), shape=(height, sum(sizes))))
        return matrices[0], matrices[1]

    def _rows_left(self, order: int, plain: SparseMatrix) -> Array:
        """The hull's coefficients of this order that no ordinary term has."""
        return np.setdiff1d(self.hull.columns([term for term in self.hull.spans if len(term) == order]), plain.indices)

    @cached_property
    def _solvers(self) -> list[tuple[Array, Array, SparseMatrix, Any]]:
        """From the highest order down: the structured columns, the rows that tell of them, and least squares there."""
        from scipy.sparse.linalg import splu

        solvers = []
        for order in np.unique(self.orders[~self.is_plain])[::-1]:
            columns = np.flatnonzero((self.orders == order) & ~self.is_plain)
            rows = self._rows_left(order, self.to_hull[:, self.is_plain])
            block = self.to_hull[:, columns][rows]
            solvers.append((columns, rows, block, splu((block.T @ block).tocsc())))
        return solvers

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in super().__getstate__().items() if key not in ("_solvers", "_hull_tables")}

    @property
    def features(self) -> Features:
        return Features(self.stack, self.slots, loadings=self.loadings)

    @cached_property
    def is_indicator(self) -> Array:
        return np.array([all(part.kind != "linear" for part in term) for term in self.terms])[self.owner]

    def beta(self, factors: Sequence[Factor]) -> Array:
        """Factors that lie outside the model give the coefficients that are nearest to theirs."""
        left = self.hull.beta(factors)
        beta = np.zeros((self.size, *left.shape[1:]))
        for columns, rows, block, factorised in self._solvers:
            beta[columns] = factorised.solve(block.T @ left[rows])
            left -= self.to_hull[:, columns] @ beta[columns]
        beta[self.is_plain] = self.to_hull[:, self.is_plain].T @ left
        return beta

    def holds(self, other: Design) -> bool:
        """Whether all that the other design can fit, this one can. Its generators must lie in this one's."""
        factors = other.factors(np.random.default_rng(0).normal(size=other.size))
        return bool(np.allclose(self.to_hull @ self.beta(factors), self.hull.beta(factors), atol=1e-7))


@lru_cache(maxsize=8)
def _structured(shape: tuple[int, ...], model: Model, basis: tuple[Scope, ...], is_raw: bool) -> StructuredDesign:
    return StructuredDesign(shape, model, basis, is_raw)


def design_of(shape: Sequence[int], model: Model, basis: Basis | None = None, is_raw: bool = False) -> Design:
    """Without a basis, every level is in use."""
    basis = basis or [range(levels) for levels in shape]
    if not model.structure:
        return Design(shape, model, [list(used) for used in basis])
    return _structured(tuple(shape), model, tuple(map(tuple, basis)), is_raw)


def count_parameters(shape: Sequence[int], model: Model, basis: Basis | None = None) -> int:
    """Without the intercept; and with a basis, without those of the levels that are not in use."""
    if model.structure:
        return design_of(shape, model, basis).size - 1
    return model.parameters([len(used) for used in basis] if basis else shape)


def embedding(small: Design, large: Design) -> SparseMatrix:
    """The matrix from one design's coefficients to those of another that holds it, with the same levels in use."""
    if not (small.model.structure or large.model.structure):
        return _indicators(large.columns(small.model.terms), np.arange(small.size), (large.size, small.size))
    spread, step, blocks = small.spread.tocsc(), max(BLOCK_ENTRIES // large.generators.size, 1), []
    reach = abs(large.spread).max(axis=0).toarray().reshape(-1, 1)  # of each column, since raw scores have any scale
    for first in range(0, small.size, step):
        block = large.beta(factors_of(small.generators, spread[:, first : first + step].toarray()))
        blocks.append(scipy.sparse.csc_array(np.where(np.abs(block) * reach > 1e-11, block, 0.0)))
    return scipy.sparse.hstack(blocks, "csr")
