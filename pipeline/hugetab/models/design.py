"""The design matrix, which is never formed: its rows are 0/1 and follow from the codes.

Inside, each variable is coded against its commonest level, which makes the rows sparsest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from hugetab.kernels import Array, SparseMatrix, kernel
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.terms import subsets
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Layout, Stack, join, locate
from hugetab.tables.table import Table

Basis = Sequence[Sequence[int]]  # for each variable, its levels in use, the reference first
GRAM_ROWS = 2048


def basis_of(one_way: Sequence[Array]) -> list[list[int]]:
    top = [int(np.argmax(counts)) for counts in one_way]
    return [[r, *(int(x) for x in np.flatnonzero(counts) if x != r)] for r, counts in zip(top, one_way, strict=True)]


class Features:
    """Indicators of the cells of some terms. `slots` numbers them, and is -1 for a cell without one.

    With `loadings`, the features are instead those combinations of the indicators, each within one term.
    """

    def __init__(self, stack: Stack, slots: Array, size: int | None = None, loadings: SparseMatrix = None) -> None:
        self.stack, self.slots, self.loadings = stack, slots, loadings
        self.size = size or (int(slots.max(initial=-1)) + 1 if loadings is None else loadings.shape[1])

    def _loaded(self, indices: Array, starts: Array) -> SparseMatrix:
        """The features of rows that have these indicators."""
        shape = len(starts) - 1, self.size if self.loadings is None else self.loadings.shape[0]
        rows = scipy.sparse.csr_array((np.ones(len(indices)), indices, starts), shape=shape)
        return rows if self.loadings is None else (rows @ self.loadings).sorted_indices()

    @property
    def term_sizes(self) -> Array:
        """The features of each term."""
        cells = np.flatnonzero(self.slots >= 0)
        if self.loadings is not None:
            columns = self.loadings.tocsc()
            cells = columns.indices[columns.indptr[:-1]]
        return np.diff(np.searchsorted(np.sort(cells), self.stack.offsets))

    @staticmethod
    def of_cells(shape: Sequence[int], scopes: Sequence[Scope]) -> "Features":
        stack = Stack(shape, scopes)
        return Features(stack, np.arange(stack.size, dtype=np.int32))

    @staticmethod
    def of_terms(shape: Sequence[int], terms: Sequence[Scope], basis: Basis) -> tuple["Features", list[range]]:
        """Those of the cells with no reference or unused level; and each term's span of them."""
        stack = Stack(shape, terms)
        masks: dict[Scope, Array] = {(): np.ones((), bool)}
        is_free = {v: np.zeros(shape[v], bool) for term in terms for v in term}
        for v, free in is_free.items():
            free[list(basis[v][1:])] = True

        def mask(term: Scope) -> Array:
            if term not in masks:
                masks[term] = np.multiply.outer(mask(term[:-1]), is_free[term[-1]])
            return masks[term]

        present = join([mask(term) for term in terms]) > 0
        counted = np.concatenate([[0], np.cumsum(present)])
        spans = [range(*bounds) for bounds in pairwise(counted[stack.offsets].tolist())]
        return Features(stack, np.where(present, counted[:-1], -1).astype(np.int32)), spans

    def rows(self, codes: Array) -> SparseMatrix:
        """A block of the design matrix."""
        starts, indices = active(codes, self.stack.arrays, self.slots)
        return self._loaded(indices, starts)

    def add_gram(self, codes: Array, weights: Array, upper: Array) -> None:
        """Add X'WX to the upper triangle."""
        if self.loadings is not None:
            add_rows_gram(self.rows(codes), weights, upper)
            return
        for start in range(0, len(weights), GRAM_ROWS):
            block = np.ascontiguousarray(codes[:, start : start + GRAM_ROWS])
            _add_gram(*active(block, self.stack.arrays, self.slots), weights[start : start + GRAM_ROWS].copy(), upper)

    def gram(self, cells: Cells, column: int | None = None) -> Array:
        """The upper triangle of X'WX, W being a column of the values or else the identity."""
        upper = np.zeros((self.size, self.size))
        for block in cells.blocks():
            self.add_gram(block.codes(), np.ones(len(block)) if column is None else block.values[:, column], upper)
        return upper

    def on(self, scopes: Sequence[Scope], homes: Sequence[int]) -> SparseMatrix:
        """The features of the cells of each scope in turn, term t standing in scope homes[t] alone."""
        owned: list[list[Array]] = [[] for _ in scopes]
        for term, slots, home in zip(self.stack.scopes, self.stack.split(self.slots), homes, strict=True):
            owned[home].append(Factor(term, slots).spread(scopes[home]))
        indices, counts = [], [np.zeros(1, np.int64)]
        for scope, tables in zip(scopes, owned, strict=True):
            active = np.empty([*(self.stack.shape[v] for v in scope), len(tables)], np.int32)
            for k, table in enumerate(tables):
                active[..., k] = table
            indices.append(active[active >= 0])
            counts.append(np.ravel((active >= 0).sum(axis=-1)))
        return self._loaded(np.concatenate(indices), np.cumsum(np.concatenate(counts)))


class Design(Features):
    def __init__(self, shape: Sequence[int], model: Model, basis: Basis) -> None:
        self.shape, self.model, self.basis = tuple(shape), model, basis
        features, spans = Features.of_terms(shape, model.terms, basis)
        super().__init__(features.stack, features.slots)
        self.spans = dict(zip(model.terms, spans, strict=True))
        self.generators = Stack(shape, model.generators)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "spread"}

    @property
    def features(self) -> Features:
        """All that a task needs to make rows."""
        return Features(self.stack, self.slots)

    @cached_property
    def is_indicator(self) -> Array:
        """Which columns are 0 or 1. If no record has such a one, its cells lie under an empty margin."""
        return np.ones(self.size, bool)

    @cached_property
    def spread(self) -> SparseMatrix:
        """The matrix from coefficients to the generators' tables; its transpose takes margins to X'n."""
        return self.on(self.model.generators, [self.model.owners[term] for term in self.stack.scopes])

    def factors(self, beta: Array) -> list[Factor]:
        return list(map(Factor, self.model.generators, self.generators.split(self.spread @ beta)))

    def totals(self, margins: Sequence[Array]) -> Array:
        return self.spread.T @ join(margins)

    def beta(self, factors: Sequence[Factor]) -> Array:
        """The coefficients of a sum of factors. Terms that the model lacks are left out; further axes are carried
        along."""
        batch = factors[0].values.shape[len(factors[0].scope) :]
        beta = np.zeros((self.size, *batch))
        for factor in factors:
            table = factor.finite[np.ix_(*(self.basis[v] for v in factor.scope))]
            for axis in range(len(factor.scope)):
                moved = np.moveaxis(table, axis, 0)
                moved[1:] -= moved[0]
            for term in subsets(factor.scope):
                if span := self.spans.get(term):
                    corner = table[tuple(slice(1, None) if v in term else 0 for v in factor.scope)]
                    beta[span.start : span.stop] += np.reshape(corner, (len(span), *batch))
        return beta

    def columns(self, terms: Sequence[Scope]) -> Array:
        return np.array([k for term in terms for k in self.spans[term]], np.int64)


def _triangle(function: Callable[[Cells], Array], cells: Cells) -> Array:
    packed, _ = lapack.dtrttp(function(cells).T, uplo="L")
    return np.asarray(packed)


def total_gram(table: Table, function: Callable[[Cells], Array], size: int) -> Array:
    """Add up the chunks' upper triangles, sending only those."""
    lower, _ = lapack.dtpttr(size, table.reduce(partial(_triangle, function), nbytes=8 * size**2), uplo="L")
    return np.asarray(lower.T)


def symmetric(upper: Array) -> Array:
    full = upper + upper.T
    np.fill_diagonal(full, upper.diagonal())
    return full


@kernel
def active(codes: Array, stack: Layout, slots: Array) -> tuple[Array, Array]:
    """The columns that are 1 in each row, in increasing order, as CSR starts and indices."""
    cells, offsets = codes.shape[1], stack.offsets
    terms = len(offsets) - 1
    starts, indices = np.zeros(cells + 1, np.int32), np.empty(cells * terms + 1, np.int32)
    columns, places, filled = np.empty((terms, 256), np.int32), np.empty(256, np.uint32), 0
    for first in range(0, cells, 256):
        count = min(256, cells - first)
        block = np.ascontiguousarray(codes[:, first : first + count])
        for term in range(terms):
            locate(block, stack, term, places[:count])
            term_slots, row = slots[offsets[term] :], columns[term]
            for i in range(count):
                row[i] = term_slots[places[i]]
        for i in range(count):
            for term in range(terms):
                indices[np.uint64(filled)] = columns[term, i]
                filled += columns[term, i] >= 0
            starts[first + i + 1] = filled
    return starts, indices[:filled]


@kernel
def _add_gram(starts: Array, indices: Array, weights: Array, upper: Array) -> None:
    """Visit the cells column by column, so that each row of the result stays in the cache while it is added to."""
    heads = np.zeros(len(upper) + 1, np.int64)
    for k in range(len(indices)):
        heads[np.uint32(indices[k]) + 1] += 1
    heads = np.cumsum(heads)
    ends, cells, places = heads.copy(), np.empty(len(indices), np.uint32), np.empty(len(indices), np.uint32)
    for i in range(len(weights)):
        for k in range(starts[i], starts[i + 1]):
            column = np.uint32(indices[np.uint32(k)])
            cells[np.uint64(ends[column])], places[np.uint64(ends[column])] = i, k
            ends[column] += 1
    for first in range(len(upper)):
        row = upper[first]
        for at in range(heads[first], heads[first + 1]):
            i = cells[np.uint64(at)]
            weight = weights[i]
            for k in range(np.uint64(places[np.uint64(at)]), np.uint64(starts[i + 1])):
                row[np.uint32(indices[k])] += weight


@kernel
def add_sparse_gram(starts: Array, indices: Array, data: Array, weights: Array, upper: Array) -> None:
    """Add Z'WZ to the upper triangle, for a CSR matrix Z of any values with sorted indices."""
    for i in range(len(weights)):
        for a in range(starts[i], starts[i + 1]):
            row, scaled = upper[indices[a]], weights[i] * data[a]
            for b in range(np.uint64(a), np.uint64(starts[i + 1])):
                row[np.uint32(indices[b])] += scaled * data[b]


def add_rows_gram(rows: SparseMatrix, weights: Array, upper: Array) -> None:
    """Add Z'WZ to the upper triangle, for sparse or dense rows."""
    if isinstance(rows, np.ndarray):
        upper += np.triu((rows.T * weights) @ rows)
    else:
        rows.sum_duplicates()
        starts, indices = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
        add_sparse_gram(starts, indices, rows.data, np.ascontiguousarray(weights), upper)
