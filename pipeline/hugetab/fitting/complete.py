"""Fitting a model to a table in which every answer is known."""

import logging
from collections.abc import Sequence
from functools import partial

from hugetab.fitting import engines, summary
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.models.factor import Factor

log = logging.getLogger("hugetab")


def fit_complete(problem: Problem, given: Sequence[int] = (), warm: Sequence[Factor] | None = None) -> Fit:
    choice = engines.choose(problem)
    engines.check_bootstrap(problem)
    log.info("Fitting %s parameters by %s: %s", f"{problem.parameters - 1:,}", choice.algorithm, choice.reason)
    solution = engines.solve(problem, choice, warm=warm)
    fitted = summary.fitted_model(problem, solution)
    if problem.options.bootstrap:
        usual = Fit(
            kind="fit", summary={"algorithm": choice.algorithm}, fitted=fitted, stored_covariance=solution.covariance
        )
        solver = partial(engines.solve, choice=choice, errors=False, warm=solution.effects)
        solution = engines.bootstrap(problem, solution, solver, usual.covariance)
    return summary.describe(
        problem, solution, choice, fitted, summary.complete_goodness(problem, solution, fitted), given
    )
