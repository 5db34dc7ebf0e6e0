"""Holding a fit against the whole table: its normaliser, its margins, and how far it is from the maximum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.batches import Batch
from hugetab.fitting.engines.sampled.pool import with_occupied
from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.drawing.annealing import GROUPS
from hugetab.models.factor import Factor, ratio
from hugetab.models.junction.beliefs import calibrate
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing
from hugetab.tables.partition import unite
from hugetab.tables.table import Table

EXACT_CELLS = 1 << 24


@dataclass(frozen=True)
class Normaliser:
    log_total: float
    se: float  # of log_total; 0 if it is exact
    margins: Array  # independent estimates of the generators' probabilities, a row each; one row if they are exact


def is_exact(problem: Problem) -> bool:
    return problem.tree.cells <= EXACT_CELLS


def by_messages(problem: Problem, factors: Sequence[Factor]) -> Normaliser:
    beliefs = calibrate(problem.tree, factors)
    margins = join([beliefs.margin(scope) for scope in problem.model.generators])
    return Normaliser(beliefs.log_total, 0.0, margins[None])


def _in_groups(shares: Array, piece: Cells) -> Cells:
    return replace(piece, values=piece.values * shares)


def _masses(batch: Batch, generators: Packing, cells: Cells) -> Array:
    """For each group, the margins of p: exact over the cells that stand for themselves, and drawn over the rest."""
    exact, drawn = np.zeros(generators.outer.size), np.zeros((GROUPS, generators.outer.size))
    for block in cells.blocks():
        codes = block.codes()
        log_p, copies = batch.log_p(codes), block.values[:, 1:] / (batch.worth * batch.boost(codes)[:, None])
        is_sure = (block.counts > 0) | (log_p > batch.log_sure)
        generators.outer.scatter(codes.compress(is_sure, axis=1), np.exp(np.minimum(log_p[is_sure], 300.0)), exact)
        for masses, group_copies in zip(drawn, copies.T, strict=True):
            chosen = (group_copies > 0) & ~is_sure
            generators.outer.scatter(codes.compress(chosen, axis=1), group_copies[chosen], masses)
    return np.array([generators.gather(exact + masses) for masses in drawn])


def by_draws(table: Table, generators: Stack, batch: Batch) -> Normaliser:
    own_group = GROUPS * np.eye(GROUPS)
    pieces = [tasks.submit(partial(_in_groups, own_group[k % GROUPS]), piece) for k, piece in enumerate(batch.pieces)]
    pieces += [tasks.submit(partial(_in_groups, np.ones(GROUPS)), piece) for piece in batch.scouted]
    rows, width = table.occupied + round(batch.draws), table.domain.words + 1 + GROUPS
    chunks, size = unite(table.light, pieces, rows, width, with_occupied)
    cells = Table(table.domain, tuple(chunks), size, table.total)
    masses = cells.reduce(partial(_masses, batch.without_cells(), cells.packing(generators)))
    totals = masses[:, : generators.offsets[1]].sum(axis=1)
    total, margins = totals.mean(), masses.mean(axis=0) / totals.mean()
    # A ratio's pseudo-values: they average to the ratio of the sums, and vary as it does.
    deviations = (masses - np.outer(totals, margins)) / total
    se = float(np.std(totals / total, ddof=1)) / math.sqrt(GROUPS)
    return Normaliser(batch.log_scale + math.log(total), se, margins + deviations)


class Shortfall(NamedTuple):
    """All in deviance."""

    excess: float  # of the fit, over the maximum
    se: float  # of `excess`
    noise: float  # the excess that a fit to these draws alone would have


def shortfall(scores: Array, curvature: Curvature) -> Shortfall:
    """A score g of the whole likelihood would gain g'H⁻¹g. `scores` holds g, or independent estimates of it.

    Products of different estimates are unbiased for that, and their mean's error comes from the jackknife.
    """
    white = curvature.whiten(scores.T)
    products, groups = white.T @ white, len(scores)
    if groups == 1:
        return Shortfall(float(products[0, 0]), 0.0, 0.0)
    with_others = products.sum(axis=1) - products.diagonal()
    excess = with_others.sum() / (groups * (groups - 1))
    left_out = (with_others.sum() - 2 * with_others) / ((groups - 1) * (groups - 2))
    # The median, since one stray chain is no reason to multiply the draws.
    noise = np.median(((white - white.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)) / (groups - 1)
    return Shortfall(max(float(excess), 0.0), math.sqrt((groups - 1) * left_out.var()), float(noise))


def worst_coefficient(scores: Array, curvature: Curvature) -> float:
    """The most standard errors by which any coefficient is surely short of its maximum."""
    steps = curvature.solve(scores.T)
    noise = steps.std(axis=1, ddof=1) / math.sqrt(len(scores)) if len(scores) > 1 else 0.0
    errors = np.sqrt(curvature.covariance.matrix.diagonal())
    return float(ratio(np.abs(steps.mean(axis=1)) - 2 * noise, errors).max(initial=0.0))


def error_doubts(excess: float, parameters: int) -> list[Notice]:
    """Of a fit whose sampling has added more noise than the data has itself."""
    if excess <= parameters + 3 * math.sqrt(2 * parameters):
        return []
    return [notices.large_monte_carlo_error(excess, parameters)]
