"""A hierarchical log-linear model, known by its generating class."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.factor import Factor, forbid, sum_out
from hugetab.models.junction.tree import triangulate
from hugetab.models.structure import Term, by_levels, is_ordinary, scope_of
from hugetab.models.terms import dimension, maximal, subsets
from hugetab.tables.domain import Scope


@dataclass(frozen=True)
class Model:
    size: int  # the number of variables
    generators: tuple[Scope, ...]
    # With `linear` or `symmetric`: the generators in their parts. The model is then a part of its `hull`.
    structure: tuple[Term, ...] = ()

    @staticmethod
    def structured(size: int, terms: Iterable[Term]) -> "Model":
        terms = tuple(terms)
        return Model(size, tuple(maximal(map(scope_of, terms))), () if all(map(is_ordinary, terms)) else terms)

    @cached_property
    def hull(self) -> "Model":
        """The smallest ordinary model that holds it. `terms`, `add`, `drop` and `in` are about that one."""
        return Model(self.size, self.generators)

    @cached_property
    def matched(self) -> list[Scope]:
        """The largest margins that a likelihood fit matches whole."""
        return maximal(map(by_levels, self.structure)) if self.structure else list(self.generators)

    @cached_property
    def unmatched(self) -> set[int]:
        """The variables that lack a main effect of their own."""
        return set(range(self.size)).difference(*self.matched) if self.structure else set()

    def named(self, names: Sequence[str]) -> list[list[str]]:
        if not self.structure:
            return [[names[v] for v in scope] for scope in self.generators]
        quoted = [f"`{name}`" if set(name) & set(" ,()") else name for name in names]
        return [[part.text(names if part.kind == "levels" else quoted) for part in term] for term in self.structure]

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
    def owners(self) -> dict[Scope, int]:
        """For each term, the first generator that holds it."""
        return {term: g for g, scope in reversed(list(enumerate(self.generators))) for term in subsets(scope)}

    @cached_property
    def masks(self) -> list[list[int]]:
        """For each variable, the generators that hold it, as bit masks."""
        holding: list[list[int]] = [[] for _ in range(self.size)]
        for scope in self.generators:
            bits = graphs.mask(scope)
            for v in scope:
                holding[v].append(bits)
        return holding

    def __contains__(self, term: Scope) -> bool:
        bits = graphs.mask(term)
        return not term or any(bits & other == bits for other in self.masks[term[0]])

    @cached_property
    def decomposable(self) -> bool:
        if self.structure:
            return False
        return set(triangulate((2,) * self.size, self.generators).cliques) == set(self.generators)

    @property
    def kind(self) -> str:
        if self.structure:
            return "structured"
        if self.decomposable:
            return "decomposable"
        generators = set(self.generators)
        return "graphical" if all(clique in generators for clique in graphs.cliques(self.graph)) else "hierarchical"

    def parameters(self, shape: Sequence[int]) -> int:
        """The nominal count, without the intercept. `count_parameters` serves structured models too."""
        assert not self.structure
        return dimension(shape, self.generators) - 1

    def add(self, terms: Iterable[Scope]) -> "Model":
        terms = list(terms)
        return self._with({v for term in terms for v in term}, lambda near: [*near, *terms])

    def drop(self, term: Scope) -> "Model":
        """Remove a term, and with it all that hold it."""
        gone = set(term)

        def without(near: list[Scope]) -> list[Scope]:
            faces = [tuple(v for v in scope if v != out) for scope in near if gone.issubset(scope) for out in term]
            return faces + [scope for scope in near if not gone.issubset(scope)]

        return self._with(gone if len(term) > 1 else set(range(self.size)), without)

    def _with(self, variables: set[int], change: Callable[[list[Scope]], list[Scope]]) -> "Model":
        """Change the generators that hold any of the variables. A search does so too often to sift all the others."""
        near = [scope for scope in self.generators if not variables.isdisjoint(scope)]
        others = [scope for scope in self.generators if variables.isdisjoint(scope)]
        return Model(self.size, tuple(sorted(others + maximal(change(near)))))

    def restrict(self, scope: Scope) -> "Model":
        """The terms within the scope, with its variables renumbered from 0."""
        number = {v: k for k, v in enumerate(scope)}
        return Model.of(len(scope), ([number[v] for v in term if v in number] for term in self.generators))

    def within(self, cliques: Sequence[set[int]]) -> "Model":
        """The terms that lie in one of the cliques, which cover all the variables."""
        if not self.structure:
            return Model.of(self.size, (clique.intersection(scope) for scope in self.generators for clique in cliques))
        inside = {tuple(p for p in term if c.issuperset(p.variables)) for term in self.structure for c in cliques}
        return Model.structured(self.size, sorted(inside - {()}))

    def separates(self, first: Scope, second: Scope, given: Scope) -> bool:
        return not graphs.reachable(self.graph, graphs.mask(first), graphs.mask(given)) & graphs.mask(second)


def summed_margins(model: Model, margins: Sequence[Array], scopes: Sequence[Scope]) -> list[Array]:
    """Margins of terms of the model, from those of its generators."""
    holding: list[set[int]] = [set() for _ in range(model.size)]
    for g, generator in enumerate(model.generators):
        for v in generator:
            holding[v].add(g)
    homes = [min(set.intersection(*(holding[v] for v in scope))) for scope in scopes]
    return [sum_out(margins[g], model.generators[g], scope) for g, scope in zip(homes, scopes, strict=True)]


def empty_margins(model: Model, margins: Sequence[Array]) -> list[Factor]:
    """Zeros for the cells under an empty margin; under `symmetric`, only if its mirror image is empty too."""
    if not model.structure:
        return [forbid(scope, n == 0) for scope, n in zip(model.generators, margins, strict=True) if not n.all()]
    zeros = []
    for term in model.structure:
        if scope := scope_of(tuple(part for part in term if part.kind != "linear")):
            (counts,) = summed_margins(model, margins, [scope])
            for part in (part for part in term if part.kind == "symmetric"):
                (a, b), order = map(scope.index, part.variables), np.array(part.values, int)
                counts = counts + counts.take(order, b).swapaxes(a, b).take(np.argsort(order), b)
            zeros += [] if counts.all() else [forbid(scope, counts == 0)]
    return zeros
