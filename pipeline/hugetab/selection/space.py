"""The moves that a class of models allows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

from hugetab.errors import InputError
from hugetab.fitting.inference.freedom import Freedom
from hugetab.models import graph as graphs
from hugetab.models.graph import members
from hugetab.models.model import Model
from hugetab.models.terms import dimension, maximal, subsets
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.tables.domain import Domain, Scope


class Move(NamedTuple):
    """Adding or dropping a term, and with it the term's product with every subset of each scope in `rest`."""

    action: str
    term: Scope
    rest: tuple[Scope, ...] = ((),)

    @staticmethod
    def from_json(saved: list[Json]) -> "Move":
        action, term, rest = saved
        return Move(action, tuple(term), tuple(map(tuple, rest)))

    @property
    def sign(self) -> int:
        return 1 if self.action == "add" else -1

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
    kind: str  # forest, decomposable, pairwise, graphical or hierarchical; or edges, which only adds absent pairs
    freedom: Freedom
    keep: frozenset[Scope]
    forbid: frozenset[Scope]
    direction: str = "both"

    @property
    def levels(self) -> tuple[int, ...]:
        """Those in use."""
        return self.freedom.levels

    @cached_property
    def variables(self) -> list[int]:
        return [v for v, levels in enumerate(self.levels) if levels > 1]

    @property
    def completes_cliques(self) -> bool:
        """Whether an edge brings every term that the graph then allows."""
        return self.kind not in ("pairwise", "hierarchical", "edges")

    def nominal_parameters(self, move: Move) -> int:
        return _parameters(self.freedom.levels, move.term, move.rest)

    def parameters(self, move: Move, model: Model | None = None) -> int:
        """The free parameters that the move adds to the model or takes from it.

        Without the model they are counted among the move's own terms, which is quicker. That is too many only if
        structural zeros make one of them equal to a term elsewhere.
        """
        nominal = self.nominal_parameters(move)
        if not self.freedom.constrained:
            return nominal
        larger = Model(len(self.levels), tuple(move.generators))
        if model is not None:
            larger = model.add(move.generators)
        smaller = larger.drop(move.term)
        return nominal - self.freedom.removed(larger.generators) + self.freedom.removed(smaller.generators)

    def within(self, kind: str) -> "Space":
        return replace(self, kind=kind, direction="forward" if kind == "edges" else self.direction)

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
        return sorted([*self.moves_on(model, self.pairs()), *self.higher_moves(model)], key=lambda move: move.action)

    def higher_moves(self, model: Model) -> list[Move]:
        """Those of a hierarchical search, on terms of three or more variables."""
        if self.kind != "hierarchical":
            return []
        following = _next_terms(model) if self.direction != "backward" else []
        present = [scope for scope in model.generators if len(scope) > 2 and self.direction != "forward"]
        return [Move("add", term) for term in following] + [Move("drop", term) for term in present]

    def moves_on(self, model: Model, terms: Iterable[Scope]) -> list[Move]:
        """Those that are allowed, the additions first."""
        parts: dict[int, list[int]] = {}
        moves = [move for term in terms if (move := self.move(model, term, parts))]
        return sorted(moves, key=lambda move: move.action)

    def move(self, model: Model, term: Scope, parts: dict[int, list[int]] | None = None) -> Move | None:
        """Adding the term, or dropping it if it is in; None if that is not allowed.

        `parts` caches the graph's pieces between calls.
        """
        graph, (u, v) = model.graph, term[:2]
        is_in = bool(graph[u] >> v & 1) and (len(term) == 2 or term in model)
        action = "drop" if is_in else "add"
        if self.direction == ("forward" if is_in else "backward") or term in (self.keep if is_in else self.forbid):
            return None
        if self.kind == "hierarchical":
            is_legal = term in model.generators if is_in else _is_next(model, term)
            return Move(action, term) if is_legal else None
        common = graph[u] & graph[v]
        if self.kind in ("pairwise", "edges") or (self.kind == "graphical" and not common):
            return Move(action, term)
        if self.kind == "graphical":
            return Move(action, term, _cliques(frozenset(bits & common for bits in model.masks[u])))
        # The graph stays chordal just when the common neighbours separate the ends of a new edge, or are complete.
        if is_in:
            is_legal = graphs.is_complete(graph, common)
        elif common and self.kind == "forest":
            is_legal = False
        else:
            is_legal = not _joined(graph, u, v, common, {} if parts is None else parts)
        return Move(action, term, (members(common),)) if is_legal else None


@lru_cache(maxsize=1 << 16)
def _cliques(complete_sets: frozenset[int]) -> tuple[Scope, ...]:
    return tuple(maximal(map(members, complete_sets)))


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

    if len(model.generators) == 1 or sum(2 ** len(scope) for scope in model.generators) > limits.MOST_TERMS:
        if len(maximal(scope for scope in model.generators if len(scope) > 1)) > 1:
            raise InputError(
                "A hierarchical search cannot add to terms this large. Use direction: backward, or a smaller start."
            )
        return []
    terms = set(model.terms)
    return [term for term in extensions() if term not in terms and terms.issuperset(combinations(term, len(term) - 1))]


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
