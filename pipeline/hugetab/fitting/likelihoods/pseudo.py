"""The joint pseudo-likelihood, Σ n Σ_v log P(x_v | the rest), with one set of parameters for all the conditionals."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.fitting.likelihoods.tabular import Conditional
from hugetab.kernels import Array, SparseMatrix
from hugetab.models import graph as graphs
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Design, Features, add_rows_gram, total_gram
from hugetab.models.factor import Factor
from hugetab.surveys.variance import Rows
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack, join
from hugetab.tables.table import Table


class Local(NamedTuple):
    near: list[int]  # a variable and its neighbours
    features: Features  # of the terms that hold it, renumbered for those


def _alternatives(
    conditionals: Conditionals, v: int, local: Local, codes: Array
) -> Iterator[tuple[Array, SparseMatrix]]:
    """For each level of v: its conditional probability in each cell, and the cells' features were v at that level."""
    near, features = local
    local_codes = codes[near]
    for level, chances in enumerate(conditionals.probabilities(v, codes)):
        local_codes[near.index(v)] = level
        if (rows := features.rows(local_codes)).nnz:
            yield chances, rows


def _scaled(chances: Array, rows: SparseMatrix) -> SparseMatrix:
    values = np.repeat(chances, np.diff(rows.indptr)) * rows.data
    return scipy.sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)


def _information(conditionals: Conditionals, locals_: Sequence[Local], size: int, cells: Cells) -> Array:
    """Σ n Σ_v Cov(features | the rest)."""
    upper = np.zeros((size, size))
    for block in cells.blocks(16384):
        codes, counts = block.codes(), block.counts
        for v, local in enumerate(locals_):
            mean = None
            for chances, rows in _alternatives(conditionals, v, local, codes):
                add_rows_gram(rows, counts * chances, upper)
                mean = _scaled(chances, rows) if mean is None else mean + _scaled(chances, rows)
            if mean is not None:
                add_rows_gram(mean, -counts, upper)
    return upper


def _scores(conditionals: Conditionals, locals_: Sequence[Local], size: int, codes: Array) -> Array:
    scores = np.zeros((codes.shape[1], size))
    for v, (near, features) in enumerate(locals_):
        seen = (-np.ones(len(scores)), features.rows(codes[near]))
        for chances, rows in [seen, *_alternatives(conditionals, v, Local(near, features), codes)]:
            cells = np.repeat(np.arange(len(scores)), np.diff(rows.indptr))
            scores[cells, rows.indices] -= chances[cells] * rows.data
    return scores


class PseudoLikelihood:
    """Σ over cells n Σ over variables log P(x_v | the rest) (Besag, 1975). No normaliser enters it."""

    def __init__(self, table: Table, design: Design, fixed: Sequence[Factor]) -> None:
        self.table, self.design, self.by_tables = table, design, Conditional(table, design.generators, list(fixed))
        self.information_cost = 1.0 if table.occupied * design.size < 1e4 else 25.0

    def conditionals(self, beta: Array) -> Conditionals:
        return self.by_tables.conditionals(self.design.spread @ beta)

    @cached_property
    def _locals(self) -> list[Local]:
        design, neighbourhoods = self.design, []
        tables = list(map(Factor, design.stack.scopes, design.stack.split(design.slots)))
        for v, terms in Conditionals.holding(len(design.shape), tables):
            near = list(graphs.members(design.model.graph[v] | 1 << v))
            stack = Stack([design.shape[u] for u in near], [tuple(map(near.index, term.scope)) for term in terms])
            slots = join([term.values for term in terms]).astype(np.int32)
            neighbourhoods.append(Local(near, Features(stack, slots, design.size, design.loadings)))
        return neighbourhoods

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, by_tables = self.by_tables.evaluate(self.design.spread @ beta)
        gradient = self.design.spread.T @ by_tables
        gradient[0] = 0.0  # the intercept cancels
        return value, gradient

    def information(self, beta: Array) -> Array:
        return total_gram(
            self.table, partial(_information, self.conditionals(beta), self._locals, self.design.size), self.design.size
        )

    def score_rows(self, beta: Array) -> Rows:
        return partial(_scores, self.conditionals(beta), self._locals, self.design.size)
