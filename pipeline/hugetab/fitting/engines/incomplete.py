"""Maximum likelihood with missing, coarse and latent values (Schafer, sections 4 and 8)."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.gaps import refuse_unsupported, solve_sampled
from hugetab.fitting.engines.smoothed.engine import choose_smoothed, smoothed
from hugetab.fitting.inference.class_order import largest_first
from hugetab.fitting.inference.information import observed_covariance
from hugetab.fitting.inference.strength import RECORDS
from hugetab.fitting.problem import Choice, Problem, Solution
from hugetab.fitting.solvers.em import EM, Climbed
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.models.factor import Factor, shifted, zeros_of
from hugetab.models.junction.beliefs import Beliefs, require_exact
from hugetab.models.junction.forward import Forward
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table

logger = logging.getLogger("hugetab")
TOLERANCE, MOST_STEPS = 1e-10, 5000
VANISHED = 1e-5  # an expected count below this is on the boundary
IMPUTE_INSTEAD = "Use a smaller or a decomposable model, or fill the gaps first with `impute: {method: chained}`."


def _random_start(template: Problem, table: Table, number: int) -> tuple[float, list[Factor]]:
    problem, rng = replace(template, table=table), generator(template.options.seed or 0, number)
    hidden = {v for v, variable in enumerate(table.domain.variables) if variable.latent}
    effects = [
        Factor(f.scope, f.values + rng.normal(size=f.values.shape)) if hidden & set(f.scope) else f
        for f in starting_effects(problem)
    ]
    climbed = EM(problem).climb(effects, 1e-4, 300)
    return climbed.expected.value, climbed.effects


def _best_start(problem: Problem, doubts: list[Notice]) -> tuple[list[Factor], dict[str, int]]:
    climbs = problem.table.each(partial(_random_start, problem.detached()), range(problem.options.starts))
    best = max(value for value, _ in climbs)
    near = [effects for value, effects in climbs if value > best - 0.05]
    if len(near) == 1 < len(climbs):
        doubts.append(notices.one_best_start(len(climbs)))
    return max(climbs, key=lambda start: round(start[0], 6))[1], {"starts": len(climbs), "starts_at_best": len(near)}


def _to_boundary(em: EM, climbed: Climbed) -> Climbed:
    """Set the margins that EM is driving to zero at exactly zero."""
    if em.problem.options.flatten or not em.problem.is_scalable:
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
    climbed = _to_boundary(em, em.climb(largest_first(problem, start), TOLERANCE, MOST_STEPS))
    effects, doubts = shifted(climbed.effects, -climbed.expected.beliefs.log_total), []
    observed = observed_covariance(em, effects) if errors else None
    if observed and observed.saddle:
        doubts.append(notices.saddle_point())
    elif observed and observed.unidentified:
        doubts.append(notices.not_identified(observed.unidentified))
    facts = (("identified", observed and not observed.unidentified),)
    converged, covariance = (
        climbed.converged and not (observed and observed.saddle),
        observed.covariance if observed else None,
    )
    exists = True if observed else None
    return Solution(
        effects, zeros_of(effects), converged, climbed.steps, covariance, exists, None, facts, tuple(doubts)
    ), climbed


def _typical_records(beliefs: Beliefs, domain: Domain) -> Cells:
    return Cells.from_codes(Forward(beliefs).codes(RECORDS, generator(0)), np.ones(RECORDS), domain.layout)


class Solved(NamedTuple):
    solution: Solution
    choice: Choice
    loglik: float  # of what was observed
    records: tasks.Handle  # some complete cells that stand for the data
    refit: Callable[[Problem], Solution]  # for a resample, from this solution and without errors


def _refit(problem: Problem, start: list[Factor]) -> Solution:
    return solve(problem, start, errors=False)[0]


def _by_messages(problem: Problem, warm: Sequence[Factor] | None) -> Solved:
    require_exact(problem.tree, "engine: exact", "Use engine: sampled.")
    problem.require_newton()
    logger.info("Fitting %s parameters by EM", f"{problem.parameters - 1:,}")
    doubts, facts = list[Notice](), dict[str, int]()
    if not warm and problem.table.domain.has_latent:
        warm, facts = _best_start(problem, doubts)
    solution, climbed = solve(problem, list(warm) if warm else starting_effects(problem))
    return Solved(
        replace(solution, facts=(*solution.facts, *facts.items()), notices=(*doubts, *solution.notices)),
        Choice("exact", "EM on the junction tree", "some values are not observed"),
        climbed.expected.loglik,
        tasks.submit(partial(_typical_records, climbed.expected.beliefs, problem.table.domain)),
        partial(_refit, start=solution.effects),
    )


def _refit_sampled(problem: Problem, start: list[Factor]) -> Solution:
    return solve_sampled(problem, start, errors=False)[0]


def _by_draws(problem: Problem, warm: Sequence[Factor] | None) -> Solved:
    refuse_unsupported(problem)
    logger.info("Fitting %s parameters by sampled EM", f"{problem.parameters - 1:,}")
    solution, trial = solve_sampled(problem, warm)
    reason = "asked for" if problem.options.asks_for_sampling else "no junction tree can hold the model"
    return Solved(
        solution,
        Choice("sampled", "EM on sampled zeros and completions", reason),
        trial.observed.log_mass - problem.table.total * trial.log_total,
        thin(trial.observed.table, RECORDS),
        partial(_refit_sampled, start=solution.effects),
    )


def _by_smoothing(problem: Problem, warm: Sequence[Factor] | None) -> Solved:
    choice = choose_smoothed(problem)
    solution = smoothed(problem, choice, True, warm)
    expected = EM(problem).expect(solution.effects)
    return Solved(
        replace(solution, facts=(*solution.facts, ("identified", None))),
        choice,
        expected.loglik,
        tasks.submit(partial(_typical_records, expected.beliefs, problem.table.domain)),
        partial(smoothed, choice=choice, errors=False, warm=solution.effects),
    )


def solve_incomplete(problem: Problem, warm: Sequence[Factor] | None) -> Solved:
    options = problem.options
    if options.smooth:
        return _by_smoothing(problem, warm)
    if options.engine in ("irwls", "pseudo"):
        raise InputError(
            "With missing, coarse or latent values or nuggets, only engines exact and sampled apply. "
            "Use engine: auto, or fill the gaps first with `impute`."
        )
    is_sampled = options.asks_for_sampling or (options.engine == "auto" and problem.is_tangled)
    return (_by_draws if is_sampled else _by_messages)(problem, warm)
