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


def calibrate(tree: JunctionTree, factors: Sequence[Factor]) -> Beliefs:
    """Messages go up to the roots and then down, leaving each clique its margin (Lauritzen and Spiegelhalter, 1988)."""
    tables, log_total = [np.ones(size) for size in tree.sizes], 0.0
    headroom = [0.0] * len(tables)
    for factor in factors:
        home, top = tree.home(factor.scope), factor.values.max()
        if top == -np.inf:
            return Beliefs(tree, tables, -np.inf)
        values = np.exp(factor.values.ravel() - top)
        projection(tree.shape, tree.cliques[home], factor.scope).multiply(tables[home], values)
        log_total += top
        headroom[home] -= math.log(values.min(initial=1.0, where=values > 0))
        if headroom[home] > 200:  # a long product could underflow
            log_total += _normalise(tables[home])
            headroom[home] = 0.0
    messages = {}
    for c, (below, above) in reversed(list(enumerate(links(tree)))):
        log_total += _normalise(tables[c])
        if tree.parents[c] >= 0:
            messages[c] = below.sum(tables[c])
            above.multiply(tables[tree.parents[c]], messages[c] / (messages[c].max() or 1.0))
            log_total += float(log(messages[c].max()))
    for c, (below, above) in enumerate(links(tree)):
        if tree.parents[c] >= 0:
            below.multiply(tables[c], ratio(above.sum(tables[tree.parents[c]]), messages[c]))
    return Beliefs(tree, tables, float(log_total))


def _normalise(table: Array) -> float:
    total = table.sum()
    table /= total or 1.0
    return float(log(total))


def any_margin(shape: Sequence[int], factors: Sequence[Factor], most_cells: float, scope: Scope) -> Array | None:
    """The probabilities of variables that need lie in no factor; None if no tree of that size holds them too."""
    tree = triangulate(shape, [*(factor.scope for factor in factors), scope])
    return calibrate(tree, factors).margin(scope) if tree.cells <= most_cells else None
