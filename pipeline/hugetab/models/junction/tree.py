"""Junction trees. One can be asked for its size before anything of that size is made."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from hugetab.models import graph as graphs
from hugetab.models.graph import members
from hugetab.tables.domain import Scope

TREE_CELLS = 1 << 25  # the most that exact engines hold, at 8 bytes a cell and a few copies
HOPELESS = math.log(1e20)  # the log of a clique's cells


@dataclass(frozen=True)
class JunctionTree:
    """Cliques in depth-first order, so each is followed by its whole subtree. A root's parent is -1."""

    shape: tuple[int, ...]
    cliques: tuple[Scope, ...]
    parents: tuple[int, ...]

    @cached_property
    def separators(self) -> list[Scope]:
        return [
            tuple(v for v in clique if parent >= 0 and v in self.cliques[parent])
            for clique, parent in zip(self.cliques, self.parents, strict=True)
        ]

    @cached_property
    def children(self) -> list[list[int]]:
        below: list[list[int]] = [[] for _ in self.cliques]
        for child, parent in enumerate(self.parents):
            if parent >= 0:
                below[parent].append(child)
        return below

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod([self.shape[v] for v in clique]) for clique in self.cliques]

    @property
    def cells(self) -> int:
        return sum(self.sizes)

    @cached_property
    def _by_size(self) -> dict[int, list[tuple[int, int]]]:
        holding: dict[int, list[tuple[int, int]]] = {}
        for c in sorted(range(len(self.cliques)), key=self.sizes.__getitem__):
            for v in self.cliques[c]:
                holding.setdefault(v, []).append((c, graphs.mask(self.cliques[c])))
        return holding

    def home(self, scope: Scope) -> int:
        """The smallest clique that holds the scope."""
        bits = graphs.mask(scope)
        return next(c for c, clique in self._by_size[scope[0]] if clique & bits == bits) if scope else 0

    def work(self, scopes: Iterable[Scope]) -> int:
        """The cells visited by one sweep that scales each scope."""
        return self.cells + sum(self.sizes[self.home(scope)] for scope in scopes)


def eliminate(shape: Sequence[int], graph: graphs.Graph, by_fill: bool = False) -> list[tuple[int, int]]:
    """Greedy elimination: each vertex in turn, with its neighbours then. Those that need no fill go first.

    Once even the smallest clique is hopelessly large, all that are left form one.
    """
    graph, weight = list(graph), [math.log(levels) for levels in shape]

    def cost(v: int) -> tuple[float, float, int]:
        near = members(graph[v])
        fill = sum((graph[v] & ~graph[u]).bit_count() - 1 for u in near)
        return fill if by_fill else fill > 0, round(weight[v] + sum(weight[u] for u in near), 9), v

    costs = {v: cost(v) for v in range(len(shape))}
    order: list[tuple[int, int]] = []
    while costs:
        v = min(costs.values())[2]
        if costs[v][0] and costs[v][1] > HOPELESS:
            left = list(costs)
            return order + [(u, graphs.mask(left[k + 1 :])) for k, u in enumerate(left)]
        near, filled = graph[v], costs.pop(v)[0]
        order.append((v, near))
        stale = near
        for u in members(near):
            graph[u] = (graph[u] | near) & ~(1 << u | 1 << v)
            stale |= graph[u] if filled else 0
        for u in members(stale):
            if near >> u & 1 or (graph[u] & near).bit_count() > 1:
                costs[u] = cost(u)
    return order


def _tree(shape: tuple[int, ...], order: Sequence[tuple[int, int]]) -> JunctionTree:
    rank = {v: k for k, (v, _) in enumerate(order)}
    cliques: list[int] = []
    below: dict[int, list[int]] = {-1: []}
    home: dict[int, int] = {}
    for v, near in reversed(order):
        parent = home[min(members(near), key=rank.__getitem__)] if near else -1
        if parent >= 0 and cliques[parent] == near:
            cliques[parent] |= 1 << v
            home[v] = parent
        else:
            home[v] = len(cliques)
            below[parent].append(home[v])
            below[home[v]] = []
            cliques.append(near | 1 << v)
    scopes, parents = list[Scope](), list[int]()
    waiting = [(root, -1) for root in below[-1]]
    while waiting:
        c, parent = waiting.pop()
        waiting += [(child, len(scopes)) for child in below[c]]
        scopes.append(members(cliques[c]))
        parents.append(parent)
    return JunctionTree(shape, tuple(scopes), tuple(parents))


def triangulate(shape: Sequence[int], scopes: Iterable[Scope]) -> JunctionTree:
    return _triangulate(tuple(shape), tuple(graphs.from_scopes(len(shape), scopes)))


@lru_cache(maxsize=256)
def _triangulate(shape: tuple[int, ...], graph: tuple[int, ...]) -> JunctionTree:
    tree = _tree(shape, eliminate(shape, graph))
    if 10**4 < tree.cells < 10**11:  # where a second heuristic can matter
        tree = min(tree, _tree(shape, eliminate(shape, graph, by_fill=True)), key=lambda candidate: candidate.cells)
    return tree
