"""The errors of a smoothed fit. With H the information, P the prior's precision and g the score at the truth β,

    β̂ − β ≈ (H + P)⁻¹ (g − P β).

A small model gets the covariance of that. A large one gets draws of it, each from one solve (Papandreou and Yuille,
2010): g from the data under random weights, and β from the prior.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.fitting.likelihoods.tabular import Joint
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.smoothing import Mode
from hugetab.kernels import Array
from hugetab.models.curvature import Covariance, Curvature, has_room
from hugetab.models.design import Features
from hugetab.models.factor import factors_of
from hugetab.models.junction.evidence import has_moments
from hugetab.surveys.rao_scott import design_effect
from hugetab.surveys.variance import jolted, score_covariance
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

MATRIX_CELLS = 2500  # of the generators, up to which the covariance is formed
FEWEST_DRAWS, MOST_DRAWS = 16, 128
DRAWING_WORK = 2e8  # operations of one pass, times the draws
SIDE_BY_SIDE, SOLVED_VALUES = 16, 1 << 21  # columns, and entries, in one solve
LEFT_TO_GAIN = 1e-3  # of a solve, in deviance for each parameter
ERRORS = 7  # a stream of random numbers


def has_matrix(problem: Problem) -> bool:
    cells = Features.of_cells(problem.shape, problem.model.generators)
    return cells.size <= MATRIX_CELLS and has_room(cells.size) and has_moments(problem.tree, cells)


def _unseen_variances(problem: Problem, mode: Mode) -> Array:
    """Of the score in each cell of the generators, which the data cannot show if that cell is empty."""
    likelihood, stack, effect = mode.posterior.likelihood, mode.spectrum.generators, design_effect(problem.table)
    repeats = effect * np.repeat([likelihood.repeats(scope) for scope in stack.scopes], np.diff(stack.offsets))
    information = likelihood.diagonal(mode.tables, stack)
    return np.asarray(repeats * information * np.exp(-information / repeats))


def _at_fixed_total(joint: Joint, mode: Mode, changes: Array) -> Array:
    """Changes in the generators' tables, shifted so that the probabilities still sum to 1."""
    changes[: joint.stack.offsets[1]] -= joint.shares(mode.tables) @ changes
    return changes


def covariance(problem: Problem, joint: Joint, mode: Mode) -> Covariance:
    """Of the design's coefficients. Without a survey it is (H + P)⁻¹, the posterior's."""
    prior, table = mode.posterior.prior, problem.table
    columns = mode.spectrum.tables(np.eye(len(mode.beta)))
    information = columns.T @ joint.information(mode.tables) @ columns + np.diag(prior.precisions)
    matrix = Curvature(information, 1e-15, is_proper=True).covariance.matrix
    if table.survey:
        by_cell = score_covariance(table, joint.score_rows(mode.tables), len(columns))
        by_cell += np.diag(_unseen_variances(problem, mode))
        matrix = matrix @ (columns.T @ by_cell @ columns + np.diag(prior.pull_variances)) @ matrix
    change = problem.design.beta(factors_of(joint.stack, _at_fixed_total(joint, mode, columns)))
    matrix = change @ matrix @ change.T
    matrix[0, 0] += 0.0 if table.survey else 1 / table.total  # the total is Poisson, as in every other fit
    return Covariance(matrix, np.zeros((len(matrix), 2)))


class Drawn(NamedTuple):
    errors: Array  # the generators' tables x draws
    extras: Array  # what the caller read from each draw's randomly weighted table, a column each


def draw_errors(problem: Problem, mode: Mode, pass_cost: float, read: Callable[[Table], Array]) -> Drawn | None:
    """None if a solve does not converge."""
    spectrum, prior, seed = mode.spectrum, mode.posterior.prior, problem.options.seed or 0
    count = int(np.clip(2 ** math.floor(math.log2(DRAWING_WORK / pass_cost)), FEWEST_DRAWS, MOST_DRAWS))
    width = int(np.clip(SOLVED_VALUES // spectrum.generators.size, 1, SIDE_BY_SIDE))
    unseen = np.sqrt(_unseen_variances(problem, mode))
    errors, extras = np.empty((spectrum.generators.size, count), np.float32), []

    def pull(number: int) -> Array:
        table, rng = jolted(problem.table, seed, ERRORS, number), generator(seed, ERRORS, number)
        extras.append(read(table))
        score = mode.posterior.likelihood.on(table).evaluate(mode.tables)[1] + unseen * rng.normal(size=len(unseen))
        return spectrum.gradient(score) + np.sqrt(prior.pull_variances) * rng.normal(size=len(mode.beta))

    for first in range(0, count, width):
        numbers = range(first, min(first + width, count))
        solved = mode.solve(np.column_stack([pull(number) for number in numbers]), LEFT_TO_GAIN)
        if solved is None:
            return None
        errors[:, numbers] = spectrum.tables(solved)
    return Drawn(errors, np.column_stack(extras))


def joint_errors(problem: Problem, joint: Joint, mode: Mode, pass_cost: float) -> Array | None:
    drawn = draw_errors(problem, mode, pass_cost, partial(relative_total, problem))
    if drawn is None:
        return None
    errors = _at_fixed_total(joint, mode, drawn.errors)
    errors[: joint.stack.offsets[1]] += drawn.extras[0]
    return errors


def relative_total(problem: Problem, weighted: Table) -> Array:
    """The error of the log total. A survey's weights are scaled to a fixed one."""
    return np.array([0.0 if problem.table.survey else weighted.total / problem.table.total])
