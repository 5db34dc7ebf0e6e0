"""Choosing an engine by its cost, refusing one that cannot cope, and running it."""

from collections.abc import Sequence

from hugetab.errors import InputError
from hugetab.fitting.engines import exact
from hugetab.fitting.engines.listed import irwls
from hugetab.fitting.engines.pseudo import pseudo
from hugetab.fitting.engines.sampled.engine import sampled
from hugetab.fitting.engines.sampled.errors import errors_by_solves
from hugetab.fitting.engines.smoothed.engine import choose_smoothed, smoothed
from hugetab.fitting.problem import CLOSED_FORM, Choice, Problem, Solution
from hugetab.models.curvature import has_room, require_room
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import require_exact
from hugetab.tables.table import MARGIN_CELLS
from hugetab.wording import magnitude

SMALL_SWEEP = 2e7  # cells visited by one sweep of the junction tree, up to which an exact fit is always chosen
# Rough costs in nanoseconds: of an exact fit, for each cell of a sweep and each cubed parameter; and of a sampled one,
# at least and for each unit and generator.
SWEPT_CELL, CUBED_PARAMETER, ANY_SAMPLING, SAMPLED_UNIT = 200, 0.03, 1e10, 100
LISTED_CELLS = 1 << 28
CHEAP_LISTING = 1 << 25


def _is_exact_quicker(problem: Problem) -> bool:
    generators = problem.model.generators
    work = problem.tree.work(generators)
    exact_cost = SWEPT_CELL * work + CUBED_PARAMETER * problem.parameters**3 * has_room(problem.parameters)
    return work <= SMALL_SWEEP or exact_cost <= ANY_SAMPLING + SAMPLED_UNIT * problem.table.total * len(generators)


def choose(problem: Problem) -> Choice:
    if problem.options.smooth:
        return choose_smoothed(problem)
    options, tree, cells = problem.options, problem.tree, problem.table.domain.cells
    engine = "sampled" if options.asks_for_sampling else options.engine
    tangle = f"the junction tree has {magnitude(tree.cells)} cells"
    reason = problem.engine_reason
    if engine in ("auto", "exact") and problem.has_closed_form:
        if max(tree.sizes) > MARGIN_CELLS:
            require_exact(tree, "a closed form", "Use terms of fewer variables, or merge levels.")
        return Choice("exact", CLOSED_FORM, "the model is decomposable")
    problem.require_newton()
    by_tree = not problem.is_tangled
    if engine == "auto":
        if by_tree and (_is_exact_quicker(problem) or options.flatten or not problem.has_term_tables):
            engine, reason = "exact", tangle
        elif cells <= min(CHEAP_LISTING, problem.largest_tree) and has_room(problem.parameters):
            engine, reason = (
                "irwls",
                f"the table's {magnitude(cells)} cells can be shared among the workers, and {tangle}",
            )
        else:
            engine, reason = "sampled", f"{tangle}, too many for an exact fit to be quick"
    if engine == "exact":
        require_exact(tree, "engine: exact", "Use engine: sampled or pseudo.")
        return Choice(engine, "junction tree", reason)
    if engine == "irwls" and cells > LISTED_CELLS:
        raise InputError(
            f"engine: irwls visits every cell, and the table has {magnitude(cells)}, past the limit of "
            f"{LISTED_CELLS:,}. Use engine: auto."
        )
    if engine == "sampled" and not options.asks_for_recipe:
        problem.require_term_tables("a sampled fit")
    else:
        require_room(problem.parameters, f"Engine {engine}")
    names = {"irwls": "IRWLS on every cell", "sampled": "IRWLS on sampled zeros", "pseudo": "pseudo-likelihood"}
    return Choice(engine, names[engine], reason)


def solve(problem: Problem, choice: Choice, errors: bool = True, warm: Sequence[Factor] | None = None) -> Solution:
    if problem.options.smooth:
        return smoothed(problem, choice, errors, warm)
    if choice.engine == "exact":
        if problem.has_closed_form:
            return exact.closed_form(problem, errors)
        solution = exact.junction_tree(problem, errors, warm)
        needs_solves = errors and solution.errors is None and problem.has_term_tables
        return errors_by_solves(problem, solution) if needs_solves else solution
    if choice.engine == "irwls":
        return irwls(problem, errors)
    return (sampled if choice.engine == "sampled" else pseudo)(problem, errors, warm)
