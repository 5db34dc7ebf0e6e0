"""Maximum likelihood with missing, coarse and latent values (Schafer, sections 4 and 8)."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import engines, summary, support
from hugetab.fitting.curvature import require_room
from hugetab.fitting.problem import Problem, Solution, shifted
from hugetab.fitting.result import Fit, Fitted
from hugetab.fitting.strength import RECORDS
from hugetab.incomplete import latent
from hugetab.incomplete.em import EM, Climbed, independence
from hugetab.incomplete.information import observed_information
from hugetab.incomplete.sampled import refuse_unsupported, solve_sampled
from hugetab.kernels import Array
from hugetab.models.beliefs import Beliefs, require_exact
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor, forbid, ratio, sum_out, zeros_of
from hugetab.models.junction import TREE_CELLS
from hugetab.models.model import Model
from hugetab.options import EngineOptions
from hugetab.results import cell_frame, grid
from hugetab.tables.cells import Cells
from hugetab.tables.domain import MISSING, Domain
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table

logger = logging.getLogger("hugetab")
TOLERANCE, MOST_STEPS = 1e-10, 5000
VANISHED = 1e-5  # an expected count below this is on the boundary
LISTED_CELLS, SATURATED_CELLS = 20_000, 4096
IMPUTE_INSTEAD = "Use a smaller or a decomposable model, or fill the gaps first with `impute: {method: chained}`."


def _answered(domain: Domain, cells: Cells) -> Cells:
    blank = np.ones(len(cells), bool)
    for v, variable in enumerate(domain.variables):
        blank &= cells.codes([v])[0] == len(variable.labels) - 1
    return cells.take(~blank)


def without_blanks(table: Table) -> Table:
    """Leave out the records that answer nothing: they say nothing of the model."""
    if not all(variable.coarse and variable.coarse[-1][0] == MISSING for variable in table.domain.variables):
        return table
    answered = table.map(partial(_answered, table.domain))
    if not answered.occupied:
        raise InputError("No record answers any variable of the model. Name at least one observed variable.")
    return answered


def warm_effects(problem: Problem, earlier: Fitted) -> list[Factor]:
    """The earlier fit's terms, as far as this model has them. Its zeros become small, since EM never leaves a zero."""
    mine, theirs = problem.table.domain, earlier.domain
    if (mine.names, [v.levels for v in mine.variables]) != (theirs.names, [v.levels for v in theirs.variables]):
        raise InputError("warm_start: that fit has other variables or levels. Start from a fit over the same ones.")
    soft = [
        Factor(f.scope, np.where(f.values == -np.inf, f.values[f.values > -np.inf].min() - 8, f.values))
        for f in earlier.effects
    ]
    if earlier.model == problem.model:
        return soft
    return problem.design.factors(problem.design.beta(soft))


def _random_start(template: Problem, table: Table, number: int) -> tuple[float, list[Factor]]:
    problem, rng = replace(template, table=table), generator(template.options.seed or 0, number)
    hidden = {v for v, variable in enumerate(table.domain.variables) if variable.latent}
    effects = [
        Factor(f.scope, f.values + rng.normal(size=f.values.shape)) if hidden & set(f.scope) else f
        for f in independence(problem)
    ]
    climbed = EM(problem).climb(effects, 1e-4, 300)
    return climbed.expected.value, climbed.effects


def _best_start(problem: Problem, warnings: list[str]) -> tuple[list[Factor], dict[str, int]]:
    found = problem.table.each(partial(_random_start, problem.detached()), range(problem.options.starts))
    best = max(value for value, _ in found)
    near = [effects for value, effects in found if value > best - 0.05]
    if len(near) == 1 < len(found):
        warnings.append(
            f"Only one of {len(found)} random starts reached the best likelihood, so a better one may "
            "exist. Raise `starts`."
        )
    return max(found, key=lambda start: round(start[0], 6))[1], {"starts": len(found), "starts_at_best": len(near)}


def _to_boundary(em: EM, climbed: Climbed) -> Climbed:
    """Set the margins that EM is driving to zero at exactly zero."""
    if em.problem.options.flatten or em.problem.options.ridge:
        return climbed
    pairs = list(zip(climbed.effects, climbed.expected.margins, strict=True))
    if not any(((n < VANISHED) & np.isfinite(f.values)).any() for f, n in pairs):
        return climbed
    effects = [Factor(f.scope, np.where(n < VANISHED, -np.inf, f.values)) for f, n in pairs]
    if not em.expect(effects).value > climbed.expected.value - 0.01:
        return climbed
    again = em.climb(effects, TOLERANCE, MOST_STEPS if climbed.converged else 100)
    return replace(again, steps=climbed.steps + again.steps)


def solve(problem: Problem, start: list[Factor], errors: bool = True) -> tuple[Solution, Climbed]:
    em = EM(problem)
    climbed = _to_boundary(em, em.climb(latent.largest_first(problem, start), TOLERANCE, MOST_STEPS))
    effects, warnings = shifted(climbed.effects, -climbed.expected.beliefs.log_total), []
    observed = observed_information(em, effects) if errors else None
    if observed and observed.saddle:
        warnings.append("EM stopped at a saddle point, not a maximum. Raise `starts`, or set `flatten`.")
    elif observed and observed.unidentified:
        warnings.append(
            f"The model is not identified: {observed.unidentified} combination(s) of its parameters can change without "
            "changing the likelihood, and what depends on them is left empty. Use fewer classes or terms."
        )
    facts = (("identified", observed and not observed.unidentified),)
    converged, covariance = (
        climbed.converged and not (observed and observed.saddle),
        observed.covariance if observed else None,
    )
    exists = True if observed else None
    return Solution(
        effects, zeros_of(effects), converged, climbed.steps, covariance, exists, None, facts, tuple(warnings)
    ), climbed


def _refit(problem: Problem, start: list[Factor]) -> Solution:
    return solve(problem, start, errors=False)[0]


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
    climbed = EM(whole).climb(independence(whole), 1e-8, 1000)
    return (climbed.expected.loglik, climbed.expected.beliefs.margin(everything)) if climbed.converged else None


def _typical_records(beliefs: Beliefs, domain: Domain) -> Cells:
    return Cells.from_codes(Conditionals.chain(beliefs).draw(RECORDS, generator(0))[0], np.ones(RECORDS), domain.layout)


@dataclass(frozen=True)
class _Solved:
    solution: Solution
    choice: engines.Choice
    loglik: float
    records: tasks.Handle  # some complete cells that stand for the data
    refit: partial[Solution]


def _goodness(problem: Problem, fitted: Fitted, solved: _Solved, units: float) -> summary.Goodness:
    """`units` counts the records that answer nothing too: the predicted frequencies share those out as well."""
    domain, loglik = problem.table.domain, solved.loglik
    identified = dict(solved.solution.facts)["identified"] is not False
    seen = tuple(v for v, variable in enumerate(domain.variables) if not variable.latent)
    saturated, pearson = _saturated(problem, seen), None
    residuals: pd.DataFrame | None = None
    if domain.cells <= LISTED_CELLS:
        shares, predicted = _listing(problem, fitted.factors, seen)
        columns = {"predicted": predicted + (units - problem.table.total) * shares, "fitted": units * shares}
        if saturated and saturated[1] is not None:
            columns["quasi_pearson_residual"] = ratio(units * (saturated[1] - shares), np.sqrt(units * shares))
            if not any(domain[v].coarse for v in seen):
                pearson = float((columns["quasi_pearson_residual"] ** 2).sum())
        residuals = cell_frame(domain, seen, grid(shares.shape), **columns)
    hidden = [forbid((v,), np.arange(domain.shape[v]) > 0) for v in range(len(domain)) if v not in seen]
    cells = support.count_possible(problem.shape, [f for f in problem.fixed if set(f.scope) <= set(seen)] + hidden)
    rank = support.added_rank(problem.shape, problem.basis, Model(len(domain), ((),)), problem.model, problem.fixed)
    df = cells - 1 - rank if cells and rank is not None and identified and cells > rank else None
    deviance = saturated and max(2 * (saturated[0] - loglik), 0.0)
    return summary.Goodness(loglik, deviance, pearson, residuals, solved.records, df, cells)


def _has_latent(problem: Problem) -> bool:
    return any(variable.latent for variable in problem.table.domain.variables)


def _by_messages(problem: Problem, start: list[Factor] | None) -> _Solved:
    require_exact(problem.tree, "engine: exact", "Use engine: sampled.")
    if problem.options.ridge:
        require_room(problem.parameters, "A ridge")
    logger.info("Fitting %s parameters by EM", f"{problem.parameters - 1:,}")
    warnings, facts = list[str](), dict[str, int]()
    if start is None and _has_latent(problem):
        start, facts = _best_start(problem, warnings)
    solution, climbed = solve(problem, start or independence(problem))
    return _Solved(
        replace(solution, facts=(*solution.facts, *facts.items()), warnings=(*warnings, *solution.warnings)),
        engines.Choice("exact", "EM on the junction tree", "some values are not observed"),
        climbed.expected.loglik,
        tasks.submit(partial(_typical_records, climbed.expected.beliefs, problem.table.domain)),
        partial(_refit, start=solution.effects),
    )


def _refit_sampled(problem: Problem, start: list[Factor]) -> Solution:
    return solve_sampled(problem, start, errors=False)[0]


def _by_draws(problem: Problem, start: list[Factor] | None) -> _Solved:
    refuse_unsupported(problem)
    logger.info("Fitting %s parameters by sampled EM", f"{problem.parameters - 1:,}")
    solution, trial = solve_sampled(problem, start)
    reason = "asked for" if problem.options.asks_for_sampling else "no junction tree can hold the model"
    return _Solved(
        solution,
        engines.Choice("sampled", "EM on sampled zeros and completions", reason),
        trial.observed.log_mass - problem.table.total * trial.normaliser.log_total,
        thin(trial.observed.table, RECORDS),
        partial(_refit_sampled, start=solution.effects),
    )


def fit_incomplete(problem: Problem, given: Sequence[int] = (), start: list[Factor] | None = None) -> Fit:
    options, units = problem.options, problem.table.total
    if options.engine in ("irwls", "pseudo"):
        raise InputError(
            "With missing, coarse or latent values or nuggets, only engines exact and sampled apply. "
            "Use engine: auto, or fill the gaps first with `impute`."
        )
    problem = replace(problem, table=without_blanks(problem.table))
    engines.check_bootstrap(problem)
    is_sampled = options.asks_for_sampling or (options.engine == "auto" and problem.tree.cells > TREE_CELLS)
    solved = (_by_draws if is_sampled else _by_messages)(problem, start)
    blank = units - problem.table.total
    no_answer = round(blank) if math.isclose(blank, round(blank), abs_tol=1e-6) else blank
    solution = replace(solved.solution, facts=(*solved.solution.facts, ("no_answer", no_answer)))
    if options.bootstrap:
        solution = engines.bootstrap(problem, solution, solved.refit, solution.covariance)
    fitted = summary.fitted_model(problem, solution)
    fit = summary.describe(problem, solution, solved.choice, fitted, _goodness(problem, fitted, solved, units), given)
    return replace(fit, frames={**fit.frames, **latent.frames(fit, problem)}) if _has_latent(problem) else fit
