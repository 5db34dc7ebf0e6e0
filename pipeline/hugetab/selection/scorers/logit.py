"""The multinomial logit of one variable on tables of others, as an objective for Newton's method.

    P(y = k | x) ∝ known(k, x) exp(Σ_j B[k, j] z_j(x)),        z being the 0/1 columns of a design.

Every level has a row of B, and a slight ridge settles what that leaves open. The information is kept for each level
apart: with so many rows it is close to block diagonal, and a variable of 200 levels then costs 200 small matrices and
not one vast one. A binary variable needs one row, and its block is exact.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.kernels import Array, kernel
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Features, active
from hugetab.selection import limits
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table


class Rows(NamedTuple):
    """A block of cells. The design's ones are listed twice: by row, and by column."""

    row_starts: Array
    columns: Array
    column_starts: Array
    cells: Array
    responses: Array  # numbered among the levels in use
    counts: Array
    known: Array  # levels x cells: each level's weight when B is zero; no columns if they are all 1


@dataclass(frozen=True)
class Regression:
    """What makes rows of cells. Variables are numbered within `scope`."""

    scope: Scope
    response: int
    used: Array  # the response's levels; if there are two, the first has no row of B
    features: Features
    known: Conditionals | None  # of the response, from structural zeros and offsets

    @property
    def equations(self) -> int:
        return equations(len(self.used))

    def rows(self, block: Cells) -> Rows:
        codes, features = block.codes(self.scope), self.features
        numbers = np.zeros(features.stack.shape[self.response], np.uint32)
        numbers[self.used] = np.arange(len(self.used))
        known = self.known.probabilities(0, codes)[self.used] if self.known else np.empty((len(self.used), 0))
        ones: tuple[Array, Array, Array, Array] = _ones(codes, features.stack.arrays, features.slots, features.size)
        return Rows(*ones, numbers[codes[self.response]], block.counts, known)

    def blocks(self, cells: Cells) -> Iterator[Rows]:
        return map(self.rows, cells.blocks(limits.LOGIT_BLOCK))


def equations(levels: int) -> int:
    """The rows of B."""
    return 1 if levels == 2 else levels


def _listed(regression: Regression, cells: Cells) -> list[Rows]:
    return list(regression.blocks(cells))


def _sum_over(function: Callable[[Rows], Any], regression: Regression, chunk: Cells | Iterable[Rows]) -> Any:
    total = None
    for rows in regression.blocks(chunk) if isinstance(chunk, Cells) else chunk:
        total = function(rows) if total is None else tasks.add(total, function(rows))
    return total


class LevelBlocks:
    """The inverse of each level's block of the information."""

    def __init__(self, blocks: Array) -> None:
        self.inverse = np.linalg.inv(blocks)
        self.scale = 1 / np.sqrt(np.diagonal(blocks, axis1=1, axis2=2)).ravel()

    def solve(self, right: Array) -> Array:
        return (self.inverse @ right.reshape(len(self.inverse), -1, 1)).ravel()


@dataclass(frozen=True)
class Logit:
    """Only `columns` of the design are in the model. As an objective it takes their coefficients, flat."""

    regression: Regression
    chunks: Sequence[tasks.Handle]
    columns: Array
    information_cost = 12.0

    @staticmethod
    def of(regression: Regression, table: Table) -> "Logit":
        """A small table's rows are made once; a large one's in every pass."""
        chunks: Sequence[tasks.Handle[Cells | list[Rows]]] = table.light
        if table.is_portable:
            chunks = tuple(tasks.submit(partial(_listed, regression), chunk) for chunk in chunks)
        return Logit(regression, chunks, np.arange(regression.features.size))

    def on(self, columns: Array) -> "Logit":
        return replace(self, columns=columns)

    def _sum(self, function: Callable[[Rows], tasks.Made]) -> tasks.Made:
        job = partial(_sum_over, function, self.regression)
        return tasks.total(tasks.submit(job, chunk) for chunk in self.chunks)

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        coefficients = beta.reshape(-1, len(self.columns))
        loglik, gradient = self._sum(partial(_score, self.columns, coefficients, self.columns))
        return loglik - limits.RIDGE * float(beta @ beta) / 2, gradient.ravel() - limits.RIDGE * beta

    def whole_gradient(self, coefficients: Array) -> Array:
        """Equations x every column of the design, without the ridge."""
        return self._sum(partial(_score, self.columns, coefficients, np.arange(self.regression.features.size)))[1]

    def whole_information(self, coefficients: Array) -> Array:
        """Equations x columns x columns, for every column of the design."""
        upper = self._sum(partial(_information, self.columns, coefficients)).transpose(2, 0, 1)
        blocks, diagonal = upper + upper.transpose(0, 2, 1), np.arange(upper.shape[1])
        blocks[:, diagonal, diagonal] = upper[:, diagonal, diagonal] * (1 + 1e-10) + limits.RIDGE
        return blocks

    def information(self, beta: Array) -> Array:
        return part(self.whole_information(beta.reshape(-1, len(self.columns))), self.columns, self.columns)


def part(blocks: Array, rows: Array, columns: Array) -> Array:
    return blocks[:, rows[:, None], columns]


@kernel
def _ones(codes: Array, stack: tuple[Array, ...], slots: Array, size: int) -> tuple[Array, Array, Array, Array]:
    row_starts, columns = active(codes, stack, slots)
    column_starts = np.zeros(size + 1, np.int64)
    for k in range(len(columns)):
        column_starts[np.uint32(columns[k]) + 1] += 1
    column_starts = np.cumsum(column_starts)
    ends, cells = column_starts.copy(), np.empty(len(columns), np.uint32)
    for i in range(len(row_starts) - 1):
        for k in range(np.uint64(row_starts[i]), np.uint64(row_starts[i + 1])):
            column = np.uint32(columns[k])
            cells[np.uint64(ends[column])] = i
            ends[column] += 1
    return row_starts, columns.copy(), column_starts, cells


@kernel
def _chances(columns: Array, coefficients: Array, rows: Rows) -> Array:
    """Levels x cells. Products spare an exponential for each cell."""
    starts, cells, size, levels = rows.column_starts, rows.cells, len(rows.counts), len(rows.known)
    weights = rows.known.copy() if rows.known.shape[1] else np.ones((levels, size))
    for equation in range(len(coefficients)):
        row = weights[levels - len(coefficients) + equation]
        for j in range(len(columns)):
            factor = np.exp(coefficients[equation, j])
            for k in range(np.uint64(starts[columns[j]]), np.uint64(starts[columns[j] + 1])):
                row[cells[k]] *= factor
    totals = np.zeros(size)
    for level in range(levels):
        for i in range(size):
            totals[i] += weights[level, i]
    for level in range(levels):
        for i in range(size):
            weights[level, i] /= totals[i]
    return weights


@kernel
def _score(columns: Array, coefficients: Array, wanted: Array, rows: Rows) -> tuple[float, Array]:
    """The log-likelihood, and its gradient by the wanted columns."""
    starts, cells, responses, counts = rows.column_starts, rows.cells, rows.responses, rows.counts
    chances, loglik, product = _chances(columns, coefficients, rows), 0.0, 1.0
    for i in range(len(counts)):
        chance = chances[responses[i], i]
        if counts[i] == 1 and product > 1e-100 and chance > 1e-100:  # most cells can share one logarithm
            product *= chance
        elif counts[i] == 1:
            loglik, product = loglik + np.log(product) + np.log(chance), 1.0
        else:
            loglik += counts[i] * np.log(chance)
    gradient, first = np.zeros((len(coefficients), len(wanted))), len(chances) - len(coefficients)
    for level in range(first, len(chances)):
        residuals = chances[level]
        for i in range(len(counts)):
            residuals[i] = counts[i] * ((responses[i] == level) - residuals[i])
        for j in range(len(wanted)):
            start, stop = starts[wanted[j]], starts[wanted[j] + 1]
            even, odd = residuals[cells[stop - 1]] if (stop - start) % 2 else 0.0, 0.0
            for k in range(start, stop - 1, 2):  # two sums, so that neither waits for the other
                even += residuals[cells[np.uint64(k)]]
                odd += residuals[cells[np.uint64(k + 1)]]
            gradient[level - first, j] = even + odd
    return loglik + np.log(product), gradient


@kernel
def moments(columns: Array, coefficients: Array, rows: Rows) -> Array:
    """For each cell, its residual in each equation and then its variance in each.

    With a row for each of L levels, a step on every block at once would be L / (L − 1) too long, so the variances are
    that much larger.
    """
    chances, responses, counts = _chances(columns, coefficients, rows), rows.responses, rows.counts
    width, first = len(coefficients), len(chances) - len(coefficients)
    both, overlap = np.empty((len(counts), 2 * width)), width / (len(chances) - 1)
    for equation in range(width):
        for i in range(len(counts)):
            chance = chances[first + equation, i]
            both[i, equation] = counts[i] * ((responses[i] == first + equation) - chance)
            both[i, width + equation] = counts[i] * chance * (1 - chance) * overlap
    return both


@kernel
def _information(columns: Array, coefficients: Array, rows: Rows) -> Array:
    """The upper triangle of Z'WZ, for each equation."""
    both, width, size = moments(columns, coefficients, rows), len(coefficients), len(rows.column_starts) - 1
    starts, ones, cells = rows.row_starts, rows.columns, rows.cells
    upper, places = np.zeros((size, size, width)), starts[:-1].astype(np.uint64)
    for column in range(size):
        sums = upper[column]
        for i in cells[rows.column_starts[column] : rows.column_starts[column + 1]]:
            later = range(places[i], np.uint64(starts[i + 1]))  # the row's ones from this column on
            places[i] += np.uint64(1)
            if width == 1:
                variance = both[i, 1]
                for k in later:
                    sums[np.uint32(ones[k]), 0] += variance
            elif width == 3:  # a loop this short would cost more than its work
                first, second, third = both[i, 3], both[i, 4], both[i, 5]
                for k in later:
                    other = np.uint32(ones[k])
                    sums[other, 0] += first
                    sums[other, 1] += second
                    sums[other, 2] += third
            else:
                for k in later:
                    other = np.uint32(ones[k])
                    for equation in range(width):
                        sums[other, equation] += both[i, width + equation]
    return upper
