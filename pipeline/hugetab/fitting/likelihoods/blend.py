"""The likelihood of a tangled model on draws from a nearby one (Geyer and Thompson, 1992), with a share of the
pseudo-likelihood added.

Each mends the other. Conditionals say little of groups that no single change of level connects, such as children and
adults, so alone they miss the margins. Draws say little of rare cells, so alone they would run away there.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.likelihoods.tabular import Conditional
from hugetab.kernels import Array, kernel
from hugetab.models.drawing.annealing import GROUPS
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join, locate
from hugetab.tables.table import Table

PSEUDO_SHARE = 0.25
ANCHOR_SHARE = 0.05


def _weights(stack: Stack, change: Array, codes: Array, cells: Cells) -> Array:
    return cells.counts * np.exp(np.minimum(stack.lookup(codes, change), 300.0))


def _masses(stack: Stack, change: Array, onto: Stack, cells: Cells) -> Array:
    flat = np.zeros(onto.size)
    for block in cells.blocks():
        codes = block.codes()
        onto.scatter(codes, _weights(stack, change, codes, block), flat)
    return flat


def _moments(stack: Stack, change: Array, cells: Cells) -> Array:
    """Σ w, Σ w r and Σ w r² for the ratios r that the change makes."""
    ratios = join([np.exp(np.minimum(stack.lookup(block.codes(), change), 300.0)) for block in cells.blocks()])
    return np.array([cells.counts @ ratios**power for power in range(3)])


def _weighed(weight: float, cells: Cells) -> Cells:
    return replace(cells, values=weight * cells.counts[:, None])


def _units_above(stack: Stack, change: Array, limit: float, cells: Cells) -> float:
    return sum(float(block.counts[stack.lookup(block.codes(), change) > limit].sum()) for block in cells.blocks())


@kernel
def _add_products(codes: Array, weights: Array, stack: tuple[Array, ...], directions: Array, products: Array) -> None:
    offsets, lanes = stack[3], directions.shape[1]
    places = np.empty((len(offsets) - 1, len(weights)), np.uint32)
    changes = np.zeros((len(weights), lanes), np.float32)
    for table in range(len(places)):
        locate(codes, stack, table, places[table])
        entries = directions[offsets[table] :]
        for i, place in enumerate(places[table]):
            for j in range(lanes):
                changes[i, j] += entries[place, j]
    for i, weight in enumerate(weights):
        changes[i] *= np.float32(weight)
    for table in range(len(places)):
        sums = products[offsets[table] :]
        for i, place in enumerate(places[table]):
            for j in range(lanes):
                sums[place, j] += changes[i, j]


def _products(stack: Stack, change: Array, log_total: float, directions: Array, cells: Cells) -> Array:
    """X' diag(p) X times each column."""
    products = np.zeros(directions.shape)
    for block in cells.blocks(2048):
        codes = block.codes()
        weights = _weights(stack, change, codes, block) / math.exp(log_total)
        _add_products(codes, weights, stack.arrays, directions, products)
    return products


@dataclass(frozen=True)
class Blend:
    conditional: Conditional
    draws: Table  # from the model at `origin`, weighted to its total. The first chunks are independent pieces.
    pieces: int
    origin: Array
    anchor: float = 0.0  # the share of the draws' weight that is the data's own cells

    @property
    def stack(self) -> Stack:
        return self.conditional.stack

    @cached_property
    def margins(self) -> Array:
        return join(self.conditional.table.margins(self.stack.scopes))

    def _shares(self, tables: Array, onto: Stack) -> tuple[float, Array]:
        masses = self.draws.reduce(partial(_masses, self.stack, tables - self.origin, onto))
        total = float(masses[: onto.offsets[1]].sum())
        return math.log(total), masses / total

    def log_total(self, tables: Array) -> float:
        return self._shares(tables, Stack(self.stack.shape, [()]))[0]

    def shares(self, tables: Array) -> Array:
        return self._shares(tables, self.stack)[1]

    def evaluate(self, tables: Array) -> tuple[float, Array]:
        (log_total, shares), units = self._shares(tables, self.stack), self.conditional.table.total
        pseudo, score = self.conditional.evaluate(tables)
        value = float(self.margins @ tables) - units * log_total
        return value + PSEUDO_SHARE * pseudo, self.margins - units * shares + PSEUDO_SHARE * score

    def products(self, tables: Array, directions: Array) -> Array:
        log_total, shares = self._shares(tables, self.stack)
        # Single precision would lose a direction's variance beside the square of its mean, so that goes first.
        centred = directions.copy()
        centred[: self.stack.offsets[1]] -= shares @ directions
        job = partial(_products, self.stack, tables - self.origin, log_total, centred.astype(np.float32))
        covariances = self.draws.reduce(job)
        return self.conditional.table.total * covariances + PSEUDO_SHARE * self.conditional.products(tables, directions)

    def diagonal(self, tables: Array, terms: Stack) -> Array:
        fitted = self.conditional.table.total * self._shares(tables, terms)[1]
        return fitted + PSEUDO_SHARE * self.conditional.diagonal(tables, terms)

    def repeats(self, term: Scope) -> float:
        return 1 - self.anchor + PSEUDO_SHARE * self.conditional.repeats(term)

    def anchored(self) -> "Blend":
        """With the data among the draws. A group of units that few draws resemble would else be raised without limit.

        Now it rises at most 1 / ANCHOR_SHARE times, and a fit that matches the data is still a maximum. Hummel, Hunter
        and Handcock (2012) shorten their steps by a like mixture.
        """
        table, odds = self.conditional.table, ANCHOR_SHARE / (1 - ANCHOR_SHARE)
        weigh = partial(_weighed, odds * math.exp(self.log_total(self.origin)) / table.total)
        chunks = (*self.draws.chunks, *(tasks.submit(weigh, chunk) for chunk in table.light))
        return replace(self, draws=replace(self.draws, chunks=chunks), anchor=ANCHOR_SHARE)

    def held_back(self, tables: Array) -> float:
        """The share of the units that these tables raise at least half as far as the anchor allows."""
        limit = self.log_total(tables) - self.log_total(self.origin) - math.log(2 * self.anchor)
        table = self.conditional.table
        return table.reduce(partial(_units_above, self.stack, tables - self.origin, limit)) / table.total

    def on(self, table: Table) -> "Blend":
        return replace(self, conditional=self.conditional.on(table))

    def worth(self, tables: Array) -> float:
        """The share of the draws' effective number that is left when they are weighted to stand for these tables."""
        before, after, squares = self.draws.reduce(partial(_moments, self.stack, tables - self.origin))
        return float(after**2 / squares / before)

    def monte_carlo_errors(self, tables: Array) -> Array:
        """Columns whose products estimate the covariance of the drawn masses, as shares of their total."""
        job = partial(_masses, self.stack, tables - self.origin, self.stack)
        pieces = self.draws.chunks[: self.pieces]
        groups = np.array([tasks.total(tasks.submit(job, piece) for piece in pieces[k::GROUPS]) for k in range(GROUPS)])
        return (groups - groups.mean(axis=0)).T * math.sqrt(GROUPS / (GROUPS - 1)) / math.exp(self.log_total(tables))
