"""Each term's own design effect: how much more it varies than it would in a simple sample.

A pair's score has the entries T = Σ w (1[u = a] − p_a)(1[v = b] − p_b) / √(p_a p_b), and any other term's has such a
factor for each of its variables. The effect is the sum of their variances under the design, over the same for
independent records (Rao and Scott, 1984). Over imputed copies, the variance between those is added (Rubin, 1987).
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.factor import ratio
from hugetab.surveys.variance import Groups, by_group, design_df
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, locate, size
from hugetab.tables.table import Table, kish_effect

PASS_ENTRIES, PAIR_ENTRIES = 1 << 23, 1 << 26  # groups x cells: of one pass, and of the largest pair
MOST_WORK = 2e11  # operations, beyond which the pairs make do with the table's mean effect
TYPICAL_VARIABLES = 12  # whose pairs give the table's mean effect
SPREAD_SIZE = 200  # the fewer of a pair's cells and the groups, up to which the spread of its effects is worked out


class Effect(NamedTuple):
    """A null statistic is a sum of chi-squares whose weights, the generalised design effects, have this mean."""

    mean: float = 1.0
    spread: float = 0.0  # their squared coefficient of variation
    df: float = np.inf  # of the estimate of each


@kernel
def _scatter_rows(codes: Array, loads: Array, stack: tuple[Array, ...], totals: Array) -> None:
    places = np.empty(len(loads), np.uint32)
    for table in range(len(stack[3]) - 1):
        locate(codes, stack, table, places)
        sums = totals[stack[3][table] :]
        for i, place in enumerate(places):
            for j in range(loads.shape[1]):
                sums[place, j] += loads[i, j]


def group_margins(stack: Stack, groups: Groups, cells: Cells) -> tuple[Array, Array]:
    """The cells of the margins x the groups; and Σ inflation × w² for each cell."""
    totals, squares = np.zeros((stack.size, groups.size)), np.zeros(stack.size)
    last = len(stack.shape)
    grouped = Stack([*stack.shape, groups.size], [(*scope, last) for scope in stack.scopes])
    for block in cells.blocks():
        codes, group = block.codes()[:last], groups.codes(block)
        if groups.survey.replicates:
            _scatter_rows(codes, np.ascontiguousarray(groups.loads(block).T), stack.arrays, totals)
        else:
            grouped.scatter(np.vstack([codes, group], dtype=np.int32), block.counts, totals.ravel())
        if groups.is_by_record:
            stack.scatter(codes, block.squares * groups.inflation[group], squares)
    return totals, squares


class _Term(NamedTuple):
    scores: Array
    variance: float  # under the design
    simple: float  # for independent records
    spread: float


def _term(groups: Groups, totals: Array, squares: Array) -> _Term:
    """`totals` is the term's cells x groups. A cell's T is the product of centring matrices' columns."""
    counts = totals[..., 0] if groups.survey.replicates else totals.sum(axis=-1)
    axes = range(counts.ndim)
    shares = [counts.sum(axis=tuple(set(axes) - {k}), keepdims=True) / (counts.sum() or 1.0) for k in axes]
    centred, scales = totals, ratio(np.ones(1), np.sqrt(reduce(np.multiply, shares)))
    for axis, share in enumerate(shares):
        centred = centred - share[..., None] * centred.sum(axis=axis, keepdims=True)
    by_group = (centred * scales[..., None]).reshape(counts.size, -1).T
    scores = by_group[0] if groups.survey.replicates else by_group.sum(axis=0)
    weights = totals.sum(axis=tuple(axes))
    deviations = groups.deviations(by_group - np.outer(weights, scores) / (counts.sum() or 1.0))
    lengths = reduce(np.multiply, [ratio(1 - share, share) for share in shares])  # of each cell's T, squared
    mean_square = ratio(np.array(scores @ scores), counts.sum() ** 2)
    simple, variance, spread = float((counts * (lengths - mean_square)).sum()), float((deviations**2).sum()), 0.0
    df = math.prod(int(np.count_nonzero(share)) - 1 for share in shares)
    if groups.is_by_record:
        cross = scales * scores.reshape(counts.shape)
        variance = float((squares * (lengths - 2 * cross / (counts.sum() or 1.0) + mean_square)).sum()) - variance
    elif df > 1 and variance > 0 and min(deviations.shape) <= SPREAD_SIZE:
        gram = deviations.T @ deviations if len(deviations) > counts.size else deviations @ deviations.T
        spread = df * float((gram**2).sum()) / variance**2 - 1
    return _Term(scores, variance, simple, spread)


def _in_passes(shape: Sequence[int], pairs: Sequence[Scope], groups: int) -> Iterator[list[Scope]]:
    batch, entries = list[Scope](), 0
    for pair in pairs:
        batch.append(pair)
        entries += groups * size(shape, pair)
        if entries >= PASS_ENTRIES or pair is pairs[-1]:
            yield batch
            batch, entries = [], 0


def _of_copy(table: Table, pairs: Sequence[Scope]) -> list[_Term]:
    """Among the records that answer all of a term."""
    groups, stack, shape = Groups.of(table), Stack(table.domain.widths, pairs), table.domain.shape
    totals, squares = by_group(table).reduce(partial(group_margins, stack, groups), replicates=True)
    return [
        _term(groups, *(x[tuple(slice(shape[v]) for v in scope)] for x in (by_cell, cell_squares)))
        for scope, by_cell, cell_squares in zip(pairs, stack.split(totals), stack.split(squares), strict=True)
    ]


def _pooled(table: Table, copies: Sequence[_Term], df: int) -> Effect | None:
    count, design = len(copies), design_df(table) or np.inf
    within, simple, spread = (float(np.mean(part)) for part in list(zip(*copies, strict=True))[1:])
    if min(simple, within) <= 1e-9 * table.total:
        return None
    within = within if table.survey else simple
    between = (1 + 1 / count) * float(np.var([c.scores for c in copies], axis=0, ddof=1).sum()) if count > 1 else 0.0
    share = between / (within + between)
    noise = (1 - share) ** 2 / design + share**2 / max(count - 1, 1)
    # Estimates of equal effects would differ too, and that is allowed for by their df.
    spread = max(spread - (df + 1) / design, 0.0) * (1 - share) ** 2
    return Effect((within + between) / simple, spread, 1 / noise if noise else np.inf)


def pair_effects(table: Table, pairs: Sequence[Scope] | None = None) -> dict[Scope, Effect]:
    """By default of all pairs; any other terms may be named.

    Left out are those that are too large or say nothing, and all if there is no design.
    """
    domain, groups, copies = table.domain, Groups.of(table), table.copies or (table,)
    levels = [np.count_nonzero(counts[:n]) for counts, n in zip(table.one_way, domain.shape, strict=True)]
    if table.survey is None and not table.copies:
        return {}
    pairs = list(combinations(range(len(domain)), 2)) if pairs is None else pairs
    pairs = [p for p in pairs if min(levels[v] for v in p) > 1 and groups.size * size(domain.widths, p) <= PAIR_ENTRIES]
    counting = len(pairs) * by_group(copies[0]).occupied * (2 + groups.survey.replicates / 4)
    if len(copies) * (counting + sum(1e5 + 20 * groups.size * size(domain.widths, p) for p in pairs)) > MOST_WORK:
        return {}
    effects: dict[Scope, Effect] = {}
    for batch in _in_passes(domain.widths, pairs, groups.size):
        for scope, *by_copy in zip(batch, *(_of_copy(copy, batch) for copy in copies), strict=True):
            if effect := _pooled(table, by_copy, math.prod(levels[v] - 1 for v in scope)):
                effects[scope] = effect
    return effects


_means: WeakKeyDictionary[Table, float] = WeakKeyDictionary()


def design_effect(table: Table) -> float:
    """The sample size over the effective one: Kish's for weights alone, and else the mean over some pairs."""
    survey = table.survey
    if survey is None:
        return 1.0
    if table not in _means:
        sample, effects = table.copies[0] if table.copies else table, dict[Scope, Effect]()
        if survey.split or survey.replicates:
            # Chosen by their counts alone, so that neither names nor order matter.
            keys = [(np.count_nonzero(counts), sorted(counts.round(6))) for counts in sample.one_way]
            chosen = sorted((v for v, key in enumerate(keys) if key[0] > 1), key=keys.__getitem__)[:TYPICAL_VARIABLES]
            effects = pair_effects(sample, list(combinations(sorted(chosen), 2)))
        _means[table] = float(np.mean([effect.mean for effect in effects.values()])) if effects else kish_effect(sample)
    return _means[table]


def term_effects(table: Table, terms: Sequence[Scope]) -> Array:
    """What divides the evidence for each term. One that is out of reach has the table's mean effect.

    Imputation plays no part, since each copy is fitted as if it were complete. An effect is kept from falling below
    that of the weights alone: such an estimate is mostly noise, or is of a margin that the design fixes.
    """
    if table.survey is None:
        return np.ones(len(terms))
    sample = table.copies[0] if table.copies else table
    if not (table.survey.strata or table.survey.replicates):
        return np.full(len(terms), design_effect(table))
    own, least = pair_effects(sample, terms), min(kish_effect(sample), design_effect(table))
    return np.array([max(own[term].mean, least) if term in own else design_effect(table) for term in terms])


def cell_effects(table: Table, stack: Stack) -> Array:
    """The same for each cell of some terms' tables."""
    return np.repeat(term_effects(table, stack.scopes), np.diff(stack.offsets))
