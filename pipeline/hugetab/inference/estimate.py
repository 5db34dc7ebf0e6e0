"""Probabilities and odds ratios with delta-method errors, and intervals formed on the logit and log scales."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from hugetab.fitting import probabilities
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.dispatch import complete_df, fit_model
from hugetab.incomplete.pooling import rubin
from hugetab.kernels import Array
from hugetab.models import formula
from hugetab.models.factor import log, ratio
from hugetab.options import EstimateOptions
from hugetab.results import Result, cell_frame, grid
from hugetab.tables.table import Table


@dataclass(frozen=True)
class Estimates:
    probabilities: tuple[Array, Array]  # each with its standard error
    log_odds_ratios: tuple[Array, Array] | None
    counts: Array  # fitted
    monte_carlo: Array | None
    warnings: tuple[str, ...]


def _cross(table: Array) -> Array:
    """For given x A x B [x more], the contrasts of each pair of levels against the first ones."""
    return table[:, 1:, 1:] - table[:, 1:, :1] - table[:, :1, 1:] + table[:, :1, :1]


def _estimates(fit: Fit, asked: tuple[int, ...], given: tuple[int, ...], seed: int) -> Estimates:
    shape = [fit.fitted.domain.shape[v] for v in asked]
    found, outcomes = probabilities.margin(fit, given + asked, seed), math.prod(shape)
    shares, se = probabilities.conditional(fit, found, outcomes)
    warnings, ratios, noise = found.warnings, None, None
    if found.gradients is None:
        if fit.algorithm == "closed form" and tuple(sorted(asked + given)) in fit.fitted.model:
            units = np.repeat(found.probabilities.reshape(-1, outcomes).sum(axis=1), outcomes) * fit.fitted.total
            binomial = np.sqrt(ratio(shares * (1 - shares), units) * fit.summary.get("design_effect", 1.0))
            se = np.where(binomial > 0, binomial, np.nan)
        else:
            warnings += (
                "The fit is too large to have a covariance, so there are no standard errors. Fit a smaller model.",
            )
    if len(asked) == 2:
        with np.errstate(invalid="ignore"):
            logs = _cross(log(found.probabilities).reshape(-1, *shape)).ravel()
        errors = np.full(len(logs), np.nan)
        if found.gradients is not None and len(logs):
            gradients = _cross(found.gradients.reshape(-1, *shape, found.gradients.shape[1])).reshape(len(logs), -1)
            errors = probabilities.errors(fit, gradients)
            logs = np.where(np.isnan(errors), np.nan, logs)
        if found.groups is not None and len(logs):
            relative = ratio(found.groups, found.probabilities).T.reshape(-1, *shape, len(found.groups))
            spread = _cross(relative).reshape(len(logs), -1).std(axis=1, ddof=1)
            errors = np.hypot(errors, spread / math.sqrt(len(found.groups)))
        ratios = np.where(np.isfinite(logs), logs, np.nan), np.where(np.isfinite(logs), errors, np.nan)
    if found.groups is not None:
        groups = found.groups.reshape(len(found.groups), -1, outcomes)
        totals = groups.sum(axis=2, keepdims=True)
        deviations = ratio(groups - np.nan_to_num(shares).reshape(-1, outcomes) * totals, totals.mean(axis=0))
        noise = (deviations.std(axis=0, ddof=1) / math.sqrt(len(groups))).ravel()
        se = np.hypot(se, noise)
    return Estimates((shares, se), ratios, found.probabilities * fit.fitted.total, noise, warnings)


def _on_copy(fitted: Fitted, asked: tuple[int, ...], given: tuple[int, ...], seed: int, copy: Table) -> Estimates:
    return _estimates(fit_model(copy, fitted.model, fitted.options, warm=fitted.effects), asked, given, seed)


def estimate(fit: Fit, options: EstimateOptions) -> Result:
    domain, seed = fit.fitted.domain, options.seed or 0
    asked, given = formula.parse_query(options.of, domain.names)
    if "copies" in fit.summary:
        table = fit.data("An estimate from a pooled fit")
        found = table.each_copy(partial(_on_copy, fit.fitted, asked, given, seed))
    else:
        found = [_estimates(fit, asked, given, seed)]

    def combine(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array, Array, dict[str, Array]]:
        """The estimate, its error, the half-width of its interval, and what pooling adds."""
        (value, se), df, more = pairs[0], fit.summary.get("design_df", np.inf), {}
        if len(pairs) > 1:
            values, errors = map(np.array, zip(*pairs, strict=True))
            # A probability of 0 in one copy has no variance within it, but still counts between the copies.
            errors = np.where(np.isnan(errors) & ~np.isnan(errors).all(axis=0), 0, errors)
            pooled = rubin(values, errors, complete_df(table, fit.parameters))
            value, se, df, more = (
                pooled.estimate,
                pooled.se,
                pooled.df,
                {"df": pooled.df, "missing_information": pooled.missing_information},
            )
        return value, se, se * special.stdtrit(df, (1 + options.level) / 2), more

    shares, se, reach, more = combine([own.probabilities for own in found])
    centre, reach = special.logit(shares), ratio(reach, shares * (1 - shares)) + 0 * se
    if found[0].monte_carlo is not None:
        more["monte_carlo_se"] = found[0].monte_carlo
    more["fitted"] = np.mean([own.counts for own in found], axis=0)
    order = given + asked
    cells = grid(tuple(domain.shape[v] for v in order))
    bounds = {"lower": special.expit(centre - reach), "upper": special.expit(centre + reach)}
    frames = {"probabilities": cell_frame(domain, order, cells, probability=shares, se=se, **bounds, **more)}
    if len(asked) == 2:
        logs, se_log, reach, more = combine([own.log_odds_ratios for own in found])
        later = cells[:, (cells[-2:] > 0).all(axis=0)]
        bounds = {"lower": np.exp(logs - reach), "upper": np.exp(logs + reach)}
        frames["odds_ratios"] = cell_frame(
            domain, order, later, odds_ratio=np.exp(logs), log_se=se_log, **bounds, **more
        )
    warnings = list(dict.fromkeys(text for own in found for text in own.warnings))
    if edge := int(np.sum((shares == 0) | (shares == 1))):
        warnings.append(
            f"{edge:,} probabilities are exactly 0 or 1, on the boundary, and have no standard error. "
            "Unless that is by design, set `flatten` in the fit."
        )
    if unknown := int(np.isnan(shares).sum()):
        warnings.append(
            f"{unknown:,} probabilities are left empty: "
            "their condition has no chance, or the data does not determine them."
        )
    if not fit.converged:
        warnings.append("The fit did not converge, so these estimates should not be used.")
    summary = {"of": domain.named(asked), "given": domain.named(given), "level": options.level}
    return Result(kind="estimate", summary=summary, frames=frames, warnings=tuple(warnings))
