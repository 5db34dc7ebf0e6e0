"""Graphs as tuples of bit masks: a search asks of thousands of edges a round, too many for graph objects."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from hugetab.tables.domain import Scope

Graph = Sequence[int]


def mask(vertices: Iterable[int]) -> int:
    return sum(1 << v for v in set(vertices))


def members(bits: int) -> Scope:
    vertices = []
    while bits:
        low = bits & -bits
        vertices.append(low.bit_length() - 1)
        bits ^= low
    return tuple(vertices)


def from_scopes(size: int, scopes: Iterable[Scope]) -> list[int]:
    graph = [0] * size
    for scope in scopes:
        bits = mask(scope)
        for v in scope:
            graph[v] |= bits ^ (1 << v)
    return graph


def edges(graph: Graph) -> list[Scope]:
    return [(u, v) for u, near in enumerate(graph) for v in members(near) if u < v]


def reachable(graph: Graph, start: int, blocked: int) -> int:
    """All that can be reached from the start without entering the blocked vertices."""
    seen = frontier = start
    while frontier:
        beyond = 0
        for v in members(frontier):
            beyond |= graph[v]
        frontier = beyond & ~seen & ~blocked
        seen |= frontier
    return seen


def is_complete(graph: Graph, bits: int) -> bool:
    return all(bits & ~graph[v] == 1 << v for v in members(bits))


def cliques(graph: Graph, within: int | None = None) -> Iterator[Scope]:
    """The maximal cliques of the graph, or of a part of it."""
    within = (1 << len(graph)) - 1 if within is None else within
    if is_complete(graph, within):
        yield members(within)
        return
    import networkx as nx

    part = nx.empty_graph(members(within))
    part.add_edges_from((u, v) for u, v in combinations(members(within), 2) if graph[u] >> v & 1)
    for clique in nx.find_cliques(part):
        yield tuple(sorted(clique))


STATEMENT = ("variable", "independent_of", "given")


def independences(graph: Graph, names: Sequence[str]) -> list[tuple[str, ...]]:
    """The local Markov property: each variable is independent of the rest, given its neighbours."""
    everything = (1 << len(names)) - 1
    return [
        (names[v], *(", ".join(names[u] for u in members(bits)) for bits in (everything & ~near & ~(1 << v), near)))
        for v, near in enumerate(graph)
        if near | 1 << v != everything
    ]
