"""Probabilities under a fit, and the gradients that carry the coefficients' covariance over to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.fitting.inference.support import possible_in
from hugetab.fitting.result import Fit
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, factors_of, log, ratio, zeros_of
from hugetab.models.inference import DRAWS_A_CHAIN, GROUPS, Inference
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import summed_margins
from hugetab.models.standard_errors import Covariance, DrawnErrors
from hugetab.models.terms import maximal
from hugetab.notices import Notice
from hugetab.surveys.variance import Rows
from hugetab.tables.domain import Domain, Scope, with_gaps
from hugetab.tables.frames import grid
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import generator

MOST_CELLS = 200_000
MOST_ENTRIES = 1 << 26
DRAWS_A_UNIT, DRAWS_A_PARAMETER, FEWEST_DRAWS, MOST_DRAWS = 20, 100, 2e5, 4e6
NUDGE = 1e-5  # of an error
CHAINS_A_BLOCK, RAKING_SWEEPS = 512, 10


@dataclass(frozen=True)
class Margin:
    """The probabilities of the cells of some variables, in C order, with the gradient of each one's logarithm."""

    probabilities: Array
    gradients: Array | None  # cells x coefficients or drawn errors, up to a constant row; None if the fit has no errors
    groups: Array | None = (
        None  # from Gibbs sampling: the jackknife's pseudo-values of the probabilities, a row a group
    )
    notices: tuple[Notice, ...] = ()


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


def _exact_changes(fitted: Fitted, drawn_errors: Array, codes: Array) -> tuple[Array, Array]:
    """The same along each drawn error, by differences."""
    stack, logs = Stack(fitted.domain.shape, fitted.model.generators), _exact(fitted, False, codes)[1]
    effects, changes = join([effect.values for effect in fitted.effects]), []
    for error in drawn_errors.T:
        nudged = replace(fitted, effects=factors_of(stack, effects + NUDGE * error.astype(float)))
        _, moved = _exact(nudged, False, codes)
        changes.append(np.subtract(moved, logs, out=np.zeros(len(logs)), where=logs > -np.inf) / NUDGE)
    return np.column_stack(changes), logs


def _weighted_sums(
    fitted: Fitted,
    inference: Inference,
    variables: Sequence[int],
    rows: Rows | None,
    width: int,
    chains: int,
    seeds: Sequence[int],
) -> tuple[Array, Array, Array]:
    """Over one group of chains: the margin, the rows summed in each of its cells, and the one-way margins."""
    rng, shape = generator(*seeds), fitted.domain.shape
    size, singles = math.prod(shape[v] for v in variables), Stack(shape, [(v,) for v in range(len(shape))])
    counts, sums, one_way = np.zeros(size), np.zeros((size, width)), np.zeros(singles.size)
    for first in range(0, chains, CHAINS_A_BLOCK):
        codes, log_weights = inference.draw(min(CHAINS_A_BLOCK, chains - first), rng)
        weights = np.exp(np.minimum(log_weights - inference.log_total, 300.0))
        cells = np.ravel_multi_index(tuple(codes[list(variables)]), [shape[v] for v in variables])
        counts += np.bincount(cells, weights, size)
        singles.scatter(codes, weights, one_way)
        if rows:
            indicator = scipy.sparse.csr_array((weights, (cells, np.arange(len(cells)))), shape=(size, len(cells)))
            added = indicator @ rows(codes)
            sums += added.toarray() if scipy.sparse.issparse(added) else added
    return counts, sums, one_way


def _raked(fitted: Fitted, variables: Sequence[int], shares: Array) -> Array:
    """Scale a drawn margin to the data's, over each part of it that is a term of the model (Deming and Stephan, 1940).

    The maximum-likelihood fit matches those exactly, so there this takes out both the draws' error and the fit's.
    A smoothed fit matches the one-way margins.
    """
    scope = tuple(sorted(variables))
    if fitted.strengths:
        parts: list[Scope] = [(v,) for v in scope]
        targets = [fitted.one_way[v] for v in scope]
    elif fitted.annealing and fitted.annealing.margins is not None:
        parts = list(maximal(set(scope) & set(generator) for generator in fitted.model.generators))
        targets = summed_margins(fitted.model, fitted.annealing.margins, parts)
    else:
        return shares
    table = shares.reshape([fitted.domain.shape[v] for v in variables]).transpose(np.argsort(variables))
    own_parts = [tuple(map(scope.index, part)) for part in parts]
    drawn = Factor(tuple(range(len(scope))), log(table))
    scaled = ipf.fit(triangulate(table.shape, [drawn.scope]), own_parts, targets, [drawn], sweeps=RAKING_SWEEPS)
    table = np.exp(sum((factor.spread(drawn.scope) for factor in scaled.factors), drawn.values))
    return table.transpose([scope.index(v) for v in variables]).ravel()


def _drawn_margin(fit: Fit, variables: Sequence[int], seed: int) -> Margin:
    """With draws enough that their error is small beside the data's, in the probabilities and in the gradients."""
    fitted = fit.fitted
    rows, width = (fit.errors.gradients(fitted.design), fit.errors.directions) if fit.errors else (None, 0)
    inference = fitted.inference(seed)
    wanted = max(DRAWS_A_UNIT * fitted.total, DRAWS_A_PARAMETER * fit.parameters * isinstance(fit.errors, Covariance))
    chains = round(np.clip(wanted / inference.effective_share, FEWEST_DRAWS, MOST_DRAWS) / GROUPS / DRAWS_A_CHAIN)
    job = partial(_weighted_sums, fitted, inference, variables, rows, width, chains)
    counts, sums, one_way = zip(*tasks.run(partial(job, (seed, k)) for k in range(GROUPS)), strict=True)
    totals, singles = np.sum(counts, axis=0), np.split(sum(one_way), np.cumsum(fitted.domain.shape)[:-1])
    gradients = ratio(np.sum(sums, axis=0), totals[:, None]) if rows else None
    doubts = draws.gibbs_doubts(fitted, singles, GROUPS * chains * inference.effective_share)
    scope = tuple(sorted(variables))
    inside = [zero for zero in zeros_of(fitted.factors) if set(zero.scope) <= set(scope)]
    possible = possible_in(fitted.domain.shape, inside, scope).transpose([scope.index(v) for v in variables])
    if unseen := np.count_nonzero((totals == 0) & possible.ravel()):
        doubts.append(notices.cells_not_drawn(int(unseen)))
    shares = _raked(fitted, variables, totals / totals.sum())
    others = [_raked(fitted, variables, (totals - group) / (totals - group).sum()) for group in counts]
    return Margin(shares, gradients, GROUPS * shares - (GROUPS - 1) * np.array(others), tuple(doubts))


def require_listable(domain: Domain, variables: Sequence[int], gradient: int = 1) -> None:
    """`gradient` is the length of each cell's."""
    size = math.prod(domain.shape[v] for v in variables)
    most = min(MOST_CELLS, MOST_ENTRIES // gradient)
    if size > most:
        why = "" if most == MOST_CELLS else f" for a model with {gradient:,} parameters"
        raise InputError(
            f"{', '.join(domain.named(variables))} have {size:,} combinations, too many to estimate: the limit is "
            f"{most:,}{why}. Name fewer."
        )


def margin(fit: Fit, variables: Sequence[int], seed: int = 0) -> Margin:
    fitted, domain = fit.fitted, fit.fitted.domain
    size = math.prod(domain.shape[v] for v in variables)
    require_listable(domain, variables, fit.errors.directions if fit.errors else 1)
    if fitted.is_tangled:
        return _drawn_margin(fit, variables, seed)
    blocks = np.array_split(
        query_codes(domain, variables), min(size, 4 if size * fitted.tree.cells > 1e7 else 1), axis=1
    )
    if isinstance(fit.errors, DrawnErrors):
        job = partial(_exact_changes, fitted, fit.errors.effects)
    else:
        job = partial(_exact, fitted, fit.errors is not None)
    means, logs = zip(*tasks.run(partial(job, codes) for codes in blocks), strict=True)
    return Margin(np.exp(np.concatenate(logs)), np.concatenate(means) if fit.errors else None)


def _tolerance(fit: Fit, gradients: Array) -> Array | float:
    """A sampled fit stops short of the boundary, so the cells that are bound for zero still pull a little."""
    return 1e-4 + (0.05 * np.abs(gradients).max(axis=1, initial=0) if fit.engine == "sampled" else 0.0)


def errors(fit: Fit, gradients: Array) -> Array:
    """√(g'Vg) for each gradient g, by the delta method (Schafer, appendix J); NaN if it is undetermined."""
    assert fit.errors is not None
    return np.sqrt(fit.errors.variances(gradients, _tolerance(fit, gradients)))


def total_errors(fit: Fit, cells: Margin) -> Array:
    """The relative error of each cell's population total, in which that of the sum of the weights has its part."""
    if cells.gradients is None or fit.errors is None:
        return np.full(len(cells.probabilities), np.nan)
    gradients = cells.gradients - cells.probabilities @ cells.gradients
    return np.sqrt(fit.errors.variances_with_total(gradients, _tolerance(fit, gradients)))


def conditional(fit: Fit, cells: Margin, outcomes: int) -> tuple[Array, Array]:
    """The probabilities within each run of `outcomes` cells, and their standard errors."""
    joint = cells.probabilities.reshape(-1, outcomes)
    totals = joint.sum(axis=1, keepdims=True)
    shares = np.where(totals > 0, ratio(joint, totals), np.nan)
    if cells.gradients is None:
        return shares.ravel(), np.full(shares.size, np.nan)
    means = cells.gradients.reshape(len(joint), outcomes, -1)
    weights = np.nan_to_num(shares)[..., None]
    gradients = weights * (means - (weights * means).sum(axis=1, keepdims=True))
    se = errors(fit, gradients.reshape(shares.size, -1))
    undetermined = np.isnan(se) & (cells.groups is None or not fit.fitted.domain.complete)
    # On the boundary the delta method gives 0, which would claim certainty.
    inside = (shares.ravel() > 0) & (shares.ravel() < 1)
    return np.where(undetermined, np.nan, shares.ravel()), np.where(inside, se, np.nan)
