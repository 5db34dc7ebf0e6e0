"""The exact engines: closed form, the junction tree, and IRWLS on every cell."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hugetab.fitting import ipf, likelihood
from hugetab.fitting.curvature import Covariance, Curvature, has_room
from hugetab.fitting.facial import find_face
from hugetab.fitting.irwls import SampleLikelihood
from hugetab.fitting.newton import Optimum, maximise, penalise
from hugetab.fitting.problem import Problem, Solution, shifted
from hugetab.fitting.survey import score_covariance
from hugetab.fitting.zeros import draw_sample, every_cell
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Design
from hugetab.models.evidence import TreeFeatures, moments_cost, second_moments
from hugetab.models.factor import Factor, log, sum_out
from hugetab.models.junction import JunctionTree

MOMENTS_COST = 1e11
SCALING_WORK = 2e8  # cells swept before Newton's method takes over
PATIENT_WORK, MOST_SWEEPS = 2e9, 3000  # cells swept, and sweeps, when it cannot
PATIENT_SHARE = 0.05  # cells swept for each operation that a search allows the fit, if that is fewer
NEGLIGIBLE = 1e-4  # in deviance a parameter: a hundredth of a standard error
INFORMATION_DRAWS = 5e5  # when the information has to be sampled


class TreeLikelihood:
    """The Poisson log-likelihood of some sufficient statistics, by message passing."""

    information_cost = 20.0

    def __init__(self, tree: JunctionTree, design: Design, totals: Array, fixed: Sequence[Factor]) -> None:
        self.tree, self.design, self.totals, self.fixed = tree, design, totals, list(fixed)

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        beliefs = calibrate(self.tree, self.design.factors(beta) + self.fixed)
        if not beliefs.log_total < 600:
            return -np.inf, np.zeros(len(beta))
        total = math.exp(beliefs.log_total)
        expected = self.design.totals([beliefs.margin(scope) for scope in self.design.model.generators])
        return float(self.totals @ beta - total), self.totals - total * expected

    def information(self, beta: Array) -> Array:
        beliefs = calibrate(self.tree, self.design.factors(beta) + self.fixed)
        return math.exp(beliefs.log_total) * second_moments(beliefs, TreeFeatures(self.tree, self.design))


def has_moments(tree: JunctionTree, design: Design) -> bool:
    return moments_cost(tree, design) <= MOMENTS_COST


def scaled_beta(problem: Problem, effects: Sequence[Factor], total: float) -> Array:
    """The coefficients that give log p + log total."""
    beta = problem.design.beta(effects)
    beta[0] += math.log(total)
    return beta


def independence_start(problem: Problem, fixed: Sequence[Factor]) -> Array:
    table = problem.table
    factors = [Factor((v,), log(n[: problem.shape[v]] / table.total)) for v, n in enumerate(table.one_way)]
    beta = problem.design.beta(factors)
    if problem.offsets:
        tree = problem.tree
        beta[0] -= calibrate(tree, factors + list(fixed)).log_total if tree.cells < 1 << 24 else 0.0
    beta[0] += math.log(table.total)
    return beta


def _probabilities(problem: Problem, found: Optimum) -> list[Factor]:
    """The intercept's score is the observed total less the fitted one, which gives the normaliser exactly."""
    fitted = problem.table.total + problem.options.flatten - found.gradient[0]
    return shifted(problem.design.factors(found.beta), -math.log(fitted))


def inference(problem: Problem, information: Array) -> tuple[Covariance, int | None]:
    """The covariance from the information, or from a sandwich round it for survey data; and the information's rank."""
    curvature = problem.curvature(information)
    rank = curvature.rank if problem.penalty is None else None
    if problem.table.survey is None:
        return curvature.covariance, rank
    return curvature.sandwich(score_covariance(problem.table, problem.design.rows, problem.design.size)), rank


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


class _DrawnInformation(TreeLikelihood):
    """For cliques too large for exact second moments: the gradient stays exact, and the information is sampled."""

    information_cost = 100.0

    def __init__(self, problem: Problem, totals: Array, fixed: Sequence[Factor]) -> None:
        super().__init__(problem.tree, problem.design, totals, fixed)
        self.problem = problem

    def information(self, beta: Array) -> Array:
        """To steer by. Draws can miss a direction that moves only rare empty cells, and no step would then be taken
        along it. Its score is minus their fitted total, which is about its information too."""
        information = self.estimate(beta)
        drawn = Curvature(information)
        information[drawn.aliased, drawn.aliased] += np.abs(drawn.null().T @ self.evaluate(beta)[1])
        return information

    def estimate(self, beta: Array) -> Array:
        problem = self.problem
        chain = Conditionals.chain(calibrate(self.tree, self.design.factors(beta) + self.fixed))
        ratio, seeds = INFORMATION_DRAWS / problem.table.occupied, [problem.options.seed or 0]
        sample = draw_sample(problem.table, chain, self.fixed, ratio, likelihood.CONDITIONAL, seeds)
        return SampleLikelihood(sample, self.design, problem.offsets).full_information(beta)


def _tree_likelihood(problem: Problem, zeros: Sequence[Factor]) -> TreeLikelihood:
    totals, fixed = problem.design.totals(problem.margins), [*problem.fixed, *zeros]
    if has_moments(problem.tree, problem.design):
        return TreeLikelihood(problem.tree, problem.design, totals, fixed)
    return _DrawnInformation(problem, totals, fixed)


def _scaled_alone(problem: Problem, zeros: list[Factor]) -> Solution:
    """With no room for Newton's method. On the boundary, what scaling has left to gain falls only as 1 / sweeps, and so
    is as much as the last half of the sweeps gained. Once the work has mounted, a negligible remainder will do."""
    tree, generators, margins = problem.tree, problem.model.generators, problem.margins
    deviances = list[float]()
    least_sweeps = min(PATIENT_WORK, PATIENT_SHARE * problem.operations) / tree.work(generators)
    for sweeps, sweep in enumerate(ipf.iterate(tree, generators, margins, problem.fixed + zeros), 1):
        if sweep.distance <= ipf.TOLERANCE:
            return Solution(sweep.factors, zeros, True, sweeps)
        deviances.append(-2 * sweep.loglik)
        left = deviances[(sweeps - 1) // 2] - deviances[-1]
        if sweeps >= np.clip(least_sweeps, 8, MOST_SWEEPS) and left <= NEGLIGIBLE * problem.parameters:
            note = (
                f"Proportional fitting was stopped about {max(left, 0):.1g} in deviance short of its limit, which it "
                "nears slowly, as on the boundary. Very large coefficients may stand for infinite ones."
            )
            return Solution(sweep.factors, zeros, True, sweeps, warnings=(note,))
        if sweeps == MOST_SWEEPS:
            break
    return Solution(sweep.factors, zeros, False, sweeps)


def junction_tree(problem: Problem, errors: bool) -> Solution:
    face = find_face(problem)
    zeros = problem.empty_margins + face.zeros
    tree, generators, fixed = problem.tree, problem.model.generators, problem.fixed + zeros
    if not has_room(problem.parameters):
        return replace(_scaled_alone(problem, zeros), mle_exists=face.settled or None, rank=face.rank)
    effects, converged, steps, total = list[Factor](), False, 0, float(problem.margins[0].sum())
    if not problem.options.ridge:
        sweeps = int(np.clip(SCALING_WORK / tree.work(generators), 20, 200))
        scaled = ipf.fit(tree, generators, problem.margins, fixed, sweeps=sweeps)
        effects, converged, steps = scaled.factors, scaled.converged, scaled.sweeps
    if not converged:  # scaling is slow near the boundary and where terms are nearly aliased
        start = scaled_beta(problem, effects, total) if effects else independence_start(problem, fixed)
        found = maximise(penalise(_tree_likelihood(problem, zeros), problem.penalty), start, saved_as="newton")
        effects = _probabilities(problem, found)
        converged, steps = found.converged, steps + found.steps
    solution = Solution(effects, zeros, converged, steps, mle_exists=face.settled or None, rank=face.rank)
    return _with_errors(problem, solution) if errors else solution


def _with_errors(problem: Problem, solution: Solution) -> Solution:
    objective = _tree_likelihood(problem, solution.zeros)
    beta = scaled_beta(problem, solution.effects, float(problem.margins[0].sum()))
    if isinstance(objective, _DrawnInformation):
        covariance, _ = inference(problem, objective.estimate(beta))
        note = (
            "The estimates are exact, but the standard errors come from drawn cells and may be off by a few per cent."
        )
        return replace(solution, covariance=covariance, warnings=(note,))
    covariance, rank = inference(problem, objective.information(beta))
    return replace(solution, covariance=covariance, rank=solution.rank or rank)


def irwls(problem: Problem, errors: bool) -> Solution:
    face = find_face(problem)
    zeros = problem.empty_margins + face.zeros
    sample = every_cell(problem.table, problem.fixed + zeros, problem.options.flatten)
    objective = SampleLikelihood(sample, problem.design, problem.offsets)
    start = independence_start(problem, problem.fixed)
    found = maximise(penalise(objective, problem.penalty), start, saved_as="newton")
    effects = _probabilities(problem, found)
    covariance, rank = inference(problem, objective.information(found.beta, rough=False)) if errors else (None, None)
    return Solution(effects, zeros, found.converged, found.steps, covariance, face.settled or None, face.rank or rank)
