"""The errors of a smoothed fit. With H the information, P the prior's precision and g the score at the truth β,

    β̂ − β ≈ (H + P)⁻¹ (g − P β).

A small model gets the covariance of that. A large one gets draws of it, each from one solve (Papandreou and Yuille,
2010): g from the data under random weights, and β from the prior.
"""

import math

import numpy as np

from hugetab.fitting.likelihoods.tabular import Joint, Normalised
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.smoothing import Mode
from hugetab.kernels import Array
from hugetab.models.curvature import Covariance, Curvature, DrawnErrors, has_room
from hugetab.models.design import Features
from hugetab.models.factor import factors_of
from hugetab.models.junction.evidence import has_moments
from hugetab.surveys.variance import jolted, score_covariance
from hugetab.tables.margins import Stack
from hugetab.tables.sampling import generator

MATRIX_CELLS = 2500  # of the generators, up to which the covariance is formed
FEWEST_DRAWS, MOST_DRAWS = 16, 128
DRAWING_WORK = 2e8  # operations of one pass, times the draws
SIDE_BY_SIDE, SOLVED_VALUES = 16, 1 << 21  # columns, and entries, in one solve
LEFT_TO_GAIN = 5e-3  # of a solve, in deviance for each parameter
ERRORS = 7  # a stream of random numbers


def has_matrix(problem: Problem) -> bool:
    cells = Features.of_cells(problem.shape, problem.model.generators)
    return cells.size <= MATRIX_CELLS and has_room(cells.size) and has_moments(problem.tree, cells)


def _unseen_variances(mode: Mode) -> Array:
    """Of the score in each cell of the generators, which the data cannot show if that cell is empty."""
    likelihood, stack, effect = mode.posterior.likelihood, mode.spectrum.generators, mode.design_effect
    repeats = effect * np.repeat([likelihood.repeats(scope) for scope in stack.scopes], np.diff(stack.offsets))
    information = likelihood.diagonal(mode.tables, stack)
    return np.asarray(repeats * information * np.exp(-information / repeats))


def _at_fixed_total(stack: Stack, shares: Array, changes: Array) -> Array:
    """Changes in the generators' tables, shifted so that the probabilities still sum to 1."""
    changes[: stack.offsets[1]] -= shares @ changes
    return changes


def covariance(problem: Problem, joint: Joint, mode: Mode) -> tuple[Covariance, Array]:
    """Of the design's coefficients: without a survey (H + P)⁻¹, the posterior's. And the diagonal of (H + P)⁻¹ H."""
    prior, table = mode.posterior.prior, problem.table
    columns = mode.spectrum.tables(np.eye(len(mode.beta)))
    information = columns.T @ joint.information(mode.tables) @ columns + np.diag(prior.precisions)
    matrix = Curvature(information, 1e-15, is_proper=True).covariance.matrix
    determined = np.clip(1 - matrix.diagonal() * prior.precisions, 0, 1)
    meat = score_covariance(table, joint.score_rows(mode.tables), len(columns)) if table.survey else None
    centred = _at_fixed_total(joint.stack, joint.shares(mode.tables), columns.copy())
    change, null = problem.design.beta(factors_of(joint.stack, centred)), np.zeros((problem.design.size, 2))
    response = change @ matrix  # of the design's coefficients to the score
    if meat is None:
        matrix = response @ change.T
        matrix[0, 0] += 1 / table.total  # the total is Poisson, as in every other fit
        return Covariance(matrix, null), determined
    noise = columns.T @ meat.plus(np.diag(_unseen_variances(mode))).matrix @ columns + np.diag(prior.pull_variances)
    with_total = response @ columns.T @ meat.with_total
    return Covariance(response @ noise @ response.T, null, with_total=with_total, total=meat.total), determined


def drawn_errors(
    problem: Problem, likelihood: Normalised, mode: Mode, pass_cost: float, monte_carlo: Array | None = None
) -> DrawnErrors | None:
    """None if a solve does not converge.

    `monte_carlo` holds columns whose products estimate the covariance of any drawn masses, as shares of their total.
    """
    spectrum, prior, table, seed = mode.spectrum, mode.posterior.prior, problem.table, problem.options.seed or 0
    stack, shares, unseen = spectrum.generators, likelihood.shares(mode.tables), np.sqrt(_unseen_variances(mode))
    count = int(np.clip(2 ** math.floor(math.log2(DRAWING_WORK / pass_cost)), FEWEST_DRAWS, MOST_DRAWS))
    width = int(np.clip(SOLVED_VALUES // stack.size, 1, SIDE_BY_SIDE))
    errors, (in_log_total, in_weights) = np.empty((stack.size, count), np.float32), np.zeros((2, count))

    def pull(number: int) -> Array:
        weighted, rng = jolted(table, seed, ERRORS, number), generator(seed, ERRORS, number)
        score = likelihood.on(weighted).evaluate(mode.tables)[1] + unseen * rng.normal(size=stack.size)
        (in_weights if table.survey else in_log_total)[number] = weighted.total / table.total
        if monte_carlo is not None:
            masses = monte_carlo @ rng.normal(size=monte_carlo.shape[1])
            excess = masses[: stack.offsets[1]].sum()
            score -= table.total * (masses - excess * shares)
            in_log_total[number] -= excess
        return spectrum.gradient(score) + np.sqrt(prior.pull_variances) * rng.normal(size=len(mode.beta))

    for first in range(0, count, width):
        numbers = range(first, min(first + width, count))
        solved = mode.solve(np.column_stack([pull(number) for number in numbers]), LEFT_TO_GAIN)
        if solved is None:
            return None
        errors[:, numbers] = _at_fixed_total(stack, shares, spectrum.tables(solved))
    errors[: stack.offsets[1]] += in_log_total
    return DrawnErrors(errors, in_weights)
