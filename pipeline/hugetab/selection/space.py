"""The moves that a class of models allows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

from hugetab.errors import InputError
from hugetab.models import graph as graphs
from hugetab.models.graph import members
from hugetab.models.model import Model
from hugetab.models.terms import dimension, maximal, subsets
from hugetab.tables.domain import Domain, Scope

MOST_CANDIDATES = 100_000


class Move(NamedTuple):
    """Adding or dropping a term, and with it the term's product with every subset of each scope in `rest`."""

    action: str
    term: Scope
    rest: tuple[Scope, ...] = ((),)

    @staticmethod
    def from_json(saved: list[Any]) -> "Move":
        action, term, rest = saved
        return Move(action, tuple(term), tuple(map(tuple, rest)))

    @property
    def generators(self) -> list[Scope]:
        return [tuple(sorted(self.term + scope)) for scope in self.rest]

    @property
    def terms(self) -> list[Scope]:
        return sorted({tuple(sorted(self.term + part)) for scope in self.rest for part in subsets(scope)})

    def apply(self, model: Model) -> Model:
        return model.add(self.generators) if self.action == "add" else model.drop(self.term)


@lru_cache(maxsize=1 << 16)
def _parameters(levels: tuple[int, ...], term: Scope, rest: tuple[Scope, ...]) -> int:
    others = math.prod([levels[v] for v in rest[0]]) if len(rest) == 1 else dimension(levels, rest)
    return math.prod([levels[v] - 1 for v in term]) * others


@dataclass(frozen=True)
class Space:
    kind: str  # forest, decomposable, pairwise, graphical or hierarchical
    levels: tuple[int, ...]  # in use
    keep: frozenset[Scope]
    forbid: frozenset[Scope]
    direction: str = "both"

    @property
    def variables(self) -> list[int]:
        return [v for v, levels in enumerate(self.levels) if levels > 1]

    def parameters(self, move: Move) -> int:
        return _parameters(self.levels, move.term, move.rest)

    def pairs(self) -> list[Scope]:
        return [pair for pair in combinations(self.variables, 2) if pair not in self.forbid]

    def of_graph(self, edges: Sequence[Scope]) -> Model:
        """The largest model of this class with these edges."""
        size = len(self.levels)
        return Model.of(size, edges if self.kind == "pairwise" else graphs.cliques(graphs.from_scopes(size, edges)))

    def holds(self, model: Model) -> bool:
        if self.kind == "pairwise":
            return all(len(scope) <= 2 for scope in model.generators)
        return self.kind == "hierarchical" or model.decomposable or (self.kind == "graphical" == model.kind)

    def moves(self, model: Model) -> list[Move]:
        terms: list[tuple[str, Scope]] = []
        if self.direction != "backward":
            higher = _next_terms(model) if self.kind == "hierarchical" else []
            terms += [("add", (u, v)) for u, v in self.pairs() if not model.graph[u] >> v & 1] + [
                ("add", t) for t in higher
            ]
        if self.direction != "forward":
            terms += [
                ("drop", t) for t in (model.generators if self.kind == "hierarchical" else model.edges) if len(t) > 1
            ]
        parts: dict[int, list[int]] = {}
        return [move for action, term in terms if (move := self.move(model, action, term, parts))]

    def move(self, model: Model, action: str, term: Scope, parts: dict[int, list[int]] | None = None) -> Move | None:
        """The move on a term, or None if it would leave the class. `parts` caches the graph's pieces between calls."""
        if action == "drop" and term in self.keep:
            return None
        if self.kind == "hierarchical":
            legal = term in model.generators if action == "drop" else _is_next(model, term)
            return Move(action, term) if legal else None
        graph, (u, v) = model.graph, term
        if bool(graph[u] >> v & 1) != (action == "drop"):
            return None
        if self.kind == "pairwise":
            return Move(action, term)
        common = graph[u] & graph[v]
        if self.kind == "graphical":
            return Move(action, term, tuple(sorted(graphs.cliques(graph, common))))
        # The graph stays chordal just when the common neighbours separate the ends of a new edge, or are complete.
        if action == "drop":
            legal = graphs.is_complete(graph, common)
        else:
            legal = not (common and self.kind == "forest") and not _joined(
                graph, u, v, common, {} if parts is None else parts
            )
        return Move(action, term, (members(common),)) if legal else None


def _joined(graph: graphs.Graph, u: int, v: int, blocked: int, parts: dict[int, list[int]]) -> bool:
    known = parts.setdefault(blocked, [])
    for part in known:
        if part >> u & 1 or part >> v & 1:
            return bool(part >> u & part >> v & 1)
    known.append(graphs.reachable(graph, 1 << u, blocked))
    return bool(known[-1] >> v & 1)


def _is_next(model: Model, term: Scope) -> bool:
    return term not in model and all(part in model for part in combinations(term, len(term) - 1))


def _next_terms(model: Model) -> list[Scope]:
    """The terms of three or more variables that the model lacks, though it has all their parts."""

    def extensions() -> Iterator[Scope]:
        for term in model.terms:
            if len(term) > 1:
                common = -1
                for v in term:
                    common &= model.graph[v]
                yield from ((*term, v) for v in members(common) if v > term[-1])

    if len(model.generators) == 1 or sum(2 ** len(scope) for scope in model.generators) > MOST_CANDIDATES:
        if len(maximal(scope for scope in model.generators if len(scope) > 1)) > 1:
            raise InputError(
                "A hierarchical search cannot add to terms this large. Use direction: backward, or a smaller start."
            )
        return []
    return [term for term in extensions() if _is_next(model, term)]


def edges_named(
    domain: Domain, levels: Sequence[int], edges: Sequence[Sequence[str]], setting: str
) -> frozenset[Scope]:
    scopes = frozenset(domain.scope(edge) for edge in edges)
    for scope in scopes:
        if len(scope) != 2 or (setting == "keep" and min(levels[v] for v in scope) < 2):
            raise InputError(
                f"{setting}: {domain.named(scope)} must be two different variables, each with two levels or more."
            )
    return scopes
