"""Exact draws from a calibrated junction tree: each clique in turn, given its separator.

A guide table (Chen and Asau, 1974) says where in the running sums to start looking, so a draw takes about two
comparisons however many levels there are.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, inner_kernel
from hugetab.models.factor import log
from hugetab.models.junction.beliefs import Beliefs
from hugetab.tables.margins import Layout, Stack


class _Rows(NamedTuple):
    """Each clique's table, with a row for each cell of its separator and a column for each cell of the rest."""

    cliques: Layout  # the separator's variables come first
    given: Array  # by clique, how many of those there are
    row_lengths: Array
    running_sums: Array  # of each row; they end at 1
    guides: Array  # entry k of a row of m is the first column whose running sum is above k / m


class Forward:
    def __init__(self, beliefs: Beliefs) -> None:
        tree = beliefs.tree
        orders = [
            (*given, *(v for v in c if v not in given)) for c, given in zip(tree.cliques, tree.separators, strict=True)
        ]
        self.stack = Stack(tree.shape, orders)
        self.chances = np.empty(self.stack.size)
        for clique, order, table, own in zip(
            tree.cliques, orders, beliefs.conditionals(), self.stack.split(self.chances), strict=True
        ):
            own[...] = table.reshape([tree.shape[v] for v in clique]).transpose([clique.index(v) for v in order])
        row_lengths = np.array(tree.sizes) // np.diff(Stack(tree.shape, tree.separators).offsets)
        given = np.array([len(separator) for separator in tree.separators])
        self._rows = _Rows(
            self.stack.arrays, given, row_lengths, self.chances.copy(), np.zeros(self.stack.size, np.int32)
        )
        _accumulate(self._rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape

    def codes(self, cells: int, rng: np.random.Generator) -> Array:
        codes = np.empty((len(self.shape), cells), np.int32)
        _draw(self._rows, codes, rng)
        return codes

    @cached_property
    def _logs(self) -> Array:
        return log(self.chances)

    def log_density(self, codes: Array) -> Array:
        return self.stack.lookup(codes, self._logs)

    def draw(self, cells: int, rng: np.random.Generator) -> tuple[Array, Array]:
        codes = self.codes(cells, rng)
        return codes, self.log_density(codes)


@inner_kernel
def _accumulate(rows: _Rows) -> None:
    offsets = rows.cliques.offsets
    for clique, length in enumerate(rows.row_lengths):
        for start in range(offsets[clique], offsets[clique + 1], length):
            sums = rows.running_sums[start : start + length]
            guides = rows.guides[start : start + length]
            for column in range(1, length):
                sums[column] += sums[column - 1]
            total = sums[length - 1]
            column = 0
            for k in range(length):
                sums[k] = sums[k] / total if total > 0 else 1.0
            for k in range(length):
                while sums[column] <= k / length:
                    column += 1
                guides[k] = column


@inner_kernel
def _draw(rows: _Rows, codes: Array, rng: np.random.Generator) -> None:
    starts, variables, strides, offsets = rows.cliques
    for clique, length in enumerate(rows.row_lengths):
        first = starts[clique]
        first_drawn = starts[clique] + rows.given[clique]
        stop = starts[clique + 1]
        for i in range(codes.shape[1]):
            row = offsets[clique]
            for k in range(first, first_drawn):
                row += codes[variables[k], i] * strides[k]
            uniform = rng.random()
            column = rows.guides[row + int(uniform * length)]
            while rows.running_sums[row + column] <= uniform:
                column += 1
            for k in range(first_drawn, stop - 1):
                codes[variables[k], i], column = divmod(column, strides[k])
            codes[variables[stop - 1], i] = column
