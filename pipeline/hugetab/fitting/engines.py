"""Choosing an engine by its cost, refusing one that cannot cope, and running it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting import exact
from hugetab.fitting.curvature import Covariance, has_room, require_room
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.pseudo import pseudo
from hugetab.fitting.sampled.engine import sampled
from hugetab.kernels import Array
from hugetab.models.beliefs import require_exact
from hugetab.models.factor import Factor
from hugetab.models.junction import TREE_CELLS
from hugetab.tables.sampling import resample
from hugetab.tables.table import MARGIN_CELLS, Table

log = logging.getLogger("hugetab")
SWEEP_WORK = 3e8  # cells visited by one sweep of the junction tree, beyond which another engine is cheaper
LISTED_CELLS = 1 << 28
CHEAP_LISTING = 1 << 25


@dataclass(frozen=True)
class Choice:
    engine: str
    algorithm: str
    reason: str


def _size(cells: int) -> str:
    return f"{cells:,}" if cells < 10**9 else f"10^{math.log10(cells):.1f}"


def choose(problem: Problem) -> Choice:
    options, tree, cells = problem.options, problem.tree, problem.table.domain.cells
    engine = "sampled" if options.asks_for_sampling else options.engine
    tangle = f"the junction tree has {_size(tree.cells)} cells"
    reason = problem.engine_reason
    if engine in ("auto", "exact") and problem.has_closed_form:
        if max(tree.sizes) > MARGIN_CELLS:
            require_exact(tree, "a closed form", "Use terms of fewer variables, or merge levels.")
        return Choice("exact", "closed form", "the model is decomposable")
    if options.ridge:
        require_room(problem.parameters, "A ridge")
    by_tree = tree.cells <= TREE_CELLS
    if engine == "auto":
        if by_tree and (
            tree.work(problem.model.generators) <= SWEEP_WORK or options.flatten or not has_room(problem.parameters)
        ):
            engine, reason = "exact", tangle
        elif cells <= CHEAP_LISTING:
            engine, reason = "irwls", f"the table's {_size(cells)} cells can be shared among the workers, and {tangle}"
        else:
            engine, reason = "sampled", f"{tangle}, too many for an exact fit to be quick"
    if engine == "exact":
        require_exact(tree, "engine: exact", "Use engine: sampled or pseudo.")
        return Choice(engine, "junction tree", reason)
    if engine == "irwls" and cells > LISTED_CELLS:
        raise InputError(
            f"engine: irwls visits every cell, and the table has {_size(cells)}, past the limit of {LISTED_CELLS:,}. "
            "Use engine: auto."
        )
    require_room(problem.parameters, f"Engine {engine}")
    names = {"irwls": "IRWLS on every cell", "sampled": "IRWLS on sampled zeros", "pseudo": "pseudo-likelihood"}
    return Choice(engine, names[engine], reason)


def solve(problem: Problem, choice: Choice, errors: bool = True, warm: Sequence[Factor] | None = None) -> Solution:
    if choice.engine == "exact":
        return (exact.closed_form if problem.has_closed_form else exact.junction_tree)(problem, errors)
    if choice.engine == "irwls":
        return exact.irwls(problem, errors)
    return (sampled if choice.engine == "sampled" else pseudo)(problem, errors, warm)


def _replicate(solver: partial[Solution], template: Problem, table: Table, number: int) -> Array:
    seed = template.options.seed or 0
    options = template.options.model_copy(update={"seed": seed + 1 + number})
    problem = Problem(resample(table, seed, number, smooth=True), template.model, options, template.known)
    effects = solver(problem).effects
    beta = template.design.beta(effects)
    beta[0] += math.log(problem.table.total)
    return beta


def check_bootstrap(problem: Problem) -> None:
    if problem.options.bootstrap:
        if problem.table.survey:
            raise InputError("bootstrap: a survey fit already has design-based standard errors. Leave it out.")
        require_room(problem.parameters, "A bootstrap")


def bootstrap(problem: Problem, solution: Solution, solver: partial[Solution], usual: Covariance | None) -> Solution:
    """Replace the covariance by that of fits to Bayesian bootstrap samples, which keep the same cells occupied."""
    log.info("Fitting %d bootstrap samples", problem.options.bootstrap)
    betas = problem.table.each(partial(_replicate, solver, problem.detached()), range(problem.options.bootstrap))
    null = usual.null if usual else np.zeros((problem.design.size, 2))
    return replace(solution, covariance=Covariance(np.atleast_2d(np.cov(np.array(betas).T)), null))
