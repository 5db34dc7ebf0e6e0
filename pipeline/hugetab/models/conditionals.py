"""Distributions of one variable given others, each the softmax of a sum of small tables.

As the full conditionals of a model they give Gibbs sampling and the pseudo-likelihood. One alone is a multinomial
logit, and in an order where each depends on earlier ones they are a joint distribution.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hugetab.kernels import Array, inner_kernel, kernel
from hugetab.lanes import LANES, cast, is_below, is_equal, load, repeated, store
from hugetab.models import tiling as tiles
from hugetab.models.factor import Factor
from hugetab.models.tiling import (
    IMPOSSIBLE,
    Scratch,
    Tiling,
    add_to_rows,
    exponentiate,
    find_rows,
    node_logits,
    sum_rows,
)
from hugetab.tables.margins import Stack, join

Node = tuple[int, Sequence[Factor]]  # a variable, and factors that all hold it
KNOWN, FREE = -1, -2  # in `Answers.rows`
TOTALS_A_LOGARITHM = 32  # their product cannot overflow, as each is at most the number of levels


class Answers(NamedTuple):
    """What each cell's record says. With no rows, every variable is free."""

    rows: Array  # variables x cells: KNOWN, FREE, or a row of `allowed`
    allowed: Array  # for each coarse answer, the levels that it allows


NO_ANSWERS = Answers(np.zeros((0, 0), np.int32), np.zeros((0, 0), bool))


def _full_tiling(stack: Stack) -> Tiling:
    held: list[list[int]] = [[] for _ in stack.shape]
    for table, scope in enumerate(stack.scopes):
        for v in scope:
            held[v].append(table)
    return tiles.tiling_of(stack.shape, tuple(stack.scopes), tuple(enumerate(map(tuple, held))))


class Conditionals:
    """Codes are variables x cells. `values` holds the tables of `stack`: the nodes' factors, in turn.

    Single precision is twice as quick, and right to about 1e-6. Sums over cells are in double precision with either.
    """

    def __init__(self, shape: Sequence[int], nodes: Sequence[Node], precision: DTypeLike = np.float64) -> None:
        factors = [factor for _, held in nodes for factor in held]
        numbers = iter(range(len(factors)))
        numbered = tuple((v, tuple(next(numbers) for _ in held)) for v, held in nodes)
        self.stack = Stack(shape, [factor.scope for factor in factors])
        self.tiling = tiles.tiling_of(self.stack.shape, tuple(self.stack.scopes), numbered)
        self.values = join([factor.values for factor in factors])
        self.precision = precision

    @staticmethod
    def full(shape: Sequence[int], factors: Sequence[Factor], precision: DTypeLike = np.float64) -> "Conditionals":
        """Each variable given all the others. A factor stands once in `values`, and serves all its variables."""
        full = Conditionals(shape, [], precision)
        full.stack = Stack(shape, [factor.scope for factor in factors])
        full.tiling = _full_tiling(full.stack)
        return full.at(join([factor.values for factor in factors]))

    @staticmethod
    def holding(variables: int, factors: Sequence[Factor]) -> list[Node]:
        held: list[list[Factor]] = [[] for _ in range(variables)]
        for factor in factors:
            for v in factor.scope:
                held[v].append(factor)
        return list(enumerate(held))

    def at(self, values: Array) -> "Conditionals":
        """With other values in the same tables, which is far quicker than making it anew."""
        other = copy.copy(self)
        other.values = values
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "entries"}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape

    @cached_property
    def entries(self) -> Array:
        entries = tiles.no_entries(self.tiling, self.precision)
        tiles.spread(self.tiling, self.values, entries)
        return entries

    def _on(self, codes: Array) -> tuple[Tiling, Array, Array, Scratch]:
        scratch = tiles.scratch_for(self.tiling, self.precision)
        return self.tiling, self.entries, np.ascontiguousarray(codes, np.int32), scratch

    def probabilities(self, node: int, codes: Array) -> Array:
        """Levels x cells. They are all 0 for a cell in which no level is possible."""
        return _probabilities(*self._on(codes), node)

    def log_density(self, codes: Array) -> Array:
        """The sum over the nodes of the log probability of each cell's own level."""
        logs = _log_density(*self._on(codes), np.zeros(0), np.zeros(0, self.precision))
        return np.where(logs > IMPOSSIBLE / 2, logs, -np.inf)

    def score(self, codes: Array, counts: Array, gradient: Array) -> float:
        """Σ counts × log density, of possible cells. Its gradient by `values` is added to `gradient`."""
        by_entry = tiles.no_entries(self.tiling, self.precision)
        padded = np.append(counts, np.zeros(LANES))
        logs = _log_density(*self._on(codes), padded, by_entry)
        tiles.collect(self.tiling, by_entry, gradient)
        return float((counts * logs).sum())

    def add_residuals(self, codes: Array, counts: Array, terms: Stack, sums: Array) -> None:
        """For full conditionals: to each cell of the terms, add Σ n (y − p) and Σ n p (1 − p) over its variables."""
        onto = _full_tiling(terms)
        by_entry = tiles.no_entries(onto, self.precision), tiles.no_entries(onto, self.precision)
        scratches = tiles.scratch_for(onto, self.precision), tiles.scratch_for(onto, self.precision)
        _residuals(*self._on(codes), np.append(counts, np.zeros(LANES)), onto, scratches, by_entry)
        for column, entries in enumerate(by_entry):
            tiles.collect(onto, entries, sums[:, column])

    def sweep(self, codes: Array, rng: np.random.Generator, free: Array | Answers = NO_ANSWERS, times: int = 1) -> None:
        """Redraw each node in turn, in place, where it is `free` (Geman and Geman, 1984)."""
        if not isinstance(free, Answers):
            free = NO_ANSWERS._replace(rows=np.where(free, FREE, KNOWN).astype(np.int32, order="C"))
        tiling, entries, swept, scratch = self._on(codes)
        sweep_nodes(tiling, entries, swept, scratch, free, times, rng)
        if swept is not codes:
            codes[:] = swept

    def draw(self, cells: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Codes and their log density, when each node depends on earlier ones alone."""
        codes = np.zeros((len(self.shape), cells), np.int32)
        self.sweep(codes, rng)
        return codes, self.log_density(codes)


@kernel
def _probabilities(tiling: Tiling, entries: Array, codes: Array, scratch: Scratch, node: int) -> Array:
    probabilities = np.empty((tiling.levels[node], codes.shape[1]))
    for first in range(0, codes.shape[1], tiling.block):
        count = min(tiling.block, codes.shape[1] - first)
        node_logits(tiling, node, entries, codes, first, count, scratch)
        exponentiate(tiling, node, count, scratch)
        for level in range(len(probabilities)):
            weights = scratch.logits[(tiling.first_lanes[node] + level) * tiling.block :]
            row = probabilities[level, first:]
            for i in range(count):
                row[i] = weights[i] / scratch.totals[i] * (scratch.tops[i] > IMPOSSIBLE / 2)
    return probabilities


@inner_kernel
def _to_residuals(tiling: Tiling, node: int, counts: Array, first: int, count: int, scratch: Scratch) -> None:
    """Replace a node's weights by n (y − p)."""
    weights = scratch.logits
    start = tiling.first_lanes[node] * tiling.block
    for i in range(0, count, LANES):
        n = cast(load(counts, first + i), weights)
        responses = cast(load(scratch.responses, i), weights)
        expected = n / cast(load(scratch.totals, i), weights)
        for level in range(tiling.levels[node]):
            place = start + level * tiling.block + i
            store(weights, place, n * is_equal(responses, repeated(level, n)) - expected * load(weights, place))


@kernel
def _log_density(
    tiling: Tiling, entries: Array, codes: Array, scratch: Scratch, counts: Array, gradient: Array
) -> Array:
    """Of each cell. With `counts`, the gradient of their weighted sum by the entries is added up too."""
    logs = np.zeros(codes.shape[1])
    products = np.ones(tiling.block)
    block = tiling.block
    every_tile = np.arange(tiling.first_tiles[-1])
    logits = scratch.logits
    responses = scratch.responses
    tops, totals = scratch.tops, scratch.totals
    for first in range(0, codes.shape[1], block):
        count = min(block, codes.shape[1] - first)
        own_logs = logs[first:]
        for group in range(len(tiling.row_lengths)):
            group_tiles = every_tile[tiling.first_tiles[group] : tiling.first_tiles[group + 1]]
            find_rows(tiling, group, group_tiles, codes, first, count, scratch.places)
            sum_rows(tiling, group, len(group_tiles), entries, count, scratch)
            for node in range(tiling.first_nodes[group], tiling.first_nodes[group + 1]):
                v = tiling.variables[node]
                lane = tiling.first_lanes[node]
                for i in range(count):
                    responses[i] = codes[v, np.uint64(first + i)]
                    own_logs[i] += logits[np.uint64((lane + responses[i]) * block + i)]
                exponentiate(tiling, node, count, scratch)
                for i in range(count):
                    own_logs[i] -= tops[i] * (tops[i] > IMPOSSIBLE / 2)
                    products[i] *= totals[i]
                if (node + 1) % TOTALS_A_LOGARITHM == 0 or node + 1 == len(tiling.variables):
                    for i in range(count):
                        own_logs[i] -= np.log(products[i])
                        products[i] = 1.0
                if len(counts):
                    _to_residuals(tiling, node, counts, first, count, scratch)
            if len(counts):
                add_to_rows(tiling, group, logits, count, scratch, gradient)
    return logs


@kernel
def _residuals(
    tiling: Tiling,
    entries: Array,
    codes: Array,
    scratch: Scratch,
    counts: Array,
    onto: Tiling,
    scratches: tuple[Scratch, Scratch],
    sums: tuple[Array, Array],
) -> None:
    """Both tilings have a node for each variable, and so the same block."""
    residuals = scratches[0].logits
    variances = scratches[1].logits
    every_tile = np.arange(onto.first_tiles[-1])
    block = tiling.block
    one = repeated(1.0, entries)
    for first in range(0, codes.shape[1], block):
        count = min(block, codes.shape[1] - first)
        for group in range(len(onto.row_lengths)):
            group_tiles = every_tile[onto.first_tiles[group] : onto.first_tiles[group + 1]]
            if not len(group_tiles):
                continue
            for v in range(onto.first_nodes[group], onto.first_nodes[group + 1]):
                node_logits(tiling, v, entries, codes, first, count, scratch)
                exponentiate(tiling, v, count, scratch)
                for i in range(count):
                    scratch.responses[i] = codes[v, first + i]
                for i in range(0, count, LANES):
                    n = cast(load(counts, first + i), one)
                    responses = cast(load(scratch.responses, i), one)
                    share = one / cast(load(scratch.totals, i), one)
                    for level in range(tiling.levels[v]):
                        p = share * load(scratch.logits, (tiling.first_lanes[v] + level) * block + i)
                        place = (onto.first_lanes[v] + level) * block + i
                        store(residuals, place, n * (is_equal(responses, repeated(level, n)) - p))
                        store(variances, place, n * p * (one - p))
            find_rows(onto, group, group_tiles, codes, first, count, scratches[0].places)
            add_to_rows(onto, group, residuals, count, scratches[0], sums[0])
            add_to_rows(onto, group, variances, count, scratches[0], sums[1])


@inner_kernel
def _rule_out(tiling: Tiling, node: int, told: Array, allowed: Array, logits: Array) -> None:
    """The levels that a coarse answer does not allow."""
    for i, row in enumerate(told):
        for level in range(tiling.levels[node] if row >= 0 else 0):
            if not allowed[row, level]:
                logits[(tiling.first_lanes[node] + level) * tiling.block + i] = -np.inf


@inner_kernel
def _draw_levels(tiling: Tiling, node: int, count: int, scratch: Scratch, rng: np.random.Generator) -> None:
    """Into `responses`. The running sums are in double precision, or a level of 1 in 10^7 could not be drawn fairly."""
    weights, thresholds, block = scratch.logits, scratch.totals, tiling.block
    start = tiling.first_lanes[node] * block
    stop = (tiling.first_lanes[node] + tiling.levels[node] - 1) * block
    for i in range(count):
        thresholds[i] *= 1.0 - rng.random()
    for i in range(0, count, LANES):
        threshold = load(thresholds, i)
        running = level = repeated(0.0, threshold)
        for place in range(start + i, stop, block):
            running = running + cast(load(weights, place), running)
            level = level + is_below(running, threshold)
        store(scratch.responses, i, level)


@inner_kernel
def sweep_nodes(
    tiling: Tiling,
    entries: Array,
    codes: Array,
    scratch: Scratch,
    answers: Answers,
    times: int,
    rng: np.random.Generator,
) -> None:
    responses = scratch.responses
    is_told = len(answers.rows) > 0
    for first in range(0, codes.shape[1], tiling.block):
        count = min(tiling.block, codes.shape[1] - first)
        for _ in range(times):
            for node, v in enumerate(tiling.variables):
                node_logits(tiling, node, entries, codes, first, count, scratch)
                if is_told:
                    _rule_out(tiling, node, answers.rows[v, first : first + count], answers.allowed, scratch.logits)
                exponentiate(tiling, node, count, scratch)
                _draw_levels(tiling, node, count, scratch, rng)
                own = codes[v, first:]
                for i in range(count):
                    if not is_told or answers.rows[v, first + i] != KNOWN:
                        own[i] = responses[i]
