"""The sampling fraction π of each cell, from a survey's weights.

Skinner and Shlomo (2008) take a cell's records over the sum of their weights. That is right if the keys decide the
weights. If they do not, one record's weight says little of the others who share its keys, and an empty cell has none at
all. So log π is also modelled by the keys, and a cell's own weights count as far as weights are alike within cells.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy import special

from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack, size
from hugetab.tables.table import Table

MOST_STEPS, MARGIN_CELLS, MOST_PAIRS = 30, 1 << 16, 200
CHANCE = 1e-3  # of taking a margin whose fractions differ by chance alone
SLIGHT = 0.01  # fractions below this, however they vary, leave 1 − π near enough to 1


@dataclass(frozen=True)
class Sampling:
    shape: tuple[int, ...]
    records: float
    population: float
    unit: float  # the people for whom a count of 1 stands
    factors: list[Factor] = field(default_factory=list)  # of log π, beyond the overall fraction
    likeness: float = 0.0  # the correlation within cells of what those leave of the weights

    @cached_property
    def _sum(self) -> Potentials:
        return Potentials.of(self.shape, self.factors)

    def fractions(self, codes: Array) -> Array:
        """Of any cells, as the keys predict them."""
        logs = self._sum(codes) if self.factors else np.zeros(codes.shape[1])
        return np.minimum(self.records / self.population * np.exp(logs), 1.0)

    def own_fractions(self, codes: Array, records: Array, counts: Array) -> Array:
        """Of occupied cells."""
        own = ratio(self.likeness * records, 1 + self.likeness * (records - 1))
        mean_weights = own * ratio(self.unit * counts, records) + (1 - own) / self.fractions(codes)
        return np.minimum(1 / mean_weights, 1.0)


def _residuals(sampling: Sampling, cells: Cells) -> tuple[Array, Array]:
    """Each record's π w is 1 on average. For each cell: the sum of those, and of their squares about 1."""
    scales = sampling.unit * sampling.fractions(cells.codes())
    expected = scales * cells.counts
    return expected, scales**2 * cells.squares - 2 * expected + cells.units


def _margins(sampling: Sampling, stack: Stack, cells: Cells) -> Array:
    totals = np.zeros((3, stack.size))
    for block in cells.blocks():
        for values, total in zip((block.units, *_residuals(sampling, block)), totals, strict=True):
            stack.scatter(block.codes(), np.ascontiguousarray(values), total)
    return totals


def _next_step(table: Table, sampling: Sampling, stack: Stack) -> Factor | None:
    """Scale the margin in which the records differ most, for each cell, from what the fractions make of the weights."""
    best, step = 0.0, None
    for scope, *margins in zip(
        stack.scopes, *map(stack.split, table.reduce(partial(_margins, sampling, stack))), strict=True
    ):
        records, expected, squares = margins
        cells, variance = np.count_nonzero(records), squares.sum() / records.sum()
        misfit = ratio((records - expected) ** 2, records).sum() / max(variance, 1e-6)
        if misfit > special.chdtri(cells, CHANCE / len(stack.scopes)) and misfit / cells > best:
            best = misfit / cells
            # Each cell is drawn towards no change by as many records as make its noise equal to the signal.
            prior = records.sum() / (misfit - cells)
            step = Factor(scope, np.log((records + prior) / (expected + prior)))
    return step


def _spreads(sampling: Sampling, cells: Cells) -> Array:
    """Of π w: the sum of squares within cells and its df, and the whole; and the cells whose fraction is not slight."""
    sums = np.zeros(4)
    for block in cells.blocks():
        expected, squares = _residuals(sampling, block)
        between = (expected - block.units) ** 2 / block.units
        is_large = block.units > SLIGHT * sampling.unit * block.counts
        sums += (squares - between).sum(), (block.units - 1).sum(), squares.sum(), is_large.sum()
    return sums


def sampling_of(table: Table, records: float, population: float) -> Sampling:
    shape = table.domain.shape
    sampling = Sampling(shape, records, population, population / table.total)
    if table.survey is None:
        return sampling
    pairs = [pair for pair in combinations(range(len(shape)), 2) if size(shape, pair) <= MARGIN_CELLS]
    stack = Stack(shape, [*((v,) for v in range(len(shape))), *(pairs if len(pairs) <= MOST_PAIRS else ())])
    while len(sampling.factors) < MOST_STEPS and (step := _next_step(table, sampling, stack)):
        sampling = replace(sampling, factors=[*sampling.factors, step])
    within, within_df, whole, large = table.reduce(partial(_spreads, sampling))
    if not large or whole < 1e-9 * records:
        return sampling
    return replace(sampling, likeness=float(np.clip(1 - ratio(within, within_df) / (whole / records), 0, 1)))
