"""The exact engine: the closed form of a decomposable model, or scaling and Newton steps on a junction tree."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hugetab.fitting import notices
from hugetab.fitting.inference.facial import find_face
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.poisson import DrawnInformation, tree_likelihood
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.newton import Optimum, maximise
from hugetab.fitting.solvers.starts import starting_beta, starting_effects
from hugetab.kernels import Array
from hugetab.models.curvature import has_room
from hugetab.models.factor import Factor, shifted, sum_out
from hugetab.models.standard_errors import Covariance

SCALING_WORK = 2e8  # cells swept before Newton's method takes over
PATIENT_WORK, MOST_SWEEPS = 2e9, 3000  # cells swept, and sweeps, when it cannot
PATIENT_SHARE = 0.05  # cells swept for each operation that a search allows the fit, if that is fewer
NEWTON_COST = 1  # operations for each cubed parameter, on the boundary
NEGLIGIBLE = 1e-4  # in deviance a parameter: a hundredth of a standard error


def log_probabilities(problem: Problem, optimum: Optimum) -> list[Factor]:
    """The intercept's score is the observed total less the fitted one, which gives the normaliser exactly."""
    fitted = problem.table.total + problem.options.flatten - optimum.gradient[0]
    return shifted(problem.design.factors(optimum.beta), -math.log(fitted))


def inference(problem: Problem, information: Array) -> tuple[Covariance, int | None]:
    """The covariance from the information, or from a sandwich round it for survey data; and the information's rank."""
    curvature = problem.curvature(information)
    rank = curvature.rank if problem.penalty is None else None
    if problem.table.survey is None:
        return curvature.covariance, rank
    return curvature.sandwich(problem.meat(problem.design.rows)), rank


def closed_form(problem: Problem, errors: bool) -> Solution:
    tree, generators = problem.tree, problem.model.generators
    effects = ipf.closed_form(tree, generators, problem.margins)
    counts = dict(zip(generators, problem.margins, strict=True))
    rank = 1 + sum(
        int(np.count_nonzero(counts[clique]) - np.count_nonzero(sum_out(counts[clique], clique, separator)))
        for clique, separator in zip(tree.cliques, tree.separators, strict=True)
    )
    solution = Solution(effects, problem.empty_margins, True, 0, mle_exists=True, rank=rank)
    if errors and problem.table.survey and has_room(problem.parameters):
        return _with_errors(problem, solution)
    return solution


def _scaled_alone(problem: Problem, zeros: list[Factor], start: list[Factor] | None) -> Solution:
    """Without Newton's method. On the boundary, what scaling has left to gain falls only as 1 / sweeps, and so
    is as much as the last half of the sweeps gained. Once the work has mounted, a negligible remainder will do."""
    tree, generators, margins = problem.tree, problem.model.generators, problem.margins
    deviances = list[float]()
    least_sweeps = min(PATIENT_WORK, PATIENT_SHARE * problem.operations) / tree.work(generators)
    for sweeps, sweep in enumerate(ipf.iterate(tree, generators, margins, problem.fixed + zeros, start), 1):
        if sweep.distance <= ipf.TOLERANCE:
            return Solution(sweep.factors, zeros, True, sweeps)
        deviances.append(-2 * sweep.loglik)
        left = deviances[(sweeps - 1) // 2] - deviances[-1]
        if sweeps >= np.clip(least_sweeps, 8, MOST_SWEEPS) and left <= NEGLIGIBLE * problem.parameters:
            note = notices.scaling_stopped(max(left, 0.0))
            return Solution(sweep.factors, zeros, True, sweeps, notices=(note,))
        if sweeps == MOST_SWEEPS:
            break
    return Solution(sweep.factors, zeros, False, sweeps)


def junction_tree(problem: Problem, errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    face = find_face(problem)
    zeros = problem.empty_margins + face.zeros
    tree, generators, fixed = problem.tree, problem.model.generators, problem.fixed + zeros
    is_rationed = problem.is_scalable and NEWTON_COST * problem.parameters**3 > problem.operations
    if is_rationed or not has_room(problem.parameters):
        solution = _scaled_alone(problem, zeros, starting_effects(problem, warm) if warm else None)
        solution = replace(solution, mle_exists=face.settled or None, rank=face.rank)
        return _with_errors(problem, solution) if errors and has_room(problem.parameters) else solution
    effects, converged, steps = list[Factor](), False, 0
    if problem.is_scalable:
        sweeps = int(np.clip(SCALING_WORK / tree.work(generators), 20, 200))
        scaled = ipf.fit(tree, generators, problem.margins, fixed, sweeps=sweeps)
        effects, converged, steps = scaled.factors, scaled.converged, scaled.sweeps
    if not converged:  # scaling is slow near the boundary and where terms are nearly aliased
        start = starting_beta(problem, effects)
        optimum = maximise(penalise(tree_likelihood(problem, zeros), problem.penalty), start, saved_as="newton")
        effects = log_probabilities(problem, optimum)
        converged, steps = optimum.converged, steps + optimum.steps
    solution = Solution(effects, zeros, converged, steps, mle_exists=face.settled or None, rank=face.rank)
    return _with_errors(problem, solution) if errors else solution


def _with_errors(problem: Problem, solution: Solution) -> Solution:
    objective = tree_likelihood(problem, solution.zeros)
    beta = problem.beta(solution.effects, float(problem.margins[0].sum()))
    if isinstance(objective, DrawnInformation):
        covariance, _ = inference(problem, objective.estimate(beta))
        note = notices.errors_from_draws()
        return replace(solution, errors=covariance, notices=(*solution.notices, note))
    covariance, rank = inference(problem, objective.information(beta))
    return replace(solution, errors=covariance, rank=solution.rank or rank)
