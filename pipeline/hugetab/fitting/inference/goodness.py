"""How well a model fits: its deviance and degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import answered, residuals, support
from hugetab.fitting.inference.answered import SATURATED_CELLS
from hugetab.fitting.inference.strength import RECORDS
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.em import EM
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio, sum_out, zeros_of
from hugetab.models.model import Model
from hugetab.models.potentials import Potentials
from hugetab.tables.frames import cell_frame, grid
from hugetab.tables.sampling import thin

LISTED_CELLS = 20_000


@dataclass(frozen=True)
class Goodness:
    loglik: float
    deviance: float | None
    pearson: float | None
    residuals: pd.DataFrame | None
    records: tasks.Handle  # some complete cells that stand for the data
    df: int | None
    cells: int | None  # that are possible, for the test of fit


def complete_goodness(problem: Problem, solution: Solution, fitted: Fitted) -> Goodness:
    """G² = 2 Σ n log(n / μ) and X² = Σ n² / μ − N (Gauraha, 2016), both of which need only the occupied cells.

    The degrees of freedom are the cells that are not fitted at zero, less the rank of the design on them.
    """
    table = problem.table
    loglik, pearson, frame = residuals.against(table, fitted.factors)
    cells = support.count_possible(problem.shape, problem.fixed + solution.zeros)
    rank = solution.rank or (None if solution.zeros or problem.known else problem.parameters)
    if solution.mle_exists is None and (rank != problem.parameters or (solution.errors and solution.errors.runaway)):
        rank = None  # more cells may be at zero than are known to be
    df = None if cells is None or rank is None else cells - rank
    deviance = max(2 * (table.saturated_loglik - loglik), 0.0)
    return Goodness(loglik, deviance, pearson, frame, thin(table, RECORDS), df, cells)


def _listing(problem: Problem, factors: Sequence[Factor], seen: tuple[int, ...]) -> tuple[Array, Array]:
    """Over the observed variables: the fitted probabilities, and the predicted true frequencies."""
    everything = tuple(range(len(problem.shape)))
    logs = sum((factor.spread(everything) for factor in factors), np.zeros(problem.shape))
    whole = Problem(problem.table, Model.of(len(everything), [everything]), EngineOptions(), problem.known)
    offsets = sum((f.spread(everything) for f in problem.offsets), np.zeros(problem.shape))
    expected = EM(whole).expect([Factor(everything, logs - offsets)])
    return sum_out(expected.beliefs.margin(everything), everything, seen), sum_out(
        expected.margins[0], everything, seen
    )


def _saturated(problem: Problem, seen: tuple[int, ...]) -> tuple[float, Array | None] | None:
    """The greatest likelihood of the observed variables, with its probabilities if they can be listed."""
    table = problem.table.project(seen)
    if table.domain.cells > SATURATED_CELLS:
        return (table.saturated_loglik, None) if table.domain.complete else None
    everything = tuple(range(len(seen)))
    known = [
        Factor(tuple(map(seen.index, f.scope)), f.values) for f in zeros_of(problem.known) if set(f.scope) <= set(seen)
    ]
    whole = Problem(table, Model.of(len(seen), [everything]), EngineOptions(), known)
    climbed = EM(whole).climb(starting_effects(whole), 1e-8, 1000)
    return (climbed.expected.loglik, climbed.expected.beliefs.margin(everything)) if climbed.converged else None


def _observed_df(
    problem: Problem, fitted: Fitted, seen: tuple[int, ...], is_identified: bool
) -> tuple[int | None, int | None]:
    """The cells that the fit leaves possible; and what the records could determine of them, less the model's rank."""
    domain, table = problem.table.domain, problem.table.project(seen)
    fixed = problem.fixed + answered.vanished_margins(fitted, problem.table)
    zeros = [Factor(tuple(map(seen.index, f.scope)), f.values) for f in zeros_of(fixed) if set(f.scope) <= set(seen)]
    cells = determined = support.count_possible(table.domain.shape, zeros)
    if table.domain.cells <= SATURATED_CELLS and not table.domain.complete:
        possible = np.isfinite(Potentials.of(table.domain.shape, zeros)(grid(table.domain.shape)))
        determined = answered.saturated_rank(table, possible)
    elif not answered.complete_records(table):
        return cells, None
    if is_identified:
        rank = support.added_rank(problem.shape, problem.basis, Model(len(domain), ((),)), problem.model, fixed)
    else:
        with_intercept = answered.identified_rank(problem.table, fitted.design, fitted)
        rank = None if with_intercept is None else with_intercept - 1
    return cells, determined - 1 - rank if determined and rank is not None and determined > rank else None


def observed_goodness(
    problem: Problem, solution: Solution, fitted: Fitted, loglik: float, records: tasks.Handle, units: float
) -> Goodness:
    """With gaps, against the saturated model of the observed variables (Schafer, section 4).

    `units` counts the records that answer nothing too: the predicted frequencies share those out as well.
    """
    domain = problem.table.domain
    seen = tuple(v for v, variable in enumerate(domain.variables) if not variable.latent)
    saturated_loglik, saturated_shares = _saturated(problem, seen) or (None, None)
    frame = pearson = None
    if domain.cells <= LISTED_CELLS:
        shares, predicted = _listing(problem, fitted.factors, seen)
        columns = {"predicted": predicted + (units - problem.table.total) * shares, "fitted": units * shares}
        if saturated_shares is not None:
            columns["quasi_pearson_residual"] = ratio(units * (saturated_shares - shares), np.sqrt(units * shares))
            if not any(domain[v].coarse for v in seen):
                pearson = float((columns["quasi_pearson_residual"] ** 2).sum())
        frame = cell_frame(domain, seen, grid(shares.shape), **columns)
    cells, df = _observed_df(problem, fitted, seen, dict(solution.facts)["identified"] is not False)
    deviance = None if saturated_loglik is None else max(2 * (saturated_loglik - loglik), 0.0)
    return Goodness(loglik, deviance, pearson, frame, records, df, cells)
