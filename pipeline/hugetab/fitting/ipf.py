"""Iterative proportional fitting on a junction tree, and the closed form that it reaches at once if decomposable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.beliefs import Projection, calibrate, links, projection
from hugetab.models.factor import Factor, log, ratio, sum_out
from hugetab.models.junction import JunctionTree
from hugetab.tables.domain import Scope

TOLERANCE = 1e-13  # of the chi-square distance between the margins and their targets


@dataclass(frozen=True)
class Scaled:
    factors: list[Factor]  # one for each generator; with the fixed ones they sum to a log probability
    converged: bool
    sweeps: int


def closed_form(tree: JunctionTree, generators: Sequence[Scope], margins: Sequence[Array]) -> list[Factor]:
    """Each clique's share of its separator, for a tree whose cliques are the generators."""
    separators = dict(zip(tree.cliques, tree.separators, strict=True))
    factors = []
    for scope, counts in zip(generators, margins, strict=True):
        given = Factor(separators[scope], sum_out(counts, scope, separators[scope]))
        factors.append(Factor(scope, log(ratio(counts, given.spread(scope)))))
    return factors


@kernel
def _step(target: Array, fitted: Array) -> tuple[Array, float]:
    """The ratios that bring a margin to its target, and the chi-square distance between the two."""
    ratios, distance = np.zeros(len(target)), 0.0
    for k in range(len(target)):
        if fitted[k] > 0:
            ratios[k] = target[k] / fitted[k]
            distance += (target[k] - fitted[k]) ** 2 / fitted[k]
    return ratios, distance


def _tour(tree: JunctionTree) -> list[tuple[int, int, Projection, Projection] | int]:
    """A walk round the tree: each clique where it is first met, and each crossing with its two projections."""
    walk: list[tuple[int, int, Projection, Projection] | int] = []
    path: list[int] = []
    for c, parent in [*enumerate(tree.parents), (-1, -1)]:
        while path and path[-1] != parent:
            left = path.pop()
            if path:
                walk.append((left, path[-1], *links(tree)[left]))
        if parent >= 0:
            walk.append((parent, c, *links(tree)[c][::-1]))
        walk += [c] if c >= 0 else []
        path.append(c)
    return walk


def iterate(
    tree: JunctionTree,
    generators: Sequence[Scope],
    margins: Sequence[Array],
    fixed: Sequence[Factor] = (),
    start: Sequence[Factor] | None = None,
) -> Iterator[tuple[list[Factor], float]]:
    """After each sweep: the factors, and the chi-square distance of the margins met in it."""
    total = float(margins[0].sum())
    targets = [counts.ravel() / counts.sum() for counts in margins]
    start = start or [
        Factor(scope, np.where(n > 0, 0.0, -np.inf)) for scope, n in zip(generators, margins, strict=True)
    ]
    beliefs = calibrate(tree, [*start, *fixed])
    logs = [factor.values - beliefs.log_total / len(start) for factor in start]
    owned: list[list[tuple[int, Projection]]] = [[] for _ in tree.cliques]
    for g, scope in enumerate(generators):
        home = tree.home(scope)
        owned[home].append((g, projection(tree.shape, tree.cliques[home], scope)))
    tables, walk = beliefs.tables, _tour(tree)
    while True:
        distance = 0.0
        for stop in walk:
            if isinstance(stop, int):
                for g, onto in owned[stop]:
                    ratios, apart = _step(targets[g], onto.sum(tables[stop]))
                    onto.multiply(tables[stop], ratios)
                    logs[g] = logs[g] + log(ratios).reshape(logs[g].shape)
                    distance += apart
            else:  # passing a message is scaling the next clique to this one's margin
                source, sink, out, into = stop
                into.multiply(tables[sink], _step(out.sum(tables[source]), into.sum(tables[sink]))[0])
        yield list(map(Factor, generators, logs)), total * distance


def fit(
    tree: JunctionTree,
    generators: Sequence[Scope],
    margins: Sequence[Array],
    fixed: Sequence[Factor] = (),
    start: Sequence[Factor] | None = None,
    tolerance: float = TOLERANCE,
    sweeps: int = 200,
) -> Scaled:
    for done, (factors, distance) in enumerate(iterate(tree, generators, margins, fixed, start), 1):  # noqa: B007
        if distance <= tolerance or done == sweeps:
            break
    return Scaled(factors, distance <= tolerance, done)
