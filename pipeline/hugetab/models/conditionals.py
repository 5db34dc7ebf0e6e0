"""Distributions of one variable given others, each a normalised product of small tables.

In an order where every variable depends on earlier ones they are a joint distribution that can be drawn from and
evaluated exactly. As the full conditionals of a model they give Gibbs sampling and the pseudo-likelihood.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.factor import Factor, log, sum_out
from hugetab.models.junction.beliefs import Beliefs
from hugetab.tables.margins import Stack, join, locate

Node = tuple[int, Sequence[Factor]]  # a variable, and factors that all hold it


class Conditionals:
    def __init__(self, shape: Sequence[int], nodes: Sequence[Node]) -> None:
        self.shape, self.variables = tuple(shape), [v for v, _ in nodes]
        contexts, tables = [], []
        for v, factors in nodes:
            for factor in factors:
                contexts.append(tuple(u for u in factor.scope if u != v))
                values = np.moveaxis(factor.values, factor.scope.index(v), 0)
                top = values.max(axis=0)
                tables.append(np.exp(values - np.where(top == -np.inf, 0, top)))
        self.arrays = (
            np.array(self.variables, np.int64),
            np.array([shape[v] for v in self.variables], np.int64),
            np.cumsum([0, *(len(factors) for _, factors in nodes)]),
            np.cumsum([0, *(table.size for table in tables)]),
            join(tables),
        )
        self.contexts = Stack(shape, contexts).arrays

    @staticmethod
    def holding(variables: int, factors: Sequence[Factor]) -> list[Node]:
        held: list[list[Factor]] = [[] for _ in range(variables)]
        for factor in factors:
            for v in factor.scope:
                held[v].append(factor)
        return list(enumerate(held))

    @staticmethod
    def full(shape: Sequence[int], factors: Sequence[Factor]) -> "Conditionals":
        """Each variable given all the others."""
        return Conditionals(shape, Conditionals.holding(len(shape), factors))

    @staticmethod
    def chain(beliefs: Beliefs) -> "Conditionals":
        """The joint distribution of a calibrated junction tree."""
        tree, nodes = beliefs.tree, list[Node]()
        for clique, separator, flat in zip(tree.cliques, tree.separators, beliefs.tables, strict=True):
            scope, table, nodes_here = clique, flat.reshape([tree.shape[v] for v in clique]), []
            for v in (v for v in clique if v not in separator):
                nodes_here.append((v, [Factor(scope, log(table))]))
                rest = tuple(u for u in scope if u != v)
                scope, table = rest, sum_out(table, scope, rest)
            nodes += reversed(nodes_here)
        return Conditionals(tree.shape, nodes)

    def _blocks(self, cells: int) -> Iterator[slice]:
        rows = max(min(2048, (1 << 20) // max(self.shape)), 1)
        return (slice(start, start + rows) for start in range(0, cells, rows))

    def probabilities(self, node: int, codes: Array) -> Array:
        """Levels x cells."""
        weights = _weights(codes, self.contexts, self.arrays, node)
        return weights / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)

    def log_density(self, codes: Array) -> Array:
        """The sum over the nodes of the log probability of each cell's own level."""
        none = np.zeros((len(self.shape), 0), bool)
        blocks = (np.ascontiguousarray(codes[:, rows]) for rows in self._blocks(codes.shape[1]))
        return join([_sweep(block, none, self.contexts, self.arrays, _UNUSED) for block in blocks])

    def score(self, codes: Array, counts: Array, flat: Array) -> float:
        """Σ counts × log density. Its gradient by the log of each table entry is added to `flat`."""
        total = 0.0
        for rows in self._blocks(codes.shape[1]):
            total += _score(np.ascontiguousarray(codes[:, rows]), counts[rows].copy(), self.contexts, self.arrays, flat)
        return total

    def sweep(self, codes: Array, rng: np.random.Generator, free: Array | None = None, times: int = 1) -> Array:
        """Redraw each node in turn, in place, where it is `free` (default: everywhere). Returns the log density."""
        drawn_logs = np.empty(codes.shape[1])
        for rows in self._blocks(codes.shape[1]):
            block = np.ascontiguousarray(codes[:, rows])
            chosen = np.ones(block.shape, bool) if free is None else np.ascontiguousarray(free[:, rows])
            for _ in range(times):
                drawn_logs[rows] = _sweep(block, chosen, self.contexts, self.arrays, rng)
            codes[:, rows] = block
        return drawn_logs

    def draw(self, cells: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Codes and their log density, when the nodes are a chain."""
        codes = np.zeros((len(self.shape), cells), np.int32)
        return codes, self.sweep(codes, rng)


_UNUSED = np.random.default_rng(0)  # nothing is drawn when no variable is free


@kernel
def _weights(codes: Array, contexts: tuple[Array, ...], nodes: tuple[Array, ...], node: int) -> Array:
    _, levels, firsts, offsets, tables = nodes
    weights, places = np.ones((levels[node], codes.shape[1])), np.empty(codes.shape[1], np.uint32)
    for table in range(firsts[node], firsts[node + 1]):
        locate(codes, contexts, table, places)
        size = contexts[3][table + 1] - contexts[3][table]
        for level in range(levels[node]):
            entries, row = tables[offsets[table] + level * size :], weights[level]
            for i in range(len(places)):
                row[i] *= entries[places[i]]
    return weights


@kernel
def _sweep(
    codes: Array, free: Array, contexts: tuple[Array, ...], nodes: tuple[Array, ...], rng: np.random.Generator
) -> Array:
    cells = codes.shape[1]
    logs, products = np.zeros(cells), np.ones(cells)
    for node, v in enumerate(nodes[0]):
        weights = _weights(codes, contexts, nodes, node)
        totals, responses = weights.sum(axis=0), codes[v]
        for i in range(free.shape[1]):
            if free[v, i] and totals[i] > 0:
                left, level = (1.0 - rng.random()) * totals[i], 0
                for k in range(len(weights) - 1):
                    left -= weights[k, i]
                    level += left > 0
                while weights[level, i] == 0:  # rounding carried the draw past the last possible level
                    level -= 1
                responses[i] = level
        for i in range(cells):
            products[i] *= weights[np.uint32(responses[i]), i] / totals[i] if totals[i] > 0 else 0.0
            if products[i] < 1e-100:  # a logarithm now and then, not one for each variable
                logs[i] += np.log(products[i])
                products[i] = 1.0
    return logs + np.log(products)


@kernel
def _score(codes: Array, counts: Array, contexts: tuple[Array, ...], nodes: tuple[Array, ...], flat: Array) -> float:
    variables, levels, firsts, offsets, _ = nodes
    places, logs, products = np.empty(len(counts), np.uint32), np.zeros(len(counts)), np.ones(len(counts))
    for node, v in enumerate(variables):
        residuals, responses = _weights(codes, contexts, nodes, node), codes[v]
        totals = residuals.sum(axis=0)
        for i in range(len(counts)):
            products[i] *= residuals[np.uint32(responses[i]), i] / totals[i]
            if products[i] < 1e-100:
                logs[i] += np.log(products[i])
                products[i] = 1.0
        for level in range(levels[node]):
            for i in range(len(counts)):
                residuals[level, i] = counts[i] * ((responses[i] == level) - residuals[level, i] / totals[i])
        for table in range(firsts[node], firsts[node + 1]):
            locate(codes, contexts, table, places)
            size = contexts[3][table + 1] - contexts[3][table]
            for level in range(levels[node]):
                sums, row = flat[offsets[table] + level * size :], residuals[level]
                for i in range(len(places)):
                    sums[places[i]] += row[i]
    return (counts * (logs + np.log(products))).sum()
