"""Probabilities and odds ratios with delta-method errors, and intervals formed on the logit and log scales."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.fitting.fit import refit
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import probabilities
from hugetab.fitting.inference.coefficients import error_df
from hugetab.fitting.inference.pooling import complete_df, rubin
from hugetab.fitting.inference.probabilities import Margin
from hugetab.fitting.notices import errors_from_solves
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import log, ratio
from hugetab.models.formula import Query
from hugetab.notices import Notice, distinct
from hugetab.queries import notices
from hugetab.queries.results import Estimate
from hugetab.tables.cells import UNITS
from hugetab.tables.frames import cell_frame, grid
from hugetab.tables.table import Table


class WithErrors(NamedTuple):
    values: Array
    se: Array


class Estimates(NamedTuple):
    """From one fit."""

    probabilities: WithErrors
    log_odds_ratios: dict[str, WithErrors]  # by the frame's name; empty unless two variables are asked
    fitted_counts: Array
    totals: WithErrors | None  # in the population of a survey
    monte_carlo_se: Array | None
    notices: tuple[Notice, ...]


class Interval(NamedTuple):
    centre: Array
    se: Array
    half_width: Array
    pooling: dict[str, Array]  # further columns, if there were several copies


def cross_products(table: Array) -> Array:
    """For given x A x B [x more]: t(a, b) − t(a, first) − t(first, b) + t(first, first)."""
    return table[:, 1:, 1:] - table[:, 1:, :1] - table[:, :1, 1:] + table[:, :1, :1]


def local_cross_products(table: Array) -> Array:
    """The same against the levels just before a and b."""
    return table[:, 1:, 1:] - table[:, 1:, :-1] - table[:, :-1, 1:] + table[:, :-1, :-1]


CONTRASTS = {"odds_ratios": cross_products, "local_odds_ratios": local_cross_products}


def _log_odds_ratios(fit: Fit, margin: Margin, shape: Sequence[int], contrast: Callable[[Array], Array]) -> WithErrors:
    with np.errstate(invalid="ignore"):
        logs = contrast(log(margin.probabilities).reshape(-1, *shape)).ravel()
    errors = np.full(len(logs), np.nan)
    if margin.gradients is not None and len(logs):
        gradients = contrast(margin.gradients.reshape(-1, *shape, margin.gradients.shape[1]))
        errors = probabilities.errors(fit, gradients.reshape(len(logs), -1))
        logs = np.where(np.isnan(errors), np.nan, logs)
    if margin.groups is not None and len(logs):
        relative = ratio(margin.groups, margin.probabilities).T.reshape(-1, *shape, len(margin.groups))
        spread = contrast(relative).reshape(len(logs), -1).std(axis=1, ddof=1)
        errors = np.hypot(errors, spread / math.sqrt(len(margin.groups)))
    exists = np.isfinite(logs)
    return WithErrors(np.where(exists, logs, np.nan), np.where(exists, errors, np.nan))


def _binomial_errors(fit: Fit, margin: Margin, shares: Array, outcomes: int) -> Array:
    """Within a clique of a decomposable model, a fitted share is the observed one."""
    units = np.repeat(margin.probabilities.reshape(-1, outcomes).sum(axis=1), outcomes) * fit.fitted.total
    errors = np.sqrt(ratio(shares * (1 - shares), units) * fit.summary.get("design_effect", 1.0))
    return np.where(errors > 0, errors, np.nan)


def _monte_carlo_errors(groups: Array, shares: Array, outcomes: int) -> Array:
    """Of a ratio, from independent estimates of its numerator and denominator."""
    groups = groups.reshape(len(groups), -1, outcomes)
    totals = groups.sum(axis=2, keepdims=True)
    deviations = ratio(groups - np.nan_to_num(shares).reshape(-1, outcomes) * totals, totals.mean(axis=0))
    return (deviations.std(axis=0, ddof=1) / math.sqrt(len(groups))).ravel()


def _totals(fit: Fit, margin: Margin) -> WithErrors | None:
    if not fit.summary.get("population"):
        return None
    totals = fit.population * margin.probabilities
    errors = totals * probabilities.total_errors(fit, margin)
    if margin.groups is not None:
        errors = np.hypot(errors, fit.population * margin.groups.std(axis=0, ddof=1) / math.sqrt(len(margin.groups)))
    return WithErrors(totals, np.where(totals > 0, errors, np.nan))


def _records(fit: Fit, query: Query) -> Array:
    """Unweighted, and only those that answer every variable of the query."""
    order, shape = query.given + query.asked, fit.fitted.domain.shape
    if fit.table is None:
        return np.full(math.prod(shape[v] for v in order), np.nan)
    scope = fit.table.domain.scope(fit.fitted.domain.named(order))
    (units,), names = fit.table.margins([scope], UNITS), fit.table.domain.named(scope)
    units = units.transpose([names.index(name) for name in fit.fitted.domain.named(order)])
    return units[tuple(slice(shape[v]) for v in order)].ravel()


def _survey_columns(fit: Fit, query: Query, copies: Sequence[Estimates], shares: Array, se: Array) -> dict[str, Array]:
    """A design effect is the variance over that of as many records drawn simply, as R's survey package has it."""
    records, outcomes = _records(fit, query), math.prod(fit.fitted.domain.shape[v] for v in query.asked)
    totals, total_se = np.full((2, len(records)), np.nan)
    if estimated := [copy.totals for copy in copies if copy.totals]:
        totals, total_se, *_ = _interval(fit, estimated, 0.95)
    sampled, population = (np.repeat(x.reshape(-1, outcomes).sum(axis=1), outcomes) for x in (records, totals))
    # Weights that do not sum to a population leave the sampling fraction unknown.
    unsampled = 1 - ratio(sampled, population) * (2 * sampled <= population) if estimated else 1.0
    simple = ratio(shares * (1 - shares) * unsampled, sampled - 1)
    effects = np.where(simple > 0, ratio(se**2, simple), np.nan)
    return {"total": totals, "total_se": total_se, "records": records, "design_effect": effects}


def _estimates(fit: Fit, query: Query, seed: int) -> Estimates:
    shape = [fit.fitted.domain.shape[v] for v in query.asked]
    outcomes = math.prod(shape)
    margin = probabilities.margin(fit, query.given + query.asked, seed)
    shares, se = probabilities.conditional(fit, margin, outcomes)
    doubts, monte_carlo_se = margin.notices, None
    if margin.gradients is None:
        if fit.algorithm == "closed form" and query.scope in fit.fitted.model:
            se = _binomial_errors(fit, margin, shares, outcomes)
        else:
            doubts += (notices.no_covariance(),)
    if margin.groups is not None:
        monte_carlo_se = _monte_carlo_errors(margin.groups, shares, outcomes)
        se = np.hypot(se, monte_carlo_se)
    ratios = {name: _log_odds_ratios(fit, margin, shape, way) for name, way in CONTRASTS.items() if len(shape) == 2}
    counts = margin.probabilities * fit.fitted.total
    return Estimates(WithErrors(shares, se), ratios, counts, _totals(fit, margin), monte_carlo_se, doubts)


def _on_copy(fitted: Fitted, query: Query, seed: int, copy: Table) -> Estimates:
    return _estimates(refit(fitted, copy), query, seed)


def _interval(fit: Fit, copies: Sequence[WithErrors], level: float) -> Interval:
    (centre, se), pooling = copies[0], {}
    df: Array | float = error_df(fit.summary.get("design_df"), fit.summary.get("error_draws")) or np.inf
    if len(copies) > 1:
        values, errors = map(np.array, zip(*copies, strict=True))
        # A probability of 0 in one copy has no variance within it, but still counts between the copies.
        errors = np.where(np.isnan(errors) & ~np.isnan(errors).all(axis=0), 0, errors)
        centre, se, df, missing_information = rubin(values, errors, complete_df(fit))
        pooling = {"df": df, "missing_information": missing_information}
    return Interval(centre, se, se * special.stdtrit(df, (1 + level) / 2), pooling)


def estimate(fit: Fit, query: Query, level: float, seed: int) -> Estimate:
    """An interval is logit p ± t se / (p (1 − p)), taken back to probabilities."""
    if "copies" in fit.summary:
        copies = fit.data("An estimate from a pooled fit").each_copy(partial(_on_copy, fit.fitted, query, seed))
    else:
        copies = [_estimates(fit, query, seed)]
    domain, order = fit.fitted.domain, query.given + query.asked
    cells = grid(tuple(domain.shape[v] for v in order))

    shares, se, half_width, pooling = _interval(fit, [copy.probabilities for copy in copies], level)
    logits = special.logit(shares)
    logit_width = np.where(np.isnan(se), np.nan, ratio(half_width, shares * (1 - shares)))
    columns = {"lower": special.expit(logits - logit_width), "upper": special.expit(logits + logit_width), **pooling}
    if copies[0].monte_carlo_se is not None:
        columns["monte_carlo_se"] = copies[0].monte_carlo_se
    if "design_effect" in fit.summary:
        columns |= _survey_columns(fit, query, copies, shares, se)
    columns["fitted"] = np.mean([copy.fitted_counts for copy in copies], axis=0)
    frames = {"probabilities": cell_frame(domain, order, cells, probability=shares, se=se, **columns)}

    for name in copies[0].log_odds_ratios:
        logs, log_se, half_width, pooling = _interval(fit, [copy.log_odds_ratios[name] for copy in copies], level)
        beyond_first = cells[:, (cells[-2:] > 0).all(axis=0)]
        columns = {"lower": np.exp(logs - half_width), "upper": np.exp(logs + half_width), **pooling}
        frames[name] = cell_frame(domain, order, beyond_first, odds_ratio=np.exp(logs), log_se=log_se, **columns)

    doubts = [doubt for copy in copies for doubt in copy.notices]
    if certain := int(np.sum((shares == 0) | (shares == 1))):
        doubts.append(notices.probabilities_on_boundary(certain))
    if unknown := int(np.isnan(shares).sum()):
        doubts.append(notices.probabilities_empty(unknown))
    if "design_effect" in fit.summary and not (fit.table and fit.summary.get("population")):
        doubts.append(notices.survey_columns_empty(fit.table is not None))
    if "design_effect" in fit.summary and (flat := int(np.sum((se < 1e-9 * shares) & (shares < 1)))):
        doubts.append(notices.no_design_variance(flat))
    if "error_draws" in fit.summary:
        doubts.append(errors_from_solves(fit.error_draws))
    if not fit.converged:
        doubts.append(notices.estimates_not_converged())
    summary = {"of": domain.named(query.asked), "given": domain.named(query.given), "level": level}
    return Estimate(summary=summary, frames=frames, notices=distinct(doubts))
