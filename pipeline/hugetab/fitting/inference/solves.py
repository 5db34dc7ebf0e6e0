"""Errors at any size, with no information matrix. With H the information, P a prior's precision and g the score at β,

    β̂ − β ≈ (H + P)⁻¹ (g − P β).

Each draw of that is one solve (Papandreou and Yuille, 2010), with g and β drawn as they would vary.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.fitting import notices
from hugetab.fitting.likelihoods.local import Local
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.coordinates import Equations, TermCells
from hugetab.kernels import Array
from hugetab.lanes import LANES
from hugetab.models.smoothing import Prior
from hugetab.models.standard_errors import DrawnErrors
from hugetab.surveys.variance import jolted
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

FEWEST_DRAWS, MOST_DRAWS = 16, 128
DRAWING_WORK = 1e8  # operations of one product, times the draws
SOLVED_VALUES = 1 << 22  # entries in one solve
LEFT_TO_GAIN, LEFT_OF_PROBE = 2e-4, 4e-6  # of a solve, as shares
PROBES = 4  # of the directions that the solves leave open
ERRORS = 7  # a stream of random numbers


class Noise(NamedTuple):
    """Draws of the score by the generators' tables, a column each, and of the log of the total."""

    scores: Array
    totals: Array
    unseen: Array | None = None  # a further part, drawn cell by cell, so that overlapping tables disagree


def reweighted(table: Table, score: Callable[[Table], Array], unseen: Array, seed: int, numbers: range) -> Noise:
    """The score of the data under random weights that vary as the design does. `unseen` is its variance in the cells
    where the data cannot show it, since they are empty. Only a prior gives those cells a mean."""
    tables = (jolted(table, seed, ERRORS, number) for number in numbers)
    scores, totals = zip(*((score(weighted), weighted.total / table.total) for weighted in tables), strict=True)
    added = np.sqrt(unseen)[:, None] * generator(seed, ERRORS, numbers.start).normal(size=(len(unseen), len(numbers)))
    return Noise(np.column_stack(scores), np.array(totals), added)


def _score(stack: Stack, shares: Array, table: Table) -> Array:
    return join(table.margins(stack.scopes)) - table.total * shares


def of_sample(problem: Problem, local: Local, shares: Array, design_effect: Array, numbers: range) -> Noise:
    """The score as the model has it vary on a sample of cells or, for a survey, as the design has it."""
    table = problem.table
    stack = local.generators
    seed = problem.options.seed or 0
    if table.survey:
        unseen = unseen_variances(table.total * shares, design_effect)
        return reweighted(table, partial(_score, stack, shares), unseen, seed, numbers)
    scores = local.noise(seed, ERRORS, numbers.start)[:, : len(numbers)].astype(float)
    return Noise(scores, scores[: stack.offsets[1]].sum(axis=0) / table.total)


def unseen_variances(information: Array, design_effect: Array) -> Array:
    """Of the score in each margin cell, times the chance that the cell is empty."""
    return np.asarray(design_effect * information * np.exp(-information / design_effect))


def at_fixed_total(stack: Stack, shares: Array, changes: Array) -> Array:
    """Changes in the generators' tables, shifted so that the probabilities still sum to 1."""
    changes[: stack.offsets[1]] -= shares @ changes
    return changes


def _prior_pulls(coordinates: TermCells, prior: Prior, noise: Noise, rng: np.random.Generator) -> Array:
    """By way of the coefficients: tables that disagree would leave the equations with no solution."""
    pulls = np.sqrt(prior.pull_variances)[:, None] * rng.normal(size=(len(prior.precisions), len(noise.totals)))
    return coordinates.pull_on_cells(pulls if noise.unseen is None else pulls + prior.spectrum.gradient(noise.unseen))


def _left_open(coordinates: TermCells, equations: Equations, products: Callable[[Array], Array], seed: int) -> Array:
    """What a solve fails to recover of random errors of the usual size: directions that the data does not determine, or
    so weakly that their errors would be understated."""
    rng = generator(seed, ERRORS)
    spread = coordinates.spread
    usual = spread @ equations.guess.solve(
        np.sqrt(equations.diagonal)[:, None] * rng.normal(size=(spread.shape[1], PROBES))
    )
    return np.asarray(usual - spread @ equations.solve(spread.T @ products(usual), LEFT_OF_PROBE)[0])


def with_drawn_errors(
    solution: Solution,
    coordinates: TermCells,
    equations: Equations,
    *,
    noise: Callable[[range], Noise],
    products: Callable[[Array], Array],
    shares: Array,
    product_cost: float,
    inflation: float = 1.0,
) -> Solution:
    """`shares` are the fitted probabilities of the generators' cells, and `inflation` allows for Monte Carlo error."""
    problem, prior = coordinates.problem, coordinates.prior
    stack = Stack(problem.shape, problem.model.generators)
    seed = problem.options.seed or 0
    count = int(np.clip(2 ** math.floor(math.log2(DRAWING_WORK / product_cost)), FEWEST_DRAWS, MOST_DRAWS))
    width = int(np.clip(SOLVED_VALUES // stack.size, 1, LANES))
    errors = np.empty((stack.size, count), np.float32)
    totals = np.empty(count)
    for numbers in (range(first, min(first + width, count)) for first in range(0, count, width)):
        drawn = noise(numbers)
        totals[numbers] = drawn.totals
        right = coordinates.spread.T @ drawn.scores
        if prior:
            right += _prior_pulls(coordinates, prior, drawn, generator(seed, ERRORS, numbers.start, 1))
        solved, has_converged = equations.solve(right, LEFT_TO_GAIN)
        if not has_converged:
            return replace(solution, notices=(*solution.notices, notices.solves_failed()))
        errors[:, numbers] = math.sqrt(inflation) * at_fixed_total(stack, shares, coordinates.spread @ solved)
    if problem.table.survey is None:  # the total is then Poisson, as in every other fit
        errors[: stack.offsets[1]] += totals
        totals[:] = 0.0
    left_open = None if prior else at_fixed_total(stack, shares, _left_open(coordinates, equations, products, seed))
    return replace(
        solution,
        errors=DrawnErrors(errors, totals, left_open),
        facts=(*solution.facts, ("error_draws", count)),
        notices=(*solution.notices, notices.errors_from_solves(count)),
    )
