"""A smoothed fit: by the likelihood on a junction tree or, if that is too large, by conditionals and draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled import check
from hugetab.fitting.engines.sampled.reference import fit_reference, is_drawable
from hugetab.fitting.engines.smoothed.errors import covariance, drawn_errors, has_matrix
from hugetab.fitting.engines.smoothed.refinement import margin_doubts, refine
from hugetab.fitting.likelihoods.tabular import Conditional, Joint
from hugetab.fitting.problem import Annealing, Choice, Problem, Solution
from hugetab.fitting.solvers.smoothing import Effort, Mode, find_mode
from hugetab.kernels import Array
from hugetab.models.curvature import DrawnErrors
from hugetab.models.factor import Factor, independence, shifted
from hugetab.models.junction.beliefs import require_exact
from hugetab.models.smoothing import with_odd_levels
from hugetab.models.spectrum import MOST_ORDERED, Spectrum, ordered_levels
from hugetab.models.terms import subsets
from hugetab.surveys.effects import design_effect
from hugetab.tables.margins import size
from hugetab.wording import brief, magnitude

SWEEP_WORK = 2e7  # cells visited by one sweep of the tree, beyond which the pseudo-likelihood is much cheaper
MOST_CELLS, MOST_TERMS = 1 << 24, 100_000  # of all the terms' tables
GENERATOR_COST, CELL_COST = 7e4, 20.0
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
    return Choice(engine, "smoothed pseudo-likelihood, refined on draws", reason)


def _pass_cost(problem: Problem, choice: Choice) -> float:
    """In operations, roughly."""
    generators, table, shape = problem.model.generators, problem.table, problem.shape
    cost = sum(GENERATOR_COST + CELL_COST * size(shape, scope) for scope in generators)
    if choice.engine == "pseudo":
        return cost + table.occupied * sum(shape[v] for scope in generators for v in scope)
    return cost + problem.tree.work(generators) + problem.has_gaps * table.occupied * sum(shape)


def _solution(mode: Mode, effects: list[Factor], determined: Array | None = None) -> Solution:
    """`determined` is the share of each coefficient that the data determines; by default, as the diagonal tells it."""
    prior = mode.posterior.prior
    by_term = prior.by_term(prior.determined(mode.diagonal) if determined is None else determined)
    strengths = replace(prior.strengths, used=dict(zip(mode.spectrum.terms.scopes, by_term.tolist(), strict=True)))
    return Solution(effects, [], mode.converged, mode.steps, strengths=strengths)


def _with_drawn_errors(solution: Solution, errors: DrawnErrors | None) -> Solution:
    if errors is None:
        return replace(solution, converged=False)
    count = len(errors.log_total)
    return replace(
        solution,
        drawn_errors=errors,
        facts=(*solution.facts, ("error_draws", count)),
        notices=(*solution.notices, notices.errors_from_solves(count)),
    )


def _on_tree(problem: Problem, joint: Joint, mode: Mode, pass_cost: float, errors: bool) -> Solution:
    effects = shifted(mode.spectrum.factors(mode.beta), -joint.beliefs(mode.tables).log_total)
    if not errors:
        return _solution(mode, effects)
    if has_matrix(problem):
        matrix, determined = covariance(problem, joint, mode)
        return replace(_solution(mode, effects, determined), covariance=matrix)
    return _with_drawn_errors(_solution(mode, effects), drawn_errors(problem, joint, mode, pass_cost))


def _by_conditionals(
    problem: Problem, conditional: Conditional, start: Mode, pass_cost: float, errors: bool
) -> Solution:
    reference = fit_reference(problem)
    refined = refine(problem, conditional, start, reference)
    mode, log_total, se = refined.mode, refined.log_total, 0.0
    effects, monte_carlo = mode.spectrum.factors(mode.beta), refined.blend.monte_carlo_errors(mode.tables)
    if check.is_exact(problem):
        log_total = check.by_messages(problem, effects + problem.fixed).log_total
    else:
        se = float(np.linalg.norm(monte_carlo[: conditional.stack.offsets[1]].sum(axis=0)))
    solution = replace(
        _solution(start, shifted(effects, -log_total)),  # conditionals tell best what the terms have in common
        iterations=mode.steps,
        converged=start.converged and mode.converged,
        facts=(
            ("loglik_se", problem.table.total * se or None),
            ("pseudo_loglik", conditional.evaluate(mode.tables)[0]),
        ),
        notices=(*notices.of_normaliser(se), *margin_doubts(problem, refined)),
        annealing=Annealing(reference.factors, se) if se else None,
    )
    if not errors:
        return solution
    return _with_drawn_errors(solution, drawn_errors(problem, refined.blend, mode, pass_cost, monte_carlo))


def smoothed(
    problem: Problem,
    choice: Choice,
    errors: bool,
    warm: Sequence[Factor] | None = None,
    rng: np.random.Generator | None = None,
) -> Solution:
    """With `rng`, the prior keeps the problem's strengths, and is centred on a draw from itself."""
    strengths = problem.strengths if rng else with_odd_levels(problem.strengths, problem.table, problem.model.edges)
    spectrum = Spectrum(problem.table.domain, problem.model, strengths.odd_levels)
    pass_cost = _pass_cost(problem, choice)
    likelihood = (
        Joint(problem) if choice.engine == "exact" else Conditional(problem.table, spectrum.generators, problem.fixed)
    )
    effort = USUAL._replace(rounds=0) if rng else FINE if pass_cost <= CHEAP_PASS else USUAL
    start = spectrum.of(warm or independence(problem.one_way))
    mode = find_mode(likelihood, spectrum, start, strengths, design_effect(problem.table), effort, rng)
    if isinstance(likelihood, Joint):
        return _on_tree(problem, likelihood, mode, pass_cost, errors)
    return _by_conditionals(problem, likelihood, mode, pass_cost, errors)
