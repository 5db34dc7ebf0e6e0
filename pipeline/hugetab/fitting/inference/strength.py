"""How strongly two neighbours depend on each other: their mutual information given all other variables, in nats.

It is what the model implies, averaged over a few thousand records. Unlike a coefficient, it exists with any number
of levels, with higher-order terms, and with cells fitted at zero.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.special import entr

from hugetab.cluster import tasks
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope

RECORDS = 2000
ENTRIES = 1 << 23


def _slices(factor: Factor, free: Scope, codes: Array) -> Array:
    """The factor as a table over the free variables (last axis: cells), with the others at each cell's levels."""
    scope = tuple(sorted({*factor.scope, *free}))
    table = np.moveaxis(factor.spread(scope), [scope.index(v) for v in free], range(len(free)))
    others = [v for v in scope if v not in free]
    return table[(..., *codes[others])] if others else table[..., None]


def pair_conditionals(
    shape: Sequence[int], factors: Sequence[Factor], edges: Sequence[Scope], cells: Cells
) -> Iterator[tuple[Array, Array]]:
    """For each edge: its ends' distribution given the rest of each cell (the last axis), and the cells' shares."""
    holding = dict(Conditionals.holding(len(shape), factors))
    cells = cells.take(slice(max(ENTRIES // max((shape[u] * shape[v] for u, v in edges), default=1), 1)))
    codes, shares = cells.codes(), cells.counts / cells.counts.sum()
    alone = {v: [_slices(factor, (v,), codes) for factor in holding[v]] for v in {v for edge in edges for v in edge}}
    for u, v in edges:
        sides = [
            sum(
                (t for t, f in zip(alone[a], holding[a], strict=True) if b not in f.scope),
                np.zeros((shape[a], len(cells))),
            )
            for a, b in ((u, v), (v, u))
        ]
        logs = sum((_slices(f, (u, v), codes) for f in holding[u] if v in f.scope), sides[0][:, None] + sides[1])
        joint = np.exp(logs - logs.max(axis=(0, 1)))
        yield joint / joint.sum(axis=(0, 1)), shares


def _strengths(shape: Sequence[int], factors: Sequence[Factor], edges: Sequence[Scope], cells: Cells) -> list[float]:
    nats = []
    for joint, shares in pair_conditionals(shape, factors, edges, cells):
        apart = entr(joint.sum(axis=0)).sum(axis=0) + entr(joint.sum(axis=1)).sum(axis=0)
        nats.append(max(float((apart - entr(joint).sum(axis=(0, 1))) @ shares), 0.0))
    return nats


def strengths(
    shape: Sequence[int], factors: Sequence[Factor], edges: Sequence[Scope], cells: tasks.Handle
) -> list[float]:
    # An edge with many levels must make do with fewer records, so it is taken apart from the others.
    large = [edge for edge in edges if shape[edge[0]] * shape[edge[1]] * RECORDS > ENTRIES]
    small = [edge for edge in edges if edge not in large]
    parts = [part for part in (small[: len(small) // 2], small[len(small) // 2 :], *([edge] for edge in large)) if part]
    values = tasks.gather([tasks.submit(partial(_strengths, shape, factors, part), cells) for part in parts])
    by_edge = {
        edge: value for part, nats in zip(parts, values, strict=True) for edge, value in zip(part, nats, strict=True)
    }
    return [by_edge[edge] for edge in edges]
