"""Likelihoods as functions of the generators' tables, for a solver that never forms the information matrix."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Features
from hugetab.models.factor import Factor, factors_of
from hugetab.models.junction.beliefs import Beliefs, calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures, second_moments
from hugetab.surveys.variance import Rows
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table

PASS_CELLS = 1 << 14  # whose sums may be left in single precision
DIFFERENCE = 1e-5  # the most that any entry moves, when a product is taken as a difference of gradients


class Tabular(Protocol):
    def evaluate(self, tables: Array) -> tuple[float, Array]:
        """The value, and its gradient by the tables' entries."""

    def diagonal(self, tables: Array, terms: Stack) -> Array:
        """The information on each cell of some terms, were it the only parameter."""

    def repeats(self, term: Scope) -> float:
        """How many times over it counts the evidence for the term."""


class Joint:
    """Σ n log p(what each record says), on the junction tree. Its score is the completed margins less the fitted."""

    def __init__(self, problem: Problem, table: Table | None = None) -> None:
        self.problem, self.table = problem, table or problem.table
        self.stack = Stack(problem.shape, problem.model.generators)

    def beliefs(self, tables: Array) -> Beliefs:
        return calibrate(self.problem.tree, factors_of(self.stack, tables) + self.problem.fixed)

    def shares(self, tables: Array) -> Array:
        beliefs = self.beliefs(tables)
        return join([beliefs.margin(scope) for scope in self.stack.scopes])

    @cached_property
    def _cells(self) -> Features:
        return Features.of_cells(self.stack.shape, self.stack.scopes)

    def information(self, tables: Array) -> Array:
        """The whole matrix, for a small model: N Cov(x), less what the gaps hide."""
        table, beliefs, shares = self.table, self.beliefs(tables), self.shares(tables)
        features = TreeFeatures(self.problem.tree, self._cells)
        complete = table.total * (second_moments(beliefs, features) - np.outer(shares, shares))
        if table.domain.complete:
            return complete
        return complete - table.reduce(partial(missing_information, Evidence(beliefs, table.domain), features))

    def score_rows(self, tables: Array) -> Rows:
        domain = self.table.domain
        if domain.complete:
            return self._cells.rows
        return partial(
            expected_rows, Evidence(self.beliefs(tables), domain), TreeFeatures(self.problem.tree, self._cells)
        )

    @cached_property
    def _margins(self) -> Array:
        return join(self.problem.margins if self.table is self.problem.table else self.table.margins(self.stack.scopes))

    def evaluate(self, tables: Array) -> tuple[float, Array]:
        table, tree, beliefs = self.table, self.problem.tree, self.beliefs(tables)
        if table.domain.complete:
            margins = self._margins
            loglik = float(margins @ tables) - table.total * beliefs.log_total
        else:
            counts, loglik = table.reduce(partial(apportion_chunk, Evidence(beliefs, table.domain), None))
            completed = Beliefs(tree, np.split(counts, np.cumsum(tree.sizes)[:-1]), 0.0)
            margins = join([completed.margin(scope) for scope in self.stack.scopes])
        return loglik, margins - table.total * join([beliefs.margin(scope) for scope in self.stack.scopes])

    def products(self, tables: Array, directions: Array) -> Array:
        """The information times each column."""
        gradient, products = self.evaluate(tables)[1], np.zeros(directions.shape)
        for k, direction in enumerate(directions.T):
            length = DIFFERENCE / (np.abs(direction).max() or 1.0)
            products[:, k] = (gradient - self.evaluate(tables + length * direction)[1]) / length
        return products

    def diagonal(self, tables: Array, terms: Stack) -> Array:
        """The fitted margins, of as many units as answer the term's variables."""
        table, beliefs = self.table, self.beliefs(tables)
        answered = [
            max(n[:levels].sum() / table.total, 0.01) for n, levels in zip(table.one_way, terms.shape, strict=True)
        ]
        return join(
            [table.total * np.prod([answered[v] for v in term]) * beliefs.margin(term) for term in terms.scopes]
        )

    def repeats(self, term: Scope) -> int:
        return 1

    def on(self, table: Table) -> "Joint":
        """For other counts in the same cells."""
        return Joint(self.problem, table)


class Residuals(NamedTuple):
    """On the cells of some terms, each summed over the conditionals of the term's variables."""

    scores: Array
    information: Array


def _score(conditionals: Conditionals, cells: Cells) -> tuple[float, Array]:
    gradient = np.zeros(conditionals.stack.size)
    return sum(
        conditionals.score(block.codes(), block.counts, gradient) for block in cells.blocks(PASS_CELLS)
    ), gradient


def _residuals(conditionals: Conditionals, terms: Stack, cells: Cells) -> Array:
    sums = np.zeros((terms.size, 2))
    for block in cells.blocks(PASS_CELLS):
        conditionals.add_residuals(block.codes(), block.counts, terms, sums)
    return sums


class Conditional:
    """The pseudo-likelihood, Σ n Σ_v log P(x_v | the rest) (Besag, 1975)."""

    def __init__(self, table: Table, stack: Stack, fixed: list[Factor], precision: DTypeLike = np.float64) -> None:
        self.table, self.stack, self.fixed = table, stack, fixed
        self._full = Conditionals.full(stack.shape, factors_of(stack, np.zeros(stack.size)) + fixed, precision)

    def conditionals(self, tables: Array) -> Conditionals:
        return self._full.at(np.concatenate([tables, self._full.values[self.stack.size :]]))

    def evaluate(self, tables: Array) -> tuple[float, Array]:
        value, gradient = self.table.reduce(partial(_score, self.conditionals(tables)))
        return value, gradient[: self.stack.size]

    def residuals(self, tables: Array, terms: Stack) -> Residuals:
        """The terms need not be in the model."""
        return Residuals(*self.table.reduce(partial(_residuals, self.conditionals(tables), terms)).T)

    def diagonal(self, tables: Array, terms: Stack) -> Array:
        return self.residuals(tables, terms).information

    def repeats(self, term: Scope) -> int:
        """Each of its variables' conditionals tells much the same of it."""
        return len(term)


def apportion_chunk(evidence: Evidence, seeds: Sequence[int] | None, cells: Cells) -> tuple[Array, float]:
    rng = None
    if seeds is not None:
        cells, rng = in_order(cells, *seeds)
    margins, loglik = np.zeros(len(evidence.conditionals)), 0.0
    for block in cells.blocks(1 << 16):
        apportioned, logs = evidence.apportion(block.codes(), block.counts, rng)
        margins, loglik = margins + apportioned, loglik + float(block.counts @ logs)
    return margins, loglik


def missing_information(evidence: Evidence, features: TreeFeatures, cells: Cells) -> Array | None:
    return evidence.covariance(cells.codes(), cells.counts, features) if len(cells) else None


def expected_rows(evidence: Evidence, features: TreeFeatures, codes: Array) -> Array:
    return evidence.means(codes, features)[0]
