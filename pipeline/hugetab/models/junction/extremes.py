"""Max-sum message passing: the largest values of a sum of factors, and the cells that reach them."""

from collections.abc import Sequence

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import links
from hugetab.models.junction.tree import JunctionTree


def _highest(table: Array, indices: Array, size: int) -> Array:
    highest = np.full(size, -np.inf)
    np.maximum.at(highest, indices, table)
    return highest


def max_marginals(tree: JunctionTree, factors: Sequence[Factor]) -> list[Array]:
    """For each cell of each clique, flat, the greatest sum over the table's cells that agree with it."""
    shaped = [np.zeros([tree.shape[v] for v in clique]) for clique in tree.cliques]
    for factor in factors:
        home = tree.home(factor.scope)
        shaped[home] += factor.spread(tree.cliques[home])
    tables, messages = [table.ravel() for table in shaped], {}
    for c, (below, above) in reversed(list(enumerate(links(tree)))):
        messages[c] = _highest(tables[c], below.indices(), int(np.prod(below.shape)))
        if tree.parents[c] >= 0:
            tables[tree.parents[c]] += messages[c][above.indices()]
    overall = sum(messages[c] for c, parent in enumerate(tree.parents) if parent < 0)
    for c, (below, above) in enumerate(links(tree)):
        parent = tree.parents[c]
        known = _highest(tables[parent], above.indices(), len(messages[c])) if parent >= 0 else overall
        tables[c] += (known - np.where(messages[c] == -np.inf, 0, messages[c]))[below.indices()]
    return tables


def best_cells(tree: JunctionTree, tables: Sequence[Array], start: int, cells: Array) -> Array:
    """The codes of cells of the whole table that reach the max-marginals of some cells of one clique."""
    codes = np.zeros((len(tree.shape), len(cells)), np.int32)
    codes[list(tree.cliques[start])] = np.unravel_index(cells, [tree.shape[v] for v in tree.cliques[start]])
    path = [start]
    while tree.parents[path[-1]] >= 0:
        path.append(tree.parents[path[-1]])
    known = set(tree.cliques[start])
    for c in [*path[1:], *(c for c in range(len(tables)) if c not in path)]:
        clique = tree.cliques[c]
        given, rest = [v for v in clique if v in known], [v for v in clique if v not in known]
        table = tables[c].reshape([tree.shape[v] for v in clique]).transpose([clique.index(v) for v in given + rest])
        best = table.reshape(*table.shape[: len(given)], -1).argmax(axis=-1)[tuple(codes[given])]
        codes[rest] = np.unravel_index(np.broadcast_to(best, len(cells)), [tree.shape[v] for v in rest])
        known.update(rest)
    return codes
