"""Terms with fewer parameters than cells: by scores (Goodman, 1979), or the same on both sides of a diagonal."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Literal, NamedTuple

from hugetab.models.terms import Scope

KINDS = ("levels", "shared", "symmetric", "linear")  # in the order in which a coefficient's name has them


class Part(NamedTuple):
    """One factor of a term: `A`, `linear(A)`, `symmetric(A, B)`, or the main effect that A and B then share."""

    kind: Literal["levels", "linear", "symmetric", "shared"]
    variables: Scope
    values: tuple[float, ...] = ()  # each level's score; or, for each level of A, its code in B

    def text(self, names: Sequence[str]) -> str:
        if self.kind == "levels":
            return names[self.variables[0]]
        return f"{'linear' if self.kind == 'linear' else 'symmetric'}({', '.join(names[v] for v in self.variables)})"


Term = tuple[Part, ...]


def term_of(parts: Iterable[Part]) -> Term:
    return tuple(sorted(parts, key=lambda part: (KINDS.index(part.kind), part.variables)))


def scope_of(term: Term) -> Scope:
    return tuple(sorted(v for part in term for v in part.variables))


def order_of(term: Term) -> int:
    """The most variables that interact in it."""
    return sum(2 if part.kind == "symmetric" else 1 for part in term)


def by_levels(term: Term) -> Scope:
    """The variables that enter with a parameter for each level."""
    return tuple(part.variables[0] for part in term if part.kind == "levels")


def is_ordinary(term: Term) -> bool:
    return len(by_levels(term)) == len(term)


def implied_terms(generators: Iterable[Term]) -> list[Term]:
    """All that the hierarchy implies. Within an order, ordinary terms come first, and then those with most scores."""
    terms = set()
    for generator in generators:
        lower = [[None, part, *[part._replace(kind="shared")] * (part.kind == "symmetric")] for part in generator]
        terms |= {term_of(filter(None, parts)) for parts in product(*lower)}
    return sorted(terms, key=lambda term: (order_of(term), not is_ordinary(term), len(by_levels(term)), term))
