"""Standard errors from the Bayesian bootstrap (Rubin, 1981), for any engine."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.problem import Problem, Solution
from hugetab.kernels import Array
from hugetab.models.curvature import matrix_bytes, require_room
from hugetab.models.standard_errors import Covariance, Errors
from hugetab.tables.sampling import resample
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


def _replicate(solver: Callable[[Problem], Solution], template: Problem, table: Table, number: int) -> Array:
    seed = template.options.seed or 0
    options = template.options.model_copy(update={"seed": seed + 1 + number})
    problem = replace(template, table=resample(table, seed, number, smooth=True), options=options)
    effects = solver(problem).effects
    return template.beta(effects, problem.table.total)


def check_bootstrap(problem: Problem) -> None:
    if problem.options.bootstrap:
        if problem.table.survey:
            raise InputError("bootstrap: a survey fit already has design-based standard errors. Leave it out.")
        require_room(problem.parameters, "A bootstrap")


def bootstrap(
    problem: Problem, solution: Solution, solver: Callable[[Problem], Solution], usual: Errors | None
) -> Solution:
    """Replace the covariance by that of fits to Bayesian bootstrap samples, which keep the same cells occupied."""
    log.info("Fitting %d bootstrap samples", problem.options.bootstrap)
    betas = problem.table.each(
        partial(_replicate, solver, problem.detached()),
        range(problem.options.bootstrap),
        nbytes=matrix_bytes(problem.parameters),
    )
    null = usual.null if isinstance(usual, Covariance) else np.zeros((problem.design.size, 2))
    return replace(solution, errors=Covariance(np.atleast_2d(np.cov(np.array(betas).T)), null))
