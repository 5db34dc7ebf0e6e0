"""Choosing the variables that Markov chains should change together.

One at a time, a chain cannot leave its level of a variable that another determines, nor move the 1 of a one-hot
group. Such variables show in typical cells as pairs of levels that are far rarer than independence would have them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import entr, rel_entr

from hugetab.kernels import Array
from hugetab.models.drawing.gibbs import Blocks
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, size

BLOCKS_A_VARIABLE = 4  # that cannot move alone
SWEEPS_A_BLOCK = 16  # between two proposals of it
MOST_MEMBERS = 6
MOST_CELLS = 1 << 14  # of a block of three or more


def _with_margins(shape: Sequence[int], scopes: Sequence[Scope], typical: Array, a_sweep: int = 0) -> Blocks:
    stack = Stack(shape, scopes)
    counts = np.zeros(stack.size)
    stack.scatter(typical, np.ones(typical.shape[1]), counts)
    return Blocks(*stack.arrays, counts, np.ascontiguousarray(typical.T), a_sweep)


def no_blocks(shape: Sequence[int]) -> Blocks:
    return _with_margins(shape, [], np.zeros((len(shape), 0), np.int32))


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


def choose_blocks(
    shape: Sequence[int], edges: Sequence[Scope], typical: Array, swept: Array, rng: np.random.Generator
) -> Blocks:
    """Grow a few blocks from each sticky variable along the edges, the most tightly locked ones being the likeliest.

    `swept` holds the typical cells after a sweep without blocks. A block's move costs as much as five variables'.
    """
    need = np.array(list(map(_stickiness, typical, swept))) ** 2
    grown = np.floor(BLOCKS_A_VARIABLE * need + rng.random(len(need))).astype(int)
    pairs = Stack(shape, edges)
    affinity = np.zeros((len(shape), len(shape)))
    for (u, v), counts in zip(edges, pairs.split(_with_margins(shape, edges, typical).counts), strict=True):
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
    return _with_margins(shape, list(dict.fromkeys(scopes)), typical, math.ceil(len(scopes) / SWEEPS_A_BLOCK))
