"""From an engine's solution to the result: the statistics, the tables, and every doubt about them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.fitting import notices
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import coefficients, definitions, support
from hugetab.fitting.inference.freedom import free_parameters_of, information_criteria
from hugetab.fitting.inference.goodness import Goodness
from hugetab.fitting.inference.significance import test_of_fit
from hugetab.fitting.inference.strength import strengths
from hugetab.fitting.problem import Choice, Problem, Solution
from hugetab.fitting.result import Fit
from hugetab.models import graph as graphs
from hugetab.models.curvature import MOST_PARAMETERS
from hugetab.models.factor import shifted
from hugetab.models.smoothing import Strengths
from hugetab.models.structured_design import count_parameters
from hugetab.notices import Notice
from hugetab.surveys.effects import design_effect
from hugetab.surveys.variance import design_df
from hugetab.tables.domain import Domain


def fitted_model(problem: Problem, solution: Solution) -> Fitted:
    table, effects = problem.table, solution.effects
    zeros = problem.unused + solution.zeros
    effects = shifted(effects, math.log(table.total))
    return Fitted(
        table.domain,
        problem.model,
        problem.options,
        effects,
        problem.known,
        zeros,
        problem.one_way,
        table.total,
        table.digest,
        solution.annealing,
        solution.strengths,
        problem.largest_tree,
    )


def _coefficient_frames(
    problem: Problem, solution: Solution, fitted: Fitted, choice: Choice, given: Sequence[int], doubts: list[Notice]
) -> dict[str, pd.DataFrame]:
    table = problem.table
    if not coefficients.can_list(problem.shape, problem.model):
        doubts.append(notices.coefficients_not_listed())
        return {"coefficients": coefficients.frame(np.zeros(0, object), np.zeros(0), np.zeros(0))}
    coding = problem.coding
    estimates, errors = coefficients.estimates_and_errors(problem, solution, fitted.effects, design_effect(table))
    if choice.engine == "pseudo" and not (problem.options.bootstrap or problem.options.smooth):
        errors[0] = np.nan  # the pseudo-likelihood knows nothing of the intercept
    names, listed = coding.names(table.domain), coding.listed
    df = coefficients.error_df(design_df(table), dict(solution.facts).get("error_draws"))
    frames = {"coefficients": coefficients.frame(names[listed], estimates[listed], errors[listed], df)}
    if given:
        frames["logistic"] = coefficients.logistic(coding.pieces(table.domain), given, frames["coefficients"])
    if (absent := np.isnan(estimates) & listed & coding.in_use).any():
        doubts.append(notices.coefficients_empty(int(absent.sum()), names[absent][:4].tolist()))
    if solution.errors is None and not problem.options.smooth and (not choice.is_closed_form or table.survey):
        doubts.append(notices.too_large_for_errors(problem.parameters, MOST_PARAMETERS, choice.is_closed_form))
    return frames


def _graph_frames(problem: Problem, fitted: Fitted, records: tasks.Handle) -> dict[str, pd.DataFrame]:
    domain, edges = fitted.domain, problem.model.edges
    strength = strengths(problem.shape, fitted.factors, edges, records)
    order = np.argsort(-np.round(strength, 12), kind="stable")
    ranked = pd.DataFrame([(*domain.named(edges[k]), strength[k]) for k in order], columns=["from", "to", "strength"])
    graph = problem.model.add(factor.scope for factor in fitted.known + fitted.zeros).graph
    return {
        "dependences": ranked,
        "independences": pd.DataFrame(graphs.independences(graph, domain.names), columns=list(graphs.STATEMENT)),
    }


def _free_parameters(problem: Problem, fitted: Fitted, doubts: list[Notice]) -> float:
    if fitted.strengths:
        return sum(fitted.strengths.used.values())
    count, is_exact = free_parameters_of(problem.shape, problem.basis, problem.known, problem.model)
    if not is_exact:
        doubts.append(notices.free_parameters_too_high())
    return count


def _smoothing_frame(domain: Domain, strengths: Strengths) -> pd.DataFrame:
    terms, used = list(strengths.used), np.array(list(strengths.used.values()))
    frame = pd.DataFrame({
        "term": ["*".join(domain.named(term)) for term in terms],
        "parameters": [math.prod(domain.shape[v] - 1 for v in term) for term in terms],
        "free_parameters": used,
        "share": used / (used.sum() or 1.0),
        "prior_sd": np.sqrt([strengths.variances[term] for term in terms]),
    })  # fmt: skip
    return frame.iloc[np.argsort(-used.round(6), kind="stable")].reset_index(drop=True)


def describe(
    problem: Problem, solution: Solution, choice: Choice, fitted: Fitted, goodness: Goodness, given: Sequence[int] = ()
) -> Fit:
    table, model, options, domain = problem.table, problem.model, problem.options, problem.table.domain
    doubts, effect, facts = list(solution.notices), design_effect(table), dict(solution.facts)
    if not solution.converged:
        doubts.append(notices.not_converged(solution.iterations))
    count, zero_cells = support.name_zeros(problem, solution.zeros)
    runaway = bool(solution.errors and solution.errors.runaway and choice.engine != "sampled")
    exists = None if options.has_proper_prior else False if count or runaway else solution.mle_exists
    frames = {"zero_cells": zero_cells} if count else {}
    if count:
        doubts.append(notices.on_boundary(count, zero_cells["cells"].head(3).tolist()))
    frames |= _coefficient_frames(problem, solution, fitted, choice, given, doubts)
    frames |= _graph_frames(problem, fitted, goodness.records)
    if goodness.residuals is not None:
        frames["residuals"] = goodness.residuals
    frames |= definitions.frames(problem)
    parameters, free_parameters = count_parameters(domain.shape, model), _free_parameters(problem, fitted, doubts)
    if fitted.strengths:
        frames["smoothing"] = _smoothing_frame(domain, fitted.strengths)
        goodness = replace(goodness, df=None)  # the deviance of a shrunken fit is not χ²
    testable = choice.engine != "pseudo" and not (
        choice.engine == "sampled" and facts["sampling_deviance"] > 0.1 * math.sqrt(min(goodness.df or 0, 10**30))
    )
    test = test_of_fit(table, fitted, goodness, doubts, testable)
    summary = {
        "model": model.named(domain.names),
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
        "p_value": test.p_value,
        **({"expected_deviance": test.expected} if test.expected else {}),
        "parameters": parameters,
        "free_parameters": free_parameters,
        **information_criteria(goodness.loglik, free_parameters, table.total, effect),
        "coding": options.coding,
        **{key: value for key, value in facts.items() if value is not None},
    }
    if table.survey:
        summary |= {
            "design_effect": effect,
            "effective_total": table.total / effect,
            "design_df": design_df(table),
            "population": table.population,
        }
    if given:
        summary["given"] = domain.named(given)
    return Fit(
        summary=summary,
        frames=frames,
        notices=tuple(doubts),
        fitted=fitted,
        stored_errors=solution.errors,
        table=table,
    )
