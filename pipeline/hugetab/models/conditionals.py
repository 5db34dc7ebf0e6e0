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

    @property
    def _rows_a_block(self) -> int:
        return max(min(2048, (1 << 20) // max(self.shape)), 1)

    def _blocks(self, cells: int) -> Iterator[slice]:
        rows = self._rows_a_block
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

    def add_products(self, codes: Array, counts: Array, places: Array, directions: Array, products: Array) -> None:
        """Add the information of `score` times each column of `directions`, whose row for entry k is places[k]."""
        rows = self._rows_a_block
        _products(codes, np.ascontiguousarray(counts), rows, self.contexts, self.arrays, places, directions, products)

    def add_residuals(self, codes: Array, counts: Array, terms: Stack, sums: Array) -> None:
        """For full conditionals: to each cell of the terms, add Σ n (y − p) and Σ n p (1 − p) over its variables."""
        variables = terms.arrays[1]
        order = np.argsort(variables, kind="stable")
        tables = np.repeat(np.arange(len(terms.scopes)), np.diff(terms.arrays[0]))[order]
        holding = np.searchsorted(variables[order], np.arange(len(self.shape) + 1)), tables, terms.arrays[2][order]
        for rows in self._blocks(codes.shape[1]):
            block = np.ascontiguousarray(codes[:, rows])
            _residuals(block, counts[rows].copy(), self.contexts, self.arrays, terms.arrays, holding, sums)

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


@kernel
def _residuals(
    codes: Array,
    counts: Array,
    contexts: tuple[Array, ...],
    nodes: tuple[Array, ...],
    terms: tuple[Array, ...],
    holding: tuple[Array, ...],
    sums: Array,
) -> None:
    firsts, tables, strides = holding
    places = np.empty(len(counts), np.uint32)
    for v in range(len(firsts) - 1):
        if firsts[v] == firsts[v + 1]:
            continue
        chances, responses = _weights(codes, contexts, nodes, v), codes[v]
        chances /= chances.sum(axis=0)
        moments = np.empty((len(counts), len(chances), 2))
        for i in range(len(counts)):
            for level in range(len(chances)):
                chance = chances[level, i]
                moments[i, level, 0] = counts[i] * ((responses[i] == level) - chance)
                moments[i, level, 1] = counts[i] * chance * (1 - chance)
        for k in range(firsts[v], firsts[v + 1]):
            locate(codes, terms, tables[k], places)
            table, stride = sums[terms[3][tables[k]] :], np.uint64(strides[k])
            for i in range(len(counts)):
                place = np.uint64(places[i]) - np.uint64(responses[i]) * stride
                for level in range(len(chances)):
                    table[place, 0] += moments[i, level, 0]
                    table[place, 1] += moments[i, level, 1]
                    place += stride


@kernel
def _products(
    codes: Array,
    counts: Array,
    rows: int,
    contexts: tuple[Array, ...],
    nodes: tuple[Array, ...],
    places: Array,
    directions: Array,
    products: Array,
) -> None:
    """A context's entries, for every level and direction, are put side by side, so that the inner loops are vectors."""
    _, levels, firsts, offsets, _ = nodes
    lanes = directions.shape[1]
    for node in range(len(levels)):
        first, count, width = firsts[node], firsts[node + 1] - firsts[node], levels[node] * lanes
        starts = contexts[3][first : first + count + 1] - contexts[3][first]
        entries = np.empty((starts[-1], levels[node]), np.int32)
        for t in range(count):
            entries[starts[t] : starts[t + 1]] = (
                places[offsets[first + t] : offsets[first + t + 1]].reshape((levels[node], -1)).T
            )
        moved = directions[entries.ravel()].reshape((-1, width))
        sums, change, mean = np.zeros_like(moved), np.empty(width, np.float32), np.empty(lanes, np.float32)
        for start in range(0, len(counts), rows):
            block = np.ascontiguousarray(codes[:, start : start + rows])
            chances = _weights(block, contexts, nodes, node)
            chances /= chances.sum(axis=0)
            located = np.empty((count, block.shape[1]), np.uint32)
            for t in range(count):
                locate(block, contexts, first + t, located[t])
                located[t] += np.uint32(starts[t])
            for i in range(block.shape[1]):
                change[:], mean[:] = 0.0, 0.0
                for t in range(count):
                    row = moved[located[t, i]]
                    for j in range(width):
                        change[j] += row[j]
                for level in range(levels[node]):
                    chance, part = np.float32(chances[level, i]), change[level * lanes :]
                    for j in range(lanes):
                        mean[j] += chance * part[j]
                for level in range(levels[node]):
                    expected, part = np.float32(counts[start + i] * chances[level, i]), change[level * lanes :]
                    for j in range(lanes):
                        part[j] = expected * (part[j] - mean[j])
                for t in range(count):
                    row = sums[located[t, i]]
                    for j in range(width):
                        row[j] += change[j]
        by_entry = sums.reshape((-1, lanes))
        for k, place in enumerate(entries.ravel()):
            for j in range(lanes):
                products[place, j] += by_entry[k, j]
