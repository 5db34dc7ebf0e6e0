"""A hierarchical log-linear model, known by its generating class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from hugetab.models import graph as graphs
from hugetab.models.junction import triangulate
from hugetab.models.terms import dimension, maximal, subsets
from hugetab.tables.domain import Scope


@dataclass(frozen=True)
class Model:
    size: int  # the number of variables
    generators: tuple[Scope, ...]

    @staticmethod
    def of(size: int, terms: Iterable[Iterable[int]] = ()) -> "Model":
        """The smallest model that holds the terms and every main effect."""
        return Model(size, tuple(maximal([*terms, *((v,) for v in range(size))])))

    @cached_property
    def graph(self) -> tuple[int, ...]:
        return tuple(graphs.from_scopes(self.size, self.generators))

    @property
    def edges(self) -> list[Scope]:
        return graphs.edges(self.graph)

    @cached_property
    def terms(self) -> list[Scope]:
        """The empty term, which is the intercept, comes first."""
        return sorted({part for scope in self.generators for part in subsets(scope)}, key=lambda t: (len(t), t))

    @cached_property
    def _masks(self) -> list[list[int]]:
        holding: list[list[int]] = [[] for _ in range(self.size)]
        for scope in self.generators:
            bits = graphs.mask(scope)
            for v in scope:
                holding[v].append(bits)
        return holding

    def __contains__(self, term: Scope) -> bool:
        bits = graphs.mask(term)
        return not term or any(bits & other == bits for other in self._masks[term[0]])

    @cached_property
    def decomposable(self) -> bool:
        return set(triangulate((2,) * self.size, self.generators).cliques) == set(self.generators)

    @property
    def kind(self) -> str:
        if self.decomposable:
            return "decomposable"
        generators = set(self.generators)
        return "graphical" if all(clique in generators for clique in graphs.cliques(self.graph)) else "hierarchical"

    def parameters(self, shape: Sequence[int]) -> int:
        """The nominal count, without the intercept."""
        return dimension(shape, self.generators) - 1

    def add(self, terms: Iterable[Scope]) -> "Model":
        return Model(self.size, tuple(maximal([*self.generators, *terms])))

    def drop(self, term: Scope) -> "Model":
        """Remove a term, and with it all that hold it."""
        gone, kept = set(term), []
        for scope in self.generators:
            kept += [tuple(v for v in scope if v != out) for out in term] if gone.issubset(scope) else [scope]
        return Model(self.size, tuple(maximal(kept)))

    def restrict(self, scope: Scope) -> "Model":
        """The terms within the scope, with its variables renumbered from 0."""
        number = {v: k for k, v in enumerate(scope)}
        return Model.of(len(scope), ([number[v] for v in term if v in number] for term in self.generators))

    def separates(self, first: Scope, second: Scope, given: Scope) -> bool:
        return not graphs.reachable(self.graph, graphs.mask(first), graphs.mask(given)) & graphs.mask(second)
