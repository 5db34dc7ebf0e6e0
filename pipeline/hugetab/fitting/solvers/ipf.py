"""Iterative proportional fitting on a junction tree, and the closed form that it reaches at once if decomposable."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.factor import Factor, log, ratio, sum_out
from hugetab.models.junction.beliefs import Projection, calibrate, links, multiply, project, projection
from hugetab.models.junction.tree import JunctionTree
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join

TOLERANCE = 1e-13  # of the chi-square distance between the margins and their targets


class Sweep(NamedTuple):
    """Where a sweep through the generators has left the fit."""

    stack: Stack
    logs: Array  # the factors, side by side
    distance: float  # chi-square, of the margins as they were met
    loglik: float  # Σ n × factors: the fixed ones' part is left out

    @property
    def factors(self) -> list[Factor]:
        return list(map(Factor, self.stack.scopes, self.stack.split(self.logs)))


class _Scaling(NamedTuple):
    """Scale one margin of a clique. A message is the same: its target is that margin of the clique it comes from."""

    clique: int
    onto: Projection
    target: int = -1  # where the observed margin starts in the stack; -1 for a message


@dataclass(frozen=True)
class Scaled:
    factors: list[Factor]  # one for each generator; with the fixed ones they sum to a log probability
    converged: bool
    sweeps: int


def closed_form(tree: JunctionTree, generators: Sequence[Scope], margins: Sequence[Array]) -> list[Factor]:
    """p(x) = Π over cliques n_C(x) / n_S(x), S being the clique's separator (Lauritzen, 1996, section 4.4).

    The tree's cliques must be the generators. A root's separator is empty, so that n_S is the total.
    """
    separators = dict(zip(tree.cliques, tree.separators, strict=True))
    factors = []
    for scope, counts in zip(generators, margins, strict=True):
        given = Factor(separators[scope], sum_out(counts, scope, separators[scope]))
        factors.append(Factor(scope, log(ratio(counts, given.spread(scope)))))
    return factors


def _tour(tree: JunctionTree, stack: Stack) -> list[_Scaling]:
    """A walk round the tree that scales each generator where it is first met. A message is two entries: the margin
    that is read, then the one that is scaled to it."""
    observed: list[list[_Scaling]] = [[] for _ in tree.cliques]
    for scope, start in zip(stack.scopes, stack.offsets.tolist(), strict=False):
        home = tree.home(scope)
        observed[home].append(_Scaling(home, projection(tree.shape, tree.cliques[home], scope), start))
    separators, walk, path = links(tree), list[_Scaling](), list[int]()

    def upwards(child: int) -> list[_Scaling]:
        from_child, from_parent = separators[child]
        return [_Scaling(child, from_child), _Scaling(tree.parents[child], from_parent)]

    for c, parent in [*enumerate(tree.parents), (-1, -1)]:
        while path and path[-1] != parent:
            left = path.pop()
            walk += upwards(left) if path else []
        walk += reversed(upwards(c)) if parent >= 0 else []
        walk += observed[c] if c >= 0 else []
        path.append(c)
    return walk


def _packed(tree: JunctionTree, walk: Sequence[_Scaling]) -> tuple[Array, Array]:
    """The walk as the kernel takes it: a row of positions for each entry, and all the projections' lists."""
    starts = np.cumsum([0, *tree.sizes]).tolist()
    rows, lists, outer = [], [], 0
    for clique, onto, target in walk:
        inner = outer + len(onto.outer)
        end = inner + len(onto.inner)
        rows.append((starts[clique], outer, inner, end, math.prod(onto.shape), target))
        lists += [onto.outer, onto.inner]
        outer = end
    return np.array(rows, np.int64), np.concatenate(lists)


@kernel
def _sweep(tables: Array, walk: Array, lists: Array, shares: Array, logs: Array) -> float:
    """Each step multiplies a clique by target ÷ margin (Jiroušek and Přeučil, 1995). Returns the distance."""
    distance, target, has_message = 0.0, shares, False
    for k in range(len(walk)):
        first, outer, inner, end, size, start = walk[k]
        fitted = project(tables[first:], lists[outer:inner], lists[inner:end], size)
        if start >= 0:
            target = shares[start : start + size]
        elif not has_message:
            target, has_message = fitted, True
            continue
        ratios, has_message = np.zeros(size), False
        for cell in range(size):
            if fitted[cell] > 0:
                ratios[cell] = target[cell] / fitted[cell]
                distance += (start >= 0) * (target[cell] - fitted[cell]) ** 2 / fitted[cell]
        multiply(tables[first:], lists[outer:inner], lists[inner:end], ratios)
        if start >= 0:
            logs[start : start + size] += np.log(ratios)
    return distance


@kernel
def _loglik(counts: Array, logs: Array) -> float:
    total = 0.0
    for k in range(len(counts)):
        if logs[k] > -np.inf:
            total += counts[k] * logs[k]
    return total


def iterate(
    tree: JunctionTree,
    generators: Sequence[Scope],
    margins: Sequence[Array],
    fixed: Sequence[Factor] = (),
    start: Sequence[Factor] | None = None,
) -> Iterator[Sweep]:
    """Sweep after sweep of p(x) ← p(x) n_g(x) / (N p_g(x)), for each generator g (Deming and Stephan, 1940)."""
    stack, total, counts = Stack(tree.shape, generators), float(margins[0].sum()), join(margins)
    shares = counts / np.repeat(np.add.reduceat(counts, stack.offsets[:-1]), np.diff(stack.offsets))
    start = start or list(map(Factor, generators, stack.split(np.where(counts > 0, 0.0, -np.inf))))
    beliefs = calibrate(tree, [*start, *fixed])
    logs = join([factor.values for factor in start]) - beliefs.log_total / len(start)
    tables = np.concatenate(beliefs.tables)
    del beliefs  # or a large tree would be held twice
    walk, lists = _packed(tree, _tour(tree, stack))
    while True:
        distance = _sweep(tables, walk, lists, shares, logs)
        yield Sweep(stack, logs.copy(), total * distance, _loglik(counts, logs))


def fit(
    tree: JunctionTree,
    generators: Sequence[Scope],
    margins: Sequence[Array],
    fixed: Sequence[Factor] = (),
    start: Sequence[Factor] | None = None,
    tolerance: float = TOLERANCE,
    sweeps: int = 200,
) -> Scaled:
    for done, sweep in enumerate(iterate(tree, generators, margins, fixed, start), 1):
        if sweep.distance <= tolerance or done == sweeps:
            break
    return Scaled(sweep.factors, sweep.distance <= tolerance, done)
