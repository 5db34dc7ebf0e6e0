"""Probabilities under a fit, and the gradients that carry the coefficients' covariance over to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import draws
from hugetab.fitting.result import Fit, Fitted
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate
from hugetab.models.evidence import Evidence, TreeFeatures
from hugetab.models.factor import ratio
from hugetab.results import grid
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.margins import Stack
from hugetab.tables.sampling import generator

MOST_CELLS = 200_000
MOST_ENTRIES = 1 << 26
GIBBS_TASKS, GIBBS_GROUPS, GIBBS_ROUNDS = 4, 8, 50


@dataclass(frozen=True)
class Margin:
    """The probabilities of the cells of some variables, in C order, with the gradient of each one's logarithm."""

    probabilities: Array
    gradients: Array | None  # cells x coefficients, up to a constant row; None if the fit has no covariance
    groups: Array | None = None  # from Gibbs sampling: independent estimates of the probabilities
    warnings: tuple[str, ...] = ()


def query_codes(domain: Domain, variables: Sequence[int]) -> Array:
    """A record for each cell of the margin, with every other variable unobserved in `with_gaps(domain)`."""
    cells = grid(tuple(domain.shape[v] for v in variables))
    codes = np.repeat(np.array(with_gaps(domain).widths, np.int32)[:, None] - 1, cells.shape[1], axis=1)
    codes[list(variables)] = cells
    return codes


def _exact(fitted: Fitted, gradients: bool, codes: Array) -> tuple[Array, Array]:
    evidence = Evidence(calibrate(fitted.tree, fitted.factors), with_gaps(fitted.domain))
    if not gradients:
        return np.zeros((codes.shape[1], 0)), evidence.log_probability(codes)
    return evidence.means(codes, TreeFeatures(fitted.tree, fitted.design))


def _gibbs(
    fitted: Fitted, variables: Sequence[int], gradients: bool, seeds: Sequence[int], starts: Cells
) -> tuple[Array, ...]:
    simulator, design, shape = draws.Simulator(fitted, starts, generator(*seeds)), fitted.design, fitted.domain.shape
    size, singles = math.prod(shape[v] for v in variables), Stack(shape, [(v,) for v in range(len(shape))])
    counts, sums, one_way = (
        np.zeros((GIBBS_GROUPS, size)),
        np.zeros((size, design.size * gradients)),
        np.zeros(singles.size),
    )
    chains = np.arange(draws.CHAINS)
    for _ in range(GIBBS_ROUNDS):
        codes = simulator.draw(draws.CHAINS)
        cells = np.ravel_multi_index(tuple(codes[list(variables)]), [shape[v] for v in variables])
        np.add.at(counts, (chains % GIBBS_GROUPS, cells), 1)
        singles.scatter(codes, np.ones(len(cells)), one_way)
        if gradients:
            indicator = scipy.sparse.csr_array((np.ones(len(cells)), (cells, chains)), shape=(size, len(cells)))
            sums += (indicator @ design.rows(codes)).toarray()
    return counts, sums, one_way


def margin(fit: Fit, variables: Sequence[int], seed: int = 0) -> Margin:
    fitted, domain, covariance = fit.fitted, fit.fitted.domain, fit.covariance
    size = math.prod(domain.shape[v] for v in variables)
    if size > MOST_CELLS or (covariance and size * len(covariance.matrix) > MOST_ENTRIES):
        raise InputError(
            f"{', '.join(domain.named(variables))} have {size:,} combinations, too many to estimate. Name fewer."
        )
    if draws.is_tangled(fitted):
        starts = draws.starting_cells(fit, seed)
        jobs = [partial(_gibbs, fitted, variables, bool(covariance), (seed, k)) for k in range(GIBBS_TASKS)]
        counts, sums, one_way = zip(*tasks.gather([tasks.submit(job, starts) for job in jobs]), strict=True)
        groups = np.concatenate(counts)
        totals, singles = groups.sum(axis=0), np.split(sum(one_way), np.cumsum(domain.shape)[:-1])
        gradients = ratio(np.sum(sums, axis=0), totals[:, None]) if covariance else None
        doubts = tuple(draws.gibbs_doubts(fitted, singles))
        return Margin(totals / totals.sum(), gradients, groups / groups.sum(axis=1, keepdims=True), doubts)
    blocks = np.array_split(
        query_codes(domain, variables), min(size, 4 if size * fitted.tree.cells > 1e7 else 1), axis=1
    )
    means, logs = zip(*tasks.run(partial(_exact, fitted, bool(covariance), codes) for codes in blocks), strict=True)
    return Margin(np.exp(np.concatenate(logs)), np.concatenate(means) if covariance else None)


def errors(fit: Fit, gradients: Array) -> Array:
    """Delta-method standard errors; NaN for a quantity that the data leaves undetermined."""
    covariance = fit.covariance
    assert covariance is not None
    determined = np.abs(gradients @ covariance.null).max(axis=1, initial=0) < 1e-4
    return np.where(
        determined, np.sqrt(np.maximum(((gradients @ covariance.matrix) * gradients).sum(axis=1), 0)), np.nan
    )


def conditional(fit: Fit, found: Margin, outcomes: int) -> tuple[Array, Array]:
    """The probabilities within each run of `outcomes` cells, and their standard errors."""
    joint = found.probabilities.reshape(-1, outcomes)
    totals = joint.sum(axis=1, keepdims=True)
    shares = np.where(totals > 0, ratio(joint, totals), np.nan)
    if found.gradients is None:
        return shares.ravel(), np.full(shares.size, np.nan)
    means = found.gradients.reshape(len(joint), outcomes, -1)
    weights = np.nan_to_num(shares)[..., None]
    gradients = weights * (means - (weights * means).sum(axis=1, keepdims=True))
    se = errors(fit, gradients.reshape(shares.size, -1))
    undetermined = np.isnan(se) & (found.groups is None)
    # On the boundary the delta method gives 0, which would claim certainty.
    inside = (shares.ravel() > 0) & (shares.ravel() < 1)
    return np.where(undetermined, np.nan, shares.ravel()), np.where(inside, se, np.nan)
