"""The one way in to fitting: a complete table, one with gaps, or the copies of a multiple imputation."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hugetab.fitting.engines.bootstrap import bootstrap, check_bootstrap
from hugetab.fitting.engines.choice import choose, solve
from hugetab.fitting.engines.incomplete import solve_incomplete
from hugetab.fitting.engines.smoothed.engine import smoothed
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import class_tables
from hugetab.fitting.inference.goodness import complete_goodness, observed_goodness
from hugetab.fitting.inference.pooling import CopyFit, pool_fits
from hugetab.fitting.inference.summary import describe, fitted_model
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.models.curvature import matrix_bytes
from hugetab.models.factor import Factor, shifted
from hugetab.models.smoothing import Strengths
from hugetab.models.standard_errors import Covariance
from hugetab.surveys.variance import total_variance
from hugetab.tables.gaps import without_blanks
from hugetab.tables.sampling import generator, resample
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


def fit_problem(problem: Problem, given: Sequence[int] = (), warm: Sequence[Factor] | None = None) -> Fit:
    """`given` are the variables that a conditional model conditions on, and `warm` estimates to start from."""
    check_bootstrap(problem)
    fit = (_fit_with_gaps if problem.has_gaps else _fit_complete)(problem, given, warm)
    fit = replace(fit, table=problem.table)
    if not problem.table.copies:
        return fit
    return pool_fits(
        fit, problem.table.each_copy(partial(_fit_copy, fit.fitted, given), nbytes=matrix_bytes(problem.parameters))
    )


def refit(fitted: Fitted, table: Table, given: Sequence[int] = ()) -> Fit:
    """The same model on another table over the same levels, such as an imputed copy."""
    return fit_problem(_again(fitted, table), given, fitted.effects)


def _again(fitted: Fitted, table: Table) -> Problem:
    return Problem(
        table,
        fitted.model,
        fitted.options,
        fitted.known,
        strengths=fitted.strengths or Strengths(),
        largest_tree=fitted.largest_tree,
    )


def smoothed_draw(fitted: Fitted, seed: int, table: Table, number: int) -> Fitted:
    """A draw from about the posterior: the fit to a Bayesian bootstrap sample, under a prior that is centred at random
    (Newton, Polson and Xu, 2021). A normal draw would now and then make an empty cell a common one."""
    options = fitted.options.model_copy(update={"seed": seed + 1 + number})
    problem = _again(replace(fitted, options=options), resample(without_blanks(table), seed, number, smooth=True))
    solution = smoothed(problem, choose(problem), False, fitted.effects, generator(seed, number))
    return replace(fitted, effects=shifted(solution.effects, math.log(fitted.total)), annealing=solution.annealing)


def _fit_copy(fitted: Fitted, given: Sequence[int], copy: Table) -> CopyFit:
    return CopyFit.of(refit(fitted, copy, given))


def _fit_complete(problem: Problem, given: Sequence[int], warm: Sequence[Factor] | None) -> Fit:
    choice = choose(problem)
    log.info("Fitting %s parameters by %s: %s", f"{problem.parameters - 1:,}", choice.algorithm, choice.reason)
    solution = solve(problem, choice, warm=warm)
    fitted = fitted_model(problem, solution)
    if problem.options.bootstrap:
        usual = fitted.closed_form_covariance() if choice.is_closed_form else solution.errors
        solver = partial(solve, choice=choice, errors=False, warm=solution.effects)
        solution = bootstrap(problem, solution, solver, usual)
    return describe(problem, solution, choice, fitted, complete_goodness(problem, solution, fitted), given)


def _for_everyone(fit: Fit, whole: Table) -> Fit:
    """Records that answer nothing are no part of a fit, but they are of the population."""
    covariance = fit.stored_errors
    if isinstance(covariance, Covariance) and covariance.with_total is not None:
        with_total = covariance.with_total * fit.total / whole.total
        covariance = replace(covariance, with_total=with_total, total=total_variance(whole))
    return replace(fit, summary={**fit.summary, "population": whole.population}, stored_errors=covariance)


def _fit_with_gaps(problem: Problem, given: Sequence[int], warm: Sequence[Factor] | None) -> Fit:
    whole, units = problem.table, problem.table.total
    problem = replace(problem, table=without_blanks(whole))
    blank = units - problem.table.total
    no_answer = round(blank) if math.isclose(blank, round(blank), abs_tol=1e-6) else blank
    solved = solve_incomplete(problem, warm)
    solution = replace(solved.solution, facts=(*solved.solution.facts, ("no_answer", no_answer)))
    if problem.options.bootstrap:
        solution = bootstrap(problem, solution, solved.refit, solution.errors)
    fitted = fitted_model(problem, solution)
    goodness = observed_goodness(problem, solution, fitted, solved.loglik, solved.records, units)
    fit = describe(problem, solution, solved.choice, fitted, goodness, given)
    if whole.survey and no_answer:
        fit = _for_everyone(fit, whole)
    if problem.table.domain.has_latent:
        return replace(fit, frames={**fit.frames, **class_tables.frames(fit, problem)})
    return fit
