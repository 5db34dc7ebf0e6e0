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


def _factorising(problem: Problem) -> float:
    return limits.FACTORISING * problem.parameters**3 if problem.parameters <= MOST_PARAMETERS else 0.0


def _tangled_cost(problem: Problem, engine: str) -> float:
    generators = len(problem.model.generators)
    if engine == "pseudo":
        return _factorising(problem) + limits.PSEUDO_COST * generators * problem.table.occupied
    units = max(problem.table.total, limits.FEWEST_UNITS)
    return _factorising(problem) + generators * (limits.SAMPLED_COST * units + limits.RARE_COST * problem.parameters)


def fit_cost(problem: Problem, model: Model, affordable: float = 0.0) -> float:
    """In operations, roughly; infinite if no engine could do it. A sampled fit takes more if it is allowed to.

    A wide and dense graph is slow to triangulate, and is taken to be tangled if that is `affordable`.
    """
    problem = problem.of_model(model)
    is_dense = len(model.edges) > 2 * model.size > 2 * limits.FEW_VARIABLES
    if is_dense and problem.options.engine == "auto" and problem.parameters <= MOST_PARAMETERS:
        cost = _tangled_cost(problem, "pseudo" if model.size > limits.MANY_VARIABLES else "sampled")
        if cost < affordable:
            return cost
    try:
        choice = choose(with_final_engine(problem))
    except InputError:
        return math.inf
    if choice.is_closed_form:
        return 0.0
    if choice.engine == "exact":
        sweeps = limits.NEWTON_SWEEPS if problem.parameters <= MOST_PARAMETERS else limits.SCALING_SWEEPS
        return _factorising(problem) + sweeps * problem.tree.work(model.generators)
    if choice.engine == "irwls":
        return _factorising(problem) + limits.LISTED_COST * len(model.terms) * problem.table.domain.cells
    return _tangled_cost(problem, "sampled" if problem.options.smooth else choice.engine)
