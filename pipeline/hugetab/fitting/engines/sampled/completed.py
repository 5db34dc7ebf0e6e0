"""A Monte Carlo E-step (Wei and Tanner, 1990): every record is replaced by weighted completions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.likelihoods.empty_cells import DRAWS_A_TASK
from hugetab.kernels import Array
from hugetab.models.design import Design, add_rows_gram
from hugetab.models.drawing.completions import Completer, expected_features
from hugetab.models.inference import GROUPS, Inference
from hugetab.models.potentials import Potentials
from hugetab.sizes import narrowed
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain, without_gaps
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table

MOST_CHAINS = 1 << 14  # for the records of one cell
RECORDS_A_BLOCK = 512  # whose expected features are held densely


@dataclass(frozen=True)
class Piece:
    """Some records and their completions, those of one record side by side."""

    cells: Cells  # the value of each is its share of its record
    sizes: Array  # this and the rest are by record
    counts: Array
    is_drawn: Array
    log_mass: float  # Σ counts × log Σ exp(η)
    variance: float  # of that

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes + 3 * self.sizes.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes

    @property
    def firsts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def spread(self, by_record: Array) -> Array:
        return np.repeat(by_record, self.sizes)

    def within(self, by_cell: Array) -> Array:
        """Sums within each record."""
        return np.add.reduceat(by_cell, self.firsts) if len(by_cell) else by_cell

    def margins(self, stack: Stack, weights: Array) -> Array:
        flat = np.zeros(stack.size)
        for block in replace(self.cells, values=weights[:, None]).take(weights != 0).blocks():
            stack.scatter(block.codes(), block.counts, flat)
        return flat


def _piece(
    inference: Inference, domain: Domain, layout: Array, rate: float, seeds: Sequence[int], part: slice, cells: Cells
) -> Piece:
    cells, rng = in_order(cells, *seeds, part.start)
    records = cells.take(part)
    chains = GROUPS * np.ceil(np.minimum(rate * records.counts, MOST_CHAINS) / GROUPS).astype(np.int64)
    blocks = [block for _, block in Completer(inference, domain).blocks(records.codes(), chains, chains, 1, rng)]
    none = Cells.from_codes(np.zeros((len(layout), 0)), np.zeros(0), layout)
    return Piece(
        concatenate(none, *(Cells.from_codes(block.codes, block.shares, layout) for block in blocks)),
        join([np.bincount(block.records) for block in blocks]).astype(np.int64),
        records.counts,
        join([block.is_drawn for block in blocks]) > 0,
        float(records.counts @ join([block.log_mass for block in blocks])),
        float(records.counts**2 @ join([block.variance for block in blocks])),
    )


def _statistics(generators: Stack, piece: Piece) -> tuple[int, float, float, Array]:
    """The cells, the log mass and its variance, and the margins that each group of chains would give."""
    shares, counts = piece.cells.counts, piece.spread(piece.counts)
    groups = (np.arange(len(shares)) - piece.spread(piece.firsts)) % GROUPS
    margins = np.tile(piece.margins(generators, counts * shares), (GROUPS, 1))
    for group, row in enumerate(margins):
        # Pseudo-values of the ratios within records, as for the model's own draws.
        inside = groups == group
        deviations = GROUPS * shares * (inside - piece.spread(piece.within(shares * inside)))
        row += piece.margins(generators, counts * deviations * piece.spread(piece.is_drawn))
    return len(shares), piece.log_mass, piece.variance, margins


def _counted(piece: Piece) -> Cells:
    counts = piece.cells.counts * piece.spread(piece.counts)
    return replace(piece.cells, values=counts[:, None]).take(counts > 0)


def _reweighted(change: Potentials, generators: Stack, piece: Piece) -> tuple[float, Array]:
    if not len(piece.cells):
        return 0.0, np.zeros(generators.size)
    shares, changes = piece.cells.counts, join([change(block.codes()) for block in piece.cells.blocks()])
    changes = np.where(shares > 0, changes - piece.spread(piece.within(shares * changes)), 0.0)
    tops = np.maximum.reduceat(changes, piece.firsts)
    weights = shares * np.exp(changes - piece.spread(tops))
    totals = piece.within(weights)
    moved = piece.spread(piece.counts) * (weights / piece.spread(totals) - shares)
    return float(piece.counts @ (tops + np.log(totals))), piece.margins(generators, moved)


def _hidden(design: Design, piece: Piece) -> Array:
    upper, shares = np.zeros((design.size, design.size)), piece.cells.counts
    # A covariance about the mean of a few draws is too small by this factor.
    kept = np.where(piece.is_drawn, np.maximum(1 - piece.within(shares**2), 0.25), 1.0)
    weights, ends = piece.counts / kept * (piece.sizes > 1), np.cumsum(piece.sizes)
    for first in range(0, len(weights), RECORDS_A_BLOCK):
        run = slice(first, first + RECORDS_A_BLOCK)
        cells, sizes = piece.cells.take(slice(ends[first] - piece.sizes[first], ends[run][-1])), piece.sizes[run]
        codes, records = cells.codes(), np.repeat(np.arange(len(sizes)), sizes)
        design.add_gram(codes, weights[run][records] * cells.counts, upper)
        add_rows_gram(expected_features(design, records, codes, cells.counts), -weights[run], upper)
    return upper


@dataclass(frozen=True)
class Hidden:
    """The observed-data log-likelihood less that of the completed table (Gelfand and Carlin, 1993):

        Σ over records of n [log Σ s exp(d) − Σ s d],

    s being the completions' shares and d the change in η since they were drawn. With it, one round goes as far as
    many steps of EM would.
    """

    pieces: list[tasks.Handle]
    design: Design

    def evaluate(self, change: Array) -> tuple[float, Array]:
        """For a change in the generators' tables."""
        moved = Potentials(self.design.generators, change).packed(DRAWS_A_TASK)
        job = partial(_reweighted, moved, self.design.generators)
        return tasks.total(tasks.submit(job, piece) for piece in self.pieces)

    def information(self) -> Array:
        """Minus Σ n Cov(features | record), where the completions were drawn; its upper triangle."""
        return -tasks.total(tasks.submit(partial(_hidden, self.design), piece) for piece in self.pieces)


@dataclass(frozen=True)
class Completed:
    table: Table
    pieces: list[tasks.Handle]
    margins: Array  # of the generators, a row for each group of chains
    log_mass: float
    se: float


def complete(table: Table, generators: Stack, inference: Inference, draws: float, seeds: Sequence[int]) -> Completed:
    """About `draws` completions in all, and at least one for each record in each group."""
    domain = without_gaps(table.domain)
    cells_a_chunk = (draws + GROUPS * table.occupied) / len(table.chunks)
    parts = max(math.ceil(cells_a_chunk / narrowed(DRAWS_A_TASK // 4, domain.words + 1)), 4 // len(table.chunks))
    job = partial(_piece, inference, table.domain, domain.layout, draws / table.total, seeds)
    pieces = [tasks.submit(partial(job, slice(k, None, parts)), chunk) for chunk in table.light for k in range(parts)]
    cells, log_mass, variance, margins = tasks.total(tasks.submit(partial(_statistics, generators), p) for p in pieces)
    filled = Table.count(domain, [tasks.submit(_counted, piece) for piece in pieces], cells)
    return Completed(replace(filled, total=table.total, averaged=True), pieces, margins, log_mass, math.sqrt(variance))
