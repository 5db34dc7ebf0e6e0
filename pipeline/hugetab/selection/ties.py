"""Variables that determine others, as a tract does its county.

Nearly all the cells of such a pair are empty by definition. A criterion that charged for them would call the two
independent, so the pair is charged one parameter for each level of the finer variable, which names its group.
"""

import math
from itertools import combinations

import networkx as nx

from hugetab.selection.criterion import Criterion
from hugetab.selection.entropies import Entropies
from hugetab.selection.space import Space
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS


def nested_pairs(space: Space, entropies: Entropies, criterion: Criterion) -> dict[Scope, float]:
    """With their statistics. A serial number determines everything, and does not pay even at this price."""
    levels, shape = space.levels, entropies.table.domain.shape
    statistics = {
        pair: -2 * max(entropies[v,] for v in pair)
        for pair in combinations([v for v in space.variables if levels[v] > 2], 2)
        if pair not in space.forbid and size(shape, pair) <= MARGIN_CELLS
    }
    paying = [pair for pair in statistics if statistics[pair] > criterion.penalty * max(levels[v] for v in pair)]
    entropies.count(paying)
    return {
        pair: statistics[pair]
        for pair in paying
        if math.isclose(entropies[pair], min(entropies[v,] for v in pair), rel_tol=1e-10)
    }


def ties_to_keep(nested: dict[Scope, float], space: Space, criterion: Criterion) -> frozenset[Scope]:
    """Of a forest that implies all the nested pairs, the edges that could not pay for every cell."""
    cells = {pair: math.prod(space.levels[v] - 1 for v in pair) for pair in nested}
    order = sorted(nested, key=lambda pair: (-round(nested[pair], 6), cells[pair], pair))
    graph = nx.Graph((*pair, {"weight": place}) for place, pair in enumerate(order))
    forest = [tuple(sorted(edge)) for edge in nx.minimum_spanning_edges(graph, data=False)]
    return frozenset(pair for pair in forest if nested[pair] <= criterion.penalty * cells[pair])
