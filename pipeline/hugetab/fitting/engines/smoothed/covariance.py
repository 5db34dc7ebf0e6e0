"""The errors of a smoothed fit on a junction tree: a covariance if the model is small, and else draws by solves."""

from functools import partial

import numpy as np

from hugetab.fitting.inference import solves
from hugetab.fitting.likelihoods.tabular import Joint
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.coordinates import TermCells
from hugetab.fitting.solvers.smoothing import Mode
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.design import Features
from hugetab.models.factor import factors_of
from hugetab.models.junction.evidence import has_moments
from hugetab.models.standard_errors import Covariance
from hugetab.surveys.effects import cell_effects
from hugetab.surveys.variance import score_covariance
from hugetab.tables.table import Table

MATRIX_CELLS = 2500  # of the generators, up to which the covariance is formed


def has_matrix(problem: Problem) -> bool:
    cells = Features.of_cells(problem.shape, problem.model.generators)
    return cells.size <= MATRIX_CELLS and has_moments(problem.tree, cells)


def covariance(problem: Problem, joint: Joint, mode: Mode) -> tuple[Covariance, Array]:
    """Of the design's coefficients: without a survey (H + P)⁻¹, the posterior's. And the diagonal of (H + P)⁻¹ H."""
    prior, table = mode.posterior.prior, problem.table
    columns = mode.spectrum.tables(np.eye(len(mode.beta)))
    information = columns.T @ joint.information(mode.tables) @ columns + np.diag(prior.precisions)
    matrix = Curvature(information, 1e-15, is_proper=True).covariance.matrix
    determined = np.clip(1 - matrix.diagonal() * prior.precisions, 0, 1)
    meat = score_covariance(table, joint.score_rows(mode.tables), len(columns)) if table.survey else None
    centred = solves.at_fixed_total(joint.stack, joint.shares(mode.tables), columns.copy())
    change = problem.design.beta(factors_of(joint.stack, centred))
    null = np.zeros((problem.design.size, 2))
    response = change @ matrix  # of the design's coefficients to the score
    if meat is None:
        matrix = response @ change.T
        matrix[0, 0] += 1 / table.total  # the total is Poisson, as in every other fit
        return Covariance(matrix, null), determined
    unseen = solves.unseen_variances(joint.diagonal(mode.tables, joint.stack), cell_effects(table, joint.stack))
    noise = columns.T @ meat.plus(np.diag(unseen)).matrix @ columns + np.diag(prior.pull_variances)
    with_total = response @ columns.T @ meat.with_total
    return Covariance(response @ noise @ response.T, null, with_total=with_total, total=meat.total), determined


def with_drawn_errors(solution: Solution, joint: Joint, mode: Mode, pass_cost: float) -> Solution:
    problem, tables = joint.problem, mode.tables
    coordinates = TermCells(problem, mode.posterior.prior)
    shares = joint.shares(tables)
    margins = joint.diagonal(tables, joint.stack)
    unseen = solves.unseen_variances(margins, cell_effects(problem.table, joint.stack))

    def products(directions: Array) -> Array:
        """With the information that a Poisson total would add, since the intercept is a parameter here."""
        return joint.products(tables, directions) + problem.table.total * np.outer(shares, shares @ directions)

    def score(table: Table) -> Array:
        return joint.on(table).evaluate(tables)[1]

    return solves.with_drawn_errors(
        solution,
        coordinates,
        coordinates.of_products(products, margins, 0.0),
        noise=partial(solves.reweighted, problem.table, score, unseen, problem.options.seed or 0),
        products=products,
        shares=shares,
        product_cost=pass_cost,
    )
