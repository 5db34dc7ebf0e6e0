"""The Poisson likelihood of the whole table, by message passing on a junction tree."""

import math
from collections.abc import Sequence

import numpy as np

from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.empty_cells import draw_sample
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import TreeFeatures, has_moments, second_moments
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import JunctionTree

INFORMATION_DRAWS = 5e5  # when the information has to be sampled


class TreeLikelihood:
    """ℓ(β) = Σ n η − Σ μ over every cell (Vinciotti and Wit, 2026, equation 3).

    The first sum needs only `totals`, X'n. The second, the score X'n − X'μ and the information X' diag(μ) X come
    from message passing.
    """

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


class DrawnInformation(TreeLikelihood):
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
        information[drawn.aliased, drawn.aliased] += np.abs(drawn.along_null(self.evaluate(beta)[1]))
        return information

    def estimate(self, beta: Array) -> Array:
        problem = self.problem
        chain = Forward(calibrate(self.tree, self.design.factors(beta) + self.fixed))
        ratio, seeds = INFORMATION_DRAWS / problem.table.occupied, [problem.options.seed or 0]
        sample = draw_sample(problem.table, chain, self.fixed, ratio, cellwise.CONDITIONAL, seeds)
        return SampleLikelihood(sample, self.design, problem.offsets).full_information(beta)


def tree_likelihood(problem: Problem, zeros: Sequence[Factor]) -> TreeLikelihood:
    totals, fixed = problem.design.totals(problem.margins), [*problem.fixed, *zeros]
    if has_moments(problem.tree, problem.design):
        return TreeLikelihood(problem.tree, problem.design, totals, fixed)
    return DrawnInformation(problem, totals, fixed)
