"""A smoothed fit: by the likelihood on a junction tree or, if that is too large, by the pseudo-likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled import check
from hugetab.fitting.engines.sampled.reference import fit_reference, is_drawable
from hugetab.fitting.engines.smoothed import errors as smoothed_errors
from hugetab.fitting.engines.smoothed.calibration import Calibrated, calibrate_margins
from hugetab.fitting.likelihoods.tabular import Conditional, Joint, Tabular
from hugetab.fitting.problem import Annealing, Choice, Problem, Solution
from hugetab.fitting.solvers.smoothing import Effort, Mode, find_mode
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.kernels import Array
from hugetab.models.curvature import require_room
from hugetab.models.design import Design
from hugetab.models.factor import Factor, independence, shifted
from hugetab.models.junction.beliefs import require_exact
from hugetab.models.spectrum import MOST_ORDERED, Spectrum, ordered_levels
from hugetab.models.terms import subsets
from hugetab.surveys.rao_scott import design_effect
from hugetab.tables.margins import join, size
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table
from hugetab.wording import brief, magnitude

SWEEP_WORK = 2e7  # cells visited by one sweep of the tree, beyond which the pseudo-likelihood is much cheaper
MOST_CELLS, MOST_TERMS = 1 << 24, 100_000  # of all the terms' tables
CHEAP_PASS = 1e6  # operations, up to which a fit is taken to many digits
FINE = Effort(rounds=200, last_steps=2000, settled=0.002, tolerance=1e-9)
USUAL = Effort(rounds=40, last_steps=1000, settled=0.1, tolerance=1e-3)


def _refuse_unsupported(problem: Problem) -> None:
    domain, generators = problem.table.domain, problem.model.generators
    if domain.has_latent:
        raise InputError("smooth cannot be used with a latent variable. Use `flatten` or `ridge`.")
    if problem.options.bootstrap:
        raise InputError("bootstrap cannot be used with smooth, whose errors must allow for the prior. Leave it out.")
    if many := [variable.name for variable in domain.variables if len(ordered_levels(variable)) > MOST_ORDERED]:
        raise InputError(f"smooth takes ordinal variables of up to {MOST_ORDERED:,} levels. Give {many[0]} `bins`.")
    if sum(2 ** len(scope) for scope in generators) > MOST_TERMS or (
        sum(size(problem.shape, term) for term in {term for scope in generators for term in subsets(scope)})
        > MOST_CELLS
    ):
        raise InputError(
            f"A model of {brief(problem.parameters)} parameters is past the limit for smooth, of {MOST_TERMS:,} terms "
            f"with {MOST_CELLS:,} cells in all. Use terms of fewer variables, or merge levels."
        )


def choose_smoothed(problem: Problem) -> Choice:
    _refuse_unsupported(problem)
    engine, reason, tree = problem.options.engine, problem.engine_reason, problem.tree
    if problem.has_gaps:
        if engine == "pseudo":
            raise InputError("engine: pseudo needs complete records. Use engine: auto.")
        require_exact(
            tree, "smooth with missing: model", "Use missing: level, a decomposable model, or `impute` first."
        )
        engine, reason = "exact", "some values are not observed"
    elif engine == "auto":
        is_cheap = is_drawable(problem) or tree.work(problem.model.generators) <= SWEEP_WORK
        engine, reason = "exact" if is_cheap else "pseudo", f"the junction tree has {magnitude(tree.cells)} cells"
    if engine == "exact":
        require_exact(tree, "engine: exact", "Use engine: auto.")
        return Choice(engine, "smoothed likelihood on the junction tree", reason)
    require_room(sum(problem.shape), "Fitting the one-way margins of a tangled smoothed model")
    return Choice(engine, "smoothed pseudo-likelihood", reason)


def _pass_cost(problem: Problem, choice: Choice) -> float:
    generators, table = problem.model.generators, problem.table
    if choice.engine == "pseudo":
        visits = table.occupied * sum(problem.shape[v] for scope in generators for v in scope)
        return visits + 10.0 * sum(size(problem.shape, scope) for scope in generators)
    return 10.0 * problem.tree.work(generators) + problem.has_gaps * table.occupied * sum(problem.shape)


def _mode(problem: Problem, choice: Choice, warm: Sequence[Factor] | None, rng: np.random.Generator | None) -> Mode:
    spectrum = Spectrum(problem.table.domain, problem.model)
    likelihood: Tabular = (
        Joint(problem) if choice.engine == "exact" else Conditional(problem.table, spectrum.generators, problem.fixed)
    )
    start, effect = spectrum.of(warm or independence(problem.one_way)), design_effect(problem.table)
    effort = FINE if _pass_cost(problem, choice) <= CHEAP_PASS else USUAL
    if rng is not None:
        effort = USUAL._replace(rounds=0)
    return find_mode(likelihood, spectrum, start, problem.strengths, effect, effort, rng)


def _solution(mode: Mode, effects: list[Factor]) -> Solution:
    prior = mode.posterior.prior
    used = dict(zip(mode.spectrum.terms.scopes, prior.by_term(prior.determined(mode.diagonal)).tolist(), strict=True))
    return Solution(effects, [], mode.converged, mode.steps, strengths=replace(prior.strengths, used=used))


def _with_drawn_errors(solution: Solution, errors: Array | None) -> Solution:
    if errors is None:
        return replace(solution, converged=False)
    count = errors.shape[1]
    return replace(
        solution,
        drawn_errors=errors,
        facts=(*solution.facts, ("error_draws", count)),
        notices=(*solution.notices, notices.errors_from_solves(count)),
    )


def _on_tree(problem: Problem, joint: Joint, mode: Mode, pass_cost: float, errors: bool) -> Solution:
    solution = _solution(mode, shifted(mode.spectrum.factors(mode.beta), -joint.beliefs(mode.tables).log_total))
    if not errors:
        return solution
    if smoothed_errors.has_matrix(problem):
        return replace(solution, covariance=smoothed_errors.covariance(problem, joint, mode))
    return _with_drawn_errors(solution, smoothed_errors.joint_errors(problem, joint, mode, pass_cost))


def _one_way_errors(problem: Problem, design: Design, weighted: Table) -> Array:
    """Of the one-way margins, as X'n."""
    totals, scale = design.totals(weighted.one_way), smoothed_errors.relative_total(problem, weighted)[0]
    return totals + (scale - weighted.total / problem.table.total) * design.totals(problem.table.one_way)


def _calibrated_errors(problem: Problem, mode: Mode, calibrated: Calibrated, pass_cost: float) -> Array | None:
    design, stack = calibrated.design, mode.spectrum.generators
    drawn = smoothed_errors.draw_errors(problem, mode, pass_cost, partial(_one_way_errors, problem, design))
    if drawn is None:
        return None
    tilts = calibrated.response(stack, *drawn, generator(problem.options.seed or 0, smoothed_errors.ERRORS))
    for column, tilt in zip(drawn.errors.T, tilts.T, strict=True):
        column += join([effect.values for effect in starting_effects(problem, design.factors(tilt))])
    return drawn.errors


def _by_conditionals(problem: Problem, mode: Mode, pass_cost: float, errors: bool) -> Solution:
    effects, reference = mode.spectrum.factors(mode.beta), fit_reference(problem)
    calibrated = calibrate_margins(problem, effects, reference)
    effects = starting_effects(problem, effects + calibrated.design.factors(calibrated.tilt))
    if check.is_exact(problem):
        effects, se = shifted(effects, -check.by_messages(problem, effects + problem.fixed).log_total), 0.0
    else:
        se = calibrated.normaliser_se
    pseudo_loglik, _ = mode.posterior.likelihood.evaluate(join([effect.values for effect in effects]))
    solution = replace(
        _solution(mode, effects),
        converged=mode.converged and calibrated.converged,
        facts=(("loglik_se", problem.table.total * se or None), ("pseudo_loglik", pseudo_loglik)),
        notices=(*notices.of_normaliser(se), *calibrated.doubts()),
        annealing=Annealing(reference.factors, se) if se else None,
    )
    return (
        _with_drawn_errors(solution, _calibrated_errors(problem, mode, calibrated, pass_cost)) if errors else solution
    )


def smoothed(
    problem: Problem,
    choice: Choice,
    errors: bool,
    warm: Sequence[Factor] | None = None,
    rng: np.random.Generator | None = None,
) -> Solution:
    """With `rng`, the prior keeps the problem's strengths, and is centred on a draw from itself."""
    mode, pass_cost = _mode(problem, choice, warm, rng), _pass_cost(problem, choice)
    if isinstance(likelihood := mode.posterior.likelihood, Joint):
        return _on_tree(problem, likelihood, mode, pass_cost, errors)
    return _by_conditionals(problem, mode, pass_cost, errors)
