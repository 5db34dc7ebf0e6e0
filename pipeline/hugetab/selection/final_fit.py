"""The fit that ends a search: its engine, and its cost, which the search must know before it takes a move."""

import math
from dataclasses import replace

from hugetab.errors import InputError
from hugetab.fitting.engines.choice import choose
from hugetab.fitting.problem import Problem
from hugetab.models.curvature import MOST_PARAMETERS
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.options import SearchOptions


def with_final_engine(problem: Problem) -> Problem:
    """Draws from a very wide model cost too much, so one that no junction tree holds gets the pseudo-likelihood."""
    options = problem.options
    assert isinstance(options, SearchOptions)
    most = limits.MANY_VARIABLES if options.method == "stepwise" else limits.SAMPLED_AFTER_PSEUDO
    is_free = options.engine == "auto" and not options.asks_for_sampling and options.method != "lasso"
    is_wide = len(problem.shape) > most and problem.table.domain.complete
    if not (is_free and is_wide and choose(problem).engine == "sampled"):
        return problem
    reason = f"no junction tree holds the model, and draws of over {most} variables would take too long"
    return replace(problem, options=options.model_copy(update={"engine": "pseudo"}), engine_reason=reason)


def _sampled_cost(problem: Problem) -> float:
    units = max(min(problem.table.total, 4 * problem.table.occupied), limits.FEWEST_UNITS)
    return limits.SAMPLED_COST * len(problem.model.terms) * units + limits.FACTORISING * problem.parameters**3


def fit_cost(problem: Problem, model: Model) -> float:
    """In operations, roughly; infinite if no engine could do it. A sampled fit takes more if it is allowed to."""
    problem = problem.of_model(model)
    if len(model.edges) > 4 * model.size > 200 and problem.parameters <= MOST_PARAMETERS:
        return _sampled_cost(problem)
    try:
        choice = choose(with_final_engine(problem))
    except InputError:
        return math.inf
    if choice.algorithm == "closed form":
        return 0.0
    table, terms = problem.table, len(model.terms)
    has_matrix = problem.parameters <= MOST_PARAMETERS
    factorising = limits.FACTORISING * problem.parameters**3 if has_matrix else 0.0
    if choice.engine == "exact":
        return factorising + (limits.NEWTON_SWEEPS if has_matrix else limits.SCALING_SWEEPS) * problem.tree.work(
            model.generators
        )
    if choice.engine == "irwls":
        return factorising + limits.LISTED_COST * terms * table.domain.cells
    if choice.engine == "pseudo":
        return factorising + limits.PSEUDO_COST * terms * max(table.occupied, limits.FEWEST_UNITS)
    units = max(min(table.total, 4 * table.occupied), limits.FEWEST_UNITS)
    return factorising + limits.SAMPLED_COST * terms * units
