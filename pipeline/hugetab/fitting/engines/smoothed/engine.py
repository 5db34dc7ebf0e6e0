"""A smoothed fit: on a junction tree or, if that is too large, on draws, from the pseudo-likelihood's mode."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.engines.sampled.engine import climb
from hugetab.fitting.engines.sampled.errors import errors_of
from hugetab.fitting.engines.sampled.reference import is_drawable
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.engines.smoothed.covariance import covariance, has_matrix, with_drawn_errors
from hugetab.fitting.likelihoods.tabular import Conditional, Joint
from hugetab.fitting.problem import Choice, Problem, Solution
from hugetab.fitting.solvers.smoothing import Effort, Mode, find_mode
from hugetab.kernels import Array
from hugetab.models.factor import Factor, independence, shifted
from hugetab.models.junction.beliefs import require_exact
from hugetab.models.smoothing import Prior, Strengths, with_odd_levels
from hugetab.models.spectrum import MOST_ORDERED, Spectrum, ordered_levels
from hugetab.surveys.effects import term_effects
from hugetab.tables.margins import size
from hugetab.tables.sampling import thinned
from hugetab.wording import magnitude

SWEEP_WORK = 2e7  # cells visited by one sweep of the tree, beyond which the pseudo-likelihood is much cheaper
GENERATOR_COST, CELL_COST = 7e4, 20.0
CONDITIONAL_CELLS = 1 << 16  # of a larger table, on which the pseudo-likelihood is taken
CHEAP_PASS = 1e6  # operations, up to which a fit is taken to many digits
FINE = Effort(rounds=200, last_steps=2000, settled=0.002, tolerance=1e-9)
USUAL = Effort(rounds=40, last_steps=1000, settled=0.1, tolerance=1e-3)


def _refuse_unsupported(problem: Problem) -> None:
    domain = problem.table.domain
    if domain.has_latent:
        raise InputError("smooth cannot be used with a latent variable. Use `flatten` or `ridge`.")
    if problem.options.bootstrap:
        raise InputError("bootstrap cannot be used with smooth, whose errors must allow for the prior. Leave it out.")
    if many := [variable.name for variable in domain.variables if len(ordered_levels(variable)) > MOST_ORDERED]:
        raise InputError(f"smooth takes ordinal variables of up to {MOST_ORDERED:,} levels. Give {many[0]} `bins`.")
    problem.require_term_tables("smooth")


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
        is_cheap = is_drawable(problem) or (
            tree.work(problem.model.generators) <= SWEEP_WORK and not problem.is_tangled
        )
        engine = "exact" if is_cheap else "pseudo"
        reason = f"the junction tree has {magnitude(tree.cells)} cells"
    if engine == "exact":
        require_exact(tree, "engine: exact", "Use engine: auto.")
        return Choice(engine, "smoothed likelihood on the junction tree", reason)
    return Choice(engine, "smoothed pseudo-likelihood, refined on draws", reason)


def _pass_cost(problem: Problem, choice: Choice) -> float:
    """In operations, roughly."""
    generators, table, shape = problem.model.generators, problem.table, problem.shape
    cost = sum(GENERATOR_COST + CELL_COST * size(shape, scope) for scope in generators)
    if choice.engine == "pseudo":
        return cost + min(table.occupied, CONDITIONAL_CELLS) * sum(shape[v] for scope in generators for v in scope)
    return cost + problem.tree.work(generators) + problem.has_gaps * table.occupied * sum(shape)


def _with_use(prior: Prior, determined: Array) -> Strengths:
    """`determined` is the share of each coefficient that the data determines."""
    used = dict(zip(prior.spectrum.terms.scopes, prior.by_term(determined).tolist(), strict=True))
    return replace(prior.strengths, used=used)


def _on_tree(joint: Joint, mode: Mode, pass_cost: float, errors: bool) -> Solution:
    prior = mode.posterior.prior
    effects = shifted(mode.spectrum.factors(mode.beta), -joint.beliefs(mode.tables).log_total)
    solution = Solution(
        effects, [], mode.converged, mode.steps, strengths=_with_use(prior, prior.determined(mode.diagonal))
    )
    if not errors:
        return solution
    if not has_matrix(joint.problem):
        return with_drawn_errors(solution, joint, mode, pass_cost)
    matrix, determined = covariance(joint.problem, joint, mode)
    return replace(solution, strengths=_with_use(prior, determined), errors=matrix)


def _on_draws(problem: Problem, start: Mode, effect: Array, warm: Sequence[Factor] | None, errors: bool) -> Solution:
    """Conditionals give the strengths, and tell best what the terms have in common. But they say little of groups that
    no single change of level connects, such as children and adults, so their mode is only a start."""
    spectrum = start.spectrum
    repeats = np.array([start.posterior.likelihood.repeats(term) for term in spectrum.terms.scopes])
    on_all_rows = replace(start.posterior.prior, repeats=effect * repeats)
    strengths = _with_use(on_all_rows, on_all_rows.determined(start.diagonal))
    prior = Prior(spectrum, strengths, effect)
    setting = Setting(problem, [], prior, sum(strengths.used.values()), start.posterior.centre)
    outcome, solution = climb(setting, warm, spectrum.factors(start.beta))
    conditional = Conditional(problem.table, spectrum.generators, problem.fixed, np.float32)
    facts = (*solution.facts, ("pseudo_loglik", conditional.evaluate(outcome.checked.trial.tables)[0]))
    solution = replace(solution, converged=start.converged and solution.converged, strengths=strengths, facts=facts)
    return errors_of(solution, outcome.checked) if errors else solution


def smoothed(
    problem: Problem,
    choice: Choice,
    errors: bool,
    warm: Sequence[Factor] | None = None,
    rng: np.random.Generator | None = None,
) -> Solution:
    """With `rng`, the prior keeps the problem's strengths, and is centred on a draw from itself."""
    table = problem.table
    strengths = problem.strengths if rng else with_odd_levels(problem.strengths, table, problem.model.edges)
    spectrum = Spectrum(table.domain, problem.model, strengths.odd_levels)
    pass_cost = _pass_cost(problem, choice)
    effect = term_effects(table, spectrum.terms.scopes)
    effort = FINE if pass_cost <= CHEAP_PASS and choice.engine == "exact" else USUAL
    effort = USUAL._replace(rounds=0) if rng else effort
    start = spectrum.of(warm or independence(problem.one_way))
    if choice.engine == "exact":
        joint = Joint(problem)
        return _on_tree(joint, find_mode(joint, spectrum, start, strengths, effect, effort, rng), pass_cost, errors)
    sample, variance = thinned(table, CONDITIONAL_CELLS)
    conditional = Conditional(sample, spectrum.generators, problem.fixed, np.float32)
    mode = find_mode(conditional, spectrum, start, strengths, effect + variance, effort, rng)
    return _on_draws(problem, mode, effect, warm, errors)
