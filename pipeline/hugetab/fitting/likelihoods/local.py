"""The log-likelihood near a model, from its score there and a sample of cells that gives its curvature.

A change Δ in the generators' tables moves a cell's log mean by t. With g the score, and φ(t) = exp(t) − 1 − t,

    ℓ(Δ) − ℓ(0) = g'Δ − Σ μ φ(t)

exactly, and the sample stands in for the sum (Geyer and Thompson, 1992). It can do so only near the model that it was
drawn from. So a step is also charged, for μ and for the data's counts n,

    damping × Σ [(μ + n) φ(t) + n φ(−t)] / 2,

which slows the steps without moving their limit, and bounds both the rise and the fall of a group that no draw is in.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.kernels import Array, kernel
from hugetab.lanes import LANES, aligned_zeros, load, repeated, store
from hugetab.models.bitsets import rough_gram
from hugetab.models.design import Features, total_gram
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain
from hugetab.tables.margins import Layout, Stack, join, locate
from hugetab.tables.packing import Packing
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

# Columns: what a cell stands for of μ and of n; and the sum of the squares of what each draw of it stands for.
MEAN, COUNT, DRAWN = range(3)
CHUNK_CELLS, BLOCK_CELLS = 1 << 16, 2048
LARGEST_CHANGE = 200.0  # of a log mean, so that a wild step is refused and does not overflow


def _as_column(column: int, scale: float, cells: Cells) -> Cells:
    values = np.zeros((len(cells), 3))
    values[:, column] = scale * cells.counts
    values[:, MEAN] += values[:, DRAWN]
    values[:, DRAWN] **= 2
    return replace(cells, values=values)


def _chunk(part: slice, *pieces: Cells) -> Cells:
    return concatenate(*(piece.take(part) for piece in pieces))


def _joined(*pieces: Cells) -> Cells:
    return concatenate(*pieces).distinct()


def _counts_as_means(cells: Cells) -> Cells:
    return replace(cells, values=cells.values[:, [MEAN, MEAN, DRAWN]])


def sample_of(
    domain: Domain,
    total: float,
    drawn: Sequence[tasks.Handle[Cells]],
    own: tasks.Handle[Cells],
    counted: tasks.Handle[Cells] | None,
) -> Table:
    """From cells that hold shares of the model's total, and the data's. With no data, the model stands in for it."""
    parts = [(DRAWN, total, cells) for cells in drawn] + [(MEAN, total, own)] + [(COUNT, 1.0, counted)] * bool(counted)
    cells = tasks.submit(
        _joined, *(tasks.submit(partial(_as_column, k, scale), part) for k, scale, part in parts if part)
    )
    if counted is None:
        cells = tasks.submit(_counts_as_means, cells)
    (size,) = tasks.gather([tasks.submit(len, cells)])
    count = 1 if size < CHUNK_CELLS // 8 else 2 * math.ceil(size / CHUNK_CELLS / 2)
    return Table(
        domain, tuple(tasks.submit(partial(_chunk, slice(k, None, count)), cells) for k in range(count)), size, total
    )


def _charges(damping: float, cells: Cells) -> tuple[Array, Array]:
    """The weights of φ(t) and of φ(−t)."""
    falling = damping / 2 * cells.values[:, COUNT]
    return (1 + damping / 2) * cells.values[:, MEAN] + falling, falling


def _curvature_terms(packing: Packing, change: Array, damping: float, cells: Cells) -> tuple[float, Array]:
    packed = packing.spread(change)
    margins = np.zeros(packing.outer.size)
    value = 0.0
    for block in cells.blocks():
        codes = block.codes()
        (rising, falling) = _charges(damping, block)
        changes = np.clip(packing.outer.lookup(codes, packed), -LARGEST_CHANGE, LARGEST_CHANGE)
        growth = np.exp(changes)
        rises = rising * (growth - 1)
        falls = falling * (1 / growth - 1)
        value += float((rises + falls - (rising - falling) * changes).sum())
        packing.outer.scatter(codes, rises - falls, margins)
    return value, packing.gather(margins)


def _weights(damping: float, cells: Cells) -> Array:
    return np.add(*_charges(damping, cells))


def _margins(packing: Packing, damping: float, cells: Cells) -> Array:
    columns = replace(cells, values=np.column_stack([_weights(damping, cells), cells.values[:, DRAWN]]))
    return np.array([packing.count(columns, column) for column in range(2)])


@kernel
def _look_up_lanes(codes: Array, stack: Layout, entries: Array, sums: Array) -> None:
    places = np.empty(codes.shape[1], np.uint32)
    for table in range(len(stack.offsets) - 1):
        locate(codes, stack, table, places)
        start = stack.offsets[table] * LANES
        for i, place in enumerate(places):
            store(sums, i * LANES, load(sums, i * LANES) + load(entries, start + place * LANES))


@kernel
def _scatter_lanes(codes: Array, weights: Array, stack: Layout, rows: Array, sums: Array) -> None:
    places = np.empty(codes.shape[1], np.uint32)
    for i, weight in enumerate(weights):
        store(rows, i * LANES, load(rows, i * LANES) * repeated(weight, rows))
    for table in range(len(stack.offsets) - 1):
        locate(codes, stack, table, places)
        start = stack.offsets[table] * LANES
        for i, place in enumerate(places):
            store(sums, start + place * LANES, load(sums, start + place * LANES) + load(rows, i * LANES))


def _lanes(size: int) -> Array:
    return aligned_zeros(size * LANES, np.float32)[: size * LANES].reshape(size, LANES)


def _products(packing: Packing, directions: Array, damping: float, cells: Cells) -> Array:
    entries = _lanes(packing.outer.size)
    sums = _lanes(packing.outer.size)
    rows = _lanes(BLOCK_CELLS)
    packing.add_spread(directions, entries)
    for block in cells.blocks(BLOCK_CELLS):
        codes = block.codes()
        rows[:] = 0
        _look_up_lanes(codes, packing.outer.arrays, entries, rows)
        _scatter_lanes(codes, _weights(damping, block), packing.outer.arrays, rows, sums)
    return packing.gather(sums)


def _noise(packing: Packing, seeds: Sequence[int], cells: Cells) -> Array:
    rng = generator(*seeds)
    sums = _lanes(packing.outer.size)
    rows = _lanes(BLOCK_CELLS)
    for block in cells.blocks(BLOCK_CELLS):
        rows[:] = rng.standard_normal(rows.shape, np.float32)
        _scatter_lanes(block.codes(), np.sqrt(block.values[:, MEAN]), packing.outer.arrays, rows, sums)
    return packing.gather(sums)


def _gram(features: Features, damping: float, change: Potentials | None, cells: Cells) -> Array:
    weights = _weights(damping, cells)
    if change is not None:
        weights = weights * np.exp(
            np.minimum(join([change(block.codes()) for block in cells.blocks()]), LARGEST_CHANGE)
        )
    return rough_gram(features, cells, weights)


@dataclass(frozen=True)
class Local:
    """Vectors are in the layout of the generators' tables."""

    sample: Table
    generators: Stack
    score: Array
    damping: float

    @cached_property
    def _packing(self) -> Packing:
        return self.sample.packing(self.generators)

    def evaluate(self, change: Array) -> tuple[float, Array]:
        value, margins = self.sample.reduce(partial(_curvature_terms, self._packing, change, self.damping))
        return float(self.score @ change) - value, self.score - margins

    @cached_property
    def margins(self) -> Array:
        """Of the information's weights, and of the draws' squared weights."""
        return self.sample.reduce(partial(_margins, self._packing, self.damping))

    def products(self, directions: Array) -> Array:
        """The information times each of up to LANES columns."""
        padded = np.zeros((len(directions), LANES), np.float32)
        padded[:, : directions.shape[1]] = directions
        return self.sample.reduce(partial(_products, self._packing, padded, self.damping))[:, : directions.shape[1]]

    def noise(self, *seeds: int) -> Array:
        """LANES columns, each with the undamped information as its covariance."""
        chunks = enumerate(self.sample.chunks)
        return tasks.total(tasks.submit(partial(_noise, self._packing, (*seeds, k)), chunk) for k, chunk in chunks)

    def gram(self, features: Features, change: Array | None = None) -> Array:
        """The upper triangle of X'WX, after any change."""
        moved = None if change is None else Potentials(self.generators, change)
        return total_gram(self.sample, partial(_gram, features, self.damping, moved), features.size)
