"""Multinomial logits of one variable on tables of others, by iterative scaling with a gamma prior on each entry.

They serve as the proposal for a tangled model, for which a few sweeps are near enough.
"""

from collections.abc import Sequence

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.factor import Factor, log
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, locate

PRIOR = 2.0  # observations' worth of pull towards no effect; it keeps the tails heavy
LARGEST_TABLE = 1 << 16
SWEEPS = 6


def fit_logit(
    shape: Sequence[int],
    variable: int,
    contexts: Sequence[Scope],
    optional: Sequence[Scope],
    codes: Array,
    weights: Array,
) -> list[Factor]:
    """Each optional context, tried in order, comes in only if it lowers AIC."""
    levels = shape[variable]
    optional = [scope for scope in optional if levels * np.prod([shape[v] for v in scope]) <= LARGEST_TABLE]
    stack = Stack(shape, [(), *contexts, *optional])
    active = np.arange(len(stack.scopes)) <= len(contexts)
    tables = _scale(codes, variable, levels, weights, stack.arrays, active)
    factors = []
    for t in np.flatnonzero(active):
        context = stack.scopes[t]
        table = tables[:, stack.offsets[t] : stack.offsets[t + 1]].reshape([levels, *(shape[v] for v in context)])
        scope = tuple(sorted((variable, *context)))
        factors.append(Factor(scope, np.moveaxis(log(table), 0, scope.index(variable))))
    return factors


@kernel
def _scale(
    codes: Array,
    variable: int,
    levels: int,
    weights: Array,
    stack: tuple[Array, ...],
    active: Array,
) -> Array:
    offsets, responses, cells = stack[3], codes[variable], codes.shape[1]
    tables, observed = np.ones((levels, offsets[-1])), np.zeros((levels, offsets[-1]))
    rates, places = np.ones((levels, cells)), np.empty(cells, np.uint32)
    exposures = weights / levels  # each cell's weight over its total rate
    for sweep in range(SWEEPS):
        for t in range(len(active)):
            if not active[t] and sweep not in (0, 2):
                continue
            locate(codes, stack, t, places)
            start, size = offsets[t], offsets[t + 1] - offsets[t]
            seen, expected = observed[:, start : start + size], np.zeros((levels, size))
            for i in range(cells if sweep == 0 else 0):
                seen[np.uint32(responses[i]), places[i]] += weights[i]
            for level in range(levels):
                row, sums = rates[level], expected[level]
                for i in range(cells):
                    sums[places[i]] += row[i] * exposures[i]
            if not active[t]:
                gain = (seen * np.log((seen + 1e-9) / (expected + 1e-9))).sum()
                active[t] = gain > (levels - 1) * (size - 1)
                if not active[t]:
                    continue
            totals, change = np.zeros(cells), np.empty(size)
            for level in range(levels):
                for k in range(size):
                    old = tables[level, start + k]
                    new = (seen[level, k] + PRIOR) / (expected[level, k] / old + PRIOR)
                    tables[level, start + k], change[k] = new, new / old
                row = rates[level]
                for i in range(cells):
                    row[i] *= change[places[i]]
                    totals[i] += row[i]
            exposures = weights / totals
    return tables
