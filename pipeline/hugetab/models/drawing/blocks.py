"""Choosing the variables that Markov chains should change together.

One at a time, a chain cannot leave its level of a variable that another determines, nor move the 1 of a one-hot
group. Such variables show in typical cells as pairs of levels that are far rarer than independence would have them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import entr, rel_entr

from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.drawing.gibbs import Blocks
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join, size

BLOCKS_A_VARIABLE = 4  # that cannot move alone
SWEEPS_A_BLOCK = 32  # between two proposals of it
MOST_MEMBERS = 6
MOST_CELLS = 1 << 14  # of a block of three or more


def _margins(stack: Stack, typical: Array) -> Array:
    counts = np.zeros(stack.size)
    stack.scatter(typical, np.ones(typical.shape[1]), counts)
    return counts


def _blocks(model: Stack, scopes: Sequence[Scope], typical: Array, a_sweep: int) -> Blocks:
    members = Stack(model.shape, scopes)
    starts, variables, _, _ = model.arrays
    homes = np.repeat(np.arange(len(model.scopes)), np.diff(starts))
    touched = [np.unique(homes[np.isin(variables, scope)]) for scope in scopes]
    first_tables = np.cumsum([0, *map(len, touched)])
    tables = join(touched).astype(np.int64)
    return Blocks(
        members.arrays, _margins(members, typical), np.ascontiguousarray(typical.T), first_tables, tables, a_sweep
    )


def no_blocks(model: Stack) -> Blocks:
    return _blocks(model, [], np.zeros((len(model.shape), 0), np.int32), 0)


def _locking(counts: Array) -> float:
    """The lautum information of a two-way table (Palomar and Verdú, 2008), over the smaller of its two entropies."""
    total = counts.sum()
    rows, columns = counts.sum(axis=1) / total, counts.sum(axis=0) / total
    independent = np.outer(rows, columns)
    smoothed = (counts + independent) / (total + 1)
    return float(rel_entr(independent, smoothed).sum() / (min(entr(rows).sum(), entr(columns).sum()) + 1 / total))


def _stickiness(before: Array, after: Array) -> float:
    """From 0 to 1: how much more often than by chance one sweep leaves a variable at its hardest level to leave."""
    counts = np.bincount(before)
    shares, stayed = counts / len(before), np.bincount(before, before == after) / np.maximum(counts, 1)
    return float(np.max((stayed - shares + 1e-9) / (1 - shares + 1e-9), initial=0.0))


def choose_blocks(model: Stack, typical: Array, swept: Array, rng: np.random.Generator) -> Blocks:
    """Grow a few blocks from each sticky variable along the edges, the most tightly locked ones being the likeliest.

    `swept` holds the typical cells after a sweep without blocks.
    """
    shape = model.shape
    edges = graphs.edges(graphs.from_scopes(len(shape), model.scopes))
    need = np.array(list(map(_stickiness, typical, swept))) ** 2
    grown = np.floor(BLOCKS_A_VARIABLE * need + rng.random(len(need))).astype(int)
    pairs = Stack(shape, edges)
    affinity = np.zeros((len(shape), len(shape)))
    for (u, v), counts in zip(edges, pairs.split(_margins(pairs, typical)), strict=True):
        affinity[u, v] = affinity[v, u] = _locking(counts) ** 2
    scopes = []
    for first in np.repeat(np.arange(len(shape)), grown).tolist():
        members = [first]
        for _ in range(rng.integers(1, MOST_MEMBERS)):
            pull = affinity[members].sum(axis=0)
            pull[members] = 0
            if not pull.any():
                break
            joining = int(rng.choice(len(shape), p=pull / pull.sum()))
            if len(members) > 1 and size(shape, [*members, joining]) > MOST_CELLS:
                break
            members.append(joining)
        if len(members) > 1:
            scopes.append(tuple(sorted(members)))
    return _blocks(model, list(dict.fromkeys(scopes)), typical, math.ceil(len(scopes) / SWEEPS_A_BLOCK))
