"""From an engine's solution to the result: the statistics, the tables, and every doubt about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hugetab.cluster import tasks
from hugetab.errors import some
from hugetab.fitting import coefficients, residuals, support
from hugetab.fitting.curvature import parameter_limit
from hugetab.fitting.engines import Choice
from hugetab.fitting.freedom import Freedom, information_criteria
from hugetab.fitting.problem import Problem, Solution, level_counts, shifted, unused_levels
from hugetab.fitting.result import Fit, Fitted
from hugetab.fitting.strength import RECORDS, strengths
from hugetab.fitting.survey import RaoScott, design_df, design_effect, rao_scott
from hugetab.models import graph as graphs
from hugetab.models.factor import Sum
from hugetab.models.model import Model
from hugetab.results import brief, grid
from hugetab.tables.sampling import thin

RAO_SCOTT_CELLS = 2000


@dataclass(frozen=True)
class Goodness:
    loglik: float
    deviance: float | None
    pearson: float | None
    residuals: pd.DataFrame | None
    records: tasks.Handle  # some complete cells that stand for the data
    df: int | None
    cells: int | None  # that are possible, for the test of fit


def fitted_model(problem: Problem, solution: Solution) -> Fitted:
    table, effects = problem.table, solution.effects
    zeros = unused_levels(table) + solution.zeros
    effects = shifted(effects, math.log(table.total))
    return Fitted(
        table.domain,
        problem.model,
        problem.options,
        effects,
        problem.known,
        zeros,
        level_counts(table),
        table.total,
        table.digest,
        solution.annealing,
    )


def complete_goodness(problem: Problem, solution: Solution, fitted: Fitted) -> Goodness:
    table = problem.table
    loglik, pearson, frame = residuals.against(table, fitted.factors)
    cells = support.count_possible(problem.shape, problem.fixed + solution.zeros)
    rank = solution.rank or (None if solution.zeros or problem.known else problem.parameters)
    if solution.mle_exists is None and (
        rank != problem.parameters or (solution.covariance and solution.covariance.runaway)
    ):
        rank = None  # more cells may be at zero than are known to be
    df = None if cells is None or rank is None else cells - rank
    deviance = max(2 * (table.saturated_loglik - loglik), 0.0)
    return Goodness(loglik, deviance, pearson, frame, thin(table, RECORDS), df, cells)


def _p_value(problem: Problem, fitted: Fitted, goodness: Goodness, effect: float, warnings: list[str]) -> float | None:
    table, df, cells = problem.table, goodness.df, goodness.cells
    if not df or df < 0 or cells is None or goodness.deviance is None:
        return None
    cure = "Test terms with `compare`, or merge levels with `collapse`."
    if cells > table.total / effect:
        warnings.append(
            f"The table is too sparse for a chi-square p-value ({table.total:,.0f} units in {brief(cells)} cells), "
            f"so none is given. {cure}"
        )
        return None
    few = table.total / effect < 5 * cells
    if not few and table.domain.cells <= 1 << 22 and table.domain.complete:
        means = np.exp(Sum(problem.shape, fitted.factors)(grid(problem.shape))) / effect
        few = float(np.mean(means[means > 0] < 5)) > 0.2
    if few:
        warnings.append(
            f"The table is sparse: many cells expect fewer than 5 units, so the chi-square p-value is rough. {cure}"
        )
    if table.survey is None:
        return float(special.chdtrc(df, goodness.deviance))
    correction = None
    if table.domain.cells <= RAO_SCOTT_CELLS and table.domain.complete:
        correction = rao_scott(table, problem.model, Model.of(len(problem.shape), [range(len(problem.shape))]))
    return (correction or RaoScott(effect)).p_value(goodness.deviance, df, design_df(table))


def _coefficient_frames(
    problem: Problem, solution: Solution, fitted: Fitted, choice: Choice, given: Sequence[int], warnings: list[str]
) -> dict[str, pd.DataFrame]:
    table = problem.table
    if not coefficients.can_list(problem.shape, problem.model):
        warnings.append("The model has too many coefficients to list. model.json holds the whole fit.")
        return {"coefficients": coefficients.frame(np.zeros(0, object), np.zeros(0), np.zeros(0))}
    coding = problem.coding
    estimates, errors = coefficients.estimates_and_errors(problem, solution, fitted.effects, design_effect(table))
    if choice.engine == "pseudo" and not problem.options.bootstrap:
        errors[0] = np.nan  # the pseudo-likelihood knows nothing of the intercept
    names, listed = coding.names(table.domain), coding.listed
    frames = {"coefficients": coefficients.frame(names[listed], estimates[listed], errors[listed], design_df(table))}
    if given:
        frames["logistic"] = coefficients.logistic(coding, table.domain, given, frames["coefficients"])
    if (absent := np.isnan(estimates) & listed & coding.in_use).any():
        warnings.append(
            f"{absent.sum():,} coefficient(s) are infinite or undetermined and are left empty: "
            f"{some(names[absent], 4)}. "
            "Merge rare levels, or set `ridge`."
        )
    if solution.covariance is None and (choice.algorithm != "closed form" or table.survey):
        what = (
            "are scaled by the design effect, not design-based"
            if choice.algorithm == "closed form"
            else "are not given"
        )
        warnings.append(
            f"With {problem.parameters:,} parameters (the limit is {parameter_limit():,}) or cliques this "
            "large, standard "
            f"errors {what}. Fit a smaller model to get them."
        )
    return frames


def _graph_frames(problem: Problem, fitted: Fitted, records: tasks.Handle) -> dict[str, pd.DataFrame]:
    domain, edges = fitted.domain, problem.model.edges
    strength = strengths(problem.shape, fitted.factors, edges, records)
    order = np.argsort(-np.round(strength, 12), kind="stable")
    ranked = pd.DataFrame([(*domain.named(edges[k]), strength[k]) for k in order], columns=["from", "to", "strength"])
    graph = problem.model.add(factor.scope for factor in fitted.known + fitted.zeros).graph
    everything = (1 << len(domain)) - 1
    statements = [
        (
            domain.names[v],
            *(", ".join(domain.named(graphs.members(bits))) for bits in (everything & ~near & ~(1 << v), near)),
        )
        for v, near in enumerate(graph)
        if near | 1 << v != everything
    ]
    return {
        "dependences": ranked,
        "independences": pd.DataFrame(statements, columns=["variable", "independent_of", "given"]),
    }


def describe(
    problem: Problem, solution: Solution, choice: Choice, fitted: Fitted, goodness: Goodness, given: Sequence[int] = ()
) -> Fit:
    table, model, options, domain = problem.table, problem.model, problem.options, problem.table.domain
    warnings, effect, facts = list(solution.warnings), design_effect(table), dict(solution.facts)
    if not solution.converged:
        warnings.append(
            f"The fit did not converge in {solution.iterations} iterations. Do not use it; "
            "simplify the model, or set `ridge`."
        )
    count, zero_cells = support.name_zeros(problem, solution.zeros)
    runaway = bool(solution.covariance and solution.covariance.runaway and choice.engine != "sampled")
    exists = None if options.ridge or options.flatten else False if count or runaway else solution.mle_exists
    frames = {"zero_cells": zero_cells} if count else {}
    if count:
        warnings.append(
            "The maximum-likelihood estimate does not exist: "
            f"it lies on the boundary, with {count:,} block(s) of cells "
            f"fitted at exactly zero: {some(zero_cells['cells'], 3)}. The fit and df are those of the other cells. "
            "If such cells are impossible, declare them structural zeros; "
            "else merge levels, or set `flatten` or `ridge`."
        )
    frames |= _coefficient_frames(problem, solution, fitted, choice, given, warnings)
    frames |= _graph_frames(problem, fitted, goodness.records)
    if goodness.residuals is not None:
        frames["residuals"] = goodness.residuals
    parameters, freedom = model.parameters(domain.shape), Freedom(problem.shape, problem.basis, problem.known)
    free_parameters = freedom.of(model)
    if not freedom.is_exact:
        warnings.append(
            "The model is too large to find every parameter that its structural zeros remove, so free_parameters, "
            "AIC and BIC may be a little too high."
        )
    testable = choice.engine != "pseudo" and not (
        choice.engine == "sampled" and facts["sampling_deviance"] > 0.1 * math.sqrt(min(goodness.df or 0, 10**30))
    )
    p_value = _p_value(problem, fitted, goodness, effect, warnings)
    summary = {
        "model": [domain.named(scope) for scope in model.generators],
        "edges": [domain.named(edge) for edge in model.edges],
        "model_class": model.kind,
        "engine": choice.engine,
        "algorithm": choice.algorithm,
        "engine_reason": choice.reason,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "mle_exists": exists,
        "total": table.total,
        "loglik": goodness.loglik,
        "deviance": goodness.deviance,
        "pearson": goodness.pearson,
        "df": goodness.df,
        "df_nominal": math.prod(len(v.levels) for v in domain.variables if not v.latent) - 1 - parameters,
        "p_value": p_value if testable else None,
        "parameters": parameters,
        "free_parameters": free_parameters,
        **information_criteria(goodness.loglik, free_parameters, table.total, effect),
        "coding": options.coding,
        **{key: value for key, value in facts.items() if value is not None},
    }
    if table.survey:
        summary |= {"design_effect": effect, "effective_total": table.total / effect, "design_df": design_df(table)}
    if given:
        summary["given"] = domain.named(given)
    return Fit(
        kind="fit",
        summary=summary,
        frames=frames,
        warnings=tuple(warnings),
        fitted=fitted,
        stored_covariance=solution.covariance,
        table=table,
    )
