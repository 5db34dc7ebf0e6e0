"""Probabilities and odds ratios under a fit, with delta-method errors, and beside them those of the data alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting.fit import refit
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import probabilities
from hugetab.fitting.inference.coefficients import error_df
from hugetab.fitting.inference.pooling import complete_df
from hugetab.fitting.inference.probabilities import Margin
from hugetab.fitting.notices import errors_from_solves
from hugetab.fitting.problem import CLOSED_FORM
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import log, ratio
from hugetab.models.formula import Query
from hugetab.notices import Notice, distinct
from hugetab.queries import notices
from hugetab.queries.direct import FEWEST_IN_CELL, FEWEST_IN_CONDITION, Direct, disagreements
from hugetab.queries.intervals import (
    CONTRASTS,
    Estimates,
    WithErrors,
    by_condition,
    interval,
    odds_ratio_frames,
    probability_columns,
)
from hugetab.queries.results import Estimate
from hugetab.queries.shrinking import smoothed_fit
from hugetab.tables.domain import Domain
from hugetab.tables.frames import cell_frame, grid
from hugetab.tables.table import Table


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
    units = by_condition(margin.probabilities, outcomes) * fit.fitted.total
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


def _estimates(fit: Fit, query: Query, seed: int) -> Estimates:
    shape = [fit.fitted.domain.shape[v] for v in query.asked]
    outcomes = math.prod(shape)
    margin = probabilities.margin(fit, query.given + query.asked, seed)
    shares, se = probabilities.conditional(fit, margin, outcomes)
    doubts, monte_carlo_se = margin.notices, None
    if margin.gradients is None:
        if fit.algorithm == CLOSED_FORM and query.scope in fit.fitted.model:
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


def _of_fit(fit: Fit, query: Query, seed: int) -> tuple[list[Estimates], float | None]:
    """For each imputed copy, if there are any; and the df of their errors."""
    doubts = [errors_from_solves(fit.error_draws)] if "error_draws" in fit.summary else []
    doubts += [] if fit.converged else [notices.estimates_not_converged()]
    if "copies" in fit.summary:
        copies = fit.data("An estimate from a pooled fit").each_copy(partial(_on_copy, fit.fitted, query, seed))
        df: float | None = complete_df(fit)
    else:
        copies = [_estimates(fit, query, seed)]
        df = error_df(fit.summary.get("design_df"), fit.summary.get("error_draws"))
    return [copy._replace(notices=(*copy.notices, *doubts)) for copy in copies], df


def direct_of(fit: Fit, query: Query) -> Direct | None:
    has_data = fit.table is not None and not any(fit.fitted.domain[v].latent for v in query.scope)
    return Direct(fit.data("estimate"), query) if has_data else None


def _survey_columns(
    copies: Sequence[Estimates], columns: Mapping[str, Array], records: Array, outcomes: int
) -> dict[str, Array]:
    """A design effect is the variance over that of as many records drawn simply, as R's survey package has it."""
    totals, total_se = np.full((2, len(records)), np.nan)
    if estimated := [copy.totals for copy in copies if copy.totals]:
        totals, total_se, *_ = interval(estimated, None, 0.95)
    sampled, population = by_condition(records, outcomes), by_condition(totals, outcomes)
    # Weights that do not sum to a population leave the sampling fraction unknown.
    unsampled = 1 - ratio(sampled, population) * (2 * sampled <= population) if estimated else 1.0
    shares = columns["probability"]
    simple = ratio(shares * (1 - shares) * unsampled, sampled - 1)
    effects = np.where(simple > 0, ratio(columns["se"] ** 2, simple), np.nan)
    return {"total": totals, "total_se": total_se, "records": records, "design_effect": effects}


def direct_columns(direct: Direct | None, cells: int) -> dict[str, Array]:
    """`records` comes last, where a report that hides small counts looks for it."""
    if direct is None:
        return dict.fromkeys(("direct", "direct_se", "few_records", "records"), np.full(cells, np.nan))
    shares, se = direct.probabilities
    return {"direct": shares, "direct_se": se, "few_records": direct.has_few_records, "records": direct.records}


def few_records(direct: Direct | None) -> Iterator[Notice]:
    if direct and (few := int(np.sum(direct.has_few_records))):
        yield notices.few_records(few, FEWEST_IN_CELL, FEWEST_IN_CONDITION)


def _doubts(copies: Sequence[Estimates], columns: Mapping[str, Array], direct: Direct | None) -> Iterator[Notice]:
    shares = columns["probability"]
    yield from (doubt for copy in copies for doubt in copy.notices)
    if certain := int(np.sum((shares == 0) | (shares == 1))):
        yield notices.probabilities_on_boundary(certain)
    if unknown := int(np.isnan(shares).sum()):
        yield notices.probabilities_empty(unknown)
    if "total" in columns and direct and copies[0].totals is None:
        yield notices.survey_columns_empty()
    if "total" in columns and (flat := int(np.sum((columns["se"] < 1e-7 * shares) & (shares < 1)))):
        yield notices.no_design_variance(flat)
    yield from few_records(direct)


def _columns(
    copies: Sequence[Estimates], df: float | None, level: float, direct: Direct | None, survey_outcomes: int | None
) -> dict[str, Array]:
    """`survey_outcomes` is the number of cells for each condition, if the data is a survey's."""
    columns = probability_columns(copies, df, level)
    columns |= direct_columns(direct, len(copies[0].counts))
    if survey_outcomes:
        columns |= _survey_columns(copies, columns, columns.pop("records"), survey_outcomes)
    return columns | {"fitted": np.mean([copy.counts for copy in copies], axis=0)}


def result_of(
    domain: Domain,
    query: Query,
    level: float,
    columns: Mapping[str, Array],
    odds_ratios: Mapping[str, pd.DataFrame],
    doubts: Sequence[Notice],
    method: str,
) -> Estimate:
    order = query.given + query.asked
    frame = cell_frame(domain, order, grid(tuple(domain.shape[v] for v in order)), **columns)
    summary = {"of": domain.named(query.asked), "given": domain.named(query.given), "level": level, "method": method}
    return Estimate(summary=summary, frames={"probabilities": frame, **odds_ratios}, notices=distinct(doubts))


def estimate(fit: Fit, query: Query, level: float, seed: int) -> Estimate:
    domain, direct = fit.fitted.domain, direct_of(fit, query)
    copies, df = _of_fit(fit, query, seed)
    outcomes = math.prod(domain.shape[v] for v in query.asked)
    columns = _columns(copies, df, level, direct, outcomes if "design_effect" in fit.summary else None)
    doubts = [*disagreements(direct, fit.fitted, columns)] if direct else []
    doubts += [notices.no_direct_estimates()] if fit.table is None and fit.kind != "update" else []
    doubts += _doubts(copies, columns, direct)
    return result_of(
        domain, query, level, columns, odds_ratio_frames(domain, query, copies, df, level), doubts, "model"
    )


def _of_table(direct: Direct, copies: Sequence[Estimates], df: float | None, level: float, method: str) -> Estimate:
    domain, query = direct.table.domain, direct.query
    columns = _columns(copies, df, level, direct, direct.outcomes if direct.table.survey else None)
    doubts = [
        *_doubts(copies, columns, direct),
        *[notices.among_those_who_answer()] * (direct.has_gaps and method == "direct"),
    ]
    return result_of(domain, query, level, columns, odds_ratio_frames(domain, query, copies, df, level), doubts, method)


def estimate_directly(table: Table, query: Query, level: float) -> Estimate:
    if any(table.domain[v].latent for v in query.scope):
        raise InputError("A latent variable has no records to estimate from. Put a `fit` before this step.")
    probabilities.require_listable(table.domain, query.scope)
    direct = Direct(table, query)
    return _of_table(direct, direct.copies, direct.df, level, "direct")


def _at_least(shrunken: Estimates, model: Estimates) -> Estimates:
    """The smoothed fit takes for known what the model induces, so its errors must not fall below the model's."""

    def floored(first: WithErrors, second: WithErrors) -> WithErrors:
        return WithErrors(first.values, np.maximum(first.se, np.nan_to_num(second.se)))

    return shrunken._replace(
        probabilities=floored(shrunken.probabilities, model.probabilities),
        log_odds_ratios={name: floored(x, model.log_odds_ratios[name]) for name, x in shrunken.log_odds_ratios.items()},
        totals=floored(shrunken.totals, model.totals) if shrunken.totals and model.totals else shrunken.totals,
        notices=(*shrunken.notices, *model.notices),
    )


def estimate_shrunken(table: Table, fit: Fit | None, query: Query, level: float, seed: int) -> Estimate:
    """`table` is over the fit's variables."""
    probabilities.require_listable(table.domain, query.scope)
    smoothed = smoothed_fit(table, fit, query.scope, seed)
    renumbered = Query(*(tuple(map(smoothed.fitted.domain.index, table.domain.named(side))) for side in query))
    copies, df = _of_fit(smoothed, renumbered, seed)
    if fit and len(smoothed.fitted.domain) < len(table.domain):
        copies = list(map(_at_least, copies, _of_fit(fit, query, seed)[0]))
    return _of_table(Direct(table, query), copies, df, level, "shrunken")
