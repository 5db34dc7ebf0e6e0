"""Terms as sorted tuples of variables' positions."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, groupby

Scope = tuple[int, ...]


def subsets(scope: Scope) -> list[Scope]:
    return [part for size in range(len(scope) + 1) for part in combinations(scope, size)]


def maximal(terms: Iterable[Iterable[int]]) -> list[Scope]:
    """The terms that lie in no other, sorted."""
    holding: dict[int, list[frozenset[int]]] = {}
    kept = []
    ordered = sorted({frozenset(term) for term in terms} - {frozenset()}, key=len, reverse=True)
    for _, alike in groupby(ordered, key=len):  # only a longer term can hold another
        new = [t for t in alike if not any(t <= other for other in min((holding.get(v, []) for v in t), key=len))]
        kept += [tuple(sorted(term)) for term in new]
        for term in new:
            for v in term:
                holding.setdefault(v, []).append(term)
    return sorted(kept)


def dimension(shape: Sequence[int], generators: Sequence[Scope]) -> int:
    """The number of parameters, the intercept included."""
    if all(len(scope) <= 6 for scope in generators):
        terms = {part for scope in generators for part in subsets(scope)} | {()}
        return sum(math.prod([shape[v] - 1 for v in term]) for term in terms)
    # A large generator has too many terms to list: count its cells, less what it shares with those before it.
    total = 1
    for k, scope in enumerate(generators):
        shared = maximal(set(scope) & set(other) for other in generators[:k])
        total += math.prod([shape[v] for v in scope]) - dimension(shape, shared)
    return total
