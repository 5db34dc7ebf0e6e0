"""Message passing on a junction tree: the normaliser and the margins of a product of factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array, kernel
from hugetab.models.factor import Factor, log, ratio
from hugetab.models.junction.tree import TREE_CELLS, JunctionTree, triangulate
from hugetab.tables.domain import Scope

SAFE_LOG_RANGE = 600  # a double underflows at e^-708


@dataclass(frozen=True)
class Projection:
    """From a clique to a margin of it: cell i * len(inner) + j falls in outer[i] + inner[j]. Both lists are short."""

    outer: Array
    inner: Array
    shape: tuple[int, ...]

    def sum(self, table: Array) -> Array:
        return project(table, self.outer, self.inner, math.prod(self.shape))

    def multiply(self, table: Array, by: Array) -> None:
        multiply(table, self.outer, self.inner, by)

    def indices(self) -> Array:
        return (self.outer[:, None] + self.inner).ravel()


def projection(shape: Sequence[int], clique: Scope, scope: Scope) -> Projection:
    return _projection(tuple(shape[v] for v in clique), tuple(v in scope for v in clique))


@lru_cache(maxsize=8192)
def _projection(lengths: tuple[int, ...], kept: tuple[bool, ...]) -> Projection:
    halves, stride = [np.zeros(1, np.uint32), np.zeros(1, np.uint32)], 1
    for length, keep in zip(reversed(lengths), reversed(kept), strict=True):
        half = int(len(halves[0]) >= max(256, math.isqrt(math.prod(lengths))))
        halves[half] = (np.arange(length, dtype=np.uint32)[:, None] * (stride * keep) + halves[half]).ravel()
        stride *= length if keep else 1
    return Projection(halves[1], halves[0], tuple(length for length, keep in zip(lengths, kept, strict=True) if keep))


@kernel
def project(table: Array, outer: Array, inner: Array, size: int) -> Array:
    sums = np.zeros(size)
    # Add up the rows that fall in the same place first: that loop is vectorised, and the scatter is not.
    order, row = np.argsort(outer, kind="mergesort"), np.zeros(len(inner))
    for k in range(len(order)):
        cells = table[order[k] * len(inner) :]
        for j in range(len(inner)):
            row[j] += cells[j]
        if k + 1 == len(order) or outer[order[k + 1]] != outer[order[k]]:
            for j in range(len(inner)):
                sums[outer[order[k]] + inner[j]] += row[j]
                row[j] = 0.0
    return sums


@kernel
def multiply(table: Array, outer: Array, inner: Array, by: Array) -> None:
    order, row = np.argsort(outer, kind="mergesort"), np.empty(len(inner))
    for k in range(len(order)):
        if k == 0 or outer[order[k - 1]] != outer[order[k]]:
            for j in range(len(inner)):
                row[j] = by[outer[order[k]] + inner[j]]
        cells = table[order[k] * len(inner) :]
        for j in range(len(inner)):
            cells[j] *= row[j]


@dataclass(frozen=True)
class Beliefs:
    tree: JunctionTree
    tables: list[Array]  # each clique's probabilities, flat
    log_total: float  # of the product of the factors over all cells

    def margin(self, scope: Scope) -> Array:
        """The probabilities of a scope that lies in some clique."""
        home = self.tree.home(scope)
        onto = projection(self.tree.shape, self.tree.cliques[home], scope)
        return onto.sum(self.tables[home]).reshape(onto.shape)

    def conditionals(self) -> list[Array]:
        """Each clique's probabilities given its separator, flat."""
        tables = []
        for (below, _), table in zip(links(self.tree), self.tables, strict=True):
            tables.append(table.copy())
            below.multiply(tables[-1], ratio(np.ones(1), below.sum(table)))
        return tables


@lru_cache(maxsize=64)
def links(tree: JunctionTree) -> list[tuple[Projection, Projection]]:
    """For each clique, the projections onto its separator from it and from its parent."""
    return [
        (projection(tree.shape, clique, separator), projection(tree.shape, tree.cliques[parent], separator))
        for clique, parent, separator in zip(tree.cliques, tree.parents, tree.separators, strict=True)
    ]


def require_exact(tree: JunctionTree, task: str, cure: str) -> None:
    if tree.cells > TREE_CELLS:
        raise InputError(
            f"The model is too tangled for {task}: its junction tree has 10^{math.log10(tree.cells):.1f} cells, "
            f"past the limit of {TREE_CELLS:,}. {cure}"
        )


def _product(tree: JunctionTree, c: int, factors: Sequence[Factor]) -> tuple[Array, Array | float]:
    """The factors' product over clique c, flat, and the log of what it was divided by in each cell of its separator."""
    clique = tree.cliques[c]
    tops = [float(factor.values.max()) for factor in factors]
    if -np.inf in tops:
        return np.zeros(tree.sizes[c]), 0.0
    bottoms = [factor.values.min(initial=np.inf, where=factor.values > -np.inf) for factor in factors]
    if sum(tops) - sum(bottoms) < SAFE_LOG_RANGE:
        table = np.ones(tree.sizes[c])
        for factor, top in zip(factors, tops, strict=True):
            projection(tree.shape, clique, factor.scope).multiply(table, np.exp(factor.values.ravel() - top))
        return table, sum(tops)
    # Factors this large cancel one another, as a hub's main effect does its neighbours' messages.
    logs = np.zeros([tree.shape[v] for v in clique])
    for factor in factors:
        logs += factor.spread(clique)
    summed = tuple(axis for axis, v in enumerate(clique) if v not in tree.separators[c])
    scales = np.nan_to_num(logs.max(axis=summed, keepdims=True), neginf=0.0)
    return np.exp(logs - scales).ravel(), scales.ravel()


def calibrate(tree: JunctionTree, factors: Sequence[Factor]) -> Beliefs:
    """Messages go up to the roots and then down, leaving each clique its margin (Lauritzen and Spiegelhalter, 1988)."""
    received: list[list[Factor]] = [[] for _ in tree.cliques]
    for factor in factors:
        received[tree.home(factor.scope)].append(factor)
    tables, sums, log_total = {}, {}, 0.0
    for c, (below, _) in reversed(list(enumerate(links(tree)))):
        tables[c], log_scales = _product(tree, c, received[c])
        sums[c] = below.sum(tables[c])
        message = log(sums[c]) + log_scales
        if tree.parents[c] >= 0:
            received[tree.parents[c]].append(Factor(tree.separators[c], message.reshape(below.shape)))
        else:
            log_total += message.item()
    for c, (below, above) in enumerate(links(tree)):
        masses = above.sum(tables[tree.parents[c]]) if tree.parents[c] >= 0 else np.ones(1)
        below.multiply(tables[c], ratio(masses, sums[c]))
    return Beliefs(tree, [tables[c] for c in range(len(tables))], log_total)


def any_margin(shape: Sequence[int], factors: Sequence[Factor], most_cells: float, scope: Scope) -> Array | None:
    """The probabilities of variables that need lie in no factor; None if no tree of that size holds them too."""
    tree = triangulate(shape, [*(factor.scope for factor in factors), scope])
    return calibrate(tree, factors).margin(scope) if tree.cells <= most_cells else None
