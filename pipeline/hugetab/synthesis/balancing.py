"""Balanced draws: rows whose two-way tables are nearer to the model's than those of independent draws would be.

Several times too many rows are drawn, and then halved again and again. Of each two neighbours one is kept, so that the
two halves have nearly the same tables. Either half would do as well, so each row that is kept is still a draw from the
model. The data is not looked at.
"""

from itertools import combinations

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array, kernel
from hugetab.tables.domain import Domain
from hugetab.tables.margins import Stack

HALVINGS = 4
SURPLUS = 2**HALVINGS
MOST_VARIABLES, MOST_CELLS = 100, 1 << 24
PASSES = 6  # over the neighbours, each of which may change sides


@kernel
def _choose(rows: Array, pairs: Array, weights: Array, signs: Array) -> None:
    """Lower Σ weight × d² over the cells, d being the difference between the halves. A sign of 1 keeps the first row.

    `pairs` has a row for each table: its two variables, the stride of the first, and its offset.
    """
    weighted = np.zeros(len(weights), np.float32)  # weight × d
    firsts, seconds = np.empty(len(pairs), np.uint32), np.empty(len(pairs), np.uint32)
    for number in range(PASSES):
        for k in range(len(signs)):
            first, second, slope, curvature = rows[2 * k], rows[2 * k + 1], 0.0, 0.0
            for t in range(len(pairs)):
                u, v, stride, offset = pairs[t, 0], pairs[t, 1], pairs[t, 2], pairs[t, 3]
                firsts[t] = offset + first[u] * stride + first[v]
                seconds[t] = offset + second[u] * stride + second[v]
                slope += weighted[firsts[t]] - weighted[seconds[t]]
                curvature += (weights[firsts[t]] + weights[seconds[t]]) * (firsts[t] != seconds[t])
            held = signs[k] * min(number, 1)  # what it adds to d so far
            if signs[k] * (slope - held * curvature) > 0:
                signs[k] = -signs[k]
            change = signs[k] - held
            if change != 0:
                for t in range(len(pairs)):
                    weighted[firsts[t]] += change * weights[firsts[t]]
                    weighted[seconds[t]] -= change * weights[seconds[t]]


def refuse_too_large(domain: Domain) -> None:
    cells = (sum(domain.shape) ** 2 - sum(levels**2 for levels in domain.shape)) // 2
    if not 2 <= len(domain) <= MOST_VARIABLES or cells > MOST_CELLS:
        raise InputError(
            f"balanced takes 2 to {MOST_VARIABLES} variables, whose two-way tables have up to {MOST_CELLS:,} "
            "cells in all. Leave it out."
        )


def balanced(domain: Domain, codes: Array, rng: np.random.Generator) -> Array:
    """One of each SURPLUS neighbouring rows. Codes are variables x rows."""
    shape, pairs = domain.shape, list(combinations(range(len(domain)), 2))
    stack = Stack(shape, pairs)
    layout = np.array([(u, v, shape[v], first) for (u, v), first in zip(pairs, stack.offsets, strict=False)], np.uint32)
    counts = np.zeros(stack.size)
    stack.scatter(np.ascontiguousarray(codes), np.full(codes.shape[1], 1 / SURPLUS), counts)
    weights = 1 / np.sqrt(counts + 1).astype(np.float32)  # about the inverse of a cell's error, as total variation asks
    rows = np.ascontiguousarray(codes.T, np.uint32)
    for _ in range(HALVINGS):
        signs = rng.choice([-1, 1], len(rows) // 2)
        _choose(rows, layout, weights, signs)
        rows = rows[2 * np.arange(len(signs)) + (signs < 0)]
    return np.ascontiguousarray(rows.T, np.int32)
