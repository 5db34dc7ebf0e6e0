"""The one way in to fitting: a complete table, one with gaps, or the copies of a multiple imputation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting import coefficients, engines
from hugetab.fitting.complete import fit_complete
from hugetab.fitting.problem import Problem, known_terms
from hugetab.fitting.result import Fit
from hugetab.fitting.survey import design_df
from hugetab.incomplete.fit import fit_incomplete, warm_effects
from hugetab.incomplete.pooling import rubin
from hugetab.models import formula
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.options import EngineOptions, FitOptions
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table


def has_gaps(table: Table, options: EngineOptions) -> bool:
    return not table.domain.complete or bool(options.nuggets)


def fit_problem(problem: Problem, given: Sequence[int] = (), warm: Sequence[Factor] | None = None) -> Fit:
    if has_gaps(problem.table, problem.options):
        fit = fit_incomplete(problem, given, list(warm) if warm else None)
    else:
        fit = fit_complete(problem, given, warm)
    return _pooled(replace(fit, table=problem.table), given) if problem.table.copies else fit


def fit_model(
    table: Table, model: Model, options: EngineOptions, given: Sequence[int] = (), warm: Sequence[Factor] | None = None
) -> Fit:
    return fit_problem(Problem(table, model, options, known_terms(table, options)), given, warm)


def _parse(table: Table, options: FitOptions) -> tuple[Scope, Model, list[int]]:
    """The variables that the formula names; and, renumbered for those, the model and what it is conditional on."""
    generators, given = formula.parse(options.model, table.domain.names)
    scope = tuple(sorted({v for term in generators for v in term}))
    return scope, Model(len(table.domain), tuple(generators)).restrict(scope), [scope.index(v) for v in given]


def refuse_oversized(table: Table, options: FitOptions) -> None:
    """Raise now what `fit_formula` would raise of the model's size."""
    scope, model, _ = _parse(table, options)
    outline = table.outline(scope)
    if not options.offset and not has_gaps(outline, options):
        problem = Problem(outline, model, options, known_terms(outline, options))
        engines.choose(problem)
        engines.check_bootstrap(problem)


def fit_formula(table: Table, options: FitOptions, earlier: Fit | None = None) -> Fit:
    scope, model, given = _parse(table, options)
    margin = table.project(scope)
    warm = None
    if earlier is not None:
        if not has_gaps(margin, options):
            raise InputError("warm_start continues EM, and this table has no gaps. Leave it out.")
        warm = warm_effects(Problem(margin, model, options, []), earlier.fitted)
    return replace(fit_model(margin, model, options, given, warm), table=table)


def _one_copy(model: Model, options: EngineOptions, given: Sequence[int], warm: Any, copy: Table) -> tuple[Any, ...]:
    fit = fit_model(copy, model, options, given, warm)
    return fit.summary, {name: fit.frames[name] for name in ("coefficients", "logistic") if name in fit.frames}


def complete_df(table: Table, parameters: int) -> float:
    return design_df(table) or max(table.total - parameters - 1, 1)


def _pooled(mean: Fit, given: Sequence[int]) -> Fit:
    """The model itself is that of the mean table; coefficients and their errors are pooled over the copies."""
    table, fitted = mean.table, mean.fitted
    assert table is not None
    summaries, found = zip(
        *table.each_copy(partial(_one_copy, fitted.model, fitted.options, given, fitted.effects)), strict=True
    )
    frames, warnings = dict(mean.frames), list(mean.warnings)
    for name, first in found[0].items():
        estimates, errors = (np.array([own[name][column] for own in found]) for column in ("estimate", "se"))
        pooled = rubin(estimates, errors, complete_df(table, min(mean.parameters, 10**18)))
        frame = coefficients.frame(first["term"], pooled.estimate, pooled.se, pooled.df)
        frame = frame.assign(df=pooled.df, missing_information=pooled.missing_information)
        frames[name] = pd.concat([first[["response"]], frame], axis=1) if "response" in first else frame
    if lost := int((frames["coefficients"]["estimate"].isna() & mean.coefficients["estimate"].notna()).sum()):
        warnings.append(
            f"{lost:,} coefficient(s) do not exist in every copy and are left empty. "
            "Merge rare levels, or set `flatten`."
        )

    def average(key: str) -> float | None:
        values = [summary[key] for summary in summaries]
        return None if None in values else float(np.mean(values))

    summary = dict(mean.summary) | {
        "copies": len(summaries),
        "converged": mean.converged and all(summary["converged"] for summary in summaries),
        "loglik_copies": average("loglik"),
        "deviance": average("deviance"),
        "pearson": average("pearson"),
        "p_value": None,  # a test on completed data would count the imputations as observed; see `compare`
    }
    if not summary["converged"] and mean.converged:
        warnings.append("The fit did not converge on every copy. Do not use it; simplify the model, or set `ridge`.")
    return replace(mean, summary=summary, frames=frames, warnings=tuple(warnings), stored_covariance=None)
